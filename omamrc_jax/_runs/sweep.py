"""A sweep from any stage to its end: which rows still need frames, and when each one stops."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from .._assembly.assembly import Assembly
from .._engine.counter import Counter
from .._model.draws import Stream
from .._results.record import Cell, measures
from .._scenario.scenario import Scenario
from .._statistics.counts import PointCounts, is_milestone, next_milestone
from .._statistics.tally import Tally


@dataclass(frozen=True)
class Sweep:
    """Points that share their kernels and their draws."""

    counter: Counter
    assembly: Assembly  # with a setting for each point
    scenarios: Sequence[Scenario]  # of each point, all with the same `frames` and `precision`

    def _unfinished(
        self, counts: Sequence[PointCounts], frames: Int[np.ndarray, "points players"]
    ) -> Bool[np.ndarray, "points players"]:
        scenario = self.scenarios[0]
        needed = (frames < scenario.frames) & [
            [rates is not None for rates in point.rates] for point in counts
        ]
        if scenario.precision:
            cells = [Cell(single, {}, point) for single, point in zip(self.scenarios, counts, strict=True)]
            for player, own in enumerate(frames.T.tolist()):
                among = [at for at in np.flatnonzero(needed[:, player]).tolist() if is_milestone(own[at])]
                for where, [found] in measures(cells, [player], among):
                    needed[where, player] = ~found.has_converged(scenario.precision)
        return needed

    def run(self, saved: Sequence[PointCounts]) -> Iterator[tuple[dict[int, PointCounts], int]]:
        """After each step, yield the counts that moved, and the most frames that all rows may yet need."""
        cap, precision = self.scenarios[0].frames, self.scenarios[0].precision
        counts = [point.anchor if point.anchor and max(point.frames) < cap else point for point in saved]
        while (
            needed := self._unfinished(counts, frames := np.array([point.frames for point in counts]))
        ).any():
            # An interruption may have left some points behind the others. They catch up first.
            start, *later = np.unique(frames[needed]).tolist()
            stop = min(*later, cap, next_milestone(start) if precision else cap)
            left = int((cap - frames[needed]).sum(dtype=float))
            playing = needed & (frames == start)
            active = np.flatnonzero(playing.any(axis=1))
            flags = playing[active].tolist()
            rates = [
                [own if plays else None for own, plays in zip(counts[at].rates, row, strict=True)]
                for at, row in zip(active, flags, strict=True)
            ]
            so_far = [counts[at].shared(row.index(True)) for at, row in zip(active, flags, strict=True)]
            totals = Tally.joined(np.array, [each for each in so_far if each]) if start else None
            reached = np.full(len(active), start)
            for where, tally in self.counter.count(
                self.assembly.points(active, rates), Stream.REPORT, start, stop, totals
            ):
                left -= int((tally.frames - reached[where]) @ playing[active[where]].sum(axis=1))
                reached[where] = tally.frames
                for row, (place, at) in enumerate(zip(where.tolist(), active[where].tolist(), strict=True)):
                    counts[at] = counts[at].advanced(flags[place], own := tally[row], own.frames == cap)
                yield {at: counts[at] for at in active[where].tolist()}, left
