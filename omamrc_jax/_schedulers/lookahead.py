"""Planning the remaining rounds as if the relays learnt nothing more."""

from functools import partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model import sets
from .._model.decoding import PerSource, Receiver
from .._model.knowledge import Knowledge, Node
from .._model.sets import Scalar
from .costs import PLANS_AT_ONCE


def ending_value(known: Knowledge, destination: Receiver, rounds: Int[Array, ""] | int) -> Scalar:
    """Return the sources decoded after `rounds` more rounds, plus the rounds saved if that is all of them."""
    count = sets.size(destination.decoded, known.network.sources)
    saved = known.max_rounds - known.round - rounds
    return jnp.where(count == known.network.sources, count + saved, count).astype(jnp.float32)


def _plans_of_length(known: Knowledge, length: int) -> Float[Array, " M+L"]:
    nodes = np.arange(known.network.nodes, dtype=np.uint32)
    plans = np.array(list(combinations_with_replacement(nodes, length)), np.uint32)

    def value_to_members(plan: Int[Array, " length"]) -> Float[Array, " M+L"]:
        destination = known.destination
        assert not isinstance(destination, PerSource)
        for coded, link in zip(known.held[plan], known.told[plan], strict=True):
            destination = destination.gather(coded, known.alpha * link, known.thresholds)
        value = ending_value(known, destination.decode(known.thresholds), length)
        return jnp.where((plan[:, None] == nodes[None]).any(axis=0), value, 0)

    def best_of(some: Int[Array, "plans length"]) -> Float[Array, " M+L"]:
        return jax.vmap(value_to_members)(some).max(axis=0)

    chunks = -(-len(plans) // PLANS_AT_ONCE)
    if chunks == 1:
        return best_of(jnp.asarray(plans))
    return jax.lax.map(best_of, np.resize(plans, (chunks, -(-len(plans) // chunks), length))).max(axis=0)


def plan_values(known: Knowledge, horizon: int) -> Float[Array, " M+L"]:
    """Give each node the `ending_value` of the best plan that uses it, within `horizon` rounds."""
    values = nothing = jnp.zeros(known.network.nodes, jnp.float32)
    for length in range(1, min(horizon, known.max_rounds) + 1):
        fits = known.round + length <= known.max_rounds
        values = jnp.maximum(
            values, jax.lax.cond(fits, partial(_plans_of_length, known, length), lambda: nothing)
        )
    return values


def lookahead(known: Knowledge) -> Node:
    """Choose the strongest node of the best plan for all the remaining rounds.

    The best plan decodes every source in the fewest rounds, or else the most sources, with the
    decoding sets that the relays have now.

    Args:
        known: What the destination knows before the round.

    Returns:
        The number of the node that transmits.

    Examples:
        >>> int(omamrc.lookahead(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    return known.best(plan_values(known, known.max_rounds))
