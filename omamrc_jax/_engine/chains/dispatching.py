"""One dispatch of chains, which takes a block of them from its first step to its last."""

from collections.abc import Generator, Iterator
from functools import cached_property, partial

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree, UInt32

from ..._xla.compilation import KernelSpec, shardings, side_by_side, with_axes
from ..batches import Batch
from ..dispatching import TRIAL_STREAM, Dispatcher, for_all_devices
from ..interface import PROBED_STEPS, Chains, Faults, Points, Scorer
from ..kernels import Counted, ScorerInputs, play_spec
from ..programs import Method
from ..sizes import Sizes
from ..tallying import LOWEST_RANK
from . import kernels
from .sums import Adder, ChainSums, room_for_segments
from .watching import Watch

_TRIAL_STEPS = 8
_NO_CHAINS = slice(0, 0)
_OPERATIONS_TO_JOIN = 200  # for each entry of the draws, which repay copying several steps into one block


class ChainDispatcher(Dispatcher):
    """The kernels of a workload that has chains. Each device takes a block of chains."""

    @cached_property
    def _chains(self) -> Chains:
        assert self.workload.chains
        return self.workload.chains

    def play_spec(self, scorer: Scorer, method: Method) -> KernelSpec:
        signature = self.signature_for(scorer)
        method = method._replace(is_brief=False)  # as a block of chains already fits the job
        if scorer.memory:
            return kernels.play_spec(signature, scorer, method)
        sampler = self.workload.sampler
        repays = self.likely_points * scorer.tuning.operations > _OPERATIONS_TO_JOIN * sampler.size
        steps = 1
        if method.is_for_cpu and scorer.tuning.shortcuts and repays:
            steps = Sizes.narrow(sampler).block // self.sizes.block
        return play_spec(signature, scorer, method, together=min(steps, self.sizes.blocks))

    def other_specs(self, points: Points) -> dict[str, PyTree]:
        scorers = dict(enumerate(self.workload.scorers))
        inputs = with_axes(self._chains.inputs(0, range(self.sizes.block), range(0), self.sizes.blocks))
        drawing = (self.signature_for(self.workload), self._chains.sampler, inputs)

        def tally_spec(scorer: Scorer) -> KernelSpec:
            scores = kernels.scores_shape(self.signature, scorer)
            return KernelSpec(kernels.tally_kernel, (self.sizes, self.packing, scores, self._sums_of(scorer)))

        def first_memory_spec(scorer: Scorer) -> KernelSpec:
            arguments = (self.signature_for(scorer), scorer)
            return KernelSpec(kernels.first_memory_kernel, arguments, has_user_code=True)

        return {
            "draw": KernelSpec(kernels.draw_kernel, drawing, self.workload.draws_by_user_code),
            "chain_tally": {at: tally_spec(scorer) for at, scorer in scorers.items()},
            "first_memory": {
                at: first_memory_spec(scorer) for at, scorer in scorers.items() if scorer.memory
            },
        }

    def _sums_of(self, scorer: Scorer) -> tuple[jax.ShapeDtypeStruct, ...]:
        segments = room_for_segments(self._chains.shape)
        return kernels.sums_shapes(self.sizes, self.packing, scorer.float_features, segments)

    @property
    def width(self) -> int:
        """The chains that it plays at once."""
        return self.sizes.block * len(self.devices)

    def _draws(
        self, stream: int, first_chain: int, steps: range, last: PyTree, most: int, shown: slice = _NO_CHAINS
    ) -> Iterator[tuple[PyTree, Counted, PyTree]]:
        """Draw the `steps`, the `most` at a time, and yield the draws, their extent and their carry.

        A user's code may print in the `shown` chains of the dispatch.
        """
        block = self.sizes.block
        firsts = range(first_chain, first_chain + self.width, block)
        places = np.array([shown.start, shown.stop]) - np.arange(0, self.width, block)[:, None]
        for begin in steps[::most]:
            some = range(begin, min(begin + most, steps.stop))
            inputs = [
                self._chains.inputs(stream, range(first, first + block), some, self.sizes.blocks)
                for first in firsts
            ]
            counted = Counted(
                np.zeros(len(firsts), np.int32),
                np.full(len(firsts) * self.sizes.points, len(some) * block, np.int32),
                places.ravel().astype(np.int32),
            )
            draws, last = self.kernels.draw((for_all_devices(inputs), counted, last), None)
            yield draws, counted, last

    def _first_step(
        self, stream: int, first_chain: int, shown: slice = _NO_CHAINS
    ) -> tuple[PyTree, Counted, PyTree]:
        parts, *shape = self._chains.sampler.carry_shape(self.sizes.block)
        nothing = np.zeros((len(self.devices) * parts, *shape), np.float32)
        return next(self._draws(stream, first_chain, range(1), nothing, 1, shown))

    def _begun(
        self, stream: int, first_chain: int, batch: Batch, shown: slice = _NO_CHAINS
    ) -> tuple[dict[int, PyTree], PyTree]:
        """Play step 0, and return the first memory of each scorer that plays one, and the draws' carry."""
        draws, counted, last = self._first_step(stream, first_chain, shown)
        inputs = self.scorer_inputs(batch)
        makers = {at: kernel for at, kernel in self.kernels.first_memory.items() if batch.playing[at].any()}
        return {at: kernel((draws, counted), inputs[at]) for at, kernel in makers.items()}, last

    def play(
        self, batch: Batch, stream: int, first_chain: int, counted: slice, most: int
    ) -> Generator[int, None, tuple[list[ChainSums], dict[int, Faults]]]:
        """Play a block of chains on each device, the `most` steps a call, and yield the steps so far.

        Returns:
            Each scorer's sums, and the faults in the memories of the `counted` chains.
        """
        shape = self._chains.shape
        inputs = self.scorer_inputs(batch)
        memories, last = self._begun(stream, first_chain, batch, counted)
        adders = [
            Adder(self.kernels.chain_tally[at], self.sizes, self._no_sums[at], shape, playing)
            for at, playing in enumerate(batch.playing)
        ]
        watches = {
            at: Watch(memory, memories[at], self.sizes.points, batch.playing[at], counted)
            for at in memories
            if (memory := self.workload.scorers[at].memory)
        }
        frames = range(0)
        steps = range(1, 1 + shape.span)
        for draws, extent, _ in self._draws(stream, first_chain, steps, last, most, counted):
            frames = range(frames.stop, frames.stop + int(extent.stops[0]) // self.sizes.block)
            for at in np.flatnonzero(batch.playing.any(axis=1)).tolist():
                kernel = self.kernels.play[at]
                if at in watches:
                    scores, memories[at] = kernel((draws, extent, memories[at]), inputs[at])
                else:
                    scores = kernel((draws, extent), inputs[at])
                adders[at].add(scores, frames)
            for at, watch in watches.items():
                watch.see(memories[at], len(frames))
            jax.block_until_ready([adder.sums for adder in adders])
            yield frames.stop

        for at, watch in watches.items():
            if first_chain == 0 and self.workload.scorers[at].is_pure:  # or the user would see these steps
                watch.probe(partial(self._played_on, at, inputs[at]))
        return [adder.on_host() for adder in adders], {at: watch.faults for at, watch in watches.items()}

    def _played_on(self, scorer: int, inputs: ScorerInputs, memories: PyTree) -> PyTree:
        """Take some memories through steps that no run counts."""
        steps = range(1, 1 + PROBED_STEPS)
        for draws, extent, _ in self._draws(TRIAL_STREAM, 0, steps, self._trial_carry, self.sizes.blocks):
            _, memories = self.kernels.play[scorer]((draws, extent, memories), inputs)
        return memories

    @cached_property
    def _trial_carry(self) -> PyTree:
        return self._first_step(TRIAL_STREAM, 0)[-1]

    @cached_property
    def _no_sums(self) -> list[PyTree]:
        """Each scorer's sums before the first step."""
        found = []
        for scorer in self.workload.scorers:
            shapes = side_by_side(self._sums_of(scorer), len(self.devices))
            integers, floats, ranks = (np.zeros(each.shape, each.dtype) for each in shapes)
            found.append((integers, floats, ranks + LOWEST_RANK))
        return jax.device_put(found, shardings(self.devices)[0])

    def trial_scores(
        self, kernel: Compiled, scorer: int, batch: Batch, frames: int
    ) -> UInt32[np.ndarray, "points steps words frames"]:
        inputs = self.scorer_inputs(batch)
        memories, last = self._begun(TRIAL_STREAM, 0, batch)
        draws, counted, _ = next(
            self._draws(TRIAL_STREAM, 0, range(1, 1 + _TRIAL_STEPS), last, self.sizes.blocks)
        )
        if scorer in memories:
            scores, _ = kernel((draws, counted, memories[scorer]), inputs[scorer])
        else:
            scores = kernel((draws, counted), inputs[scorer])
        steps = counted.stops[0] // self.sizes.block
        return np.asarray(scores)[:steps, : len(batch.places)].swapaxes(0, 1)
