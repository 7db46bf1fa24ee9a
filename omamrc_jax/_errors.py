"""The error and the warning that the package addresses to its user."""


class InputError(ValueError):
    """Bad input. The message is one line that names the key or file, and the cause."""


class SimulationWarning(UserWarning):
    """The run goes on, but a number may not mean what its reader expects."""


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
