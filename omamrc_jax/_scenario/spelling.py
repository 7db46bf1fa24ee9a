"""The names of keys as people write them, the paper's symbols included."""

from collections.abc import Iterable, Mapping
from typing import Any

from .. import _names as names
from .._errors import InputError, parsed, warn
from . import parsing
from .keys import HELP, Links

SYMBOLS = {"M": "sources", "L": "relays", "T_max": "max_rounds", "R": "rates", "gamma_db": "snr_db"}
K_IN_DB = "rician_k_db"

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
    if names.match(typed, Links.model_fields):
        raise InputError(f"{typed}: {typed} belongs under the [links] line")
    raise UnknownKey(f"{typed}: unknown key; {names.nearest(typed, HELP)}")


def link_name(typed: str) -> str:
    if found := names.match(typed, Links.model_fields):
        return found
    if names.match(typed, HELP, SYMBOLS):
        raise InputError(f"links.{typed}: {typed} belongs above the [links] line")
    raise InputError(f"links.{typed}: unknown key; {names.nearest(typed, Links.model_fields)}")


def last_of_each(entries: Iterable[tuple[str, str, Any]]) -> dict[str, Any]:
    """Return the values of (name, as typed, value) by name, with a warning for a name that comes twice."""
    found: dict[str, tuple[str, Any]] = {}
    for name, typed, value in entries:
        if name in found:
            warn(f"{name} is given twice, as {found[name][0]} and {typed}; the last one counts")
        found[name] = typed, value
    return {name: value for name, (_, value) in found.items()}


def _entry(typed: str, value: object) -> tuple[str, str, Any]:
    name = key_name(typed)
    if name == "links" and isinstance(value, Mapping):
        value = last_of_each((link_name(str(part)), part, each) for part, each in value.items())
    if name != K_IN_DB:
        return name, typed, value
    return (
        "rician_k",
        typed,
        None if value is None else 10 ** min(parsed(K_IN_DB, parsing.number, value) / 10, 99),
    )


def standard_keys(typed: Mapping[str, object]) -> dict[str, Any]:
    """Return the same values under the keys' own names."""
    return last_of_each(_entry(key, value) for key, value in typed.items())
