"""The JSON result, which is also the checkpoint: the scenario, the raw counts, and the rows."""

from __future__ import annotations

import json
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, NonNegativeInt, ValidationError, model_validator

from .._engine.outcomes import Tally
from .._errors import InputError, first_line
from .._files import PathLike, check_names, check_version, replacing
from .._scenario.scenario import HELD_ARRAY, PYTHON_ONLY, Scenario, as_data, to_json
from .._statistics.counts import PointCounts
from .columns import Row
from .record import Record, features_of, places

FORMAT = "omamrc-result"
FORMAT_VERSION = 2  # version 1 is the case with no grid, no details and nothing merged


class _Tally(BaseModel):
    counts: list[list[NonNegativeInt]]
    weighted: list[list[float]] | None


class _Point(BaseModel):
    rates: tuple[tuple[float, ...] | None, ...]
    frames: tuple[NonNegativeInt, ...]
    tallies: list[_Tally]
    pooled: list[_Point] = []


class Document(BaseModel):
    versions: dict[str, str]
    scenario: dict[str, Any]
    strategies: list[str]  # the order of the counts, since tools may sort an object's keys
    fingerprints: dict[str, str]
    points: list[_Point]
    merged_seeds: tuple[NonNegativeInt, ...] = ()
    varied: list[str] = []  # the order of the grid, for the same reason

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
        return self

    @property
    def given_keys(self) -> dict[str, Any]:
        """Those that differ from their defaults. `frames` stays, or it would be read from the channels."""
        defaults = as_data(Scenario())
        return {
            key: value
            for key, value in self.scenario.items()
            if key == "frames" or value != defaults.get(key, ...)
        }


def _point_data(point: PointCounts) -> dict[str, Any]:
    tallies = [
        {
            "counts": tally.counts.tolist(),
            "weighted": None if tally.weighted is None else tally.weighted.tolist(),
        }
        for tally in point.tallies
    ]
    pooled = {"pooled": list(map(_point_data, point.pooled))} if point.pooled else {}
    return {"rates": point.rates, "frames": point.frames, "tallies": tallies} | pooled


def write_json(record: Record, path: PathLike, *, with_rows: bool = True) -> list[Row]:
    """Returns the rows written, which are there for other programs."""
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
        "points": list(map(_point_data, record.points)),
    } | ({"rows": to_json(rows)} if with_rows else {})
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    with replacing(path) as stream:
        stream.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    return rows


def parse_document(text: str, path: PathLike) -> Document:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: is not a whole result or checkpoint: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path}: is not a result or checkpoint of omamrc")
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    check_names(text, path, content.get("strategies"))
    try:
        return Document.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{path}: is damaged: {'.'.join(map(str, fault['loc']))} {fault['msg']}") from None


def _with_stand_ins(value: Any) -> Any:
    """A file keeps only a function's name, so in its place goes one that says so when run."""
    if isinstance(value, dict):
        return {key: _with_stand_ins(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_stand_ins, value))
    if not (isinstance(value, str) and value.startswith(PYTHON_ONLY)) or value == HELD_ARRAY:
        return value

    def stand_in(*_: Any) -> None:
        raise InputError(f"{stand_in.__name__}: a result file does not hold Python functions; pass it again")

    stand_in.__name__ = value.removeprefix(PYTHON_ONLY)
    return stand_in


def _point_counts(point: _Point, scenario: Scenario) -> PointCounts:
    players = len(scenario.strategies)
    shape = (features_of(scenario).first(players),) * 2
    tallies = tuple(
        Tally(
            np.array(tally.counts, np.int64).reshape(shape),
            np.array(tally.weighted, float).reshape(shape) if scenario.sampling == "importance" else None,
        )
        for tally in point.tallies
    )
    fits = len(point.rates) == len(point.frames) == players and all(
        len(rates) == scenario.sources if rates else frames == 0
        for rates, frames in zip(point.rates, point.frames, strict=True)
    )
    if not fits or set(point.frames) - {0} != {tally.frames for tally in tallies}:
        raise ValueError("its counts do not fit its scenario")
    return PointCounts(
        point.rates, point.frames, tallies, tuple(_point_counts(run, scenario) for run in point.pooled)
    )


def parse_record(text: str, path: PathLike) -> Record:
    document = parse_document(text, path)
    try:
        scenario = Scenario(**_with_stand_ins(document.given_keys))
        pairs = zip(document.points, places(scenario), strict=False)
        points = tuple(_point_counts(point, single) for point, (single, _) in pairs)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: is damaged: {first_line(error)}") from None
    return Record(scenario, points, document.fingerprints, document.versions, document.merged_seeds)
