"""The signs that a protocol's memory has been spoiled: by NaN, by overflow or by rounding."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._engine.interface import Fault, Memories
from .._user.memory import IN_64_BITS, MemoryLayout

_FEW_UNITS = 128  # in the last place; a longer step loses under 0.4% to rounding
_TOLERATED = 0.01  # the share of a number's changes that rounding may lose
_NEGLIGIBLE = 1e-20  # a number that has decayed so far
_SCALES = (
    2.0**-4,
    2.0**-12,
    2.0**-20,
)  # a smaller one shows finer steps, and may pass a protocol's threshold


def _reals(words: Memories, dtype: Any) -> Float[np.ndarray, "points reals chains"]:
    if jnp.finfo(dtype).bits <= 32:
        return words.view(np.float32)
    low, high = np.split(words.astype(np.uint64), 2, axis=1)
    return (low | high << np.uint64(32)).view(float)


def spoiling(layout: MemoryLayout, first: Memories, before: Memories, after: Memories) -> Iterator[Fault]:
    """Yield what is wrong with the memories. An array that begins with NaN or ∞ may use it as a mark."""
    for name, like, place in zip(layout.names, layout.leaves, layout.places, strict=True):
        if like.dtype == np.int32:
            # The two highest bits say that it went from near one end of the range to near the other.
            old, new = (each[:, place] >> 30 for each in (before, after))
            if (old * new == 2).any():
                yield Fault(f"{name}: overflows int32, and wraps around; use larger units, or {IN_64_BITS}")
        elif jnp.issubdtype(like.dtype, jnp.inexact):
            began, now = (_reals(each[:, place], like.dtype) for each in (first, after))
            if np.isfinite(now).all():
                continue
            if np.isnan(now).any() and not np.isnan(began).any():
                yield Fault(
                    f"{name}: turns NaN in some chains; if you mean NaN as a mark, begin with one",
                    is_fatal=True,
                )
            if np.isinf(now).any() and not np.isinf(began).any():
                yield Fault(
                    f"{name}: turns infinite in some chains; unless you meant that, it has overflowed"
                )


def rounding(
    layout: MemoryLayout, before: Memories, after: Memories, steps: int, step: Callable[[Memories], Memories]
) -> Iterator[Fault]:
    """Yield the float32 arrays that are so large that rounding loses a part of what is added to them."""
    for name, like, place in zip(layout.names, layout.leaves, layout.places, strict=True):
        if like.dtype == np.float32 and _loses_changes(place, before, after, steps, step):
            yield Fault(
                f"{name}: loses its small changes to rounding, as float32 keeps only 7 digits, so the "
                f"numbers may be wrong; keep its distance from a large value instead, or {IN_64_BITS}"
            )


@np.errstate(all="ignore")
def _loses_changes(
    place: slice, before: Memories, after: Memories, steps: int, step: Callable[[Memories], Memories]
) -> bool:
    """Make the numbers at this `place` that hardly move smaller, and play one more `step` both ways.

    If they then move as little, but not by the same amount, the difference was lost to rounding.
    """
    old, values = (each[:, place].view(np.float32) for each in (before, after))
    unit = np.spacing(np.abs(values))
    is_slow = np.abs(values - old).sum(axis=-1) < _FEW_UNITS * steps * unit.sum(axis=-1)
    is_suspect = is_slow[..., None] & (np.abs(values) > _NEGLIGIBLE)
    if not is_suspect.any():
        return False

    def change(start: Float[np.ndarray, "points reals chains"]) -> Float[np.ndarray, "points reals chains"]:
        memories = after.copy()
        memories[:, place] = start.view(np.uint32)
        return step(memories)[:, place].view(np.float32).astype(float) - start

    played = change(values)
    for scale in _SCALES:
        meant = change(np.where(is_suspect, values * np.float32(scale), values))
        is_alike = is_suspect & (np.abs(meant - played) <= 2 * unit)
        lost = np.where(is_alike, meant - played, 0).sum(axis=-1)
        moved = np.abs(np.where(is_alike, meant, played)).sum(axis=-1)
        if (np.abs(lost) > _TOLERATED * moved).any():
            return True
    return False
