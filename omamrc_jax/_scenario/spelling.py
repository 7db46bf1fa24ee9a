"""The names of keys as people write them, the paper's symbols included."""

from collections.abc import Iterable, Mapping
from typing import Any

from .. import _names as names
from .._errors import InputError, parsed, warn
from . import parsing
from .keys import HELP, PER_LINK
from .per_link import ENTRIES, EntryError, from_text, given_entries, is_link_table, read_entry

SYMBOLS = {"M": "sources", "L": "relays", "T_max": "max_rounds", "R": "rates", "gamma_db": "snr_db"}
K_IN_DB = "rician_k_db"
TAKE_TABLES = (*PER_LINK, K_IN_DB)

_SNR_UNIT = "could be linear or in dB; give snr_db"
_AMBIGUOUS = {
    **dict.fromkeys(("gamma", "γ", "snr"), _SNR_UNIT),
    "m": "could be M or Nakagami's m; give sources or nakagami_m",
    "k": f"could be linear or in dB; give rician_k or {K_IN_DB}",
}


class UnclearKey(InputError):
    """A name that could mean two keys."""


class UnknownKey(InputError):
    """A name that spells no key."""


def key_name(typed: str) -> str:
    """Return the key that `typed` spells. `K_IN_DB` stays as it is."""
    if typed not in SYMBOLS and (doubt := names.match(typed, _AMBIGUOUS)):
        raise UnclearKey(f"{typed}: {_AMBIGUOUS[doubt]}")
    if found := names.match(typed, [*HELP, K_IN_DB], SYMBOLS | {"α": "alpha"}):
        return found
    if names.match(typed, ENTRIES):
        raise InputError(f"{typed}: {typed} belongs under the [links] line")
    raise UnknownKey(f"{typed}: unknown key; {names.nearest(typed, HELP)}")


def entry_name(key: str, typed: str) -> str:
    """Return the entry of a `key`'s table that `typed` spells."""
    if found := names.match(typed, ENTRIES):
        return found
    if names.match(typed, [*HELP, K_IN_DB], SYMBOLS):
        raise InputError(f"{key}.{typed}: {typed} belongs above the [{key}] line")
    raise InputError(f"{key}.{typed}: unknown key; {names.nearest(typed, ENTRIES)}")


def last_of_each(entries: Iterable[tuple[str, str, Any]]) -> dict[str, Any]:
    """Return the values of (name, as typed, value) by name, with a warning for a name that comes twice."""
    found: dict[str, tuple[str, Any]] = {}
    for name, typed, value in entries:
        if name in found:
            warn(f"{name} is given twice, as {found[name][0]} and {typed}; the last one counts")
        found[name] = typed, value
    return {name: value for name, (_, value) in found.items()}


def _ratios(decibels: Any) -> Any:
    return tuple(map(_ratios, decibels)) if isinstance(decibels, tuple) else 10 ** min(decibels / 10, 99)


def linear_k(entry: str, decibels: object) -> Any:
    """Return the K factors of one entry of `K_IN_DB`, or of a part of it."""
    try:
        return _ratios(read_entry(entry, decibels))
    except EntryError as error:
        raise InputError(f"{K_IN_DB}.{entry}: {error}") from None


def _entry(typed: str, value: Any) -> tuple[str, str, Any]:
    name = key_name(typed)
    if name in TAKE_TABLES and is_link_table(value := from_text(value)):
        entries = given_entries(value).items()
        value = last_of_each((entry_name(name, str(part)), part, each) for part, each in entries)
    if name != K_IN_DB:
        return name, typed, value
    if isinstance(value, dict):
        value = {entry: linear_k(entry, each) for entry, each in value.items()}
    elif value is not None and not parsing.is_list(parsing.single(value)):  # a list is refused later
        value = _ratios(parsed(K_IN_DB, parsing.number, value))
    return "rician_k", typed, value


def standard_keys(typed: Mapping[str, object]) -> dict[str, Any]:
    """Return the same values under the keys' own names."""
    return last_of_each(_entry(key, value) for key, value in typed.items())
