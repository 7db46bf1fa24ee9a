"""Running a scenario, with progress and checkpoints."""

import platform
import threading
import time
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain, takewhile
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from .. import __version__
from .._assembly.assembler import Assembler
from .._assembly.assembly import Assembly
from .._engine.programs import chosen_program
from .._errors import InputError, warn
from .._files import PathLike
from .._forks import check_not_forked
from .._results.formats.result_json import write_json
from .._results.identity import listed
from .._results.record import Record
from .._results.result import Result, result_of
from .._scenario.chains import counted_frames
from .._scenario.keys import per_source, round_length
from .._scenario.scenario import (
    Scenario,
    as_data,
    check_is_single,
    variants,
    without_idle_inheritance,
)
from .._statistics.counts import PointCounts
from .._xla import devices
from .._xla.compilation import kernels_at_hand
from .advice import warn_of_statuses
from .checkpoint import read_checkpoint, resume, saved_on_sigterm
from .cluster import check_agreement
from .planning import Planner, points_at_once
from .progress import progress_bar
from .sweep import Sweep

_CHECKPOINT_SECONDS = 2.0


def versions() -> dict[str, str]:
    return {
        "omamrc_jax": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "platform": f"{devices.platform()} {platform.machine()}",
        "program": chosen_program(),
    }


class _Point(NamedTuple):
    scenario: Scenario  # its single run
    assembly: Assembly
    sweep: Sweep
    place: int  # in its sweep


class Simulation:
    """A run whose `record` is whole at every moment, so that another thread can save it.

    With `as_long_as`, it gets the kernels of a run that plays so many frames, summed over its points.
    """

    @devices.own_settings()
    def __init__(
        self, scenario: Scenario, checkpoint: PathLike | None = None, as_long_as: float | None = None
    ) -> None:
        check_is_single(scenario)
        check_not_forked()
        scenario = without_idle_inheritance(scenario)
        check_agreement(repr((as_data(scenario), versions(), checkpoint is None)))
        saved = None if checkpoint is None else read_checkpoint(checkpoint)
        singles = [variant.scenario for variant in variants(scenario)]
        assemblies = Assembler(saved).grid(singles)

        extras = {name for each in assemblies for names in each.features.float_features for name in names}
        if both := extras.intersection(scenario.vary or ()):
            raise InputError(f"extras: {min(both)} is also the column of a varied key; choose another name")

        sweeps: dict[Any, Sweep] = {}
        self._points: list[_Point] = []
        for single, assembly in zip(singles, assemblies, strict=True):
            shared = (
                assembly.randomness,
                assembly.features,
                *assembly.schemes.values(),
                counted_frames(single),
                single.precision,
            )
            sweep = sweeps.setdefault(shared, Sweep(len(singles) * len(scenario.snr_db), as_long_as))
            first = len(sweep.places)
            sweep.add(single, assembly, len(self._points))
            self._points += [_Point(single, assembly, sweep, at) for at in range(first, len(sweep.places))]
        self._sweeps = list(sweeps.values())

        contents = [{name: part.fingerprint for name, part in each.contents.items()} for each in assemblies]
        fingerprints = {
            name: listed([each.get(name) for each in contents]) for name in dict.fromkeys(chain(*contents))
        }
        check_agreement(repr(fingerprints))
        self.device = devices.description()
        self.is_leader = devices.is_leader()
        self._checkpoint = checkpoint
        self.record = Record(scenario, (), fingerprints, versions() | {"device": self.device})
        if checkpoint is not None and saved:
            blanks = [point.assembly.blank(()) for point in self._points]
            self.record = resume(checkpoint, saved, self.record, blanks)
            self._replay_small_start(saved)
        self._saved = self.record
        self._next_save = time.monotonic()
        self._saving = threading.RLock()  # a signal's handler may save in the middle of a save
        self.checkpoint_error: InputError | None = None

    def _replay_small_start(self, saved: Record) -> None:
        """Forget the few frames of a small run that has grown, since other kernels may round otherwise."""
        points = list(self.record.points)
        for sweep in self._sweeps:
            places = [at for at in sweep.places if at < len(points)]
            if places and not sweep.plays_as_with(counted_frames(saved.grid[places[0]].scenario)):
                for at in places:
                    points[at] = sweep.assembly.blank(points[at].rates)
        self.record = replace(self.record, points=tuple(points))

    @devices.own_settings()
    @kernels_at_hand()
    def run(self, progress: bool) -> Result:
        try:
            self._choose_rates(progress)
            self._count(progress)
        finally:
            self.save_checkpoint()
        warn_of_statuses(self.record)
        return self.result()

    def result(self) -> Result:
        return result_of(self.record)

    def save_checkpoint(self) -> None:
        with self._saving:
            record = self.record
            started = time.monotonic()
            if self._checkpoint is not None and record is not self._saved and self.is_leader:
                try:
                    write_json(record, self._checkpoint, with_rows=False)
                    self._saved = record
                    self.checkpoint_error = None
                except InputError as error:  # the counts in memory are worth more than the checkpoint
                    if self.checkpoint_error is None:
                        warn(f"{error}; the run goes on")
                    self.checkpoint_error = error
            now = time.monotonic()
            self._next_save = now + max(_CHECKPOINT_SECONDS, 50 * (now - started))

    def _advance(self, points: tuple[PointCounts, ...]) -> None:
        self.record = replace(self.record, points=points)
        if time.monotonic() >= self._next_save:
            self.save_checkpoint()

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


def simulate(scenario: Scenario, *, checkpoint: PathLike | None = None, progress: bool = True) -> Result:
    """Run a scenario, with every strategy on the same draws.

    Args:
        scenario: What to run.
        checkpoint: A file to which the counts are saved as they grow, on Ctrl-C and on SIGTERM. The same
            call resumes from it.
        progress: Whether to show a progress bar, in a terminal or a notebook.

    Returns:
        A row for each strategy and point, with 95% intervals.

    Raises:
        InputError: If the run is too large, a function of yours is faulty, or the checkpoint is another's.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db="0:5:30", frames=1e4)
        >>> round(omamrc.simulate(scenario).rows[0]["common_outage"], 1)  # 1 − exp(−1), at 0 dB
        0.6
    """
    simulation = Simulation(scenario, checkpoint)
    with nullcontext() if checkpoint is None else saved_on_sigterm(simulation.save_checkpoint):
        return simulation.run(progress)
