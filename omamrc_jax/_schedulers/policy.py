"""The learned scheduler: one small neural network that scores each node in each round."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError
from .._model.knowledge import Knowledge, Node
from .costs import can_score, horizon_for
from .features import NODE_FEATURES, PAIR_FEATURES, PLAN_FEATURE, PolicyInputs, features
from .strategies import strategy1, strategy2

Weights: TypeAlias = dict[str, Any]

_TYPICAL_GAIN = np.float32(np.exp(-np.euler_gamma))  # the geometric mean under Rayleigh fading
_PAIR_WIDTH = 16
_POOLED_WIDTH = 12
_NODE_WIDTH = 32
_LAYERS = {
    "pair_in": (PAIR_FEATURES, _PAIR_WIDTH),
    "pair_out": (_PAIR_WIDTH, _POOLED_WIDTH),
    "node_in": (NODE_FEATURES + _POOLED_WIDTH, _NODE_WIDTH),
    "node_out": (_NODE_WIDTH, _NODE_WIDTH),
    "rivals": (_NODE_WIDTH, _NODE_WIDTH),
    "score": (_NODE_WIDTH, 1),
}
WEIGHT_SHAPES = _LAYERS | {f"{name}_bias": shape[1:] for name, shape in _LAYERS.items()}


def untrained_weights(generator: np.random.Generator) -> Weights:
    """Return weights that score every node 0, which leaves the look-ahead's choice."""
    weights = {name: np.zeros(shape, np.float32) for name, shape in WEIGHT_SHAPES.items()}
    for name, shape in _LAYERS.items():
        weights[name] += generator.normal(0, shape[0] ** -0.5 * (name != "score"), shape)
    return weights


def scores(weights: Weights, inputs: PolicyInputs) -> Float[Array, "M+L *frames"]:
    """Return each node's score. Frames may follow on the last axis, where the products run fastest."""

    def layer(name: str, values: Array) -> Array:
        columns = values.reshape(len(values), math.prod(values.shape[1:]))  # a plain product is the fastest
        product = jnp.dot(weights[name].T, columns, precision="highest") + weights[f"{name}_bias"][:, None]
        return product.reshape(len(product), *values.shape[1:])

    relu = jax.nn.relu
    teaching = relu(layer("pair_out", relu(layer("pair_in", inputs.pairs)))).sum(axis=2)
    nodes = relu(layer("node_in", jnp.concatenate([inputs.nodes, teaching])))
    rivals = layer("rivals", nodes.max(axis=1, keepdims=True))
    return inputs.nodes[PLAN_FEATURE] + layer("score", relu(layer("node_out", nodes) + rivals))[0]


class Foresight(NamedTuple):
    """How far a policy looks ahead, and how much it believes its CSI."""

    horizon: int  # the most rounds that it plans
    # The weight of what it is told, against the link's average: one for all nodes, or one for each.
    # None if it is told the truth.
    trust: float | tuple[float, ...] | None = None

    def inputs(self, known: Knowledge) -> PolicyInputs:
        horizon = min(self.horizon, horizon_for(known.network))
        if self.trust is None:
            return features(known, horizon)
        usual = known.network.bits(known.mean_snr[:, -1] * _TYPICAL_GAIN)
        trust: Any = self.trust
        if isinstance(trust, tuple):  # in a network of another size, the nodes are others
            trust = np.array(trust, np.float32) if len(trust) == len(usual) else fmean(trust)
        expected = replace(known, told=trust * known.told + (1 - trust) * usual)
        return features(expected, horizon)._replace(candidates=known.useful)

    def open_rounds(self, max_rounds: int) -> int:
        """Count the rounds that the neural network decides.

        Told the truth, Strategy 1 is best in the last.
        """
        return max_rounds - (self.trust is None)

    def decide(self, weights: Weights, known: Knowledge) -> Node:
        def by_network() -> Node:
            if not can_score(known.network):  # Strategy 2, but never missing a chance to end the frame
                can_finish = known.decoded_after.max() == known.network.sources
                return jnp.where(can_finish, strategy1(known), strategy2(known))
            inputs = self.inputs(known)
            return known.best(scores(weights, inputs), among=inputs.candidates)

        return jax.lax.cond(
            known.round < self.open_rounds(known.max_rounds), by_network, lambda: strategy1(known)
        )


@dataclass(frozen=True)
class Policy:
    """A trained scheduler. It has the signature of any strategy, and goes wherever one does."""

    weights: Weights = field(compare=False, repr=False)
    foresight: Foresight
    trained_on: dict[str, Any] = field(compare=False, repr=False)
    fingerprint: str = field(init=False)

    def __post_init__(self) -> None:
        weights = {name: np.array(self.weights[name], np.float32) for name in sorted(WEIGHT_SHAPES)}
        for array in weights.values():
            array.flags.writeable = False  # kernels are remembered by the fingerprint
        content = b"".join(array.tobytes() for array in weights.values())
        content += b"" if self.foresight.trust is None else repr(self.foresight.trust).encode()
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "fingerprint", hashlib.sha256(content).hexdigest()[:16])

    @property
    def horizon(self) -> int:
        return self.foresight.horizon

    def __call__(self, known: Knowledge) -> Node:
        if known.harq != "joint":
            raise InputError(
                f"harq: a policy plans on what a node will send, which is random under {known.harq}"
            )
        return self.foresight.decide(self.weights, known)
