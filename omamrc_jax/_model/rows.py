"""A row of like things (nodes, receivers, subsets), either unrolled or looped over.

The model describes one frame, and `vmap` turns each of its scalars into a vector of frames. XLA
is fastest when that stays the only array axis. So a short row is a tuple, which fuses into
straight-line vector code, and a long row is stacked and scanned, which keeps the program small.
The model is written once, against what the two have in common.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

Carry = TypeVar("Carry")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unrolled:
    items: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.items)

    def map(self, function: Callable[..., Any], *others: Any) -> Unrolled:
        """Apply `function` to each item, along with the items of other rows of this kind."""
        return Unrolled(tuple(map(function, self.items, *(row.items for row in others))))

    def fold(self, step: Callable[..., Carry], carry: Carry, *others: Any) -> Carry:
        for items in zip(self.items, *(row.items for row in others), strict=True):
            carry = step(carry, *items)
        return carry

    def pick(self, index: Int[Array, ""] | int) -> Any:
        if isinstance(index, int | np.integer):
            return self.items[index]
        picked = self.items[0]
        for position, item in enumerate(self.items[1:], start=1):
            picked = jnp.where(index == position, item, picked)
        return picked

    def array(self) -> Shaped[Array, "items ..."]:
        return jnp.stack(self.items) if self.items else jnp.zeros(0, jnp.uint32)

    def join(self, other: Any) -> Unrolled:
        return Unrolled(self.items + other.items)

    def like(self, values: Any) -> Unrolled:
        """A row of this kind that holds the leading axis of `values`."""
        return Unrolled(tuple(values[position] for position in range(len(values))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Looped:
    stack: Any

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.stack)[0])

    def map(self, function: Callable[..., Any], *others: Any) -> Looped:
        stacks = (self.stack, *(row.stack for row in others))
        return Looped(jax.lax.map(lambda items: function(*items), stacks))

    def fold(self, step: Callable[..., Carry], carry: Carry, *others: Any) -> Carry:
        stacks = (self.stack, *(row.stack for row in others))
        return jax.lax.scan(lambda so_far, items: (step(so_far, *items), None), carry, stacks)[0]

    def pick(self, index: Int[Array, ""] | int) -> Any:
        return jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False), self.stack
        )

    def array(self) -> Shaped[Array, "items ..."]:
        return jnp.asarray(self.stack)

    def join(self, other: Any) -> Looped:
        return Looped(jnp.concatenate([self.stack, other.stack]))

    def like(self, values: Any) -> Looped:
        return Looped(values)


Row: TypeAlias = Unrolled | Looped


def row_of(values: Any, *, unrolled: bool) -> Row:
    return Unrolled(()).like(values) if unrolled else Looped(values)


def positions(row: Row) -> Row:
    """0, 1, 2, .. in a row of the same kind and length."""
    return row.like(np.arange(len(row), dtype=np.int32))


def choose(condition: Bool[Array, ""], when_true: Carry, when_false: Carry) -> Carry:
    """`where` over matching pytrees, as the step of a fold often needs."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)


def settle(value: Carry) -> Carry:
    """Compute `value` once and store it, where XLA would repeat the work in each of its users."""
    return jax.lax.optimization_barrier(value)
