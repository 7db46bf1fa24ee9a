"""This module finds where in a user's code a fault lies, and which generators that code can reach."""

import inspect
import pickle
import random
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import numpy as np

_LIBRARIES = tuple(
    {
        str(Path(__file__).parents[1]),
        *map(sysconfig.get_path, ("stdlib", "purelib")),
        *jax.__path__,
        "<frozen",
    }
)
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_MAKERS_OF_GENERATORS = {
    "default_rng",
    "RandomState",
    "Generator",
    "Random",
    "SystemRandom",
    "urandom",
    "secrets",
}


def code_of(function: Any) -> CodeType | None:
    """Give the user's own code behind partials, decorators and callable objects, if it is Python."""
    if isinstance(function, partial):
        inner = [code_of(part) for part in (function.func, *function.args[:1]) if callable(part)]
        return next((code for code in inner if code and not code.co_filename.startswith(_LIBRARIES)), None)
    function = inspect.unwrap(function)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def place_of(function: object, error: BaseException | None = None) -> str:
    """Give " (file, line n)": the user's last line that led to `error`, or else where `function` starts."""
    code = code_of(function)
    places = [(code.co_filename, code.co_firstlineno)] if code else []
    for frame in traceback.extract_tb(error.__traceback__) if error else ():
        if not frame.filename.startswith(_LIBRARIES) or (code and frame.filename == code.co_filename):
            places.append((frame.filename, frame.lineno or 0))
    return " ({}, line {})".format(*places[-1]) if places else ""


def _reachable(value: Any, depth: int = 4) -> Iterator[Any]:
    """Give `value`, and what it can reach through its variables and attributes."""
    yield value
    if not depth or inspect.ismodule(value) or inspect.isclass(value) or isinstance(value, _GENERATORS):
        return
    items = [getattr(value, "__self__", None), *getattr(value, "__dict__", {}).values()]
    if isinstance(value, partial):
        items += [value.func, *value.args, *value.keywords.values()]
    with suppress(TypeError, ValueError):
        variables = inspect.getclosurevars(value)
        items += [*variables.nonlocals.values(), *variables.globals.values(), *(value.__defaults__ or ())]
    for item in items:
        yield from _reachable(item, depth - 1)


def generator_states(function: object) -> bytes:
    """Give the states of NumPy's and Python's generators that `function` can reach."""
    found = [each for each in _reachable(function) if isinstance(each, _GENERATORS)]
    stateful = [each for each in found if not isinstance(each, random.SystemRandom)]
    return pickle.dumps((random.getstate(), np.random.get_state(), stateful))


def makes_a_generator(function: object) -> bool:
    """Say whether the code of `function` seems to take fresh entropy from outside JAX."""
    for each in _reachable(function):
        names = each.__code__.co_names if inspect.isfunction(each) else ()
        if isinstance(each, random.SystemRandom) or _MAKERS_OF_GENERATORS.intersection(names):
            return True
    return False
