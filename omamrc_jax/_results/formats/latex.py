"""A printed table as a LaTeX `tabular`, which needs no package."""

import re
import unicodedata
from collections.abc import Collection

from ..._errors import InputError
from ..._files import PathLike, replacing
from ..table import Table

_SPECIAL = {each: rf"\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\u2212": r"\ensuremath{-}",
}
# The Greek letters that pdfLaTeX knows only by their commands.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_NUMBER = r"-?(?:inf|\d+(?:\.\d+)?(?:e[+-]\d+)?)"


def _character(each: str) -> str:
    if each in _GREEK:
        name = unicodedata.name(each).split()[-1].replace("LAMDA", "LAMBDA")
        return rf"\ensuremath{{\{name.lower() if each.islower() else name.title()}}}"
    return _SPECIAL.get(each, each if each.isprintable() else " ")


def _text(text: str) -> str:
    escaped = re.sub("(?<=-)(?=-)", "{}", "".join(map(_character, text.strip())))
    return f"{{}}{escaped}" if escaped.startswith(("[", "*")) else escaped  # or a line break would take it


def _numbers(cell: str) -> str:
    """Set a number or an interval as mathematics, and anything else as text."""
    if not re.fullmatch(rf"{_NUMBER}|\[{_NUMBER}, {_NUMBER}\]", cell):
        return _text(cell)
    powers = re.sub(r"e([+-]\d+)", lambda found: rf"\times10^{{{int(found[1])}}}", cell)
    return "${}$".format(powers.replace("inf", r"\infty"))


def write_latex(table: Table, texts: Collection[str], path: PathLike) -> None:
    """Write `table`, whose columns of names are those in `texts`."""
    if not table:
        raise InputError(f"{path}: there are no rows to write")
    lines = [list(map(_text, table[0]))]
    lines += [
        [(_text if name in texts else _numbers)(cell) for name, cell in cells.items()] for cells in table
    ]
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    alignment = "".join("l" if name in texts else "r" for name in table[0])
    content = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline"]
    with replacing(path) as stream:
        stream.write("\n".join([*content, r"\end{tabular}", ""]).encode())
