"""The CSV result, written plainly and read back even after a spreadsheet has saved it."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from .._errors import InputError, warn
from .._files import PathLike, check_names, check_version, replacing
from .._names import tidy
from .._scenario import parsing
from .columns import CHANCES, MEASURES, Row, extras_in, format_version, header_of, is_varied

_COMMA = "\uff0c"  # stands for a comma within a cell, since pgfplots splits even a quoted one
_FORMULA = re.compile(r"'*\s*[=+\-@]")  # a spreadsheet would run it, unless an apostrophe comes first
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|count)s?:?|summe|gesamt|somme|suma", re.IGNORECASE
)


def _cell(value: Any) -> str:
    value = value if type(value) is float else parsing.single(value)
    if value is None:
        return "nan"  # pgfplots skips it, but stumbles on an empty cell
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    text = str(value).replace(",", _COMMA)
    return f"'{text}" if _FORMULA.match(text) else text


def write_csv(rows: Sequence[Row], path: PathLike, has_protocols: bool = False) -> None:
    text, header = io.StringIO(), header_of(rows) or ["strategy", "snr_db"]
    version = format_version(has_protocols, header)
    csv.writer(text, lineterminator="\n").writerow([*map(_cell, header), "format_version"])
    for row in rows:
        cells = [_cell(row.get(column)) for column in header]
        # Where semicolons separate cells, one inside a name could start a formula.
        quoting: Any = csv.QUOTE_ALL if re.search(r";\s*[=+\-@]", ",".join(cells)) else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow([*cells, version])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode(errors="backslashreplace"))


def _with_ends(names: Sequence[str]) -> set[str]:
    return {f"{name}{end}" for name in names for end in ("", "_low", "_high")}


def _find_header(path: PathLike, lines: Sequence[str]) -> tuple[int, str, list[str]]:
    """The header's line, the delimiter and the columns. A title may stand above it."""
    for index, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            typed = [tidy(cell).replace(" ", "_") for cell in cells]
            if {"strategy", "snr_db"} <= {name.lower() for name in typed}:
                extras = _with_ends(extras_in(typed))  # which keep their capitals
                return index, delimiter, [name if name in extras else name.lower() for name in typed]
    raise InputError(f"{path}: is not a result: no header line has the columns strategy and snr_db")


def _number(column: str, cell: str) -> float:
    # Version 1 could write NumPy's repr.
    cell = re.sub(r"^np\.\w+\((.*)\)$", r"\1", tidy(cell).removeprefix("'"))
    if negative := re.fullmatch(r"\(\s*([\d.,]+(?:[eE][+-]?\d+)?%?)\s*\)", cell):  # as accountants write it
        cell = f"-{negative[1]}"
    if column == "frames" and re.fullmatch(r"\d{1,3}([., ']\d{3})+([.,]0{1,2})?", cell):
        return int(re.sub(r"[.,]0{1,2}$|\D", "", cell))
    if column == "seed":
        return parsing.whole_number(cell)
    value = parsing.number(cell.removesuffix("%").replace(",", ".")) / (100 if cell.endswith("%") else 1)
    if CHANCES.fullmatch(column) and not 0 <= value <= 1:
        raise ValueError(f"{cell} is not a probability")
    if value < 0 and re.match(r"frames|rate_s\d+$|(normalized_)?throughput$|mean_rounds$", column):
        raise ValueError(f"cannot be negative, got {value:g}{' (in brackets)' * bool(negative)}")
    return round(value) if column in ("frames", "format_version") else value


def _row(cells: Sequence[tuple[str, str]], path: PathLike, numeric: Collection[str]) -> Row:
    """Of (column, cell) pairs."""
    row: Row = {}
    version = next((_number(*pair) for pair in cells if pair[0] == "format_version"), 1)
    check_version(path, version, format_version(has_protocols=True))
    for column, cell in (pair for pair in cells if pair[0] != "format_version"):
        text = cell.replace(_COMMA, ",") if version > 1 else cell
        row[column] = text[1:] if text.startswith("'") and _FORMULA.match(text) else text
        try:
            row[column] = _number(column, cell) if column in numeric else row[column]
        except (ValueError, OverflowError) as error:
            raise ValueError(f"column {column}: {error}") from None
        with suppress(ValueError):
            row[column] = _number(column, cell) if is_varied(column) and version > 1 else row[column]
    return row


def _is_summary(cells: dict[str, str], strategies: Sequence[str]) -> bool:
    """A spreadsheet's row of totals has a name of its own, and no status."""
    name = cells.get("strategy", "")
    has_status = cells.get("status", "")[:1].isalpha()
    return bool(_SUMMARY.fullmatch(name)) and strategies.count(name) == 1 < len(strategies) and not has_status


def parse_csv(text: str, path: PathLike) -> list[Row]:
    lines = list(io.StringIO(text))
    try:
        start, delimiter, header = _find_header(path, lines)
        table = list(csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}: is not a result: {error}") from None
    if repeated := [column for column in header if column and header.count(column) > 1]:
        warn(f"{path}: the column {repeated[0]} comes more than once; the last one counts")
    numeric = {*filter(MEASURES.fullmatch, header), *_with_ends(extras_in(header))}
    place, rows = header.index("strategy"), []
    strategies = [cells[place].strip() for cells in table if cells[place:]]
    for line, cells in enumerate(table, start=start + 2):
        cells = [cell.strip() for cell in cells]
        if not any(cells) or [cell.lower() for cell in cells] == header:
            continue
        filled = [
            (column, cell)
            for column, cell in zip(header, cells, strict=False)
            if column and cell and (cell.lower() not in ("nan", "na", "#n/a") or column == "strategy")
        ]
        if _is_summary(dict(filled), strategies):
            warn(f"{path}: line {line} looks like a row of totals, and is left out")
            continue
        if len(cells) < len([column for column in header if column]) or any(cells[len(header) :]):
            raise InputError(f"{path}: line {line} has {len(cells)} cells, and the header has {len(header)}")
        if not {"strategy", "snr_db"} <= dict(filled).keys():
            raise InputError(f"{path}: line {line} has no strategy or no snr_db")
        try:
            rows.append(_row(filled, path, numeric))
        except ValueError as error:
            raise InputError(f"{path}: line {line}, {str(error).removeprefix(f'{path}: ')}") from None
    if not rows:
        raise InputError(f"{path}: has a header but no rows")
    check_names(text, path, rows)
    return rows
