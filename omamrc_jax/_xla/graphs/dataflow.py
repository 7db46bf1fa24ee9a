"""Facts that can be proved of a graph: what its results depend on, and which of them are equal."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .graph import Call, Cond, Constant, Equation, Graph, Scan, Variable, While
from .jaxprs import is_jaxpr

Fact = TypeVar("Fact")
Marks: TypeAlias = frozenset[Hashable]

UNMARKED: Marks = frozenset()


def numbers_of(constant: Constant) -> np.ndarray:
    """Return a constant's value in NumPy. A random key gives its words."""
    if jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return np.asarray(jax.random.key_data(constant.value))
    return np.asarray(constant.value, constant.dtype)


def _described(value: object) -> str:
    """Write a primitive's parameter as text that is the same in every process and terminal."""
    if is_jaxpr(value):  # it is among the equation's bodies
        return "body"
    if type(value) in (tuple, list):
        return f"({','.join(map(_described, value))})"  # type: ignore[call-overload]
    if isinstance(value, np.ndarray):
        return value.tobytes().hex()
    return re.sub(r" at (0x[0-9a-f]+|\S+:\d+)|\x1b\[[\d;]*m", "", repr(value))


def _operation(equation: Equation) -> str:
    params = [f"{key}={_described(value)}" for key, value in sorted(equation.params.items())]
    return " ".join([equation.name, *params])


def digest(text: str, arrays: Iterable[object] = ()) -> str:
    content = b"".join(np.asarray(each).tobytes() for each in arrays)
    return hashlib.sha256(text.encode() + content).hexdigest()[:16]


def structure_digest(graph: Graph) -> str:
    """Digest all that a graph computes, apart from the values of its constants."""
    names: dict[object, int] = {}
    lines = []

    def listed(variables: Sequence[Variable]) -> str:
        for each in variables:
            if each not in names:
                names[each] = len(names)
                lines.append(f"{type(each).__name__} {each.dtype} {each.shape}")
        return str([names[each] for each in variables])

    def written(graph: Graph) -> int:
        if graph not in names:
            names[graph] = len(names)
            lines.append(listed(graph.inputs))
            for equation in graph.equations:
                bodies = list(map(written, equation.bodies))
                lines.append(f"{_operation(equation)} {listed(equation.inputs + equation.outputs)} {bodies}")
            lines.append(listed(graph.outputs))
        return names[graph]

    written(graph)
    return digest("\n".join(lines))


def _follow(
    graph: Graph,
    inputs: Sequence[Fact],
    of_constant: Callable[[Constant], Fact],
    of_equation: Callable[[Equation, list[Fact]], Sequence[Fact]],
) -> list[Fact]:
    """Carry a fact about each variable from the inputs to the outputs."""
    known = dict(zip(graph.inputs, inputs, strict=True))

    def read(variable: Variable) -> Fact:
        return of_constant(variable) if isinstance(variable, Constant) else known[variable]

    for equation in graph.equations:
        known.update(
            zip(equation.outputs, of_equation(equation, list(map(read, equation.inputs))), strict=True)
        )
    return list(map(read, graph.outputs))


def _settled(advance: Callable[[list[Fact]], list[Fact]], carry: list[Fact]) -> list[Fact]:
    """Advance the facts about a loop's carry until they hold for any number of turns."""
    while (following := advance(carry)) != carry:
        carry = following
    return carry


def dependence(
    graph: Graph, inputs: Sequence[Marks], adds: Callable[[Equation, Marks], Marks] = lambda *_: UNMARKED
) -> list[Marks]:
    """Find the marks that may reach each output, through loops and branches too.

    Args:
        graph: The function.
        inputs: The marks of each input.
        adds: Gives the marks that an equation adds to those of its operands.
    """
    stored: set[Hashable] = set()  # the marks of all that was written to a `Ref`

    @cache
    def through(graph: Graph, *inputs: Marks) -> list[Marks]:
        return _follow(graph, inputs, lambda _: UNMARKED, of_equation)

    def joined(old: Sequence[Marks], new: Sequence[Marks]) -> list[Marks]:
        return list(map(frozenset.union, old, new))

    def of_equation(equation: Equation, inputs: list[Marks]) -> Sequence[Marks]:
        bodies = equation.bodies
        if equation.has_effects and "debug" not in equation.name:
            stored.update(*inputs)
        if isinstance(equation, Call):
            return through(bodies[0], *inputs)
        if isinstance(equation, Cond):
            results = [through(body, *inputs[1:]) for body in bodies]
            return [inputs[0].union(*each) for each in zip(*results, strict=True)]
        if isinstance(equation, Scan):
            fixed, start, rows = equation.parts(inputs)
            carry = _settled(lambda carry: joined(carry, through(bodies[0], *fixed, *carry, *rows)), start)
            return [*carry, *through(bodies[0], *fixed, *carry, *rows)[len(carry) :]]
        if isinstance(equation, While):
            for_test, for_step, start = equation.parts(inputs)
            carry = _settled(lambda carry: joined(carry, through(bodies[1], *for_step, *carry)), start)
            [turns] = through(bodies[0], *for_test, *carry)
            return [each | turns for each in carry]
        marks = UNMARKED.union(*inputs)
        inner = [each for body in bodies for each in body.all_equations()]
        return [marks.union(*(adds(each, marks) for each in (equation, *inner)))] * len(equation.outputs)

    return [each | stored for each in through(graph, *inputs)]


def reads(graph: Graph, is_chosen: Sequence[bool]) -> bool:
    """Say whether any output may depend on the chosen inputs."""
    return any(dependence(graph, [frozenset([True]) if each else UNMARKED for each in is_chosen]))


def value_numbers(graph: Graph) -> list[int]:
    """Give each output a number, which two share only if they are equal for every input.

    This is global value numbering. Outputs with different numbers may still be equal.
    """
    numbers: dict[Hashable, int] = {}

    def number(*expression: Hashable) -> int:
        return numbers.setdefault(expression, len(numbers))

    def unknown() -> int:
        return number(object())

    def of_constant(constant: Constant) -> int:
        if isinstance(constant.value, jax.core.Tracer):
            return number(constant)
        return number(constant.dtype, constant.shape, numbers_of(constant).tobytes())

    def through(graph: Graph, *inputs: int) -> list[int]:
        return _follow(graph, inputs, of_constant, of_equation)

    def after_a_loop(advance: Callable[[list[int]], list[int]], start: list[int]) -> list[int]:
        """Keep the number of each part of the carry that no turn changes."""
        changing = [unknown() for _ in start]

        def checked(carry: list[int]) -> list[int]:
            pairs = zip(carry, advance(carry), changing, strict=False)
            return [old if old == new else other for old, new, other in pairs]

        return _settled(checked, start)

    def of_equation(equation: Equation, inputs: list[int]) -> Sequence[int]:
        bodies = equation.bodies
        if isinstance(equation, Call):
            return through(bodies[0], *inputs)
        if isinstance(equation, Cond):
            results = zip(*(through(body, *inputs[1:]) for body in bodies), strict=True)
            return [each[0] if len(set(each)) == 1 else unknown() for each in results]
        if isinstance(equation, Scan):
            fixed, start, rows = equation.parts(inputs)
            row = [unknown() for _ in rows]
            carry = after_a_loop(lambda carry: through(bodies[0], *fixed, *carry, *row), start)
            return [*carry, *(unknown() for _ in equation.outputs[len(carry) :])]
        if isinstance(equation, While):
            _, fixed, start = equation.parts(inputs)
            return after_a_loop(lambda carry: through(bodies[1], *fixed, *carry), start)
        if bodies or equation.has_effects or "callback" in equation.name:
            return [unknown() for _ in equation.outputs]
        if _changes_nothing(equation) or (equation.name == "select_n" and len(set(inputs[1:])) == 1):
            return inputs[-1:]
        return [number(_operation(equation), at, *inputs) for at in range(len(equation.outputs))]

    return through(graph, *(unknown() for _ in graph.inputs))


def _changes_nothing(equation: Equation) -> bool:
    if equation.name not in ("convert_element_type", "copy", "stop_gradient"):
        return False
    return equation.inputs[0].dtype == equation.outputs[0].dtype
