"""Tracing a user's function, with checks that one trace can serve all frames."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._errors import InputError, first_line
from .._xla.devices import full_precision
from .._xla.graphs import jaxprs
from .._xla.graphs.dataflow import digest, numbers_of, structure_digest
from .._xla.graphs.graph import Graph
from .._xla.printing import without_prints
from .blame import place_of
from .generators import Generators

Parameters: TypeAlias = tuple[Array | np.ndarray, ...]

_TRACES = 4  # that must agree
_TRACES_WITH_ENTROPY = 8  # as a generator made inside the function may repeat a small number
_KEEPS_STATE = (
    "changes from call to call, as a counter would. All frames are played by one trace of it, so it can "
    "remember nothing; for the rounds of this frame, read known.round and known.past_nodes, and for earlier "
    "frames, use @protocol(memory=)"
)


# JAX keeps the trace of a loop's body or a jitted helper, with the globals that it read at the time.
_anew = jax.make_user_context(None)
_trace_numbers = count()


class Subject(NamedTuple):
    """A user's function, as messages speak of it.

    Attributes:
        title: The start of each message.
        remedy: Says where it should get its random numbers.
        function: The function itself.
    """

    title: str
    remedy: str
    function: object

    def says(self, fault: str) -> str:
        """Return a message about the function, which ends in its file and line."""
        return f"{self.title} {fault}{place_of(self.function)}"


@dataclass(frozen=True, eq=False)
class Traced:
    """What a user's function did when it was traced. Kernels play it, and never the function."""

    graph: Graph
    structure: PyTree  # of its result

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        assert list(map(jnp.shape, leaves)) == [given.shape for given in self.graph.inputs]
        return jax.tree.unflatten(self.structure, self.graph.evaluate(leaves))

    @cached_property
    def silent(self) -> "Traced":
        """The same with no prints, for trials that the user has not asked to see."""
        return Traced(without_prints(self.graph), self.structure)

    @property
    def constants(self) -> list[np.ndarray]:
        """The arrays that it closes over."""
        return [
            numbers_of(each) for each in self.graph.constants if not isinstance(each.value, jax.core.Tracer)
        ]

    @cached_property
    def digest(self) -> str:
        """A digest of all that it computes, and of the names of its results."""
        return digest(f"{structure_digest(self.graph)} {self.structure}", self.constants)

    @property
    def is_transparent(self) -> bool:
        """Whether its digest shows all it computes, which a callback or a caller's own `jit` would hide."""
        return not self.host_calls and len(self.constants) == len(self.graph.constants)

    @cached_property
    def host_calls(self) -> set[str]:
        """The primitives through which it leaves the compiled program."""
        names = {equation.name for equation in self.graph.all_equations()}
        return {name for name in names if re.search("callback|debug|ffi|custom_call", name)}


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return f" (it {_KEEPS_STATE})"
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return " (use jax.numpy, and jnp.where in place of if)"
    if re.search("'Knowledge' object has no attribute '(state|snr|information)'", str(error)):
        return " (a function of a whole frame needs @protocol)"
    if re.search(r"missing \d+ required", str(error)):
        return " (the key parameters gives your own arguments their values)"
    return ""


def single_trace(subject: Subject, function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Trace `function`, which calls the subject, and word any fault for the user."""
    try:
        with jax.disable_jit(False), full_precision():
            graph, shapes = jaxprs.trace(function, *arguments)
    except jaxprs.UnknownJax as error:
        raise InputError(subject.says(f"cannot be checked, as {error}")) from error
    except InputError as error:
        joint = " " if str(error).startswith("must ") else ": "
        raise type(error)(f"{subject.title}{joint}{error}{place_of(subject.function, error)}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {first_line(error)}{place_of(subject.function, error)}"
        raise InputError(f"{subject.title} cannot be traced by JAX{_advice(error)}: {cause}") from error
    if any(isinstance(each.value, jax.Ref) for each in graph.constants):
        raise InputError(subject.says(_KEEPS_STATE))
    return Traced(graph, jax.tree.structure(shapes))


def fresh_trace(subject: Subject, function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Do as `single_trace`, with none of the traces that JAX has kept."""
    with _anew(next(_trace_numbers)):
        return single_trace(subject, function, *arguments)


def steady_trace(subject: Subject, function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Trace `function` as it is now, and refuse a subject that changes between calls."""
    again = partial(single_trace, subject, function, *arguments)
    anew = partial(fresh_trace, subject, function, *arguments)

    generators = Generators(subject.function)
    before = generators.state()
    traces = _TRACES_WITH_ENTROPY if generators.may_be_fresh else _TRACES
    with _anew(next(_trace_numbers)):
        trace = again()
        # These are quicker, as JAX now keeps the traces of its own functions and of jitted helpers.
        changes = any(again().digest != trace.digest for _ in range(traces - 2))
    changes = changes or anew().digest != trace.digest
    has_moved = generators.state() != before
    if (changes and generators.may_be_fresh) or (has_moved and generators.are_used_by(anew)):
        raise InputError(
            subject.says(
                "draws from NumPy's or Python's generator. It is traced once, so every frame would reuse the "
                f"same numbers; {subject.remedy}"
            )
        )
    if changes:
        raise InputError(subject.says(_KEEPS_STATE))
    return trace
