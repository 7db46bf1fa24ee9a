"""This module adds up a range of frames, one launch at a time, on every worker of every process."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add

import jax
import numpy as np
from jaxtyping import Int

from .._errors import InputError, first_line
from .._statistics.tally import Tally
from .._xla import devices
from .batches import Batch, batches_of
from .interface import Points, Scorer, Workload
from .launches import FrameRange, Launcher
from .packing import Packing
from .programs import PLAIN, Method, chosen_program
from .sizes import POINTS, Sizes
from .tallying import Sums

_log = logging.getLogger(__name__)

_CPU_LAUNCH_OPERATIONS = 2e10  # a few tenths of a second
_ACCELERATOR_LAUNCH_OPERATIONS = 2e13
_REPAYS_FUSION = 1e11  # frames of a scorer on an accelerator, where fusing takes some 15 s longer to compile
_MOST_HOST_BYTES = 2**28  # of a launch's inputs


def _divided_up(total: int, parts: int) -> int:
    return -(-total // parts)


class Counter:
    """A counter compiles a workload at its first `count`, and then serves any points and number of frames."""

    def __init__(self, workload: Workload, expected_frames: float = 0) -> None:
        self.workload = workload
        self._program = chosen_program()
        self._is_long = expected_frames > _REPAYS_FUSION
        self._skips = self._program == "cpu" and workload.drawer.can_skip
        self._packing = Packing(workload.maxima)
        self._sizes = Sizes.narrow(workload.drawer)
        self._devices = devices.local()[:1]
        if self._program == "gpu" or (self._program == "plain" and devices.platform() != "cpu"):
            self._sizes = self._wide_sizes()
            self._devices = devices.local()
        self._launcher: Launcher | None = None
        self._shrinking = threading.Lock()

    def _wide_sizes(self) -> Sizes:
        """Size the arrays to an accelerator's free memory."""
        workload = self.workload
        storage = map(self._packing.storage, workload.scorers)
        kept_bytes = 4 * workload.drawer.size + POINTS * sum(
            dtype.itemsize * words for dtype, words in storage
        )
        sample_frames = 1024
        input_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(workload.inputs(0, 0, 0, sample_frames)))
        return self._sizes.wide(
            devices.free_memory(), kept_bytes, sample_frames * _MOST_HOST_BYTES // input_bytes
        )

    def _method(self, scorer: Scorer, name: str) -> Method:
        if self._program == "plain":
            return PLAIN
        if not scorer.is_pure:
            _log.info("Fallback to the plain program: %s calls the host.", name)
            return PLAIN
        return Method(is_for_cpu=self._program == "cpu", fuses=self._program == "cpu" or self._is_long)

    def _build(self, sizes: Sizes, points: Points) -> Launcher:
        methods = list(map(self._method, self.workload.scorers, self.workload.names))
        return Launcher(self.workload, sizes, self._devices, methods, self._skips, points)

    def count(
        self, points: Points, stream: int, start: int, stop: int, totals: Tally | None = None
    ) -> Iterator[tuple[Int[np.ndarray, " places"], Tally]]:
        """Extend the `totals` of the points from `start` frames to `stop`.

        After each launch, it yields the places of that launch's points, and their totals so far.
        """
        self._launcher = self._launcher or self._build(self._sizes, points)
        self._launcher.hold_to_plain(points)
        batches = batches_of(points, self._skips)
        for batch in batches:
            self._launcher.find_origins(batch)

        first = start - start % self._sizes.block  # so that a block is the same, whoever plays it
        length = self._launch_length(batches, stop - first)
        stride = length * jax.process_count()

        def launch(task: tuple[int, Batch]) -> tuple[int, Batch, Sums]:
            """Play this process's share of the frames from `begin`, and count those of all processes."""
            begin, batch = task
            base = begin + length * jax.process_index()
            share = FrameRange(stream, base, *(min(max(end - base, 0), length) for end in (start, stop)))
            frames = min(begin + stride, stop) - max(begin, start)
            return frames, batch, self._sums(points, batch, share)

        begins = range(first, stop, stride) if start < stop else ()
        tasks = ((begin, batch) for begin in begins for batch in batches)
        latest = {batch: totals and totals[batch.places] for batch in batches}
        for frames, batch, sums in devices.in_order(launch, tasks, devices.threads()):
            total = latest[batch] = self._added(latest[batch], sums, frames, batch)
            yield batch.places, total

    def total(
        self, points: Points, stream: int, start: int, stop: int, tick: Callable[[int], object] = bool
    ) -> Tally:
        """Give the tally of all points, in order. `tick` gets the frames so far, summed over the points."""
        latest = {}
        for places, tally in self.count(points, stream, start, stop):
            latest[places[0]] = places, tally
            tick(sum(int(tally.frames.sum()) for _, tally in latest.values()))
        all_places, tallies = zip(*latest.values(), strict=True)
        return Tally.joined(np.concatenate, tallies)[np.argsort(np.concatenate(all_places))]

    def _most_blocks(self, batches: Sequence[Batch]) -> int:
        """Give the most blocks that one process may take in a launch, which must soon be over."""
        sizes = self._sizes
        operations = np.array([float(scorer.operations) for scorer in self.workload.scorers])
        operations_a_block = sizes.block * max(operations @ batch.playing.sum(axis=1) for batch in batches)
        budget = _ACCELERATOR_LAUNCH_OPERATIONS if sizes.memory else _CPU_LAUNCH_OPERATIONS
        skips = any(batch.highest_keys is not None for batch in batches)
        room = sizes.candidates(self.workload.drawer) if skips else sizes.frames
        return max(1, min(room // sizes.block, int(budget / operations_a_block))) * len(self._devices)

    def _launch_length(self, batches: Sequence[Batch], frames: int) -> int:
        """Give the frames of one process's launch, so that the workers get equal shares of all `frames`."""
        sizes = self._sizes
        most_blocks = self._most_blocks(batches)
        has_real_sums = self.workload.real_sums or any(
            each.reals or each.reweigh for each in self.workload.scorers
        )
        if sizes.memory and has_real_sums:  # whose rounding would depend on the shares
            return most_blocks * sizes.block
        workers_a_batch = 1 if sizes.memory else _divided_up(devices.threads(), len(batches))
        workers = jax.process_count() * workers_a_batch
        blocks = _divided_up(frames, sizes.block)
        launches = workers * max(1, _divided_up(blocks, most_blocks * workers))
        return sizes.block * max(1, _divided_up(blocks, launches))

    def _sums(self, points: Points, batch: Batch, frames: FrameRange) -> Sums:
        """Give the sums of one launch, from smaller kernels once the memory has run out."""
        while launcher := self._launcher:
            try:
                return launcher.launch(batch, frames)
            except jax.errors.JaxRuntimeError as error:
                if not devices.is_out_of_memory(error):
                    raise
                if (launcher.sizes.memory or 0) < 2**20:
                    raise InputError(f"the device has too little free memory: {first_line(error)}") from None
                _log.warning("Fallback to kernels of half the size: %s", first_line(error))
            with self._shrinking:
                if self._launcher is launcher:
                    self._is_long = False  # a fused scorer would have to be checked again
                    self._launcher = self._build(launcher.sizes.halved(), points)
        raise AssertionError

    def _added(self, total: Tally | None, sums: Sums, frames: int, batch: Batch) -> Tally:
        """Add one launch of every process to `total`, after the workload has checked it."""
        bit_pairs, real, peaks = jax.tree.map(lambda leaf: np.concatenate(devices.gather(leaf)), sums)
        points = len(batch.places)
        counts, flagged = self._packing.products(bit_pairs[:, :points].sum(axis=0, dtype=np.int64), frames)
        first_part, *later_parts = [None] if real is None else np.concatenate(real[:, :, :points])
        new = Tally(counts, first_part)
        if peaks is not None:
            greatest = peaks[:, :points].max(axis=0).astype(float)
            new = Tally(counts, first_part, greatest, batch.origins[:points].astype(float))
        self.workload.check(flagged.sum(axis=0), new.peaks, batch.playing)
        total = new if total is None else total.measured_from(new.origins) + new
        # Part by part in order, so that the rounding does not depend on the workers.
        return Tally(total.counts, reduce(add, later_parts, total.products), total.peaks, total.origins)
