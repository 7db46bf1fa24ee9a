"""A whole small frame as one SIMD loop, for the last factor of two on the paper's networks.

The function is traced, and every entry of its small arrays becomes a vector of frames. No array axis
is left, so XLA keeps the frame in registers. The arithmetic is the same, operation for operation.

XLA cuts a long loop into functions of about 2,000 operations, each of which calls the earlier ones anew
for every value that it needs. Once LLVM stops inlining them, the work grows a thousandfold. So the
operations are counted first, and the caller times what was compiled.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .frames_last import Layout, folds, is_pure, parts_of_scan, trace_frame
from .values import Lane, constant

MOST_OPERATIONS = 3000
SLOWEST_FRAME = 1e-6  # seconds; so many operations take a tenth of that in SIMD lanes


class _Unfusable(Exception):
    """The function is too long for one loop, or uses an operation that has no place in one."""


@dataclass(eq=False)
class _Step:
    """One number of a frame. Nothing is handed to JAX before all the steps are counted."""

    make: Callable[..., Any]
    operands: Sequence[Any]  # steps, and NumPy scalars
    dtype: Any
    varies: bool  # between frames
    value: Any = None


def _is_constant(entry: Any) -> bool:
    return isinstance(entry, np.generic)


def _varies(entry: Any) -> bool:
    return not _is_constant(entry) and entry.varies


def _entries(lane: Lane) -> Any:
    """As an array of objects, each a NumPy scalar or a step."""
    if not lane.is_constant:
        return lane.value
    entries = np.empty(lane.value.shape, object)
    for index in np.ndindex(entries.shape):
        entries[index] = lane.value[index]
    return entries


class _Unrolled(Layout):
    """The equations up to the last `store` in the function's own body keep their arrays."""

    def __init__(self, trusted: bool, equations: Sequence[Any]) -> None:
        super().__init__(trusted)
        stores = [at for at, each in enumerate(equations, 1) if each.primitive.name == "optimization_barrier"]
        self._staged = set(map(id, equations[: max(stores, default=0)]))
        self._steps: dict[Any, _Step] = {}

    def unrolled(self, lane: Lane) -> Lane:
        if isinstance(lane.value, np.ndarray):
            return lane
        array = lane.store().value
        entries, varies = np.empty((*lane.shape, 1), object), lane.frames > 1
        rows = cache(lambda: lax.unstack(array.reshape((-1, lane.frames) if varies else -1)))
        for at in range(entries.size):
            step = _Step(lambda at=at: rows()[at], (), array.dtype, varies, array)
            entries.flat[at] = self._steps.setdefault((id(array), at), step)
        return Lane(entries)

    def compute(self, primitive: Any, inputs: Sequence[Lane], dtype: Any, params: Any) -> Lane:
        columns = np.broadcast_arrays(*map(_entries, inputs))
        entries = np.empty(columns[0].shape, object)
        for index in np.ndindex(entries.shape):
            entries[index] = self._entry(primitive, [column[index] for column in columns], dtype, params)
        return Lane(entries)

    def _entry(self, primitive: Any, operands: list[Any], dtype: Any, params: Any) -> Any:
        name, varies = primitive.name, any(map(_varies, operands))
        if all(map(_is_constant, operands)) and folds(name, operands, dtype):
            return self.elementwise(primitive, list(map(constant, operands)), dtype).value[0]
        if name == "select_n" and _is_constant(operands[0]):
            return operands[1 + int(operands[0])]
        if name == "convert_element_type" and operands[0].dtype == dtype:
            return operands[0]
        for fixed, other in (operands, operands[::-1]) if name in ("add", "or", "and") else ():
            if _is_constant(fixed) and (not fixed or fixed.dtype == bool):
                return fixed if (name == "and") != bool(fixed) else other
        if name == "div" and varies and not _varies(operands[1]) and dtype == np.float32:
            return self._divide(*operands)
        # XLA ends a loop at a costly operation.
        if len(self._steps) > 3 * MOST_OPERATIONS or (
            varies and name in ("div", "rem", "sqrt", "exp", "log")
        ):
            raise _Unfusable

        def make(*values: Any) -> Any:
            shape = max(each.shape for each in values) if name == "select_n" else None
            full = [each if shape in (None, each.shape) else lax.broadcast(each, shape) for each in values]
            return lax.mul(*full) if name == "mul" else primitive.bind(*full, **params)

        given = ((each.dtype, each.tobytes()) if _is_constant(each) else each for each in operands)
        identity = (name, np.dtype(dtype), params.get("y"), *given)
        return self._steps.setdefault(identity, _Step(make, operands, np.dtype(dtype), varies))

    def _divide(self, vector: _Step, scalar: Any) -> Any:
        """A reciprocal and one fused Newton step round to the same quotient."""

        def do(primitive: Any, *operands: Any) -> Any:
            return self._entry(primitive, list(operands), bool if primitive is lax.eq_p else np.float32, {})

        inverse = do(lax.div_p, np.float32(1), scalar)
        rough = do(lax.mul_p, vector, inverse)
        lack = do(lax.sub_p, vector, do(lax.mul_p, rough, scalar))
        quotient = do(lax.add_p, rough, do(lax.mul_p, lack, inverse))
        return do(lax.select_n_p, do(lax.eq_p, quotient, quotient), rough, quotient)

    def fold(self, primitive: Any, dtype: Any, lane: Lane, axis: int) -> Lane:
        parts = [lane.part(axis, at) for at in range(lane.shape[axis])]
        return reduce(lambda *pair: self.elementwise(primitive, pair, dtype), parts)

    def join(self, lanes: Sequence[Lane], axis: int) -> Lane:
        if all(lane.is_constant for lane in lanes):
            return super().join(lanes, axis)
        return Lane(np.concatenate([_entries(lane) for lane in lanes], axis))

    def apply(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        def plain(lane: Lane, dtype: Any) -> Lane:
            is_plain = not lane.is_constant and all(map(_is_constant, lane.value.flat))
            return Lane(lane.value.astype(dtype)) if is_plain else lane

        if id(equation) in self._staged:
            return Layout(self.trusted).apply(equation, inputs)
        if any(each.aval.size > MOST_OPERATIONS for each in (*equation.invars, *equation.outvars)):
            raise _Unfusable
        outputs = super().apply(equation, list(map(self.unrolled, inputs)))
        return [plain(lane, name.aval.dtype) for lane, name in zip(outputs, equation.outvars, strict=True)]

    def by_vmap(self, equation: Any, inputs: Sequence[Lane]) -> list[Lane]:
        """Only a gather at fixed places is left. JAX does it on the entries' numbers, counted from 1."""
        if equation.primitive.name != "gather" or not inputs[1].is_constant:
            raise _Unfusable
        table = np.arange(1, inputs[0].value.size + 1, dtype=np.int32).reshape(inputs[0].shape)
        with jax.ensure_compile_time_eval():
            params = equation.params | {"fill_value": 0}
            numbers = np.asarray(lax.gather_p.bind(table, inputs[1].value[..., 0], **params))
        if not numbers.all():
            raise _Unfusable
        return [Lane(inputs[0].value.reshape(-1)[numbers[..., None] - 1])]

    def cond(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        raise _Unfusable

    def scan(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        fixed, carry, rows = parts_of_scan(equation, inputs)
        if len(carry) < len(equation.outvars) or equation.params["length"] > MOST_OPERATIONS:
            raise _Unfusable
        for at in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            carry = self.run(
                equation.params["jaxpr"], [*fixed, *carry, *(Lane(lane.value[at]) for lane in rows)]
            )
        return carry

    def emit(self, result: Any) -> Any:
        """Hand JAX the steps that `result` needs, if they are few enough."""
        needed = {result}
        for step in reversed(self._steps.values()):
            if step in needed:
                needed.update(each for each in step.operands if not _is_constant(each))
        steps = [step for step in self._steps.values() if step in needed]
        if sum(step.varies for step in steps) > MOST_OPERATIONS:
            raise _Unfusable
        for step in steps:
            step.value = step.make(*(each if _is_constant(each) else each.value for each in step.operands))
        return result if _is_constant(result) else result.value


def fused(function: Callable[..., Any], *arguments: Any, trusted: bool = True) -> Any | None:
    """As `over_frames`, for a function that gives a single number a frame; None if it cannot be fused.

    One number, since XLA would compute the whole frame again for a second.
    """
    closed, _ = trace_frame(function, arguments)
    if [kind.size for kind in closed.out_avals] == [1] and is_pure(closed):
        with suppress(Exception):  # whatever the cause, the function still runs unfused
            layout = _Unrolled(trusted, closed.jaxpr.eqns)
            # An argument may be a slice at a traced place, with which the loop would not be vectorised.
            lanes = [Lane(leaf, cost=leaf.shape[-1] > 1) for leaf in jax.tree.leaves(arguments)]
            [output] = layout.run(closed, lanes)
            return jnp.reshape(layout.emit(layout.unrolled(output).value.flat[0]), (*output.shape, -1))
    return None
