"""The key `parameters`, and the arguments of a user's functions that it fills."""

import inspect
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

from .. import _names as names
from .._errors import InputError
from .keys import Keys

Values: TypeAlias = dict[str, float]


def _arguments(function: Any, given: int) -> list[str]:
    """Name the arguments that `function` takes by keyword, after so many `given` by position."""
    if isinstance(function, partial):
        if getattr(function.func, "calls_its_argument", False):
            return _arguments(function.args[0], given + len(function.args) - 1)
        return _arguments(function.func, given + len(function.args))
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some compiled functions have no signature
        return []
    return [
        each.name
        for place, each in enumerate(found)
        if each.kind == each.KEYWORD_ONLY or (each.kind == each.POSITIONAL_OR_KEYWORD and place >= given)
    ]


def _takers(keys: Keys) -> Iterator[tuple[object, list[str]]]:
    """Yield each of a scenario's functions, with the names that it could be given."""
    positional = [(keys.fading, 2), (keys.modulation, 1)]
    for scheme in keys.strategies.values():
        memory = names.memory_of(scheme)
        positional += [(scheme, 1 if memory is None else 2), (memory, 1)]
    for function, count in positional:
        if callable(function):
            yield function, _arguments(function, count)


def values_for(function: object, keys: Keys) -> Values:
    """Return the parameters that one of a scenario's functions takes."""
    if not keys.parameters:
        return {}
    taken = next((found for each, found in _takers(keys) if each is function), [])
    return {name: value for name, value in keys.parameters.items() if name in taken}


def check_are_taken(runs: Sequence[Keys]) -> None:
    """Refuse a parameter that no function takes in any of these runs."""
    given = dict.fromkeys(name for keys in runs for name in keys.parameters or ())
    taken = {name for keys in (runs if given else ()) for _, found in _takers(keys) for name in found}
    for name in (name for name in given if name not in taken):
        advice = f"; {names.nearest(name, sorted(taken))}" if taken else ""
        raise InputError(f"parameters: none of your functions has an argument named {name}{advice}")
