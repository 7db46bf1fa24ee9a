"""The JSON file of a result from `across`, which has rows and no raw counts."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from ..._errors import InputError
from ..._files import PathLike, check_version, replacing
from ..._scenario import parsing
from ..._scenario.scenario import to_json
from ..columns import Column, Kind, Role, Row, kind_of_cell
from ..inference import infer_schema, schema_of_kinds
from ..schema import Origin, Schema

FORMAT = "omamrc-averaged-result"
FORMAT_VERSION = 2


class _Document(BaseModel):
    model_config = ConfigDict(defer_build=True)

    rows: list[dict[str, int | float | str]]
    origins: list[Origin] = []
    kinds: dict[str, Kind] = {}  # all that version 1 states


def schema_data(schema: Schema) -> dict[str, Any]:
    """Return the columns as a JSON file states them for other programs."""
    return {"columns": [column._asdict() for column in schema.columns.values()]}


def _origin_data(row: Row, origin: Origin) -> dict[str, Any]:
    def of_cell(column: Column) -> Column:
        is_open = column.role == Role.KEY and column.kind == Kind.REAL  # some rows may have text there
        return column._replace(kind=kind_of_cell(row[column.name])) if is_open else column

    return origin._asdict() | {"columns": [of_cell(column)._asdict() for column in origin.columns]}


def write_averaged(rows: Sequence[Row], schema: Schema, path: PathLike) -> None:
    numbers = [{name: parsing.single(cell) for name, cell in row.items() if cell == cell} for row in rows]
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "schema": schema_data(schema),
        "origins": [_origin_data(row, schema.origin(row)) for row in numbers],
        "rows": to_json(numbers),
    }
    with replacing(path) as stream:
        stream.write(f"{json.dumps(document, allow_nan=False)}\n".encode())


def parse_averaged(content: Mapping[str, Any], path: PathLike) -> tuple[list[Row], Schema]:
    """Return the rows and the schema in the `content` of such a file."""
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    try:
        document = _Document.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: is damaged: {error.errors()[0]['msg']}") from None
    rows: list[Row] = document.rows
    if not all({"strategy", "snr_db"} <= row.keys() for row in rows):
        raise InputError(f"{path}: is damaged: a row has no strategy or no snr_db")

    origins = document.origins
    if len(origins) != len(rows):
        guessed = infer_schema(rows, schema_of_kinds(document.kinds.items()))
        origins = [guessed.origin(row)._replace(draws=None) for row in rows]
    for row, origin in zip(rows, origins, strict=True):
        texts = {
            "strategy",
            "curve",
            "compare_to",
            *(name for name, _, kind in origin.columns if kind == Kind.TEXT),
        }
        row |= {
            name: float(cell) for name, cell in row.items() if cell in ("inf", "-inf") and name not in texts
        }
    return rows, Schema.of(rows, origins)
