"""One trace for many values of a function's `parameters`.

The function is always traced with the plain Python values. The constants of the trace that move with those
values are then lifted into arguments, so that one kernel serves every value that gives the same trace
otherwise.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from .._errors import InputError
from .._scenario.parameters import Values
from .._xla.graphs import jaxprs
from .._xla.graphs.dataflow import numbers_of, structure_digest
from .._xla.graphs.graph import Constant, Equation, Graph, is_key
from .tracing import Parameters, Subject, Traced, fresh_context, single_trace, steady_trace

_NUDGE = 1e-3
_KEPT_TEMPLATES = 3


def _replaceable(graph: Graph) -> set[Constant]:
    """Return the constants whose values `Graph.evaluate` can replace."""
    hidden = (each for each in graph.all_equations() if type(each) is Equation)
    fixed = {constant for each in hidden for body in each.bodies for constant in body.constants}
    return {each for each in graph.constants if not is_key(each.dtype)} - fixed


def _shape_of(trace: Traced) -> str:
    return f"{structure_digest(trace.graph)} {trace.structure}"


def _differences(first: Traced, second: Traced) -> set[int] | None:
    """Give the places of the constants that differ between two traces, or None if anything else does."""
    if _shape_of(first) != _shape_of(second):
        return None
    pairs = zip(first.graph.constants, second.graph.constants, strict=True)
    places = {
        at for at, (one, two) in enumerate(pairs) if numbers_of(one).tobytes() != numbers_of(two).tobytes()
    }
    replaceable = _replaceable(first.graph) if places else set()
    return places if all(first.graph.constants[at] in replaceable for at in places) else None


def _neighbours(value: float) -> Iterator[float]:
    if not isinstance(value, bool):
        step = 1 if isinstance(value, int) else _NUDGE * (abs(value) or 1)
        yield from (value + step, value - step)


def _values_at(trace: Traced, places: Sequence[int]) -> Parameters:
    return tuple(numbers_of(trace.graph.constants[at]) for at in places)


class _Template(NamedTuple):
    """A `trace` at some values, and the `lifted` one that takes the constants at these `places`."""

    trace: Traced
    places: list[int]
    lifted: Traced


class Lifter:
    """The tracer of one of a user's functions, which keeps its latest traces for other values."""

    def __init__(self, lifts: bool = True) -> None:
        self._lifts = lifts
        self._templates: list[_Template] = []
        self._context = fresh_context()

    def trace(
        self,
        subject: Subject,
        function: Callable[..., PyTree],
        values: Values,
        parameters: Parameters,
        *arguments: PyTree,
    ) -> tuple[Traced, Parameters]:
        """Trace `function(parameters, *arguments, **values)`.

        Returns:
            A trace that takes some parameters and then the `arguments`, and those parameters.
        """

        def at(values: Values) -> Traced:
            with self._context():
                return single_trace(subject, partial(function, **values), parameters, *arguments)

        if self._templates:
            trace = at(values)
            for template in self._templates:
                if (moved := _differences(template.trace, trace)) is not None and moved <= set(
                    template.places
                ):
                    return template.lifted, (*parameters, *_values_at(trace, template.places))

        trace = steady_trace(
            subject, partial(function, **values), parameters, *arguments, context=self._context
        )
        if not (values and self._lifts and trace.is_transparent):
            return trace, parameters
        places = sorted({place for name in values for place in _moving_with(name, values, trace, at)})
        template = _Template(trace, places, _lifted(trace, places, parameters, arguments))
        self._templates = [template, *self._templates][:_KEPT_TEMPLATES]
        return template.lifted, (*parameters, *_values_at(trace, places))


def _moving_with(name: str, values: Values, trace: Traced, at: Callable[[Values], Traced]) -> set[int]:
    """Find the constants that move with one parameter; none if it changes the trace in another way."""
    for other in _neighbours(values[name]):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):  # the function may refuse it
            if moved := _differences(trace, at(values | {name: other})):
                return moved
    return set()


def _lifted(trace: Traced, places: Sequence[int], parameters: Parameters, arguments: PyTree) -> Traced:
    """Return the trace whose parameters go on with its constants at these `places`."""
    if not places:
        return trace
    constants = [trace.graph.constants[at] for at in places]

    def evaluate(longer: Parameters, *arguments: PyTree) -> PyTree:
        inputs = jax.tree.leaves((longer[: len(parameters)], arguments))
        return trace.graph.evaluate(inputs, dict(zip(constants, longer[len(parameters) :], strict=True)))  # type: ignore[arg-type]

    with jax.disable_jit(False):
        graph, _ = jaxprs.trace(evaluate, (*parameters, *_values_at(trace, places)), *arguments)
    return Traced(graph, trace.structure)
