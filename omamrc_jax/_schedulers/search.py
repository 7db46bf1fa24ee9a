"""The upper bound, by a search of all (M+L)^T_max sequences with all the fading known.

Each round adds an axis of M+L nodes, so a whole level of the tree is one array computation.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._model import sets
from .._model.frame import State, coded_set, hear_round
from .._model.sets import EMPTY, SourceSet
from .costs import WIDEST_LEVEL, level_size

_BITS = 26  # of a sequence's number; its merit takes the bits above
_MASK = np.uint32(2**_BITS - 1)
_MULTIPLIERS = (0x2C1B3C6D, 0x297A2D39, 0x1B873593)

Word = UInt32[Array, "*sequences"]


def _mix(number: Word) -> Word:
    number = number & _MASK
    return number ^ (number >> _BITS // 2)  # its own inverse


def _shuffle(number: Word, random_bits: UInt32[Array, " 2"]) -> Word:
    """Apply the random permutation of the sequence numbers that the frame's `random_bits` choose."""
    first, second, third = map(np.uint32, _MULTIPLIERS)
    number = _mix(number * first + random_bits[0])
    number = _mix(number * second + random_bits[1])
    return number * third & _MASK


def _unshuffle(number: Word, random_bits: UInt32[Array, " 2"]) -> Word:
    first, second, third = (np.uint32(pow(factor, -1, 2**32)) for factor in _MULTIPLIERS)
    number = (_mix(number * third) - random_bits[1]) * second
    return (_mix(number) - random_bits[0]) * first & _MASK


def _best(state: State, depth: int, rank: Callable[[Word, Word], Word]) -> Word:
    """Return the greatest `rank(merit, number)` among the sequences of `depth` rounds.

    A sequence's merit is the sources that it decodes, plus the rounds that it leaves unused.
    """
    network = state.network
    (rates, alpha, *_) = state.setting

    def best_below(state: State, round_: int, number: Word, unused: Int[Array, ""]) -> Word:
        state = replace(state, rounds=jnp.int32(round_))
        unused += (state.missing == EMPTY).astype(jnp.int32)

        def branch(held: SourceSet, links: Float[Array, " L+1"], number: Word) -> Word:
            coded = coded_set(state, held)
            if round_ < depth - 1:
                after = replace(state, receivers=hear_round(state, coded, links))
                return best_below(after, round_ + 1, number, unused)
            decoded = state.destination.hear(
                coded, alpha * links[-1], rates if state.needs is None else state.needs[:, -1]
            ).decoded
            return rank((sets.size(decoded, network.sources) + unused).astype(jnp.uint32), number)

        numbers = number * np.uint32(network.nodes) + np.arange(network.nodes, dtype=np.uint32)
        links = state.now(state.channel.later)
        sources = network.sources
        if round_ == depth - 1:  # the widest level; taken apart, what the sources hold is a constant
            from_sources = jax.vmap(branch)(sets.singletons(sources), links[:sources], numbers[:sources])
            relayed = jax.vmap(branch)(state.receivers.decoded[:-1], links[sources:], numbers[sources:])
            return jnp.maximum(from_sources.max(), relayed.max()) if network.relays else from_sources.max()
        if level_size(network, depth - round_) > WIDEST_LEVEL:
            return jax.lax.map(lambda child: branch(*child), (state.held, links, numbers)).max()
        return jax.vmap(branch)(state.held, links, numbers).max()

    return best_below(state, 0, jnp.uint32(0), jnp.int32(0))


def search(state: State) -> Int[Array, " T_max"]:
    """Return a sequence that decodes all in the fewest rounds, or else decodes the most.

    Ties go to the sequence that comes last in a random order, which is a uniform choice and lets
    one maximum carry the merit, the tie-break and the sequence itself.
    """
    nodes = state.network.nodes
    max_rounds = state.network.max_rounds
    random_bits = state.channel.random_bits
    if max_rounds == 0:
        return jnp.zeros(0, jnp.int32)
    best = _best(state, max_rounds, lambda merit, number: merit << _BITS | _shuffle(number, random_bits))
    places = (nodes ** np.arange(max_rounds)[::-1]).astype(np.uint32)
    return (_unshuffle(best, random_bits) // places % np.uint32(nodes)).astype(jnp.int32)


def fewest_rounds(state: State, depth: int) -> Int[Array, ""]:
    """Return the fewest rounds in which some sequence decodes all; over `depth` if none so short does."""
    return depth + state.network.sources - _best(state, depth, lambda merit, _: merit).astype(jnp.int32)


def best_sequence(state: State, key: PRNGKeyArray) -> Int[Array, " T_max"]:
    """Return the upper bound's node for each round, by searching all sequences with all the fading known.

    Args:
        state: A frame after phase 1, as `start` gives it.
        key: A JAX random key, which picks among the best sequences.

    Returns:
        T_max nodes. Stepping through all of them is safe, as those after the frame's end change nothing.

    Examples:
        >>> int(omamrc.best_sequence(omamrc.start([[2, 0.25], [0, 2]]), jax.random.key(0))[0])
        1
    """
    random_bits = jax.random.bits(key, (2,), jnp.uint32)
    return search(replace(state, channel=state.channel._replace(random_bits=random_bits)))
