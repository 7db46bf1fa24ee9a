"""Several results from one loop, where XLA's CPU backend would give each a loop of its own."""

from collections.abc import Callable, Sequence
from math import prod

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..barrier import materialize


def in_one_loop(words: Sequence[UInt32[Array, " frames"]]) -> UInt32[Array, "words frames"]:
    """Stack arrays that share most of their work, and have that work done once.

    Only a reduction may have several results. So this takes x | x of each, along a new axis.
    """
    twice = [lax.broadcast_in_dim(each, (len(each), 2), (0,)) for each in words]
    nothing = [np.uint32(0)] * len(words)
    reduced = lax.reduce(twice, nothing, lambda *pair: list(map(lax.bitwise_or, *pair)), (1,))
    return jnp.stack(materialize(reduced))


def two_at_a_time(
    function: Callable[[Array], Float[Array, "*some frames"]], counters: UInt32[Array, "*rows frames"]
) -> Float[Array, "*rows frames"]:
    """Apply a `function` that treats all rows alike, on a CPU to two halves of them side by side.

    Each step of a cipher waits for the one before, which leaves a core half idle. As the two parts of a
    complex number, the steps of two halves take turns.
    """

    def by_halves(counters: Array) -> Array:
        pairs = materialize(lax.complex(*map(function, counters.reshape(2, -1, counters.shape[-1]))))
        return jnp.concatenate([pairs.real, pairs.imag]).reshape(counters.shape)

    if prod(counters.shape[:-1]) % 2:
        return function(counters)
    return lax.platform_dependent(counters, cpu=by_halves, default=function)
