"""The key `parameters`, and the arguments of a user's functions that it fills."""

import inspect
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from .. import _names as names
from .._errors import InputError
from . import parsing
from .keys import Keys

Values: TypeAlias = dict[str, float]


class Inherited(str):
    """The name of a file's parameter that flags have kept. It is no fault if no function takes it."""


class Arguments(NamedTuple):
    """The arguments of a function that `parameters` can fill.

    Attributes:
        named: Those that it declares.
        filled: The names of those that it gets by position.
        is_open: Whether it takes `**keywords` too.
        bound: The values that a `partial` has given some of them.
        defaults: The default value of each argument that has one.
    """

    named: tuple[str, ...] = ()
    filled: tuple[str, ...] = ()
    is_open: bool = False
    bound: dict[str, Any] = {}
    defaults: dict[str, Any] = {}

    def takes(self, name: str) -> bool:
        return name in self.named or (self.is_open and name not in self.filled)


def _arguments(function: Any, given: int) -> Arguments:
    """Find the arguments that `function` takes by keyword, after so many `given` by position."""
    function = inspect.unwrap(
        function, stop=lambda each: isinstance(each, partial) or hasattr(each, "__signature__")
    )
    if isinstance(function, partial):
        if getattr(function.func, "calls_its_argument", False):
            inner = _arguments(function.args[0], given + len(function.args) - 1)
        else:
            inner = _arguments(function.func, given + len(function.args))
        return inner._replace(bound=inner.bound | function.keywords)
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some compiled functions have no signature
        return Arguments()
    filled = [each.name for each in found[:given] if each.kind == each.POSITIONAL_OR_KEYWORD]
    by_name = [each.name for each in found if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD)]
    return Arguments(
        tuple(name for name in by_name if name not in filled),
        tuple(filled),
        any(each.kind == each.VAR_KEYWORD for each in found),
        defaults={each.name: each.default for each in found if each.default is not each.empty},
    )


def _takers(keys: Keys) -> Iterator[tuple[object, Arguments]]:
    """Yield each of a scenario's functions, with its arguments."""
    positional = [(keys.fading, 2), (keys.modulation, 1)]
    for scheme in keys.strategies.values():
        memory = names.memory_of(scheme)
        positional += [(scheme, 1 if memory is None else 2), (memory, 1)]
    for function, count in positional:
        if callable(function):
            yield function, _arguments(function, count)


def arguments_of(function: object, keys: Keys) -> Arguments:
    """Return the arguments of one of a scenario's functions."""
    takers = _takers(keys) if keys.parameters else ()
    return next((arguments for each, arguments in takers if each is function), Arguments())


def defaults_of(name: str, keys: Keys) -> set[float | None]:
    """Return the default of each function that takes a parameter. None stands for any that is no number."""
    found = ((each.defaults | each.bound).get(name) for _, each in _takers(keys) if each.takes(name))
    return {value if isinstance(value, int | float) else None for value in map(parsing.single, found)}


def idle_parameters(runs: Sequence[Keys], read: Collection[str] | None = None) -> list[str]:
    """Name the parameters that no function takes in any of these runs.

    Once the functions are traced, `**keywords` take only the names that were `read`.
    """
    given = dict.fromkeys(name for keys in runs for name in keys.parameters or ())
    takers = [arguments for keys in (runs if given else ()) for _, arguments in _takers(keys)]
    if read is not None:
        return [name for name in given if name not in read and not any(name in each.named for each in takers)]
    return [name for name in given if not any(each.takes(name) for each in takers)]


def check_are_taken(runs: Sequence[Keys], read: Collection[str] | None = None) -> None:
    """Refuse a parameter that is idle, unless it was inherited."""
    for name in (name for name in idle_parameters(runs, read) if not isinstance(name, Inherited)):
        named = sorted({name for keys in runs for _, arguments in _takers(keys) for name in arguments.named})
        advice = f"; {names.nearest(name, named)}" if named else ""
        unread = ", or uses its value from **keywords" * (read is not None)
        raise InputError(f"parameters: none of your functions has an argument named {name}{unread}{advice}")
