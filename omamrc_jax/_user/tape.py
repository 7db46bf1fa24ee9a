"""Stand-ins for the values of `parameters`, and the tape that notes what Python does with them.

A bare tracer would turn `1 - 1e-12` into 1, overflow at `2**40`, and fail at an `if`. A stand-in leaves such
work to Python, and becomes a tracer only where it enters JAX. The tape then repeats that work for any other
value, with no new trace.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._scenario.parameters import Values
from .blame import is_asked_by_jax

_PLAIN = int | float | complex | np.generic | np.ndarray


class _Place(NamedTuple):
    """The result of an earlier step. The parameters themselves come first."""

    at: int


class _Step(NamedTuple):
    operation: Callable[..., Any]
    operands: tuple[Any, ...]

    def result(self, earlier: list[Any]) -> Any:
        return self.operation(*(earlier[each.at] if type(each) is _Place else each for each in self.operands))


def _itself(value: Any) -> Any:
    return value


class Tape:
    """The Python arithmetic of one call, and the facts about its values that the trace rests on.

    Args:
        values: The parameters.
        free: Those that get stand-ins. The trace holds only for the present values of the others.
        tracers: The tracer for each place that enters JAX. Without them, its plain value enters.

    Attributes:
        entering: The type of each place that has entered JAX.
    """

    def __init__(
        self, values: Values, free: Collection[str] = (), tracers: Mapping[int, Array] | None = None
    ) -> None:
        self._values = values
        self._free = free
        self._tracers = tracers
        self._results: list[Any] = list(values.values())
        self._steps: list[_Step] = []
        self._facts: list[tuple[_Step, Any]] = []
        self.entering: dict[int, Any] = {}
        for at, name in enumerate(values):
            if name not in free:
                self.fact(_itself, at)

    def stand_ins(self) -> dict[str, Any]:
        """Return the keywords to call the function with."""
        pairs = enumerate(self._values.items())
        return {name: StandIn(self, at) if name in self._free else value for at, (name, value) in pairs}

    def value(self, at: int) -> Any:
        return self._results[at]

    def step(self, operation: Callable[..., Any], *operands: Any) -> Any:
        """Do an operation on plain numbers and stand-ins, and note it."""
        places = [_Place(each.at) if isinstance(each, StandIn) else each for each in operands]
        step = _Step(
            operation, tuple(each.copy() if isinstance(each, np.ndarray) else each for each in places)
        )
        result = self._tried(step)
        if isinstance(result, bool | np.bool_):  # `is` and `match` know it by its identity
            self._facts.append((step, result))
            return result
        self._steps.append(step)
        self._results.append(result)
        return StandIn(self, len(self._results) - 1)

    def fact(self, question: Callable[[Any], Any], at: int) -> Any:
        """Give Python a plain answer, such as that to an `if`. Other values must give the same one."""
        step = _Step(question, (_Place(at),))
        answer = self._tried(step)
        self._facts.append((step, answer))
        return answer

    def _tried(self, step: _Step) -> Any:
        try:
            return step.result(self._results)
        except Exception:  # the function may catch it, and go another way for these values alone
            for each in (each for each in step.operands if type(each) is _Place):
                self.fact(_itself, each.at)
            raise

    def enter(self, at: int) -> Any:
        """Return what JAX gets for a place."""
        self.entering[at] = jax.typeof(self._results[at])
        return self._results[at] if self._tracers is None else self._tracers[at]

    def repeats(self, other: Tape) -> bool:
        """Say whether the same places of both tapes hold the same things."""

        def outline(steps: list[_Step]) -> list[object]:
            return [
                (step.operation, [each for each in step.operands if type(each) is _Place]) for step in steps
            ]

        return outline(self._steps) == outline(other._steps) and self.entering == other.entering

    @property
    def read(self) -> set[str]:
        """The parameters that anything was done with."""
        steps = [*self._steps, *(step for step, _ in self._facts)]
        places = {each.at for step in steps for each in step.operands if type(each) is _Place}
        return {name for at, name in enumerate(self._values) if at in places or at in self.entering}

    @np.errstate(all="raise")  # as the function itself may
    def arguments(self, values: Values) -> tuple[np.ndarray, ...] | None:
        """Return the numbers that enter JAX at other `values`, or None if those need another trace."""
        results = [values[name] for name in self._values]
        if list(map(type, results)) != list(map(type, self._values.values())):
            return None
        try:
            for step in self._steps:
                results.append(step.result(results))
            if not all(np.array_equal(step.result(results), answer) for step, answer in self._facts):
                return None
            if any(jax.typeof(results[at]) != like for at, like in self.entering.items()):
                return None
        except Exception:  # a new trace will meet the same fault, and say where it lies
            return None
        return tuple(np.asarray(results[at], self.entering[at].dtype) for at in sorted(self.entering))


@jax.tree_util.register_pytree_node_class
class StandIn:
    """A number that Python computes with as usual, while a tape takes notes."""

    def __init__(self, tape: Tape, at: int) -> None:
        self.tape = tape
        self.at = at

    # JAX takes it as an argument of `jax.numpy`, and as a pytree in `jit`, `scan` and `cond`.

    def __jax_array__(self) -> Array:
        # A plain value stays plain, or JAX would trace other constants than it does for the number itself.
        return self.tape.enter(self.at)

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [self.tape.enter(self.at)], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Any]) -> Any:
        return leaves[0]

    # JAX also reads these. Anyone else is told what a plain number would tell.

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return StandIn if is_asked_by_jax() else self.tape.fact(type, self.at)

    def __getattr__(self, name: str) -> Any:
        if name in ("tape", "at"):  # while a copy is made
            raise AttributeError(name)
        if not is_asked_by_jax():
            if hasattr(self.tape.fact(type, self.at), name):
                return getattr(self.plain(), name)
            raise AttributeError(name)
        if name not in ("aval", "dtype", "shape", "ndim"):
            raise AttributeError(name)
        like = jax.typeof(self.tape.value(self.at))
        return like if name == "aval" else getattr(like, name)

    # Python and NumPy get the plain value where they need it.

    def plain(self) -> Any:
        """Return its value, which binds the trace to that value."""
        return self.tape.fact(_itself, self.at)

    def __bool__(self) -> bool:
        return self.tape.fact(bool, self.at)

    def __int__(self) -> int:
        return self.tape.fact(int, self.at)

    def __index__(self) -> int:
        if not hasattr(self.tape.fact(type, self.at), "__index__"):  # JAX tries this on any exponent
            raise TypeError("a real number cannot be an index")
        return self.tape.fact(operator.index, self.at)

    def __float__(self) -> float:
        return float(self.plain())

    def __hash__(self) -> int:
        return hash(self.plain())

    def __repr__(self) -> str:
        return repr(self.plain())

    def __format__(self, style: str) -> str:
        return format(self.plain(), style)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.plain(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        is_simple = method == "__call__" and ufunc.nout == 1 and not options
        if is_simple and all(isinstance(each, _PLAIN | StandIn) for each in operands):
            return self.tape.step(ufunc, *operands)
        return getattr(ufunc, method)(
            *(each.plain() if isinstance(each, StandIn) else each for each in operands), **options
        )

    def __round__(self, *digits: int) -> Any:
        return self.tape.step(round, self, *digits)


def _binary(operation: Callable[[Any, Any], Any], is_swapped: bool, self: StandIn, other: Any) -> Any:
    order = -1 if is_swapped else 1
    if isinstance(other, jax.Array):
        return operation(*(self.tape.enter(self.at), other)[::order])
    if isinstance(other, _PLAIN | StandIn):
        return self.tape.step(operation, *(self, other)[::order])
    return NotImplemented


def _define(name: str, method: Callable[..., Any]) -> None:
    setattr(StandIn, f"__{name}__", lambda *operands: method(*operands))


for _name in (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "lshift",
    "rshift",
    "and",
    "or",
    "xor",
):
    _define(_name, partial(_binary, getattr(operator, f"__{_name}__"), False))
    _define(f"r{_name}", partial(_binary, getattr(operator, f"__{_name}__"), True))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    _define(_name, partial(_binary, getattr(operator, _name), False))
for _unary in (operator.neg, operator.pos, operator.abs, operator.invert, math.floor, math.ceil, math.trunc):
    _define(_unary.__name__, partial(lambda operation, self: self.tape.step(operation, self), _unary))
