"""Notes of how a protocol calls the building blocks while it is traced.

They feed the warnings about settings that the protocol loses, and never a number.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np


class Start(NamedTuple):
    """The arguments of one call of `start`. A value that was traced, and so may be the frame's, is None."""

    harq: str
    has_told: bool
    max_rounds: int
    rates: np.ndarray | None
    alpha: np.ndarray | None


@dataclass
class Usage:
    """What one call of a protocol did.

    Attributes:
        starts: Each call of `start`.
        modulations: The names that `mutual_information` was called with.
        gave_information: Whether `step` was given `information`.
    """

    starts: list[Start] = field(default_factory=list)
    modulations: set[str] = field(default_factory=set)
    gave_information: bool = False


def concrete(value: object) -> np.ndarray | None:
    """Return `value` as floats, or None if it is traced."""
    leaves, structure = jax.tree.flatten(value)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return None if is_traced else np.asarray(jax.tree.unflatten(structure, leaves), float)


_current: ContextVar[Usage | None] = ContextVar("usage", default=None)


def usage() -> Usage:
    """Return the notes of the protocol that is being traced, or some that nobody reads."""
    return _current.get() or Usage()


@contextmanager
def noting_usage() -> Iterator[Usage]:
    """Collect the notes of the code that runs inside."""
    token = _current.set(notes := Usage())
    try:
        yield notes
    finally:
        _current.reset(token)
