"""A whole small frame as one SIMD loop, for the last factor of two on the paper's networks.

The model's own functions are traced, and every entry of their small arrays becomes a vector of
frames. No array axis is left, so XLA keeps the frame in registers. The arithmetic is the model's,
operation for operation.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.network import Protocol
from .lanes import ON_CONSTANTS, Lane, Layout, constant, trace_frame

_MOST_OPERATIONS = 4000


class _Unfusable(Exception):
    """The function uses an operation that has no place in one loop."""


def is_small(protocol: Protocol) -> bool:
    """Past these sizes XLA no longer fuses a whole frame, and unrolling costs a hundredfold."""
    links, rounds = protocol.nodes * (protocol.relays + 1), protocol.max_rounds
    return (
        protocol.harq == "joint"
        and links <= 24
        and rounds <= 3
        and max(rounds, 2) * 2**protocol.sources <= 48
    )


def _divide(vector: Any, scalar: Any) -> Any:
    """XLA ends a loop at a division. A reciprocal and one fused Newton step round to the same quotient."""
    inverse = lax.div(np.float32(1), scalar)
    rough = lax.mul(vector, inverse)
    quotient = lax.add(rough, lax.mul(lax.sub(vector, lax.mul(rough, scalar)), inverse))
    return lax.select(lax.eq(quotient, quotient), quotient, rough)


def _is_constant(entry: Any) -> bool:
    return isinstance(entry, np.generic)


def _entries(lane: Lane) -> Any:
    """As an array of objects, each a NumPy scalar, a JAX scalar or a vector of frames."""
    if not lane.is_constant:
        return lane.value
    entries = np.empty(lane.value.shape, object)
    for index in np.ndindex(entries.shape):
        entries[index] = lane.value[index]
    return entries


class _Unrolled(Layout):
    def __init__(self, meets_nan: bool) -> None:
        super().__init__(meets_nan)
        self._computed: dict[Any, Any] = {}

    def compute(self, primitive: Any, inputs: Sequence[Lane], dtype: Any, params: Any) -> Lane:
        columns = np.broadcast_arrays(*map(_entries, inputs))
        entries = np.empty(columns[0].shape, object)
        for index in np.ndindex(entries.shape):
            entries[index] = self._entry(primitive, [column[index] for column in columns], dtype, params)
        return Lane(entries)

    def _entry(self, primitive: Any, operands: list[Any], dtype: Any, params: Any) -> Any:
        name = primitive.name
        if all(map(_is_constant, operands)) and name in ON_CONSTANTS:
            return self.elementwise(primitive, list(map(constant, operands)), dtype).value[0]
        if name == "select_n" and _is_constant(operands[0]):
            return operands[1 + int(operands[0])]
        if name == "convert_element_type" and operands[0].dtype == dtype:
            return operands[0]
        for fixed, other in (operands, operands[::-1]) if name in ("add", "or", "and") else ():
            if _is_constant(fixed) and (not fixed or fixed.dtype == bool):
                return fixed if (name == "and") != bool(fixed) else other
        if name == "div" and operands[0].shape and not operands[1].shape and dtype == np.float32:
            return _divide(*operands)
        if len(self._computed) > _MOST_OPERATIONS or (
            name in ("div", "rem", "exp", "log") and max(map(np.ndim, operands))
        ):
            raise _Unfusable
        identity = (
            name,
            np.dtype(dtype),
            params.get("y"),
            *((each.dtype, each.tobytes()) if _is_constant(each) else id(each) for each in operands),
        )
        if identity not in self._computed:
            shape = max(each.shape for each in operands)
            full = [
                lax.broadcast(each, shape) if name == "select_n" and each.shape != shape else each
                for each in operands
            ]
            self._computed[identity] = (primitive.bind(*full, **params), operands)
        return self._computed[identity][0]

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

        if any(isinstance(lane.value, jax.Array) for lane in inputs):
            raise _Unfusable
        outputs = super().apply(equation, inputs)
        return [plain(lane, name.aval.dtype) for lane, name in zip(outputs, equation.outvars, strict=True)]

    def by_vmap(self, equation: Any, inputs: Sequence[Lane]) -> list[Lane]:
        """Only a gather at fixed places is left, and NumPy can do the one that a table needs."""
        if equation.primitive.name == "gather" and inputs[1].is_constant and len(inputs[0].shape) == 1:
            places, shape = inputs[1].value[..., 0, 0], equation.outvars[0].aval.shape
            if places.shape == shape and np.all((places >= 0) & (places < inputs[0].shape[0])):
                return [Lane(inputs[0].value[places])]
        raise _Unfusable

    def cond(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        raise _Unfusable

    scan = cond


def fused(function: Callable[..., Any], *arguments: Any, meets_nan: bool = False) -> Any | None:
    """As `over_frames`, for a function that gives a single number a frame; None if it cannot be fused.

    One number, since XLA would compute the whole frame again for a second.
    """
    closed, _ = trace_frame(function, arguments)

    def unrolled(leaf: Any) -> Lane:
        entries = np.empty((*leaf.shape[:-1], 1), object)
        rows = leaf.reshape(-1, leaf.shape[-1]) if leaf.shape[-1] > 1 else leaf.reshape(-1)
        for at, row in enumerate(lax.unstack(rows) if leaf.size else ()):
            entries.flat[at] = row
        return Lane(entries)

    try:
        [output] = _Unrolled(meets_nan).run(closed, [unrolled(leaf) for leaf in jax.tree.leaves(arguments)])
    except _Unfusable:
        return None
    return jnp.reshape(output.value.item(), (*output.shape, -1))
