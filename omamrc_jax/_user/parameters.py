"""The one way in which a function's numbers reach its kernels: as tracers, and so as arguments.

Those numbers are the arrays of a pytree, and the values of `parameters`. A number for which a tracer fails is
baked into the trace, and another value of it then needs another kernel.
"""

import logging
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._errors import InputError
from .._scenario.parameters import Values
from .._xla.graphs import jaxprs
from .generators import names_in_reach
from .tape import Tape
from .tracing import Parameters, Subject, Traced, fresh_trace, steady_trace

_log = logging.getLogger(__name__)

Checked = TypeVar("Checked")


class Parametrised(NamedTuple):
    """A trace that takes some `parameters` first. The `tape` gives the last of those for other values."""

    trace: Traced
    parameters: Parameters
    tape: Tape


class Split(NamedTuple):
    """Some values taken out of a user's pytree, so that kernels can get them as arguments.

    Attributes:
        parameters: The values, in 32 bits.
        rebuilt: Gives the user's function with other values in their place.
    """

    parameters: Parameters
    rebuilt: Callable[[Parameters], Callable[..., PyTree]]


def _is_numeric_array(leaf: object) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.floating)
    return is_array and np.dtype(getattr(leaf.dtype, "str", "O")).kind in "biuf"  # type: ignore[attr-defined]


def splits(function: Callable[..., PyTree]) -> Iterator[Split]:
    """Take out of a pytree its arrays and floats, then only its arrays, and then nothing."""
    leaves, structure = jax.tree.flatten(function)
    arrays = [at for at, leaf in enumerate(leaves) if _is_numeric_array(leaf)]
    floats = [at for at, leaf in enumerate(leaves) if type(leaf) is float]

    def rebuilt(places: tuple[int, ...], parameters: Parameters) -> Callable[..., PyTree]:
        if not places:
            return function
        given = dict(zip(places, parameters, strict=True))
        return jax.tree.unflatten(structure, [given.get(at, leaf) for at, leaf in enumerate(leaves)])

    for places in dict.fromkeys([(*arrays, *floats), tuple(arrays), ()]):
        values = [np.array(leaves[at]) for at in places]  # a copy, since the user's may change
        narrowed = [value.astype(f"{value.dtype.kind}4") if value.itemsize > 4 else value for value in values]
        yield Split(tuple(narrowed), partial(rebuilt, places))


def with_most_parameters(given: Callable[..., PyTree], check: Callable[[Split], Checked]) -> Checked:
    """Check a function with as many of a pytree's values as can be taken out as parameters."""
    *hopeful, safest = splits(given)
    for split in hopeful:
        with suppress(InputError):  # it may need a value while it is traced
            return check(split)
    return check(safest)


class _Call(NamedTuple):
    """The call `function(parameters, *arguments, **values)` of a user's `subject`."""

    subject: Subject
    function: Callable[..., PyTree]
    values: Values
    parameters: Parameters
    arguments: tuple[PyTree, ...]

    def _trace_on(self, tape: Tape) -> Traced:
        function = partial(self.function, **tape.stand_ins())
        return fresh_trace(self.subject, function, self.parameters, *self.arguments)

    def _acts_as_plain(self, plain: Traced, tape: Tape, free: Collection[str]) -> bool:
        """Say whether stand-ins give the `plain` trace, as they do unless it tells them from numbers."""
        if self._trace_on(tape).digest == plain.digest:
            return True

        # JAX itself builds some constants in another way, so have it work out all constants first.
        folding = self._replace(function=jax.ensure_compile_time_eval()(self.function))
        return len({folding._trace_on(Tape(self.values, each)).digest for each in (free, ())}) == 1

    def with_tracers(self, plain: Traced, free: Collection[str]) -> Parametrised | None:
        """Trace it with these values as arguments, or return None if that fails or changes what it does."""
        tapes = [Tape(self.values, free)]
        count = len(self.parameters)

        def call(parameters: Parameters, *arguments: PyTree) -> PyTree:
            tracers: PyTree = dict(zip(sorted(tapes[0].entering), parameters[count:], strict=True))
            tapes.append(Tape(self.values, free, tracers))
            return self.function(parameters[:count], *arguments, **tapes[1].stand_ins())

        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if not self._acts_as_plain(plain, tapes[0], free):
                return None
            likes = [like for _, like in sorted(tapes[0].entering.items())]
            shapes = [
                jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=like.weak_type) for like in likes
            ]
            trace = fresh_trace(self.subject, call, (*self.parameters, *shapes), *self.arguments)
            numbers = tapes[1].arguments(self.values)
            if numbers is not None and tapes[1].repeats(tapes[0]):
                return Parametrised(trace, (*self.parameters, *numbers), tapes[1])
        return None


@jaxprs.arrays_as_they_are_now()
def parametrised(
    subject: Subject,
    function: Callable[..., PyTree],
    values: Values,
    parameters: Parameters,
    *arguments: PyTree,
    bakes: bool = False,
) -> Parametrised:
    """Trace `function(parameters, *arguments, **values)`, with as many `values` as can be as arguments.

    With `bakes`, all of them are baked in.
    """
    plain = steady_trace(subject, partial(function, **values), parameters, *arguments)
    baked = Parametrised(plain, parameters, Tape(values))
    # Python tells booleans by their identity, which no stand-in has.
    names = [name for name, value in values.items() if not isinstance(value, bool)]
    if bakes or not names or not plain.is_transparent:
        return baked
    if "type" in names_in_reach(subject.function):  # `isinstance` asks a stand-in, but `type` does not
        _log.info("Fallback to a kernel for each value: %s", subject.says("may ask for a value's type"))
        return baked
    call = _Call(subject, function, values, parameters, arguments)
    if found := call.with_tracers(plain, names):
        return found
    free: list[str] = []
    for name in names:
        if names[1:] and (more := call.with_tracers(plain, [*free, name])):
            found = more
            free.append(name)
        else:
            _log.info(
                "Fallback to a kernel for each value of %s: %s", name, subject.says("needs a plain number")
            )
    return found or baked
