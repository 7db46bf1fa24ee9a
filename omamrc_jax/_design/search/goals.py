"""What a search wants: an objective, some limits, and the order that they put on the candidates."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ... import _names as names
from ..._errors import InputError, parsed
from ..._results.analysis.derived import RowFunction
from ..._scenario import parsing

# For the objective and then each limit: the value, and the two ends of its interval.
Estimates = Float[np.ndarray, "*candidates subjects 3"]

_TIER = 1500  # beyond the arcsinh of any difference of floats


class Subject(NamedTuple):
    """A column or a function of a row, which is to be optimised or limited.

    Attributes:
        argument: The argument that gave it, for messages.
        name: What the report calls it.
        user_function: The function, if it is not a column.
    """

    argument: str
    name: str
    user_function: RowFunction | None = None

    @property
    def title(self) -> str:
        return f"{self.argument}: {self.name}"

    @property
    def function(self) -> RowFunction:
        return self.user_function or itemgetter(self.name)


def _subject(argument: str, typed: object, anonymous: str) -> Subject:
    if isinstance(typed, str):
        return Subject(argument, names.tidy(typed))
    if not callable(typed):
        raise InputError(f"{argument}: expected a column or a function of a row, got {names.brief(typed)}")
    name = names.function_name(typed)
    return Subject(argument, anonymous if name == "<lambda>" else name, typed)


def _bounds(typed: object) -> tuple[float, float]:
    """Read the greatest value, a pair with None for an open end, or the text `least..greatest`."""
    ends: Any = parsing.single(typed)
    if isinstance(ends, str) and ".." in ends and "..." not in ends:
        ends = [end.strip() or None for end in ends.split("..")]
    if not isinstance(ends, list | tuple):
        ends = (None, ends)
    if len(ends) != 2:
        raise ValueError(f"expected the greatest value or (least, greatest), got {names.brief(typed)}")
    least = -math.inf if ends[0] is None else parsing.number(ends[0])
    greatest = math.inf if ends[1] is None else parsing.number(ends[1])
    if least > greatest:
        raise ValueError(f"nothing lies from {least:g} up to {greatest:g}; the least value comes first")
    if math.isinf(least) and math.isinf(greatest):
        raise ValueError("needs a finite end")
    return least, greatest


def limit_of_text(text: object) -> tuple[str, str]:
    """Split a text such as "outage_s1=0.01" or "throughput>=0.5" into its subject and its bounds."""
    found = re.fullmatch(r"(.+?)([<>]?=|[<>])(.+)", text) if isinstance(text, str) else None
    if not found:
        raise InputError(f"limits: expected column=greatest, such as outage_s1=0.01, got {names.brief(text)}")
    subject, sign, value = found.groups()
    return subject.strip(), f"{value}.." if sign.startswith(">") else value


def _limits(typed: object) -> list[tuple[Any, Any]]:
    if typed is None or isinstance(typed, Mapping):
        return list((typed or {}).items())
    listed = typed if isinstance(typed, list | tuple) else [typed]
    return [each if isinstance(each, tuple) and len(each) == 2 else limit_of_text(each) for each in listed]


@dataclass(frozen=True)
class Goals:
    """An objective and its limits.

    The *reach* of an interval is the distance from its value to an end. A *margin* is measured in reaches.
    At a margin of 0 a value must keep within its limit, at 1 its whole interval must, and at −1 any part of
    its interval.

    Attributes:
        subjects: The objective, and then the subject of each limit.
        sign: 1 if the objective is minimised, and −1 if it is maximised.
        bounds: The least and the greatest allowed value of each limit.
    """

    subjects: tuple[Subject, ...]
    sign: int
    bounds: tuple[tuple[float, float], ...]

    @classmethod
    def read(cls, maximize: object, minimize: object, limits: object) -> "Goals":
        if maximize is not None and minimize is not None:
            raise InputError("maximize, minimize: give only one; to hold the other in check, use limits")
        if minimize is None:
            objective = _subject("maximize", "throughput" if maximize is None else maximize, "objective")
        else:
            objective = _subject("minimize", minimize, "objective")
        pairs = _limits(limits)
        subjects = [_subject("limits", each, f"limit {at}") for at, (each, _) in enumerate(pairs, start=1)]
        bounds = [
            parsed(f"limits: {subject.name}", _bounds, typed)
            for subject, (_, typed) in zip(subjects, pairs, strict=True)
        ]
        return cls((objective, *subjects), -1 if minimize is None else 1, tuple(bounds))

    @cached_property
    def _ends(self) -> Float[np.ndarray, "2 limits"]:
        return np.reshape(self.bounds, (-1, 2)).T

    @cached_property
    def sizes(self) -> Float[np.ndarray, " limits"]:
        """The size of each limit's bounds, by which an excess over it is judged."""
        sizes = np.where(np.isfinite(self._ends), np.abs(self._ends), 0).max(axis=0)
        return np.where(sizes > 0, sizes, 1)

    def excess(self, estimates: Estimates, margin: float) -> Float[np.ndarray, "*candidates limits"]:
        """Return how far each limit is broken, as a share of its size."""
        value, low, high = np.moveaxis(estimates[..., 1:, :], -1, 0)
        below, above = (value - low, high - value) if margin >= 0 else (high - value, value - low)
        least, greatest = self._ends
        with np.errstate(invalid="ignore"):
            beyond = np.fmax(least - (value - margin * below), value + margin * above - greatest)
        return np.where(np.isnan(beyond), np.inf, np.maximum(beyond, 0)) / self.sizes

    def allows(self, estimates: Estimates, margin: float) -> Bool[np.ndarray, "*candidates"]:
        return ~self.excess(estimates, margin).any(axis=-1) & np.isfinite(estimates[..., 0, 0])

    def cost(self, estimates: Estimates) -> Float[np.ndarray, "*candidates"]:
        """Return the objective, with the sign that makes less better."""
        return self.sign * estimates[..., 0, 0]

    def rank(
        self, estimates: Estimates, is_ok: Bool[np.ndarray, "*#candidates"] | Sequence[bool], margin: float
    ) -> Float[np.ndarray, "*candidates"]:
        """Return numbers that sort the candidates, with the best first.

        Allowed ones go by their cost, and the others follow by their excess. Those whose status is not `ok`
        follow in the same way, and those with no finite number come last.
        """
        excess = np.log1p(np.minimum(self.excess(estimates, margin), 1e300)).sum(axis=-1)
        tier = (excess > 0) + 2 * ~np.asarray(is_ok)
        rank = tier * _TIER + np.arcsinh(np.where(excess > 0, excess, self.cost(estimates)))
        return np.where(np.isfinite(estimates[..., 0]).all(axis=-1), rank, 4 * _TIER)


def reaches(estimates: Estimates) -> Float[np.ndarray, "*candidates subjects"]:
    """Return the longer side of each interval."""
    return np.abs(estimates[..., 1:] - estimates[..., :1]).max(axis=-1)
