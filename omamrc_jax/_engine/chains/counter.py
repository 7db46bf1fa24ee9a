"""Counting a range of chains, on every worker of every process."""

import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain, product
from operator import add
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from loky import cpu_count

from ..._errors import InputError, warn
from ..._statistics.chains import CHAIN_GROUP, ChainTally
from ..._statistics.segments import Segments
from ..._statistics.tally import Tally
from ..._xla import devices
from ..batches import Batch, batches_of
from ..counter import Counter
from ..interface import Faults, Job, Points, Workload
from ..sizes import Sizes, divided_up
from .dispatching import ChainDispatcher
from .sizes import chain_sizes, dispatches_a_thread, halved, points_at_once, threads_for
from .sums import ChainSums

_TURN_SECONDS = 0.5  # after which the workers report their progress, and can be stopped


class _Played(NamedTuple):
    """What some chains of one dispatch gave. It is small, so that the processes can share it.

    Attributes:
        flagged: The frames that each scorer flagged.
        extrema: Those of all their frames, warm-up included.
        faults: What spoiled each scorer's memory.
        groups: The tally of each group of chains.
    """

    flagged: Int[np.ndarray, " scorers"]
    extrema: Float[np.ndarray, "points 2 reals"]
    faults: dict[int, Faults]
    groups: list[Tally]


class _Run:
    """One dispatch, which its worker takes on for a while at a time.

    Attributes:
        batch: Its points.
        share: How much of it is done.
        played: Its results, once it has ended.
    """

    def __init__(self, batch: Batch, calls: Generator[float, None, list[_Played]]) -> None:
        self.batch = batch
        self._calls = calls
        self.share = 0.0
        self.played: list[_Played] | None = None

    def go_on(self) -> None:
        deadline = time.perf_counter() + _TURN_SECONDS
        try:
            while time.perf_counter() < deadline:
                self.share = next(self._calls)
        except StopIteration as end:
            self.played = end.value


class ChainCounter(Counter):
    """A counter whose frames come in chains. A range of frames stands for the chains that hold it."""

    dispatcher = ChainDispatcher

    def __init__(self, workload: Workload, job: Job | None = None) -> None:
        assert workload.chains
        self._shape = workload.chains.shape
        self._chains = workload.chains
        self._told: set[str] = set()
        super().__init__(workload, job)

    def fitted(self, sizes: Sizes) -> Sizes:
        return chain_sizes(self.workload, sizes, self.job, jax.process_count(), len(self.devices))

    def halved(self, sizes: Sizes) -> Sizes:
        return halved(sizes)

    def count(
        self,
        points: Points,
        stream: int,
        start: int,
        stop: int,
        totals: Tally | None = None,
        tick: Callable[[int], object] = bool,
    ) -> Iterator[tuple[Int[np.ndarray, " places"], Tally]]:
        length = self._shape.length
        wanted = range(start // length, divided_up(stop, length))
        width = self.sizes.block * len(self.devices)  # the chains of one dispatch
        begins = range(wanted.start - wanted.start % CHAIN_GROUP, wanted.stop, width)
        own_dispatches = max(1, divided_up(len(begins), jax.process_count()))
        threads = threads_for(self.workload, self.sizes)
        batch_size = points_at_once(points.playing.shape[1], own_dispatches, threads)
        batches = batches_of(points, False, min(self.sizes.points, batch_size))
        side_by_side = divided_up(threads, len(batches))
        together = min(side_by_side * dispatches_a_thread(self.workload, self.sizes), own_dispatches)
        stride = together * width * jax.process_count()

        self.within_memory(points, bool)  # it compiles in this thread, where JAX has the caller's settings
        most_steps = self.most_blocks(batches) // len(self.devices)
        latest = {batch: totals and totals[batch.places] for batch in batches}
        for wave, first in product(range(begins.start, wanted.stop, stride), range(0, len(batches), threads)):
            own = wave + width * (together * jax.process_index() + np.arange(together))
            counted = range(max(wanted.start, wave), min(wanted.stop, wave + stride))
            some = batches[first : first + threads]
            runs = [
                _Run(
                    batch, self._play(points, batch, stream, range(begin, begin + width), wanted, most_steps)
                )
                for batch in some
                for begin in own.tolist()
                if begin < wanted.stop
            ]
            for share in self._turns(runs, threads):
                tick(int(share * len(counted) * length / together))
            for batch in some:
                played = [each for run in runs if run.batch is batch for each in run.played or ()]
                total = latest[batch] = self._with(latest[batch], batch, played)
                yield batch.places, total

    def _play(
        self, points: Points, batch: Batch, stream: int, chains: range, wanted: range, most: int
    ) -> Generator[float, None, list[_Played]]:
        """Play the `chains` that are `wanted`, in parts if the memory runs out, and yield the share done."""
        played = []
        first = chains.start
        while first < min(chains.stop, wanted.stop):
            with self.halving():
                dispatcher = cast(ChainDispatcher, self.verified_dispatcher(points))
                counted = slice(max(wanted.start - first, 0), min(wanted.stop - first, dispatcher.width))
                calls = dispatcher.play(batch, stream, first, counted, min(most, dispatcher.sizes.blocks))
                try:
                    while True:
                        done = first - chains.start + dispatcher.width * next(calls) / self._shape.span
                        yield done / len(chains)
                except StopIteration as end:
                    played.append(self._tallied(batch, counted, *end.value))
                first += dispatcher.width
        return played

    def _tallied(
        self, batch: Batch, counted: slice, sums: list[ChainSums], faults: dict[int, Faults]
    ) -> _Played:
        """Tally the `counted` chains of a dispatch."""
        start, stop = counted.start, counted.stop

        def extrema(chains: slice) -> Float[np.ndarray, "segments points 2 reals"]:
            return np.concatenate([each.extrema(chains) for each in sums], axis=-1)

        spoiled = np.zeros(batch.playing.shape, bool)
        for scorer, found in faults.items():
            spoiled[scorer] = np.any([where for fault, where in found.items() if fault.spoils], axis=0)

        @np.errstate(all="ignore")  # a number that is not finite is refused later
        def tally(group: slice) -> Tally:
            first = group.start - group.start % CHAIN_GROUP
            whole = slice(first, first + CHAIN_GROUP)
            played = Segments(
                self._shape,
                _side_by_side([each.integers[:, :, 1:, whole] for each in sums]),
                _side_by_side([each.floats[..., whole] for each in sums]),
            )
            tested = own = played.of_chains(slice(group.start - first, group.stop - first))
            # A whole group is played anyway, and tests the settling far better than a few chains would.
            if self._chains.is_endless and group != whole and np.isfinite(played.floats).all():
                tested = played.of_chains(slice(None if group.start == first else 0))
            found = ChainTally.of(own, extrema(group), tested, self._chains.keeps_history)
            return replace(found, spoiled=spoiled.T)

        edges = [start, *range(start - start % CHAIN_GROUP + CHAIN_GROUP, stop, CHAIN_GROUP), stop]
        groups = map(slice, edges, edges[1:])
        # An accelerator leaves the host's cores free.
        tallies = devices.in_order(tally, groups, cpu_count()) if self.sizes.is_wide else map(tally, groups)
        flagged = np.array([each.integers[:, :, 0, counted].sum(dtype=np.int64) for each in sums])
        return _Played(flagged, extrema(counted).max(axis=0), faults, list(tallies))

    def _turns(self, runs: list[_Run], threads: int) -> Iterator[float]:
        """Take all runs to their ends. After each turn, yield the share done, summed over their rows."""
        while waiting := [run for run in runs if run.played is None]:
            list(devices.in_order(_Run.go_on, waiting, threads))
            yield sum(run.share * run.batch.playing.sum() for run in runs)

    def _with(self, total: Tally | None, batch: Batch, own: list[_Played]) -> Tally:
        """Add to `total` what every process has played of a batch, once it is checked."""
        played = list(chain(*devices.gather_objects(own)))
        faults = {(at, fault) for each in played for at, found in each.faults.items() for fault in found}
        for scorer, fault in sorted(faults, key=lambda each: (not each[1].is_fatal, each)):
            self._report(f"strategies: {self.workload.names[scorer]}: {fault.text}", fault.is_fatal)
        flagged = np.sum([each.flagged for each in played], axis=0)
        self.workload.check(flagged, np.max([each.extrema for each in played], axis=0), batch.playing)
        # Group by group in order, so that the rounding does not depend on the workers.
        groups = [group for each in played for group in each.groups]
        return reduce(add, [total, *groups] if total else groups)

    def _report(self, message: str, is_fatal: bool) -> None:
        if is_fatal:
            raise InputError(message)
        if message not in self._told:
            self._told.add(message)
            warn(message)


def _side_by_side(scorers: list[np.ndarray]) -> Shaped[np.ndarray, "segments points features chains"]:
    return scorers[0] if len(scorers) == 1 else np.concatenate(scorers, axis=2)
