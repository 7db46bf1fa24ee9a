"""The cells of a CSV result: text that comes back as it was, and numbers as spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ..._names import tidy
from ..._scenario import parsing
from ..columns import Kind

GAP = "nan"  # pgfplots skips it, but stumbles on an empty cell

_COMMA = "\uff0c"  # stands for a comma within a cell, since pgfplots splits even a quoted one
_FORMULA = re.compile(r"'*\s*[=+\-@]")  # a spreadsheet would run it, unless an apostrophe comes first


def _escaped(character: str) -> str:
    return rf"\u{ord(character):04x}" if character <= "\uffff" else rf"\U{ord(character):08x}"


def as_cell(value: object) -> str:
    """Write a value. Text that a reader would change gets an apostrophe, and escapes after that."""
    value = value if type(value) is float else parsing.single(value)
    if value is None:
        return GAP
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    text = str(value)
    is_tidy = text.isprintable() and text == in_plain_form(text) and _COMMA not in text
    if not is_tidy or text.lower() in ("", GAP) or text.startswith("'") or _FORMULA.match(text):
        text = "'" + re.sub(r"\\" if is_tidy else r"\\|[^ -~]| $", lambda found: _escaped(found[0]), text)
    return text.replace(",", _COMMA)


def in_plain_form(cell: str) -> str:
    """Undo what an editor does to spaces and accents, which no reader can see."""
    spaced = re.sub(r"[^\S\n\t]", " ", re.sub("[\u200b\ufeff]", "", cell))
    return unicodedata.normalize("NFC", spaced).strip()


def as_text(cell: str, version: int) -> str:
    """Return the text that a cell stands for, in a file of this version."""
    text = cell.replace(_COMMA, ",") if version > 1 else cell
    if version < 6:
        return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
    text = in_plain_form(text)
    if not text.startswith("'"):
        return text
    return re.sub(
        r"\\(u[0-9a-f]{4}|U00(0[0-9a-f]|10)[0-9a-f]{4})", lambda code: chr(int(code[0][2:], 16)), text[1:]
    )


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that are surely decimal ones in some cell, as they cannot be grouping thousands."""
    found = (re.search(r"([.,])\d+(?![\d.,])", cell) for cell in cells if not _is_grouped(cell))
    return {match[1] for match in found if match}


def _is_grouped(cell: str) -> bool:
    return bool(re.fullmatch(r"[(+-]*[1-9]\d{,2}([.,])\d{3}(\1\d{3})*[%)]*", cell))


class Numbers(NamedTuple):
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

    def read(self, cell: str, kind: Kind) -> float:
        """Return the number in `cell`, or raise `ValueError` unless it is one of that kind."""
        cell = re.sub(r"^np\.\w+\((.*)\)$", r"\1", tidy(cell).removeprefix("'"))  # as version 1 could write
        if negative := re.fullmatch(r"\(\s*([\d.,]+(?:[eE][+-]?\d+)?%?)\s*\)", cell):  # as accountants do
            cell = f"-{negative[1]}"
        if kind == Kind.COUNT and re.fullmatch(r"\d{1,3}([., ']\d{3})+([.,]0{1,2})?", cell):
            return int(re.sub(r"[.,]0{1,2}$|\D", "", cell))
        if kind == Kind.INTEGER:
            return parsing.whole_number(self._with_a_point(cell))
        value = parsing.number(self._with_a_point(cell).removesuffix("%")) / (
            100 if cell.endswith("%") else 1
        )
        if kind.is_chance and not 0 <= value <= 1:
            raise ValueError(f"{cell} is not a probability")
        if value < 0 and kind in (Kind.COUNT, Kind.AMOUNT):
            raise ValueError(f"cannot be negative, got {value:g}{' (in brackets)' * bool(negative)}")
        return round(value) if kind == Kind.COUNT else value


def is_number(cell: str) -> bool:
    try:
        Numbers({"."}).read(cell, Kind.REAL)
    except (ValueError, OverflowError):
        return False
    return True
