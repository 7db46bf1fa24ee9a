"""The JSON result, which is also the checkpoint."""

from __future__ import annotations

import json
import math
from functools import cache
from typing import Any, Self

import pydantic_core
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError, model_validator

from ..._errors import InputError, first_line
from ..._files import PathLike, check_names, check_version, replacing
from ..._scenario.keys import CASE
from ..._scenario.per_link import Links
from ..._scenario.rules import with_implied_fading
from ..._scenario.scenario import (
    HELD_ARRAY,
    PYTHON_ONLY,
    Scenario,
    as_data,
    to_json,
    variants,
    with_texts_changed,
)
from ..._statistics.counts import Derived, PointCounts, Traits
from ..columns import Row
from ..inference import with_inferred_decays
from ..measures import Features
from ..record import Record, places, uncollected
from .averaged_json import FORMAT as AVERAGED
from .averaged_json import schema_data
from .tally_json import StoredTally, parse_tally, tally_data

FORMAT = "omamrc-result"
FORMAT_VERSION = 6


class _Model(BaseModel):
    model_config = ConfigDict(defer_build=True)


class _Point(_Model):
    rates: tuple[tuple[float, ...] | None, ...]
    frames: tuple[NonNegativeInt, ...]
    tallies: list[StoredTally]
    pooled: list[_Point] = []
    float_features: tuple[tuple[str, ...], ...] = Field((), alias="reals")
    resume_point: _Point | None = Field(None, alias="anchor")
    traits: tuple[Traits, ...] = ()
    derived: tuple[dict[str, Derived], ...] = ()


def _spell_out_links(grid: dict[str, Any]) -> None:
    """Keep the meaning of a case's `links` before version 6, when the parts that it left out were 0 dB."""
    for case in grid.get(CASE) or ():
        settings = case.get("value", {}) if isinstance(case, dict) else {}
        if isinstance(settings.get("links"), dict):
            for part, value in (dict(Links()) | settings.pop("links")).items():
                if f"links.{part}" not in grid:
                    settings.setdefault(f"links.{part}", value)


class Document(_Model):
    format_version: int
    versions: dict[str, str]
    scenario: dict[str, Any]
    strategies: list[str]  # the order of the counts, since tools may sort an object's keys
    fingerprints: dict[str, str]
    points: list[_Point]
    merged_seeds: tuple[NonNegativeInt, ...] = ()
    varied: list[str] = []  # the order of the grid, for the same reason
    selected: tuple[str, ...] = ()
    is_history: bool = False
    frame: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _restore_order(self) -> Self:
        named = self.scenario.get("strategies")
        if not isinstance(named, dict) or sorted(named) != sorted(self.strategies):
            raise ValueError("the strategies are not those of the scenario")
        self.scenario["strategies"] = {name: named[name] for name in self.strategies}
        grid = self.scenario.get("vary") or {}
        if sorted(grid) != sorted(self.varied):
            raise ValueError("the varied keys are not those of the scenario")
        self.scenario["vary"] = {name: grid[name] for name in self.varied} or None
        if self.format_version < 6:
            _spell_out_links(grid)
        return self

    @property
    def given_keys(self) -> dict[str, Any]:
        """The keys that differ from their defaults, and those that other keys would change if left out."""
        defaults = as_data(Scenario())
        given = {key: value for key, value in self.scenario.items() if value != defaults.get(key, ...)}
        needed = {"frames", *with_implied_fading(given)}  # `channels` set the frames
        return {key: value for key, value in self.scenario.items() if key in needed}


def _point_data(point: PointCounts, with_resume_point: bool = False) -> dict[str, Any]:
    tallies = list(map(tally_data, point.tallies))
    resume_point = with_resume_point and point.resume_point and _point_data(point.resume_point)
    seldom: dict[str, Any] = {
        "pooled": list(map(_point_data, point.pooled)),
        "reals": point.float_features,
        "anchor": resume_point,
    }
    seldom["traits"] = [traits._asdict() for traits in point.traits]
    seldom["derived"] = [{name: each._asdict() for name, each in named.items()} for named in point.derived]
    return {"rates": point.rates, "frames": point.frames, "tallies": tallies} | {
        key: part for key, part in seldom.items() if part
    }


def _row_data(row: Row) -> Row:
    return to_json(row) if math.inf in row.values() or -math.inf in row.values() else row


@uncollected()
def write_json(record: Record, path: PathLike, *, with_rows: bool = True) -> list[Row]:
    """Write `record`, and give the rows that were written with it for other programs."""
    rows = record.rows() if with_rows else []
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": record.versions,
        "scenario": as_data(record.scenario),
        "strategies": list(record.scenario.strategies),
        "varied": list(record.scenario.vary or ()),
        "merged_seeds": record.merged_seeds,
        "fingerprints": record.fingerprints,
        "points": [_point_data(point, not with_rows) for point in record.points],
    }
    optional = {"selected": record.selected, "is_history": record.is_history, "frame": record.frame}
    document |= {key: value for key, value in optional.items() if value}
    if with_rows:
        document["schema"] = schema_data(record.schema)
        document["rows"] = list(map(_row_data, rows))
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    with replacing(path, or_beside=with_rows) as stream:
        stream.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    return rows


@uncollected()
def parse_json(text: str, path: PathLike) -> dict[str, Any]:
    """Return the content of a result, a checkpoint or a result from `across`."""
    try:
        content = pydantic_core.from_json(text)
    except ValueError as error:
        raise InputError(f"{path}: is not a whole result or checkpoint: {error}") from None
    if not isinstance(content, dict) or content.get("format") not in (FORMAT, AVERAGED):
        raise InputError(f"{path}: is not a result or checkpoint of omamrc")
    check_names(text, path, content.get("strategies"))
    return content


def parse_document(content: dict[str, Any], path: PathLike) -> Document:
    if content["format"] == AVERAGED:
        raise InputError(f"{path}: holds only the rows of across, and neither a scenario nor counts")
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    try:
        return Document.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{path}: is damaged: {'.'.join(map(str, fault['loc']))} {fault['msg']}") from None


def _as_function(value: str) -> Any:
    """Replace a function's name, which is all that a file keeps, by a function that says so."""
    if not value.startswith(PYTHON_ONLY) or value == HELD_ARRAY:
        return value

    def stand_in(*_: object) -> None:
        raise InputError(f"{stand_in.__name__}: a result file does not hold Python functions; pass it again")

    stand_in.__name__ = value.removeprefix(PYTHON_ONLY)
    return stand_in


def _point_counts(point: _Point, scenario: Scenario, int_count: int, is_part: bool) -> PointCounts:
    """Check one point of a file, whose tallies have so many `int_count` features."""
    schemes = len(scenario.strategies)
    reals = sum(map(len, point.float_features))
    tallies = tuple(parse_tally(tally, scenario, int_count, reals, is_part) for tally in point.tallies)
    fits = len(point.rates) == len(point.frames) == schemes and all(
        len(rates) == scenario.sources if rates else frames == 0
        for rates, frames in zip(point.rates, point.frames, strict=True)
    )
    if (
        not fits
        or len(point.float_features) not in (0, schemes)
        or len(point.derived) not in (0, schemes)
        or len(point.traits) not in (0, schemes)
        or not all(
            set(traits.probabilities) <= set(point.float_features[scheme] if point.float_features else ())
            for scheme, traits in enumerate(point.traits)
        )
        or set(point.frames) - {0} != {tally.frames for tally in tallies}
    ):
        raise ValueError("its counts do not fit its scenario")
    pooled = tuple(_point_counts(run, scenario, int_count, is_part) for run in point.pooled)
    resume_point = (
        _point_counts(point.resume_point, scenario, int_count, is_part) if point.resume_point else None
    )
    counts = PointCounts(
        point.rates,
        point.frames,
        tallies,
        pooled,
        point.float_features,
        resume_point,
        point.traits,
        point.derived,
    )
    # Version 3 kept each pooled run in its own order.
    return counts.aligned_with(counts) if pooled else counts


@uncollected()
def parse_record(content: dict[str, Any], path: PathLike) -> Record:
    document = parse_document(content, path)
    try:
        scenario = Scenario(**with_texts_changed(document.given_keys, _as_function))
        size = cache(lambda features: features.size(len(scenario.strategies)))
        pairs = zip(
            document.points, places(variants(scenario), document.is_history, document.frame), strict=False
        )
        points = tuple(
            _point_counts(point, single, size(Features.of(single)), document.is_history)
            for point, (single, _) in pairs
        )
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: is damaged: {first_line(error)}") from None
    record = Record(
        scenario,
        points,
        document.fingerprints,
        document.versions,
        document.merged_seeds,
        document.selected,
        document.is_history,
        document.frame,
    )
    return record if document.format_version > 5 else with_inferred_decays(record)
