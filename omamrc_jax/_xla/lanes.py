"""Running a function of one frame on many, with the frames on the last axis of every array.

`jax.vmap` gives the same values, but puts the frames first. XLA's inner loops then run over a few
nodes or subsets, and it fills no SIMD lanes. So this walks the traced function and lays out each
operation itself. One that has no rule here goes to `jax.vmap`, so any function works.

Every value has that last axis. It has length 1 for a value that all frames share.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

_FOLD = 8  # terms in one pass of a reduction; past 15, XLA stores the operand instead of fusing it
_LONGEST_CHAIN = 128  # slices that one loop can read and still be vectorised
_REPEATABLE = 6  # operations that are cheaper to repeat in another loop than to store

ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge")
    },
    **{
        "and": operator.and_,
        "or": operator.or_,
        "xor": operator.xor,
        "not": operator.invert,
        "max": np.maximum,
        "min": np.minimum,
    },
    "convert_element_type": lambda value: value,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
}
ELEMENTWISE = {
    *ON_CONSTANTS,
    *("div", "rem", "abs", "sign", "floor", "is_finite", "integer_pow", "square", "population_count"),
    *(
        "shift_left",
        "shift_right_logical",
        "shift_right_arithmetic",
        "clamp",
        "bitcast_convert_type",
        "exp",
        "log",
    ),
}
REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
    "reduce_and": lax.and_p,
}
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


@dataclass
class Lane:
    """A value, and the operations that XLA would repeat for each use of it."""

    value: Any
    cost: int = 0
    # Computes one slice alone, from slices of the operands, so that the whole is never stored.
    slicer: Callable[[int, int], Lane] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape[:-1]

    @property
    def frames(self) -> int:
        return self.value.shape[-1]

    @property
    def is_constant(self) -> bool:
        return isinstance(self.value, np.ndarray) and self.value.dtype != object

    def store(self, above: int = 0) -> Lane:
        """Have XLA compute it once, in a loop of its own."""
        if self.cost > above:
            self.value, self.cost, self.slicer = lax.optimization_barrier(self.value), 0, None
        return self

    def view(self, rearrange: Callable[[Any, Any], Any]) -> Lane:
        return Lane(rearrange(np if isinstance(self.value, np.ndarray) else jnp, self.value), self.cost)

    def part(self, axis: int, first: int, size: int = 1) -> Lane:
        if isinstance(self.value, np.ndarray):
            return Lane(self.value[(slice(None),) * axis + (slice(first, first + size),)])
        return Lane(lax.slice_in_dim(self.value, first, first + size, axis=axis), self.cost)

    def row(self, axis: int, at: int) -> Lane:
        """One slice along `axis`, which counts from the end. Constant axes may shrink to 1."""
        if -axis > len(self.shape) or self.shape[axis] == 1:
            return self
        return self.slicer(axis, at) if self.slicer else self.part(axis + len(self.shape), at)

    def reshaped(self, shape: Sequence[int]) -> Lane:
        return (
            self if self.shape == tuple(shape) else Lane(self.value.reshape(*shape, self.frames), self.cost)
        )

    def spread(self, shape: Sequence[int], frames: int) -> Lane:
        if self.value.shape == (*shape, frames):
            return self
        if isinstance(self.value, np.ndarray):
            return Lane(np.broadcast_to(self.value, (*shape, frames)))
        return Lane(_as_array(self.value, (*shape, frames)), self.cost)


def constant(value: Any, dtype: Any = None) -> Lane:
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        return Lane(value[..., None])
    return Lane(np.asarray(value, dtype)[..., None])


class Layout:
    """The rules. `meets_nan` keeps JAX's treatment of NaN in a maximum, at four times the cost."""

    def __init__(self, meets_nan: bool) -> None:
        self.meets_nan = meets_nan
        self._in_one_loop = False

    def run(self, closed: Any, inputs: Sequence[Lane]) -> list[Lane]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known |= {
            name: constant(value, name.aval.dtype)
            for name, value in zip(jaxpr.constvars, closed.consts, strict=True)
        }
        operands = [*jaxpr.outvars, *(name for equation in jaxpr.eqns for name in equation.invars)]
        results = {name for name in jaxpr.outvars if not isinstance(name, Literal)}
        uses = Counter(name for name in operands if not isinstance(name, Literal))

        def read(name: Any) -> Lane:
            return constant(name.val, name.aval.dtype) if hasattr(name, "val") else known[name]

        for equation in jaxpr.eqns:
            if equation.effects or any(uses[name] for name in equation.outvars):
                outputs = self.apply(equation, [read(name) for name in equation.invars])
                for name, lane in zip(equation.outvars, outputs, strict=True):
                    is_reused = uses[name] > 1 and not self._in_one_loop
                    known[name] = (
                        lane.store(above=0 if name in results else _REPEATABLE) if is_reused else lane
                    )
        return [read(name) for name in jaxpr.outvars]

    def apply(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if name in ("cond", "scan", "reduce"):
            return getattr(self, name)(equation, inputs)
        types = [variable.aval for variable in (*equation.outvars, *equation.invars)]
        if any(jnp.issubdtype(kind.dtype, jax.dtypes.extended) for kind in types):
            return self.by_vmap(equation, inputs)
        if name in ("device_put", "copy", "stop_gradient"):
            return inputs
        if name == "optimization_barrier":
            return [lane.store() for lane in inputs]
        if name in ELEMENTWISE:
            return [self.elementwise(equation.primitive, inputs, types[0].dtype, params)]
        if name == "unstack":
            axis = params["axis"]
            return [inputs[0].part(axis, at).reshaped(types[0].shape) for at in range(inputs[0].shape[axis])]
        output = self.rearranged(name, params, inputs, types)
        return self.by_vmap(equation, inputs) if output is None else [output]

    def rearranged(self, name: str, params: Any, inputs: list[Lane], types: Sequence[Any]) -> Lane | None:
        """The operations that move or combine the entries of a frame's arrays."""
        shape, dtype = types[0].shape, types[0].dtype
        match name:
            case "iota":
                return constant(np.indices(shape, dtype)[params["dimension"]])
            case "squeeze" | "reshape" if params.get("dimensions") is None or name == "squeeze":
                return inputs[0].reshaped(shape)
            case "broadcast_in_dim":
                sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=True))
                lane = inputs[0].store(above=3) if prod(shape) > prod(inputs[0].shape) else inputs[0]
                lane = lane.reshaped([sizes.get(axis, 1) for axis in range(len(shape))])
                return replace(lane.spread(shape, lane.frames), slicer=lane.row)
            case "transpose":
                return inputs[0].view(
                    lambda xp, value: xp.transpose(value, (*params["permutation"], len(shape)))
                )
            case "rev":
                return inputs[0].view(lambda xp, value: xp.flip(value, params["dimensions"]))
            case "slice" if all(stride == 1 for stride in params["strides"] or ()):
                return self.window(
                    inputs[0], [constant(first) for first in params["start_indices"]], shape, []
                )
            case "dynamic_slice" if all(size <= _LONGEST_CHAIN for size in inputs[0].shape):
                return self.window(inputs[0], inputs[1:], shape, [kind.dtype for kind in types[1:]])
            case "stack":
                axis = params["axis"]
                return self.join(
                    [lane.reshaped((*shape[:axis], 1, *shape[axis + 1 :])) for lane in inputs], axis
                )
            case "concatenate":
                return self.join(inputs, params["dimension"])
            case "argmax" | "argmin" if not self.meets_nan:
                return self.position(inputs[0], params["axes"][0], name, dtype, types[1].dtype).reshaped(
                    shape
                )
            case _ if name in REDUCTIONS and 0 not in inputs[0].shape:
                return reduce(
                    partial(self.fold, REDUCTIONS[name], dtype), params["axes"], inputs[0]
                ).reshaped(shape)
        return None

    def elementwise(self, primitive: Any, inputs: Sequence[Lane], dtype: Any, params: Any = None) -> Lane:
        if all(lane.is_constant for lane in inputs) and primitive.name in ON_CONSTANTS:
            with np.errstate(all="ignore"):
                return Lane(
                    np.asarray(ON_CONSTANTS[primitive.name](*(lane.value for lane in inputs))).astype(dtype)
                )
        if primitive.name == "ne" and inputs[0] is inputs[1] and not self.meets_nan:
            return constant(np.zeros(inputs[0].shape, bool))
        if primitive.name in ("max", "min") and dtype == np.float32 and not self.meets_nan:
            first, second = inputs
            beaten = self.elementwise(
                lax.gt_p if primitive.name == "max" else lax.lt_p, [first, second], bool
            )
            return replace(self.compute(lax.select_n_p, [beaten, second, first], dtype, {}), cost=beaten.cost)
        return self.compute(primitive, inputs, dtype, params or {})

    def compute(self, primitive: Any, inputs: Sequence[Lane], dtype: Any, params: Any) -> Lane:
        *shape, frames = np.broadcast_shapes(*(lane.value.shape for lane in inputs))
        if not self._in_one_loop:
            for lane in inputs:
                lane.store(above=3 if lane.value.size < prod(shape) * frames else 4 * _LONGEST_CHAIN)
        value = primitive.bind(*(_as_array(lane.value, (*shape, frames)) for lane in inputs), **params)

        def slicer(axis: int, at: int) -> Lane:
            with self.one_loop():
                return self.elementwise(primitive, [lane.row(axis, at) for lane in inputs], dtype, params)

        return Lane(value, 1 + sum(lane.cost for lane in inputs), slicer)

    def fold(self, primitive: Any, dtype: Any, lane: Lane, axis: int) -> Lane:
        """A reduction as elementwise operations on slices, in passes that leave the axis shorter."""
        while (length := lane.shape[axis]) > 1:
            if length <= 4 * _FOLD:
                shape = (*lane.shape[:axis], 1, *lane.shape[axis + 1 :])
                rows = [lane.store(above=2 * _REPEATABLE).row(axis - len(shape), at) for at in range(length)]
                with self.one_loop():
                    total = reduce(lambda *pair: self.elementwise(primitive, pair, dtype), rows)
                return Lane(total.value, total.cost).spread(shape, lane.frames)
            width = -(-length // _FOLD)
            whole, rest = divmod(length, width)
            parts = [
                lane.store(above=_FOLD * _REPEATABLE).part(axis, index * width, width)
                for index in range(whole)
            ]
            total = reduce(lambda *pair: self.elementwise(primitive, pair, dtype), parts)
            lane = self.join([total, lane.part(axis, length - rest, rest)], axis) if rest else total
            lane.store()
        return lane

    def position(self, lane: Lane, axis: int, name: str, dtype: Any, value_dtype: Any) -> Lane:
        """The first index of the maximum or minimum."""
        length, shape = lane.shape[axis], (*lane.shape[:axis], 1, *lane.shape[axis + 1 :])
        if length > _LONGEST_CHAIN:
            best = self.fold(lax.max_p if name == "argmax" else lax.min_p, value_dtype, lane.store(), axis)
            indices = constant(np.arange(length, dtype=dtype).reshape(-1, *[1] * (len(shape) - axis - 1)))
            is_best = self.elementwise(lax.eq_p, [lane, best], bool)
            hits = self.elementwise(lax.select_n_p, [is_best, constant(length, dtype), indices], dtype)
            return self.fold(lax.min_p, dtype, hits, axis)
        rows = [lane.store(above=2 * _REPEATABLE).row(axis - len(shape), at) for at in range(length)]
        best, index = rows[0], constant(0, dtype)
        with self.one_loop():
            for at, rival in enumerate(rows[1:], start=1):
                wins = self.elementwise(lax.gt_p if name == "argmax" else lax.lt_p, [rival, best], bool)
                best = Lane(self.elementwise(lax.select_n_p, [wins, best, rival], value_dtype).value)
                index = self.elementwise(lax.select_n_p, [wins, index, constant(at, dtype)], dtype)
        return index.spread(shape, index.frames)

    @contextmanager
    def one_loop(self) -> Iterator[None]:
        """Store nothing that is computed in here."""
        before, self._in_one_loop = self._in_one_loop, True
        yield
        self._in_one_loop = before

    def reduce(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        """A `lax.reduce` of vectors. Its initial values are identities, so they can be left out."""
        vectors = [lane.store(above=_REPEATABLE) for lane in inputs[: len(equation.outvars)]]
        if len(vectors[0].shape) != 1 or not 0 < vectors[0].shape[0] <= _LONGEST_CHAIN:
            return self.by_vmap(equation, inputs)
        rows = [[lane.part(0, at).reshaped(()) for lane in vectors] for at in range(vectors[0].shape[0])]
        with self.one_loop():
            return reduce(lambda so_far, row: self.run(equation.params["jaxpr"], [*so_far, *row]), rows)

    def window(self, lane: Lane, starts: Sequence[Lane], shape: Sequence[int], dtypes: Sequence[Any]) -> Lane:
        """A slice. Where its start differs between frames, each frame selects among all the slices."""
        for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
            last = lane.shape[axis] - size
            if last and start.is_constant:
                lane = lane.part(axis, int(np.clip(start.value[0], 0, last)), size)
            elif last:
                picked = lane.store(above=_REPEATABLE).part(axis, 0, size)
                start = start.store(above=1)
                for at in range(1, last + 1):
                    reached = self.elementwise(lax.ge_p, [start, constant(at, dtypes[1 + axis])], bool)
                    picked = self.elementwise(
                        lax.select_n_p, [reached, picked, lane.part(axis, at, size)], dtypes[0]
                    )
                lane = picked
        return lane

    def join(self, lanes: Sequence[Lane], axis: int) -> Lane:
        frames = max(lane.frames for lane in lanes)
        values = [lane.spread(lane.shape, frames).value for lane in lanes]
        if all(isinstance(value, np.ndarray) for value in values):
            return Lane(np.concatenate(values, axis))
        return Lane(lax.concatenate(values, axis), 1).store()

    def by_vmap(self, equation: Any, inputs: Sequence[Lane]) -> list[Lane]:
        def bind(*operands: Any) -> list[Any]:
            outputs = equation.primitive.bind(*operands, **equation.params)
            return list(outputs) if equation.primitive.multiple_results else [outputs]

        axes = [-1 if lane.frames > 1 else None for lane in inputs]
        operands = [
            lane.store().value if axis else lane.value[..., 0]
            for lane, axis in zip(inputs, axes, strict=True)
        ]
        if not any(axes):
            return [Lane(output[..., None], 1).store() for output in bind(*operands)]
        return [Lane(output, 1).store() for output in jax.vmap(bind, axes, -1)(*operands)]

    def cond(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        index, *operands = inputs
        branches = equation.params["branches"]
        if index.is_constant:
            return self.run(branches[int(index.value[0])], operands)
        if index.frames > 1:
            return self.by_vmap(equation, inputs)
        frames = max(lane.store().frames for lane in inputs)

        def take(branch: Any) -> list[Any]:
            return _values(self.run(branch, [Lane(lane.value) for lane in operands]), frames)

        return [
            Lane(value)
            for value in lax.switch(index.value[0], [partial(take, branch) for branch in branches])
        ]

    def scan(self, equation: Any, inputs: list[Lane]) -> list[Lane]:
        """A `lax.map`. A scan that carries something goes to `jax.vmap`."""
        body = equation.params["jaxpr"]
        if any(
            outer.aval.ndim == inner.aval.ndim
            for outer, inner in zip(equation.outvars, body.jaxpr.outvars, strict=True)
        ):
            return self.by_vmap(equation, inputs)
        fixed = sum(
            len(lane.store().shape) == name.aval.ndim
            for lane, name in zip(inputs, body.jaxpr.invars, strict=True)
        )

        def visit(rows: Sequence[Any]) -> list[Any]:
            return _values(
                self.run(body, [Lane(value) for value in (*(lane.value for lane in inputs[:fixed]), *rows)]),
                1,
            )

        if fixed == len(inputs):
            return self.by_vmap(equation, inputs)
        return [Lane(value) for value in lax.map(visit, [lane.value for lane in inputs[fixed:]])]


def _as_array(value: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast to `shape`. A constant is broadcast in the program, which keeps the program small."""
    if isinstance(value, np.ndarray):
        value = value[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in value.strides)]
        is_uniform = value.size and (value == value.flat[0]).all()
        value = value.flat[0] if is_uniform else np.ascontiguousarray(value)
    elif value.shape == shape:
        return value
    return lax.broadcast_in_dim(value, shape, tuple(range(len(shape) - value.ndim, len(shape))))


def _values(lanes: Sequence[Lane], frames: int) -> list[Any]:
    values = [lane.store().spread(lane.shape, max(frames, lane.frames)).value for lane in lanes]
    return [_as_array(value, value.shape) for value in values]


def trace_frame(function: Callable[..., Any], arguments: Any) -> tuple[Any, Any]:
    """The function's program for one frame, and the structure of its result."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    return closed, jax.tree.structure(shapes)


def over_frames(function: Callable[..., Any], *arguments: Any, meets_nan: bool = False) -> Any:
    """`function` of each frame. Every array, given or returned, has a last axis of frames or of length 1."""
    closed, structure = trace_frame(function, arguments)
    outputs = Layout(meets_nan).run(closed, [Lane(leaf) for leaf in jax.tree.leaves(arguments)])
    return jax.tree.unflatten(structure, _values(outputs, 1))


def shared(tree: Any) -> Any:
    """Arrays that hold for all frames, as `over_frames` takes them."""
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def store(tree: Any) -> Any:
    """Compute each array once, where XLA would repeat the work in each of its users."""
    return jax.tree.map(lax.optimization_barrier, tree)
