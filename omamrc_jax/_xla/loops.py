"""Loops in a compiled program, and where XLA must store what it computes."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

Carry = TypeVar("Carry")
Index: TypeAlias = Int[Array, "*width"]  # of one cell, or of all those in a pass

UNTIL_DONE = "until_done"
_NOWHERE = np.int32(2**30)


def store(tree: Any) -> Any:
    """Compute each array once, where XLA would repeat the work in each of its users."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def entry(tree: Any, index: Int[Array, ""]) -> Any:
    def of_leaf(leaf: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(of_leaf, tree)


def for_each_frame(value: Array, flag: Bool[Array, ""]) -> Array:
    """A shared `value` that `vmap` takes to differ between frames, as any frame's own `flag` does.

    A `cond` on it then computes both branches, where a GPU would wait for the host. `over_frames` sees
    through it, and still skips a branch.
    """
    return jax.lax.select_n(flag, value, value)


def repeat(
    advance: Callable[[Carry, Int[Array, ""]], tuple[Bool[Array, ""], Carry]], carry: Carry, turns: range
) -> Carry:
    """A loop over `turns`, where `advance(carry, turn)` gives whether the carry is done, and the next one.

    It must leave a carry that is done as it is. `over_frames` then stops once every frame is done.
    """

    def until_done(carry: Carry) -> Carry:
        numbers: Any = np.arange(turns.start, turns.stop, dtype=np.int32)
        start: Any = (np.False_, carry)
        (_, carry), _ = jax.lax.scan(lambda loop, turn: (advance(loop[1], turn), None), start, numbers)
        return carry

    return jax.jit(until_done)(carry) if turns else carry


def over_cells(
    body: Callable[[Int[Array, ""], Int[Array, ""], Any], Any],
    start: Callable[[Any], Carry],
    merge: Callable[[Carry, Index, Index, Any], Carry],
    columns: Int[Array, " rows"],
    width: int | None,
    data: Any,
) -> Carry:
    """`merge(carry, row, column, body(row, column, data[row]))` for each row's first `columns[row]` cells.

    `start` makes the carry from the shapes of a cell. `columns` never rises. With a `width`, each pass
    takes that many cells as an array axis, and the rows in use all have the columns of the first.
    """
    body, rows = jax.jit(body), jnp.sum(columns > 0, dtype=jnp.int32)  # traced once, for shape and loop
    carry, zero = start(jax.eval_shape(body, rows, rows, entry(data, rows))), jnp.int32(0)

    def one_row(row: Int[Array, ""], carry: Carry) -> Carry:
        own = entry(data, row)
        return jax.lax.fori_loop(
            zero, entry(columns, row), lambda at, old: merge(old, row, at, body(row, at, own)), carry
        )

    if width is None:
        return jax.lax.fori_loop(zero, rows, one_row, carry)

    def one_pass(number: Int[Array, ""], carry: Carry) -> Carry:
        column, row = jnp.divmod(number * width + jnp.arange(width, dtype=jnp.int32), rows)
        places = (
            jnp.where(column < columns[0], row, _NOWHERE),
            jnp.where(column < columns[0], column, _NOWHERE),
        )
        return merge(carry, *places, jax.vmap(lambda row, at: body(row, at, entry(data, row)))(row, column))

    return jax.lax.fori_loop(zero, (rows * columns[0] + width - 1) // width, one_pass, carry)


def zeros(cell: Any, *capacity: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*capacity, *leaf.shape), leaf.dtype), cell)


def put(stacked: Any, cells: Any, *index: Index) -> Any:
    """`stacked[index] = cells`, in place."""

    def of_leaf(whole: Array, part: Array) -> Array:
        if index[0].ndim:
            return whole.at[index].set(part, mode="drop")
        corner = (*index, *[jnp.int32(0)] * part.ndim)
        return jax.lax.dynamic_update_slice(whole, jnp.expand_dims(store(part), range(len(index))), corner)

    return jax.tree.map(of_leaf, stacked, cells)


def accumulate(combine: Any, totals: Array, cells: Array, index: Index) -> Array:
    """`totals[index] = combine(totals[index], cells)`, by `jnp.add` or `jnp.maximum`, in a fixed order."""
    if not index.ndim:
        return put(totals, combine(entry(totals, index), cells), index)
    is_own = jnp.expand_dims(
        index[:, None] == np.arange(len(totals), dtype=np.int32)[None], range(2, cells.ndim + 1)
    )
    if combine is jnp.add:  # a scatter would add floats in any order on a GPU
        return totals + jnp.where(is_own, cells[:, None], 0).sum(axis=0, dtype=totals.dtype)
    return jnp.maximum(totals, jnp.where(is_own, cells[:, None], -jnp.inf).max(axis=0))
