"""The loops of a compiled kernel, and the arrays that they fill."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .barrier import materialize
from .graphs.jaxprs import mark_done

Carry = TypeVar("Carry")
Index: TypeAlias = Int[Array, "*width"]  # one index, or one for each entry of a wide iteration

_NOWHERE = np.int32(2**30)  # an index at which a write is dropped


def entry(tree: PyTree, index: Int[Array, ""]) -> PyTree:
    """Return `array[index]` of each array in `tree`."""

    def of_leaf(leaf: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(of_leaf, tree)


def for_each_frame(value: Array, flag: Bool[Array, ""]) -> Array:
    """Make `vmap` take a shared `value` to differ between frames, as the frame's `flag` does.

    A `cond` on it then computes both branches, where a GPU would wait for the host. `over_frames` sees
    through it, and still skips a branch.
    """
    return jax.lax.select_n(flag, value, value)


def repeat(
    advance: Callable[[Carry, Int[Array, ""]], tuple[Bool[Array, ""], Carry]], carry: Carry, steps: range
) -> Carry:
    """Loop over `steps`, where `advance(carry, step)` gives whether the carry is done, and the next one.

    It must leave a carry that is done as it is. `over_frames` then stops once every frame is done.
    """

    def visit(loop: tuple[PyTree, Carry], step: Int[Array, ""]) -> tuple[tuple[PyTree, Carry], None]:
        is_done, carry = advance(loop[1], step)
        return (mark_done(is_done), carry), None

    indices: PyTree = np.arange(steps.start, steps.stop, dtype=np.int32)
    return jax.lax.scan(visit, (np.False_, carry), indices)[0][1] if steps else carry


def over_table(
    body: Callable[[Int[Array, ""], Int[Array, ""], PyTree], PyTree],
    start: Callable[[PyTree], Carry],
    merge: Callable[[Carry, Index, Index, PyTree], Carry],
    columns: Int[Array, " rows"],
    width: int | None,
    data: PyTree,
) -> Carry:
    """Visit the entries of a table whose rows have different lengths, and merge their results.

    Args:
        body: Gives the result of one entry, from its row, its column and `data[row]`.
        start: Makes the first carry from the shapes of one result.
        merge: Gives the next carry from a carry, the rows and columns of some entries, and their results.
        columns: The length of each row. It never rises from one row to the next.
        width: The entries that one iteration takes as an array axis; then every row in use must be as
            long as the first. None takes one entry at a time, with no such axis.
        data: Arrays with a first axis of rows.
    """
    body = jax.jit(body)  # so that it is traced once, for its shapes and for the loop
    rows = jnp.sum(columns > 0, dtype=jnp.int32)
    carry = start(jax.eval_shape(body, rows, rows, entry(data, rows)))
    zero = jnp.int32(0)

    def one_row(row: Int[Array, ""], carry: Carry) -> Carry:
        row_data = entry(data, row)

        def one_entry(column: Int[Array, ""], carry: Carry) -> Carry:
            return merge(carry, row, column, body(row, column, row_data))

        return jax.lax.fori_loop(zero, entry(columns, row), one_entry, carry)

    if width is None:
        return jax.lax.fori_loop(zero, rows, one_row, carry)

    def many_entries(iteration: Int[Array, ""], carry: Carry) -> Carry:
        # Neighbours share a row, so a card's cache can serve its data to all of them.
        row, column = jnp.divmod(iteration * width + jnp.arange(width, dtype=jnp.int32), columns[0])
        results = jax.vmap(lambda row, column: body(row, column, entry(data, row)))(row, column)
        exists = row < rows
        return merge(carry, jnp.where(exists, row, _NOWHERE), jnp.where(exists, column, _NOWHERE), results)

    return jax.lax.fori_loop(zero, (rows * columns[0] + width - 1) // width, many_entries, carry)


def zeros(shapes: PyTree, *capacity: int) -> PyTree:
    """Return arrays of zeros that have the axes `capacity` before their `shapes`."""
    return jax.tree.map(lambda leaf: jnp.zeros((*capacity, *leaf.shape), leaf.dtype), shapes)


def put(stacked: PyTree, parts: PyTree, *index: Index) -> PyTree:
    """Set `stacked[index] = parts` in each array, in place."""

    def of_leaf(whole: Array, part: Array) -> Array:
        if index[0].ndim:
            return whole.at[index].set(part, mode="drop")
        corner = (*index, *[jnp.int32(0)] * part.ndim)
        return jax.lax.dynamic_update_slice(
            whole, jnp.expand_dims(materialize(part), range(len(index))), corner
        )

    return jax.tree.map(of_leaf, stacked, parts)


def accumulate(combine: Callable[[Array, Array], Array], totals: Array, parts: Array, index: Index) -> Array:
    """Combine `parts` into `totals[index]`, by `jnp.add` or `jnp.maximum`."""
    if not index.ndim:
        return put(totals, combine(entry(totals, index), parts), index)
    belongs = index[:, None] == np.arange(len(totals), dtype=np.int32)[None]
    belongs = jnp.expand_dims(belongs, range(2, parts.ndim + 1))
    if combine is jnp.add:  # many entries share an index, so a scatter would make them wait
        return totals + jnp.where(belongs, parts[:, None], 0).sum(axis=0, dtype=totals.dtype)
    return jnp.maximum(totals, jnp.where(belongs, parts[:, None], -jnp.inf).max(axis=0))
