"""Rewrites of a graph that leave its results as they are, and spare it work."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..barrier import materialize
from .graph import Call, Constant, Equation, Graph, Scan, Variable

# The primitives that act on each entry alone, with operands of one rank.
ELEMENTWISE = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp", "floor", "is_finite"),
    *("integer_pow", "square", "sqrt", "exp", "log", "eq", "ne", "lt", "le", "gt", "ge"),
    *("and", "or", "xor", "not", "population_count", "shift_left", "shift_right_logical"),
    *("shift_right_arithmetic", "select_n", "convert_element_type", "bitcast_convert_type"),
}
_ALSO_ELEMENTWISE = {
    "pow",
    "exp2",
    "expm1",
    "log1p",
    "rsqrt",
    "tanh",
    "logistic",
    "erf",
    "erfc",
    "real",
    "imag",
}
_IDEMPOTENT = {"reduce_and", "reduce_or", "reduce_max", "reduce_min"}
_LONG = 18  # operations in a formula
_MOST_UNROLLED = 4000  # equations
_WORTH_A_LOOP = 12  # entries of a formula's result


def is_formula(graph: Graph) -> bool:
    """Say whether a graph is a long function of single numbers, such as a series, best left in one loop."""
    equations = [each for each in graph.all_equations() if not isinstance(each, Call)]
    return (
        len(equations) > _LONG
        and len(graph.outputs) == 1
        and all(each.name in ELEMENTWISE for each in equations)
    )


def pruned(graph: Graph, outputs: Iterable[Variable], inputs: Sequence[Variable] | None = None) -> Graph:
    """Return the part of a graph that computes `outputs` from `inputs`, which are by default its own."""
    outputs = tuple(outputs)
    inputs = graph.inputs if inputs is None else tuple(inputs)
    given = set(inputs)
    needed = set(outputs) - given
    kept = []
    for equation in reversed(graph.equations):
        if not needed.isdisjoint(equation.outputs):
            needed.update(each for each in equation.inputs if each not in given)
            kept.append(equation)
    return Graph(inputs, tuple(reversed(kept)), outputs)


@dataclass(frozen=True)
class Broadcast:
    """An array of this `shape`, held with a length of 1 on each axis along which it repeats."""

    compact: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: Array) -> Broadcast:
        return cls(array, jnp.shape(array))

    def along(self, shape: Sequence[int]) -> Array:
        """Return it broadcast to `shape`, which may still be shorter than its own."""
        if not self.shape or jnp.shape(self.compact) == tuple(shape):
            return self.compact
        return lax.broadcast_in_dim(self.compact, shape, tuple(range(len(shape))))

    @property
    def whole(self) -> Array:
        return self.along(self.shape)


def _elementwise(equation: Equation, inputs: Sequence[Broadcast]) -> Array:
    shape = jnp.broadcast_shapes(*(jnp.shape(each.compact) for each in inputs))
    return equation.apply([each.along(shape) for each in inputs], {})[0]


def _on_compact(equation: Equation, inputs: Sequence[Broadcast]) -> Array | None:
    """Compute an equation's compact result from compact operands, or return None if it has no such rule."""
    name = equation.name
    params = equation.params
    if len(equation.outputs) != 1 or not inputs or not equation.outputs[0].size:
        return None
    [output] = equation.outputs
    array = inputs[0].compact
    sizes = jnp.shape(array)
    if name == "broadcast_in_dim" and list(axes := params["broadcast_dimensions"]) == sorted(axes):
        kept = dict(zip(axes, sizes, strict=True))
        return lax.reshape(array, [kept.get(axis, 1) for axis in range(len(output.shape))])
    if all(jnp.shape(each.compact) == each.shape for each in inputs):
        return None
    repeats = [size < length for size, length in zip(sizes, inputs[0].shape, strict=True)]

    if name in ELEMENTWISE or name in _ALSO_ELEMENTWISE:
        keeps_rank = len(output.shape) == max(len(each.shape) for each in inputs)
        return _elementwise(equation, inputs) if keeps_rank else None
    if name in _IDEMPOTENT or name in ("squeeze", "transpose"):
        return equation.apply([array], {})[0]
    if name == "slice":
        strides = params["strides"] or [1] * len(sizes)
        windows = zip(params["start_indices"], params["limit_indices"], strides, repeats, strict=True)
        return lax.slice(
            array, *zip(*((0, 1, 1) if same else window for *window, same in windows), strict=True)
        )
    if name == "gather":
        numbers = params["dimension_numbers"]
        indexed = (*numbers.start_index_map, *numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        lengths = tuple(
            1 if same and axis not in indexed else length
            for axis, (length, same) in enumerate(zip(params["slice_sizes"], repeats, strict=True))
        )
        shape = [size if axis not in indexed else inputs[0].shape[axis] for axis, size in enumerate(sizes)]
        return lax.gather_p.bind(
            inputs[0].along(shape), inputs[1].whole, **{**params, "slice_sizes": lengths}
        )
    if name == "dynamic_slice":
        starts = [
            jnp.zeros_like(each.compact) if same else each.compact
            for each, same in zip(inputs[1:], repeats, strict=True)
        ]
        lengths = tuple(map(min, output.shape, sizes))
        return (
            array
            if lengths == sizes
            else lax.dynamic_slice(array, starts, lengths, allow_negative_indices=False)
        )
    return None


class _Simplifier:
    """An evaluation that inlines calls, unrolls short loops and computes each repeated entry once."""

    def __init__(self) -> None:
        self._room = _MOST_UNROLLED

    def run(self, graph: Graph, inputs: Sequence[Broadcast]) -> list[Broadcast]:
        known = dict(zip(graph.inputs, inputs, strict=True))

        def read(variable: Variable) -> Broadcast:
            if isinstance(variable, Constant):
                return Broadcast.of(variable.value)
            return known[variable]

        for equation in pruned(graph, graph.outputs).equations:
            known.update(
                zip(equation.outputs, self._apply(equation, list(map(read, equation.inputs))), strict=True)
            )
        return list(map(read, graph.outputs))

    def _apply(self, equation: Equation, inputs: list[Broadcast]) -> list[Broadcast]:
        if isinstance(equation, Call) and not is_formula(equation.bodies[0]):
            return self.run(equation.bodies[0], inputs)
        if isinstance(equation, Call):
            return [self._formula(equation.bodies[0], inputs)]
        if isinstance(equation, Scan) and self._has_room_for(equation):
            return self._unrolled(equation, inputs)
        if (compact := _on_compact(equation, inputs)) is not None:
            return [Broadcast(compact, equation.outputs[0].shape)]
        return list(map(Broadcast.of, equation.apply([each.whole for each in inputs], {})))

    def _formula(self, body: Graph, inputs: list[Broadcast]) -> Broadcast:
        """Keep a formula as a call. A large one gets a loop of its own, and so leaves room in a fused one."""

        def compute(*arrays: Array) -> Array:
            [result] = self.run(
                body, [Broadcast(array, like.shape) for array, like in zip(arrays, inputs, strict=True)]
            )
            return result.compact

        result = jax.jit(compute)(*(each.compact for each in inputs))
        return Broadcast(
            materialize(result) if result.size >= _WORTH_A_LOOP else result, body.outputs[0].shape
        )

    def _has_room_for(self, scan: Scan) -> bool:
        size = scan.params["length"] * sum(1 for _ in scan.bodies[0].all_equations())
        if not 0 < size <= self._room:
            return False
        self._room -= size
        return True

    def _unrolled(self, scan: Scan, inputs: list[Broadcast]) -> list[Broadcast]:
        fixed, carry, rows = scan.parts(inputs)
        order = -1 if scan.params["reverse"] else 1
        stacked = []
        for turn in range(scan.params["length"])[::order]:
            row = [
                Broadcast(
                    lax.index_in_dim(each.compact, turn % len(each.compact), keepdims=False), each.shape[1:]
                )
                for each in rows
            ]
            outputs = self.run(scan.bodies[0], [*fixed, *carry, *row])
            carry = outputs[: len(carry)]
            stacked.append([each.whole for each in outputs[len(carry) :]])
        return [*carry, *(Broadcast.of(jnp.stack(each)) for each in zip(*stacked[::order], strict=True))]


def simplified(graph: Graph, inputs: Sequence[Broadcast]) -> list[Array]:
    """Do as `Graph.evaluate` for a graph with no effects, in fewer and simpler operations."""
    return [each.whole for each in _Simplifier().run(graph, inputs)]


class Hoisted(NamedTuple):
    """A graph cut in two, so that its first part can serve many evaluations of the second.

    Attributes:
        before: Takes the graph's inputs that are known early, and gives the values at the cut.
        after: Takes all the graph's inputs and then those values, and gives its outputs.
    """

    before: Graph
    after: Graph


def hoisted(graph: Graph, is_early: Sequence[bool], is_varying: Sequence[bool]) -> Hoisted:
    """Cut off all that follows from the early inputs alone, and from at least one of the varying ones."""
    early = [each for each, flag in zip(graph.inputs, is_early, strict=True) if flag]
    available = set(early)
    varying = {each for each, flag in zip(graph.inputs, is_varying, strict=True) if flag}
    worth_keeping: set[Variable] = set()
    for equation in graph.equations:
        if all(each in available or isinstance(each, Constant) for each in equation.inputs):
            available.update(equation.outputs)
            if not varying.isdisjoint(equation.inputs):
                varying.update(equation.outputs)
                if equation.name != "broadcast_in_dim":  # it is cheaper to repeat than to keep
                    worth_keeping.update(equation.outputs)

    rest = pruned(graph, graph.outputs, [*graph.inputs, *worth_keeping])
    used = [*(each for equation in rest.equations for each in equation.inputs), *graph.outputs]
    cut = [each for each in dict.fromkeys(used) if each in worth_keeping]
    return Hoisted(pruned(graph, cut, early), Graph((*graph.inputs, *cut), rest.equations, graph.outputs))
