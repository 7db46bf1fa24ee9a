"""Counting the frames of every point of a record, in sweeps that share their draws."""

from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

from .._assembly.assembler import Assembler
from .._assembly.assembly import Assembly
from .._errors import InputError
from .._model.sampling.draws import Stream
from .._results.record import Record
from .._scenario.chains import counted_frames
from .._scenario.keys import per_source, round_length
from .._scenario.scenario import Scenario
from .._statistics.counts import PointCounts
from .._xla import devices
from .planning import Planner, points_at_once
from .progress import progress_bar
from .sweep import Sweep


class _Point(NamedTuple):
    scenario: Scenario  # its single run
    assembly: Assembly
    sweep: Sweep
    place: int  # in its sweep


class Counting:
    """The work that fills a record. The record is whole at every moment, so that another thread can save it.

    Args:
        record: What to count.
        assembler: Makes the assemblies. One that has served before traces no function again.
        as_long_as: Gets the kernels of a run that plays so many frames, summed over its points.
        stream: The supply of frames.
        pauses: Numbers of frames that each point's counts pass through exactly.
        watch: Is called whenever `record` has grown.
    """

    def __init__(
        self,
        record: Record,
        assembler: Assembler,
        as_long_as: float | None = None,
        stream: Stream = Stream.REPORT,
        pauses: tuple[int, ...] = (),
        watch: Callable[[Record], object] = bool,
    ) -> None:
        self.record = record
        self._watch = watch
        singles = [variant.scenario for variant in record.variants]
        self.assemblies = assembler.grid(singles)

        extras = {
            name for each in self.assemblies for names in each.features.float_features for name in names
        }
        if both := extras.intersection(record.keys):
            raise InputError(f"extras: {min(both)} is also the column of a varied key; choose another name")

        run_points = sum(len(single.snr_db) for single in singles)
        sweeps: dict[Any, Sweep] = {}
        self._points: list[_Point] = []
        for single, assembly in zip(singles, self.assemblies, strict=True):
            shared = (
                assembly.randomness,
                assembly.features,
                *assembly.schemes.values(),
                counted_frames(single),
                single.precision,
            )
            sweep = sweeps.setdefault(shared, Sweep(run_points, as_long_as, stream, pauses))
            first = len(sweep.places)
            sweep.add(single, assembly, len(self._points))
            self._points += [_Point(single, assembly, sweep, at) for at in range(first, len(sweep.places))]
        self._sweeps = list(sweeps.values())

    def blanks(self) -> list[PointCounts]:
        return [point.assembly.blank(()) for point in self._points]

    def replay_small_start(self, saved: Record) -> None:
        """Forget the few frames of a small run that has grown, since other kernels may round otherwise."""
        points = list(self.record.points)
        for sweep in self._sweeps:
            places = [at for at in sweep.places if at < len(points)]
            if places and not sweep.plays_as_with(counted_frames(saved.grid[places[0]].scenario)):
                for at in places:
                    points[at] = sweep.assembly.blank(points[at].rates)
        self.record = replace(self.record, points=tuple(points))

    def run(self, progress: bool = False) -> Record:
        self._choose_rates(progress)
        self._count(progress)
        return self.record

    def _advance(self, points: tuple[PointCounts, ...]) -> None:
        self.record = replace(self.record, points=points)
        self._watch(self.record)

    def _choose_rates(self, progress: bool) -> None:
        is_slow = any(point.assembly.plan for point in self._points)
        with progress_bar(
            progress and is_slow,
            "choosing rates",
            len(self._points),
            initial=len(self.record.points),
            unit=" points",
        ) as bar:
            while waiting := self._points[len(self.record.points) :]:
                if (plan := waiting[0].assembly.plan) is None:
                    some = list(takewhile(lambda point: point.assembly.plan is None, waiting))
                    chosen: Any = [
                        (per_source(each, each.rates),) * len(each.strategies) for each, *_ in some
                    ]
                else:
                    single, _, sweep, _ = waiting[0]
                    some = [point for point in waiting[: points_at_once(plan)] if point.scenario is single]
                    places = [point.place for point in some]
                    chosen = Planner(
                        sweep.planning_counter,
                        sweep.assembly,
                        plan,
                        places,
                        round_length(single),
                        bar.refresh,
                    ).choose()
                blanks = [point.assembly.blank(rates) for point, rates in zip(some, chosen, strict=True)]
                self._advance((*self.record.points, *blanks))
                bar.update(len(some))

    def _count(self, progress: bool) -> None:
        total = sum(counted_frames(single) * len(single.strategies) for single, *_ in self._points)
        shares = [sweep.frames_left(self.record.points) for sweep in self._sweeps]
        done = total - sum(shares)
        with progress_bar(
            progress,
            f"simulating on {devices.platform()}",
            total,
            initial=done,
            unit=" frames",
            unit_scale=True,
        ) as bar:

            def show(under_way: int = 0) -> None:
                bar.update(max(done + under_way - bar.n, 0))

            for sweep, share in zip(self._sweeps, shares, strict=True):
                end = done + share
                for points, left in sweep.run(self.record.points, show) if share else ():
                    self._advance(points)
                    done = end - left
                    show()
                done = end
                show()
