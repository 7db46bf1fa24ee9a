"""Picking rows by the values of their keys, and the part of a record that gives those rows."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

from .. import _names as names
from .._errors import InputError, parsed
from .._scenario import parsing
from .._scenario.grid import column_value
from .._scenario.scenario import variants
from . import identity
from .columns import FRAME, Role, Row, column_named, shown
from .record import Record
from .schema import Schema


def _nearest(column: str, wanted: float, present: Sequence[float]) -> float | None:
    """Return the value that is `wanted` but for rounding, such as `np.arange` leaves even on a 0."""
    if wanted in present or not present:
        return wanted if present else None
    found = min(present, key=lambda value: abs(value - wanted))
    scale = max(abs(value) for value in (0, *present) if math.isfinite(value))
    slack = 1e-5 if column == "snr_db" else 1e-13 * scale * (wanted == 0)
    return found if math.isclose(found, wanted, rel_tol=1e-6, abs_tol=slack) else None


def column_and_value(rows: Sequence[Row], schema: Schema, key: str, value: Any) -> tuple[str, Any]:
    """Return the column that `key` spells, and the value in it that `value` stands for."""
    column = parsed("select", column_named, key, schema.with_role(Role.KEY))
    present = list(dict.fromkeys(row[column] for row in rows if column in row))
    if column == "strategy":
        return column, parsed("strategy", names.resolve, value, present)
    wanted = column_value(tuple(map(float, value)) if parsing.is_list(value) else parsing.plain(value))
    if isinstance(wanted, str) and wanted not in present:
        with suppress(ValueError):  # numbers typed as text
            wanted = column_value(parsing.numbers(wanted))
    if not isinstance(wanted, str):
        found = _nearest(column, wanted, [each for each in present if not isinstance(each, str)])
        if found is not None:
            return column, present[present.index(found)]
    spelt = names.match(shown(wanted), [each for each in present if isinstance(each, str)])
    if spelt is not None:
        return column, spelt
    choices = ", ".join(shown(each, column) for each in present)
    raise InputError(f"{column}: has no rows at {shown(wanted)}; choose from {choices}")


def agrees(row: Row, chosen: Mapping[str, object]) -> bool:
    return all(row.get(column) == value for column, value in chosen.items())


def narrowed(record: Record, chosen: Mapping[str, Any]) -> Record | None:
    """Return the record of the rows that have the `chosen` values; None if a user's edit made those."""
    scenario = record.scenario
    grid = scenario.vary or {}
    if not set(chosen) <= {"strategy", "snr_db", *record.keys}:
        return None
    selected = (chosen["strategy"],) if "strategy" in chosen else record.selected
    wanted = {column: value for column, value in chosen.items() if column != "strategy"}
    # A row shows the frames that it counted, which need not be those that name its place.
    pairs = (pair for rows in record.table for pair in zip(rows, record.grid, strict=True))
    found = next((point.place for row, point in pairs if agrees(row, wanted)), None)
    if found is None:
        return None
    place = {column: found[column] for column in wanted}
    varied = {column: value for column, value in place.items() if column in grid}
    is_kept = [agrees(variant.columns, varied) for variant in variants(scenario)]
    values = list(product(*grid.values()))[is_kept.index(True)]
    narrow = {
        name: (value,) if name in place else grid[name] for name, value in zip(grid, values, strict=True)
    }
    return replace(
        record,
        scenario=scenario.replace(vary=narrow, snr_db=place.get("snr_db", scenario.snr_db)),
        points=tuple(point.counts for point in record.grid if agrees(point.place, place)),
        fingerprints=identity.narrowed(record.fingerprints, is_kept),
        selected=selected,
        frame=place.get(FRAME, record.frame),
    )
