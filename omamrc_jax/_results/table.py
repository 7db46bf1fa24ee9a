"""Tables for a terminal or a notebook, with the digits that the intervals need."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from .._statistics.estimates import Estimate
from .columns import Row, header_of, numbered, shown
from .schema import Schema

Table: TypeAlias = Sequence[Mapping[str, str]]

_MOST_HTML_ROWS = 400


def digits(estimate: Estimate, *, decimals: int = 1, scientific: bool = False) -> tuple[str, str]:
    """Return the value and its interval, with two digits of the interval's width."""
    value, low, high = estimate
    size = max((abs(end) for end in estimate if math.isfinite(end)), default=0)
    width = high - low if 0 < high - low < math.inf else size / 100
    place = math.floor(math.log10(width)) - 1 if width else 0
    style = f".{min(max(decimals, -place), 15)}f"
    if size and (scientific or size < 1e-3):
        style = f".{min(max(2, math.floor(math.log10(size)) - place), 15)}e"
    return format(value, style), f"[{low:{style}}, {high:{style}}]" if low == low and high == high else ""


def in_words(estimate: Estimate) -> str:
    return " ".join(digits(estimate))


def rates_of(row: Row) -> str:
    rates = [f"{row[column]:g}" for column in numbered(row, "rate_s")]
    return ",".join(rates[:1] if len(set(rates)) == 1 else rates)


def _cells(row: Row, schema: Schema, varied: Sequence[str], added: Sequence[str]) -> dict[str, str]:
    def measured(column: str, decimals: int = 1, scientific: bool = False) -> tuple[str, str]:
        value, low, high = (row.get(f"{column}{end}", math.nan) for end in ("", "_low", "_high"))
        return (
            digits(Estimate(value, low, high), decimals=decimals, scientific=scientific)
            if row.get(column) is not None
            else ("", "")
        )

    cells = {"strategy": row["strategy"]} | {
        column: shown(row.get(column, ""), column) for column in (*varied, "snr_db")
    }
    if "rates" not in cells:
        cells["rates"] = rates_of(row)
    cells["throughput"], cells["95% interval"] = measured("throughput", 5)
    cells["rounds"] = (
        format(row["mean_rounds"], ".3f" if not 0 < row["mean_rounds"] < 0.01 else ".1e")
        if "mean_rounds" in row
        else ""
    )
    cells["common outage"], cells["95% interval "] = measured("common_outage", scientific=True)
    for title, stems in (("rounds 0, 1, ..", ["rounds_"]), ("sends s1.., r1..", ["sends_s", "sends_r"])):
        cells[title] = " ".join(f"{row[column]:.3f}" for stem in stems for column in numbered(row, stem))
    cells["energy/bit"], cells["95% interval  "] = measured("energy_per_bit")
    for pad, extra in enumerate(added, start=3):
        cells[extra], cells[f"95% interval{' ' * pad}"] = measured(
            extra, scientific=schema.kind_in([row], extra).is_like_an_outage
        )
    cells["frames"] = format(row["frames"], ",") if "frames" in row else ""
    return cells | {column: row.get(column, "") for column in ("stopped", "status")}


def tabulate(rows: Sequence[Row], schema: Schema) -> Table:
    """Return the main columns as text, less those that say nothing."""
    varied = schema.varied
    added = [column.name for column in schema.added]
    table = [_cells(row, schema, varied, added) for row in rows]
    dull = {"stopped": {"frames", ""}, "status": {"ok", ""}}
    kept = [name for name in header_of(table) if not {cells[name] for cells in table} <= dull.get(name, {""})]
    return [{name: cells[name] for name in kept} for cells in table]


def as_text(table: Table) -> str:
    if not table:
        return "no rows"
    widths = {name: max(len(name), *(len(cells[name]) for cells in table)) for name in table[0]}

    def line(cells: Mapping[str, str]) -> str:
        aligned = (
            cells[name].ljust(width) if name == "strategy" else cells[name].rjust(width)
            for name, width in widths.items()
        )
        return "  ".join(aligned).rstrip()

    return "\n".join(map(line, [{name: name for name in widths}, *table]))


def as_html(table: Table) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", list(cells.values())) for cells in table[:_MOST_HTML_ROWS])
    more = f"<p>and {len(table) - _MOST_HTML_ROWS:,} more rows</p>" * (len(table) > _MOST_HTML_ROWS)
    head = line("th", list(table[0]) if table else [])
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{more}"
