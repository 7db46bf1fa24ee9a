"""The columns of a result: their names, their kinds, and which of them tell rows apart."""

import re
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Shaped

from .. import _names as names
from .._errors import InputError
from .._scenario.keys import CASE, HELP, NEWER_KEYS
from .._scenario.spelling import K_IN_DB
from .._statistics.estimates import Estimate

Row: TypeAlias = dict[str, Any]
Curve: TypeAlias = dict[str, Shaped[np.ndarray, " points"]]

ENDS = ("", "_low", "_high")  # of the columns of a value and its interval


class Kind(StrEnum):
    """What a column holds, and so how it is read, checked and drawn."""

    TEXT = "text"
    COUNT = "count"
    PROBABILITY = "probability"  # from 0 to 1, on a log axis
    DECAYING = "decaying"  # a derived column that falls as an outage does, on a log axis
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


Kinds: TypeAlias = Mapping[str, Kind]  # of the columns that a user has added, as the run declared them

# Every column of our own but those of varied keys, as a pattern for its whole name.
_OUR_KINDS = {
    "strategy|compare_to|stopped|status|curve": Kind.TEXT,
    "frames|format_version": Kind.COUNT,
    r"common_outage|outage_s\d+": Kind.PROBABILITY,
    r"rounds_\d+": Kind.SHARE,
    r"(normalized_)?throughput|mean_rounds|rate_s\d+|sends_[sr]\d+": Kind.AMOUNT,
    "energy_per_bit": Kind.COST,
    "snr_db|(normalized_)?shortfall|(throughput|common_outage)_slope|gap_closed": Kind.REAL,
}


def stem_of(column: str) -> str:
    """Return the column that `column` is an end of the interval of, or else `column` itself."""
    return re.sub("_(low|high)$", "", column)


def kind_of(column: str, declared: Kinds) -> Kind | None:
    """Return the kind of a column or of an end of its interval; None if nothing declares one."""
    stem = stem_of(column)
    ours = (kind for pattern, kind in _OUR_KINDS.items() if re.fullmatch(pattern, stem))
    return next(ours, declared.get(stem))


def joint_kinds(pairs: Iterable[tuple[str, Kind]]) -> dict[str, Kind]:
    """Give each name its kind. One that is declared in two ways is a real number, which covers both."""
    kinds: dict[str, Kind] = {}
    for name, kind in pairs:
        kinds[name] = kind if kinds.get(name, kind) == kind else Kind.REAL
    return kinds


def is_reserved(name: str) -> bool:
    """Say whether a column, a metric or a variable of a file has this name, or might."""
    name = name.lower()
    others = (*HELP.keys() - NEWER_KEYS, K_IN_DB, "scenario", "versions", "rounds", "sends", "outage")
    return name in others or kind_of(name, {}) is not None or stem_of(name) != name


def check_name(argument: str, name: object) -> None:
    """Refuse a name that a user's column cannot have."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w{,57}", name, re.ASCII)):
        raise InputError(
            f"{argument}: {name!r} cannot name a column; use letters, digits and _, and a letter first"
        )
    if is_reserved(name):
        raise InputError(f"{argument}: {name} is the name of one of our own columns; choose another")


def extras_in(header: Sequence[str]) -> list[str]:
    """Return the columns that a user has added and that have an interval."""
    return [
        name for name in header if {f"{name}_low", f"{name}_high"} <= set(header) and not is_reserved(name)
    ]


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


def is_varied(column: str) -> bool:
    """Say whether the column holds the values of a varied key."""
    return column.split(".")[0] in (*HELP, K_IN_DB, CASE) and column not in ("snr_db", "frames", "compare_to")


def column_named(typed: object, columns: Sequence[str]) -> str:
    """Return the column that `typed` spells, or raise `ValueError`. A parameter may go by its own name."""
    short = {column.removeprefix("parameters."): column for column in columns}
    return names.resolve(
        typed, columns, {name: column for name, column in short.items() if name not in columns}
    )


def telling_columns(rows: Sequence[Row]) -> list[str]:
    """Return the columns that tell apart the rows of one strategy and SNR."""
    header = header_of(rows)
    telling = ["curve"] * ("curve" in header)
    telling += [column for column in header if is_varied(column) and f"{column}_low" not in header]

    def places(columns: Sequence[str]) -> int:
        return len({tuple(row.get(column) for column in ("strategy", "snr_db", *columns)) for row in rows})

    for column in ("frames", "compare_to"):  # these have their column whether or not they were varied
        telling += [column] * (places([*telling, column]) >= 2 * places(telling) > 0)
    return telling


def shown(value: Any, column: str = "") -> str:
    """Return a cell as text. An SNR loses the rounding that `np.arange` leaves on it."""
    if column == "snr_db" and not isinstance(value, str):
        value = round(value, 9) + 0.0
    return value if isinstance(value, str) else f"{value:.12g}"
