"""The MATLAB result: a column vector for each column, and the scenario as JSON text."""

import json
import re
import struct
import zlib
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ..._files import PathLike, replacing
from ..._scenario.scenario import as_data
from ..columns import Column, Row, header_of, shown
from ..record import Record
from ..schema import Schema

FORMAT_VERSION = 6

_LONGEST_NAME = 63
_KEYWORDS = {
    *("break", "case", "catch", "classdef", "continue", "else", "elseif", "end", "for", "function"),
    *("global", "if", "otherwise", "parfor", "persistent", "return", "spmd", "switch", "try", "while"),
}

# Data types and array classes, as "MAT-File Format" (MathWorks) numbers them.
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_UTF16 = 17
_CELL = 1
_CHAR = 4


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _array(kind: int, name: str, shape: tuple[int, int], content: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("=II", kind, 0))
    sizes = _element(_INT32, struct.pack("=ii", *shape))
    return _element(_MATRIX, flags + sizes + _element(_INT8, name.encode()) + content)


def _text_column(name: str, texts: Sequence[str]) -> bytes:
    """Encode a cell array in UTF-16. SciPy would write UTF-8, of which Octave cuts off the end."""

    def cell(text: str) -> bytes:
        # Readers disagree on the length of a character that takes two units.
        text = "".join(
            each if each < "\ud800" or "\ue000" <= each <= "\uffff" else ascii(each)[1:-1] for each in text
        )
        units = np.array(list(map(ord, text)), np.uint16)
        return _array(_CHAR, "", (int(bool(text)), len(text)), _element(_UTF16, units.tobytes()))

    return _array(_CELL, name, (len(texts), 1), b"".join(map(cell, texts)))


class _Names:
    """The names of one file's variables, of which no two are alike."""

    def __init__(self) -> None:
        self._taken = {"format_version", "scenario", "versions"}

    def new(self, wanted: str, ends: Sequence[str] = ("",)) -> str:
        """Return a name that MATLAB accepts, that is like `wanted`, and that is free with these `ends`."""
        name = re.sub(r"[^\0-\x7f]", lambda letter: f"u{ord(letter[0]):04x}", wanted)
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name))
        while True:
            if len(name + ends[-1]) > _LONGEST_NAME:
                name = f"{name[:48]}_{zlib.crc32(name.encode()):08x}"
            if self._taken.isdisjoint(name + end for end in ends):
                self._taken.update(name + end for end in ends)
                return name
            name += "_"


def _ends(column: Column) -> list[str]:
    return [name.removeprefix(column.name) for name in column.names]


def _numbers(cells: Sequence[Any]) -> np.ndarray:
    """Return doubles, unless those would round a seed."""
    is_long = all(type(cell) is int and 0 <= cell < 2**64 for cell in cells) and max(cells) > 2**53
    return np.array(cells, np.uint64 if is_long else float)


def write_mat(rows: Sequence[Row], schema: Schema, record: Record | None, path: PathLike) -> None:
    from scipy.io import savemat  # slow to import, and seldom needed

    names = _Names()
    # A column whose own name will do keeps it.
    columns = sorted(schema.columns.values(), key=lambda each: _Names().new(each.name) != each.name)
    stems = {column: [names.new(column.name, _ends(column))] for column in columns}
    for column in (each for each in columns if stems[each][0] in _KEYWORDS):
        stems[column].append(names.new(f"{column.name}_", _ends(column)))

    header = header_of(rows)
    variables: dict[str, Any] = {"format_version": float(FORMAT_VERSION)}
    texts = b""
    for column in schema.columns.values():
        for stem, end in product(stems[column], _ends(column)):
            name = column.name + end
            if any(isinstance(row.get(name), str) for row in rows):
                texts += _text_column(stem + end, [shown(row.get(name, "")) for row in rows])
            elif name in header:
                variables[stem + end] = _numbers([row.get(name, np.nan) for row in rows])
    stated = [column._asdict() | {"variable": stems[column][-1]} for column in schema.columns.values()]
    variables[names.new("schema")] = json.dumps({"columns": stated})
    if record:
        variables |= {"scenario": json.dumps(as_data(record.scenario)), "versions": record.versions}
    with replacing(path) as stream:
        savemat(stream, variables, oned_as="column")
        stream.write(texts)
