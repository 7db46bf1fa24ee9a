"""A user's function as the kernels play it: by its trace, and never by another call."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
from jaxtyping import PyTree

from .._results.identity import BY_ANSWERS
from .._scenario.parameters import Values
from .._xla.graphs.dataflow import digest
from .._xla.keys import KEYED_BY_SHAPES, NOT_KEYED
from .parameters import Parametrised
from .tape import Tape
from .tracing import Parameters, Traced


@dataclass(frozen=True, kw_only=True)
class UserFunction:
    """A user's function, known by what it traced to, since a global that it reads may change.

    Attributes:
        trace: Takes `parameters`, and then the arguments of the user's function.
        program: A digest of all that its kernels depend on.
        fingerprint: A digest of that and of `parameters`. Result files keep it.
        parameters: Arrays that may change with no new compilation.
        tape: Gives the last of those from the values of the key `parameters`.
        place: Its file and line, for messages.
    """

    trace: Traced = field(compare=False, metadata=NOT_KEYED)
    program: str
    fingerprint: str = field(metadata=NOT_KEYED)
    parameters: Parameters = field(compare=False, metadata=KEYED_BY_SHAPES)
    tape: Tape = field(compare=False, metadata=NOT_KEYED)
    place: str = field(compare=False, metadata=NOT_KEYED)

    @classmethod
    def of(
        cls,
        traced: Parametrised,
        place: str,
        answers: Callable[[Self], PyTree],
        **fields: Any,
    ) -> Self:
        """Wrap a trace. One that calls the host is also known by its `answers` to fixed inputs."""
        trace, parameters, tape = traced
        fingerprint = digest(trace.digest, parameters)
        function = cls(
            trace=trace,
            program=trace.digest,
            fingerprint=fingerprint,
            parameters=parameters,
            tape=tape,
            place=place,
            **fields,
        )
        if function.is_pure:
            return function
        if any("debug" not in name for name in trace.host_calls):
            fingerprint = BY_ANSWERS + digest(fingerprint, jax.tree.leaves(answers(function)))
        # No digest shows which Python function a kernel calls, so no other run may use that kernel.
        return replace(function, program=f"{id(trace)} {fingerprint}", fingerprint=fingerprint)

    @property
    def is_pure(self) -> bool:
        """Whether it never calls the host."""
        return not self.trace.host_calls

    @property
    def read(self) -> set[str]:
        """The names in `parameters` that it does anything with."""
        return self.tape.read

    def at(self, values: Values) -> Self | None:
        """Return the function at other `values`, or None if it does something else at those."""
        numbers = self.tape.arguments(values)
        if not numbers:
            return None if numbers is None else self
        parameters = (*self.parameters[: -len(numbers)], *numbers)
        return replace(self, parameters=parameters, fingerprint=digest(self.trace.digest, parameters))

    def bound(self, parameters: Parameters) -> Self:
        """Return the function with other values of its parameters, such as a kernel's arguments."""
        return replace(self, parameters=parameters)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.trace(self.parameters, *arguments)
