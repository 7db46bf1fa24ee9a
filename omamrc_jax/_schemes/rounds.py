"""Faster forms of `play_frame`, for the tuned programs."""

from dataclasses import replace
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped

from .._model.decoding import OverRounds
from .._model.frame import INVALID, Choice, State, step
from .._model.sets import EMPTY
from .._xla.loops import for_each_frame, repeat

_WORTH_STAGES = 7  # rounds; a second stage takes as long again to compile


def play_round(state: State, choose: Choice, round_: Int[Array, ""]) -> State:
    """Play round `round_`. Frames that go on are all at that round, so they can share its number."""
    running = replace(state, rounds=round_)
    after = step(running, choose(running))
    is_invalid = (state.rounds == INVALID) | (after.rounds == INVALID)
    return replace(after, rounds=jnp.where(is_invalid, INVALID, state.rounds + after.rounds - round_))


def play_together(
    state: State, choose: Choice, rounds: range | None = None, *, branches: bool = False
) -> State:
    """Play rounds whose number all frames share, until every frame has ended.

    Args:
        state: The frame before those rounds.
        choose: Names the node of a round.
        rounds: The numbers of the rounds; by default all.
        branches: Whether `choose` takes another course in each round.
    """

    def advance(state: State, round_: Int[Array, ""]) -> tuple[Bool[Array, ""], State]:
        if branches:
            round_ = for_each_frame(round_, state.rounds == 0)
        after = play_round(state, choose, round_)
        return after.missing == EMPTY, after

    return repeat(advance, state, range(state.network.max_rounds) if rounds is None else rounds)


def _remembering(state: State, rounds: int) -> State:
    """Return the state whose receivers have room for so many rounds."""

    def resized(newest_first: Shaped[Array, "L+1 rounds"]) -> Shaped[Array, "L+1 length"]:
        return jnp.concatenate([newest_first, jnp.zeros_like(newest_first)], axis=1)[:, :rounds]

    old = cast(OverRounds, state.receivers)
    return replace(state, receivers=replace(old, coded=resized(old.coded), gains=resized(old.gains)))


def play_in_stages(state: State, choose: Choice) -> State:
    """Play all rounds, for a choice that looks no further than the coming one.

    A decode over the rounds tries 2^T_max unions, even while few rounds have been heard. So all but
    the last two rounds run on a shorter memory.
    """
    rounds = state.network.max_rounds
    if not isinstance(state.receivers, OverRounds) or rounds < _WORTH_STAGES:
        return play_together(state, choose)
    early = rounds - 2
    state = play_together(_remembering(state, early), choose, range(early))
    return play_together(_remembering(state, rounds), choose, range(early, rounds))
