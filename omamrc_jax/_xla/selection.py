"""Gathering the frames that need work, so that they fill whole vectors."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from .loops import store

Words: TypeAlias = UInt32[Array, "words frames"]

_DENSE = 0.8  # the share of frames above which playing all is cheaper than gathering


def take(leaf: Shaped[Array, "*rows frames"], frames: Int[Array, " chosen"]) -> Shaped[Array, "*rows chosen"]:
    """From a flat array, as XLA would transpose any other twice."""
    rows = np.arange(0, leaf.size, leaf.shape[-1], dtype=np.int32)[:, None]
    taken = leaf.ravel().at[rows + frames[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return taken.reshape(*leaf.shape[:-1], len(frames))


def _first_the_needed(needed: Bool[Array, " frames"]) -> tuple[Int[Array, " frames"], Int[Array, " frames"]]:
    """The needed frames, padded with one of them, and each frame's place among them, counted from 1.

    They are counted down the columns of a table, as XLA's own running sum is not vectorised.
    """
    within = store(jnp.stack([*accumulate(jnp.unstack(store(needed.astype(jnp.int32)).reshape(16, -1)))]))
    rank = store(within + store(jnp.cumsum(within[-1], dtype=jnp.int32) - within[-1])[None]).ravel()
    numbers = jnp.arange(len(needed), dtype=jnp.int32)
    padding = jnp.full(len(needed), jnp.where(needed, numbers, 0).max())
    return padding.at[jnp.where(needed, rank - 1, len(needed))].set(numbers, mode="drop"), rank


def cut(tree: Any, index: Int[Array, ""], piece: int) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index * piece, piece, -1), tree)


def in_pieces(
    play: Callable[[Int[Array, ""]], Words], frames: Int[Array, ""], words: Words, piece: int
) -> Words:
    """`words` with its first `frames` replaced by `play(0)`, `play(1)` and so on."""

    def play_piece(index: Int[Array, ""], words: Words) -> Words:
        played = jnp.broadcast_to(store(play(index)), (len(words), piece))
        return jax.lax.dynamic_update_slice_in_dim(words, played, index * piece, -1)

    return jax.lax.fori_loop(jnp.int32(0), (frames + piece - 1) // piece, play_piece, words)


def redo(
    play: Callable[[Any], Words], inputs: Any, needed: Bool[Array, " frames"], words: Words, piece: int
) -> Words:
    """Replace the words of the `needed` frames by those of `play`, a piece of the inputs at a time."""
    frames = len(needed)
    order, rank = _first_the_needed(needed)
    is_dense = rank[-1] > int(_DENSE * frames)

    def play_piece(index: Int[Array, ""]) -> Words:
        def gathered() -> Any:
            return jax.tree.map(lambda leaf: take(leaf, cut(order, index, piece)), inputs)

        return play(jax.lax.cond(is_dense, lambda: cut(inputs, index, piece), gathered))

    redone = in_pieces(play_piece, jnp.where(is_dense, frames, rank[-1]), words, piece)
    places = jnp.where(is_dense, jnp.arange(frames, dtype=jnp.int32), jnp.maximum(rank - 1, 0))
    return jnp.where(needed[None], take(redone, places), words)
