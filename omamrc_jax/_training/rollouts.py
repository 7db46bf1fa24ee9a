"""Training examples: play frames up to a round, try every candidate there, and finish each try."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._assembly.assembly import Randomness
from .._engine.programs import Shape
from .._model.channel import Draws
from .._model.draws import DrawInputs, Stream
from .._model.frame import State, phase_one, play_round
from .._model.network import Setting
from .._schedulers.costs import held_by_a_policy
from .._schedulers.features import PolicyInputs
from .._schedulers.policy import Foresight, Policy, Weights, scores
from .._xla.compilation import tuned_jit
from .._xla.frames_last import over_frames, shared


class Examples(NamedTuple):
    inputs: PolicyInputs
    regrets: Float[Array | np.ndarray, "*examples M+L"]  # how far each node scored below the best candidate


def _per_frame(change: Callable[..., Any], states: State, *others: State) -> State:
    """`change` of every array but the setting, which all frames share."""
    nothing: Any = None
    changed = jax.tree.map(change, *(replace(each, setting=nothing) for each in (states, *others)))
    return replace(changed, setting=states.setting)


def _spread(states: State, frames: int) -> State:
    return _per_frame(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], frames)), states)


def _take(states: State, frames: Int[np.ndarray, " chosen"]) -> State:
    return _per_frame(lambda leaf: leaf.take(frames, axis=-1), states)


def _missing(states: State) -> Int[np.ndarray, " frames"]:
    """How many sources the destination lacks."""
    return states.network.sources - np.bitwise_count(states.receivers.decoded[-1]).astype(int)


class Prober:
    """The host keeps the frames, last in each array, and sends only the open ones to the device."""

    def __init__(self, randomness: Randomness, policy: Policy) -> None:
        self._randomness, drawer = randomness, randomness.drawer
        shape = Shape.narrow(drawer.numbers)
        self.frames, piece = shape.block, shape.piece(drawer.numbers + held_by_a_policy(drawer.network))
        self._piece = min(8 * piece, self.frames // 4)  # the host handles each
        self._start, self._try = tuned_jit(self._started), tuned_jit(self._tried)
        self._play, self._look = (
            tuned_jit(partial(each, policy.foresight)) for each in (self._played, self._seen)
        )

    def _started(self, setting: Setting, inputs: DrawInputs) -> State:
        drawer = replace(self._randomness.drawer, has_random_bits=False)

        def start(setting: Setting, draws: Draws) -> State:
            return phase_one(drawer.network, setting, drawer.links.channel(drawer.network, setting, draws))

        return _spread(over_frames(start, shared(setting), drawer.draw(inputs, 0, self.frames)), self.frames)

    @staticmethod
    def _played(foresight: Foresight, weights: Weights, first: Array, stop: Array, states: State) -> State:
        def one_round(round_: Int[Array, ""], states: State) -> State:
            play = partial(play_round, lambda state: foresight.decide(weights, state.known))
            return _spread(over_frames(play, states, round_[None]), len(states.rounds))

        return jax.lax.fori_loop(first, stop, one_round, states)

    @staticmethod
    def _seen(
        foresight: Foresight, weights: Weights, round_: Array, states: State
    ) -> tuple[PolicyInputs, Array]:
        """The policy's inputs, and its own choice."""
        inputs = over_frames(
            lambda state: foresight.inputs(state.known), replace(states, rounds=round_[None])
        )
        inputs = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], len(states.rounds))), inputs
        )
        return inputs, jnp.where(inputs.candidates, scores(weights, inputs), -jnp.inf).argmax(axis=0)

    @staticmethod
    def _tried(round_: Array, states: State, nodes: Int[Array, " frames"]) -> State:
        return over_frames(
            lambda state, at, node: play_round(lambda _: node, state, at), states, round_[None], nodes
        )

    def _in_pieces(self, kernel: Callable[..., Any], states: State, frames: np.ndarray, *extras: Any) -> Any:
        """`kernel` on some of the frames, and on the `extras` that go with those."""
        places = np.resize(np.arange(len(frames)), (-(-len(frames) // self._piece), self._piece))
        parts = [kernel(_take(states, frames[at]), *(extra[at] for extra in extras)) for at in places]

        def joined(*leaves: Array) -> np.ndarray:
            return np.concatenate(leaves, axis=-1)[..., : len(frames)]

        return _per_frame(joined, *parts) if isinstance(parts[0], State) else jax.tree.map(joined, *parts)

    def _advanced(self, weights: Weights, states: State, first: int, stop: int) -> State:
        is_open: Bool[np.ndarray, " frames"] = _missing(states) > 0
        if first == stop or not is_open.any():
            return states
        kernel = partial(self._play, weights, np.int32(first), np.int32(stop))
        played = self._in_pieces(kernel, states, np.flatnonzero(is_open))
        places = np.where(is_open, len(is_open) + np.cumsum(is_open) - 1, np.arange(len(is_open)))
        return _take(_per_frame(lambda *both: np.concatenate(both, axis=-1), states, played), places)

    def probe(self, weights: Weights, setting: Setting, round_: int, number: int) -> Examples | None:
        """Of block `number`, the frames in which the choice of node in that round makes a difference."""
        network = self._randomness.drawer.network
        drawn = self._randomness.inputs(Stream.TRAINING, number * self.frames)
        states = self._advanced(weights, jax.device_get(self._start(setting, drawn)), 0, round_)
        frames = np.flatnonzero(_missing(states))
        if not len(frames):
            return None
        inputs, chosen = self._in_pieces(partial(self._look, weights, np.int32(round_)), states, frames)
        nodes, owners = np.nonzero(inputs.candidates)
        tries = self._in_pieces(
            partial(self._try, np.int32(round_)), states, frames[owners], nodes.astype(np.int32)
        )
        final = self._advanced(weights, tries, round_ + 1, network.max_rounds)

        # A round costs η·α sources, with η the policy's own normalized throughput on these frames.
        is_own, lost, alpha = chosen[owners] == nodes, _missing(final), float(setting.alpha)
        rounds = (states.rounds.sum() + (final.rounds[is_own] - round_).sum()) / self.frames
        throughput = (network.sources - lost[is_own].sum() / self.frames) / (network.sources + alpha * rounds)
        values = np.full((len(frames), network.nodes), np.nan, np.float32)
        values[owners, nodes] = -lost - throughput * alpha * np.asarray(final.rounds)
        regrets = np.nan_to_num(np.nanmax(values, axis=1, keepdims=True) - values)
        telling = regrets.max(axis=1) > 0
        return Examples(
            jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0)[telling], inputs), regrets[telling]
        )
