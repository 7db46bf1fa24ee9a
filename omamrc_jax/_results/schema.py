"""The schema of a result, which says what each column is and which rows share their draws."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from .columns import Column, Kind, Role, Row, header_of, joint_kind, our_column


class Origin(NamedTuple):
    """What the run knew of one row, and what its numbers do not show. The defaults are the cautious ones.

    Attributes:
        columns: Its varied keys, its extras and its derived columns.
        draws: A name for its random numbers, which rows with the same name share. None may share any.
        has_mean_rates: Whether its rates are a protocol's own means, which change smoothly along a curve.
            Any other change of the rates is a choice, at which the curve may jump.
    """

    columns: tuple[Column, ...] = ()
    draws: str | None = None
    has_mean_rates: bool = False


def joint_columns(columns: Iterable[Column]) -> dict[str, Column]:
    """Declare each name once, in a way that covers all its declarations."""
    alike: dict[str, list[Column]] = {}
    for column in dict.fromkeys(columns):
        alike.setdefault(column.name, []).append(column)
    return {
        name: each[0]._replace(kind=joint_kind(column.kind for column in each))
        for name, each in alike.items()
    }


@dataclass(frozen=True)
class Schema:
    """The declared columns of some rows, and the origin of each row.

    Attributes:
        columns: Each column by its name, in order.
        deciding: The fewest keys that tell the origin of a row. A user may edit all the others.
        origins: The origin for each combination of those keys. It lists only the columns whose kind differs
            there, as an extra that is a boolean in just one protocol does.
    """

    columns: Mapping[str, Column] = field(default_factory=dict)
    deciding: tuple[str, ...] = ()
    origins: Mapping[tuple[object, ...], Origin] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Sequence[Row], origins: Sequence[Origin]) -> Schema:
        """Build it from the origin of each row. It lacks any column that is neither declared nor ours."""
        distinct = dict.fromkeys(origins)
        declared = joint_columns(column for origin in distinct for column in origin.columns)
        columns = {name: each for name in header_of(rows) if (each := declared.get(name) or our_column(name))}

        def is_apart(column: Column) -> bool:
            return column.role == Role.ESTIMATE and column != declared[column.name]

        brief = {each: each._replace(columns=tuple(filter(is_apart, each.columns))) for each in distinct}
        keys = [name for name, column in columns.items() if column.role == Role.KEY]
        return cls(columns, *_by_fewest_keys(keys, rows, [brief[each] for each in origins]))

    @cached_property
    def by_name(self) -> dict[str, Column]:
        """The column of each name in a row. An end of an interval gives its estimate."""
        return {name: column for column in self.columns.values() for name in column.names} | {**self.columns}

    def with_role(self, role: Role) -> list[str]:
        return [name for name, column in self.columns.items() if column.role == role]

    @property
    def varied(self) -> list[str]:
        """The keys that tell apart the rows of one strategy and SNR."""
        keys = [name for name in self.with_role(Role.KEY) if name not in ("strategy", "snr_db")]
        return sorted(keys, key=lambda name: name != "curve")

    @property
    def added(self) -> list[Column]:
        """The columns of numbers that come from a user, which are mostly extras and derived columns."""
        numbers = (each for each in self.columns.values() if each.role in (Role.ESTIMATE, Role.EXACT))
        return [each for each in numbers if our_column(each.name) is None]

    def _brief_origin(self, row: Row) -> Origin:
        return self.origins.get(tuple(map(row.get, self.deciding)), Origin())

    def origin(self, row: Row) -> Origin:
        """Return all that is declared of one row, as `of` takes it."""
        found = self._brief_origin(row)
        apart = {column.name: column for column in found.columns}
        columns = (apart.get(name, each) for name, each in self._declared.items() if name in row)
        return found._replace(columns=tuple(columns))

    @cached_property
    def _declared(self) -> dict[str, Column]:
        return {name: column for name, column in self.columns.items() if column != our_column(name)}

    def kind_in(self, rows: Iterable[Row], name: str) -> Kind:
        """Return the kind that a column has in these rows, whatever it has in the others."""
        if (column := self.by_name.get(name)) is None:
            return Kind.REAL
        origins = {self._brief_origin(row) for row in rows if name in row} or {Origin()}
        return joint_kind(
            next((each for each in origin.columns if each.name == column.name), column).kind
            for origin in origins
        )

    def streams(self, rows: Sequence[Row]) -> list[str | None]:
        """Name the random numbers of each row. Rows that may share them get the same name."""
        names = [self._brief_origin(row).draws for row in rows]
        return [None] * len(rows) if None in names else names

    def has_mean_rates(self, rows: Iterable[Row]) -> bool:
        return all(self._brief_origin(row).has_mean_rates for row in rows)


def _by_fewest_keys(
    keys: Sequence[str], rows: Sequence[Row], origins: Sequence[Origin]
) -> tuple[tuple[str, ...], dict[tuple[object, ...], Origin]]:
    """Return some of the `keys`, and the origins by their values. Rows that no key tells apart get none."""
    if len(set(origins)) == 1:
        return (), {(): origins[0]}

    def by(keys: Sequence[str]) -> dict[tuple[object, ...], set[Origin]]:
        found: dict[tuple[object, ...], set[Origin]] = {}
        for row, origin in zip(rows, origins, strict=True):
            found.setdefault(tuple(map(row.get, keys)), set()).add(origin)
        return found

    for key in list(keys):
        fewer = [each for each in keys if each != key]
        if all(len(each) == 1 for each in by(fewer).values()):
            keys = fewer
    return tuple(keys), {place: each.pop() for place, each in by(keys).items() if len(each) == 1}
