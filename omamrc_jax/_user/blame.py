"""The place in a user's code at which a fault lies."""

import inspect
import sysconfig
import traceback
from functools import partial
from itertools import islice
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import numpy as np

_PACKAGES = (str(Path(__file__).parents[1]), *jax.__path__)
_OURS = (*_PACKAGES, "<frozen")
_STANDARD = sysconfig.get_path("stdlib")
_INSTALLED = sysconfig.get_path("purelib")
_LIBRARIES = (*_OURS, _STANDARD, _INSTALLED)
_OF_SHAPES = [getattr(inspect.unwrap(each), "__code__", None) for each in (np.ndim, np.shape)]


def is_machinery(filename: str) -> bool:
    """Say whether a file is of this package, of JAX or of Python itself."""
    return filename.startswith(_OURS) or (
        filename.startswith(_STANDARD) and not filename.startswith(_INSTALLED)
    )


def is_asked_by_jax() -> bool:
    """Say whether the caller's caller is of JAX or of this package, behind any of Python's own modules.

    JAX also asks through NumPy for a shape, as `jnp.full` does.
    """
    callers = (frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe()))
    for filename in (code.co_filename for code in islice(callers, 2, None) if code not in _OF_SHAPES):
        if filename.startswith(_PACKAGES) or not is_machinery(filename):
            return filename.startswith(_PACKAGES)
    return False


def code_of(function: Any) -> CodeType | None:
    """Return the user's own code behind partials, decorators and callable objects, if it is Python."""
    if isinstance(function, partial):
        inner = [code_of(part) for part in (function.func, *function.args[:1]) if callable(part)]
        return next((code for code in inner if code and not code.co_filename.startswith(_LIBRARIES)), None)
    function = inspect.unwrap(function)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def place_of(function: object, error: BaseException | None = None) -> str:
    """Return " (file, line n)": the user's last line that led to `error`, or else where `function` starts."""
    code = code_of(function)
    places = [(code.co_filename, code.co_firstlineno)] if code else []
    for frame in traceback.extract_tb(error.__traceback__ if error else None):
        if not frame.filename.startswith(_LIBRARIES) or (code and frame.filename == code.co_filename):
            places.append((frame.filename, frame.lineno or 0))
    return " ({}, line {})".format(*places[-1]) if places else ""
