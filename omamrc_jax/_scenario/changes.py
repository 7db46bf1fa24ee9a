"""The one rule that changes a scenario, for flags over a file, for cases and for dotted names.

Naming a part keeps the other parts. A whole is set before its parts, wherever it stands. Two settings of the
same place are refused.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from .. import _names as names
from .._errors import InputError
from . import parsing
from .keys import CASE, HELP, PER_LINK, Keys, given_keys, parsed_keys
from .per_link import ENTRIES, as_rows, axes, from_text, given_entries, is_link_table
from .spelling import K_IN_DB, TAKE_TABLES, UnknownKey, entry_name, key_name, linear_k, standard_keys

_AXES = {"x": "1", "y": "2", "z": "3"}
# What each index of a dotted name counts.
PARTS = {
    **dict.fromkeys(("rates", "max_outage", "min_rate"), ("sources",)),
    "power_db": ("nodes",),
    "source_positions": ("sources", "coordinates"),
    "relay_positions": ("relays", "coordinates"),
    "destination_position": ("coordinates",),
    **{f"{key}.{entry}": axes(entry) for key in TAKE_TABLES for entry in ENTRIES},
}
IN_DECIBELS = ("snr_db", "power_db", "snr_gap_db", "shadowing_db", K_IN_DB, "links")


def split(name: str) -> tuple[str, list[str]]:
    """Return a dotted name's key or entry of a table of links, and its indices."""
    key, *indices = (part.strip() for part in name.split("."))
    key = CASE if names.match(key, [CASE]) else key_name(key)
    if key == "parameters" and indices:  # the name of an argument, which keeps its case
        key = f"parameters.{indices.pop(0)}"
    if key in TAKE_TABLES and indices:
        key = f"{key}.{entry_name(key, indices.pop(0))}"
    return key, [index.lower() for index in indices]


def standard_name(typed: str) -> str:
    try:
        key, indices = split(typed)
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


@lru_cache(maxsize=1024)
def place_of(name: str) -> tuple[str, ...]:
    """Return what a standard name sets, which is the same for all its spellings."""
    key, indices = split(name)
    numbers = (_AXES.get(index, index).lstrip("0") for index in indices)
    key, *part = key.split(".")
    return ("rician_k" if key == K_IN_DB else key, *part, *numbers)


def check_are_apart(settings: Iterable[str]) -> None:
    """Refuse two standard names for the same place."""
    seen: dict[tuple[str, ...], str] = {}
    for name in settings:
        if (place := place_of(name)) in seen:
            both = (
                f"two entries both set {name}"
                if seen[place] == name
                else f"{seen[place]} and {name} both set one thing"
            )
            raise InputError(f"{both}; keep one of them")
        seen[place] = name


def dotted(table: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the standard name and the value of each setting. A nested table names parts, as in TOML."""
    for typed, value in table.items():
        if isinstance(value, str) and names.match(str(typed), ["parameters"]) and value.lower() != "none":
            value = parsed_keys({"parameters": value}).parameters
        if names.match(str(typed), TAKE_TABLES):
            value = from_text(value)
        if is_link_table(value):
            yield from dotted({f"{typed}.{part}": each for part, each in given_entries(value).items()})
        else:
            yield standard_name(str(typed)), value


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


def _with_indexed(keys: Keys, name: str, whole: object, value: object) -> Any:
    """Return `whole`, with `value` at the indices of a dotted name."""
    key, indices = split(name)
    if whole is None and indices:
        raise InputError(f"{name}: needs {key} itself, for the parts that do not vary")
    counts = {"sources": keys.sources, "relays": keys.relays, "nodes": keys.sources + keys.relays}
    places = [(index, unit, counts.get(unit, 0)) for index, unit in zip(indices, PARTS[key], strict=False)]
    return _with_entry(name, whole, places, value)


def _with_part(keys: Keys, name: str, value: object) -> dict[str, Any]:
    """Return the key that a dotted name lies in, with that part changed."""
    named, indices = split(name)
    key, _, part = named.partition(".")
    if key == "parameters":
        return {key: (keys.parameters or {}) | {part: value}}
    if not part:
        return {key: _with_indexed(keys, name, getattr(keys, key), value)}
    if key == K_IN_DB:
        key, value = "rician_k", linear_k(part, value)
    table = dict(PER_LINK[key].as_table(getattr(keys, key)))
    changed = _with_indexed(keys, name, as_rows(part, table[part], keys.sources), value)
    if len(axes(part)) == 2 and indices:  # a row may still be one number for all
        changed = tuple(row if parsing.is_list(row) else (row,) * keys.relays for row in changed)
    return {key: table | {part: changed}}


def _collapsed(value: object) -> Any:
    """Return a list of equal entries as one of them."""
    if not isinstance(value, tuple) or len({_collapsed(entry) for entry in value}) != 1:
        return value
    return _collapsed(value[0])


def value_at(keys: Keys, name: str) -> Any:
    """Return the value that a standard name has, or None. A list of equal entries gives one of them."""
    key, indices = split(name)
    table, _, part = key.partition(".")
    if table == "parameters":
        return (keys.parameters or {}).get(part)
    if table == K_IN_DB:
        ratio = value_at(keys, name.replace(K_IN_DB, "rician_k", 1))
        return 10 * math.log10(ratio) if isinstance(ratio, float) and ratio else None
    value = getattr(keys, table, None)
    if part:
        value = as_rows(part, getattr(PER_LINK[table].as_table(value), part), keys.sources)
    for index in indices:
        if isinstance(value, tuple):
            at = int(_AXES.get(index, index)) - 1 if len(value) > 1 else 0
            value = value[at] if at < len(value) else None
    return _collapsed(value)


def changed(keys: Mapping[str, object], settings: Mapping[str, object]) -> Keys:
    """Return `keys` with the `settings`, which have standard names."""
    whole = standard_keys({name: value for name, value in settings.items() if "." not in name})
    found = parsed_keys({**keys, **whole})
    for name in sorted((name for name in settings if "." in name), key=lambda name: name.count(".")):
        found = parsed_keys(given_keys(found) | _with_part(found, name, settings[name]))
    return found
