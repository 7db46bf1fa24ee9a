"""The header of a CSV result, and the cell in which each row states its part of the schema."""

import csv
import re
from collections.abc import Collection, Sequence
from urllib.parse import quote, unquote

from ..._errors import InputError
from ..._files import PathLike
from ..._names import tidy
from ..._scenario.keys import NEWER_NAMES
from ..columns import Column, Kind, Role, Row, is_reserved, kind_of_cell, our_column
from ..inference import looks_like_a_key
from ..schema import Origin, Schema
from .csv_cells import as_text

# A hyphen keeps these columns apart from any extra.
STATEMENT = "row-schema"
OLD_KINDS = "extra-kinds"  # of versions 4 and 5

_MEAN_RATES = "mean-rates"
_ROLES = "|".join(Role)
_KINDS = "|".join(Kind)


def statement(row: Row, schema: Schema, with_draws: bool) -> str:
    """Return the words that say what a row's own columns are, and where it comes from."""
    columns, draws, has_mean_rates = schema.origin(row)
    words = []
    for name, role, kind in columns:
        if role != Role.ESTIMATE and our_column(name) is None:  # it may hold both numbers and text
            kind = kind_of_cell(row[name])
        words.append(f"{quote(name, safe='', errors='surrogatepass')}={role}:{kind}")
    words += [quote(draws, safe=":")] if draws and with_draws else []
    return " ".join(words + [_MEAN_RATES] * has_mean_rates)


def stated_origin(cell: str) -> Origin:
    """Read a `statement`. A word that was damaged states nothing."""
    words = cell.split()
    declared = filter(None, (re.fullmatch(f"(.+)=({_ROLES}):({_KINDS})", word) for word in words))
    return Origin(
        tuple(Column(unquote(each[1]), Role(each[2]), Kind(each[3])) for each in declared),
        next((unquote(word) for word in words if re.fullmatch("(seed|channels):.+", word)), None),
        _MEAN_RATES in words,
    )


def old_origin(cell: str) -> Origin:
    """Read the kinds of the extras, which is all that versions 4 and 5 state."""
    declared = filter(None, (re.fullmatch(f"(.+)=({_KINDS})", word) for word in cell.split()))
    return Origin(tuple(Column(each[1], Role.ESTIMATE, Kind(each[2])) for each in declared))


def find_header(path: PathLike, lines: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the header's line, the delimiter and the cells. A title may stand above the header."""
    for index, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if {"strategy", "snr_db"} <= {_typed(cell).lower() for cell in cells}:
                return index, delimiter, cells
    raise InputError(f"{path}: is not a result: no header line has the columns strategy and snr_db")


def _typed(cell: str) -> str:
    return tidy(cell).replace(" ", "_")


def header_names(cells: Sequence[str], declared: Collection[str] = ()) -> list[str]:
    """Return the name of each column. One that is `declared` gets back its own spelling."""
    typed = list(map(_typed, cells))
    spellings = {_typed(name).lower(): name for name in declared}
    exact = [as_text(cell, 6) for cell in cells]
    return [
        name if name in declared else spellings.get(each.lower()) or _as_written(each, typed)
        for name, each in zip(exact, typed, strict=True)
    ]


def _as_written(name: str, header: Sequence[str]) -> str:
    """Undo a change of case or of separators in what we wrote. A user's own name keeps its case."""
    if name.lower().startswith("parameters."):
        return f"parameters.{name.partition('.')[2]}"
    stem, end = name, ""
    if found := re.fullmatch("(.*)(_low|_high)", name, re.IGNORECASE):
        spellings = [each for each in header if each.lower() == found[1].lower()]
        stem = found[1] if found[1] in spellings or not spellings else spellings[0]
        end = found[2].lower()
    is_an_extra = f"{stem}_low".lower() in map(str.lower, header)
    lower = stem.lower()
    if not is_an_extra and lower.replace("_", "-") in (STATEMENT, OLD_KINDS):
        return lower.replace("_", "-")
    is_ours = (is_reserved(lower) or looks_like_a_key(lower)) and not (is_an_extra and lower in NEWER_NAMES)
    return (lower if is_ours else stem) + end
