"""The sums of some chains over their segments, and the means over any windows that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from .windows import ChainShape, Contrast

Item = TypeVar("Item")

_CACHED_NUMBERS = 2**16  # that a core works on at a time


@dataclass(frozen=True)
class Segments:
    """The sums of each chain's whole numbers and real numbers, over each segment of its `shape`."""

    shape: ChainShape
    integers: Int[np.ndarray, "segments rows whole chains"]
    floats: Float[np.ndarray, "segments rows reals chains"]

    def of_chains(self, chains: slice) -> "Segments":
        return Segments(self.shape, self.integers[..., chains], self.floats[..., chains])

    def in_batches(self, windows: Sequence[Item]) -> list[Sequence[Item]]:
        """Divide some windows into batches whose means stay in a core's cache."""
        size = max(1, _CACHED_NUMBERS // (1 + self.integers[0].size + self.floats[0].size))
        return [windows[first : first + size] for first in range(0, len(windows), size)]

    def counts(self, windows: Sequence[range]) -> Int[np.ndarray, "windows rows whole+1"]:
        """Return the frames in each window, and the sums of the whole numbers, over all chains."""
        ends = np.array([(each.start, each.stop) for each in map(self.shape.segments_of, windows)])
        return self._running_counts[ends[:, 1]] - self._running_counts[ends[:, 0]]

    @cached_property
    def _running_counts(self) -> Int[np.ndarray, "segments+1 rows whole+1"]:
        segments, rows, whole, chains = self.integers.shape
        counts = np.zeros((segments + 1, rows, whole + 1), np.int64)
        counts[1:, :, 0] = [[len(segment) * chains] for segment in self.shape.segments]
        counts[1:, :, 1:] = self.integers.sum(axis=-1, dtype=np.int64)
        return counts.cumsum(axis=0)

    def means(self, windows: Sequence[range]) -> Float[np.ndarray, "windows rows features chains"]:
        """Return a 1, and then each chain's means over each window. Those over no frames are 0."""
        _, rows, whole, chains = self.integers.shape
        found = np.empty((len(windows), rows, 1 + whole + self.floats.shape[2], chains))
        found[:, :, 0] = 1
        for means, window in zip(found, windows, strict=True):
            places = self.shape.segments_of(window)
            for sums, out in ((self.integers, means[:, 1 : 1 + whole]), (self.floats, means[:, 1 + whole :])):
                some = sums[places]
                total = some[0] if len(some) == 1 else some.sum(axis=0, dtype=some.dtype)
                np.divide(total, len(window) or 1, out=out)
        return found

    def changes(self, contrasts: Sequence[Contrast]) -> Float[np.ndarray, "contrasts rows features chains"]:
        """Return a 1, and then each chain's value of each contrast."""
        early, late, factors = zip(*contrasts, strict=True)
        found = self.means(late)
        found -= self.means(early)
        found *= np.reshape(factors, (-1, 1, 1, 1))
        found[:, :, 0] = 1
        return found
