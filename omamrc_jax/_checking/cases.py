"""A short case of each kind of work, with the numbers that it gives and its speed."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from .._assembly.assembler import assemble
from .._model.frame import State, step
from .._model.outcome import Outcome
from .._model.protocol import Frame, protocol
from .._runs.simulation import Simulation
from .._scenario.scenario import Scenario
from .._schedulers.costs import horizon_for
from .._schedulers.policy import Foresight, Policy, untrained_weights
from .._schedulers.strategies import strategy1
from .._training.learning import fitted, loss
from .._training.rollouts import Examples, Rollouts
from .._xla import devices
from .._xla.compilation import tuned_jit
from .kinds import KINDS, TRAINING, Kind

_FRAMES = 2**14
_OF_AN_INTERVAL = 0.05  # of its width: rounding moves far less, and a fault that matters moves more
_TIMED_SECONDS = 0.5  # at least
_STEPS = 8  # of the optimiser
_BATCH = 512


class Number(NamedTuple):
    """A number of a case, and how far rounding may move it."""

    value: float
    tolerance: float


class Case(Protocol):
    def numbers(self) -> dict[str, Number]:
        """Play it, and return its numbers by their names."""

    def speed(self) -> float:
        """Time it, in frames a second."""


def _under_strategy1(state: State) -> State:
    for _ in range(state.known.max_rounds):
        state = step(state, strategy1(state.known))
    return state


@protocol
def interfered(frame: Frame) -> Outcome:
    """Play Strategy 1 beside two interferers. The product is a difference, so a rough `@` would show."""
    receivers = frame.snr.shape[-1]
    powers = 1000 + jax.random.exponential(frame.key, (receivers, 2), jnp.float32)
    interference = jnp.abs(powers @ jnp.array([[1, 1], [-1, 0]], jnp.float32))[:, 0]
    state = _under_strategy1(frame.restart(snr=frame.snr / (1 + interference[None, None])))
    return state.outcome(interference=interference[-1], first_try=frame.state.done)


@protocol(memory=0)
def ageing(frame: Frame, age: Int[Array, ""]) -> tuple[Outcome, Int[Array, ""]]:
    """Play Strategy 1, and remember the age of the first source's latest message."""
    state = _under_strategy1(frame.state)
    age = jnp.where(state.decoded[0], 1, jnp.minimum(age + 1, 8))
    return state.outcome(age=age), age


def _scenario(kind: Kind) -> Scenario:
    named = kind.keys["strategies"]
    own = [each for each in (interfered, ageing) if each.__name__ == named]
    return Scenario(**{"frames": _FRAMES} | kind.keys | {"strategies": own or named})


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


class _Simulated:
    def __init__(self, kind: Kind) -> None:
        self._scenario = _scenario(kind)
        self._simulation = partial(Simulation, as_long_as=kind.as_long_as)

    def numbers(self) -> dict[str, Number]:
        found = {}
        for row in self._simulation(self._scenario).run(progress=False).rows:
            for column in (each for each in row if f"{each}_low" in row):
                width = row[f"{column}_high"] - row[f"{column}_low"]
                for name in (column, f"{column}_low", f"{column}_high"):
                    title = f"{name} of {row['strategy']} at {row['snr_db']:g} dB"
                    found[title] = Number(row[name], _OF_AN_INTERVAL * width)
        return found

    def speed(self) -> float:
        def timed(scenario: Scenario) -> float:
            return _seconds(partial(self._simulation(scenario).run, progress=False))

        scenario = self._scenario
        while timed(scenario) < _TIMED_SECONDS or (seconds := timed(scenario)) < _TIMED_SECONDS:
            length = scenario.chain_length  # more chains would need other kernels
            scenario = scenario.replace(frames=4 * scenario.frames, chain_length=length and 4 * length)
        return scenario.frames * len(scenario.snr_db) * len(scenario.strategies) / seconds


class _Trained:
    """Rollouts and a few steps of the optimiser. A whole training would magnify any rounding."""

    def __init__(self, kind: Kind) -> None:
        assembly = assemble(_scenario(kind))
        foresight = Foresight(horizon_for(assembly.network))
        self._policy = Policy(untrained_weights(np.random.default_rng(0)), foresight, {})
        self._setting = jax.tree.map(lambda part: part[0], assembly.settings)
        self._rollouts = Rollouts(assembly.randomness, self._policy)
        self._optimiser = optax.adam(1e-2)
        self._fit = tuned_jit(partial(fitted, self._optimiser), on_one_core=False)
        self._loss = tuned_jit(loss, on_one_core=False)

    @devices.own_settings()
    def numbers(self) -> dict[str, Number]:
        weights = self._policy.weights
        examples: Examples | None = self._rollouts.examples(weights, self._setting, 0, 0)
        assert examples
        batch = jax.tree.map(lambda leaf: leaf[np.arange(_BATCH) % len(leaf)], examples)
        batches = jax.tree.map(lambda leaf: np.stack([leaf] * _STEPS), batch)
        sharpness: Float[Array, ""] = jnp.float32(0)
        trained, _ = self._fit((weights, self._optimiser.init(weights)), batches, sharpness)
        before, after = (float(self._loss(each, batch, sharpness)) for each in (weights, trained))
        regret = float(examples.regrets.mean())
        return {
            "the number of examples": Number(len(examples.regrets), 3),
            "the mean regret": Number(regret, 0.01 * regret),
            "the first loss": Number(before, 0.01 * before),
            "the fall of the loss": Number(before - after, 0.1 * (before - after)),
        }

    def speed(self) -> float:
        return self._rollouts.frames / min(_seconds(self.numbers) for _ in range(3))


def case_of(name: str) -> Case:
    return (_Trained if name == TRAINING else _Simulated)(KINDS[name])
