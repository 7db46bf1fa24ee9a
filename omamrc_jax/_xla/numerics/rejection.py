"""Rejection sampling on whole arrays, as `jax.random` samples one entry at a time on a CPU."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..barrier import materialize
from ..selection import running_count

Pick: TypeAlias = Callable[[Float[Array, "*shape"]], Float[Array, "*entries"]]
# It gives the next key, and a number for each entry that it picks from its draws; −1 if that is rejected.
Attempt: TypeAlias = Callable[[PRNGKeyArray, Pick], tuple[PRNGKeyArray, Float[Array, "*entries"]]]

_SHARE = 24  # one entry in so many is tried again at a time


def _completed(
    attempt: Attempt, pick: Pick, key: PRNGKeyArray, values: Float[Array, "*entries"]
) -> Float[Array, "*entries"]:
    def again(carry: tuple[PRNGKeyArray, Array]) -> tuple[PRNGKeyArray, Array]:
        key, fresh = attempt(carry[0], pick)
        return key, jnp.where(carry[1] < 0, fresh, carry[1])

    return lax.while_loop(lambda carry: jnp.any(carry[1] < 0), again, (key, values))[1]


def all_each_time(attempt: Attempt, shape: tuple[int, ...], key: PRNGKeyArray) -> Float[Array, "*shape"]:
    """Attempt all entries, until each has been accepted once."""
    return _completed(attempt, lambda draws: draws, key, jnp.full(shape, -1, jnp.float32))


def _rejected_alone(attempt: Attempt, shape: tuple[int, ...], key: PRNGKeyArray) -> Float[Array, "*shape"]:
    """Attempt only the rejected entries again. XLA then runs the cipher only for those that are picked."""
    size = prod(shape)
    room = -(-size // _SHARE)
    key, first = attempt(key, jnp.ravel)

    def complete_some(values: Float[Array, " size"]) -> Float[Array, " size"]:
        ranks = jnp.where(values < 0, running_count(values < 0) - 1, room)
        places = jnp.full(room, size, jnp.int32).at[ranks].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
        places = materialize(places)
        undrawn = jnp.where(places < size, jnp.float32(-1), 0)
        found = _completed(attempt, lambda draws: draws.ravel().at[places].get(mode="clip"), key, undrawn)
        return values.at[places].set(found, mode="drop")

    return lax.while_loop(lambda values: jnp.any(values < 0), complete_some, first).reshape(shape)


def first_accepted(attempt: Attempt, shape: tuple[int, ...], key: PRNGKeyArray) -> Float[Array, "*shape"]:
    """Do as `all_each_time`, in the way that suits the device."""
    plain = partial(all_each_time, attempt, shape)
    if prod(shape) % 16:
        return plain(key)
    return lax.platform_dependent(key, cpu=partial(_rejected_alone, attempt, shape), default=plain)
