"""All that is known of one point of a sweep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

from .._engine.job import Rates
from .._engine.outcomes import Features, Tally
from .estimates import Estimator


@dataclass(frozen=True)
class PointCounts:
    """Players can stop at different numbers of frames.

    The tally at each such number is kept, as it pairs the player that stopped there with those that
    went on. For the same reason, runs of other seeds whose players stopped apart stay apart, in `pooled`.
    """

    rates: tuple[Rates | None, ...]  # per player; None where no rates are feasible
    frames: tuple[int, ...]
    tallies: tuple[Tally, ...] = ()
    pooled: tuple[PointCounts, ...] = ()

    def shared(self, *players: int) -> Tally | None:
        """Of the frames that all these players have played, if there are any."""
        tallies = [
            tally
            for run in (self, *self.pooled)
            for tally in run.tallies
            if tally.frames == min(run.frames[player] for player in players)
        ]
        return reduce(add, tallies) if tallies else None

    def estimators(self, layout: Features, alpha: float, *players: int) -> list[Estimator]:
        """One for each player, all on their shared frames; none if there are no such frames."""
        tally = self.shared(*players)
        return [Estimator(tally, at, self.rates[at] or (), alpha, layout) for at in players] if tally else []

    def advanced(self, players: Sequence[int], tally: Tally) -> PointCounts:
        frames = tuple(tally.frames if player in players else old for player, old in enumerate(self.frames))
        kept = tuple(old for old in self.tallies if old.frames in frames)
        return replace(self, frames=frames, tallies=(*kept, tally))


def pool(points: Sequence[PointCounts]) -> PointCounts:
    """The same point of several runs, at the same rates, as one."""
    rates = points[0].rates
    runs = [replace(run, pooled=()) for point in points for run in (point, *point.pooled) if run.tallies]
    playing = tuple(own is not None for own in rates)
    is_even = [len(run.tallies) == 1 and tuple(map(bool, run.frames)) == playing for run in runs]
    even = [run.tallies[0] for run, flag in zip(runs, is_even, strict=True) if flag]
    uneven = tuple(run for run, flag in zip(runs, is_even, strict=True) if not flag)
    frames = tuple(sum(tally.frames for tally in even) * plays for plays in playing)
    return PointCounts(rates, frames, (reduce(add, even),) if even else (), uneven)
