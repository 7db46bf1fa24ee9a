"""The errors and the warning that the package addresses to its user."""

import inspect
import warnings
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")


class InputError(ValueError):
    """Bad input. The message is one line that names the key or file, and the cause.

    Examples:
        >>> try:
        ...     omamrc.Scenario(alpha=-1)
        ... except omamrc.InputError as error:
        ...     print(error)
        alpha: must be positive, got -1
    """


class ShapeError(InputError, AssertionError):
    """An argument has the wrong shape or type. Programs may catch it as the `AssertionError` of Chex."""


class SimulationWarning(UserWarning):
    """A warning that a number may not mean what its reader expects. The run goes on.

    Examples:
        Turn every such warning into an error, for the code inside the block:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=omamrc.SimulationWarning):
        ...     scenario = omamrc.Scenario(snr_db="0:5:10")
    """


def parsed(argument: str, parse: Callable[..., Value], *values: object) -> Value:
    """Return `parse(*values)`, and turn its `ValueError` into an `InputError` that names the argument."""
    try:
        return parse(*values)
    except ValueError as error:
        raise InputError(f"{argument}: {error}") from None


def warn(message: str) -> None:
    """Issue a `SimulationWarning` that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        (f"{__package__}.", "pydantic", "contextlib")
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SimulationWarning, stacklevel=level)


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
