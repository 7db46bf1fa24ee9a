"""Counting a range of frames, one dispatch at a time, on every worker of every process."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int

from .._errors import InputError, first_line
from .._statistics.tally import Tally, joined
from .._statistics.weights import WeightedTally
from .._xla import devices
from .batches import Batch, batches_of
from .dispatching import Dispatcher, FrameRange
from .interface import Job, Points, Scorer, Workload
from .packing import Packing
from .programs import PLAIN, Method, chosen_program, plain_method
from .sizes import Sizes, divided_up, wide_sizes
from .tallying import Sums
from .traffic import frame_bytes, is_worth_gathering, repays_fusion

_log = logging.getLogger(__name__)

Value = TypeVar("Value")

_CPU_DISPATCH_OPERATIONS = 2e10  # a few tenths of a second
_ACCELERATOR_DISPATCH_SECONDS = 1
_MOST_CALLS = 8  # of each kernel in one dispatch


def _padded(sums: Sums, blocks: int) -> Sums:
    """Give the real sums room for so many blocks, since all processes must send the same shape."""
    if sums.products is None:
        return sums
    missing = np.zeros((blocks - len(sums.products), *sums.products.shape[1:]))
    return sums._replace(products=np.concatenate([sums.products, missing]))


class Counter:
    """A workload that is compiled at its first `count`, and then serves any points and number of frames.

    Args:
        workload: What to play.
        job: How much of it. None stands for a sweep of middling size.
    """

    dispatcher = Dispatcher

    def __init__(self, workload: Workload, job: Job | None = None) -> None:
        self.workload = workload
        self.job = job
        self._program = chosen_program()
        self._skips = self._program == "cpu" and workload.sampler.can_skip and not workload.chains
        self._packing = Packing(workload.maxima)
        self.sizes = Sizes.narrow(workload.sampler)
        self.devices = devices.local()[:1]
        is_long = False
        if self._program == "gpu" or (self._program == "plain" and devices.platform() != "cpu"):
            self.sizes = wide_sizes(workload, devices.free_memory())
            self.devices = devices.local()
            self._bandwidth = devices.bandwidth()
            is_long = repays_fusion(workload.scorers, job.total if job else 0, self._bandwidth)
        self.sizes = self.fitted(self.sizes)
        self._methods = [
            self._method(scorer, name, is_long)
            for scorer, name in zip(workload.scorers, workload.names, strict=True)
        ]
        # All processes divide the frames by `sizes`. One that runs out of memory shrinks only these.
        self._fitting_sizes = self.sizes
        self._dispatcher: Dispatcher | None = None
        self._building = threading.Lock()

    def fitted(self, sizes: Sizes) -> Sizes:
        """Return the sizes that it counts with, from those that suit independent frames."""
        return sizes

    def halved(self, sizes: Sizes) -> Sizes:
        return sizes.halved()

    def _method(self, scorer: Scorer, name: str, is_long: bool) -> Method:
        if not scorer.is_pure and self._program != "plain":
            _log.info("Fallback to the plain program: %s calls the host.", name)
        if (plain := plain_method(scorer, self.job)) or self._program == "plain":
            return plain or PLAIN
        if self._program == "cpu":
            return Method(is_tuned=True, is_for_cpu=True, fuses=True)
        return Method(is_tuned=True, fuses=is_long, gathers=is_worth_gathering(scorer))

    def verified_dispatcher(self, points: Points) -> Dispatcher:
        with self._building:
            self._dispatcher = self._dispatcher or self.dispatcher(
                self.workload, self._fitting_sizes, self.devices, self._methods, self._skips, points
            )
            self._dispatcher.verify_against_plain(points)
            return self._dispatcher

    @contextmanager
    def halving(self) -> Iterator[None]:
        """End the block if the memory runs out, and give the next dispatcher kernels of half the size."""
        sizes = self._fitting_sizes
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # the latter, after a first call
            if not devices.is_out_of_memory(error):
                raise
            if (sizes.workspace or 0) < 2**20:
                raise InputError(f"the device has too little free memory: {first_line(error)}") from None
            _log.warning("Fallback to kernels of half the size: %s", first_line(error))
            with self._building:
                if self._fitting_sizes is sizes:  # or another thread has seen to it
                    self._fitting_sizes = self.halved(sizes)
                    self._dispatcher = None

    def within_memory(self, points: Points, work: Callable[[Dispatcher], Value]) -> Value:
        """Return `work(dispatcher)`, with kernels of half the size each time that the memory runs out."""
        while True:
            with self.halving():
                return work(self.verified_dispatcher(points))

    def count(
        self,
        points: Points,
        stream: int,
        start: int,
        stop: int,
        totals: Tally | None = None,
        tick: Callable[[int], object] = bool,
    ) -> Iterator[tuple[Int[np.ndarray, " places"], Tally]]:
        """Extend the `totals` of the points from `start` frames to `stop`.

        Args:
            points: Where to play.
            stream: The supply of frames.
            start: The frames that `totals` holds.
            stop: The frames to reach.
            totals: The tally of each point so far; None at a `start` of 0.
            tick: Gets the frames that are under way, summed over the rows, while a long dispatch lasts.

        Yields:
            After each dispatch, the places of its points among `points`, and their totals so far.
        """
        batches = batches_of(points, self._skips, self.sizes.points)
        self.within_memory(points, lambda dispatcher: list(map(dispatcher.find_offsets, batches)))

        first = start - start % self.sizes.block  # so that a block is the same, whoever plays it
        length = self._dispatch_length(batches, stop - first)
        stride = length * jax.process_count()

        def dispatch(task: tuple[int, Batch]) -> tuple[int, Batch, Sums]:
            """Play this process's share of the frames from `begin`, and count those of all processes."""
            begin, batch = task
            base = begin + length * jax.process_index()
            share = FrameRange(stream, base, *(min(max(end - base, 0), length) for end in (start, stop)))
            frames = min(begin + stride, stop) - max(begin, start)
            sums = self.within_memory(points, lambda dispatcher: dispatcher.dispatch(batch, share))
            return frames, batch, sums

        begins = range(first, stop, stride) if start < stop else ()
        tasks = ((begin, batch) for begin in begins for batch in batches)
        latest = {batch: totals and totals[batch.places] for batch in batches}
        for frames, batch, sums in devices.in_order(dispatch, tasks, devices.threads()):
            total = latest[batch] = self._added(
                latest[batch], _padded(sums, length // self.sizes.block), frames, batch
            )
            yield batch.places, total

    def total(
        self, points: Points, stream: int, start: int, stop: int, tick: Callable[[int], object] = bool
    ) -> Tally:
        """Return the tally of all points, in order. `tick` gets the frames so far, summed over the points."""
        latest: dict[int, tuple[np.ndarray, Tally]] = {}

        def report(_: int = 0) -> None:
            tick(sum(int(tally.frames.sum()) for _, tally in latest.values()))

        for places, tally in self.count(points, stream, start, stop, tick=report):
            latest[places[0]] = places, tally
            report()
        all_places, tallies = zip(*latest.values(), strict=True)
        return joined(np.concatenate, tallies)[np.argsort(np.concatenate(all_places))]

    def most_blocks(self, batches: Sequence[Batch]) -> int:
        """Return the most blocks that one process may take in a dispatch, which must soon be over."""
        sizes = self.sizes
        scorers = self.workload.scorers
        if sizes.is_wide:
            budget = _ACCELERATOR_DISPATCH_SECONDS * self._bandwidth
            costs = [
                frame_bytes(scorer, method.gathers, method.fuses)
                for scorer, method in zip(scorers, self._methods, strict=True)
            ]
        else:
            budget = _CPU_DISPATCH_OPERATIONS
            costs = [float(scorer.tuning.operations) for scorer in scorers]
        cost_a_block = sizes.block * max(np.dot(costs, batch.playing.sum(axis=1)) for batch in batches)
        skips = any(batch.highest_keys is not None for batch in batches)
        if skips:
            room = sizes.candidates(self.workload.sampler)
        else:  # on a CPU, a few points take several calls, so that the host's own work stays a small share
            calls = 1 if sizes.is_wide else sizes.points // max(len(batch.places) for batch in batches)
            room = sizes.frames * min(calls, _MOST_CALLS)
        return max(1, min(room // sizes.block, int(budget / cost_a_block))) * len(self.devices)

    def _dispatch_length(self, batches: Sequence[Batch], frames: int) -> int:
        """Give the frames of one process's dispatch, so that the workers get equal shares of all `frames`."""
        sizes = self.sizes
        workers_a_batch = 1 if sizes.is_wide else divided_up(devices.threads(), len(batches))
        workers = jax.process_count() * workers_a_batch
        blocks = divided_up(frames, sizes.block)
        dispatches = workers * max(1, divided_up(blocks, self.most_blocks(batches) * workers))
        return sizes.block * max(1, divided_up(blocks, dispatches))

    def _added(self, total: Tally | None, sums: Sums, frames: int, batch: Batch) -> Tally:
        """Add one dispatch of every process to `total`, after the workload has checked it."""
        bit_pairs, products, extrema = jax.tree.map(devices.gather, sums)
        points = len(batch.places)
        counts, flagged = self._packing.products(bit_pairs[:, :points].sum(axis=0, dtype=np.int64), frames)
        first_part, *later_parts = [None] if products is None else np.concatenate(products)
        kind = WeightedTally if self.workload.scorers[0].reweigh else Tally
        new = kind(counts, first_part)
        if extrema is not None:
            greatest = extrema[:, :points].max(axis=0).astype(float)
            new = kind(counts, first_part, greatest, batch.offsets.astype(float))
        self.workload.check(flagged.sum(axis=0), new.extrema, batch.playing)
        total = new if total is None else total.measured_from(new.offsets) + new
        # Block by block in order, so that the rounding does not depend on the workers.
        return kind(total.counts, reduce(add, later_parts, total.products), total.extrema, total.offsets)


def counter_of(workload: Workload, job: Job | None = None) -> Counter:
    """Return the counter that suits a workload."""
    from .chains.counter import ChainCounter  # which builds on this module

    return (ChainCounter if workload.chains else Counter)(workload, job)
