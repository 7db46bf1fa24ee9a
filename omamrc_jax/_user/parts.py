"""A user's protocol in the form that the tuned programs play: simplified, and with its draws cut off."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._xla.graphs import jaxprs
from .._xla.graphs.graph import Graph, is_key
from .._xla.graphs.rewriting import Broadcast, Hoisted, hoisted, simplified
from .._xla.numerics.threefry import key_words
from .tracing import Traced

_MOST_PREPARED = 1024  # entries that are kept for each frame of a dispatch


class Parts:
    """A trace in two parts, of which the first is the same at every point of a sweep.

    Args:
        trace: A function with no effects.
        compact: The shape of each input, with a length of 1 on each axis along which it repeats.
        is_early: Whether each input is the same at every point.
        is_random: Whether each input holds the frame's random bits.
    """

    def __init__(
        self,
        trace: Traced,
        compact: Sequence[tuple[int, ...]],
        is_early: Sequence[bool],
        is_random: Sequence[bool],
    ) -> None:
        self._structure = trace.structure
        self._compact = compact
        inputs = trace.graph.inputs

        def simpler(*arrays: Array) -> list[Array]:
            return simplified(
                trace.graph,
                [Broadcast(*pair) for pair in zip(arrays, (each.shape for each in inputs), strict=True)],
            )

        shapes = [
            jax.ShapeDtypeStruct(shape, each.dtype) for shape, each in zip(compact, inputs, strict=True)
        ]
        graph, _ = jaxprs.trace(simpler, *shapes)
        self._graphs = hoisted(graph, is_early, is_random)
        if self.size > _MOST_PREPARED:
            self._graphs = Hoisted(Graph(self._graphs.before.inputs, (), ()), graph)

    @property
    def size(self) -> int:
        """The entries that the first part hands to the second."""
        return sum(each.size for each in self._graphs.before.outputs)

    @property
    def largest_early_array(self) -> int:
        return self._graphs.before.largest_array

    @property
    def largest_late_array(self) -> int:
        return self._graphs.after.largest_array

    def before(self, *early: PyTree) -> list[Array]:
        """Compute the first part, from the early inputs alone."""
        values = self._graphs.before.evaluate(jax.tree.leaves(early))
        return [key_words(each) if is_key(jnp.result_type(each)) else jnp.asarray(each) for each in values]

    def after(self, arguments: PyTree, prepared: Sequence[Array]) -> PyTree:
        """Compute the trace's result, from all its arguments and what `before` gave."""
        leaves = jax.tree.leaves(arguments)
        compact = [leaf[tuple(map(slice, shape))] for leaf, shape in zip(leaves, self._compact, strict=True)]
        values = [
            jax.random.wrap_key_data(value, dtype=like.dtype) if is_key(like.dtype) else value
            for value, like in zip(prepared, self._graphs.before.outputs, strict=True)
        ]
        return jax.tree.unflatten(self._structure, self._graphs.after.evaluate([*compact, *values]))
