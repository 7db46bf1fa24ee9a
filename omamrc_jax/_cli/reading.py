"""The table that `omamrc read` prints."""

from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

from .._errors import InputError, parsed, warn
from .._results.analysis.readings import OutOfRange, top_span
from .._results.columns import Kind, header_of, shown
from .._results.result import Result, band, curve_parts, curve_rows, schema_of
from .._results.table import as_text, in_words
from .._scenario import parsing
from .._statistics.estimates import Estimate


def _curves(result: Result) -> list[dict[str, Any]]:
    """Return each strategy at each combination of the varied values."""
    columns = schema_of(result).varied
    groups: dict[tuple[Any, ...], dict[str, None]] = {}
    for row in result.rows:
        groups.setdefault(tuple((column, row[column]) for column in columns if column in row), {})[
            row["strategy"]
        ] = None
    return [{"strategy": name} | dict(place) for place, strategies in groups.items() for name in strategies]


def _falling(result: Result, curve: dict[str, Any], metric: str | None, is_read: bool) -> str:
    """Return the column whose diversity order is meant. `is_read` says that `--at` uses the metric."""
    if metric is None:
        return "common_outage"
    found = band(result, curve, metric)
    if found.is_chance or (found.kind == Kind.FORMULA and (found.value[-1:] < found.value[:1]).any()):
        return metric
    if not is_read:
        warn(f"--metric: {metric} does not fall as an outage does, so the slope is that of common_outage")
    return "common_outage"


def readings_table(
    result: Result, metric: str | None, at: str | None, over: str | None, diversity: bool, between: str | None
) -> str:
    diversity = diversity or between is not None
    if at is None and (over or not diversity):
        raise InputError("--at: give a value to read off, such as --at 0.5, or ask for --diversity alone")
    misses: list[OutOfRange] = []
    found: list[Estimate] = []

    def cell(read: Callable[..., Estimate], *arguments: object) -> str:
        try:
            found.append(read(*arguments))
        except OutOfRange as error:
            misses.append(error)
            return "outside the simulated range"
        return in_words(found[-1])

    table = []
    values = [None] if at is None else parsed("--at", parsing.numbers, at)
    # An extra belongs to some strategies alone.
    curves = [each for each in _curves(result) if any(metric in row for row in curve_rows(result, each))]
    for curve, value in product(curves or _curves(result), values):
        cells = {column: shown(entry) for column, entry in curve.items()}
        if value is not None:
            reading = (metric or "throughput", value)
            cells |= {f"{reading[0]} of": f"{value:g}", "at dB": cell(result.snr_for, curve, *reading)}
            if over:
                cells[f"dB gain over {over}"] = cell(
                    result.gain_db, curve, curve | curve_parts(result, over), *reading
                )
        if diversity:
            outage = _falling(result, curve, metric, is_read=at is not None)
            cells["diversity order"] = cell(result.diversity_order, curve, outage, between)
            with suppress(OutOfRange):  # it is a local slope, so say where
                cells |= (
                    {}
                    if between
                    else {"between dB": "{:g},{:g}".format(*top_span(band(result, curve, outage)))}
                )
        table.append(cells)
    if misses and not found:
        raise misses[0]
    return as_text([{column: cells.get(column, "") for column in header_of(table)} for cells in table])
