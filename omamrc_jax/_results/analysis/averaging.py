"""Rows that stand for all values of one varied key, such as the random drops of a study."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ... import _names as names
from ..._errors import InputError, parsed, warn
from ..._scenario import parsing
from ..._statistics.estimates import Estimate
from ..._statistics.populations import mean_of, quantile_of, rests_on_few
from ..columns import Column, Kind, Role, Row, column_named, with_interval
from ..record import SHORTFALLS
from ..schema import Origin, Schema, joint_columns

_USUAL = {"stopped": "frames", "status": "ok"}


def _clipped(estimate: Estimate, kind: Kind) -> Estimate:
    return estimate.clipped(-np.inf if kind.is_signed else 0, 1 if kind.is_chance else np.inf)


def _members(rows: Sequence[Row], column: Column) -> Float[np.ndarray, "members 3"] | None:
    """Return each row's estimate with its interval, if all have them."""
    names = column.names
    if column.role != Role.ESTIMATE or not all(end in row for row in rows for end in names):
        return None
    return np.array([[row[end] for end in names] for row in rows], float)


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
        elif (members := _members(rows, column)) is not None:
            found = mean_of(members, streams) if quantile is None else quantile_of(members, quantile)
            found = _clipped(found, schema.kind_in(rows, name))
            yield from with_interval(name, Estimate(*map(float, found))).items()
        elif len(set(cells)) == 1:
            yield name, cells[0]
        elif not any(isinstance(cell, str) for cell in cells):
            yield name, float(np.mean(cells) if quantile is None else np.quantile(cells, quantile))


def _flag_uneven(means: Sequence[Row], groups: Iterable[Sequence[Row]], schema: Schema, key: str) -> None:
    """Give the status `unreliable` to the `means` in which a few rows of their group carry some column."""
    flagged = []
    for mean, rows in zip(means, groups, strict=True):
        columns = [column for name, column in schema.columns.items() if name in mean]
        tables = {column.name: _members(rows, column) for column in columns}
        if uneven := [
            name for name, members in tables.items() if members is not None and rests_on_few(members)
        ]:
            flagged.append((mean, uneven))
            if mean.get("status") == "ok":
                mean["status"] = "unreliable"
    if flagged:
        (mean, _), *others = flagged
        uneven = list(dict.fromkeys(name for _, columns in flagged for name in columns))
        more = f" and {len(others)} more rows" * bool(others)
        warn(
            f"across: {mean['strategy']} at {mean['snr_db']:g} dB{more}: a few values of {key} carry the "
            f"mean of {', '.join(uneven)}, so it may be far too small, and its interval may not hold "
            f"(status unreliable). Use many more values of {key}, or a quantile"
        )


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
    if quantile is None:
        _flag_uneven(found, groups.values(), schema, key)
    if lacking := sum(row.get("status") == "infeasible" for row in found):
        warn(f"across: {lacking} rows have no numbers, as some value of {key} is infeasible there")
    return found, Schema.of(found, [_origin(members, schema) for members in groups.values()])
