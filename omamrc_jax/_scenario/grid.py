"""The key `vary`, and one combination of its values."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .. import _names as names
from .._errors import InputError, parsed
from . import parsing
from .changes import PARTS, check_are_apart, dotted, place_of, split, standard_name
from .keys import CASE
from .per_link import ENTRIES, given_entries, is_link_table
from .spelling import TAKE_TABLES, last_of_each

_FUNCTION_KEYS = ("fading", "modulation")


def _settled(value: object) -> Any:
    """Return a value in Python's own types, with text that spells a number as that number."""
    if isinstance(value, Named):
        return Named(value.name, _settled(value.value))
    if isinstance(value, Mapping):
        return {key: _settled(each) for key, each in value.items()}
    value = os.fspath(value) if isinstance(value, os.PathLike) else parsing.plain(value)
    if isinstance(value, list | tuple):
        return tuple(map(_settled, value))
    if isinstance(value, str):
        for parse in (parsing.whole_number, parsing.number):
            with suppress(ValueError):
                return parse(value)
        return None if value.lower() == "none" else value
    return value


class NamedFunction:
    """A user's function under the name that its rows will carry."""

    def __init__(self, name: str, function: Callable[..., object]) -> None:
        self.__name__ = name
        self.__wrapped__ = function

    def __call__(self, /, *arguments: object, **keywords: object) -> object:
        return self.__wrapped__(*arguments, **keywords)

    def __repr__(self) -> str:
        return f"<function {self.__name__}>"


@dataclass(frozen=True)
class Named:
    """A varied value under the name that its rows will carry. A file holds it as a table of these two."""

    name: str | int
    value: Any


def _is_table_of_names(key: str, table: Mapping[Any, Any]) -> bool:
    """Say whether a table under `key` names its values, where it could also list the parts of the key."""
    if names.match(key, (*_FUNCTION_KEYS, "strategies", CASE)):
        return True
    if names.match(key, ["parameters"]):
        return False
    if found := names.match(key, TAKE_TABLES):
        is_part = any(names.match(str(name).partition(".")[0], ENTRIES) for name in table)
        return not is_part and (found != "links" or all(map(is_link_table, table.values())))
    are_indices = all(re.fullmatch(r"([xyz]|\d+)(\..*)?", str(name).strip().lower()) for name in table)
    with suppress(InputError):  # an unknown key is refused later
        return not (are_indices and _axes_left(key))
    return not are_indices


def _axes_left(name: str) -> tuple[str, ...]:
    """Say what each axis of a value counts, for the key or the part of this name."""
    key, indices = split(name)
    return PARTS.get(key, ())[len(indices) :]


def _named_values(key: str, typed: Any) -> Any:
    """Read a table of names and values, or the list that a file holds in its place."""
    if not isinstance(typed, Mapping):
        if not isinstance(typed, list | tuple):
            return typed
        return [
            Named(**each) if isinstance(each, Mapping) and set(each) == {"name", "value"} else each
            for each in typed
        ]
    if key in ("snr_db", "frames", "compare_to"):
        raise ValueError("has a column of its own, so its values cannot be named")
    return [Named(str(name), value) for name, value in typed.items()]


def _named(key: str, typed: Any) -> Any:
    """Read a dict of names and functions, or such pairs in a list, as functions that carry their names."""
    items = list(typed.items()) if isinstance(typed, Mapping) else typed
    if not isinstance(items, list | tuple):
        return typed
    found = []
    for item in items:
        if not (isinstance(item, tuple | list) and len(item) == 2):
            found.append(item)
        elif callable(item[1]):
            found.append(NamedFunction(str(item[0]), item[1]))
        elif names.match(str(item[0]), [str(item[1])]):
            found.append(item[1])
        else:
            raise InputError(f"vary: {key}: only a function can be named, so call {item[1]} by its own name")
    return found


def unnamed(value: object) -> Any:
    return value.value if isinstance(value, Named) else value


def _setting(name: str, value: object) -> Any:
    """Check and read one value of a case."""
    if name in (CASE, "snr_db", "strategies"):
        raise ValueError(f"cannot set {name}, which all cases share{'; use power_db' * (name == 'snr_db')}")
    if name == "channels" and not isinstance(value, str | os.PathLike | None):
        raise ValueError("can take channels only from files")
    if name.startswith("parameters."):
        return parsing.as_typed(value)
    return value if name == "compare_to" else _settled(value)  # a strategy's name may look like a number


def _as_tables(typed: Any) -> Any:
    """Read a `DataFrame` with a row for each case, whose index may name them. A gap sets nothing."""
    if not hasattr(typed, "columns"):
        return parsing.plain(typed)
    rows = [
        {name: cell for name, cell in row.items() if not (isinstance(cell, float) and math.isnan(cell))}
        for row in typed.to_dict("records")
    ]
    is_named = typed.index.is_unique and all(isinstance(name, str) for name in typed.index)
    return dict(zip(typed.index, rows, strict=True)) if is_named else rows


def _cases(typed: object) -> tuple[Named, ...]:
    """Read a list of tables, which are numbered from 1, or a table of named tables."""
    cases = []
    listed = _named_values(CASE, _as_tables(typed))
    for number, each in enumerate(listed if isinstance(listed, list) and listed else [None], start=1):
        case = each if isinstance(each, Named) else Named(number, each)
        if not isinstance(case.value, Mapping):
            raise ValueError(
                "expected a list of tables, or a table of named tables, of keys and their values"
            )
        settings = [(name, _setting(name, value)) for name, value in dotted(case.value)]
        check_are_apart(name for name, _ in settings)
        cases.append(Named(case.name, dict(sorted(settings))))
    return tuple(cases)


def _by_first_axis(name: str, typed: Any) -> Any:
    """Read an array as its nested lists. A row or a column of plain numbers stays a vector of values."""
    is_table = sum(length > 1 for length in getattr(typed, "shape", ())) > 1
    return parsing.plain(typed) if is_table or "coordinates" in _axes_left(name) else typed


def _values(name: str, typed: object) -> tuple[Any, ...]:
    if name == "strategies" and isinstance(typed, Mapping):
        return tuple(typed.items())
    listed: list[Any]
    try:
        if name == CASE:
            return _cases(typed)
        if name == "parameters":
            raise ValueError("name one of them, as in parameters.inr_db, or set several together with case")
        if name in _FUNCTION_KEYS:
            typed = _named(name, typed)
        typed = _named_values(name, _by_first_axis(name, typed))
        if name == "compare_to":
            return tuple(dict.fromkeys(parsing.items(typed)))
        if name.startswith("parameters.") and not (
            isinstance(typed, list) and isinstance(next(iter(typed), 0), Named)
        ):
            listed = parsing.numbers_as_typed(typed)
        elif name == "channels":
            is_listed = isinstance(typed, str | list | tuple) or parsing.holds_text(typed)
            listed = parsing.items(typed) if is_listed else [typed]
            if not all(isinstance(unnamed(item), str | os.PathLike) for item in listed):
                raise ValueError("only files can be varied, as each row needs a name")
        elif isinstance(typed, str) and ";" in typed:
            listed = [parsing.numbers(row) for row in typed.split(";") if row.strip()]
        else:
            listed = parsing.expand(typed)
    except ValueError as error:
        raise InputError(f"vary: {name}: {error}") from None
    values: list[Any] = []
    for value in map(_settled, listed):
        values += [value] * (value not in values)
    return tuple(values)


def entries(table: object, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each key of a table or of texts such as "alpha=0.25,0.5", with its values as they were typed."""
    if isinstance(table, Mapping):
        for key, value in table.items():  # TOML reads a dotted name as nested tables
            yield from (
                entries(value, f"{prefix}{key}.")
                if isinstance(value, Mapping) and not _is_table_of_names(f"{prefix}{key}", value)
                else [(f"{prefix}{key}", value)]
            )
        return
    for text in table if isinstance(table, list | tuple) else [table]:
        if not isinstance(text, str) or "=" not in text:
            raise InputError(f"vary: expected key=values, such as alpha=0.25,0.5, got {names.brief(text)}")
        key, _, values = text.partition("=")
        yield key.strip(), values


def read_grid(typed: object) -> dict[str, tuple[Any, ...]]:
    """Read `vary` from a table of key = values, or from texts such as "alpha=0.25,0.5"."""
    table = last_of_each((standard_name(key), key, values) for key, values in entries(typed))
    grid = {name: _values(name, values) for name, values in table.items()}
    parsed("vary", check_are_apart, grid)
    places = set(map(place_of, grid))
    if twice := [name for name in sorted(_set_by_cases(grid)) if place_of(name) in places]:
        raise InputError(f"vary: {twice[0]} is varied by itself, so a case cannot set it too")
    return grid


def without(grid: Mapping[str, tuple[Any, ...]], fixed: Collection[str]) -> dict[str, tuple[Any, ...]]:
    """Return a grid in which the `fixed` names no longer vary, either alone or from case to case."""
    places = set(map(place_of, fixed))

    def others(table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in table.items() if place_of(name) not in places}

    kept = others(grid)
    if CASE in kept:
        kept[CASE] = tuple(Named(case.name, others(case.value)) for case in kept[CASE])
    return kept


def _set_by_cases(grid: Mapping[str, tuple[Any, ...]]) -> set[str]:
    return {name for case in grid.get(CASE, ()) for name in case.value}


def varied_names(grid: Mapping[str, tuple[Any, ...]] | None) -> set[str]:
    """Return the names that a grid varies, with those that its cases set."""
    return set(grid or ()) | _set_by_cases(grid or {})


def column_value(value: Any) -> float | str:
    """Return a varied value as its column shows it: a number, or text without commas."""
    if isinstance(value, Named):
        return value.name
    if is_link_table(value):
        return " ".join(f"{name}={column_value(entry)}" for name, entry in given_entries(value).items())
    if isinstance(value, tuple) and len(value) != 1:
        rows = [
            f"{entry:.15g}" if isinstance(entry, float) else str(entry) for entry in map(column_value, value)
        ]
        return (" / " if any(isinstance(entry, tuple) for entry in value) else " ").join(rows)
    if isinstance(value, tuple):
        return column_value(value[0])
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return names.function_name(value) if callable(value) else value
