"""The upper bound: an exhaustive search over the (M+L)^T_max sequences, with all fading known.

Each round adds an axis of M+L nodes, so a whole level of the tree is one array computation.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from .._model import sets
from .._model.frame import State, broadcast, coded_set
from .._model.network import Protocol
from .._model.sets import EMPTY, SourceSet

WIDEST_LEVEL = 2**16  # numbers a frame; a larger tree is searched one branch at a time

_BITS = 26  # of a sequence's number; its merit takes the bits above
_MASK = np.uint32(2**_BITS - 1)
_MULTIPLIERS = (0x2C1B3C6D, 0x297A2D39, 0x1B873593)

Word = UInt32[Array, "*sequences"]


@dataclass(frozen=True)
class UpperBound:
    """Stands where a strategy would. It is none, as it needs what the destination cannot know."""


upper_bound = UpperBound()


def _mix(number: Word) -> Word:
    number = number & _MASK
    return number ^ (number >> _BITS // 2)  # its own inverse


def _shuffle(number: Word, ticket: UInt32[Array, " 2"]) -> Word:
    """A random permutation of the sequence numbers, chosen by the frame's `ticket`."""
    first, second, third = map(np.uint32, _MULTIPLIERS)
    number = _mix(number * first + ticket[0])
    number = _mix(number * second + ticket[1])
    return number * third & _MASK


def _unshuffle(number: Word, ticket: UInt32[Array, " 2"]) -> Word:
    first, second, third = (np.uint32(pow(factor, -1, 2**32)) for factor in _MULTIPLIERS)
    number = (_mix(number * third) - ticket[1]) * second
    return (_mix(number) - ticket[0]) * first & _MASK


def level_size(protocol: Protocol, depth: int) -> int:
    """The numbers that a frame needs for the last `depth` levels at once."""
    return protocol.nodes**depth * (protocol.decode_size + 2)


def search(state: State, widest_level: int = WIDEST_LEVEL) -> Int[Array, " T_max"]:
    """A sequence that decodes all in the fewest rounds, or else decodes the most.

    Ties go to the sequence that comes last in a random order, which is a uniform choice and lets
    one maximum carry the merit, the tie-break and the sequence itself.
    """
    protocol, ticket = state.protocol, state.channel.ticket
    nodes, max_rounds = protocol.nodes, protocol.max_rounds
    rates, alpha, _ = state.setting

    def best_below(state: State, round_: int, number: Word, saved: Int[Array, ""]) -> Word:
        state = replace(state, rounds=jnp.int32(round_))
        saved += (state.missing == EMPTY).astype(jnp.int32)

        def branch(held: SourceSet, links: Float[Array, " L+1"], number: Word) -> Word:
            coded = coded_set(state, held)
            if round_ < max_rounds - 1:
                return best_below(
                    replace(state, receivers=broadcast(state, coded, links)), round_ + 1, number, saved
                )
            merit = (
                sets.size(state.destination.hear(coded, alpha * links[-1], rates).decoded, protocol.sources)
                + saved
            )
            return merit.astype(jnp.uint32) << _BITS | _shuffle(number, ticket)

        numbers = number * np.uint32(nodes) + np.arange(nodes, dtype=np.uint32)
        children = (state.held, state.now(state.channel.later), numbers)
        if round_ < max_rounds - 1 and level_size(protocol, max_rounds - round_) > widest_level:
            return jax.lax.map(lambda child: branch(*child), children).max()
        return jax.vmap(branch)(*children).max()

    if max_rounds == 0:
        return jnp.zeros(0, jnp.int32)
    winner = _unshuffle(best_below(state, 0, jnp.uint32(0), jnp.int32(0)), ticket)
    places = (nodes ** np.arange(max_rounds)[::-1]).astype(np.uint32)
    return (winner // places % np.uint32(nodes)).astype(jnp.int32)


def best_sequence(state: State, key: PRNGKeyArray) -> Int[Array, " T_max"]:
    """The upper bound's node for each round, from a `start`. `key` picks among the best sequences.

    Stepping through all of them is safe: those after the frame's end change nothing.
    """
    ticket = jax.random.bits(key, (2,), jnp.uint32)
    return search(replace(state, channel=state.channel._replace(ticket=ticket)))


def is_optimal(start: State, greedy: State) -> Bool[Array, ""]:
    """Whether every optimal sequence provably ends as Strategy 1 did, told the truth, in `greedy`."""
    protocol, finished = start.protocol, greedy.missing == EMPTY
    # Under joint decoding Strategy 1 finishes in one round whenever any node can.
    quick = finished & (greedy.rounds <= (2 if protocol.harq == "joint" else 1))
    if protocol.harq == "chase":
        return quick
    return quick | (~finished & ~sets.meets(within_reach(start), greedy.missing))


def within_reach(start: State) -> SourceSet:
    """The sources that might be decoded if every round went to them, over their best link."""
    protocol, (rates, alpha, _) = start.protocol, start.setting
    first, later, rounds = start.channel.first, start.channel.later.max(axis=0), protocol.max_rounds
    needed = rates * (1 - 1e-5)  # rounding must not hide a source that can be decoded
    own, helpers = later[: protocol.sources, -1], later[None, protocol.sources :, -1]
    holds = first[:, :-1] >= needed[:, None]
    learns = first[:, :-1] + (rounds - 1) * alpha * later[None, :, :-1].max(axis=1) >= needed[:, None]

    def strongest(able: Bool[Array, "M L"]) -> Float[Array, " M"]:
        return jnp.maximum(own, jnp.where(able, helpers, 0).max(axis=1, initial=0))

    return sets.from_flags(
        first[:, -1] + alpha * (strongest(holds) + (rounds - 1) * strongest(learns)) >= needed
    )
