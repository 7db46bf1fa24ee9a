"""The JSON file of a result from `across`, which has rows and no raw counts."""

import json
from collections.abc import Sequence

from pydantic import BaseModel, ConfigDict, ValidationError

from ..._errors import InputError
from ..._files import PathLike, check_version, replacing
from ..._scenario.scenario import to_json
from ..columns import Kind, Kinds, Row, stem_of

FORMAT = "omamrc-averaged-result"
FORMAT_VERSION = 1


class _Document(BaseModel):
    model_config = ConfigDict(defer_build=True)

    format_version: int
    kinds: dict[str, Kind]
    rows: list[dict[str, int | float | str]]


def write_averaged(rows: Sequence[Row], kinds: Kinds, path: PathLike) -> None:
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kinds": dict(kinds),
        "rows": to_json(list(rows)),
    }
    with replacing(path) as stream:
        stream.write(f"{json.dumps(document, allow_nan=False)}\n".encode())


def parse_averaged(text: str, path: PathLike) -> tuple[list[Row], Kinds] | None:
    """Return the rows and the kinds in such a file, or None if it is another kind of file."""
    if f'"{FORMAT}"' not in text:
        return None
    try:
        document = _Document.model_validate_json(text)
    except ValidationError as error:
        raise InputError(f"{path}: is damaged: {error.errors()[0]['msg']}") from None
    check_version(path, document.format_version, FORMAT_VERSION)
    if not all({"strategy", "snr_db"} <= row.keys() for row in document.rows):
        raise InputError(f"{path}: is damaged: a row has no strategy or no snr_db")

    def cell(column: str, value: float | str) -> float | str:
        is_number = column == "snr_db" or stem_of(column) != column or column.startswith("parameters.")
        return float(value) if is_number and value in ("inf", "-inf") else value

    return [
        {column: cell(column, value) for column, value in row.items()} for row in document.rows
    ], document.kinds
