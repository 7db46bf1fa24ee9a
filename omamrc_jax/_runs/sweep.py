"""Taking a sweep from any stage to its end, by counting the rows that need frames."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._assembly.assembly import Assembly
from .._engine.counter import Counter, counter_of
from .._engine.interface import Job, Workload
from .._engine.programs import plain_method
from .._model.sampling.draws import Stream
from .._results.record import GridPoint, measures
from .._scenario.chains import chain_shape, counted_frames
from .._scenario.scenario import Scenario
from .._statistics.counts import PointCounts, is_milestone, next_milestone
from .._statistics.tally import Tally, joined


class _Stage(NamedTuple):
    """The step of some rows from one number of frames to another.

    Attributes:
        start: The frames that these rows have.
        stop: The frames that they will have.
        places: The points that have such rows.
        playing: At each of those points, which schemes have one.
        frames_left: The most frames that all rows of the sweep may still need, before this stage.
    """

    start: int
    stop: int
    places: Int[np.ndarray, " points"]
    playing: Bool[np.ndarray, "points schemes"]
    frames_left: int


class Sweep:
    """The points of a run that share their kernels and their draws, and their `frames` and `precision`.

    Args:
        run_points: The number of points in the whole run, since other sweeps may use the same kernels.
        as_long_as: As for `Counting`.
        stream: The supply of frames.
        pauses: Numbers of frames at which a stage must end.

    Attributes:
        places: The index of each point among those of the whole run.
        scenarios: The single run of each point.
    """

    def __init__(
        self, run_points: int, as_long_as: float | None, stream: Stream, pauses: Sequence[int]
    ) -> None:
        self._stream = stream
        self._pauses = pauses
        self._as_long_as = as_long_as
        self._run_points = run_points
        self.places: list[int] = []
        self.scenarios: list[Scenario] = []
        self._assemblies: list[Assembly] = []

    def add(self, scenario: Scenario, assembly: Assembly, first_place: int) -> None:
        """Take in the points of a single run."""
        self.places += range(first_place, first_place + len(scenario.snr_db))
        self.scenarios += [scenario] * len(scenario.snr_db)
        self._assemblies.append(assembly)

    @cached_property
    def assembly(self) -> Assembly:
        """What is played, with a setting for each point."""
        settings = [each.settings for each in self._assemblies]
        return replace(
            self._assemblies[0], settings=jax.tree.map(lambda *parts: np.concatenate(parts), *settings)
        )

    @cached_property
    def _frames(self) -> int:
        return counted_frames(self.scenarios[0])

    def _job(self, frames: int, candidates: int = 1) -> Job:
        """Describe the work of counting so many `frames` a point, for each of some `candidates`."""
        shape = chain_shape(self.scenarios[0])
        played = frames * (shape.span / shape.length if shape else 1)
        total = self._as_long_as or played * self._run_points * candidates
        return Job(len(self.places) * candidates, frames, total)

    @cached_property
    def _workload(self) -> Workload:
        return self.assembly.workload()

    @cached_property
    def _counter(self) -> Counter:
        return counter_of(self._workload, self._job(self._frames))

    @cached_property
    def planning_counter(self) -> Counter:
        """The counter of link adaptation, whose kernels do not depend on the frames that are reported."""
        plans = [each.plan for each in self._assemblies if each.plan]
        jobs = [self._job(plan.frames, min(plan.combinations, 256)) for plan in plans]
        workload = replace(self.assembly, keeps_history=False).workload()
        return counter_of(workload, max(jobs, key=lambda job: job.total))

    def plays_as_with(self, frames: int) -> bool:
        """Say whether a run of so many `frames` a point would play by the same kernels."""
        jobs = (self._job(frames), self._job(self._frames))
        return all(len({plain_method(scorer, job) for job in jobs}) == 1 for scorer in self._workload.scorers)

    def frames_left(self, points: Sequence[PointCounts]) -> int:
        """Count the most frames that its rows may yet need, given the `points` of the whole run."""
        return sum(self._frames - frames for at in self.places for frames in points[at].frames)

    def _unfinished(
        self, counts: Sequence[PointCounts], frames: Int[np.ndarray, "points schemes"]
    ) -> Bool[np.ndarray, "points schemes"]:
        """Say which rows need more frames."""
        scenario = self.scenarios[0]
        has_rates = [[rates is not None for rates in point.rates] for point in counts]
        unfinished = (frames < self._frames) & has_rates
        if scenario.precision:
            grid = [
                GridPoint(single, {}, point) for single, point in zip(self.scenarios, counts, strict=True)
            ]
            for scheme, reached in enumerate(frames.T.tolist()):
                due = [
                    at
                    for at in np.flatnonzero(unfinished[:, scheme]).tolist()
                    if is_milestone(reached[at], scenario.chain_length)
                ]
                for places, [found] in measures(grid, [scheme], due):
                    unfinished[places, scheme] = ~found.has_converged(scenario.precision)
        return unfinished

    def _next_stage(self, counts: Sequence[PointCounts]) -> _Stage | None:
        """Plan the next stage, or give None at the end. Rows that an interruption left behind come first."""
        scenario = self.scenarios[0]
        frames = np.array([point.frames for point in counts])
        unfinished = self._unfinished(counts, frames)
        if not unfinished.any():
            return None
        start, *further = np.unique(frames[unfinished]).tolist()
        next_check = next_milestone(start, scenario.chain_length) if scenario.precision else self._frames
        playing = unfinished & (frames == start)
        places = np.flatnonzero(playing.any(axis=1))
        frames_left = int((self._frames - frames[unfinished]).sum(dtype=float))
        stop = min(*further, self._frames, next_check, *(pause for pause in self._pauses if pause > start))
        return _Stage(start, stop, places, playing[places], frames_left)

    def _count(
        self, stage: _Stage, counts: Sequence[PointCounts], tick: Callable[[int], object]
    ) -> Iterator[tuple[np.ndarray, Tally]]:
        """Count a stage's frames, on top of the tallies that its rows have."""
        rates = []
        so_far = []
        for place, playing in zip(stage.places.tolist(), stage.playing.tolist(), strict=True):
            point = counts[place]
            rates.append(
                [given if plays else None for given, plays in zip(point.rates, playing, strict=True)]
            )
            if tally := point.shared(playing.index(True)):
                so_far.append(tally)
        totals = joined(np.array, so_far) if stage.start else None
        points = self.assembly.points(stage.places, rates)
        return self._counter.count(points, self._stream, stage.start, stage.stop, totals, tick)

    def run(
        self, points: Sequence[PointCounts], tick: Callable[[int], object] = bool
    ) -> Iterator[tuple[tuple[PointCounts, ...], int]]:
        """Yield, after each dispatch, the `points` of the whole run and the most frames that may be left.

        While a long dispatch lasts, `tick` gets the frames that are under way.
        """
        latest = list(points)
        saved = [points[at] for at in self.places]
        target = self._frames
        counts = [
            point.resume_point if point.resume_point and max(point.frames) < target else point
            for point in saved
        ]
        while stage := self._next_stage(counts):
            frames_left = stage.frames_left
            reached = np.full(len(stage.places), stage.start)
            playing = stage.playing.tolist()
            for moved, tallies in self._count(stage, counts, tick):
                frames_left -= int((tallies.frames - reached[moved]) @ stage.playing[moved].sum(axis=1))
                reached[moved] = tallies.frames
                places = stage.places[moved].tolist()
                for row, (at, place) in enumerate(zip(moved.tolist(), places, strict=True)):
                    tally = tallies[row]
                    counts[place] = counts[place].advanced(playing[at], tally, is_last=tally.frames == target)
                    latest[self.places[place]] = counts[place]
                yield tuple(latest), frames_left
