"""The online strategies. Each uses only what yours can, so each is an example to copy.

Each maps what is `known`, a `Knowledge`, to the number of a node.
"""

import jax
import jax.numpy as jnp

from .._model.knowledge import Knowledge, Node
from .._model.sets import subset_matrix


def strategy1(known: Knowledge) -> Node:
    """The useful node that leaves the destination with the most sources, by what is `known`."""
    return known.best(known.decoded_after)


def strategy1_literal(known: Knowledge) -> Node:
    """Algorithm 1 as printed: when no node brings a new source, one that is not `known.useful` may win."""
    return known.best(known.decoded_after, among=jnp.ones_like(known.useful))


def strategy2(known: Knowledge) -> Node:
    """The useful node with the highest I[a,d], which is `known.direct`."""
    return known.best(known.direct)


def strategy3(known: Knowledge) -> Node:
    """The useful node with the highest I[a,d] × the size of its whole decoding set, in `known.holds`."""
    return known.best(known.direct * known.holds.sum(axis=1, dtype=jnp.float32))


def reference1(known: Knowledge) -> Node:
    """The useful node that maximises the common rate which the destination could decode, by what is `known`.

    That is the minimum, over non-empty sets U of missing sources, of the slack in U's inequality,
    f(all) − f(all but U), divided by Σ_{s∈U} R[s]. If rounds carry one source, U is one source.
    """
    sources = len(known.rates)
    groups = subset_matrix(sources)[1:] if known.harq == "joint" else jnp.eye(sources, dtype=bool)
    slack = known.surplus(jnp.ones(sources, bool)) - known.surplus(~groups)  # ∞ unless U is missing
    demand = jnp.where(groups, known.rates[None], 0).sum(axis=1)

    def common_rate(coded: jax.Array, gain: jax.Array) -> jax.Array:
        return ((slack + jnp.where((groups & coded[None]).any(axis=1), gain, 0)) / demand).min()

    return known.best(known.after_round(common_rate))


def random(known: Knowledge) -> Node:
    """A useful node, uniformly at random."""
    return jnp.where(
        known.useful, jax.random.uniform(known.key, known.useful.shape, jnp.float32), -1
    ).argmax()


def round_robin(known: Knowledge) -> Node:
    """The next useful node after the one last scheduled, starting from node 0."""
    nodes = len(known.useful)
    last = jnp.where(known.round == 0, -1, known.past_nodes[known.round - 1])
    return jnp.where(known.useful, (jnp.arange(nodes, dtype=jnp.int32) - last - 1) % nodes, nodes).argmin()
