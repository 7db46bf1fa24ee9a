"""The arrays of Octave's default text format, under the names that a MAT file gives."""

import math
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

_NUMERIC = re.compile(r"(global )?(float |u?int\d+ |bool ?)?(complex )?(matrix|scalar|(?<=bool))")


class _Variable(NamedTuple):
    """One `# name:` entry. The entries of a struct or a cell follow it as `children`."""

    name: str
    kind: str
    shape: tuple[int, ...]
    values: str
    children: list["_Variable"]


def _next_variable(entries: Iterator[tuple[str, str, str]]) -> _Variable:
    name, kind, rest = next(entries)
    header = {key: int(value) for key, value in re.findall(r"^# (\w+): (\d+)", rest, re.MULTILINE)}
    axes = header.get("ndims", 0)
    *sizes, values = f"{re.sub(r'#.*|[(),]', ' ', rest)} .".split(maxsplit=axes)
    shape = tuple(map(int, sizes)) if axes else (header.get("rows", 1), header.get("columns", 1))
    children = 0
    if kind.endswith("cell"):
        children = math.prod(shape)
    elif kind.endswith(("struct", "class", "function handle")):
        children = header.get("length", 0)
    return _Variable(name, kind, shape, values[:-1], [_next_variable(entries) for _ in range(children)])


def _arrays(name: str, variable: _Variable) -> Iterator[tuple[str, np.ndarray]]:
    kind = variable.kind.removeprefix("global ")
    if kind == "cell":
        for number, element in enumerate(variable.children, start=1):
            yield from _arrays(f"{name}{{{number}}}", element)
    elif kind == "scalar struct":
        for field in variable.children:
            yield from _arrays(f"{name}.{field.name}", field)
    elif kind == "struct":  # each field is a cell, with an element for each struct
        for field in variable.children:
            for number, element in enumerate(field.children, start=1):
                index = f"({number})" if len(field.children) > 1 else ""
                yield from _arrays(f"{name}{index}.{field.name}", element)
    elif _NUMERIC.fullmatch(kind):
        numbers = np.array(variable.values.replace("NA", "nan").split(), float)
        numbers = numbers.view(complex) if "complex" in kind else numbers
        # Only a table of rows and columns is written row by row.
        is_table = len(variable.shape) == 2 and "int" not in kind
        array = numbers.reshape(variable.shape, order="C" if is_table else "F")
        yield name, array.astype(bool) if "bool" in kind else array


def octave_arrays(text: str) -> dict[str, np.ndarray]:
    """Return each numeric array in `text`, those inside structs and cells too."""
    found = re.findall(r"^# name: (.*)\n# type: (.*)\n((?:(?!# name: ).*\n?)*)", text, re.MULTILINE)
    entries = iter(found)
    arrays: dict[str, np.ndarray] = {}
    for first in entries:
        variable = _next_variable(chain([first], entries))
        arrays.update(_arrays(variable.name, variable))
    return arrays
