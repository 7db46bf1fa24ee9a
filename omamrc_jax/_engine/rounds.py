"""Playing frames from phase 1 to their end, by the model's `step`."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from math import gcd
from operator import or_
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

from .._model.decoding import OverRounds
from .._model.frame import INVALID, State, step
from .._model.knowledge import Node
from .._model.sets import EMPTY
from .._xla.lanes import over_frames, store

Choice: TypeAlias = Callable[..., Node]  # of a state, and any further arrays of that frame

_WORTH_STAGES = 7  # rounds; a second stage takes as long again to compile


def play_round(choose: Choice, state: State, round_: Int[Array, ""], *extras: Any) -> State:
    """Round `round_` of a frame. Frames that go on are all at that round, so they can share its number."""
    running = replace(state, rounds=round_)
    after = step(running, choose(running, *extras))
    is_invalid = (state.rounds == INVALID) | (after.rounds == INVALID)
    return replace(after, rounds=jnp.where(is_invalid, INVALID, state.rounds + after.rounds - round_))


def play_frame(choose: Choice, state: State, *extras: Any) -> State:
    """One frame with its rounds written out, to be fused."""
    one_round = jax.jit(play_round, static_argnums=0)  # traced once
    for round_ in range(state.protocol.max_rounds):
        state = one_round(choose, state, jnp.int32(round_), *extras)
    return state


def play_frames(
    choose: Choice,
    states: State,
    *extras: Any,
    meets_nan: bool = False,
    rounds: tuple[Int[Array, ""] | int, Int[Array, ""] | int] | None = None,
) -> State:
    """Frames on the last axis, through the given range of rounds or until all of them have ended."""
    first, stop = rounds or (0, states.protocol.max_rounds)
    if states.protocol.max_rounds == 0:
        return states
    frames = states.receivers.decoded.shape[-1]

    def changing(states: State) -> dict[str, Any]:
        parts = {
            name: getattr(states, name) for name in ("rounds", "receivers", "nodes", "coded", "held_before")
        }
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], frames)), parts)

    def goes_on(carry: tuple[Int[Array, ""], dict[str, Any]]) -> Array:
        missing = over_frames(lambda state: state.missing, replace(states, **carry[1]))
        parts = missing.reshape(gcd(frames, 16), -1)  # XLA's own reduction is slow past 32 numbers
        return (carry[0] < stop) & (jax.lax.reduce_or(store(reduce(or_, parts)), (0,)) != EMPTY)

    def next_round(carry: tuple[Int[Array, ""], dict[str, Any]]) -> tuple[Int[Array, ""], dict[str, Any]]:
        round_, now = carry[0][None], replace(states, **carry[1])
        node = store(over_frames(choose, replace(now, rounds=round_), *extras, meets_nan=meets_nan))
        after = over_frames(lambda *inputs: play_round(lambda _, node: node, *inputs), now, round_, node)
        return carry[0] + 1, changing(after)

    return replace(states, **jax.lax.while_loop(goes_on, next_round, (jnp.int32(first), changing(states)))[1])


def play_in_stages(choose: Choice, states: State) -> State:
    """As `play_frames`, for a choice that looks no further than the coming round.

    A decode over the rounds tries 2^T_max unions, even while few rounds have been heard. So all but
    the last two rounds run on a shorter memory.
    """
    rounds = states.protocol.max_rounds
    if not isinstance(states.receivers, OverRounds) or rounds < _WORTH_STAGES:
        return play_frames(choose, states)

    def remembering(states: State, length: int) -> State:
        def resized(newest_first: Shaped[Array, "L+1 rounds frames"]) -> Shaped[Array, "L+1 length frames"]:
            return jnp.pad(newest_first, [(0, 0), (0, rounds), (0, 0)])[:, :length]

        old = cast(OverRounds, states.receivers)
        return replace(states, receivers=replace(old, coded=resized(old.coded), gains=resized(old.gains)))

    states = play_frames(choose, remembering(states, rounds - 2), rounds=(0, rounds - 2))
    return play_frames(choose, remembering(states, rounds), rounds=(rounds - 2, rounds))
