"""The report of `optimize` over a table of numbers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._scenario.grid import column_value
from .._statistics.estimates import Estimate
from .columns import Row, shown
from .design import Design
from .table import in_words


class Limited(NamedTuple):
    """The subject of a limit, on the fresh frames.

    Attributes:
        name: Its column, or the name of its function.
        least: Its least allowed value, which may be infinite.
        greatest: Its greatest.
        before: Its value in the design given.
        after: Its value in the design found.
        change: The second less the first, paired.
    """

    name: str
    least: float
    greatest: float
    before: Estimate
    after: Estimate
    change: Estimate


def in_bounds(least: float, greatest: float) -> str:
    if math.isinf(least) or math.isinf(greatest):
        return f"at most {greatest:g}" if math.isinf(least) else f"at least {least:g}"
    return f"from {least:g} to {greatest:g}"


def worded(estimate: Estimate) -> str:
    """Show an estimate with its interval, and an exact number by itself."""
    if not math.isfinite(estimate.value):
        return "none"
    return f"{estimate.value:.6g}" if estimate.low == estimate.high else in_words(estimate)


def _comparison(before: Estimate, after: Estimate, title: str, difference: Estimate) -> list[str]:
    paired = ", paired" * (difference.low < difference.high)
    return [
        f"  before  {worded(before)}",
        f"  after   {worded(after)}",
        f"  {title:<8}{worded(difference)}{paired}",
    ]


@dataclass(frozen=True)
class SearchReport(Design):
    """A design from a search. It prints as a report, and `plot` draws its candidates.

    Its `before`, `after` and `gain` are those of the objective, and a positive gain is always for the better.

    Attributes:
        objective: The column, or the name of the function.
        is_minimum: Whether the objective was minimised.
        limits: The subject of each limit.
        values: The value of each name of `over` in the design found.
        given_values: The same in the design given.
        candidates: A row for each candidate that was tried, with its values, its `objective`, its `frames`,
            its `status`, and whether it was `allowed`. These numbers are the search's own.
        logarithmic: The columns of those rows that suit a log axis.
        notes: What a reader should know before using the design.
    """

    objective: str
    is_minimum: bool
    limits: tuple[Limited, ...]
    values: dict[str, Any]
    given_values: dict[str, Any]
    candidates: list[Row]
    logarithmic: frozenset[str]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        where = "" if "snr_db" in self.values else f" at {self.given.snr_db[0]:g} dB"
        lines = [
            f"Design for {self.strategy}{where} on {self.frames:,} fresh frames, with 95% intervals",
            f"{self.objective}, {'minimised' if self.is_minimum else 'maximised'}",
            *_comparison(self.before, self.after, "gain", self.gain),
        ]
        for limit in self.limits:
            lines.append(f"{limit.name}, {in_bounds(limit.least, limit.greatest)}")
            lines += _comparison(limit.before, limit.after, "change", limit.change)
        for name, value in self.values.items():
            given = self.given_values[name]
            was = "" if given is None else f"  (was {shown(column_value(given))})"
            lines.append(f"{name} = {shown(column_value(value))}{was}")
        return "\n".join([*lines, *self.notes])

    def __repr__(self) -> str:
        return f"<SearchReport: {self.objective} over {', '.join(self.values)}>"
