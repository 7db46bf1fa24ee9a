"""Rows that stand for all values of one varied key, such as the random drops of a study."""

from collections.abc import Iterator, Sequence

import numpy as np

from ... import _names as names
from ..._errors import InputError, parsed, warn
from ..._scenario import parsing
from ..._statistics.estimates import Estimate
from ..._statistics.populations import mean_of, quantile_of
from ..columns import Kind, Role, Row, column_named, with_interval
from ..record import SHORTFALLS
from ..schema import Origin, Schema, joint_columns

_USUAL = {"stopped": "frames", "status": "ok"}


def _clipped(estimate: Estimate, kind: Kind) -> Estimate:
    return estimate.clipped(-np.inf if kind.is_signed else 0, 1 if kind.is_chance else np.inf)


def _cells(
    rows: Sequence[Row], schema: Schema, key: str, quantile: float | None
) -> Iterator[tuple[str, object]]:
    """Yield each column but `key` that all `rows` have, with what stands for them in it."""
    is_paired = len({row.get("compare_to") for row in rows}) == 1
    streams = schema.streams(rows)
    for name in rows[0]:
        column = schema.columns.get(name)
        cells = [row[name] for row in rows if name in row]
        if column is None or name == key or len(cells) < len(rows) or (name in SHORTFALLS and not is_paired):
            continue
        if column.role == Role.KEY:
            yield name, cells[0]
        elif name in _USUAL:
            yield name, min((cell for cell in cells if cell != _USUAL[name]), default=_USUAL[name])
        elif name == "frames":
            yield name, sum(cells)
        elif column.role == Role.ESTIMATE and all(end in row for row in rows for end in column.names):
            members = np.array([[row[end] for end in column.names] for row in rows], float)
            found = mean_of(members, streams) if quantile is None else quantile_of(members, quantile)
            found = _clipped(found, schema.kind_in(rows, name))
            yield from with_interval(name, Estimate(*map(float, found))).items()
        elif len(set(cells)) == 1:
            yield name, cells[0]
        elif not any(isinstance(cell, str) for cell in cells):
            yield name, float(np.mean(cells) if quantile is None else np.quantile(cells, quantile))


def _origin(rows: Sequence[Row], schema: Schema) -> Origin:
    """Return that of the mean of `rows`. All means rest on the same values, so they share their draws."""
    columns = joint_columns(column for row in rows for column in schema.origin(row).columns)
    return Origin(tuple(columns.values()), None, schema.has_mean_rates(rows))


def across(rows: Sequence[Row], schema: Schema, key: str, quantile: float | None) -> tuple[list[Row], Schema]:
    """Return a row for each combination of the other keys, with the mean or a `quantile` over `key`."""
    if not schema.varied:
        raise InputError(f"across: {names.brief(key)} is not varied in this result, and nor is any other key")
    key = parsed("across", column_named, key, schema.varied)
    if quantile is not None:
        quantile = parsed("quantile", parsing.number, quantile)
        if not 0 < quantile < 1:
            raise InputError(f"quantile: must lie between 0 and 1, such as 0.05, got {quantile:g}")

    others = [name for name in schema.with_role(Role.KEY) if name != key]
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(map(row.get, others)), []).append(row)
    if min(map(len, groups.values())) < 2:
        raise InputError(f"across: an interval needs rows at two or more values of {key}")
    if len(set(map(len, groups.values()))) > 1:
        warn(f"across: some rows rest on fewer values of {key} than others do")

    found = [dict(_cells(members, schema, key, quantile)) for members in groups.values()]
    if lacking := sum(row.get("status") == "infeasible" for row in found):
        warn(f"across: {lacking} rows have no numbers, as some value of {key} is infeasible there")
    return found, Schema.of(found, [_origin(members, schema) for members in groups.values()])
