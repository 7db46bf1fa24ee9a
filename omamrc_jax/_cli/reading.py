"""The table that `omamrc read` prints."""

from collections.abc import Callable, Iterator
from functools import partial

from .._errors import InputError, parsed
from .._results.columns import header_of, shown, telling_columns
from .._results.readings import OutOfRange, band_of, top_span
from .._results.result import Result
from .._results.table import as_text, in_words
from .._scenario import parsing
from .._statistics.estimates import Estimate


def _curves(result: Result) -> Iterator[tuple[dict[str, str], Result]]:
    """Each combination of the varied values, as cells and as a result."""
    columns = telling_columns(result.rows)
    for values in dict.fromkeys(tuple(map(row.get, columns)) for row in result.rows):
        rows = [row for row in result.rows if tuple(map(row.get, columns)) == values]
        yield (
            {
                column: "" if value is None else shown(value)
                for column, value in zip(columns, values, strict=True)
            },
            Result(rows),
        )


def readings_table(
    result: Result, metric: str | None, at: str | None, over: str | None, diversity: bool, between: str | None
) -> str:
    diversity = diversity or between is not None
    if at is None and (over or not diversity):
        raise InputError("--at: give a value to read off, such as --at 0.5, or ask for --diversity alone")
    misses: list[OutOfRange | None] = []

    def cell(read: Callable[[], Estimate]) -> str:
        try:
            text = in_words(read())
        except OutOfRange as error:
            misses.append(error)
            return "outside the simulated range"
        misses.append(None)
        return text

    table = []
    for place, part in _curves(result):
        for name in part.strategies:
            for value in parsed("--at", parsing.numbers, at) if at is not None else [None]:
                cells = {"strategy": name} | place
                if value is not None:
                    reading = (metric or "throughput", value)
                    cells |= {
                        f"{reading[0]} of": f"{value:g}",
                        "at dB": cell(partial(part.snr_for, name, *reading)),
                    }
                    cells |= (
                        {f"dB gain over {over}": cell(partial(part.gain_db, name, over, *reading))}
                        if over
                        else {}
                    )
                if diversity:
                    outage = metric if metric and "outage" in metric else "common_outage"
                    cells["diversity order"] = cell(partial(part.diversity_order, name, outage, between))
                    if between is None and misses[-1] is None:  # it is a local slope, so say where
                        own = [row for row in part.rows if row["strategy"] == name]
                        cells["between dB"] = "{:g},{:g}".format(*top_span(band_of(own, outage)))
                table.append(cells)
    if misses and misses[0] and all(misses):
        raise misses[0]
    return as_text([{column: cells.get(column, "") for column in header_of(table)} for cells in table])
