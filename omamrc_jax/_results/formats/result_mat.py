"""The MATLAB result: a column vector for each column, and the scenario as JSON text."""

import json
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._files import PathLike, replacing
from ..._scenario.scenario import as_data
from ..columns import Row, header_of, shown
from ..record import Record
from .result_csv import table_version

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


def write_mat(rows: Sequence[Row], record: Record | None, path: PathLike) -> None:
    from scipy.io import savemat  # slow to import, and seldom needed

    header = header_of(rows)
    version = table_version(header, record.least_version if record else 2)
    variables: dict[str, Any] = {"format_version": float(version)}
    texts = b""
    for column in header:
        name = column.replace(".", "_")
        if any(isinstance(row.get(column), str) for row in rows):
            texts += _text_column(name, [shown(row.get(column, "")) for row in rows])
        else:
            variables[name] = np.array([row.get(column, np.nan) for row in rows], float)
    if record:
        variables |= {"scenario": json.dumps(as_data(record.scenario)), "versions": record.versions}
    with replacing(path) as stream:
        savemat(stream, variables, oned_as="column")
        stream.write(texts)
