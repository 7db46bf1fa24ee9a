"""A sweep from any stage to its end: which rows still need frames, and when each one stops."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil

from .._engine.counter import Counter
from .._engine.job import Conditions, Point
from .._model.draws import Stream
from .._statistics.counts import PointCounts

_FIRST_MILESTONE = 4096
_GROWTH = 1.25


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
    """Points that share their kernels and their draws."""

    counter: Counter
    conditions: Sequence[Conditions]
    frames: int
    precision: float | None

    def _unfinished(self, point: PointCounts, alpha: float) -> list[int]:
        """The players that need more frames at this point."""

        def is_finished(player: int, frames: int) -> bool:
            if point.rates[player] is None or frames >= self.frames:
                return True
            if self.precision is None or not is_milestone(frames):
                return False
            [estimator] = point.estimators(self.counter.features, alpha, player)
            return estimator.has_converged(self.precision)

        return [player for player, frames in enumerate(point.frames) if not is_finished(player, frames)]

    def run(self, counts: Sequence[PointCounts]) -> Iterator[tuple[list[PointCounts], int]]:
        """After each step, yield the counts and the most frames that all rows together may yet need."""
        counts = list(counts)
        while active := {
            index: players
            for index, point in enumerate(counts)
            if (players := self._unfinished(point, self.conditions[index].alpha))
        }:
            points, totals = [], []
            for index, players in active.items():
                point = counts[index]
                rates = [rates if player in players else None for player, rates in enumerate(point.rates)]
                points.append(Point(*self.conditions[index], rates))
                totals.append(point.shared(*players) or self.counter.empty())
            stop = (
                self.frames if self.precision is None else min(self.frames, _next_milestone(totals[0].frames))
            )
            rows = sum(map(len, active.values()))
            for tallies in self.counter.count(points, Stream.REPORT, totals, stop):
                for (index, players), tally in zip(active.items(), tallies, strict=True):
                    counts[index] = counts[index].advanced(players, tally)
                yield list(counts), rows * (self.frames - tallies[0].frames)
