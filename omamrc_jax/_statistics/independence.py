"""A test by batch means of whether a long series of samples behaves as independent ones do."""

import numpy as np
from jaxtyping import Bool, Float

_BATCHES = (8, 32, 256, 4096)  # each divides the last
_FALSE_ALARMS = 1e-6
_FEWEST_EVENTS = 4  # expected in a batch, so that its mean is near normal
_WORTH_TELLING = 1.3  # a ratio of variances


class BatchMeans:
    """The means in batches of several series of flags, which arrive a chunk at a time and in order."""

    def __init__(self, length: int, series: int) -> None:
        self._length = length
        self._seen = 0
        self._sizes = np.zeros(_BATCHES[-1])
        self._sums = np.zeros((_BATCHES[-1], series))

    def add(self, flags: Bool[np.ndarray, "samples series"]) -> None:
        numbers = np.arange(self._seen, self._seen + len(flags)) * _BATCHES[-1] // self._length
        batches, starts, sizes = np.unique(numbers, return_index=True, return_counts=True)
        self._sums[batches] += np.add.reduceat(flags, starts, dtype=np.int64)
        self._sizes[batches] += sizes
        self._seen += len(flags)

    def inflation(self) -> float:
        """Give a mean's variance as a multiple of that of independent samples; 1 unless it surely differs."""
        from scipy.special import chdtr, chdtrc  # slow to import

        share = self._sums.sum(axis=0) / self._length
        found = [1.0]
        for count in _BATCHES:
            sizes = self._sizes.reshape(count, -1).sum(axis=1)[:, None]
            usable = np.minimum(share, 1 - share) * sizes.min() >= _FEWEST_EVENTS
            sums = self._sums.reshape(count, len(self._sums) // count, -1).sum(axis=1)[:, usable]
            chances = share[usable]
            squares: Float[np.ndarray, " series"] = (
                (sums - sizes * chances) ** 2 / (sizes * chances * (1 - chances))
            ).sum(axis=0)
            # Batches that are too alike come from samples that repeat in a cycle.
            chance = np.minimum(chdtrc(count - 1, squares), chdtr(count - 1, squares + 1))
            found += (squares[chance < _FALSE_ALARMS / len(share)] / (count - 1)).tolist()
        return (
            max(found)
            if max(found) > _WORTH_TELLING
            else min(found)
            if min(found) < 1 / _WORTH_TELLING
            else 1.0
        )
