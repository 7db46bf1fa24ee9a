"""One dispatch of chains, which takes a block of them from its first step to its last."""

from collections.abc import Generator, Iterator
from functools import cached_property, partial

import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree, UInt32

from ..._xla.compilation import KernelSpec, side_by_side, with_axes
from ..batches import Batch
from ..dispatching import TRIAL_STREAM, Dispatcher, for_all_devices
from ..interface import PROBED_STEPS, Chains, Faults, Points, Scorer
from ..kernels import Counted, ScorerInputs, play_spec
from ..programs import Method
from ..sizes import POINTS, Sizes
from ..tallying import LOWEST_RANK
from . import kernels
from .sums import Adder, ChainSums
from .watching import Watch

_TRIAL_STEPS = 8
_OPERATIONS_TO_JOIN = 200  # for each entry of the draws, which repay copying several steps into one block


class ChainDispatcher(Dispatcher):
    """The kernels of a workload that has chains. Each device takes a block of chains."""

    @cached_property
    def _chains(self) -> Chains:
        assert self.workload.chains
        return self.workload.chains

    def play_spec(self, scorer: Scorer, method: Method) -> KernelSpec:
        if scorer.memory:
            return KernelSpec(kernels.play_kernel, (self.signature, scorer, method), has_user_code=True)
        sampler = self.workload.sampler
        repays = self.likely_points * scorer.tuning.operations > _OPERATIONS_TO_JOIN * sampler.size
        steps = 1
        if method.is_for_cpu and scorer.tuning.shortcuts and repays:
            steps = Sizes.narrow(sampler).block // self.sizes.block
        return play_spec(self.signature, scorer, method, together=min(steps, self.sizes.blocks))

    def other_specs(self, points: Points) -> dict[str, PyTree]:
        signature = self.signature
        scorers = dict(enumerate(self.workload.scorers))
        inputs = with_axes(self._chains.inputs(0, range(self.sizes.block), range(0), self.sizes.blocks))
        drawing = (signature, self._chains.sampler, inputs)

        def tally_spec(scorer: Scorer) -> KernelSpec:
            scores = kernels.scores_shape(signature, scorer)
            arguments = (self.sizes, self.packing, scores, scorer.float_features, bool(scorer.memory))
            return KernelSpec(kernels.tally_kernel, arguments)

        return {
            "draw": KernelSpec(kernels.draw_kernel, drawing, self.workload.draws_by_user_code),
            "chain_tally": {at: tally_spec(scorer) for at, scorer in scorers.items()},
            "first_memory": {
                at: KernelSpec(kernels.first_memory_kernel, (signature, scorer), has_user_code=True)
                for at, scorer in scorers.items()
                if scorer.memory
            },
        }

    def _draws(
        self, stream: int, first_chain: int, steps: range, last: PyTree, most: int
    ) -> Iterator[tuple[PyTree, Counted, PyTree]]:
        """Draw the `steps`, the `most` at a time, and yield the draws, their extent and their carry."""
        block = self.sizes.block
        firsts = range(first_chain, first_chain + block * len(self.devices), block)
        for begin in steps[::most]:
            some = range(begin, min(begin + most, steps.stop))
            inputs = [
                self._chains.inputs(stream, range(first, first + block), some, self.sizes.blocks)
                for first in firsts
            ]
            joined = for_all_devices(inputs)
            counted = Counted(
                np.zeros(len(firsts), np.int32), np.full(len(firsts) * POINTS, len(some) * block, np.int32)
            )
            draws, last = self.kernels.draw((joined, counted, last), None)
            yield draws, counted, last

    def _first_step(self, stream: int, first_chain: int) -> tuple[PyTree, PyTree]:
        """Return the draws of step 0, and their carry."""
        parts, *shape = self._chains.sampler.carry_shape(self.sizes.block)
        nothing = np.zeros((len(self.devices) * parts, *shape), np.float32)
        [(draws, _, last)] = self._draws(stream, first_chain, range(1), nothing, 1)
        return draws, last

    def _begun(
        self, stream: int, first_chain: int, inputs: list[ScorerInputs]
    ) -> tuple[dict[int, PyTree], PyTree]:
        """Play step 0, and return the first memory of each scorer that has one, and the draws' carry."""
        draws, last = self._first_step(stream, first_chain)
        return {at: kernel(draws, inputs[at]) for at, kernel in self.kernels.first_memory.items()}, last

    def play(
        self, batch: Batch, stream: int, first_chain: int, counted: slice, most: int
    ) -> Generator[int, None, tuple[list[ChainSums], dict[int, Faults]]]:
        """Play a block of chains on each device, the `most` steps a call, and yield each call's steps.

        Returns:
            Each scorer's sums, and the faults in the memories of the `counted` chains.
        """
        shape = self._chains.shape
        inputs = self.scorer_inputs(batch)
        memories, last = self._begun(stream, first_chain, inputs)
        adders = [
            Adder(self.kernels.chain_tally[at], self._no_sums[at], shape, playing)
            for at, playing in enumerate(batch.playing)
        ]
        everyone = np.flatnonzero(batch.playing.any(axis=1)).tolist()
        watches = {
            at: Watch(memory, memories[at], batch.playing[at], counted)
            for at in everyone
            if (memory := self.workload.scorers[at].memory)
        }
        frames = range(0)
        for draws, extent, _ in self._draws(stream, first_chain, range(1, 1 + shape.span), last, most):
            frames = range(frames.stop, frames.stop + int(extent.stops[0]) // self.sizes.block)
            for at in everyone:
                kernel = self.kernels.play[at]
                if at in watches:
                    scores, memories[at] = kernel((draws, extent, memories[at]), inputs[at])
                    watches[at].see(memories[at], len(frames))
                else:
                    scores = kernel((draws, extent), inputs[at])
                adders[at].add(scores, frames)
            yield len(frames)

        for at, watch in watches.items():
            if first_chain == 0 and self.workload.scorers[at].is_pure:  # or the user would see these steps
                watch.probe(partial(self._played_on, at, inputs[at]))
        return [adder.sums for adder in adders], {at: watch.faults for at, watch in watches.items()}

    def _played_on(self, scorer: int, inputs: ScorerInputs, memories: PyTree) -> PyTree:
        """Take some memories through steps that no run counts."""
        steps = range(1, 1 + PROBED_STEPS)
        for draws, extent, _ in self._draws(TRIAL_STREAM, 0, steps, self._trial_carry, self.sizes.blocks):
            _, memories = self.kernels.play[scorer]((draws, extent, memories), inputs)
        return memories

    @cached_property
    def _trial_carry(self) -> PyTree:
        return self._first_step(TRIAL_STREAM, 0)[1]

    @cached_property
    def _no_sums(self) -> list[PyTree]:
        """Each scorer's sums before the first step."""
        found = []
        for scorer in self.workload.scorers:
            shapes = side_by_side(
                kernels.sums_shapes(self.sizes, self.packing, scorer.float_features), len(self.devices)
            )
            integers, floats, ranks = (np.zeros(each.shape, each.dtype) for each in shapes)
            found.append((integers, floats, ranks + LOWEST_RANK))
        return found

    def trial_scores(
        self, kernel: Compiled, scorer: int, batch: Batch, frames: int
    ) -> UInt32[np.ndarray, "points steps words frames"]:
        inputs = self.scorer_inputs(batch)
        memories, last = self._begun(TRIAL_STREAM, 0, inputs)
        draws, counted, _ = next(
            self._draws(TRIAL_STREAM, 0, range(1, 1 + _TRIAL_STEPS), last, self.sizes.blocks)
        )
        if scorer in memories:
            scores = np.asarray(kernel((draws, counted, memories[scorer]), inputs[scorer])[0])
        else:
            scores = np.asarray(kernel((draws, counted), inputs[scorer])).swapaxes(0, 1)
        return scores[: len(batch.places), : counted.stops[0] // self.sizes.block]
