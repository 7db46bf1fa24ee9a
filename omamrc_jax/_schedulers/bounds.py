"""Bounds on what any schedule can do. Where Strategy 1 meets one, no search is needed."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model import sets
from .._model.frame import State
from .._model.knowledge import Node
from .._model.sets import EMPTY
from .strategies import strategy1


def greedy(state: State) -> Node:
    """Return the node of Strategy 1 when it is told what the coming round will really bring."""
    return strategy1(replace(state.known, told=state.now(state.channel.later)[:, -1]))


def is_optimal(start: State, greedy: State) -> Bool[Array, ""]:
    """Say whether every optimal sequence provably ends as Strategy 1 did, told the truth, in `greedy`."""
    network = start.network
    finished = greedy.missing == EMPTY
    # Under joint decoding Strategy 1 finishes in one round whenever any node can.
    quick = finished & (greedy.rounds <= (2 if network.harq == "joint" else 1))
    if network.harq == "chase":
        return quick
    rounds = soonest(start)
    return quick | jnp.where(finished, greedy.rounds <= rounds.max(), ~may_gain(greedy, rounds))


def may_gain(state: State, rounds: Int[Array, " M"]) -> Bool[Array, ""]:
    """Say whether some schedule might decode a source that is missing in `state`, given `soonest` rounds."""
    return sets.meets(sets.from_flags(rounds <= state.network.max_rounds), state.missing)


def soonest(start: State) -> Int[Array, " M"]:
    """Return the rounds that each source needs at least; T_max + 1 if no schedule decodes it.

    That is if every round went to it alone, and reached each receiver over the best link from its holders.
    """
    sources = start.network.sources
    (rates, alpha, *_) = start.setting
    needed = rates * (1 - 1e-5)  # rounding must not hide a source that can be decoded

    def is_short(gathered: Float[Array, "M L+1"]) -> Int[Array, " M"]:
        return (gathered[:, -1] < needed).astype(jnp.int32)

    def one_round(so_far: tuple[Array, Array], round_: Int[Array, ""]) -> tuple[tuple[Array, Array], None]:
        (gathered, rounds) = so_far
        links = replace(start, rounds=round_).now(start.channel.later)
        holds = gathered[:, :-1] >= needed[:, None]
        relayed = jnp.where(holds[:, :, None], links[None, sources:], 0).max(axis=1, initial=0)
        gathered += alpha * jnp.maximum(links[:sources], relayed)
        return (gathered, rounds + is_short(gathered)), None

    first = start.channel.first[:sources]
    rounds: PyTree = np.arange(start.network.max_rounds, dtype=np.int32)
    return jax.lax.scan(one_round, (first, is_short(first)), rounds)[0][1]
