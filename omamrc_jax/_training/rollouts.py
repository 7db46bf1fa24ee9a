"""Training examples, made by playing to a round, trying each node, and finishing each try."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._assembly.randomness import Randomness
from .._engine.programs import chosen_program
from .._engine.sizes import Sizes, cpu_chunk
from .._model.channel import Draws
from .._model.frame import State, phase_one
from .._model.network import Setting
from .._model.sampling.draws import DrawInputs, Stream
from .._schedulers.costs import size_of_a_policy
from .._schedulers.features import PolicyInputs
from .._schedulers.policy import Foresight, Policy, Weights, scores
from .._schemes.rounds import play_round
from .._xla import devices
from .._xla.compilation import tuned_jit
from .._xla.frames_last import by_vmap, over_frames, shared


class Examples(NamedTuple):
    inputs: PolicyInputs
    regrets: Float[Array | np.ndarray, "*examples M+L"]  # how far each node scored below the best candidate


def _over_frames(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return (by_vmap if chosen_program() == "plain" else over_frames)(function, *arguments)


def _without_setting(states: State) -> State:
    nothing: PyTree = None
    return replace(states, setting=nothing)


def _per_frame(change: Callable[..., PyTree], states: State, *others: State) -> State:
    """Apply `change` to every array but the setting, which all frames share."""
    changed = jax.tree.map(change, *map(_without_setting, (states, *others)))
    return replace(changed, setting=states.setting)


def _broadcast(states: State, setting: Setting, frames: int) -> State:
    """Give every array an entry for each frame, but for the `setting`, which they share."""
    whole = _per_frame(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], frames)), states)
    return replace(whole, setting=setting)


def _take(states: State, frames: Int[np.ndarray, " chosen"]) -> State:
    return _per_frame(lambda leaf: leaf.take(frames, axis=-1), states)


def _missing(states: State) -> Int[np.ndarray, " frames"]:
    """Count the sources that the destination lacks."""
    return states.network.sources - np.bitwise_count(states.receivers.decoded[-1]).astype(int)


class Rollouts:
    """A player of rollouts. The host keeps the frames, and sends only the unfinished ones to the device."""

    def __init__(self, randomness: Randomness, policy: Policy) -> None:
        self._randomness = randomness
        sampler = randomness.sampler
        self.frames = Sizes.narrow(sampler).block
        # Larger than the engine's chunks, since the host handles each.
        self._chunk = min(8 * cpu_chunk(sampler.size + size_of_a_policy(sampler.network)), self.frames // 4)
        self._start = tuned_jit(self._started)
        self._try = tuned_jit(self._tried)
        self._play = tuned_jit(partial(self._played, policy.foresight))
        self._look = tuned_jit(partial(self._seen, policy.foresight))

    def _started(self, setting: Setting, inputs: DrawInputs) -> State:
        sampler = replace(self._randomness.sampler, has_random_bits=False)

        def start(setting: Setting, draws: Draws) -> State:
            return phase_one(sampler.network, setting, sampler.links.channel(sampler.network, setting, draws))

        states = _over_frames(start, shared(setting), sampler.draw(inputs, 0, self.frames))
        return _broadcast(states, shared(setting), self.frames)

    @staticmethod
    def _played(foresight: Foresight, weights: Weights, first: Array, stop: Array, states: State) -> State:
        def one_round(round_: Int[Array, ""], states: State) -> State:
            def play(state: State, round_: Int[Array, ""]) -> State:
                return play_round(state, lambda state: foresight.decide(weights, state.known), round_)

            return _broadcast(_over_frames(play, states, round_[None]), states.setting, len(states.rounds))

        return jax.lax.fori_loop(first, stop, one_round, states)

    @staticmethod
    def _seen(
        foresight: Foresight, weights: Weights, round_: Array, states: State
    ) -> tuple[PolicyInputs, Array]:
        """Return the policy's inputs, and its choice."""
        inputs = _over_frames(
            lambda state: foresight.inputs(state.known), replace(states, rounds=round_[None])
        )
        inputs = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], len(states.rounds))), inputs
        )
        return inputs, jnp.where(inputs.candidates, scores(weights, inputs), -jnp.inf).argmax(axis=0)

    @staticmethod
    def _tried(round_: Array, states: State, nodes: Int[Array, " frames"]) -> State:
        return _over_frames(
            lambda state, at, node: play_round(state, lambda _: node, at), states, round_[None], nodes
        )

    def _in_chunks(
        self, kernel: Callable[..., PyTree], states: State, frames: np.ndarray, *extras: np.ndarray
    ) -> PyTree:
        """Call `kernel` on some of the frames, and on the `extras` that go with those."""

        def play(indices: Int[np.ndarray, " size"]) -> PyTree:
            result = kernel(_take(states, frames[indices]), *(extra[indices] for extra in extras))
            return _without_setting(result) if isinstance(result, State) else result

        joined = devices.in_chunks(play, len(frames), self._chunk, axis=-1)
        return replace(joined, setting=states.setting) if isinstance(joined, State) else joined

    def _advanced(self, weights: Weights, states: State, first: int, stop: int) -> State:
        is_open: Bool[np.ndarray, " frames"] = _missing(states) > 0
        if first == stop or not is_open.any():
            return states
        kernel = partial(self._play, weights, np.int32(first), np.int32(stop))
        played = self._in_chunks(kernel, states, np.flatnonzero(is_open))
        places = np.where(is_open, len(is_open) + np.cumsum(is_open) - 1, np.arange(len(is_open)))
        return _take(_per_frame(lambda *both: np.concatenate(both, axis=-1), states, played), places)

    def examples(self, weights: Weights, setting: Setting, round_: int, number: int) -> Examples | None:
        """Give the frames of block `number` in which the choice of node in that round makes a difference."""
        network = self._randomness.sampler.network
        drawn = self._randomness.inputs(Stream.TRAINING, number * self.frames)
        states = self._advanced(weights, jax.device_get(self._start(setting, drawn)), 0, round_)
        frames = np.flatnonzero(_missing(states))
        if not len(frames):
            return None
        inputs, chosen = self._in_chunks(partial(self._look, weights, np.int32(round_)), states, frames)
        nodes, frame_of_try = np.nonzero(inputs.candidates)
        tries = self._in_chunks(
            partial(self._try, np.int32(round_)), states, frames[frame_of_try], nodes.astype(np.int32)
        )
        final = self._advanced(weights, tries, round_ + 1, network.max_rounds)

        # A round costs η·α sources, with η the policy's own normalized throughput on these frames.
        is_chosen = chosen[frame_of_try] == nodes
        lost = _missing(final)
        alpha = float(setting.alpha)
        rounds = (states.rounds.sum() + (final.rounds[is_chosen] - round_).sum()) / self.frames
        throughput = (network.sources - lost[is_chosen].sum() / self.frames) / (
            network.sources + alpha * rounds
        )
        values = np.full((len(frames), network.nodes), np.nan, np.float32)
        values[frame_of_try, nodes] = -lost - throughput * alpha * np.asarray(final.rounds)
        regrets = np.nan_to_num(np.nanmax(values, axis=1, keepdims=True) - values)
        matters = regrets.max(axis=1) > 0
        return Examples(
            jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0)[matters], inputs), regrets[matters]
        )
