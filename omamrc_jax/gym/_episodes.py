"""Frames as the episodes of reinforcement learning, with nothing of Gymnasium's."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, UInt32

from .._assembly.assembler import assemble
from .._assembly.drawing import draws_from
from .._errors import InputError
from .._files import PathLike
from .._model.channel import Draws
from .._model.frame import State, phase_one, step
from .._model.knowledge import Knowledge
from .._results.formats.scenario_files import load_scenario
from .._scenario.keys import per_source
from .._scenario.scenario import Scenario, check_is_single, under_strategy1
from .._xla.devices import usual_draws

_MOST_BITS = 128.0  # more than any link carries


class _Carry(NamedTuple):
    key: PRNGKeyArray
    states: State
    ended: Bool[Array, " frames"]  # and the agent has been told so


@jax.vmap
def _choose(is_new: Bool[Array, ""], new: State, old: State) -> State:
    return jax.tree.map(lambda *both: jnp.where(is_new, *both), new, old)


def _observe(known: Knowledge) -> dict[str, Array]:
    parts = {
        name: getattr(known, name)
        for name in ("holds", "decoded", "useful", "decoded_after", "past_nodes", "past_coded")
    }
    with_each = known.decoded[None] | np.eye(len(known.rates), dtype=bool)
    parts |= {
        "direct": jnp.minimum(known.direct, _MOST_BITS),
        "surplus": jnp.clip(known.surplus(with_each), -known.rates, 0),
        "round": known.round[None],
        "mean_information": jnp.minimum(known.network.information(known.mean_snr), _MOST_BITS),
    }
    return {name: part.astype(jnp.float32) for name, part in parts.items()}


class Episodes:
    """`count` frames side by side.

    With `restarts`, the step after a frame's last draws a new one.
    """

    @usual_draws()
    def __init__(self, scenario: Scenario | PathLike | None, eta: float, count: int, restarts: bool) -> None:
        if scenario is None or isinstance(scenario, str | os.PathLike):
            scenario = Scenario(snr_db=0) if scenario is None else load_scenario(scenario)
        check_is_single(scenario, "the environment")
        for key in ("channels", "rate_choices"):
            if getattr(scenario, key) is not None:
                raise InputError(f"{key}: the environment draws its own frames, at fixed rates; leave it out")
        if not scenario.max_rounds:
            raise InputError("max_rounds: with no rounds there is nothing to decide")
        if not isinstance(eta, int | float | np.number) or not 0 <= eta < np.inf:
            raise InputError(f"eta: expected a normalized throughput, at least 0, got {eta!r}")
        self._arguments = (scenario, eta, count, restarts)
        self._assembly = assemble(under_strategy1(scenario, "the environment").replace(sampling="plain"))
        self.network = self._assembly.network
        self._rates = per_source(scenario, scenario.rates)
        self._eta = float(eta)
        self._count = count
        self._restarts = restarts
        self._reset = jax.jit(self._started)
        self._restart = jax.jit(self._restarted)
        self._step = jax.jit(self._stepped)
        self._carry: _Carry | None = None
        self._masks = np.ones((count, self.network.nodes), bool)

    def __reduce__(self) -> tuple[PyTree, ...]:
        """Keep the arguments and the frames' arrays. The compiled functions are made again."""
        carry = self._carry and (jax.random.key_data(self._carry.key), self._carry[1:])
        return Episodes, self._arguments, (jax.device_get(jax.tree.leaves(carry)), self._masks)

    def __setstate__(self, state: tuple[list[np.ndarray], Bool[np.ndarray, "frames M+L"]]) -> None:
        leaves, self._masks = state
        if leaves:
            key = jax.random.wrap_key_data(jnp.asarray(leaves[0]), impl="threefry2x32")
            structure = jax.tree.structure(jax.eval_shape(self._started, key)[0])
            self._carry = jax.tree.unflatten(structure, [key, *leaves[1:]])

    def bounds(self) -> dict[str, tuple[float, float, tuple[int, ...]]]:
        """Return each observation's least value, greatest value and shape."""
        network = self.network
        shapes = jax.eval_shape(self._started, jax.random.key(0))[1][0]
        ranges = {
            **dict.fromkeys(("direct", "mean_information"), (0, _MOST_BITS)),
            "surplus": (-max(self._rates), 0),
            "decoded_after": (0, network.sources),
            "past_nodes": (-1, network.nodes - 1),
            "round": (0, network.max_rounds),
        }
        return {name: (*ranges.get(name, (0, 1)), part.shape[1:]) for name, part in shapes.items()}

    def _fresh(self, key: PRNGKeyArray) -> State:
        randomness = self._assembly.randomness
        settings = self._assembly.settings
        draw_key, point_key = jax.random.split(key)

        def start(draws: Draws, point: Int[Array, ""]) -> State:
            setting = jax.tree.map(lambda part: jnp.asarray(part)[point], settings)
            return phase_one(
                self.network, setting, randomness.sampler.links.channel(self.network, setting, draws)
            )

        points = jax.random.choice(point_key, len(settings.alpha), (self._count,))
        return jax.vmap(start)(draws_from(draw_key, randomness, self._count), points)

    def _outputs(self, states: State) -> tuple[PyTree, PyTree, Bool[Array, "frames M+L"]]:
        known = states.known
        decoded = states.decoded
        bits = jnp.where(decoded, known.rates, 0).sum(axis=1)
        info = {"rounds": states.rounds, "decoded": decoded.sum(axis=1), "bits": bits}
        return (
            jax.vmap(_observe)(known),
            info,
            jax.vmap(lambda each: each.useful)(known) | states.done[:, None],
        )

    @usual_draws()
    def _started(self, key: PRNGKeyArray) -> tuple[_Carry, PyTree]:
        key, fresh_key = jax.random.split(key)
        states = self._fresh(fresh_key)
        return _Carry(key, states, jnp.zeros(self._count, bool)), self._outputs(states)

    @usual_draws()
    def _restarted(
        self, carry: _Carry, key: PRNGKeyArray, which: Bool[Array, " frames"]
    ) -> tuple[_Carry, PyTree]:
        fresh, _ = self._started(key)
        states = _choose(which, fresh.states, carry.states)
        return _Carry(fresh.key, states, carry.ended & ~which), self._outputs(states)

    @usual_draws()
    def _stepped(self, carry: _Carry, nodes: Int[Array, " frames"]) -> tuple[_Carry, PyTree]:
        (key, fresh_key) = jax.random.split(carry.key)
        before = carry.states
        was_over = carry.ended
        states = jax.vmap(step)(before, nodes)
        cost = self._eta * states.setting.alpha * (states.rounds - before.rounds).astype(jnp.float32)
        rewards = jnp.where(states.done & ~was_over, states.decoded.sum(axis=1, dtype=jnp.float32), 0) - cost
        ended = states.done
        if self._restarts:
            states = _choose(was_over, self._fresh(fresh_key), states)
            ended = ended & ~was_over
        return _Carry(key, states, ended), (*self._outputs(states), rewards, ended)

    def _running(self) -> _Carry:
        if self._carry is None:
            raise InputError("the environment needs a reset first")
        return self._carry

    def reset(
        self, seed: UInt32[np.ndarray, " 2"], which: Bool[np.ndarray, " frames"] | None = None
    ) -> tuple[PyTree, PyTree]:
        """Restart all the frames, or only those that `which` marks."""
        key = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
        is_all = which is None or which.all()
        self._carry, outputs = self._reset(key) if is_all else self._restart(self._running(), key, which)
        observation, info, self._masks = jax.tree.map(np.array, outputs)
        return observation, info

    def masks(self) -> Bool[np.ndarray, "frames M+L"]:
        return self._masks

    def step(self, nodes: Int[np.ndarray, " frames"]) -> tuple[PyTree, PyTree, PyTree, PyTree]:
        if (
            nodes.shape != (self._count,)
            or nodes.dtype.kind not in "iu"
            or not 0 <= nodes.min() <= nodes.max() < self.network.nodes
        ):
            raise InputError(f"action: expected a node from 0 to {self.network.nodes - 1} for each frame")
        self._carry, outputs = self._step(self._running(), nodes.astype(np.int32))
        observation, info, self._masks, rewards, ended = jax.tree.map(np.array, outputs)
        return observation, rewards, ended, info

    def known(self, on_host: bool) -> Knowledge:
        known = _known(self._running().states)
        return jax.device_get(known) if on_host else known


_known = jax.jit(lambda states: states.known)
