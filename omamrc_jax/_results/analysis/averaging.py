"""Rows that stand for all values of one varied key, such as the random drops of a study."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ... import _names as names
from ..._errors import InputError, parsed, warn
from ..._scenario import parsing
from ..._statistics.estimates import Estimate
from ..._statistics.populations import mean_of, quantile_of
from ..columns import (
    ENDS,
    Kind,
    Kinds,
    Row,
    column_named,
    header_of,
    kind_of,
    stem_of,
    telling_columns,
    with_interval,
)
from ..record import SHORTFALLS, Record

_USUAL = {"stopped": "frames", "status": "ok"}


def _streams(rows: Sequence[Row], record: Record | None) -> list[Hashable]:
    """Name the random numbers of each row. Rows that may share them get the same name."""
    if record is None:
        return [row.get("seed") for row in rows]
    runs = {tuple(point.place.values()): point.scenario for point in record.grid}
    columns = ["snr_db", *(record.scenario.vary or ())]
    found = [runs.get(tuple(map(row.get, columns))) for row in rows]
    return [run and (run.seed if run.channels is None else run.channels) for run in found]


def _clipped(estimate: Estimate, kind: Kind | None) -> Estimate:
    is_positive = kind is not None and kind not in (Kind.REAL, Kind.DECAYING)
    return estimate.clipped(0 if is_positive else -np.inf, 1 if kind and kind.is_chance else np.inf)


def _cells(
    rows: Sequence[Row], streams: Sequence[Hashable], kinds: Kinds, quantile: float | None
) -> Iterator[tuple[str, object]]:
    """Yield each column that all `rows` have, with what stands for them in it."""
    is_paired = len({row.get("compare_to") for row in rows}) == 1
    for column in header_of(rows):
        cells = [row[column] for row in rows if column in row]
        is_an_end = stem_of(column) != column and stem_of(column) in rows[0]
        if len(cells) < len(rows) or is_an_end or (column in SHORTFALLS and not is_paired):
            continue
        if column in _USUAL:
            unusual = [cell for cell in cells if cell != _USUAL[column]]
            yield column, min(unusual, default=_USUAL[column])
        elif column == "frames":
            yield column, sum(cells)
        elif all(f"{column}{end}" in row for row in rows for end in ENDS):
            members = np.array([[row[f"{column}{end}"] for end in ENDS] for row in rows], float)
            found = mean_of(members, streams) if quantile is None else quantile_of(members, quantile)
            yield from with_interval(
                column, Estimate(*map(float, _clipped(found, kind_of(column, kinds))))
            ).items()
        elif len(set(cells)) == 1:
            yield column, cells[0]
        elif not any(isinstance(cell, str) for cell in cells):
            yield column, float(np.mean(cells) if quantile is None else np.quantile(cells, quantile))


def across(
    rows: Sequence[Row], record: Record | None, kinds: Kinds, key: str, quantile: float | None
) -> list[Row]:
    """Return a row for each combination of the other keys, with the mean or a `quantile` over `key`."""
    telling = telling_columns(rows)
    if not telling:
        raise InputError(f"across: {names.brief(key)} is not varied in this result, and nor is any other key")
    key = parsed("across", column_named, key, telling)
    if quantile is not None:
        quantile = parsed("quantile", parsing.number, quantile)
        if not 0 < quantile < 1:
            raise InputError(f"quantile: must lie between 0 and 1, such as 0.05, got {quantile:g}")

    others = [column for column in ("strategy", "snr_db", *telling) if column != key]
    groups: dict[tuple, list[tuple[Row, Hashable]]] = {}
    for row, stream in zip(rows, _streams(rows, record), strict=True):
        kept = {column: cell for column, cell in row.items() if column != key}
        groups.setdefault(tuple(map(row.get, others)), []).append((kept, stream))
    if min(map(len, groups.values())) < 2:
        raise InputError(f"across: an interval needs rows at two or more values of {key}")
    if len(set(map(len, groups.values()))) > 1:
        warn(f"across: some rows rest on fewer values of {key} than others do")

    found = []
    for place, members in groups.items():
        alike, streams = zip(*members, strict=True)
        naming = {column: cell for column, cell in zip(others, place, strict=True) if cell is not None}
        found.append(dict(_cells(alike, streams, kinds, quantile)) | naming)
    if lacking := sum(row.get("status") == "infeasible" for row in found):
        warn(f"across: {lacking} rows have no numbers, as some value of {key} is infeasible there")
    return found
