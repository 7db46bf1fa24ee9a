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
from ..counter import Counter, divided_up
from ..interface import Faults, Points, Workload
from ..sizes import POINTS, SMALLEST_BLOCK, Sizes, power_of_two
from .dispatching import ChainDispatcher

_SHORT_CHAIN = 32  # steps, which do not repay the calls for a narrow block
_WIDEST_BLOCK = 2048
_MOST_HOST_BYTES = 2**29  # in the sums of one dispatch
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
        steps: The steps that it has played.
        played: Its result, once it has ended.
    """

    def __init__(self, batch: Batch, calls: Generator[int, None, _Played]) -> None:
        self.batch = batch
        self._calls = calls
        self.steps = 0
        self.played: _Played | None = None

    def go_on(self) -> None:
        deadline = time.perf_counter() + _TURN_SECONDS
        try:
            while time.perf_counter() < deadline:
                self.steps += next(self._calls)
        except StopIteration as end:
            self.played = end.value


class ChainCounter(Counter):
    """A counter whose frames come in chains. A range of frames stands for the chains that hold it."""

    dispatcher = ChainDispatcher

    def __init__(self, workload: Workload, expected_frames: float | None = None) -> None:
        assert workload.chains
        self._shape = workload.chains.shape
        self._chains = workload.chains
        self._told: set[str] = set()
        super().__init__(workload, expected_frames)

    def fitted(self, sizes: Sizes) -> Sizes:
        """Return sizes with as many frames or fewer, whose block is a step of some chains."""
        is_wide = self._shape.span <= _SHORT_CHAIN
        block = min(sizes.block, _WIDEST_BLOCK) if is_wide else SMALLEST_BLOCK
        if sizes.is_wide:  # an accelerator needs as many chains at once as a sweep is likely to have
            likely = (self.expected_frames or 0) / POINTS / self._shape.length
            block = power_of_two(likely, block, sizes.block)
        words = sum(1 + len(self.workload.maxima) + 4 * each.float_features for each in self.workload.scorers)
        chain_bytes = 4 * words * POINTS * len(self._shape.segments)
        block = power_of_two(_MOST_HOST_BYTES / chain_bytes, SMALLEST_BLOCK, block)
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
        length = self._shape.length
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
            counted = range(max(wanted.start, wave), min(wanted.stop, wave + stride))
            some = batches[first : first + threads]
            runs = [
                _Run(
                    batch,
                    self._play(dispatcher, batch, stream, range(begin, begin + width), wanted, most_steps),
                )
                for batch in some
                for begin in own.tolist()
                if begin < wanted.stop
            ]
            for share in self._turns(runs, threads):
                tick(int(share * len(counted) * length / together))
            for batch in some:
                played = [run.played for run in runs if run.batch is batch and run.played]
                total = latest[batch] = self._with(latest[batch], batch, played)
                yield batch.places, total

    def _play(
        self, dispatcher: ChainDispatcher, batch: Batch, stream: int, chains: range, wanted: range, most: int
    ) -> Generator[int, None, _Played]:
        """Play some `chains`, and tally those that are `wanted`."""
        start = max(wanted.start - chains.start, 0)
        stop = min(wanted.stop - chains.start, len(chains))
        counted = slice(start, stop)
        sums, faults = yield from dispatcher.play(batch, stream, chains.start, counted, most)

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
            yield sum(run.steps / self._shape.span * run.batch.playing.sum() for run in runs)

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
