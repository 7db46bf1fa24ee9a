"""The signs that a protocol's memory has been spoiled: by NaN, by overflow or by rounding."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._engine.interface import PROBED_STEPS, Fault, Faults, Memories
from .._user.memory import IN_64_BITS, MemoryLayout

_FEW_UNITS = 128  # in the last place; a longer step loses under 0.4% to rounding
_TOLERATED = 0.01  # the share of a number's changes that rounding may lose
_WATCHED_INTEGERS = (np.int8, np.uint8, np.int16, np.uint16, np.int32)  # a uint32 is mostly a key or a hash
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


def _wraps(dtype: np.dtype, before: Memories, after: Memories) -> Bool[np.ndarray, "points numbers chains"]:
    """Say which integers went from the quarter at one end of their range to that at the other."""
    if dtype.itemsize == 4:
        return (before >> 30) * (after >> 30) == 2
    limits = np.iinfo(dtype)
    old, new = ((each.view(np.float32) - limits.min) // 2 ** (limits.bits - 2) for each in (before, after))
    return np.abs(old - new) == 3


def spoiling(layout: MemoryLayout, first: Memories, before: Memories, after: Memories) -> Faults:
    """Find what is wrong with the memories. An array that begins with NaN or ∞ may use it as a mark."""
    found: dict[Fault, Any] = {}
    for name, like, place in zip(layout.names, layout.leaves, layout.places, strict=True):
        dtype = like.dtype
        if dtype in _WATCHED_INTEGERS:
            cure = (
                f"use larger units, or {IN_64_BITS}" if dtype == np.int32 else "start it as a Python number"
            )
            fault = Fault(f"{name}: overflows {dtype}, and wraps around; {cure}", spoils=True)
            found[fault] = _wraps(dtype, before[:, place], after[:, place]).any(axis=(1, 2))
        elif jnp.issubdtype(dtype, jnp.inexact):
            began, now = (_reals(each[:, place], dtype) for each in (first, after))
            if jnp.finfo(dtype).bits < 32:
                text = (
                    f"{name}: is of {dtype}, which keeps 3 digits or fewer, so small changes to it are lost"
                )
                found[Fault(text)] = np.ones(len(now), bool)
            if np.isfinite(now).all():
                continue
            for is_odd, fault in (
                (
                    np.isnan,
                    Fault(f"{name}: turns NaN; if you mean NaN as a mark, begin with one", is_fatal=True),
                ),
                (np.isinf, Fault(f"{name}: turns infinite; unless you meant that, it has overflowed")),
            ):
                found[fault] = is_odd(now).any(axis=(1, 2)) & ~is_odd(began).any(axis=(1, 2))
    return found


def rounding(
    layout: MemoryLayout, before: Memories, after: Memories, steps: int, play: Callable[[Memories], Memories]
) -> Faults:
    """Find the float32 arrays that are so large that rounding loses a part of what is added to them."""
    found = {}
    for name, like, place in zip(layout.names, layout.leaves, layout.places, strict=True):
        if like.dtype == np.float32:
            text = (
                f"{name}: loses its small changes to rounding, as float32 keeps only 7 digits; keep its "
                f"distance from a large value instead, or {IN_64_BITS}"
            )
            found[Fault(text, spoils=True)] = _loses_changes(place, before, after, steps, play)
    return found


@np.errstate(all="ignore")
def _loses_changes(
    place: slice, before: Memories, after: Memories, steps: int, play: Callable[[Memories], Memories]
) -> Bool[np.ndarray, " points"]:
    """Make the numbers at this `place` that hardly move smaller, and `play` on both ways.

    If they then move as little, but not by the same amount, the difference was lost to rounding.
    """
    old, values = (each[:, place].view(np.float32) for each in (before, after))
    unit = np.spacing(np.abs(values))
    is_slow = np.abs(values - old).sum(axis=-1) < _FEW_UNITS * steps * unit.sum(axis=-1)
    is_suspect = is_slow[..., None] & (np.abs(values) > _NEGLIGIBLE)
    loses = np.zeros(len(values), bool)
    if not is_suspect.any():
        return loses

    def change(start: Float[np.ndarray, "points reals chains"]) -> Float[np.ndarray, "points reals chains"]:
        memories = after.copy()
        memories[:, place] = start.view(np.uint32)
        return play(memories)[:, place].view(np.float32).astype(float) - start

    played = change(values)
    for scale in _SCALES:
        meant = change(np.where(is_suspect, values * np.float32(scale), values))
        is_alike = is_suspect & (np.abs(meant - played) <= 2 * PROBED_STEPS * unit)
        lost = np.where(is_alike, meant - played, 0).sum(axis=-1)
        moved = np.abs(np.where(is_alike, meant, played)).sum(axis=-1)
        loses |= (np.abs(lost) > _TOLERATED * moved).any(axis=-1)
    return loses
