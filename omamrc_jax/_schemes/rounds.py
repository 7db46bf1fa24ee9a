"""This module plays the rounds of a frame under a strategy."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from .._model.decoding import OverRounds
from .._model.frame import State, play_round
from .._model.knowledge import Node
from .._model.sets import EMPTY
from .._schedulers.catalogue import entry_of
from .._xla.loops import for_each_frame, repeat

Scheme: TypeAlias = Callable[..., PyTree]  # a strategy, the search, a policy, or a user's function
Choice: TypeAlias = Callable[[State], Node]

_WORTH_STAGES = 7  # rounds; a second stage takes as long again to compile
_CHANGING = ("rounds", "receivers", "nodes", "coded", "held_before")  # the parts of a state that a round sets


def choice_of(strategy: Scheme, start: State) -> Choice:
    """Give the function that names the node of each round, in the frame whose phase 1 left `start`."""
    if entry_of(strategy).foresees:
        sequence = strategy(start)
        return lambda state: state.now(sequence)
    return lambda state: strategy(state.known).astype(jnp.int32)


def play_rounds(choose: Choice, state: State, rounds: range, *, branches: bool = False) -> State:
    """Give the state after `rounds`. `branches` says that the choice takes another course in each round."""

    def changing(state: State) -> dict[str, PyTree]:
        return {name: getattr(state, name) for name in _CHANGING}

    def advance(
        parts: dict[str, PyTree], round_: Int[Array, ""]
    ) -> tuple[Bool[Array, ""], dict[str, PyTree]]:
        if branches:
            round_ = for_each_frame(round_, parts["rounds"] == 0)
        after = play_round(choose, replace(state, **parts), round_)
        return after.missing == EMPTY, changing(after)

    return replace(state, **repeat(advance, changing(state), rounds))


def _remembering(state: State, rounds: int) -> State:
    """Give the state whose receivers have room for so many rounds."""

    def resized(newest_first: Shaped[Array, "L+1 rounds"]) -> Shaped[Array, "L+1 length"]:
        return jnp.concatenate([newest_first, jnp.zeros_like(newest_first)], axis=1)[:, :rounds]

    old = cast(OverRounds, state.receivers)
    return replace(state, receivers=replace(old, coded=resized(old.coded), gains=resized(old.gains)))


def play_in_stages(choose: Choice, state: State) -> State:
    """Play all rounds, for a choice that looks no further than the coming one.

    A decode over the rounds tries 2^T_max unions, even while few rounds have been heard. So all but
    the last two rounds run on a shorter memory.
    """
    rounds = state.network.max_rounds
    if not isinstance(state.receivers, OverRounds) or rounds < _WORTH_STAGES:
        return play_rounds(choose, state, range(rounds))
    early = rounds - 2
    state = play_rounds(choose, _remembering(state, early), range(early))
    return play_rounds(choose, _remembering(state, rounds), range(early, rounds))
