"""Running a scenario, with progress and checkpoints."""

import platform
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jaxlib
import numpy as np

from .. import __version__
from .._engine.counter import Counter
from .._errors import InputError, warn
from .._files import PathLike
from .._forks import check_not_forked
from .._results.record import Record
from .._results.result import Result, result_of
from .._results.result_json import write_json
from .._scenario.keys import per_source
from .._scenario.scenario import Scenario, as_data, check_is_single, describe, variants
from .._statistics.counts import PointCounts
from .._xla import devices
from .assembly import Assembler, Assembly
from .checkpoint import read_checkpoint, resume
from .cluster import check_agreement
from .custom import Custom
from .planning import Planner
from .progress import progress_bar
from .sweep import Sweep

_CHECKPOINT_SECONDS = 2.0

_WARNINGS = {
    "infeasible": "no rates keep within max_outage",
    "over-limit": "the chosen rates break max_outage on the reported frames; raise planning_frames",
    "unreliable": "an outage rests on too few or too uneven importance weights to be trusted; raise frames",
}


def _versions() -> dict[str, str]:
    return {
        "omamrc_jax": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "platform": f"{devices.platform()} {platform.machine()}",
    }


class _Batch:
    """The runs of a grid that share their kernels and their draws."""

    def __init__(self, scenario: Scenario, assembly: Assembly) -> None:
        self._scenario, self._assembly = scenario, assembly
        self.conditions: dict[int, Any] = {}  # by the point's place in the record

    @cached_property
    def counter(self) -> Counter:
        return Counter(self._assembly.network, self._assembly.randomness, self._assembly.players)

    def frames_left(self, points: tuple[PointCounts, ...]) -> int:
        return sum(self._scenario.frames - frames for at in self.conditions for frames in points[at].frames)

    def run(self, points: tuple[PointCounts, ...]) -> Iterator[tuple[tuple[PointCounts, ...], int]]:
        """After each step, all the record's points and the frames that this batch may yet need."""
        sweep = Sweep(
            self.counter, list(self.conditions.values()), self._scenario.frames, self._scenario.precision
        )
        for own, left in sweep.run([points[at] for at in self.conditions]):
            newer = dict(zip(self.conditions, own, strict=True))
            yield tuple(newer.get(at, point) for at, point in enumerate(points)), left


class Simulation:
    """A run whose `record` is whole at every moment, so that another thread can save it."""

    def __init__(self, scenario: Scenario, checkpoint: PathLike | None = None) -> None:
        check_is_single(scenario)
        check_not_forked()
        check_agreement(repr((as_data(scenario), _versions(), checkpoint is None)))
        saved = None if checkpoint is None else read_checkpoint(checkpoint)
        singles = [variant.scenario for variant in variants(scenario)]
        assemblies = Assembler(saved.fingerprints.values() if saved else ()).grid(singles)

        batches: dict[Any, _Batch] = {}
        self._points: list[tuple[Scenario, Assembly, _Batch]] = []
        contents: dict[str, list[Any]] = {}
        for single, assembly in zip(singles, assemblies, strict=True):
            shared = (
                assembly.network,
                assembly.randomness,
                *assembly.players.values(),
                single.frames,
                single.precision,
            )
            batch = batches.setdefault(shared, _Batch(single, assembly))
            batch.conditions |= dict(enumerate(assembly.conditions, start=len(self._points)))
            self._points += [(single, assembly, batch)] * len(assembly.conditions)
            for name, part in assembly.contents.items():
                contents.setdefault(name, []).append(part)
        self._batches = list(batches.values())

        fingerprints = {
            name: ",".join(dict.fromkeys(part.fingerprint for part in parts))
            for name, parts in contents.items()
        }
        check_agreement(repr(fingerprints))
        self.record, self._checkpoint = Record(scenario, (), fingerprints, _versions()), checkpoint
        if checkpoint is not None and saved:
            functions = [name for name, parts in contents.items() if isinstance(parts[0], Custom)]
            self.record = resume(checkpoint, saved, self.record, functions)
        self._saved, self._next_save = self.record, time.monotonic()
        self._saving = threading.Lock()
        self.checkpoint_error: InputError | None = None

    def run(self, progress: bool) -> Result:
        try:
            self._choose_rates(progress)
            self._count(progress)
        finally:
            self.save_checkpoint()
        result = self.result()
        for status, message in _WARNINGS.items():
            if rows := [row for row in result.rows if row["status"] == status]:
                place = [f"{rows[0]['strategy']} at {rows[0]['snr_db']:g} dB"]
                place += [describe({name: rows[0][name]}) for name in self.record.scenario.vary or ()]
                more = f" and {len(rows) - 1} more (status {status})" if rows[1:] else ""
                warn(f"{', '.join(place)}{more}: {message}")
        return result

    def result(self) -> Result:
        return result_of(self.record)

    def save_checkpoint(self) -> None:
        with self._saving:
            record, started = self.record, time.monotonic()
            if self._checkpoint is not None and record is not self._saved and devices.is_leader():
                try:
                    write_json(record, self._checkpoint, with_rows=False)
                    self._saved, self.checkpoint_error = record, None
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
        done, is_slow = len(self.record.points), any(assembly.plan for _, assembly, _ in self._points)
        with progress_bar(
            progress and is_slow, "choosing rates", len(self._points), initial=done, unit=" points"
        ) as bar:
            for at, (single, assembly, batch) in enumerate(self._points[done:], start=done):
                rates: Any = (per_source(single, single.rates),) * len(single.strategies)
                if assembly.plan:
                    rates = Planner(batch.counter, assembly.plan, batch.conditions[at], bar.refresh).choose()
                self._advance((*self.record.points, PointCounts(rates, (0,) * len(rates))))
                bar.update()

    def _count(self, progress: bool) -> None:
        total = sum(single.frames * len(single.strategies) for single, _, _ in self._points)
        shares = [batch.frames_left(self.record.points) for batch in self._batches]
        done = total - sum(shares)
        with progress_bar(
            progress, "simulating", total, initial=done, unit=" frames", unit_scale=True
        ) as bar:
            for batch, share in zip(self._batches, shares, strict=True):
                done += share
                for points, left in batch.run(self.record.points) if share else ():
                    self._advance(points)
                    bar.update(done - left - bar.n)
                bar.update(done - bar.n)


def simulate(scenario: Scenario, *, checkpoint: PathLike | None = None, progress: bool = True) -> Result:
    """Run a scenario, with every strategy on the same draws.

    With `checkpoint`, the counts are saved to that file as they grow, and the same call resumes
    from it. `progress` shows a bar in a terminal or a notebook.
    """
    return Simulation(scenario, checkpoint).run(progress)
