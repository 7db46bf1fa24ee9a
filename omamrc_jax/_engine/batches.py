"""The batches of points that one dispatch can play."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Float, Int, UInt16

from .interface import Points
from .kernels import ScorerInputs


class Batch:
    """Up to `Sizes.points` points, with those that need the most frames first.

    Attributes:
        places: The index of each of its points among all points.
        playing: Which scorers play at which of its points.
        settings: Each scorer's settings.
        scales: The factors of the deciding gains in a frame's sort key; None if no frame is skipped.
        highest_keys: The highest sort key that each point must play; None if no frame is skipped.
        offsets: The value that each real number is summed from, at each point.
        placed: The scorers' inputs, for each dispatcher that has sent them to its devices.
    """

    def __init__(self, points: Points, places: Int[np.ndarray, " points"], skips: bool) -> None:
        self.scales: Float[np.ndarray, " gains"] | None = None
        self.highest_keys: UInt16[np.ndarray, " points"] | None = None
        if skips and points.skip_above is not None and np.isfinite(points.skip_above[places]).any():
            self.scales, keys = _sort_keys(points.skip_above[places])
            falling = np.argsort(~keys, kind="stable")
            places = places[falling]
            self.highest_keys = keys[falling]
        self.places = places
        self.playing = points.playing[:, places]
        self.settings = jax.tree.map(lambda part: part[places], points.settings)
        self.offsets = np.zeros((len(places), 0), np.float32)
        self.placed: dict[object, list[ScorerInputs]] = {}


def _sort_keys(
    skip_above: Float[np.ndarray, "points gains"],
) -> tuple[Float[np.ndarray, " gains"], UInt16[np.ndarray, " points"]]:
    """Return scales that make the gains comparable, and the key above which each point may skip a frame."""
    least = np.where(np.isfinite(skip_above).any(axis=0), skip_above.min(axis=0), 1)
    with np.errstate(over="ignore"):
        highest = (skip_above / least).max(axis=1).astype(np.float32)
    return (1 / least).astype(np.float32), (highest.view(np.uint32) >> 16).astype(np.uint16)


def batches_of(points: Points, skips: bool, size: int) -> list[Batch]:
    """Divide all the points into batches of this `size`."""
    places = np.arange(points.playing.shape[1])
    return [Batch(points, places[first : first + size], skips) for first in places[::size]]
