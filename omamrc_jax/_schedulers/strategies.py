"""The online strategies. Each uses only what yours can, so each is an example to copy.

Each maps what is `known`, a `Knowledge`, to the number of a node.
"""

import jax
import jax.numpy as jnp

from .._model.knowledge import Knowledge, Node
from .._model.sets import subset_matrix


def strategy1(known: Knowledge) -> Node:
    """Choose the useful node that leaves the destination with the most sources.

    Args:
        known: What the destination knows before the round.

    Returns:
        The number of the node that transmits.

    Examples:
        >>> int(omamrc.strategy1(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    return known.best(known.decoded_after)


def strategy1_literal(known: Knowledge) -> Node:
    """Choose as Algorithm 1 is printed: when no node brings a new source, a useless one may win.

    Args:
        known: What the destination knows before the round.

    Returns:
        The number of the node that transmits.

    Examples:
        >>> int(omamrc.strategy1_literal(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    return known.best(known.decoded_after, among=jnp.ones_like(known.useful))


def strategy2(known: Knowledge) -> Node:
    """Choose the useful node with the highest I[a,d].

    Args:
        known: What the destination knows before the round.

    Returns:
        The number of the node that transmits.

    Examples:
        >>> int(omamrc.strategy2(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    return known.best(known.direct)


def strategy3(known: Knowledge) -> Node:
    """Choose the useful node with the highest I[a,d] × the size of its whole decoding set.

    Args:
        known: What the destination knows before the round.

    Returns:
        The number of the node that transmits.

    Examples:
        >>> int(omamrc.strategy3(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    return known.best(known.direct * known.holds.sum(axis=1, dtype=jnp.float32))


def reference1(known: Knowledge) -> Node:
    """Choose the useful node that maximises the common rate which the destination could decode.

    That rate is the minimum, over non-empty sets U of missing sources, of the slack in U's inequality,
    f(all) − f(all but U), divided by Σ_{s∈U} R[s]. If rounds carry one source, U is one source.

    Args:
        known: What the destination knows before the round.

    Returns:
        The number of the node that transmits.

    Examples:
        >>> int(omamrc.reference1(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    sources = len(known.rates)
    groups = subset_matrix(sources)[1:] if known.harq == "joint" else jnp.eye(sources, dtype=bool)
    slack = known.surplus(jnp.ones(sources, bool)) - known.surplus(~groups)  # ∞ unless U is missing
    demand = jnp.where(groups, known.rates[None], 0).sum(axis=1)

    def common_rate(coded: jax.Array, gain: jax.Array) -> jax.Array:
        return ((slack + jnp.where((groups & coded[None]).any(axis=1), gain, 0)) / demand).min()

    return known.best(known.after_round(common_rate))


def random(known: Knowledge) -> Node:
    """Choose a useful node uniformly at random."""
    return jnp.where(
        known.useful, jax.random.uniform(known.key, known.useful.shape, jnp.float32), -1
    ).argmax()


def round_robin(known: Knowledge) -> Node:
    """Choose the next useful node after the one last scheduled, starting from node 0."""
    nodes = len(known.useful)
    last = jnp.where(known.round == 0, -1, known.past_nodes[known.round - 1])
    return jnp.where(known.useful, (jnp.arange(nodes, dtype=jnp.int32) - last - 1) % nodes, nodes).argmin()
