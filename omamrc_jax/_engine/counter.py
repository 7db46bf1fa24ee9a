"""Adding up a range of frames, one launch at a time on every worker of every process."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._errors import InputError, first_line
from .._statistics.tally import Tally
from .._xla import devices
from .interface import Game, Job, Points
from .kernels import Sums
from .launches import Batch, Launcher
from .packing import Packing
from .programs import POINTS, Method, Shape, chosen_program

_CPU_LAUNCH_OPERATIONS = 2e10  # a few tenths of a second
_ACCELERATOR_LAUNCH_OPERATIONS = 2e13
_REPAYS_FUSION = 1e11  # frames of a game on an accelerator, where fusing takes some 15 s longer to compile
_MOST_HOST_BYTES = 2**28  # of a launch's inputs


class Counter:
    """Compiles at its first `count`, and then serves any points and number of frames."""

    def __init__(self, job: Job, expected_frames: float = 0) -> None:
        self.job, self._program, self._is_long = job, chosen_program(), expected_frames > _REPAYS_FUSION
        self._shape, self._group = Shape.narrow(job.source.numbers), devices.local()[:1]
        self._packing = packing = Packing(job.maxima)
        self._picks = self._program == "cpu" and job.source.can_pick
        self._has_sums = bool(job.real_sums) or any(game.reals or game.reweigh for game in job.games)
        if self._program == "gpu" or (self._program == "plain" and devices.platform() != "cpu"):
            inputs = sum(leaf.nbytes for leaf in jax.tree.leaves(job.inputs(0, 0, 0, 1024)))
            extra = [game.reals + bool(game.reweigh) for game in job.games]
            kept = 4 * job.source.numbers + POINTS * sum(
                packing.storage(n).itemsize * (packing.words + n) for n in extra
            )
            self._shape = self._shape.wide(devices.free_memory(), kept, 1024 * _MOST_HOST_BYTES // inputs)
            self._group = devices.local()
        self._launcher: Launcher | None = None
        self._shrinking = threading.Lock()

    def _method(self, game: Game) -> Method:
        if self._program == "plain" or not game.is_pure:
            return "vmap"
        return "fused lanes" if self._program == "cpu" else "fused vmap" if self._is_long else "vmap"

    def _build(self, shape: Shape, points: Points) -> Launcher:
        methods = list(map(self._method, self.job.games))
        return Launcher(self.job, shape, self._group, methods, self._picks, points)

    def count(
        self, points: Points, stream: int, start: int, stop: int, totals: Tally | None = None
    ) -> Iterator[tuple[Int[np.ndarray, " places"], Tally]]:
        """Extend the points' `totals` from `start` frames to `stop`. Yields some points, with theirs."""
        self._launcher = self._launcher or self._build(self._shape, points)
        self._launcher.hold_to_plain(points)
        places = np.arange(points.playing.shape[1])
        batches = [Batch(points, places[first : first + POINTS], self._picks) for first in places[::POINTS]]
        for batch in batches:
            self._launcher.find_origins(batch)
        latest = {batch: totals and totals[batch.places] for batch in batches}
        first = start - start % self._shape.block  # so that a block is the same, whoever plays it
        span, processes = self._span(batches, stop - first), jax.process_count()

        def work(item: tuple[int, Batch]) -> tuple[int, Batch, Sums]:
            origin, batch = item[0] + span * jax.process_index(), item[1]
            ends = (min(max(end - origin, 0), span) for end in (start, stop))
            frames = min(item[0] + span * processes, stop) - max(item[0], start)
            return frames, batch, self._sums(points, batch, stream, origin, *ends)

        origins = range(first, stop if start < stop else first, span * processes)
        items = ((origin, batch) for origin in origins for batch in batches)
        for frames, batch, sums in devices.in_order(work, items, devices.threads()):
            total = latest[batch] = self._added(latest[batch], sums, frames, batch)
            yield batch.places, total

    def total(
        self, points: Points, stream: int, start: int, stop: int, tick: Callable[[int], object] = bool
    ) -> Tally:
        """Of all the points, in their order. `tick` gets the frames so far, summed over the points."""
        parts = {}
        for part in self.count(points, stream, start, stop):
            parts[part[0][0]] = part
            tick(sum(int(tally.frames.sum()) for _, tally in parts.values()))
        places, tallies = zip(*parts.values(), strict=True)
        return Tally.joined(np.concatenate, tallies)[np.argsort(np.concatenate(places))]

    def _span(self, batches: list[Batch], frames: int) -> int:
        """The frames of one process's launch: soon over, and in equal shares for the workers."""
        shape, operations = self._shape, np.array([float(game.operations) for game in self.job.games])
        cost = shape.block * max(operations @ batch.playing.sum(axis=1) for batch in batches)
        budget = _ACCELERATOR_LAUNCH_OPERATIONS if shape.memory else _CPU_LAUNCH_OPERATIONS
        is_sifted = any(batch.ranks is not None for batch in batches)
        reach = shape.reach(self.job.source) if is_sifted else shape.frames
        most = max(1, min(reach // shape.block, int(budget / cost))) * len(self._group)
        workers = jax.process_count() * (1 if shape.memory else -(-devices.threads() // len(batches)))
        if shape.memory and self._has_sums:  # whose rounding would depend on the shares
            return most * shape.block
        launches = workers * max(1, -(-frames // (shape.block * most * workers)))
        return shape.block * max(1, -(-frames // (shape.block * launches)))

    def _sums(self, points: Points, batch: Batch, stream: int, origin: int, start: int, stop: int) -> Sums:
        """Of one launch, in smaller pieces once the memory has run out."""
        while launcher := self._launcher:
            try:
                return launcher.launch(batch, stream, origin, start, stop)
            except jax.errors.JaxRuntimeError as error:
                if not devices.is_out_of_memory(error):
                    raise
                if (launcher.shape.memory or 0) < 2**20:
                    raise InputError(f"the device has too little free memory: {first_line(error)}") from None
            with self._shrinking:
                if self._launcher is launcher:
                    self._is_long = False  # a fused game would have to be checked again
                    self._launcher = self._build(launcher.shape.halved(), points)
        raise AssertionError

    def _added(self, total: Tally | None, sums: Sums, frames: int, batch: Batch) -> Tally:
        def everyones(leaf: Any) -> Any:
            return np.concatenate(devices.gather(leaf))

        (pairs, real, peaks), points = jax.tree.map(everyones, sums), len(batch.places)
        counts, flagged = self._packing.products(pairs[:, :points].sum(axis=0, dtype=np.int64), frames)
        parts: Any = [None] if real is None else np.concatenate(real[:, :, :points])
        new = Tally(counts, parts[0])
        if peaks is not None:
            greatest = peaks[:, :points].max(axis=0).astype(float)
            new = Tally(counts, parts[0], greatest, batch.origins[:points].astype(float))
        self.job.check(flagged.sum(axis=0), new.peaks, batch.playing)
        total = new if total is None else total.measured_from(new.origins) + new
        # Part by part in order, so that the rounding does not depend on the workers.
        return Tally(total.counts, reduce(add, parts[1:], total.products), total.peaks, total.origins)
