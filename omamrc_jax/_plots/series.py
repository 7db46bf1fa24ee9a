"""The division of results into the curves of a figure."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .. import _names as names
from .._errors import InputError, warn
from .._results.columns import FRAME, Row, header_of, is_reserved, numbered, shown
from .._results.result import Result, as_result, schema_of
from .._results.schema import Schema
from .._scenario.changes import standard_name
from .._scenario.keys import CASE
from .._schedulers.catalogue import BOUND, BUILT_IN
from .style import BOUND_LOOK, MOST_LOOKS, looks

# Metrics that stand for several columns, with the label of each column's number.
FAMILIES = {"rounds": {"rounds_": "T = {}"}, "sends": {"sends_s": "Source {}", "sends_r": "Relay {}"}}

_SYMBOLS = {
    "sources": "M",
    "relays": "L",
    "max_rounds": "T_max",
    "alpha": "α",
    "rates": "R",
    "time_correlation": "ρ",
    "frame_correlation": "ρ",
}


class Series(NamedTuple):
    label: str
    rows: list[Row]
    column: str
    look: dict[str, Any]


def title(strategy: str) -> str:
    return BUILT_IN[strategy].title if strategy in BUILT_IN else strategy


def _along(item: object, x: str | None) -> Result:
    """Return a result, or its history if `x` asks for the frames of its chains."""
    result = as_result(item)
    has_column = {FRAME, f"parameters.{FRAME}"}.intersection(header_of(result.rows))
    return result.history() if names.match(str(x), [FRAME]) and not has_column else result


def gathered(results: object, x: str | None = None) -> Result:
    """Return one result for a result, a path, or a list or mapping of these, with their labels in `curve`."""
    if isinstance(results, Result | str | os.PathLike) or not isinstance(results, Iterable):
        return _along(results, x)
    if not isinstance(results, Mapping):
        listed = list(results)
        if len(listed) == 1:
            return gathered(listed[0], x)
        results = dict(zip(_labels(listed), listed, strict=True))
    loaded = {label: _along(result, x) for label, result in results.items()}
    rows = [
        row | {"curve": f"{label}, {row['curve']}" if "curve" in row else str(label)}
        for label, result in loaded.items()
        for row in result.rows
    ]
    origins = [origin for each in loaded.values() for origin in map(schema_of(each).origin, each.rows)]
    return Result(rows, None, Schema.of(rows, origins))


def _labels(listed: Sequence[Any]) -> list[str]:
    if all(isinstance(item, str | os.PathLike) for item in listed):
        for labels in ([Path(item).stem for item in listed], list(map(os.fspath, listed))):
            if len(set(labels)) == len(labels):
                return labels
    return [f"Result {number + 1}" for number in range(len(listed))]


def _values(rows: Sequence[Row], column: str) -> list[Any]:
    return list(dict.fromkeys(row.get(column) for row in rows))


def x_column(rows: Sequence[Row], schema: Schema, x: str | None) -> str:
    """Return the column that `x` names. By default it is the frame or the SNR, else the longest key."""
    keys = [column for column in ("snr_db", *schema.varied) if column != "curve"]
    if x is None:
        usual = (key for key in (FRAME, "snr_db") if key in keys and len(_values(rows, key)) > 1)
        return next(usual, None) or max(keys, key=lambda key: len(_values(rows, key)))
    try:
        found = names.match(str(x), header_of(rows)) or names.match(f"parameters.{x}", keys)
        return found or names.resolve(standard_name(x), keys)
    except ValueError:
        raise InputError(f"x: no column is named {names.brief(x)}; {names.nearest(str(x), keys)}") from None


def _part(column: str, value: object) -> str:
    if column == "snr_db":
        return f"{float(shown(value, column)):g} dB"
    is_name = (
        isinstance(value, str)
        and (column.partition(".")[0] in (CASE, "parameters") or (value[:1].isalnum() and " " not in value))
        and value not in ("true", "false", "none")
    )
    return (
        str(value)
        if column == "curve" or is_name
        else f"{_SYMBOLS.get(column, column.removeprefix('parameters.'))} = {shown(value)}"
    )


def _columns(rows: Sequence[Row], metric: str) -> dict[str, str]:
    """Return each column to draw, with its label."""
    header = header_of(rows)
    stems = (
        {}
        if metric in header
        else FAMILIES.get(metric, {f"{metric}_s": "Source {}", f"{metric}_": f"{metric} {{}}"})
    )
    found = {
        column: stems[stem].format(column.removeprefix(stem))
        for stem in stems
        for column in numbered(header, stem)
    }
    is_others = not is_reserved(metric) and metric not in header  # an extra of another protocol
    return found or ({} if is_others else {metric: ""})


def split(rows: Sequence[Row], schema: Schema, x: str, metric: str) -> list[Series]:
    """Return a curve for each strategy, and for each value of every other column that tells rows apart."""
    others = [column for column in (*schema.varied, "snr_db") if column != x]
    others = [column for column in others if column == "curve" or len(_values(rows, column)) > 1]
    groups: dict[tuple[Any, ...], dict[str, list[Row]]] = {}
    for row in rows:
        groups.setdefault(tuple(map(row.get, others)), {}).setdefault(row["strategy"], []).append(row)
    strategies = _values(rows, "strategy")
    is_grouped = len(groups) > 1 or "curve" in others
    names_strategies = not is_grouped or any(len(group) > 1 for group in groups.values())

    curves = []
    places = []
    is_alone = not is_grouped and len(strategies) == 1
    for family, (values, group) in enumerate(groups.items()):
        parts = [
            _part(column, value) for column, value in zip(others, values, strict=True) if value is not None
        ]
        for strategy, its_rows in group.items():
            label = [*parts, *[title(strategy)] * names_strategies]
            if len(_values(its_rows, x)) < len(its_rows):
                warn(f"{', '.join(label)} has repeated rows at one {x}; all are drawn on one curve")
            member = strategies.index(strategy)
            for rank, (column, name) in enumerate(_columns(its_rows, metric).items()):
                if name and not is_alone:
                    places.append((rank, family * len(strategies) + member))
                else:
                    places.append((family, member) if is_grouped and names_strategies else (len(places),) * 2)
                parts_shown = [name] if name and is_alone else filter(None, [*label, name])
                curves.append((", ".join(parts_shown), its_rows, column))
    if len(curves) > MOST_LOOKS:
        raise InputError(
            f"results: {len(curves)} curves cannot be told apart; draw at most {MOST_LOOKS}, with select"
        )
    return [
        Series(*curve, BOUND_LOOK if curve[0] == title(BOUND) else look)
        for curve, look in zip(curves, looks(places), strict=True)
    ]
