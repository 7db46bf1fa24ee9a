"""Frames played a chunk at a time, with those that need work gathered so that they fill vectors."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree, Shaped, UInt32

from .barrier import materialize

Packed: TypeAlias = UInt32[Array, "words frames"]

_DENSE = 0.8  # the share of frames above which playing all is cheaper than gathering


def take(leaf: Shaped[Array, "*rows frames"], chosen: Int[Array, " chosen"]) -> Shaped[Array, "*rows chosen"]:
    """Return `leaf[..., chosen]`. It gathers from a flat array, as XLA would transpose any other twice."""
    rows = np.arange(0, leaf.size, leaf.shape[-1], dtype=np.int32)[:, None]
    taken = leaf.ravel().at[rows + chosen[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return taken.reshape(*leaf.shape[:-1], len(chosen))


def running_count(flags: Bool[Array, " frames"]) -> Int[Array, " frames"]:
    """Count the flags up to each frame, down a table's columns, as XLA's running sum is not vectorised."""
    rows = jnp.unstack(materialize(flags.astype(jnp.int32)).reshape(16, -1))
    within_column = materialize(jnp.stack([*accumulate(rows)]))
    column_totals = within_column[-1]
    before_column = materialize(jnp.cumsum(column_totals, dtype=jnp.int32) - column_totals)
    return materialize(within_column + before_column[None]).ravel()


def chunk_of(tree: PyTree, index: Int[Array, ""], size: int) -> PyTree:
    """Return chunk number `index` of each array's last axis."""
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index * size, size, -1), tree)


def fill_by_chunks(
    play: Callable[[Int[Array, ""]], Packed], frames: Int[Array, ""] | int, packed: Packed, size: int
) -> Packed:
    """Replace the first `frames` of `packed` by `play(0)`, `play(1)` and so on, each of this `size`."""

    def play_chunk(index: Int[Array, ""], packed: Packed) -> Packed:
        played = jnp.broadcast_to(materialize(play(index)), (len(packed), size))
        return jax.lax.dynamic_update_slice_in_dim(packed, played, index * size, -1)

    if isinstance(frames, int) and frames == size:
        return jnp.broadcast_to(materialize(play(jnp.int32(0))), packed.shape)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32((frames + size - 1) // size), play_chunk, packed)


def map_chunks(function: Callable[[PyTree], PyTree], tree: PyTree, size: int) -> PyTree:
    """Apply `function` to each chunk of the arrays' last axis, and join its results along theirs."""
    frames = jax.tree.leaves(tree)[0].shape[-1]
    function = jax.jit(function)  # so that it is traced once, for its shapes and for the loop

    def put(whole: Array, part: Array, index: Int[Array, ""]) -> Array:
        part = jnp.broadcast_to(materialize(part), (*part.shape[:-1], size))
        return jax.lax.dynamic_update_slice_in_dim(whole, part, index * size, -1)

    def visit(index: Int[Array, ""], results: PyTree) -> PyTree:
        return jax.tree.map(partial(put, index=index), results, function(chunk_of(tree, index, size)))

    shapes = jax.eval_shape(function, chunk_of(tree, jnp.int32(0), size))
    zeros = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], frames), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(frames // size), visit, zeros)


def redo(
    play: Callable[[PyTree], Packed],
    inputs: PyTree,
    needed: Bool[Array, " frames"],
    packed: Packed,
    size: int,
) -> Packed:
    """Play some frames again, gathered into chunks.

    Args:
        play: Maps a chunk of `inputs` to its packed scores.
        inputs: Arrays with a last axis of frames.
        needed: The frames to play.
        packed: The scores so far, which the other frames keep.
        size: The frames in a chunk.
    """
    frames = len(needed)
    indices = jnp.arange(frames, dtype=jnp.int32)
    counts = running_count(needed)
    padding = jnp.full(frames, jnp.where(needed, indices, 0).max())  # a needed frame, which is safe to play
    needed_first = padding.at[jnp.where(needed, counts - 1, frames)].set(indices, mode="drop")
    is_dense = counts[-1] > int(_DENSE * frames)

    def play_chunk(index: Int[Array, ""]) -> Packed:
        def gathered() -> PyTree:
            return jax.tree.map(lambda leaf: take(leaf, chunk_of(needed_first, index, size)), inputs)

        return play(jax.lax.cond(is_dense, lambda: chunk_of(inputs, index, size), gathered))

    redone = fill_by_chunks(play_chunk, jnp.where(is_dense, frames, counts[-1]), packed, size)
    places = jnp.where(is_dense, indices, jnp.maximum(counts - 1, 0))
    return jnp.where(needed[None], take(redone, places), packed)
