"""Holds the model and the schedulers to their jaxtyping annotations while they run."""

import inspect
import sys
import typing
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache

import numpy as np
from jaxtyping import AbstractArray, Shaped, jaxtyped

from omamrc_jax._model.network import Network

_LATE = {"Network": Network}  # which some modules import for their annotations alone


def _functions(owner):
    for value in vars(owner).values():
        value = value.fget if isinstance(value, property) else getattr(value, "__func__", value)
        if inspect.ismodule(owner) and inspect.isclass(value) and value.__module__ == owner.__name__:
            yield from _functions(value)
        elif callable(value) and inspect.isfunction(function := inspect.unwrap(value)):
            yield function


@cache
def annotations():
    """The evaluated annotations of each function in the two folders, by its code."""
    folders = ("omamrc_jax._model.", "omamrc_jax._schedulers.")
    modules = [module for name, module in sys.modules.items() if name.startswith(folders)]
    return {
        function.__code__: typing.get_type_hints(function, localns=_LATE)
        for module in modules
        for function in _functions(module)
        if function.__code__.co_filename == module.__file__
    }


def _fits(value, annotation):
    options = typing.get_args(annotation) if "Union" in str(type(annotation)) else (annotation,)
    arrays = [each for each in options if inspect.isclass(each) and issubclass(each, AbstractArray)]
    if not arrays or not hasattr(value, "shape"):
        return True
    return any(isinstance(value, each) for each in arrays)


def faults(named, hints, sizes):
    """The names whose values do not fit their hints, with M, L and T_max bound to `sizes`."""
    with jaxtyped("context"):
        assert isinstance(np.empty(sizes), Shaped[np.ndarray, "M L T_max"])
        found = [
            f"{name} {np.shape(value)}" for name, value in named.items() if not _fits(value, hints.get(name))
        ]
    for name, value in named.items():
        kind = type(value)
        # A state's receivers have one more axis than a receiver.
        if kind is hints.get(name) and (is_dataclass(kind) or hasattr(kind, "_fields")):
            fields = typing.get_type_hints(kind, localns=_LATE)
            found += faults({field: getattr(value, field) for field in fields}, fields, sizes)
    return found


@contextmanager
def checked_shapes(sources, relays, max_rounds):
    """Yields the names of the functions called inside, and fails if any array misfits its annotation."""
    known, given, found, called = annotations(), {}, [], set()

    def watch(frame, event, result):
        if frame.f_code in known and event == "call":
            given[frame] = dict(frame.f_locals)
        elif frame in given and event == "return":
            called.add(name := frame.f_code.co_qualname)
            named = given.pop(frame) | {"return": result}
            found.extend(
                f"{name}: {each}"
                for each in faults(named, known[frame.f_code], (sources, relays, max_rounds))
            )

    sys.setprofile(watch)
    try:
        yield called
    finally:
        sys.setprofile(None)
    assert not found, sorted(set(found))
