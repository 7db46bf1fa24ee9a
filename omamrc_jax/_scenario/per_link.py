"""A value for each link: the table of four entries that `links` and the keys of the fading take."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from pydantic import BaseModel, ConfigDict, PlainValidator

from .. import _names as names
from . import parsing
from .fields import Bounds, Table, read_table

# One number for all its links, a list with one for each, or a row for each sender.
Entry: TypeAlias = float | tuple[float, ...] | Table

_ENTRY_NAME = re.compile(r"""(?:^|[,;\s])["']?([^\W\d][\w.-]*)["']?\s*(?:=|(?<=["']):)""")


class Links(BaseModel):
    """The values of one key on the four kinds of link. None stands for an entry that has no value yet."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    source_relay: Entry | None = 0.0
    source_destination: Entry | None = 0.0
    relay_relay: Entry | None = 0.0
    relay_destination: Entry | None = 0.0


ENTRIES = tuple(Links.model_fields)


class EntryError(ValueError):
    """A fault at one `place` of a table, such as `source_relay.1.2`."""

    def __init__(self, place: str, message: object) -> None:
        super().__init__(message)
        self.place = place


def axes(entry: str) -> tuple[str, ...]:
    """Say what an entry's rows count, and then what any columns count."""
    return tuple(f"{node}s" for node in entry.split("_") if node != "destination")


def as_rows(name: str, entry: Any, sources: int) -> Any:
    """Return an entry with a row for each sender, where the row of a single source was given alone."""
    is_list = isinstance(entry, tuple) and not any(isinstance(each, tuple) for each in entry)
    return (entry,) if is_list and name == "source_relay" and sources == 1 else entry


def is_link_table(value: object) -> bool:
    return isinstance(value, Mapping | Links)


def given_entries(table: Mapping[Any, Any] | Links) -> dict[Any, Any]:
    if isinstance(table, Mapping):
        return dict(table)
    return {name: each for name, each in table if each is not None}


def from_text(value: object) -> Any:
    """Read text such as 'source_relay=3, relay_destination=7,2' as a table. Anything else stays as it is."""
    if not isinstance(value, str):
        return value
    before, *pieces = _ENTRY_NAME.split(names.tidy(value).removeprefix("{").removesuffix("}"))
    if before.strip() or not pieces:
        return value
    return {name: _lists(text.strip(",; ")) for name, text in zip(pieces[::2], pieces[1::2], strict=True)}


def _lists(text: str) -> Any:
    """Split 'a,b; c,d' or '[[a,b], [c,d]]' into lists of texts."""
    rows = re.split(r";|\]\s*,", text)
    lists = [[item.strip() for item in row.strip("[] ").split(",")] for row in rows]
    if len(rows) > 1 or re.match(r"\[\s*\[", text):
        return lists
    return lists[0] if "," in text or "[" in text else text


def read_entry(name: str, value: object) -> Entry:
    value = parsing.single(value)
    try:
        if not isinstance(value, list | tuple):
            return parsing.number(value)
        return read_table(value) if any(map(parsing.is_list, value)) else tuple(map(parsing.number, value))
    except ValueError as error:
        raise EntryError(name, error) from None


def _numbers(entry: Any, *place: int) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yield each number of an entry, after its indices from 1."""
    if not isinstance(entry, tuple):
        yield place, entry
        return
    for index, part in enumerate(entry, start=1):
        yield from _numbers(part, *place, index)


@dataclass(frozen=True)
class PerLink:
    """The reader of a key that has a value for each link.

    Attributes:
        bounds: The check of each number.
        left_out: The value of an entry that a table leaves out. With None, the network's links need theirs.
        takes_one_number: Whether one number may stand for the whole table.
    """

    bounds: Bounds
    left_out: float | None
    takes_one_number: bool

    def __call__(self, value: Any) -> float | Links:
        if is_link_table(value):
            given = {name: self._entry(name, each) for name, each in given_entries(value).items()}
            return Links(**dict.fromkeys(ENTRIES, self.left_out) | given)
        if self.takes_one_number and not parsing.is_list(parsing.single(value)):
            return self.bounds(parsing.number(value))
        raise ValueError(
            f"expected {'a number, or ' * self.takes_one_number}a table with any of {', '.join(ENTRIES)}"
        )

    def _entry(self, name: str, value: object) -> Entry | None:
        if value is None and self.left_out is None:
            return None
        entry = read_entry(name, value)
        for place, number in _numbers(entry):
            is_self_link = name == "relay_relay" and len(place) == 2 and place[0] == place[1]
            if is_self_link:
                continue
            try:
                self.bounds(number)
            except ValueError as error:
                raise EntryError(".".join(map(str, (name, *place))), error) from None
        return entry

    def as_table(self, value: float | Links | None) -> Links:
        """Return the table that a key's value stands for."""
        if isinstance(value, Links):
            return value
        return Links(**dict.fromkeys(ENTRIES, self.left_out if value is None else value))


def per_link(bounds: Bounds, *, left_out: float | None, takes_one_number: bool = True) -> PlainValidator:
    return PlainValidator(PerLink(bounds, left_out, takes_one_number))
