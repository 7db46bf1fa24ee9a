"""The only guesses about columns: for a user's own rows, and for files that state no schema."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from .._scenario.keys import CASE, HELP
from .._scenario.spelling import K_IN_DB
from .columns import ENDS, FRAME, Column, Kind, Role, Row, header_of, joint_kind, kind_of_cell, our_column
from .record import Record
from .schema import Schema

_NOTHING = Schema()


def looks_like_a_key(name: str) -> bool:
    return name.partition(".")[0] in (*HELP, K_IN_DB, CASE)


def infer_roles(header: Sequence[str], known: Mapping[str, Column]) -> dict[str, Column]:
    """Return the column of each name that is no end of an interval. One that is not `known` is real."""

    def column(name: str) -> Column:
        if found := known.get(name) or our_column(name):
            return found
        is_a_part = "." in name and looks_like_a_key(name)
        if all(name + end in present and name + end not in known for end in ENDS) and not is_a_part:
            return Column(name, Role.ESTIMATE, Kind.REAL)
        return Column(name, Role.KEY if looks_like_a_key(name) or name == FRAME else Role.EXACT, Kind.REAL)

    present = set(header)
    columns = list(map(column, header))
    ends = {name for each in columns for name in each.names[1:]} - known.keys()
    return {each.name: each for each in columns if each.name not in ends}


def _with_kind_of_cells(column: Column, rows: Sequence[Row]) -> Column:
    kinds = {kind_of_cell(row[column.name]) for row in rows if column.name in row}
    if column.role == Role.KEY:
        return column._replace(kind=joint_kind(kinds))
    return Column(column.name, Role.STATUS, Kind.TEXT) if Kind.TEXT in kinds else column


def _doubles_the_rows(name: str, keys: Sequence[str], rows: Sequence[Row]) -> bool:
    with_it, without = (len({tuple(map(row.get, each)) for row in rows}) for each in ([*keys, name], keys))
    return with_it >= 2 * without


def _draws(row: Row) -> str | None:
    if row.get("channels", "none") != "none":
        return f"channels:{row['channels']}"
    return f"seed:{row['seed']}" if "seed" in row else None


def infer_schema(rows: Sequence[Row], known: Schema = _NOTHING) -> Schema:
    """Return the schema of `rows`, with a guess for each column that the `known` one lacks."""
    columns = infer_roles(header_of(rows), known.columns)
    guessed = columns.keys() - known.columns.keys()
    for name in guessed:
        if our_column(name) is None:
            columns[name] = _with_kind_of_cells(columns[name], rows)
    for name in ("frames", "compare_to"):  # these have their column whether or not they were varied
        if name in guessed and _doubles_the_rows(name, Schema(columns).with_role(Role.KEY), rows):
            columns[name] = columns[name]._replace(role=Role.KEY)
    schema = replace(known, columns=columns)
    if guessed.isdisjoint(("seed", "channels")):
        return schema
    pairs = zip(rows, map(schema.origin, rows), strict=True)
    return Schema.of(rows, [each._replace(draws=each.draws or _draws(row)) for row, each in pairs])


def schema_of_kinds(kinds: Iterable[tuple[str, Kind]]) -> Schema:
    """Return all that a release before 0.6 declared, which is the kinds of the extras and derived columns."""
    return Schema({name: Column(name, Role.ESTIMATE, kind) for name, kind in kinds if not our_column(name)})


def _seems_to_decay(record: Record, name: str) -> bool:
    """Say whether a derived column falls by decades over the SNRs, or else vanishes with some chances."""
    cells = [
        (rows[at], point.derived[scheme][name])
        for scheme, rows in enumerate(record.table)
        for at, point in enumerate(record.points)
        if point.derived and name in point.derived[scheme]
    ]
    values = [row[name] for row, _ in cells]
    if min(values) < 0 or not any(values):
        return False
    snrs = [row["snr_db"] for row, _ in cells]
    first, last = (
        max(row[name] for row, _ in cells if row["snr_db"] == end) for end in (min(snrs), max(snrs))
    )
    if max(values) <= 1 and first > 10 * last:
        return True
    row, derived = min((cell for cell in cells if cell[0][name] > 0), key=lambda cell: cell[0][name])
    terms = [
        slope * row.get(column, 0)
        for _, column, slope in derived.slopes
        if record.schema.kind_in([row], column) == Kind.PROBABILITY
    ]
    return min(terms, default=0) >= 0 and sum(terms) > row[name] / 4


def with_inferred_decays(record: Record) -> Record:
    """Give a kind to the derived columns of a release before 0.6, as that release did from their values."""
    decays = {name: _seems_to_decay(record, name) for name in record.derived_columns}
    points = (
        point._replace(
            derived=tuple(
                {name: each._replace(decays=decays[name]) for name, each in named.items()}
                for named in point.derived
            )
        )
        for point in record.points
    )
    return replace(record, points=tuple(points)) if decays else record
