"""The inputs of a learned policy, all from what the destination knows.

Saved policies depend on these definitions, so a change here needs a new policy format.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model import sets
from .._model.decoding import PerSource, Receiver
from .._model.information import gaussian_information
from .._model.knowledge import Knowledge
from .._model.sets import Scalar, SourceSet
from .lookahead import ending_value, plan_values

NODE_FEATURES = 16
PAIR_FEATURES = 12
PLAN_FEATURE = 9  # among a node's: its best plan against the best of all


class PolicyInputs(NamedTuple):
    nodes: Float[Array, "NODE_FEATURES M+L *frames"]
    pairs: Float[Array, "PAIR_FEATURES M+L L *frames"]  # a node, and a relay that would hear it
    candidates: Bool[Array, "M+L *frames"]


def _surplus_beyond(receiver: Receiver, subset: SourceSet) -> Scalar:
    """Say how far the receiver is from also decoding `subset`, in bits; 0 once it has."""
    assert not isinstance(receiver, PerSource)
    return receiver.surplus(receiver.decoded | subset) - receiver.surplus(receiver.decoded)


def _stack(shape: tuple[int, ...], *columns: Array) -> Float[Array, "features *shape"]:
    return jnp.stack([jnp.broadcast_to(column, shape).astype(jnp.float32) for column in columns])


def features(known: Knowledge, horizon: int) -> PolicyInputs:
    network = known.network
    holds = known.held
    links = known.told
    rates = known.rates
    sources = network.sources
    everyone = sets.everyone(network.sources)
    left = known.max_rounds - known.round
    unit = rates.mean()
    count = sets.size(known.destination.decoded, sources).astype(jnp.float32)

    def foresight(held: SourceSet, link: Scalar) -> tuple[Array, ...]:
        """Describe the destination after this node's round, and after each relay then follows."""
        after = known.destination.hear(held, known.alpha * link, known.thresholds)

        def followed(coded: SourceSet, link: Scalar, rounds: Array) -> Scalar:
            later = after.hear(coded, known.alpha * (link * rounds.astype(jnp.float32)), known.thresholds)
            return ending_value(known, later, 1 + rounds)

        def if_learnt(relay_holds: SourceSet, link: Scalar) -> Float[Array, " 3"]:
            coded = jnp.stack([relay_holds | held, relay_holds | held, everyone])
            return jax.vmap(followed, (0, None, 0))(
                coded, link, jnp.stack([jnp.int32(1), left - 1, left - 1])
            )

        return (
            sets.size(after.decoded, sources),
            _surplus_beyond(after, held),
            _surplus_beyond(after, everyone),
            *jax.vmap(if_learnt, out_axes=1)(holds[sources:], links[sources:]),
        )

    decoded_after, short_of_own, short_of_all, *if_learnt = jax.vmap(foresight)(holds, links)
    decoded_after = decoded_after.astype(jnp.float32)
    plans = plan_values(known, horizon)
    useful = known.useful
    best_plan = jnp.max(plans)
    gain = known.alpha * links / unit
    sent = jnp.sum(known.past_nodes[None] == jnp.arange(network.nodes, dtype="i4")[:, None], axis=1)
    is_relay = np.arange(network.nodes) >= sources

    def share(members: Array) -> Array:
        return sets.size(members, sources).astype(jnp.float32) / sources

    nodes = _stack(
        (network.nodes,),
        useful,
        jnp.asarray(is_relay),
        jnp.minimum(gain, 1),
        jnp.minimum(gain / 4, 1),
        share(holds),
        share(holds & ~known.destination.decoded),
        jnp.minimum(decoded_after - count, 4),
        jnp.maximum(short_of_own / unit, -2),
        jnp.maximum(short_of_all / unit / sources, -2),
        jnp.maximum(plans - best_plan, -2),
        jnp.minimum(sent, 3),
        jnp.minimum(best_plan - count, 4) / 2,
        jnp.clip(best_plan - sources, -2, 2),
        count / sources,
        left.astype(jnp.float32) / known.max_rounds,
        left == 2,
    )

    # What a round from the node typically brings a relay, against what that relay lacks.
    typical = gaussian_information(known.mean_snr[:, :-1]) / unit
    news = holds[:, None] & ~holds[None, sources:]
    near_miss = jnp.minimum(typical[:sources], known.rates[:, None] / unit) / 2
    lacking = sets.total(rates / unit, news)
    head_start = jax.vmap(sets.total, (1, 1), 1)(near_miss, news)
    reach = known.alpha * typical
    pairs = _stack(
        news.shape,
        (news != 0) & useful[:, None],
        jnp.minimum(lacking, 4) / 2,
        jnp.minimum(typical, 4) / 2,
        jnp.clip(reach + head_start - lacking, -2, 2),
        jnp.minimum(sent, 3)[:, None],
        jnp.asarray(is_relay)[:, None],
        jnp.minimum(gain / 2, 1)[None, sources:],
        share(holds)[None, sources:],
        *(jnp.clip(value - best_plan, -1, 2) for value in if_learnt),
        left == 2,
    )
    # Nothing beats ending the frame now.
    finishing = decoded_after == sources
    return PolicyInputs(nodes, pairs, useful & (finishing | ~jnp.any(finishing)))
