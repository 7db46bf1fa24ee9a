"""Sums of a run's columns, estimated on the frames that their schemes share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..._statistics.estimates import Estimate, Linearised
from ..._statistics.tally import Tally
from ..record import SHORTFALLS, Record, measures

Slopes: TypeAlias = dict[tuple[int, str], float]  # the factor of each measured column, by scheme and name


def in_measured_columns(record: Record, scheme: int, point: int, column: str) -> Slopes:
    """Write a column of one row as a sum of measured columns, of that scheme or of others."""
    derived = record.points[point].derived
    if derived and column in derived[scheme]:
        return {(other, name): slope for other, name, slope in derived[scheme][column].slopes}
    if column not in SHORTFALLS:
        return {(scheme, column): 1.0}
    baseline = list(record.scenario.strategies).index(record.table[scheme][point]["compare_to"])
    if baseline == scheme:
        return {}
    return {(baseline, SHORTFALLS[column]): 1.0, (scheme, SHORTFALLS[column]): -1.0}


def combined(terms: Iterable[tuple[float, Slopes]]) -> Slopes:
    total: Slopes = defaultdict(float)
    for factor, slopes in terms:
        for place, slope in slopes.items():
            total[place] += factor * slope
    return {place: slope for place, slope in total.items() if slope}


def _linearised(
    record: Record, sums: Mapping[int, Sequence[Slopes]], schemes: Sequence[int]
) -> Iterator[tuple[list[int], Tally, list[Linearised]]]:
    """Yield like points, their tally, and each of their `sums`, on frames that all `schemes` played too."""
    alike = defaultdict(list)
    for point, each in sums.items():
        alike[tuple(map(tuple, each))].append(point)
    for layout, points in alike.items():
        playing = list(dict.fromkeys([*schemes, *(scheme for places in layout for scheme, _ in places)]))
        for where, measured in measures(record.grid, playing, points):
            zeros = np.zeros(len(where))
            totals = []
            for index, places in enumerate(layout):
                parts = [
                    measured[playing.index(scheme)]
                    .linearised(column)
                    .scaled(np.array([sums[at][index][scheme, column] for at in where]))
                    for scheme, column in places
                ]
                totals.append(reduce(Linearised.plus, parts or [Linearised(zeros, {0: zeros}, 0, 0)]))
            yield where, measured[0].tally, totals


def estimates(record: Record, slopes: Mapping[int, Slopes], schemes: Sequence[int]) -> dict[int, Estimate]:
    """Estimate a sum of columns at each point, on the frames that its schemes and `schemes` share."""
    found: dict[int, Estimate] = {}
    for where, tally, [total] in _linearised(record, {at: [each] for at, each in slopes.items()}, schemes):
        ends = tally.interval(total)
        found |= {point: ends.at(row) for row, point in enumerate(where)}
    return found


def correlations(
    record: Record, sums: Mapping[int, Sequence[Slopes]], scheme: int
) -> dict[int, Float[np.ndarray, "sums sums"]]:
    """Estimate how the errors of several sums go together. One that no frame moved has zeros."""
    found = {}
    for where, tally, totals in _linearised(record, sums, [scheme]):
        table = np.array([[tally.covariance(one, other) for one in totals] for other in totals])
        table = table.reshape(len(totals), len(totals), len(where))
        for point, matrix in zip(where, np.moveaxis(table, -1, 0), strict=True):
            deviations = np.sqrt(np.maximum(matrix.diagonal(), 0))
            scales = np.divide(1, deviations, out=np.zeros_like(deviations), where=deviations > 0)
            found[point] = np.clip(matrix * scales * scales[:, None], -1, 1)
    return found


def around(value: float, linear: Estimate, below: float = 0, above: float = 0) -> Estimate:
    """Give `value` the interval of its linear approximation, longer by so much `below` and `above`."""
    return Estimate(
        value, value + (linear.low - linear.value) - below, value + (linear.high - linear.value) + above
    )


def widening(record: Record, scheme: int, column: str) -> dict[int, float]:
    """Find how far a derived column's interval reaches beyond that of its slopes, at each point."""
    derived = {at: each.derived[scheme] for at, each in enumerate(record.points) if each.derived}
    slopes = {at: in_measured_columns(record, scheme, at, column) for at in derived if column in derived[at]}
    found = {}
    for point, linear in estimates(record, slopes, [scheme]).items():
        value, low, high = derived[point][column].estimate
        plain = around(value, linear)
        found[point] = max(plain.low - low, high - plain.high, 0)
    return found


def differences(record: Record, first: int, second: int, column: str) -> dict[int, Estimate]:
    """Estimate the first scheme's column less the second's, at each point where both have it."""
    pair = (first, second)
    ours, theirs = (record.table[scheme] for scheme in pair)
    points = [at for at, row in enumerate(ours) if column in row and column in theirs[at]]
    terms = [{at: in_measured_columns(record, scheme, at, column) for at in points} for scheme in pair]
    paired = estimates(record, {at: combined([(1, terms[0][at]), (-1, terms[1][at])]) for at in points}, pair)
    if column not in record.derived_columns:
        return paired

    # A row's value rests on all its own frames. Its slopes move it to the frames that the two share.
    own = [estimates(record, each, [scheme]) for each, scheme in zip(terms, pair, strict=True)]
    wider = [widening(record, scheme, column) for scheme in pair]
    found = {}
    for at, linear in paired.items():
        value = ours[at][column] - theirs[at][column]
        if ours[at]["frames"] != theirs[at]["frames"]:
            value += linear.value - (own[0][at].value - own[1][at].value)
        more = (wider[0][at] + wider[1][at]) * (first != second)
        found[at] = around(value, linear, more, more)
    return found
