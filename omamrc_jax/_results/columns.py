"""The columns of a result: their names, their order, and which of them tell rows apart."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Shaped

from .._scenario.keys import HELP
from .._scenario.spelling import K_IN_DB
from .._statistics.estimates import Estimate

Row: TypeAlias = dict[str, Any]
Curve: TypeAlias = dict[str, Shaped[np.ndarray, " points"]]

TEXT_COLUMNS = ("strategy", "compare_to", "stopped", "status", "curve")
CHANCES = re.compile(r"(common_outage|outage_s\d+|rounds_\d+)(_low|_high)?")
MEASURES = re.compile(
    r"snr_db|frames|rate_s\d+|((normalized_)?(throughput|shortfall)|mean_rounds|common_outage|outage_s\d+|"
    r"(throughput|common_outage)_slope|rounds_\d+|sends_[sr]\d+|energy_per_bit|gap_closed)(_low|_high)?"
)


def format_version(has_protocols: bool, header: Sequence[str] = ()) -> int:
    """Of the CSV, JSON, checkpoint and MAT files. Version 1 is 2 with no grid, details or merging."""
    return 3 if has_protocols or extras_in(header) else 2


def is_reserved(name: str) -> bool:
    """Whether a column, a metric or a variable of a file has this name, or might."""
    others = (
        *TEXT_COLUMNS,
        *HELP,
        K_IN_DB,
        "format_version",
        "scenario",
        "versions",
        "rounds",
        "sends",
        "outage",
    )
    return name.lower() in others or bool(
        MEASURES.fullmatch(name.lower()) or re.search("_(low|high)$", name.lower())
    )


def extras_in(header: Sequence[str]) -> list[str]:
    """The columns of a protocol's extras, without those of their intervals."""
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
    """Columns such as rate_s1, rate_s2, .. in the order of their numbers."""
    found = [column for column in columns if re.fullmatch(rf"{stem}\d+", column)]
    return sorted(found, key=lambda column: int(column.removeprefix(stem)))


def is_varied(column: str) -> bool:
    """Whether the column holds the values of a varied key."""
    return column.split(".")[0] in (*HELP, K_IN_DB) and column not in ("snr_db", "frames", "compare_to")


def telling_columns(rows: Sequence[Row]) -> list[str]:
    """Those that tell apart the rows of one strategy and SNR."""
    header = header_of(rows)
    telling = ["curve"] * ("curve" in header) + [column for column in header if is_varied(column)]

    def places(columns: Sequence[str]) -> int:
        return len({tuple(row.get(column) for column in ("strategy", "snr_db", *columns)) for row in rows})

    for column in ("frames", "compare_to"):  # these have their column whether or not they were varied
        telling += [column] * (places([*telling, column]) >= 2 * places(telling) > 0)
    return telling


def shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"
