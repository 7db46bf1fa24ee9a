"""The CSV result, which can be read back even after a spreadsheet has saved it."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from ..._errors import InputError, warn
from ..._files import PathLike, check_names, check_version, replacing
from ..._scenario.keys import CASE
from ..columns import Column, Kind, Role, Row, header_of, our_column
from ..inference import infer_roles, infer_schema
from ..schema import Origin, Schema, joint_columns
from .csv_cells import GAP, Numbers, as_cell, as_text, decimal_marks, in_plain_form, is_number
from .csv_schema import OLD_KINDS, STATEMENT, find_header, header_names, old_origin, stated_origin, statement

FORMAT_VERSION = 6

_NOT_IN_ROWS = ("format_version", STATEMENT, OLD_KINDS)
_UNSTATED_VERSION = 5  # of a file that another program made from rows
_OTHER_GAPS = ("na", "#n/a")  # as R and spreadsheets write them
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|count)s?:?|summe|gesamt|somme|suma", re.IGNORECASE
)


def write_csv(rows: Sequence[Row], schema: Schema, path: PathLike) -> None:
    """Write `rows`. Each states the version and its own part of the schema, so any of them can be deleted."""
    header = header_of(rows) or ["strategy", "snr_db"]
    has_keys = bool(schema.varied)
    statements = [statement(row, schema, with_draws=has_keys) for row in rows]
    is_stated = any(statements)
    text = io.StringIO()
    lines = [[*map(as_cell, header), *[STATEMENT] * is_stated, "format_version"]]
    for row, stated in zip(rows, statements, strict=True):
        cells = [as_cell(row.get(column)) for column in header]
        lines.append([*cells, *[stated or GAP] * is_stated, str(FORMAT_VERSION)])
    for cells in lines:
        # Where semicolons separate cells, one inside a name could start a formula.
        quoting: Any = csv.QUOTE_ALL if re.search(r";\s*[=+\-@]", ",".join(cells)) else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow(cells)
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def _is_summary(cells: dict[str, str], strategies: Sequence[str]) -> bool:
    """Say whether a line is a spreadsheet's row of totals, which has a name of its own and no status."""
    name = cells.get("strategy", "")
    has_status = cells.get("status", "")[:1].isalpha()
    return bool(_SUMMARY.fullmatch(name)) and strategies.count(name) == 1 < len(strategies) and not has_status


def _filled_lines(
    table: Sequence[Sequence[str]], header: Sequence[str], path: PathLike, first_line: int
) -> dict[int, dict[str, str]]:
    """Return the filled cells of each line that holds a row, by the number of the line."""
    place = header.index("strategy")
    strategies = [cells[place].strip() for cells in table if cells[place:]]
    lines = {}
    for line, cells in enumerate(table, start=first_line):
        cells = [cell.strip() for cell in cells]
        if not any(cells) or [cell.lower() for cell in cells] == [column.lower() for column in header]:
            continue
        filled = {
            column: cell
            for column, cell in zip(header, cells, strict=False)
            if column and cell and (cell.lower() != GAP or column == "strategy")
        }
        if _is_summary(filled, strategies):
            warn(f"{path}: line {line} looks like a row of totals, and is left out")
            continue
        if len(cells) < len([column for column in header if column]) or any(cells[len(header) :]):
            raise InputError(f"{path}: line {line} has {len(cells)} cells, and the header has {len(header)}")
        if "strategy" not in filled or filled.get("snr_db", "na").lower() in _OTHER_GAPS:
            raise InputError(f"{path}: line {line} has no strategy or no snr_db")
        lines[line] = filled
    return lines


def _origins(lines: Sequence[Mapping[str, str]]) -> list[Origin]:
    stated = cache(stated_origin)
    old = old_origin(" ".join({cells.get(OLD_KINDS, "") for cells in lines}))
    return [stated(cells[STATEMENT]) if STATEMENT in cells else old for cells in lines]


def _guessed_kind(column: Column, cells: Collection[str]) -> Kind:
    """Say how to read the distinct `cells` of a column that the file does not declare."""
    numbers = {cell for cell in cells if is_number(cell)}
    if column.role != Role.KEY:
        is_text = any(cell.lower() not in _OTHER_GAPS for cell in set(cells) - numbers)
        return Kind.TEXT if is_text and column.role == Role.EXACT else Kind.REAL
    if column.name == CASE:  # which are numbered, or else named
        return Kind.INTEGER if all(re.fullmatch(r"[1-9]\d*([.,]0+)?", cell) for cell in cells) else Kind.TEXT
    would_merge = len({Numbers({"."}).read(cell, Kind.REAL) for cell in numbers}) < len(numbers)
    return Kind.INTEGER if column.name == "seed" else Kind.TEXT if would_merge else Kind.REAL


class _Reader:
    """A reader of the rows of one file."""

    def __init__(
        self,
        lines: Sequence[Mapping[str, str]],
        header: Sequence[str],
        known: Mapping[str, Column],
        mark: str,
    ) -> None:
        self._cells = {name: {each[name] for each in lines if name in each} for name in header}
        columns = infer_roles([name for name in header if name and name not in _NOT_IN_ROWS], known)
        for name in columns.keys() - known.keys():
            if our_column(name) is None:
                columns[name] = columns[name]._replace(kind=_guessed_kind(columns[name], self._cells[name]))
        self._columns = Schema(columns).by_name
        measured = [
            name
            for name, (_, role, kind) in self._columns.items()
            if kind not in (Kind.TEXT, Kind.COUNT) and (role != Role.KEY or name == "snr_db")
        ]
        marks = decimal_marks(cell for name in measured for cell in self._cells.get(name, ()))
        self._numbers = Numbers(marks or {mark})

    def row(self, cells: Mapping[str, str], origin: Origin, path: PathLike) -> Row:
        unstated = FORMAT_VERSION if STATEMENT in cells else _UNSTATED_VERSION
        version = int(self._numbers.read(cells.get("format_version", str(unstated)), Kind.COUNT))
        check_version(path, version, FORMAT_VERSION)
        own = {name: column for column in origin.columns for name in column.names}
        row = {}
        for name, cell in cells.items():
            if name in _NOT_IN_ROWS:
                continue
            column = own.get(name) or self._columns[name]
            if column.kind == Kind.TEXT or cell.lower() not in _OTHER_GAPS:
                try:
                    row[name] = self._value(name, column, cell, version)
                except (ValueError, OverflowError) as error:
                    raise ValueError(f"column {name}: {error}") from None
        return row

    def _value(self, name: str, column: Column, cell: str, version: int) -> float | str:
        kind = column.kind
        may_be_text = column.role != Role.ESTIMATE and our_column(name) is None
        if kind == Kind.TEXT or (may_be_text and not is_number(cell)):
            plain = in_plain_form(cell)
            return as_text(plain if plain in self._cells[name] else cell, version)
        if kind == Kind.INTEGER:
            with suppress(ValueError):  # unless it was edited
                return self._numbers.read(cell, kind)
        is_any_number = kind == Kind.INTEGER or (kind == Kind.AMOUNT and name != column.name)
        return self._numbers.read(cell, Kind.REAL if is_any_number else kind)


def parse_csv(text: str, path: PathLike) -> tuple[list[Row], Schema]:
    """Return the rows of a CSV result, and their schema."""
    texts = list(io.StringIO(text))
    try:
        start, delimiter, titles = find_header(path, texts)
        table = list(csv.reader(texts[start + 1 :], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}: is not a result: {error}") from None

    places = {name: at for at, name in enumerate(header_names(titles)) if name in (STATEMENT, OLD_KINDS)}
    stated = _origins([{name: "".join(cells[at : at + 1]) for name, at in places.items()} for cells in table])
    known = joint_columns(column for origin in dict.fromkeys(stated) for column in origin.columns)
    header = header_names(titles, Schema(known).by_name)
    if repeated := [column for column in header if column and header.count(column) > 1]:
        warn(f"{path}: the column {repeated[0]} comes more than once; the last one counts")
    lines = _filled_lines(table, header, path, start + 2)
    if not lines:
        raise InputError(f"{path}: has a header but no rows")

    reader = _Reader(list(lines.values()), header, known, "," if delimiter == ";" else ".")
    origins = [stated[line - start - 2] for line in lines]
    rows = []
    for (line, cells), origin in zip(lines.items(), origins, strict=True):
        try:
            rows.append(reader.row(cells, origin, path))
        except ValueError as error:
            raise InputError(f"{path}: line {line}, {str(error).removeprefix(f'{path}: ')}") from None
    check_names(text, path, rows)
    schema = Schema.of(rows, origins)
    if STATEMENT not in header:  # so it does not say whether `frames` or `compare_to` was varied
        schema = replace(schema, columns=known)
    return rows, infer_schema(rows, schema)
