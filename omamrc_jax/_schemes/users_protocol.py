"""The scheme of a user's protocol, which plays the whole frame itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, PyTree, UInt32

from .._engine.interface import Faults, Memories, Memory, Preparation, Score, Tuning
from .._model.channel import Draws
from .._model.network import Setting
from .._model.outcome import Outcome
from .._model.protocol import protocol_frame
from .._results.measures import BITS, SLOTS, of_sources
from .._results.record import PROTOCOL
from .._schedulers.policy import Policy
from .._statistics.counts import Traits
from .._user.functions import UserFunction
from .._user.parts import Parts
from .._user.protocols import ProtocolFunction, as_traced
from .memory_faults import rounding, spoiling
from .scheme import Scheme, score_of


@dataclass(frozen=True)
class UsersProtocol(Scheme):
    """A user's protocol. Nothing is known of its rules, so it has no shortcut, and no frame is skipped."""

    function: ProtocolFunction

    def score(self, parameters: PyTree, setting: Setting, draws: Draws, memory: PyTree = None) -> Score:
        frame = protocol_frame(self.start(setting, draws), self.sampler.links, draws)
        return self.score_of(*self.function.bound(parameters[0])(frame, memory))

    def score_quickly(
        self,
        parameters: PyTree,
        setting: Setting,
        draws: Draws,
        memory: PyTree = None,
        prepared: PyTree = None,
    ) -> Score:
        """Compute the same score in the way that suits the tuned programs."""
        frame = protocol_frame(self.start_quickly(setting, draws), self.sampler.links, draws)
        function = self.function.bound(parameters[0])
        if prepared is None:
            return self.score_of(*function(frame, memory))
        return self.score_of(*function.from_parts(self._parts, prepared, frame, memory))

    @property
    def memory(self) -> Memory | None:
        first = self.function.first_memory
        if first is None:
            return None
        return Memory(self.first_memory, first.trace.graph.outputs[0].size, self.inspect, self.probe)

    def _located(self, faults: Faults) -> Faults:
        return {
            fault._replace(text=fault.text + self.function.place): where for fault, where in faults.items()
        }

    def inspect(self, first: Memories, before: Memories, after: Memories) -> Faults:
        assert self.function.layout
        return self._located(spoiling(self.function.layout, first, before, after))

    def probe(
        self, before: Memories, after: Memories, steps: int, play: Callable[[Memories], Memories]
    ) -> Faults:
        assert self.function.layout
        return self._located(rounding(self.function.layout, before, after, steps, play))

    def first_memory(self, parameters: PyTree, setting: Setting, draws: Draws) -> UInt32[Array, " words"]:
        """Make the memory that a chain starts with."""
        frame = protocol_frame(self.start(setting, draws), self.sampler.links, draws)
        return self.user_functions[1].bound(parameters[1])(as_traced(frame))

    @cached_property
    def _parts(self) -> Parts:
        return self.function.parts(self.sampler)

    def tuning(self, skips_frames: bool) -> Tuning:
        preparation = None if self.function.trace.graph.has_effects else self.find_preparation
        return super().tuning(skips_frames)._replace(play=self.score_quickly, preparation=preparation)

    def find_preparation(self) -> Preparation:
        """Find what the protocol computes from its key alone, such as the numbers that it draws."""
        parts = self._parts

        def prepare(parameters: PyTree, draws: Draws) -> PyTree:
            return parts.before(parameters[0], draws.random_bits)

        return Preparation(prepare, parts.size, parts.largest_early_array, parts.largest_late_array)

    def score_of(self, outcome: Outcome, memory: PyTree) -> Score:
        decoded, rounds, slots, rates = map(jnp.asarray, outcome[:4])
        bits = jnp.where(decoded, rates, 0)
        values: dict[str, PyTree] = {SLOTS: slots, BITS: bits.sum()}
        values |= zip(of_sources("rate", len(bits)), rates, strict=True)
        values |= zip(of_sources(BITS, len(bits)), bits, strict=True)
        values |= outcome.extras
        floats = [jnp.asarray(values[name], jnp.float32) for name in self.float_features]
        return score_of(decoded, rounds, self.network.max_rounds)._replace(
            float_features=floats, memory=memory
        )

    def fault(self, frames: int) -> str:
        return (
            f": rounds: must be from 0 to {self.network.max_rounds}, and is not in {frames:,} frames; "
            "a state's is -1 after an invalid node, a NaN score, or a negative or NaN number "
            f"in step or restart{self.function.place}"
        )

    @property
    def reads_mean_snr(self) -> bool:
        return self.function.reads_mean_snr

    @property
    def needs_random_bits(self) -> bool:
        return self.function.draws or not all(each.is_pure for each in self.user_functions)

    @property
    def float_features(self) -> tuple[str, ...]:
        return self.function.float_features

    @property
    def traits(self) -> Traits:
        return Traits(
            self.function.probabilities,
            self.function.draws and self.sampler.importance,
            self.memory is not None,
        )

    @property
    def user_functions(self) -> tuple[UserFunction, ...]:
        first = self.function.first_memory
        return (self.function, first) if first else (self.function,)

    def contents(self, name: str) -> dict[str, UserFunction | Policy]:
        return dict(
            zip((PROTOCOL + name, f"{PROTOCOL}{name}'s first memory"), self.user_functions, strict=False)
        )
