"""A whole small frame as one loop over frames.

The function is traced, and every entry of its small arrays becomes a vector of frames. No array axis
is left, so XLA keeps the frame in registers. The arithmetic is the same, operation for operation.

XLA cuts a long loop into functions of about 2,000 operations, each of which calls the earlier ones anew
for every value that it needs. Once LLVM stops inlining them, the work grows a thousandfold. So the
operations are counted first, and the caller times what was compiled.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .frames_last import ON_CONSTANTS, Layout, Params, Primitive, trace_frame
from .graphs.graph import Equation, Graph, Scan
from .graphs.rewriting import pruned
from .numerics.lanes import in_one_loop
from .values import Batched, constant

_log = logging.getLogger(__name__)

MOST_OPERATIONS = 3000
_MOST_WORDS = 32  # that one loop writes
_SHALLOW = 8  # steps, which are cheap to repeat in a loop of their own
_HUGE = np.float32(2**64)
SLOWEST_FRAME = 1e-6  # seconds; so many operations take a tenth of that in SIMD lanes


class _Unfusable(Exception):
    """The function is too long for one loop, or uses an operation that has no place in one."""


@dataclass(eq=False)
class _Step:
    """A step computes one number of a frame. Nothing is handed to JAX before all the steps are counted."""

    make: Callable[..., Any]
    operands: Sequence[Any]  # steps, and NumPy scalars
    dtype: DTypeLike
    varies: bool  # between frames
    value: Any = None
    depth: int = 0  # the longest row of steps that leads to it, and differs between frames


def _is_constant(entry: object) -> bool:
    return isinstance(entry, np.generic)


def _varies(entry: Any) -> bool:
    return not _is_constant(entry) and entry.varies


def _depth(entry: Any) -> int:
    return 0 if _is_constant(entry) else entry.depth


def _entries(batched: Batched) -> Any:
    """Return a value as an array of objects, each a NumPy scalar or a step."""
    if not batched.is_constant:
        return batched.value
    entries = np.empty(batched.value.shape, object)
    for index in np.ndindex(entries.shape):
        entries[index] = batched.value[index]
    return entries


class _Unrolled(Layout):
    """A layout that makes a step of each entry.

    The `staged` equations keep their arrays.
    """

    def __init__(self, assume_no_nan: bool, staged: Sequence[Equation]) -> None:
        super().__init__(assume_no_nan)
        self._staged = set(map(id, staged))
        self._steps: dict[Any, _Step] = {}

    def unrolled(self, batched: Batched) -> Batched:
        if isinstance(batched.value, np.ndarray):
            return batched
        array = batched.materialize().value
        entries = np.empty((*batched.shape, 1), object)
        varies = batched.frames > 1
        rows = cache(lambda: lax.unstack(array.reshape((-1, batched.frames) if varies else -1)))
        for at in range(entries.size):
            step = _Step(lambda at=at: rows()[at], (), array.dtype, varies, array)
            entries.flat[at] = self._steps.setdefault((id(array), at), step)
        return Batched(entries)

    def compute(
        self, primitive: Primitive, inputs: Sequence[Batched], dtype: DTypeLike, params: Params
    ) -> Batched:
        columns = np.broadcast_arrays(*map(_entries, inputs))
        entries = np.empty(columns[0].shape, object)
        for index in np.ndindex(entries.shape):
            entries[index] = self._entry(primitive, [column[index] for column in columns], dtype, params)
        return Batched(entries)

    def _entry(self, primitive: Primitive, operands: list[Any], dtype: DTypeLike, params: Params) -> Any:
        name = primitive.name
        varies = any(map(_varies, operands))
        if all(map(_is_constant, operands)) and name in ON_CONSTANTS:
            return self.elementwise(primitive, list(map(constant, operands)), dtype).value[0]
        if name == "select_n" and _is_constant(operands[0]):
            return operands[1 + int(operands[0])]
        if name == "convert_element_type" and operands[0].dtype == dtype:
            return operands[0]
        if name in ("add", "or", "and"):
            for fixed, other in (operands, operands[::-1]):
                if _is_constant(fixed) and (not fixed or fixed.dtype == bool):
                    return fixed if (name == "and") != bool(fixed) else other
        depth = max(map(_depth, operands)) + varies
        is_reciprocal = _is_constant(operands[0]) and operands[0] == 1
        if (
            name == "div"
            and varies
            and dtype == np.float32
            and _depth(operands[1]) < _SHALLOW - 3
            and not is_reciprocal
        ):
            return self._divide(*operands)
        if len(self._steps) > 3 * MOST_OPERATIONS:
            raise _Unfusable("has far too many operations")
        # XLA ends a loop at a costly operation, and starts from the beginning in the next.
        if depth > _SHALLOW and name in ("div", "rem", "sqrt", "exp", "log"):
            raise _Unfusable(f"has {name}")

        def make(*values: Any) -> Any:
            shape = max(each.shape for each in values) if name == "select_n" else None
            full = [each if shape in (None, each.shape) else lax.broadcast(each, shape) for each in values]
            return lax.mul(*full) if name == "mul" else primitive.bind(*full, **params)

        given = ((each.dtype, each.tobytes()) if _is_constant(each) else each for each in operands)
        identity = (name, np.dtype(dtype), params.get("y"), *given)
        return self._steps.setdefault(identity, _Step(make, operands, np.dtype(dtype), varies, depth=depth))

    def _divide(self, above: object, below: object) -> Any:
        """Divide by a reciprocal and one fused Newton step, which round to the same quotient."""

        def do(primitive: Primitive, *operands: object) -> Any:
            dtype = bool if primitive in (lax.eq_p, lax.gt_p) else np.float32
            return self._entry(primitive, list(operands), dtype, {})

        if _varies(below):  # the reciprocal of a huge number would vanish
            is_huge = do(lax.gt_p, do(lax.abs_p, below), _HUGE)
            above, below = (
                do(lax.select_n_p, is_huge, each, do(lax.mul_p, each, 1 / _HUGE)) for each in (above, below)
            )
        inverse = do(lax.div_p, np.float32(1), below)
        rough = do(lax.mul_p, above, inverse)
        lack = do(lax.sub_p, above, do(lax.mul_p, rough, below))
        quotient = do(lax.add_p, rough, do(lax.mul_p, lack, inverse))
        return do(lax.select_n_p, do(lax.eq_p, quotient, quotient), rough, quotient)

    def fold(self, primitive: Primitive, dtype: DTypeLike, batched: Batched, axis: int) -> Batched:
        parts = [batched.part(axis, at) for at in range(batched.shape[axis])]
        return reduce(lambda *pair: self.elementwise(primitive, pair, dtype), parts)

    def join(self, batched_values: Sequence[Batched], axis: int) -> Batched:
        if all(batched.is_constant for batched in batched_values):
            return super().join(batched_values, axis)
        return Batched(np.concatenate([_entries(batched) for batched in batched_values], axis))

    def apply(self, equation: Equation, inputs: list[Batched]) -> list[Batched]:
        def plain(batched: Batched, dtype: DTypeLike) -> Batched:
            is_plain = not batched.is_constant and all(map(_is_constant, batched.value.flat))
            return Batched(batched.value.astype(dtype)) if is_plain else batched

        if id(equation) in self._staged:
            return Layout(self.assume_no_nan).apply(equation, inputs)
        if any(kind.size > MOST_OPERATIONS for kind in (*equation.inputs, *equation.outputs)):
            raise _Unfusable("has too large an array")
        outputs = super().apply(equation, list(map(self.unrolled, inputs)))
        return [plain(batched, kind.dtype) for batched, kind in zip(outputs, equation.outputs, strict=True)]

    def by_vmap(self, equation: Equation, inputs: Sequence[Batched]) -> list[Batched]:
        raise _Unfusable(f"has {equation.name}")

    def random(self, equation: Equation, inputs: Sequence[Batched]) -> list[Batched]:
        raise _Unfusable("draws random numbers")

    def cond(self, equation: Equation, inputs: list[Batched]) -> list[Batched]:
        raise _Unfusable("has a branch")

    def scan(self, equation: Scan, inputs: list[Batched]) -> list[Batched]:
        fixed, carry, rows = equation.parts(inputs)
        if len(carry) < len(equation.outputs) or equation.params["length"] > MOST_OPERATIONS:
            raise _Unfusable("has a loop that stacks its results, or is too long")
        for at in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            carry = self.run(
                equation.bodies[0], [*fixed, *carry, *(Batched(batched.value[at]) for batched in rows)]
            )
        return carry

    def emit(self, results: Sequence[Any]) -> list[Any]:
        """Hand JAX the steps that the `results` need, if they are few enough."""
        needed = set(results)
        for step in reversed(self._steps.values()):
            if step in needed:
                needed.update(each for each in step.operands if not _is_constant(each))
        steps = [step for step in self._steps.values() if step in needed]
        if sum(step.varies for step in steps) > MOST_OPERATIONS:
            raise _Unfusable(f"has over {MOST_OPERATIONS} operations")
        for step in steps:
            step.value = step.make(*(each if _is_constant(each) else each.value for each in step.operands))
        return [each if _is_constant(each) else each.value for each in results]


def _staged(graph: Graph) -> Sequence[Equation]:
    """List the equations that lead to an array which the function materializes."""
    barriers = [each for each in graph.equations if each.name == "optimization_barrier"]
    return pruned(graph, [output for each in barriers for output in each.outputs]).equations


def fused(
    function: Callable[..., PyTree], *arguments: PyTree, assume_no_nan: bool = True, stores: bool = True
) -> Array | None:
    """Do as `over_frames` in one loop, or give None if `function` cannot be fused.

    It must give one array for a frame, of a single number or of a few 32-bit words.
    Without `stores`, the loop also takes in what the function and its arguments would have stored.
    """
    graph, _ = trace_frame(function, arguments)
    try:
        [kind] = graph.outputs
        if kind.size > (_MOST_WORDS if kind.dtype == np.uint32 else 1) or graph.has_effects:
            raise _Unfusable("gives too many numbers, or has side effects")
        layout = _Unrolled(assume_no_nan, _staged(graph) if stores else ())
        # An argument may be a slice at a traced place, with which the loop would not be vectorised.
        inputs = [Batched(leaf, cost=stores and leaf.shape[-1] > 1) for leaf in jax.tree.leaves(arguments)]
        [output] = layout.run(pruned(graph, graph.outputs), inputs)
        first, *others = map(jnp.ravel, layout.emit(list(layout.unrolled(output).value.flat)))
        words = in_one_loop(jnp.broadcast_arrays(first, *others)) if others else first
        return words.reshape(*output.shape, -1)
    except _Unfusable as cause:
        _log.info("A frame is not fused, as it %s.", cause)
    except Exception as error:  # the function still runs unfused
        _log.warning("Fallback to an unfused kernel, which is slower: %r", error)
    return None
