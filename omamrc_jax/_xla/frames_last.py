"""A function of one frame run on many, with the frames on the last axis of every array.

`jax.vmap` gives the same values, but puts the frames first. XLA's inner loops then run over a few
nodes or subsets, and it fills no SIMD lanes. So this walks the traced function and lays out each
operation itself. A rule takes only the parameters and types that it knows, and all else goes to
`jax.vmap`: what a later JAX brings costs speed, and never correctness.
"""

from __future__ import annotations

import logging
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial, reduce
from math import gcd, prod
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .barrier import materialize
from .graphs import jaxprs
from .graphs.graph import Call, Cond, Constant, Equation, Graph, Scan, Variable
from .graphs.rewriting import ELEMENTWISE, is_formula, pruned
from .loops import entry
from .numerics import threefry
from .values import Batched, as_array, constant

_log = logging.getLogger(__name__)

Params: TypeAlias = dict[str, Any]  # of a primitive
Primitive: TypeAlias = Any

_FOLD = 8  # terms in one pass of a reduction; past 15, XLA stores the operand instead of fusing it
_LONGEST_CHAIN = 128  # slices that one loop can read and still be vectorised
_REPEATABLE = 6  # operations that are cheaper to repeat in another loop than to store

ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(operator, name)
        for name in ["add", "sub", "mul", "neg", "xor", "eq", "ne", "lt", "le", "gt", "ge"]
    },
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"max": np.maximum, "min": np.minimum},
    "rem": lambda first, second: np.fmod(first, second) + (second == 0) * first,  # as XLA, for integers
    "convert_element_type": lambda value: value,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
}
REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
    "reduce_and": lax.and_p,
}
# Each primitive that has a rule, and the parameters that the rule understands.
_RULES = {
    **dict.fromkeys((*ELEMENTWISE, "copy", "stop_gradient", "optimization_barrier"), ""),
    **dict.fromkeys(REDUCTIONS, "axes"),
    **dict.fromkeys(("argmax", "argmin"), "axes index_dtype"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
    **dict.fromkeys(("squeeze", "rev"), "dimensions"),
    **dict.fromkeys(("convert_element_type", "bitcast_convert_type"), "new_dtype weak_type"),
    "integer_pow": "y",
    "iota": "dtype shape dimension",
    "reshape": "new_sizes",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "transpose": "permutation",
    "slice": "start_indices limit_indices strides",
    "dynamic_slice": "slice_sizes",
    "concatenate": "dimension",
    "device_put": "devices srcs copy_semantics",
    "reduce": "computation jaxpr dimensions",
}
# The primitives that only move entries, with the places of the operands that hold those entries.
_MOVES = {"gather": (0,), "scatter": (0, 2), "dynamic_update_slice": (0, 1), "slice": (0,), "tile": (0,)}
_TYPES = set(map(np.dtype, ["bool", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]))


def has_rule(equation: Equation) -> bool:
    name = equation.name
    given = {key for key, value in equation.params.items() if value is not None}
    dtypes = [each.dtype for each in (*equation.outputs, *equation.inputs)]
    if name not in _RULES or not given <= set(_RULES[name].split()) or not set(dtypes) <= _TYPES:
        return False
    return name != "bitcast_convert_type" or dtypes[0].itemsize == dtypes[1].itemsize  # or it adds an axis


def _converted(value: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Convert a constant as XLA would: a float saturates at an integer type's ends, and NaN becomes 0."""
    if value.dtype.kind != "f" or np.dtype(dtype).kind not in "iu":
        return value.astype(dtype)
    ends = np.iinfo(np.dtype(dtype).name)
    value = np.where(np.isnan(value), 0, value).astype(float)
    inside = np.where((value > ends.min) & (value < ends.max), value, 0).astype(dtype)
    least, most = np.array([ends.min, ends.max], dtype)
    return np.where(value >= ends.max, most, np.where(value <= ends.min, least, inside))


def _runs_of_entries(
    equation: Equation, inputs: Sequence[Batched], holders: Sequence[int]
) -> list[tuple[int, int, int]] | None:
    """Find where each entry of a result comes from, by applying the equation to the entries' numbers.

    Returns:
        The operand, the first entry and the length of each run of neighbours. None if the places are not
        fixed, if one lies outside its array, or if the runs are too many.
    """
    is_fixed = all(each.is_constant for at, each in enumerate(inputs) if at not in holders)
    if not holders or not is_fixed or not all(0 < each.size < 2**16 for each in equation.outputs):
        return None
    if not {each.dtype for each in equation.inputs} <= _TYPES or inputs[0].value.size >= 2**24:
        return None
    operands = [each.value[..., 0] if each.is_constant else None for each in inputs]
    for at in holders:
        operands[at] = np.arange(prod(inputs[at].shape), dtype=np.int32).reshape(inputs[at].shape) + (
            at << 24
        )
    params = dict(equation.params) | ({"fill_value": -1} if equation.name == "gather" else {})
    with jax.ensure_compile_time_eval():
        numbers = np.asarray(equation.primitive.bind(*operands, **params)).ravel()
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    if numbers.min() < 0 or len(runs) > _LONGEST_CHAIN:
        return None
    return [(*divmod(int(run[0]), 1 << 24), len(run)) for run in runs]


def _may_stop(scan: Scan) -> bool:
    """Say whether the first part of a scan's carry is a mark of `loops.repeat`."""
    [body] = scan.bodies
    return any(jaxprs.is_done_mark(each) and each.outputs == body.outputs[:1] for each in body.equations)


class Layout:
    """The rule for each primitive.

    Attributes:
        assume_no_nan: Whether the function meets no NaN, and starts each `lax.reduce` from an identity.
    """

    def __init__(self, assume_no_nan: bool) -> None:
        self.assume_no_nan = assume_no_nan
        self._in_one_loop = False

    def run(self, graph: Graph, inputs: Sequence[Batched]) -> list[Batched]:
        known = dict(zip(graph.inputs, inputs, strict=True))
        uses = Counter([*graph.outputs, *(each for equation in graph.equations for each in equation.inputs)])

        def read(variable: Variable) -> Batched:
            return (
                constant(variable.value, variable.dtype)
                if isinstance(variable, Constant)
                else known[variable]
            )

        for equation in graph.equations:
            if not any(uses[variable] for variable in equation.outputs):
                continue
            outputs = self.apply(equation, list(map(read, equation.inputs)))
            for variable, batched in zip(equation.outputs, outputs, strict=True):
                if uses[variable] > 1 and not self._in_one_loop:
                    batched.materialize(above=0 if variable in graph.outputs else _REPEATABLE)
                known[variable] = batched
        return list(map(read, graph.outputs))

    def apply(self, equation: Equation, inputs: list[Batched]) -> list[Batched]:
        name = equation.name
        params = dict(equation.params)
        if isinstance(equation, Call):
            with self.one_loop() if is_formula(equation.bodies[0]) else nullcontext():
                return self.run(equation.bodies[0], inputs)
        if isinstance(equation, Cond):
            return self.cond(equation, inputs)
        if isinstance(equation, Scan):
            return self.scan(equation, inputs)
        if jaxprs.is_done_mark(equation):
            return inputs
        if threefry.has_rule(equation):
            return self.random(equation, inputs)
        if not has_rule(equation):
            return self.moved(equation, inputs)
        if name == "reduce":
            return self.reduce(equation, inputs)
        types = (*equation.outputs, *equation.inputs)
        if name in ("device_put", "copy", "stop_gradient"):
            return inputs
        if name == "select_n" and all(case is inputs[1] for case in inputs[2:]):
            return [inputs[1]]
        if name == "optimization_barrier":
            return [batched.materialize() for batched in inputs]
        if name in ELEMENTWISE:
            return [self.elementwise(equation.primitive, inputs, types[0].dtype, params)]
        if name == "unstack":
            axis = params["axis"]
            return [inputs[0].part(axis, at).reshaped(types[0].shape) for at in range(inputs[0].shape[axis])]
        output = self.rearranged(name, params, inputs, types)
        return self.moved(equation, inputs) if output is None else [output]

    def moved(self, equation: Equation, inputs: list[Batched]) -> list[Batched]:
        """Apply an operation that moves entries to fixed places, by slices. Any other goes to vmap."""
        holders = _MOVES.get(equation.name, ())
        runs = _runs_of_entries(equation, inputs, holders)
        if runs is None:
            return self.by_vmap(equation, inputs)
        flat = {at: inputs[at].materialize().reshaped([prod(inputs[at].shape)]) for at in holders}
        joined = self.join([flat[at].part(0, first, size) for at, first, size in runs], 0)
        return [joined.reshaped(equation.outputs[0].shape)]

    def rearranged(
        self, name: str, params: Params, inputs: list[Batched], types: Sequence[Variable]
    ) -> Batched | None:
        """Apply an operation that moves or combines the entries of a frame's arrays, if it has a rule."""
        shape = types[0].shape
        dtype = types[0].dtype
        match name:
            case "iota":
                return constant(np.indices(shape, dtype)[params["dimension"]])
            case "squeeze" | "reshape":
                return inputs[0].reshaped(shape)
            case "broadcast_in_dim" if sorted(kept := params["broadcast_dimensions"]) == list(kept):
                sizes = dict(zip(kept, inputs[0].shape, strict=True))
                batched = inputs[0].materialize(above=3) if prod(shape) > prod(inputs[0].shape) else inputs[0]
                batched = batched.reshaped([sizes.get(axis, 1) for axis in range(len(shape))])
                return replace(batched.broadcast(shape, batched.frames), slicer=batched.row)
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
                    [batched.reshaped((*shape[:axis], 1, *shape[axis + 1 :])) for batched in inputs], axis
                )
            case "concatenate":
                return self.join(inputs, params["dimension"])
            case "argmax" | "argmin" if self.assume_no_nan or max(inputs[0].shape) <= _LONGEST_CHAIN:
                return self.position(inputs[0], params["axes"][0], name, dtype, types[1].dtype).reshaped(
                    shape
                )
            case _ if name in REDUCTIONS and 0 not in inputs[0].shape:
                return reduce(
                    partial(self.fold, REDUCTIONS[name], dtype), params["axes"], inputs[0]
                ).reshaped(shape)
        return None

    def elementwise(
        self, primitive: Primitive, inputs: Sequence[Batched], dtype: DTypeLike, params: Params | None = None
    ) -> Batched:
        values = [batched.value for batched in inputs]
        if all(batched.is_constant for batched in inputs) and primitive.name in ON_CONSTANTS:
            with np.errstate(all="ignore"):
                return Batched(_converted(np.asarray(ON_CONSTANTS[primitive.name](*values)), dtype))
        if primitive.name == "ne" and inputs[0] is inputs[1] and self.assume_no_nan:
            return constant(np.zeros(inputs[0].shape, bool))
        if primitive.name in ("max", "min") and dtype == np.float32 and self.assume_no_nan:
            first, second = inputs  # without the care for NaN, this is four times as fast
            beaten = self.elementwise(
                lax.gt_p if primitive.name == "max" else lax.lt_p, [first, second], bool
            )
            return replace(self.compute(lax.select_n_p, [beaten, second, first], dtype, {}), cost=beaten.cost)
        return self.compute(primitive, inputs, dtype, params or {})

    def compute(
        self, primitive: Primitive, inputs: Sequence[Batched], dtype: DTypeLike, params: Params
    ) -> Batched:
        *shape, frames = np.broadcast_shapes(*(batched.value.shape for batched in inputs))
        if not self._in_one_loop:
            for batched in inputs:
                batched.materialize(
                    above=3 if batched.value.size < prod(shape) * frames else 4 * _LONGEST_CHAIN
                )
        value = primitive.bind(*(as_array(batched.value, (*shape, frames)) for batched in inputs), **params)

        def slicer(axis: int, at: int) -> Batched:
            with self.one_loop():
                return self.elementwise(
                    primitive, [batched.row(axis, at) for batched in inputs], dtype, params
                )

        return Batched(value, 1 + sum(batched.cost for batched in inputs), slicer)

    def fold(self, primitive: Primitive, dtype: DTypeLike, batched: Batched, axis: int) -> Batched:
        """Reduce an axis by elementwise operations on slices, in steps that each leave it shorter."""
        while (length := batched.shape[axis]) > 1:
            if length <= 4 * _FOLD:
                shape = (*batched.shape[:axis], 1, *batched.shape[axis + 1 :])
                rows = [
                    batched.materialize(above=2 * _REPEATABLE).row(axis - len(shape), at)
                    for at in range(length)
                ]
                with self.one_loop():
                    total = reduce(lambda *pair: self.elementwise(primitive, pair, dtype), rows)
                return Batched(total.value, total.cost).broadcast(shape, batched.frames)
            width = -(-length // _FOLD)
            whole, rest = divmod(length, width)
            parts = [
                batched.materialize(above=_FOLD * _REPEATABLE).part(axis, index * width, width)
                for index in range(whole)
            ]
            total = reduce(lambda *pair: self.elementwise(primitive, pair, dtype), parts)
            batched = self.join([total, batched.part(axis, length - rest, rest)], axis) if rest else total
            batched.materialize()
        return batched

    def position(
        self, batched: Batched, axis: int, name: str, dtype: DTypeLike, value_dtype: np.dtype
    ) -> Batched:
        """Return the first index of the maximum or minimum."""
        length = batched.shape[axis]
        shape = (*batched.shape[:axis], 1, *batched.shape[axis + 1 :])
        if length > _LONGEST_CHAIN:
            best = self.fold(
                lax.max_p if name == "argmax" else lax.min_p, value_dtype, batched.materialize(), axis
            )
            indices = constant(np.arange(length, dtype=dtype).reshape(-1, *[1] * (len(shape) - axis - 1)))
            is_best = self.elementwise(lax.eq_p, [batched, best], bool)
            hits = self.elementwise(lax.select_n_p, [is_best, constant(length, dtype), indices], dtype)
            return self.fold(lax.min_p, dtype, hits, axis)
        rows = [batched.materialize(above=2 * _REPEATABLE).row(axis - len(shape), at) for at in range(length)]
        best = rows[0]
        index = constant(0, dtype)
        with self.one_loop():
            for at, rival in enumerate(rows[1:], start=1):
                pair = [rival, best] if name == "argmax" else [best, rival]
                if self.assume_no_nan or value_dtype.kind != "f":
                    wins = self.elementwise(lax.gt_p, pair, bool)
                else:  # the first NaN wins, and is never beaten
                    loses = self.elementwise(lax.le_p, pair, bool)
                    is_number = self.elementwise(lax.eq_p, [best, best], bool)
                    wins = self.elementwise(lax.gt_p, [is_number, loses], bool)
                best = Batched(self.elementwise(lax.select_n_p, [wins, best, rival], value_dtype).value)
                index = self.elementwise(lax.select_n_p, [wins, index, constant(at, dtype)], dtype)
        return index.broadcast(shape, index.frames)

    @contextmanager
    def one_loop(self) -> Iterator[None]:
        """Materialize nothing that is computed in here."""
        before = self._in_one_loop
        self._in_one_loop = True
        yield
        self._in_one_loop = before

    def reduce(self, equation: Equation, inputs: list[Batched]) -> list[Batched]:
        """Apply a `lax.reduce` of vectors."""
        vectors = [batched.materialize(above=_REPEATABLE) for batched in inputs[: len(equation.outputs)]]
        shape = vectors[0].shape
        axes = tuple(equation.params["dimensions"])
        if (len(shape), axes) != (1, (0,)) or not 0 < shape[0] <= _LONGEST_CHAIN:
            return self.by_vmap(equation, inputs)
        rows = [[batched.part(0, at).reshaped(()) for batched in vectors] for at in range(shape[0])]
        rows = rows if self.assume_no_nan else [inputs[len(vectors) :], *rows]
        with self.one_loop():
            return reduce(lambda so_far, row: self.run(equation.bodies[0], [*so_far, *row]), rows)

    def window(
        self, batched: Batched, starts: Sequence[Batched], shape: Sequence[int], dtypes: Sequence[DTypeLike]
    ) -> Batched:
        """Take a slice. Where its start differs between frames, each frame selects among all the slices.

        Args:
            batched: The array.
            starts: The slice's first index on each axis.
            shape: The slice's shape.
            dtypes: The type of the array and then of each start; empty if all starts are constants.
        """
        for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
            last = batched.shape[axis] - size
            if last and start.is_constant:
                batched = batched.part(axis, int(np.clip(start.value[0], 0, last)), size)
            elif last:
                picked = batched.materialize(above=_REPEATABLE).part(axis, 0, size)
                start = start.materialize(above=1)
                for at in range(1, last + 1):
                    reached = self.elementwise(lax.ge_p, [start, constant(at, dtypes[1 + axis])], bool)
                    picked = self.elementwise(
                        lax.select_n_p, [reached, picked, batched.part(axis, at, size)], dtypes[0]
                    )
                batched = picked
        return batched

    def join(self, batched_values: Sequence[Batched], axis: int) -> Batched:
        frames = max(batched.frames for batched in batched_values)
        values = [batched.broadcast(batched.shape, frames).value for batched in batched_values]
        if all(isinstance(value, np.ndarray) for value in values):
            return Batched(np.concatenate(values, axis))
        return Batched(lax.concatenate(values, axis), 1).materialize()

    def by_vmap(self, equation: Equation, inputs: Sequence[Batched]) -> list[Batched]:
        _log.debug("Fallback to vmap for one operation: no rule takes this %s.", equation.name)

        def bind(*operands: Array) -> list[Array]:
            return list(equation.apply(operands, {}))

        return [
            Batched(output, 1).materialize()
            for output in by_vmap(bind, *(batched.materialize().value for batched in inputs))
        ]

    def random(self, equation: Equation, inputs: Sequence[Batched]) -> list[Batched]:
        values = [batched.materialize().value for batched in inputs]
        return [Batched(threefry.apply(equation, values), 1).materialize()]

    def cond(self, equation: Equation, inputs: list[Batched]) -> list[Batched]:
        index, *operands = inputs
        branches = equation.bodies
        if index.is_constant:
            return self.run(branches[np.clip(index.value[0], 0, len(branches) - 1)], operands)
        if index.frames > 1:
            return self.by_vmap(equation, inputs)
        frames = max(batched.materialize().frames for batched in inputs)

        def take(branch: Graph) -> list[Array]:
            return _values(self.run(branch, [Batched(batched.value) for batched in operands]), frames)

        return [
            Batched(value)
            for value in lax.switch(index.value[0], [partial(take, branch) for branch in branches])
        ]

    def scan(self, equation: Scan, inputs: list[Batched]) -> list[Batched]:
        body = equation.bodies[0]
        length = equation.params["length"]
        fixed, start, rows = equation.parts([batched.materialize() for batched in inputs])
        frames = max((batched.frames for batched in inputs), default=1)
        carried = _values(start, frames)
        stacks = _values(rows, 1)

        def visit(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.run(body, [*map(Batched, (*(batched.value for batched in fixed), *carry, *row))])
            return _values(outputs[: len(carry)], frames), _values(outputs[len(carry) :], 1)

        def goes_on(loop: tuple[PyTree, list[Array]]) -> PyTree:
            parts = loop[1][0].reshape(gcd(frames, 16), -1)  # XLA's own reduction is slow past 32 numbers
            return (loop[0] < length) & ~lax.reduce_and(materialize(reduce(operator.and_, parts)), (0,))

        def advance(loop: tuple[PyTree, list[Array]]) -> tuple[PyTree, list[Array]]:
            return loop[0] + 1, visit(loop[1], entry(stacks, loop[0]))[0]

        if _may_stop(equation):
            return [*map(Batched, lax.while_loop(goes_on, advance, (np.int32(0), carried))[1])]
        carried, stacked = lax.scan(visit, carried, stacks, length, equation.params["reverse"])
        return [*map(Batched, (*carried, *stacked))]


def _values(batched_values: Sequence[Batched], frames: int) -> list[Array]:
    values = [
        batched.materialize().broadcast(batched.shape, max(frames, batched.frames)).value
        for batched in batched_values
    ]
    return [as_array(value, value.shape) for value in values]


def trace_frame(function: Callable[..., PyTree], arguments: PyTree) -> tuple[Graph, PyTree]:
    """Return the function's graph for one frame, and the structure of its result."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
    graph, shapes = jaxprs.trace(function, *one)
    return graph, jax.tree.structure(shapes)


def by_vmap(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Do as `over_frames`, by JAX alone."""
    axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, arguments)
    squeezed = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], arguments)
    frames = max((leaf.shape[-1] for leaf in jax.tree.leaves(arguments)), default=1)
    return jax.vmap(function, axes, -1)(*squeezed) if frames > 1 else shared(function(*squeezed))


def over_frames(function: Callable[..., PyTree], *arguments: PyTree, assume_no_nan: bool = True) -> PyTree:
    """Apply `function` to each frame. Every array, given or returned, has a last axis of frames or of 1.

    Args:
        function: Takes the arrays of one frame.
        *arguments: Its arguments. An array whose last axis has length 1 is shared by all frames.
        assume_no_nan: As in `Layout`. It is false for a user's code.
    """
    if jaxprs.why_unreadable():
        return by_vmap(function, *arguments)
    graph, structure = trace_frame(function, arguments)
    if graph.has_effects:
        _log.info("Fallback to vmap: the function prints, or writes to a Ref.")
        return by_vmap(function, *arguments)
    if any(map(threefry.is_other_cipher, graph.all_equations())):
        _log.info("Fallback to vmap: the function draws from another generator than JAX's default.")
        return by_vmap(function, *arguments)
    try:
        outputs = Layout(assume_no_nan).run(
            pruned(graph, graph.outputs), [Batched(leaf) for leaf in jax.tree.leaves(arguments)]
        )
        return jax.tree.unflatten(structure, _values(outputs, 1))
    except Exception as error:  # `vmap` then runs it, or says what is wrong
        _log.warning("Fallback to vmap, which is slower, as the frames could not be put last: %r", error)
        return by_vmap(function, *arguments)


def shared(tree: PyTree) -> PyTree:
    """Mark arrays as the same in all frames, for `over_frames`."""
    return jax.tree.map(lambda leaf: leaf[..., None], tree)
