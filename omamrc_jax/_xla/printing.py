"""A function's prints, kept apart from its numbers.

Under `vmap`, JAX compiles a copy of `jax.debug.print` for every frame, and prints the padding too. So the
numbers come from a silent copy of the function, and a loop of its own prints the frames that count.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .graphs import jaxprs
from .graphs.graph import Graph


def without_prints(graph: Graph) -> Graph:
    if not graph.prints:
        return graph
    kept = [each for each in graph.equations if not each.is_print]
    return replace(
        graph, equations=tuple(replace(each, bodies=tuple(map(without_prints, each.bodies))) for each in kept)
    )


def silently(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return `function` without its prints."""

    def silent(*arguments: PyTree) -> PyTree:
        graph, shapes = jaxprs.trace(function, *arguments)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), without_prints(graph).evaluate(jax.tree.leaves(arguments))
        )

    return silent


def print_each(function: Callable[..., PyTree], frames: PyTree, shown: Bool[Array, " frames"]) -> None:
    """Have `function(*frame)` print for each `shown` frame in turn. The `frames` are on the last axis."""

    def frame_at(index: Int[Array, ""]) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[..., index], frames)

    def visit(index: Int[Array, ""], _: None) -> None:
        def play() -> None:
            function(*frame_at(index))

        jax.lax.cond(shown[index], play, lambda: None)

    if jaxprs.trace(function, *frame_at(jnp.int32(0)))[0].prints:
        jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(shown)), visit, None)
