"""What a run returns: its rows, its curves, and what can be read off them."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .. import _names as names
from .._errors import InputError, parsed, warn
from .._files import PathLike, check_writable, read_text
from .._scenario import parsing
from .._scenario.grid import column_value
from .._scenario.scenario import Scenario, describe, variants
from .._statistics.estimates import Estimate
from . import readings
from .columns import Curve, Kinds, Row, as_curve, extras_in, header_of, shown, telling_columns, with_interval
from .formats.result_csv import parse_csv, write_csv
from .formats.result_json import parse_record, write_json
from .formats.result_mat import write_mat
from .gap import gap_closed
from .measures import METRICS
from .record import Record
from .table import as_html, as_text, tabulate

RESULT_SUFFIXES = (".csv", ".json", ".mat")
CurveName: TypeAlias = "str | Mapping[str, Any] | Result"


class Result:
    """Made by `simulate`, `merge` and `load_result`. It shows as a table.

    `rows` has a dict per strategy and point, with the CSV's columns, so `pandas.DataFrame(result.rows)`
    works. A number that was not measured is absent from its row.
    """

    _kinds: Kinds = {}  # an earlier release's pickle has none

    def __init__(
        self, rows: Iterable[Row], _record: Record | None = None, _kinds: Kinds | None = None
    ) -> None:
        self.rows = list(rows)
        self._record = _record
        self._kinds = _kinds or (_record.kinds if _record else {})

    @property
    def scenario(self) -> Scenario | None:
        """None for a result read from CSV."""
        return self._record.scenario if self._record else None

    @property
    def strategies(self) -> list[str]:
        return list(dict.fromkeys(row["strategy"] for row in self.rows))

    def curve(self, strategy: CurveName) -> Curve:
        """Each column of the rows of `strategy` as an array; NaN stands for an absent number."""
        return as_curve(curve_rows(self, strategy))

    def select(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Result:
        """Give the rows of one strategy, or at given values of varied keys or of `snr_db`.

        Name them as `more` keywords, or in the dict `values`.
        """
        chosen = dict(_column_and_value(self.rows, *pair) for pair in {**(values or {}), **more}.items())
        rows = [row for row in self.rows if _agrees(row, chosen)]
        return Result(rows, self._record and _narrowed(self._record, chosen), self._kinds)

    def difference(self, first: str, second: str, metric: str = "throughput") -> Curve:
        """`first` less `second` on the same frames, with its paired 95% interval.

        The keys are `snr_db`, any varied keys, `difference`, `difference_low` and `difference_high`.
        `metric` is `throughput`, `normalized_throughput`, `mean_rounds`, or an extra that both have.
        """
        record = record_of(self, "a paired difference")
        pair = _scheme(record, first), _scheme(record, second)
        ours, theirs = (extras_in(header_of(curve_rows(self, name))) for name in (first, second))
        extras = [name for name in ours if name in theirs]
        measure = parsed("metric", names.resolve, metric, [*METRICS, *extras])
        return _along_the_grid(record, "difference", record.differences(*pair, measure))

    def gap_closed(self, strategy: str) -> tuple[Estimate, Curve]:
        """The share of the gap from the best of Strategies 1 to 3 to the upper bound that `strategy` closes.

        Gives (value, low, high) for the whole sweep, and the curve `gap_closed`, with `_low` and
        `_high`, over the points where the gap is clearly above 0. In normalized throughput.
        """
        record = record_of(self, "the gap closed")
        total, per_point = gap_closed(record, _scheme(record, strategy))
        return total, _along_the_grid(record, "gap_closed", per_point)

    def snr_for(self, strategy: CurveName, metric: str, value: float) -> Estimate:
        """The SNR in dB at which the column `metric`, such as `throughput`, first reaches `value`.

        `strategy` names a curve, as in `gain_db`. The interval also covers the error of interpolating. A
        value outside the simulated range raises `InputError`, and an end that lies outside it is infinite.
        """
        return readings.snr_for(band(self, strategy, metric), parsed("value", parsing.number, value))

    def gain_db(self, first: CurveName, second: CurveName, metric: str, value: float) -> Estimate:
        """How many dB less `first` needs than `second` for `metric` to reach `value`; conservative.

        Each is a strategy, or any curve of a varied result: "strategy1, relays=2", the same as a dict with
        the key `strategy`, or what `select` gives. The strategy may be left out if there is only one.
        """
        ours, theirs = (self.snr_for(curve, metric, value) for curve in (first, second))
        is_itself = curve_rows(self, first) == curve_rows(self, second)
        return Estimate(0.0, 0.0, 0.0) if is_itself else readings.difference(theirs, ours)

    def diversity_order(
        self, strategy: CurveName, metric: str = "common_outage", between: Sequence[float] | str | None = None
    ) -> Estimate:
        """The decades that the outage `metric` of `strategy` falls in 10 dB, `between` two simulated SNRs.

        By default these are the highest SNR at which the outage is known well, and one 5 dB lower.
        """
        ends = None if between is None else parsed("between", parsing.numbers, between)
        return readings.diversity_order(band(self, strategy, metric), ends)

    def save(self, path: PathLike) -> None:
        """Write `path`, a `.csv`, `.json` or `.mat` file, whole or not at all."""
        check_writable(path, RESULT_SUFFIXES)
        match Path(path).suffix.lower():
            case ".csv":
                write_csv(self.rows, path, self._kinds, bool(self._record and self._record.has_protocols))
            case ".json":
                rows = write_json(record_of(self, "a JSON file"), path)
                if rows != self.rows:
                    warn(f"{path}: holds the run's own rows; only .csv and .mat keep changes to rows")
            case _:
                write_mat(self.rows, self._record, path)

    def __str__(self) -> str:
        return as_text(tabulate(self.rows, self._kinds))

    def __repr__(self) -> str:
        return f"<Result: {len(self.rows)} rows of {', '.join(self.strategies)}>"

    def _repr_html_(self) -> str:
        return as_html(tabulate(self.rows, self._kinds))


def _nearest(column: str, wanted: float, present: Sequence[float]) -> float | None:
    """Give the value that is `wanted` but for rounding, such as `np.arange` leaves even on a 0."""
    if wanted in present or not present:
        return wanted if present else None
    found = min(present, key=lambda value: abs(value - wanted))
    scale = max(abs(value) for value in (0, *present) if math.isfinite(value))
    slack = 1e-5 if column == "snr_db" else 1e-13 * scale * (wanted == 0)
    return found if math.isclose(found, wanted, rel_tol=1e-6, abs_tol=slack) else None


def _column_and_value(rows: Sequence[Row], key: str, value: Any) -> tuple[str, Any]:
    """Give the column that `key` spells, and the value in it that `value` stands for."""
    column = parsed("select", names.resolve, key, ["strategy", "snr_db", *telling_columns(rows)])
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
    if spelt := names.match(shown(wanted), [each for each in present if isinstance(each, str)]):
        return column, spelt
    choices = ", ".join(shown(each, column) for each in present)
    raise InputError(f"{column}: has no rows at {shown(wanted)}; choose from {choices}")


def curve_parts(result: Result, name: str | Mapping[str, Any]) -> dict[str, Any]:
    """Of "strategy1, relays=2" and the like. A strategy's own name may hold commas too."""
    if isinstance(name, Mapping):
        return dict(name)
    if not isinstance(name, str) or "=" not in name or name in result.strategies:
        return {"strategy": name}
    parts = (part.rpartition("=") for part in re.split(r",(?=\s*[A-Za-z])", name))
    return {key.strip() or "strategy": value.strip() for key, _, value in parts}


def curve_rows(result: Result, name: CurveName) -> list[Row]:
    parts, result = ({}, name) if isinstance(name, Result) else (curve_parts(result, name), result)
    if "strategy" not in parts and len(result.strategies) != 1:
        raise InputError(f"strategy: also name one of {', '.join(result.strategies)}")
    strategy = parts.pop("strategy") if "strategy" in parts else result.strategies[0]
    chosen = {"strategy": parsed("strategy", names.resolve, strategy, result.strategies)}
    chosen |= dict(_column_and_value(result.rows, *pair) for pair in parts.items())
    if not (rows := [row for row in result.rows if _agrees(row, chosen)]):
        raise InputError(f"no row has {describe(chosen)}")
    return rows


def band(result: Result, name: CurveName, metric: str) -> readings.Band:
    result = name if isinstance(name, Result) else result
    scenario = result.scenario
    adapts = scenario is None or scenario.rate_choices is not None or "rate_choices" in (scenario.vary or ())
    return readings.band_of(curve_rows(result, name), metric, kinds_of(result), adapts)


def _agrees(row: Row, chosen: Mapping[str, Any]) -> bool:
    return all(row.get(column) == value for column, value in chosen.items())


def _narrowed(record: Record, chosen: Mapping[str, Any]) -> Record | None:
    scenario = record.scenario
    grid = record.scenario.vary or {}
    if not set(chosen) <= {"strategy", "snr_db", *grid}:  # chosen by a column that the user added
        return None
    if "strategy" in chosen:
        record = replace(record, selected=(chosen["strategy"],))
        chosen = {column: value for column, value in chosen.items() if column != "strategy"}
    varied = {column: value for column, value in chosen.items() if column in grid}
    pairs = zip(product(*grid.values()), variants(scenario), strict=True)
    values = next(values for values, variant in pairs if _agrees(variant.columns, varied))
    narrow = {
        name: (value,) if name in chosen else grid[name] for name, value in zip(grid, values, strict=True)
    }
    scenario = scenario.replace(vary=narrow, snr_db=chosen.get("snr_db", scenario.snr_db))
    return replace(
        record,
        scenario=scenario,
        points=tuple(point.counts for point in record.grid if _agrees(point.place, chosen)),
    )


def _scheme(record: Record, strategy: str) -> int:
    known = list(record.scenario.strategies)
    return known.index(parsed("strategy", names.resolve, strategy, known))


def _along_the_grid(record: Record, name: str, estimates: Mapping[int, Estimate]) -> Curve:
    empty = dict.fromkeys(
        ["snr_db", *(record.scenario.vary or ()), name, f"{name}_low", f"{name}_high"], np.zeros(0)
    )
    return (
        as_curve([record.grid[at].place | with_interval(name, estimates[at]) for at in sorted(estimates)])
        or empty
    )


def result_of(record: Record) -> Result:
    return Result(record.rows(), record)


def kinds_of(result: Result) -> Kinds:
    """Give the declared kinds of the columns that a user has added to `result`."""
    return result._kinds


def record_of(result: Result, purpose: str) -> Record:
    if result._record is None:
        raise InputError(f"{purpose} needs the raw counts, which a CSV does not hold; load the JSON result")
    return result._record


def load_result(path: PathLike) -> Result:
    """Read `path`: a `.json` result, a checkpoint, or a `.csv` result."""
    if Path(path).suffix.lower() == ".mat":
        raise InputError(f"{path}: a .mat file is for MATLAB; load the .json or .csv result")
    text = read_text(path)
    if Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return result_of(parse_record(text, path))
    rows, kinds = parse_csv(text, path)
    return Result(rows, None, kinds)


def as_result(item: Any) -> Result:
    if isinstance(item, str | os.PathLike):
        return load_result(item)
    if not isinstance(item, Result):
        raise InputError(f"results: expected a Result or the path of one, got {names.brief(item)}")
    return item
