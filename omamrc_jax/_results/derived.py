"""This module estimates functions of a row's columns, and paired differences, by the delta method."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from .._errors import InputError, first_line
from .._names import nearest
from .._statistics.counts import Derived
from .._statistics.estimates import Estimate, Linearised, interval
from .columns import Kind, Row, kind_of, stem_of
from .record import SHORTFALLS, Record, measures

RowFunction: TypeAlias = Callable[[Mapping[str, Any]], Any]
Slopes: TypeAlias = dict[tuple[int, str], float]  # by scheme and measured column

_STEP = 1 / 40  # of a column's interval; float32 needs more, to stand out from its rounding
_FLOAT32_STEP = 1 / 2


class _WatchedRow(Mapping[str, Any]):
    """This is a row that notes which of its columns are read."""

    def __init__(self, row: Row) -> None:
        self._row = row
        self.read: dict[str, None] = {}

    def __getitem__(self, column: str) -> Any:
        value = self._row[column]
        self.read[column] = None
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)


def _in_measured_columns(record: Record, scheme: int, point: int, column: str) -> Slopes:
    """Write a column of one row as a sum of measured columns, of that scheme or of others."""
    derived = record.points[point].derived
    if derived and column in derived[scheme]:
        return {(other, name): slope for other, name, slope in derived[scheme][column].slopes}
    if column not in SHORTFALLS:
        return {(scheme, column): 1.0}
    baseline = list(record.scenario.strategies).index(record.table[scheme][point]["compare_to"])
    return (
        {}
        if baseline == scheme
        else {(baseline, SHORTFALLS[column]): 1.0, (scheme, SHORTFALLS[column]): -1.0}
    )


def _combined(terms: list[tuple[float, Slopes]]) -> Slopes:
    total: Slopes = defaultdict(float)
    for factor, slopes in terms:
        for place, slope in slopes.items():
            total[place] += factor * slope
    return {place: slope for place, slope in total.items() if slope}


def _estimates(record: Record, slopes: Mapping[int, Slopes]) -> dict[int, Estimate]:
    """Estimate a sum of columns at each point, on the frames that all its schemes have played."""
    found = dict.fromkeys(slopes, Estimate(0.0, 0.0, 0.0))
    alike = defaultdict(list)
    for point, terms in slopes.items():
        alike[tuple(terms)].append(point)
    for places, points in alike.items():
        schemes = list(dict.fromkeys(scheme for scheme, _ in places))
        for where, measured in measures(record.grid, schemes, points) if places else ():
            parts = [
                measured[schemes.index(scheme)]
                .linearised(column)
                .scaled(np.array([slopes[at][scheme, column] for at in where]))
                for scheme, column in places
            ]
            total = reduce(lambda so_far, part: Linearised.minus(so_far, part, -1), parts)
            ends = interval(measured[0].tally, total)
            found |= {point: ends.at(row) for row, point in enumerate(where)}
    return found


def differences(record: Record, first: int, second: int, column: str) -> dict[int, Estimate]:
    """Estimate the first scheme's column less the second's, at each point where both have it."""
    slopes = {}
    offsets = {}
    for point, (ours, theirs) in enumerate(zip(record.table[first], record.table[second], strict=True)):
        if column in ours and column in theirs:
            terms = [_in_measured_columns(record, scheme, point, column) for scheme in (first, second)]
            slopes[point] = _combined([(1, terms[0]), (-1, terms[1])])
            offsets[point] = ours[column] - theirs[column]
    found = _estimates(record, slopes)
    is_derived = any(column in each for point in record.points for each in point.derived)
    return {point: _around(offsets[point], each) for point, each in found.items()} if is_derived else found


def _around(value: float, linear: Estimate) -> Estimate:
    """Give `value` the interval of its linear approximation."""
    return Estimate(value, value + (linear.low - linear.value), value + (linear.high - linear.value))


def _evaluated(function: RowFunction, row: Mapping[str, Any]) -> np.ndarray:
    """Give the function's number, or NaN where it has none, as after a division by 0."""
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


def _slope(function: RowFunction, row: Row, column: str, step: float, value: float) -> float:
    """Give the function's slope in one column, from one side alone at the edge of its domain."""
    below, above = (float(_evaluated(function, row | {column: row[column] + move})) for move in (-step, step))
    if math.isfinite(below) and math.isfinite(above):
        return (above - below) / (2 * step)
    return (above - value) / step if math.isfinite(above) else (value - below) / step


def _value_and_slopes(record: Record, scheme: int, point: int, function: RowFunction) -> tuple[float, Slopes]:
    row = record.table[scheme][point]
    watched = _WatchedRow(row)
    result = _evaluated(function, watched)
    value = float(result)
    terms = []
    for column in watched.read if math.isfinite(value) else ():
        stem = stem_of(column)
        width = row.get(f"{stem}_high", 0) - row.get(f"{stem}_low", 0)
        if kind_of(column, {}) == Kind.AMOUNT and f"{stem}_low" not in row:  # a rate, which may be a mean
            width = 1e-3 * row[column] or 1e-3
        if not width:
            continue
        step = min(width, abs(row[column]) or width) * (_FLOAT32_STEP if result.itemsize < 8 else _STEP)
        slope = _slope(function, row, column, step, value)
        if slope and column != stem:
            raise ValueError(f"it reads {column}, an end of an interval, whose own error is not known")
        if column == stem:
            terms.append((slope, _in_measured_columns(record, scheme, point, column)))
    slopes = _combined(terms)
    return value if all(map(math.isfinite, slopes.values())) else math.nan, slopes


def _column(record: Record, scheme: int, function: RowFunction, missing: set[str]) -> dict[int, Derived]:
    """Give one scheme's derived value at each point that has one. It adds absent columns to `missing`."""
    found = {}
    for point, row in enumerate(record.table[scheme]):
        try:
            if row.get("frames"):
                found[point] = _value_and_slopes(record, scheme, point, function)
        except KeyError as error:  # such as an extra of another protocol
            missing.add(str(error.args[0]))
    found = {point: each for point, each in found.items() if math.isfinite(each[0])}
    linear = _estimates(record, {point: slopes for point, (_, slopes) in found.items()})
    return {
        point: Derived(
            _around(value, linear[point]), tuple((*place, slope) for place, slope in slopes.items())
        )
        for point, (value, slopes) in found.items()
        if all(map(math.isfinite, linear[point]))
    }


def with_derived(record: Record, name: str, function: RowFunction) -> Record:
    """Give `record` with one more column, which is `function` of each row."""
    schemes = range(len(record.table))
    missing: set[str] = set()
    try:
        columns = [_column(record, scheme, function, missing) for scheme in schemes]
    except Exception as error:
        raise InputError(f"derive: {name}: {type(error).__name__}: {first_line(error)}") from error
    if not any(columns):
        known = {column for rows in record.table for row in rows for column in row}
        unknown = sorted(missing - known)
        cause = (
            f"no row has {unknown[0]}; {nearest(unknown[0], sorted(known))}"
            if unknown
            else "it is finite in no row"
        )
        raise InputError(f"derive: {name}: {cause}")

    def extended(at: int) -> tuple[dict[str, Derived], ...]:
        before = record.points[at].derived or tuple({} for _ in schemes)
        return tuple(
            old | ({name: new[at]} if at in new else {}) for old, new in zip(before, columns, strict=True)
        )

    return replace(
        record, points=tuple(point._replace(derived=extended(at)) for at, point in enumerate(record.points))
    )
