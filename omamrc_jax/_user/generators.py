"""NumPy's and Python's random generators, from which a traced function must not draw."""

import inspect
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FrameType
from typing import Any

import numpy as np

from .blame import code_of, is_machinery

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_MAKERS = {"default_rng", "RandomState", "Generator", "Random", "SystemRandom", "urandom", "secrets"}
_WATCHED_CALLS = 6


def _reachable(value: Any, depth: int = 4) -> Iterator[Any]:
    """Yield `value`, and what it can reach through its variables and attributes."""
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


def names_in_reach(function: object) -> set[str]:
    """Return the global names and the attributes in a user's own code, as far as `function` reaches it."""

    def names_in(code: CodeType) -> set[str]:
        return set(code.co_names).union(*(names_in(each) for each in code.co_consts if inspect.iscode(each)))

    functions = filter(callable, _reachable(function))
    codes = filter(None, map(code_of, functions))
    return set().union(*(names_in(code) for code in codes if not is_machinery(code.co_filename)))


class Generators:
    """The global generators, and those that a function can reach."""

    def __init__(self, function: object) -> None:
        self._reachable = list(_reachable(function))
        found = [each for each in self._reachable if isinstance(each, _GENERATORS)]
        self._own = [each for each in found if not isinstance(each, random.SystemRandom)]

    def state(self) -> bytes:
        return pickle.dumps((random.getstate(), np.random.get_state(), self._own))

    @property
    def may_be_fresh(self) -> bool:
        """Whether the function's code seems to take fresh entropy from outside JAX."""
        names = {
            name for each in self._reachable if inspect.isfunction(each) for name in each.__code__.co_names
        }
        return bool(names & _MAKERS) or any(isinstance(each, random.SystemRandom) for each in self._reachable)

    def are_used_by(self, call: Callable[[], object]) -> bool:
        """Say whether `call` itself draws, where another thread may be drawing too.

        A draw of its own moves a generator at the same place in every call, and another thread's does not.
        """
        places = self._places_of_moves(call)
        for _ in range(_WATCHED_CALLS - 1):
            places = places and places & self._places_of_moves(call)
        return bool(places)

    def _places_of_moves(self, call: Callable[[], object]) -> set[object]:
        """Find the stretches of a user's code, between two calls that Python reports, in which one moves."""
        places: set[object] = set()
        stretch: tuple[object, bytes] | None = None

        def watch(frame: FrameType, event: str, argument: object) -> None:
            nonlocal stretch
            if stretch and self.state() != stretch[1]:
                places.add(stretch[0])
            running = frame.f_back if event == "return" else frame
            if event == "c_call":  # such as `time.sleep`, which lets other threads run
                is_watched = isinstance(getattr(argument, "__self__", None), random.Random)
            else:
                is_watched = running is not None and not is_machinery(running.f_code.co_filename)
            stretch = ((running.f_code, running.f_lasti), self.state()) if running and is_watched else None

        before = sys.getprofile()
        sys.setprofile(watch)
        try:
            call()
        finally:
            sys.setprofile(before if callable(before) else None)
        return places
