"""The CSV result, which can be read back even after a spreadsheet has saved it."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..._errors import InputError, warn
from ..._files import PathLike, check_names, check_version, replacing
from ..._names import tidy
from ..._scenario import parsing
from ..._scenario.keys import NEWER_NAMES
from ..columns import Kind, Kinds, Row, extras_in, header_of, is_reserved, is_varied, kind_of, stem_of

FORMAT_VERSION = 5

_KINDS = "extra-kinds"  # the column that declares kinds; the hyphen keeps it apart from any extra
_COMMA = "\uff0c"  # stands for a comma within a cell, since pgfplots splits even a quoted one
_FORMULA = re.compile(r"'*\s*[=+\-@]")  # a spreadsheet would run it, unless an apostrophe comes first
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|count)s?:?|summe|gesamt|somme|suma", re.IGNORECASE
)


def _cell(value: object) -> str:
    value = value if type(value) is float else parsing.single(value)
    if value is None:
        return "nan"  # pgfplots skips it, but stumbles on an empty cell
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    text = str(value).replace(",", _COMMA)
    return f"'{text}" if _FORMULA.match(text) else text


def table_version(header: Sequence[str], least: int) -> int:
    """Return the oldest version of the CSV and MAT formats that has these columns, from the `least` up."""
    extras = extras_in(header)
    if any(column.partition(".")[0] in NEWER_NAMES and column not in extras for column in header):
        return FORMAT_VERSION
    return max(least, 4 if _KINDS in header else 3 if extras else 2)


def write_csv(rows: Sequence[Row], path: PathLike, kinds: Kinds, least_version: int = 2) -> None:
    """Write `rows`. Each also states the format's version, and the kind of any extra that is not real."""
    header = header_of(rows) or ["strategy", "snr_db"]
    declared = [f"{name}={kind}" for name, kind in kinds.items() if name in header and kind != Kind.REAL]
    constants: Row = {_KINDS: " ".join(declared)} if declared else {}
    constants["format_version"] = table_version([*header, *constants], least_version)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow([*map(_cell, header), *constants])
    for row in rows:
        cells = [_cell(row.get(column)) for column in header]
        # Where semicolons separate cells, one inside a name could start a formula.
        quoting: Any = csv.QUOTE_ALL if re.search(r";\s*[=+\-@]", ",".join(cells)) else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow([*cells, *constants.values()])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode(errors="backslashreplace"))


def _find_header(path: PathLike, lines: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the header's line, the delimiter and the columns. A title may stand above the header."""
    for index, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            typed = [tidy(cell).replace(" ", "_") for cell in cells]
            if {"strategy", "snr_db"} <= {name.lower() for name in typed}:
                return index, delimiter, [_as_written(name, typed) for name in typed]
    raise InputError(f"{path}: is not a result: no header line has the columns strategy and snr_db")


def _as_written(name: str, header: Sequence[str]) -> str:
    """Undo a change of case or of separators in what we wrote. An extra's own name keeps its case."""
    name = re.sub("_(low|high)$", lambda end: end[0].lower(), name, flags=re.IGNORECASE)
    stem = stem_of(name)
    spellings = [each for each in header if each.lower() == stem.lower()]
    if stem != name and spellings and stem not in spellings:  # an end follows the case of its value's column
        name = spellings[0] + name.removeprefix(stem)
    if name.lower().startswith("parameters."):  # an argument's name keeps its case too
        return f"parameters.{name.partition('.')[2]}"
    is_an_extra = f"{name}_low".lower() in map(str.lower, header)
    if name.lower().replace("_", "-") == _KINDS and not is_an_extra:
        return _KINDS
    is_ours = _is_ours(name.lower()) and not (is_an_extra and name.lower() in NEWER_NAMES)
    return name.lower() if is_ours else name


def _is_ours(column: str) -> bool:
    return is_reserved(stem_of(column)) or is_varied(column) or column == _KINDS


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that are surely decimal ones in some cell, as they cannot be grouping thousands."""
    found = (re.search(r"([.,])\d+(?![\d.,])", cell) for cell in cells if not _is_grouped(cell))
    return {match[1] for match in found if match}


def _is_grouped(cell: str) -> bool:
    return bool(re.fullmatch(r"[(+-]*[1-9]\d{,2}([.,])\d{3}(\1\d{3})*[%)]*", cell))


class _Numbers(NamedTuple):
    """A reader of the numbers in one file, in which `marks` are known to be decimal marks."""

    marks: set[str]

    def _with_a_point(self, cell: str) -> str:
        """Write a number with a decimal point, and with nothing between its thousands."""
        if _is_grouped(cell):
            mark = "," if "," in cell else "."
            if cell.count(mark) == 1 and len(self.marks) != 1:
                raise ValueError(
                    f"in {cell}, {mark!r} may mark decimals or thousands; write it with no groups"
                )
            return cell.replace(mark, "." if cell.count(mark) == 1 and mark in self.marks else "")
        if grouped := re.fullmatch(r"([+-]?[1-9]\d{,2}([., '])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?(%?)", cell):
            cell = grouped[1].replace(grouped[2], "") + (grouped[3] or "") + grouped[4]
        return cell.replace(",", ".")

    def read(self, column: str, cell: str, kind: Kind | None) -> float:
        """Return the number in `cell`, or raise `ValueError` unless it is one of that kind."""
        cell = re.sub(r"^np\.\w+\((.*)\)$", r"\1", tidy(cell).removeprefix("'"))  # as version 1 could write
        if negative := re.fullmatch(r"\(\s*([\d.,]+(?:[eE][+-]?\d+)?%?)\s*\)", cell):  # as accountants do
            cell = f"-{negative[1]}"
        if column == "frames" and re.fullmatch(r"\d{1,3}([., ']\d{3})+([.,]0{1,2})?", cell):
            return int(re.sub(r"[.,]0{1,2}$|\D", "", cell))
        if column == "seed":
            return parsing.whole_number(self._with_a_point(cell))
        value = parsing.number(self._with_a_point(cell).removesuffix("%")) / (
            100 if cell.endswith("%") else 1
        )
        if kind and kind.is_chance and not 0 <= value <= 1:
            raise ValueError(f"{cell} is not a probability")
        if value < 0 and kind in (Kind.COUNT, Kind.AMOUNT) and column == stem_of(column):
            raise ValueError(f"cannot be negative, got {value:g}{' (in brackets)' * bool(negative)}")
        return round(value) if kind == Kind.COUNT else value


def _is_number(cell: str) -> bool:
    try:
        _Numbers({"."}).read("", cell, None)
    except (ValueError, OverflowError):
        return False
    return True


def _extra_kinds(lines: Sequence[dict[str, str]], header: Sequence[str]) -> dict[str, Kind]:
    """Return the kind of each column that is not ours: as declared, or real if it holds numbers."""
    kinds = dict.fromkeys(extras_in(header), Kind.REAL)
    for column in header:
        if column and not _is_ours(column) and all(_is_number(cells.get(column, "0")) for cells in lines):
            kinds.setdefault(column, Kind.REAL)
    for declaration in {word for cells in lines for word in cells.get(_KINDS, "").split()}:
        name, _, kind = declaration.partition("=")
        if kind in tuple(Kind):
            retyped = (column for column in header if column.lower() == name.lower())
            kinds[name if name in header else next(retyped, name)] = Kind(kind)
    return kinds


def _row(cells: dict[str, str], path: PathLike, kinds: dict[str, Kind | None], numbers: _Numbers) -> Row:
    """Return the row of one line, from its filled cells."""
    version = numbers.read("format_version", cells.get("format_version", "1"), Kind.COUNT)
    check_version(path, version, FORMAT_VERSION)
    row: Row = {}
    for column, cell in cells.items():
        if column in ("format_version", _KINDS):
            continue
        if kinds[column] not in (None, Kind.TEXT) or (is_varied(column) and version > 1 and _is_number(cell)):
            try:
                row[column] = numbers.read(column, cell, kinds[column])
            except (ValueError, OverflowError) as error:
                raise ValueError(f"column {column}: {error}") from None
        else:
            text = cell.replace(_COMMA, ",") if version > 1 else cell
            row[column] = text[1:] if text.startswith("'") and _FORMULA.match(text) else text
    return row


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
            if column and cell and (cell.lower() not in ("nan", "na", "#n/a") or column == "strategy")
        }
        if _is_summary(filled, strategies):
            warn(f"{path}: line {line} looks like a row of totals, and is left out")
            continue
        if len(cells) < len([column for column in header if column]) or any(cells[len(header) :]):
            raise InputError(f"{path}: line {line} has {len(cells)} cells, and the header has {len(header)}")
        if not {"strategy", "snr_db"} <= filled.keys():
            raise InputError(f"{path}: line {line} has no strategy or no snr_db")
        lines[line] = filled
    return lines


def parse_csv(text: str, path: PathLike) -> tuple[list[Row], dict[str, Kind]]:
    """Return the rows of a CSV result, and the kinds of the columns that are not ours."""
    texts = list(io.StringIO(text))
    try:
        start, delimiter, header = _find_header(path, texts)
        table = list(csv.reader(texts[start + 1 :], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}: is not a result: {error}") from None
    if repeated := [column for column in header if column and header.count(column) > 1]:
        warn(f"{path}: the column {repeated[0]} comes more than once; the last one counts")
    lines = _filled_lines(table, header, path, start + 2)
    if not lines:
        raise InputError(f"{path}: has a header but no rows")

    declared = _extra_kinds(list(lines.values()), header)
    kinds = {column: declared.get(column) or kind_of(column, declared) for column in header}
    measured = {column for column, kind in kinds.items() if kind not in (None, Kind.TEXT, Kind.COUNT)}
    marks = _decimal_marks(cells[column] for cells in lines.values() for column in measured & cells.keys())
    numbers = _Numbers(marks or {"," if delimiter == ";" else "."})
    rows = []
    for line, cells in lines.items():
        try:
            rows.append(_row(cells, path, kinds, numbers))
        except ValueError as error:
            raise InputError(f"{path}: line {line}, {str(error).removeprefix(f'{path}: ')}") from None
    check_names(text, path, rows)
    return rows, declared
