"""Tracing into a `Graph`. No other module touches JAX's jaxpr classes."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .graph import Call, Cond, Constant, Equation, Graph, Scan, Variable, While

with suppress(ImportError):  # `why_unreadable` then says so
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var
    from jax.interpreters import batching, mlir

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
# A loop or a branch with any other parameter is left to JAX.
_KNOWN_PARAMS = {
    "cond": {"branches"},
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
}
_originals: ContextVar[dict[int, np.ndarray]] = ContextVar("the array behind each copy, by its id")


class UnknownJax(Exception):
    """A version of JAX that keeps its traces in a way that we cannot read."""


def _traced(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Graph, PyTree]:
    # The lambda is new each time, so JAX has kept no trace of it.
    jaxpr, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)
    return _Converter().graph(jaxpr), shapes


@cache
def why_unreadable() -> str | None:
    """Say why this JAX's traces cannot be read, or return None if they can."""
    try:
        _done_primitive()
        _traced(lambda start: jax.lax.scan(lambda x, _: (~x, ()), start, length=1), np.True_)
    except Exception as error:
        return f"this release cannot read the traces of JAX {jax.__version__} ({error!r}); upgrade omamrc_jax"
    return None


@cache
def _done_primitive() -> Primitive:
    primitive = Primitive("omamrc_done")
    primitive.def_impl(lambda flag: flag)
    primitive.def_abstract_eval(lambda flag: flag)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, flag: [flag])
    return primitive


def mark_done(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return `flag`, marked in the trace as saying that the rest of a loop would change nothing."""
    return flag if why_unreadable() else _done_primitive().bind(flag)


def is_done_mark(equation: Equation) -> bool:
    return equation.primitive is _done_primitive()


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Graph, PyTree]:
    """Trace `function`, and return its graph and the shapes of its result."""
    if cause := why_unreadable():
        raise UnknownJax(cause)
    return _traced(function, *arguments)


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause Python's collector of cycles, which the many short-lived objects of a trace set off in vain."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def arrays_as_they_are_now() -> Iterator[None]:
    """Give the graphs that are traced inside the present values of NumPy's 64-bit arrays.

    JAX keeps its 32-bit copy of such an array while any jaxpr holds it, even if the array has changed since.
    It refers weakly to each array that it has copied, which is how they are found. Its copies are only read.
    """
    if _originals.get(None) is not None:  # an outer call has found them
        yield
        return
    referents = (each() for each in gc.get_objects() if type(each) is weakref.ref)
    arrays = [each for each in referents if type(each) is np.ndarray and each.dtype.kind in "iufc"]
    narrowed = [each for each in arrays if each.dtype != jax.dtypes.canonicalize_dtype(each.dtype)]
    copies = [] if why_unreadable() else [(_copy_of(array), array) for array in narrowed]
    token = _originals.set({id(copy): array for copy, array in copies})  # `copies` keeps those ids in use
    try:
        yield
    finally:
        _originals.reset(token)


def _copy_of(array: np.ndarray) -> object:
    """Return the object that a trace holds for `array`."""
    jaxpr = jax.make_jaxpr(lambda: array)()
    [result] = _parts_of(jaxpr).outvars
    return result.val if isinstance(result, Literal) else jaxpr.consts[0]


def _parts_of(jaxpr: Any) -> Jaxpr:
    """Return the object that has the variables and equations. Before JAX 0.12, a wrapper hid it."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def _variable(atom: Var | Literal) -> Variable:
    return Variable(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None))


def _constant(atom: Var | Literal, value: object) -> Constant:
    like = _variable(atom)
    if isinstance(value, np.ndarray):
        original = _originals.get({}).get(id(value))
        value = value.copy()  # which cannot change later, and does not keep JAX's own copy alive
        if original is not None and original.shape == value.shape:
            with np.errstate(all="ignore"):
                np.copyto(np.asarray(value), original, casting="unsafe")
    return Constant(like.shape, like.dtype, value)


def _same_rank(outer: Sequence[Variable], inner: Sequence[Variable]) -> int:
    return sum(len(first.shape) == len(second.shape) for first, second in zip(outer, inner, strict=True))


class _Converter:
    """A converter of jaxprs, which converts a body once however often it is called."""

    def __init__(self) -> None:
        self._graphs: dict[int, Graph] = {}

    def graph(self, jaxpr: Any) -> Graph:
        if id(jaxpr) not in self._graphs:
            self._graphs[id(jaxpr)] = self._new_graph(_parts_of(jaxpr), getattr(jaxpr, "consts", ()))
        return self._graphs[id(jaxpr)]

    def _new_graph(self, jaxpr: Jaxpr, consts: Sequence[object]) -> Graph:
        known: dict[Var, Variable] = {atom: _variable(atom) for atom in (*jaxpr.constvars, *jaxpr.invars)}
        known |= {atom: _constant(atom, value) for atom, value in zip(jaxpr.constvars, consts, strict=False)}

        def read(atoms: Sequence[Var | Literal]) -> tuple[Variable, ...]:
            return tuple(
                _constant(each, each.val) if isinstance(each, Literal) else known[each] for each in atoms
            )

        equations = []
        for equation in jaxpr.eqns:
            known |= {atom: _variable(atom) for atom in equation.outvars}
            equations.append(self._equation(equation, read(equation.invars), read(equation.outvars)))
        return Graph(read(jaxpr.invars), tuple(equations), read(jaxpr.outvars))

    def _equation(
        self, equation: JaxprEqn, inputs: tuple[Variable, ...], outputs: tuple[Variable, ...]
    ) -> Equation:
        name = equation.primitive.name
        params = equation.params
        values = [each for value in params.values() for each in (value if type(value) is tuple else [value])]
        bodies = tuple(self.graph(each) for each in values if is_jaxpr(each))
        common: dict[str, Any] = {
            "name": name,
            "inputs": inputs,
            "outputs": outputs,
            "has_effects": bool(equation.effects),
        }
        given = {key for key, value in params.items() if value is not None}
        is_known = given <= _KNOWN_PARAMS.get(name, set())

        if name in _CALLS and len(bodies) == 1:
            return Call(**common, bodies=bodies)
        if name == "cond" and is_known:
            return Cond(**common, bodies=bodies)
        if name == "while" and is_known:
            counts = {key: params[key] for key in ("cond_nconsts", "body_nconsts")}
            test, step = (self.graph(params[key]) for key in ("cond_jaxpr", "body_jaxpr"))
            return While(**common, params=counts, bodies=(test, step))
        if name == "scan" and is_known:
            # The arrays that a scan runs along, and those that it stacks, have one more axis outside.
            carried = _same_rank(outputs, bodies[0].outputs)
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            options |= {"carried": carried, "fixed": _same_rank(inputs, bodies[0].inputs) - carried}
            return Scan(**common, params=options, bodies=bodies)
        return Equation(
            **common,
            params=equation.primitive.get_bind_params(params),
            bodies=bodies,
            primitive=equation.primitive,
            context=partial(getattr, equation.ctx, "manager"),
        )
