"""A sweep from any stage to its end: which rows still need frames, and when each one stops."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from jaxtyping import Float

from .counter import Counter
from .draws import Stream
from .estimates import Estimator
from .job import Point, Rates
from .outcomes import Tally

_FIRST_MILESTONE = 4096
_GROWTH = 1.25


@dataclass(frozen=True)
class PointCounts:
    """All that is known of one SNR point.

    Players can stop at different numbers of frames. The tally at each such number is kept, as it
    pairs the player that stopped there with those that went on.
    """

    rates: tuple[Rates | None, ...]  # per player; None where no rates are feasible
    frames: tuple[int, ...]
    tallies: tuple[Tally, ...] = ()

    def tally(self, frames: int) -> Tally:
        return next(tally for tally in self.tallies if tally.frames == frames)

    def estimator(self, player: int, alpha: float, max_rounds: int, frames: int | None = None) -> Estimator:
        rates = self.rates[player]
        assert rates is not None
        return Estimator(self.tally(frames or self.frames[player]), player, rates, alpha, max_rounds)

    def advanced(self, players: Sequence[int], tally: Tally) -> PointCounts:
        frames = tuple(tally.frames if player in players else old for player, old in enumerate(self.frames))
        kept = tuple(old for old in self.tallies if old.frames in frames)
        return replace(self, frames=frames, tallies=(*kept, tally))


def _next_milestone(frames: int) -> int:
    """Precision is only judged at these, so that neither devices nor interruptions move a stop."""
    milestone = _FIRST_MILESTONE
    while milestone <= frames:
        milestone = ceil(milestone * _GROWTH / _FIRST_MILESTONE) * _FIRST_MILESTONE
    return milestone


def is_milestone(frames: int) -> bool:
    return _next_milestone(frames - 1) == frames


@dataclass(frozen=True)
class Sweep:
    counter: Counter
    mean_snr: Float[np.ndarray, "points M+L L+1"]
    frames: int
    precision: float | None

    def unfinished(self, point: PointCounts) -> list[int]:
        """The players that need more frames at this point."""
        network = self.counter.network

        def is_finished(player: int, frames: int) -> bool:
            if point.rates[player] is None or frames >= self.frames:
                return True
            if self.precision is None or not is_milestone(frames):
                return False
            estimator = point.estimator(player, network.alpha, network.protocol.max_rounds)
            return estimator.has_converged(self.precision)

        return [player for player, frames in enumerate(point.frames) if not is_finished(player, frames)]

    def frames_left(self, counts: Sequence[PointCounts]) -> int:
        """The most frames that all rows together may yet need."""
        return sum(
            self.frames - point.frames[player] for point in counts for player in self.unfinished(point)
        )

    def run(self, counts: Sequence[PointCounts]) -> Iterator[tuple[list[PointCounts], int]]:
        """After each step, yield the counts and the frames left."""
        counts = list(counts)
        while True:
            active = {
                index: players for index, point in enumerate(counts) if (players := self.unfinished(point))
            }
            if not active:
                return
            points, totals = [], []
            for index, players in active.items():
                point, start = counts[index], counts[index].frames[players[0]]
                rates = [rates if player in players else None for player, rates in enumerate(point.rates)]
                points.append(Point(self.mean_snr[index], rates))
                totals.append(point.tally(start) if start else self.counter.empty())
            stop = self.frames if self.precision is None else min(self.frames, _next_milestone(start))
            rows = sum(map(len, active.values()))
            for tallies in self.counter.count(points, Stream.REPORT, totals, stop):
                for (index, players), tally in zip(active.items(), tallies, strict=True):
                    counts[index] = counts[index].advanced(players, tally)
                yield list(counts), rows * (self.frames - tallies[0].frames)
