"""The flagged frames of a whole dispatch, gathered so that an accelerator plays them in wide chunks.

Sorting or scattering an index for every frame would move more bytes than a cheap frame does. So the flags
are packed 32 to a word, and each chunk looks up its own frames.
"""

from collections.abc import Callable
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from .barrier import materialize

Carry = TypeVar("Carry")

_BITS = np.arange(32, dtype=np.uint32)[None]


def _ones(words: Array) -> Int[Array, "..."]:
    return jax.lax.population_count(words).astype(jnp.int32)


def over_flagged(
    flags: Bool[Array, " frames"],
    size: int,
    visit: Callable[[Int[Array, " size"], Carry], Carry],
    carry: Carry,
) -> Carry:
    """Call `visit(indices, carry)` for each `size` flagged frames. The last chunk repeats the last one."""
    words = materialize((flags.reshape(-1, 32).astype(jnp.uint32) << _BITS).sum(axis=1, dtype=jnp.uint32))
    ends = materialize(jnp.cumsum(_ones(words), dtype=jnp.int32))
    total = ends[-1]

    def visit_chunk(chunk: Int[Array, ""], carry: Carry) -> Carry:
        ranks = jnp.minimum(chunk * size + jnp.arange(size, dtype=jnp.int32), total - 1)
        places = materialize(
            jnp.searchsorted(ends, ranks, side="right", method="scan_unrolled").astype(jnp.int32)
        )
        # A frame's bit is the highest one at or above which this many flags lie.
        from_the_top = ends[places] - ranks
        bits = (_ones(words[places][:, None] >> _BITS) >= from_the_top[:, None]).sum(axis=1, dtype=jnp.int32)
        return visit(materialize(places * 32 + bits - 1), carry)

    return jax.lax.fori_loop(jnp.int32(0), (total + size - 1) // size, visit_chunk, carry)


def flat_places(
    shape: tuple[int, ...], rows: Int[Array, " size"], frames: Int[Array, " size"]
) -> Int[Array, "*middle size"]:
    """Return the places of `array[rows, ..., frames]` in the flat array, which XLA need not transpose."""
    _, *middle, length = shape
    within_row = length * jnp.arange(prod(middle), dtype=jnp.int32)
    return (within_row[:, None] + (rows * prod(shape[1:]) + frames)[None]).reshape(*middle, len(rows))


def take_frames(
    array: Shaped[Array, "rows *middle frames"], rows: Int[Array, " size"], frames: Int[Array, " size"]
) -> Shaped[Array, "*middle size"]:
    """Return `array[rows, ..., frames]`, with the frames last."""
    places = flat_places(array.shape, rows, frames)
    return array.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
