"""The barrier that makes XLA keep an array in memory."""

from typing import TypeVar

import jax

Tree = TypeVar("Tree")


def materialize(tree: Tree) -> Tree:
    """Have each array computed once, where XLA would repeat the work in each operation that reads it."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)
