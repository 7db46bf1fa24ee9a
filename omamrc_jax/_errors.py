"""The error and the warning that the package addresses to its user."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class InputError(ValueError):
    """Bad input. The message is one line that names the key or file, and the cause."""


class ShapeError(InputError, AssertionError):
    """An argument has the wrong shape or type. Programs may catch it as the `AssertionError` of Chex."""


class SimulationWarning(UserWarning):
    """The run goes on, but a number may not mean what its reader expects."""


def parsed(argument: str, parse: Callable[..., Value], *values: Any) -> Value:
    """`parse(*values)`, with its `ValueError` as an `InputError` that names the argument."""
    try:
        return parse(*values)
    except ValueError as error:
        raise InputError(f"{argument}: {error}") from None


def warn(message: str) -> None:
    """A `SimulationWarning` that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith((f"{__package__}.", "pydantic")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SimulationWarning, stacklevel=level)


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
