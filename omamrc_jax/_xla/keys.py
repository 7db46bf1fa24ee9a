"""The key under which a kernel is kept, derived from every field of what it is built from."""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from functools import partial, reduce
from types import MethodType
from typing import Any

import jax
import numpy as np

from .graphs.dataflow import digest

_PACKAGE = __name__.partition(".")[0]


def keyed_by(part: Callable[[Any], object]) -> dict[str, Any]:
    """Return the metadata of a dataclass field of which kernels depend on `part(value)` alone."""
    return {"key": part}


NOT_KEYED = keyed_by(lambda _: None)
KEYED_BY_SHAPES = keyed_by(partial(jax.tree.map, lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)))


def _name_of(function: Any) -> str:
    """Name a function or class of this package. Its source is in the key too, so the name says all."""
    module = getattr(function, "__module__", None) or ""
    name = getattr(function, "__qualname__", "")
    found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    if found is not function or module.partition(".")[0] != _PACKAGE:
        raise TypeError(f"no kernel's key can be derived from {function!r}; make it a dataclass")
    return f"{module}.{name}"


def key_of(value: object) -> str:
    """Describe `value` completely, in words that are the same in every process.

    Raises:
        TypeError: If it holds something that could hide a difference, such as a closure.
    """
    if value is None or isinstance(value, str | int | float | np.dtype):
        return repr(value)
    if isinstance(value, jax.ShapeDtypeStruct):
        return f"{value.dtype}{value.shape}"
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype}{value.shape}{digest('', [value])}"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = dataclasses.fields(value)
        parts = [each.metadata.get("key", lambda part: part)(getattr(value, each.name)) for each in fields]
        return f"{type(value).__qualname__}{key_of(parts)}"
    if isinstance(value, tuple | list):
        return f"{type(value).__qualname__}({', '.join(map(key_of, value))})"
    if isinstance(value, Mapping):
        return key_of(list(value.items()))
    if isinstance(value, MethodType):
        return f"{key_of(value.__self__)}.{value.__name__}"
    if isinstance(value, partial):
        return key_of([value.func, value.args, value.keywords])
    return _name_of(value)
