"""Columns that are functions of a row's other columns, with intervals by the delta method."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._errors import InputError, first_line, warn
from ..._names import nearest
from ..._scenario.scenario import describe
from ..._statistics.counts import Derived
from ..._statistics.estimates import Estimate
from ..._statistics.linearity import Box, Vector, range_unless_linear, secant, tangent
from ..columns import Column, Kind, Role, Row
from ..record import Record
from ..schema import Schema
from .combinations import Slopes, around, combined, correlations, estimates, in_measured_columns, widening
from .decay import decays

RowFunction: TypeAlias = Callable[[Mapping[str, Any]], Any]

_ROUNDING = 8  # units in the last place that a function may lose


class _WatchedRow(Mapping[str, Any]):
    """A row that notes how it is read.

    Attributes:
        read: The columns that were read, in order.
        absent: The columns that were asked for, and that it lacks.
        was_listed: Whether its columns were listed, as they are for a copy.
    """

    def __init__(self, row: Row) -> None:
        self._row = row
        self.read: dict[str, None] = {}
        self.absent: list[object] = []
        self.was_listed = False

    def __getitem__(self, column: str) -> Any:
        if column not in self._row:
            self.absent.append(column)
        value = self._row[column]
        self.read[column] = None
        return value

    def __iter__(self) -> Iterator[str]:
        self.was_listed = True
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)


def _evaluated(function: RowFunction, row: Mapping[str, Any]) -> np.ndarray:
    """Return the function's number, or NaN where it has none, as after a division by 0."""
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(function(row))
    except ArithmeticError:
        return np.array(math.nan)
    except ValueError as error:
        if "domain" in str(error) or "input" in str(error):  # as `math` words it
            return np.array(math.nan)
        raise
    if value.shape or value.dtype.kind not in "biufc":
        raise TypeError(f"it must give one number, and gave {value.dtype} of shape {value.shape}")
    return np.array(math.nan) if value.dtype.kind == "c" else value


def number_or_nan(function: RowFunction, made_up: Row) -> float:
    try:
        return float(_evaluated(function, made_up))
    except Exception:  # it may look up a real SNR in a table, for one
        return math.nan


def _ends(row: Row, name: str, column: Column) -> tuple[float, float]:
    """Return the range over which the cell `name` of a column is uncertain; two equal numbers if exact."""
    value = row[name]
    if column.role == Role.ESTIMATE:
        middle, low, high = (row[each] for each in column.names)
        return value + (low - middle), value + (high - middle)
    if column.kind == Kind.AMOUNT:  # a rate, which may be a mean
        return value - (5e-4 * value or 5e-4), value + (5e-4 * value or 5e-4)
    return 0, 0


@dataclass(frozen=True)
class _OnARow:
    """A user's function on one row, as a function of the uncertain columns that it reads."""

    function: RowFunction
    row: Row
    schema: Schema
    columns: list[str]
    result: np.ndarray

    def __call__(self, values: Vector) -> float:
        return float(
            _evaluated(self.function, self.row | dict(zip(self.columns, values.tolist(), strict=True)))
        )

    @property
    def value(self) -> float:
        return float(self.result)

    @property
    def is_float32(self) -> bool:
        return self.result.dtype.kind == "f" and self.result.itemsize < 8

    @property
    def rounding(self) -> float:
        """The relative error that the function's arithmetic may have."""
        return _ROUNDING * float(np.finfo(np.float32 if self.is_float32 else float).eps)

    def box(self, correlation: np.ndarray) -> Box:
        ends = [_ends(self.row, name, self.schema.by_name[name]) for name in self.columns]
        low, high = np.reshape(ends, (-1, 2)).T
        return Box(np.array([self.row[column] for column in self.columns], float), low, high, correlation)


def _on_a_row(function: RowFunction, row: Row, schema: Schema, missing: set[str]) -> _OnARow | None:
    """Call the function. Return None if it has no number, and add to `missing` a column that it lacks."""
    watched = _WatchedRow(row)
    try:
        result = _evaluated(function, watched)
    except KeyError as error:
        key = next(iter(error.args), None)
        is_of_a_copy = (
            watched.was_listed and key in schema.by_name and key not in row and len(watched.read) == len(row)
        )
        if key not in watched.absent and not is_of_a_copy:
            raise
        missing.add(str(key))  # such as an extra of another protocol
        return None
    if not np.isfinite(result):
        return None
    uncertain = [name for name in watched.read if np.less(*_ends(row, name, schema.by_name[name]))]
    for column in (name for name in uncertain if name not in schema.columns):
        of_an_end = _OnARow(function, row, schema, [column], result)
        if tangent(of_an_end, of_an_end.box(np.eye(1)), of_an_end.value, of_an_end.is_float32).any():
            raise ValueError(f"it reads {column}, an end of an interval, whose own error is not known")
    return _OnARow(function, row, schema, [name for name in uncertain if name in schema.columns], result)


class _Column:
    """One scheme's derived column, at the points where its function has a number.

    Attributes:
        derived: Its value and slopes at each point.
        doubts: For each point whose interval may be too narrow, the reason.
    """

    def __init__(self, record: Record, scheme: int, calls: Mapping[int, _OnARow]) -> None:
        self._record = record
        self._scheme = scheme
        self._calls = calls
        self._terms = {
            at: [in_measured_columns(record, scheme, at, column) for column in call.columns]
            for at, call in calls.items()
        }
        self._widening = {column: widening(record, scheme, column) for column in record.derived_columns}
        boxes = {at: calls[at].box(each) for at, each in correlations(record, self._terms, scheme).items()}
        slopes = {
            at: tangent(calls[at], box, calls[at].value, calls[at].is_float32) for at, box in boxes.items()
        }
        self.derived = self._linear(slopes)
        self.doubts: dict[int, str] = {}
        self._widen_where_not_linear(boxes, slopes)
        self._declare_kinds()

    def _declare_kinds(self) -> None:
        curves: dict[int, list[int]] = {}
        for at in self.derived:
            curves.setdefault(id(self._record.grid[at].scenario), []).append(at)
        for points in curves.values():
            calls = [self._calls[at] for at in points]
            function = partial(number_or_nan, calls[0].function)
            single = self._record.grid[points[0]].scenario
            if decays(function, [call.row for call in calls], self._record.schema, single):
                self.derived |= {at: self.derived[at]._replace(decays=True) for at in points}

    def _linear(self, slopes: Mapping[int, Vector]) -> dict[int, Derived]:
        """Estimate the function by these slopes in the columns that it reads."""
        measured: dict[int, Slopes] = {
            at: combined(zip(each.tolist(), self._terms[at], strict=True))
            for at, each in slopes.items()
            if np.isfinite(each).all()
        }
        found = {}
        for at, linear in estimates(self._record, measured, [self._scheme]).items():
            call = self._calls[at]
            inherited = [self._widening.get(column, {}).get(at, 0) for column in call.columns]
            more = float(np.abs(slopes[at]) @ inherited)
            if all(map(math.isfinite, linear)):
                places = tuple((*place, slope) for place, slope in measured[at].items())
                found[at] = Derived(around(call.value, linear, more, more), places)
        return found

    def _widen_where_not_linear(self, boxes: Mapping[int, Box], slopes: Mapping[int, Vector]) -> None:
        ranges = {}
        for at, ((value, low, high), *_) in self.derived.items():
            call = self._calls[at]
            box = boxes[at]
            if not call.columns:
                continue
            found = range_unless_linear(
                call, box, value, slopes[at], call.rounding * abs(value), (high - low) / 2
            )
            if found:
                ranges[at] = found
            if found and not found.is_bounded:
                self.doubts[at] = "is not finite across the intervals of the columns that it reads"
            elif not slopes[at].any() and (box.high - box.low).max() < call.rounding:
                self.doubts[at] = "seems to lose a tiny number to rounding (log1p and expm1 keep it)"
        # A tangent says little of such a function. Differences of the column use these slopes too.
        by_secants = self._linear({at: secant(self._calls[at], boxes[at]) for at in ranges})
        for at, (least, most, _) in ranges.items():
            (value, low, high), places, _ = by_secants.get(at, self.derived[at])
            self.derived[at] = Derived(
                Estimate(value, float(min(low, least)), float(max(high, most))), places
            )


def _warn_of_doubts(record: Record, name: str, columns: Mapping[int, _Column]) -> None:
    doubts = [(scheme, *doubt) for scheme, column in columns.items() for doubt in column.doubts.items()]
    if doubts:
        scheme, point, reason = doubts[0]
        place = f"{list(record.scenario.strategies)[scheme]} at {describe(record.grid[point].place)}"
        more = f" and {len(doubts) - 1} more rows" if doubts[1:] else ""
        warn(f"derive: {name} {reason}, so its interval may be too narrow, for {place}{more}")


def _column(record: Record, scheme: int, function: RowFunction, missing: set[str], subject: str) -> _Column:
    """Derive one scheme's column, and add to `missing` the columns that it needs and some row lacks."""
    try:
        calls = {
            at: _on_a_row(function, row, record.schema, missing)
            for at, row in enumerate(record.table[scheme])
            if row.get("frames")
        }
        return _Column(record, scheme, {at: call for at, call in calls.items() if call})
    except Exception as error:
        raise InputError(f"{subject}: {type(error).__name__}: {first_line(error)}") from error


class Derivation(NamedTuple):
    """A function of the rows of a record's first scheme.

    Attributes:
        estimates: Its estimate at each point where it has one.
        doubts: For each point whose interval may be too narrow, the reason.
        missing: The columns that it needs, and that some row lacks.
    """

    estimates: dict[int, Estimate]
    doubts: dict[int, str]
    missing: set[str]


def derivation(record: Record, function: RowFunction, subject: str) -> Derivation:
    """Estimate `function` as `with_derived` does, and make no column. An error begins with the `subject`."""
    missing: set[str] = set()
    column = _column(record, 0, function, missing, subject)
    return Derivation(
        {at: Estimate(*each.estimate) for at, each in column.derived.items()}, column.doubts, missing
    )


def with_derived(record: Record, name: str, function: RowFunction) -> Record:
    """Return `record` with a column that is `function` of each row, in place of any of that name."""
    known = set(record.schema.by_name)
    missing: set[str] = set()
    schemes = range(len(record.table))
    columns = [_column(record, scheme, function, missing, f"derive: {name}") for scheme in schemes]

    if not any(column.derived for column in columns):
        if unknown := sorted(missing - known):
            raise InputError(f"derive: {name}: no row has {unknown[0]}; {nearest(unknown[0], sorted(known))}")
        raise InputError(f"derive: {name}: it is finite in no row")
    shown = {scheme: columns[scheme] for scheme in record.shown_schemes}
    if not any(column.derived for column in shown.values()):
        cause = f"they lack {min(missing)}" if missing else "it is finite in none of them"
        warn(f"derive: {name}: none of the selected rows gets this column, as {cause}")
    _warn_of_doubts(record, name, shown)

    points = []
    for at, point in enumerate(record.points):
        derived = [dict(each) for each in point.derived or [{}] * len(columns)]
        for named, column in zip(derived, columns, strict=True):
            if at in column.derived:
                named[name] = column.derived[at]
            else:
                named.pop(name, None)
        points.append(point._replace(derived=tuple(derived)))
    return replace(record, points=tuple(points))
