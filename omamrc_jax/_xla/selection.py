"""Gathering the frames that need work, so that they fill whole vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from .lanes import store

_DENSE = 0.8  # the share of frames above which playing all is cheaper than gathering


def take(leaf: Shaped[Array, "*rows frames"], frames: Int[Array, " chosen"]) -> Shaped[Array, "*rows chosen"]:
    """From a flat array, as XLA would transpose any other twice."""
    rows = np.arange(0, leaf.size, leaf.shape[-1], dtype=np.int32)[:, None]
    taken = leaf.ravel().at[rows + frames[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return taken.reshape(*leaf.shape[:-1], len(frames))


def first_the_needed(needed: Bool[Array, " frames"]) -> tuple[Int[Array, " frames"], Int[Array, " frames"]]:
    """The needed frames, padded with the last of them, and how many there are up to each frame."""
    numbers, rank = jnp.arange(len(needed), dtype=jnp.int32), jnp.cumsum(needed, dtype=jnp.int32)
    padding = jnp.full(len(needed), jnp.where(needed, numbers, 0).max())
    return padding.at[jnp.where(needed, rank - 1, len(needed))].set(numbers, mode="drop"), rank


def redo(
    play: Callable[[Any], UInt32[Array, "words piece"]],
    inputs: Any,
    needed: Bool[Array, " frames"],
    outcomes: UInt32[Array, "words frames"],
    piece: int,
) -> UInt32[Array, "words frames"]:
    """Replace the outcomes of the `needed` frames by those of `play`, a piece of the inputs at a time."""
    frames = len(needed)
    order, rank = first_the_needed(needed)
    is_dense = rank[-1] > int(_DENSE * frames)

    def play_piece(index: Int[Array, ""], redone: Array) -> Array:
        def cut(leaf: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(leaf, index * piece, piece, -1)

        some = jax.lax.cond(
            is_dense,
            lambda: jax.tree.map(cut, inputs),
            lambda: jax.tree.map(lambda leaf: take(leaf, cut(order)), inputs),
        )
        return jax.lax.dynamic_update_slice_in_dim(redone, store(play(some)), index * piece, -1)

    pieces = (jnp.where(is_dense, frames, rank[-1]) + piece - 1) // piece
    redone = jax.lax.fori_loop(jnp.int32(0), pieces, play_piece, outcomes)
    places = jnp.where(is_dense, jnp.arange(frames, dtype=jnp.int32), jnp.maximum(rank - 1, 0))
    return jnp.where(needed[None], take(redone, places), outcomes)
