"""The columns of a result: their roles, their kinds, and the names that are ours."""

import re
from collections.abc import Iterable, Sequence
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Shaped

from .. import _names as names
from .._errors import InputError
from .._scenario import parsing
from .._scenario.keys import HELP, NEWER_KEYS
from .._scenario.spelling import K_IN_DB
from .._statistics.estimates import Estimate

Row: TypeAlias = dict[str, Any]
Curve: TypeAlias = dict[str, Shaped[np.ndarray, " points"]]

FRAME = "frame"  # the key of a history
ENDS = ("", "_low", "_high")  # of the columns of a value and its interval


class Role(StrEnum):
    """What a column is for."""

    KEY = "key"  # it tells rows apart
    ESTIMATE = "estimate"  # it has an interval, in two further columns
    EXACT = "exact"  # a number with no interval
    STATUS = "status"  # text that describes its row


class Kind(StrEnum):
    """What a column holds, and so how it is read, checked and drawn."""

    TEXT = "text"
    INTEGER = "integer"
    COUNT = "count"  # a whole number that is never negative
    PROBABILITY = "probability"  # from 0 to 1, on a log axis
    DECAYING = "decaying"  # a derived column that falls as an outage does, on a log axis
    FORMULA = "formula"  # any other derived column
    SHARE = "share"  # from 0 to 1, on a linear axis
    AMOUNT = "amount"  # never negative
    COST = "cost"  # positive, on a log axis
    REAL = "real"

    @property
    def is_chance(self) -> bool:
        return self in (Kind.PROBABILITY, Kind.SHARE)

    @property
    def is_like_an_outage(self) -> bool:
        return self in (Kind.PROBABILITY, Kind.DECAYING)

    @property
    def is_logarithmic(self) -> bool:
        return self in (Kind.PROBABILITY, Kind.DECAYING, Kind.COST)

    @property
    def is_signed(self) -> bool:
        """Whether a value, or an end of its interval, may be negative."""
        return self in (Kind.INTEGER, Kind.DECAYING, Kind.FORMULA, Kind.REAL)


class Column(NamedTuple):
    """One column of a result, with the ends of its interval if it has one."""

    name: str
    role: Role
    kind: Kind

    @property
    def names(self) -> tuple[str, ...]:
        """Its names in a row."""
        return tuple(self.name + end for end in ENDS) if self.role == Role.ESTIMATE else (self.name,)


# The columns whose names are ours, by a pattern for the whole name. No user's column may have such a name.
_OURS = {
    "strategy|curve": (Role.KEY, Kind.TEXT),
    "snr_db": (Role.KEY, Kind.REAL),
    "compare_to|stopped|status": (Role.STATUS, Kind.TEXT),
    "frames|format_version": (Role.EXACT, Kind.COUNT),
    r"rate_s\d+": (Role.EXACT, Kind.AMOUNT),
    r"common_outage|outage_s\d+": (Role.ESTIMATE, Kind.PROBABILITY),
    r"rounds_\d+": (Role.ESTIMATE, Kind.SHARE),
    r"(normalized_)?throughput|mean_rounds|sends_[sr]\d+": (Role.ESTIMATE, Kind.AMOUNT),
    "energy_per_bit": (Role.ESTIMATE, Kind.COST),
    "(normalized_)?shortfall|(throughput|common_outage)_slope|gap_closed": (Role.ESTIMATE, Kind.REAL),
}


@lru_cache(maxsize=4096)
def our_column(name: str) -> Column | None:
    """Return the column that has this name in every result, unless a run varies it."""
    return next((Column(name, *each) for pattern, each in _OURS.items() if re.fullmatch(pattern, name)), None)


def kind_of_cell(cell: object) -> Kind:
    """Return the kind that keeps the type of a value."""
    cell = parsing.single(cell)
    if isinstance(cell, bool) or not isinstance(cell, int | float | None):
        return Kind.TEXT
    return Kind.INTEGER if isinstance(cell, int) else Kind.REAL


def key_column(name: str, cell: object) -> Column:
    """Declare a varied key, which has this `cell` in some row."""
    ours = our_column(name)
    return Column(name, Role.KEY, ours.kind if ours else kind_of_cell(cell))


def joint_kind(kinds: Iterable[Kind]) -> Kind:
    """Return the one kind that these all have. Different ones are covered by a plain number."""
    found = set(kinds)
    if len(found) == 1:
        return found.pop()
    return Kind.FORMULA if found == {Kind.DECAYING, Kind.FORMULA} else Kind.REAL


def is_reserved(name: str) -> bool:
    """Say whether a column, a metric or a variable of a file has this name, or might."""
    name = name.lower()
    others = (*HELP.keys() - NEWER_KEYS, K_IN_DB, "scenario", "versions", "rounds", "sends", "outage")
    return name in others or our_column(name) is not None or name.endswith(ENDS[1:])


def check_name(argument: str, name: object) -> None:
    """Refuse a name that a user's column cannot have."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w{,57}", name, re.ASCII)):
        raise InputError(
            f"{argument}: {name!r} cannot name a column; use letters, digits and _, and a letter first"
        )
    if is_reserved(name):
        raise InputError(f"{argument}: {name} is the name of one of our own columns; choose another")


def with_interval(name: str, estimate: Estimate) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


def header_of(rows: Sequence[Row]) -> list[str]:
    fullest_first = sorted(dict.fromkeys(map(tuple, rows)), key=len, reverse=True)
    return list(dict.fromkeys(column for columns in fullest_first for column in columns))


def as_curve(rows: Sequence[Row]) -> Curve:
    return {column: np.array([row.get(column, np.nan) for row in rows]) for column in header_of(rows)}


def numbered(columns: Iterable[str], stem: str) -> list[str]:
    """Return columns such as rate_s1, rate_s2 and so on, in the order of their numbers."""
    found = [column for column in columns if re.fullmatch(rf"{stem}\d+", column)]
    return sorted(found, key=lambda column: int(column.removeprefix(stem)))


def column_named(typed: object, columns: Sequence[str]) -> str:
    """Return the column that `typed` spells, or raise `ValueError`. A parameter may go by its own name."""
    short = {column.removeprefix("parameters."): column for column in columns}
    return names.resolve(
        typed, columns, {name: column for name, column in short.items() if name not in columns}
    )


def shown(value: Any, column: str = "") -> str:
    """Return a cell as text. An SNR loses the rounding that `np.arange` leaves on it."""
    if column == "snr_db" and not isinstance(value, str):
        value = round(value, 9) + 0.0
    return str(value) if isinstance(value, str | int) else f"{value:.12g}"
