"""This module notes which building blocks a protocol calls while it is traced, and how.

The simulator can then warn of a setting that the protocol loses, and skip work that it does not need.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Usage:
    """This is what one call of a protocol did.

    Attributes:
        starts: For each call of `start`, its `harq` and whether it was given `told`.
        modulations: The names that `mutual_information` was called with.
        gave_information: Whether `step` was given `information`.
        gave_length: Whether `step` was given a `length`.
        gave_rates: Whether `restart` was given `rates`.
        from_states: The slots and the rates that `State.outcome` put into outcomes.
    """

    starts: list[tuple[str, bool]] = field(default_factory=list)
    modulations: set[str] = field(default_factory=set)
    gave_information: bool = False
    gave_length: bool = False
    gave_rates: bool = False
    from_states: list[object] = field(default_factory=list)


_current: ContextVar[Usage | None] = ContextVar("usage", default=None)


def usage() -> Usage:
    """Give the notes of the protocol that is being traced, or some that nobody reads."""
    return _current.get() or Usage()


@contextmanager
def noting_usage() -> Iterator[Usage]:
    """Collect the notes of the code that runs inside."""
    token = _current.set(notes := Usage())
    try:
        yield notes
    finally:
        _current.reset(token)
