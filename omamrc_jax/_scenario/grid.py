"""The key `vary`, and one combination of its values."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .. import _names as names
from .._errors import InputError
from . import parsing
from .keys import CASE, HELP, Keys, Links
from .spelling import UnknownKey, key_name, last_of_each, link_name

_FUNCTION_KEYS = ("fading", "modulation")
_AXES = {"x": "1", "y": "2", "z": "3"}
# What each index of a dotted name counts.
PARTS = {
    **dict.fromkeys(("rates", "max_outage", "min_rate"), ("sources",)),
    "power_db": ("nodes",),
    "source_positions": ("sources", "coordinates"),
    "relay_positions": ("relays", "coordinates"),
    "destination_position": ("coordinates",),
    "links.source_relay": ("sources", "relays"),
    "links.source_destination": ("sources",),
    "links.relay_relay": ("relays", "relays"),
    "links.relay_destination": ("relays",),
}


def _split(name: str) -> tuple[str, list[str]]:
    """Return a dotted name's key or table of links, and its indices."""
    key, *indices = (part.strip() for part in name.split("."))
    key = CASE if names.match(key, [CASE]) else key_name(key)
    if key == "parameters" and indices:  # the name of an argument, which keeps its case
        key = f"parameters.{indices.pop(0)}"
    if key == "links" and indices:
        key = f"links.{link_name(indices.pop(0))}"
    return key, [index.lower() for index in indices]


def standard_name(typed: str) -> str:
    try:
        key, indices = _split(typed)
    except UnknownKey:
        if not typed.isidentifier():
            raise
        advice = names.nearest(typed, HELP)
        raise InputError(
            f"{typed}: unknown key; to vary an argument of your own function, write parameters.{typed}"
            f"{f'; otherwise, {advice}' * advice.endswith('?')}"
        ) from None
    if key == "vary":
        raise InputError("vary: cannot vary itself")
    if len(indices) > len(PARTS.get(key, ())):
        raise InputError(f"vary: {key} has no part {'.'.join(indices)}")
    return ".".join([key, *indices])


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

    def __call__(self, *arguments: object, **keywords: object) -> object:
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
    if names.match(key, ["links"]):
        is_part = any(names.match(str(name), Links.model_fields) for name in table)
        return not is_part and all(isinstance(value, Mapping | Links) for value in table.values())
    return not all(re.fullmatch(r"([xyz]|\d+)(\..*)?", str(name).strip().lower()) for name in table)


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


def _settings(table: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the dotted names in one case, with their values. TOML reads such a name as nested tables."""
    for typed, value in table.items():
        if isinstance(value, Mapping) and not names.match(str(typed), ["links"]):
            yield from _settings({f"{typed}.{part}": each for part, each in value.items()})
            continue
        name = standard_name(str(typed))
        if name in (CASE, "snr_db", "strategies"):
            raise ValueError(
                f"cannot set {name}, which all cases share{'; use power_db' * (name == 'snr_db')}"
            )
        if name == "channels" and not isinstance(value, str | os.PathLike | None):
            raise ValueError("can take channels only from files")
        yield name, parsing.as_typed(value) if name.startswith("parameters.") else _settled(value)


def _cases(typed: object) -> tuple[Named, ...]:
    """Read a list of tables, which are numbered from 1, or a table of named tables."""
    cases = []
    listed = _named_values(CASE, typed)
    for number, each in enumerate(listed if isinstance(listed, list) and listed else [None], start=1):
        case = each if isinstance(each, Named) else Named(number, each)
        if not isinstance(case.value, Mapping):
            raise ValueError(
                "expected a list of tables, or a table of named tables, of keys and their values"
            )
        cases.append(Named(case.name, dict(sorted(dict(_settings(case.value)).items()))))
    return tuple(cases)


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
        typed = _named_values(name, typed)
        if name.startswith("parameters.") and not (
            isinstance(typed, list) and isinstance(next(iter(typed), 0), Named)
        ):
            listed = parsing.numbers_as_typed(typed)
        elif name == "channels":
            listed = parsing.items(typed) if isinstance(typed, str | list | tuple) else [typed]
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


def _entries(table: object, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(table, Mapping):
        for key, value in table.items():  # TOML reads a dotted name as nested tables
            yield from (
                _entries(value, f"{prefix}{key}.")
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
    table = last_of_each((standard_name(key), key, values) for key, values in _entries(typed))
    return {name: _values(name, values) for name, values in table.items()}


def without(grid: Mapping[str, tuple[Any, ...]], fixed: Collection[str]) -> dict[str, tuple[Any, ...]]:
    """Return a grid in which the `fixed` names no longer vary, either alone or from case to case."""
    kept = {name: values for name, values in grid.items() if name not in fixed}
    if CASE in kept:
        kept[CASE] = tuple(
            Named(case.name, {name: value for name, value in case.value.items() if name not in fixed})
            for case in kept[CASE]
        )
    return kept


def varied_names(grid: Mapping[str, tuple[Any, ...]] | None) -> set[str]:
    """Return the names that a grid varies, with those that its cases set."""
    return set(grid or ()).union(*(case.value for case in (grid or {}).get(CASE, ())))


def _with_entry(name: str, whole: object, places: list[tuple[str, str, int]], value: object) -> Any:
    if not places:
        return value
    (index, unit, count), *deeper = places
    entries = list(whole) if isinstance(whole, tuple) else [whole]
    count = len(entries) if unit == "coordinates" else count
    entries = entries * count if len(entries) == 1 else entries
    number = _AXES.get(index, index) if unit == "coordinates" else index
    if not (re.fullmatch("[0-9]+", number) and 1 <= int(number) <= min(count, len(entries))):
        raise InputError(f"{name}: there is no part {index}; the {unit} are counted from 1 to {count}")
    entries[int(number) - 1] = _with_entry(name, entries[int(number) - 1], deeper, value)
    return tuple(entries)


def with_part(keys: Keys, name: str, value: object) -> dict[str, Any]:
    """Return the key that a dotted name lies in, with that part changed."""
    key, indices = _split(name)
    if key.startswith("parameters."):
        return {"parameters": (keys.parameters or {}) | {key.removeprefix("parameters."): value}}
    links = dict(keys.links or Links())
    part = key.removeprefix("links.")
    whole = links[part] if part != key else getattr(keys, key)
    if whole is None:
        raise InputError(f"{name}: needs {key} itself, for the parts that do not vary")
    counts = {"sources": keys.sources, "relays": keys.relays, "nodes": keys.sources + keys.relays}
    places = [(index, unit, counts.get(unit, 0)) for index, unit in zip(indices, PARTS[key], strict=False)]
    changed = _with_entry(name, whole, places, value)
    if part != key and len(PARTS[key]) == 2 and indices:  # a row may still be one number for all
        changed = tuple(row if isinstance(row, tuple) else (row,) * keys.relays for row in changed)
    return {"links": links | {part: changed}} if part != key else {key: changed}


def column_value(value: Any) -> float | str:
    """Return a varied value as its column shows it: a number, or text without commas."""
    if isinstance(value, Named):
        return value.name
    if isinstance(value, Links):
        return " ".join(f"{key}={column_value(getattr(value, key))}" for key in Links.model_fields)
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
