"""Counting a range of chains, on every worker of every process."""

import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import reduce
from itertools import product
from operator import add
from typing import cast

import jax
import numpy as np
from jaxtyping import Int

from ..._statistics.chains import CHAIN_GROUP, ChainTally
from ..._statistics.tally import Tally
from ..._xla import devices
from ..batches import Batch, batches_of
from ..counter import Counter, divided_up
from ..interface import Points, Workload
from ..sizes import POINTS, SMALLEST_BLOCK, Sizes, power_of_two
from .dispatching import ChainDispatcher, ChainSums

_SHORT_CHAIN = 32  # steps, which do not repay the calls for a narrow block
_WIDEST_BLOCK = 2048
_TURN_SECONDS = 0.5  # after which the workers report their progress, and can be stopped


class _Run:
    """One dispatch, which its worker takes on for a while at a time.

    Attributes:
        batch: Its points.
        steps: The steps that it has played.
        sums: Its result, once it has ended.
    """

    def __init__(self, batch: Batch, calls: Generator[int, None, ChainSums]) -> None:
        self.batch = batch
        self._calls = calls
        self.steps = 0
        self.sums: ChainSums | None = None

    def go_on(self) -> None:
        deadline = time.perf_counter() + _TURN_SECONDS
        try:
            while time.perf_counter() < deadline:
                self.steps += next(self._calls)
        except StopIteration as end:
            self.sums = end.value


class ChainCounter(Counter):
    """A counter whose frames come in chains. A range of frames stands for the chains that hold it."""

    dispatcher = ChainDispatcher

    def __init__(self, workload: Workload, expected_frames: float | None = None) -> None:
        assert workload.chains
        self._chains = workload.chains
        super().__init__(workload, expected_frames)

    def fitted(self, sizes: Sizes) -> Sizes:
        """Return sizes with as many frames or fewer, whose block is a step of some chains."""
        is_wide = self._chains.warm_up + self._chains.length <= _SHORT_CHAIN
        block = min(sizes.block, _WIDEST_BLOCK) if is_wide else SMALLEST_BLOCK
        if sizes.is_wide:  # an accelerator needs as many chains at once as a sweep is likely to have
            likely = (self.expected_frames or 0) / POINTS / self._chains.length
            block = power_of_two(likely, block, sizes.block)
        return replace(
            sizes, block=block, blocks=min(sizes.frames // block, _SHORT_CHAIN if is_wide else 128)
        )

    def count(
        self,
        points: Points,
        stream: int,
        start: int,
        stop: int,
        totals: Tally | None = None,
        tick: Callable[[int], object] = bool,
    ) -> Iterator[tuple[Int[np.ndarray, " places"], Tally]]:
        length = self._chains.length
        wanted = range(start // length, divided_up(stop, length))
        width = self.sizes.block * len(self.devices)  # the chains of one dispatch
        begins = range(wanted.start - wanted.start % CHAIN_GROUP, wanted.stop, width)
        own_dispatches = max(1, divided_up(len(begins), jax.process_count()))
        threads = 1 if self.sizes.is_wide else devices.threads()
        # Where the chains are too few for all workers, those share the points.
        batch_size = divided_up(points.playing.shape[1], divided_up(threads, own_dispatches))
        batches = batches_of(points, False, min(POINTS, batch_size))
        together = min(divided_up(threads, len(batches)), own_dispatches)
        stride = together * width * jax.process_count()

        dispatcher = cast(ChainDispatcher, self.within_memory(points, lambda verified: verified))
        most_steps = min(self.most_blocks(batches) // len(self.devices), dispatcher.sizes.blocks)
        latest = {batch: totals and totals[batch.places] for batch in batches}
        for wave, first in product(range(begins.start, wanted.stop, stride), range(0, len(batches), threads)):
            own = wave + width * (together * jax.process_index() + np.arange(together))
            counted = range(max(wanted.start - wave, 0), min(wanted.stop - wave, stride))
            some = batches[first : first + threads]
            runs = [
                _Run(batch, dispatcher.play(batch, stream, begin, most_steps))
                for batch in some
                for begin in own.tolist()
            ]
            for share in self._turns(runs, threads):
                tick(int(share * len(counted) * length / together))
            for batch in some:
                total = latest[batch] = self._with(latest[batch], batch, runs, counted)
                yield batch.places, total

    def _turns(self, runs: list[_Run], threads: int) -> Iterator[float]:
        """Take all runs to their ends. After each turn, yield the share done, summed over their rows."""
        span = self._chains.warm_up + self._chains.length
        while waiting := [run for run in runs if run.sums is None]:
            list(devices.in_order(_Run.go_on, waiting, threads))
            yield sum(run.steps / span * run.batch.playing.sum() for run in runs)

    def _with(self, total: Tally | None, batch: Batch, runs: list[_Run], counted: range) -> Tally:
        """Add to `total` the `counted` ones of a batch's chains in every process, once they are checked."""
        parts = zip(*(run.sums for run in runs if run.batch is batch and run.sums), strict=True)
        integers, floats, extrema = (
            np.concatenate(devices.gather(np.concatenate(part, -1)), -1) for part in parts
        )
        kept = slice(counted.start, counted.stop)
        flagged = integers[..., 0, kept].sum(axis=(0, 1, -1))
        self.workload.check(flagged, extrema[..., kept].max(axis=(0, -1)), batch.playing)

        whole = integers[1:, :, :, 1:].reshape(2, len(batch.places), -1, integers.shape[-1])
        edges = [
            counted.start,
            *range(counted.start - counted.start % CHAIN_GROUP + CHAIN_GROUP, counted.stop, CHAIN_GROUP),
            counted.stop,
        ]
        # Group by group in order, so that the rounding does not depend on the workers.
        groups: list[Tally] = [
            ChainTally.of(
                whole[..., group], floats[1:, ..., group], extrema[1:, ..., group], self._chains.length
            )
            for group in map(slice, edges, edges[1:])
        ]
        return reduce(add, [total, *groups] if total else groups)
