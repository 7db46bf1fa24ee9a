"""A traced function in our own terms, which can be studied, cut up and evaluated.

`jaxprs.trace` makes a `Graph` of a JAX jaxpr, so that no other module depends on how JAX keeps one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import Array

Item = TypeVar("Item")


def is_key(dtype: Any) -> bool:
    """Say whether a type is that of JAX's random keys."""
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of a graph, known by its identity."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True, eq=False)
class Constant(Variable):
    """An array that the function closed over, as it was during the trace."""

    value: Any


@dataclass(frozen=True, eq=False)
class Equation:
    """One of JAX's primitives, applied to some variables. The subclasses are the control flow.

    Attributes:
        name: The primitive's name.
        inputs: The operands.
        outputs: The results.
        params: The primitive's parameters.
        bodies: The graphs that it calls.
        has_effects: Whether it prints, or uses a `Ref`.
        primitive: JAX's own object; None in a subclass.
        context: Gives the context of JAX in which it was traced.
    """

    name: str
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    params: Mapping[str, Any] = field(default_factory=dict)
    bodies: tuple[Graph, ...] = ()
    has_effects: bool = False
    primitive: Any = None
    context: Callable[[], AbstractContextManager[Any]] = nullcontext

    @property
    def is_print(self) -> bool:
        """Whether it only shows values to the host, as `jax.debug.print` and `jax.debug.callback` do."""
        return self.name in ("debug_print", "debug_callback", "io_callback") and not self.outputs

    def apply(self, inputs: Sequence[Array], constants: Mapping[Variable, Array]) -> Sequence[Array]:
        """Compute the outputs. `constants` replaces the values of some constants in the bodies."""
        with self.context():
            outputs = self.primitive.bind(*inputs, **self.params)
        return outputs if self.primitive.multiple_results else [outputs]


class Call(Equation):
    """A call of one body, as `jax.jit` makes."""

    def apply(self, inputs: Sequence[Array], constants: Mapping[Variable, Array]) -> Sequence[Array]:
        [body] = self.bodies
        if self.has_effects or not constants.keys().isdisjoint(body.constants):
            return body.evaluate(inputs, constants)
        return body.jitted(inputs)


class Cond(Equation):
    """A choice among the bodies by the first input, as `lax.switch` makes."""

    def apply(self, inputs: Sequence[Array], constants: Mapping[Variable, Array]) -> Sequence[Array]:
        index, *operands = inputs
        return lax.switch(index, [partial(body.evaluate, operands, constants) for body in self.bodies])


class Scan(Equation):
    """A `lax.scan` of one body. Its `params` also count the `fixed` and the `carried` inputs."""

    def parts(self, inputs: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
        """Split the inputs into the fixed ones, the first carry, and the arrays that it runs along."""
        fixed = self.params["fixed"]
        whole = fixed + self.params["carried"]
        return list(inputs[:fixed]), list(inputs[fixed:whole]), list(inputs[whole:])

    def apply(self, inputs: Sequence[Array], constants: Mapping[Variable, Array]) -> Sequence[Array]:
        fixed, start, rows = self.parts(inputs)

        def visit(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.bodies[0].evaluate([*fixed, *carry, *row], constants)
            return outputs[: len(carry)], outputs[len(carry) :]

        options = {name: self.params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(visit, start, rows, **options)
        return [*carry, *stacked]


class While(Equation):
    """A `lax.while_loop`, whose bodies are the test and the step."""

    def parts(self, inputs: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
        """Split the inputs into the test's fixed ones, the step's fixed ones, and the first carry."""
        tested = self.params["cond_nconsts"]
        fixed = tested + self.params["body_nconsts"]
        return list(inputs[:tested]), list(inputs[tested:fixed]), list(inputs[fixed:])

    def apply(self, inputs: Sequence[Array], constants: Mapping[Variable, Array]) -> Sequence[Array]:
        test, step = self.bodies
        for_test, for_step, start = self.parts(inputs)
        return lax.while_loop(
            lambda carry: test.evaluate([*for_test, *carry], constants)[0],
            lambda carry: step.evaluate([*for_step, *carry], constants),
            start,
        )


@dataclass(frozen=True, eq=False)
class Graph:
    """A function of flat arrays, as its equations in order."""

    inputs: tuple[Variable, ...]
    equations: tuple[Equation, ...]
    outputs: tuple[Variable, ...]

    def evaluate(self, inputs: Sequence[Array], constants: Mapping[Variable, Array] = {}) -> list[Array]:
        """Compute the outputs, with other values for the constants that `constants` names."""
        known = dict(zip(self.inputs, inputs, strict=True))

        def read(variable: Variable) -> Array:
            if isinstance(variable, Constant):
                return constants.get(variable, variable.value)
            return known[variable]

        for equation in self.equations:
            outputs = equation.apply(list(map(read, equation.inputs)), constants)
            known.update(zip(equation.outputs, outputs, strict=True))
        return list(map(read, self.outputs))

    @cached_property
    def jitted(self) -> Callable[[Sequence[Array]], list[Array]]:
        """`evaluate` under `jax.jit`, so that a body which is called often is traced once."""
        return jax.jit(lambda inputs: self.evaluate(inputs))

    def all_equations(self) -> Iterator[Equation]:
        """Yield the equations, each followed by those of its bodies."""
        for equation in self.equations:
            yield equation
            for body in equation.bodies:
                yield from body.all_equations()

    @cached_property
    def constants(self) -> tuple[Constant, ...]:
        """The constants of this graph and of its bodies, in the order of their first use."""
        used: list[Variable] = []
        for equation in self.equations:
            used += equation.inputs
            for body in equation.bodies:
                used += body.constants
        return tuple(each for each in dict.fromkeys([*used, *self.outputs]) if isinstance(each, Constant))

    @property
    def has_effects(self) -> bool:
        """Whether the order of its equations matters, as it prints or writes to a `Ref`."""
        return any(equation.has_effects for equation in self.all_equations())

    @property
    def prints(self) -> bool:
        return any(equation.is_print for equation in self.all_equations())

    @property
    def largest_array(self) -> int:
        """The entries in the largest array that it makes."""
        return max((each.size for equation in self.all_equations() for each in equation.outputs), default=1)
