"""Numbers, lists and ranges as people type them. Faults raise `ValueError`."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

from .._errors import warn
from .._names import brief, tidy
from .corrections import as_flag

MAX_POINTS = 10_000

_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


def plain(value: object) -> Any:
    """Return the values of NumPy, JAX and pandas as Python's own."""
    if hasattr(value, "to_numpy"):  # iterating over a DataFrame would give its column labels
        value = value.to_numpy()
    return value.tolist() if hasattr(value, "tolist") else value


def single(value: object) -> Any:
    """Return the entry of an array that holds only one, which is how MATLAB saves a number or a name."""
    is_array = hasattr(value, "shape")
    value = plain(value)
    while is_array and isinstance(value, list) and len(value) == 1:
        value = plain(value[0])
    return value


def _decimal(value: object) -> Decimal:
    value = single(value)
    if isinstance(value, bool) or not isinstance(value, int | float | str | Decimal):
        raise ValueError(f"expected a number, got {brief(value)}")
    try:
        parsed = Decimal(tidy(str(value)))
    except InvalidOperation:
        meant = as_flag(_DECIMAL_COMMA.sub(".", tidy(str(value))))
        raise ValueError(
            f"expected a number, got {brief(value)}{f'; write {meant}' if meant not in (None, value) else ''}"
        ) from None
    if parsed.is_nan():
        raise ValueError("expected a number, got NaN")
    return parsed


def number(value: object) -> float:
    return float(_decimal(value)) + 0.0  # no negative zero


def whole_number(value: object) -> int:
    """Read a whole number, which may be written as 1e6."""
    parsed = _decimal(value)
    if not parsed.is_finite() or parsed.adjusted() > 40:
        raise ValueError(f"{value} is far too large")
    if parsed != parsed.to_integral_value():
        raise ValueError(f"expected a whole number, got {value}")
    return int(parsed)


def as_typed(value: object) -> float:
    """Read a number, and keep it a boolean, an integer or a float as it was written."""
    value = single(value)
    if isinstance(value, str):
        text = tidy(value).lower()
        value = {"true": True, "false": False}.get(
            text, int(text) if re.fullmatch(r"[+-]?\d+", text) else text
        )
    return value if isinstance(value, int) else number(value)


def numbers_as_typed(value: object) -> list[float]:
    """Read a list or a range like `numbers`. Text that has only whole numbers gives integers."""
    found = list(map(as_typed, expand(value)))
    if not isinstance(value, str) or all(isinstance(each, bool) for each in found):
        return found
    return list(map(int if re.fullmatch(r"[\d\s:,+\-\[\]]+", tidy(value)) else float, found))


def holds_text(value: object) -> bool:
    """Say whether `value` is an array of names or other objects, and not of numbers."""
    return getattr(getattr(value, "dtype", None), "kind", None) in ("U", "O")


def is_list(value: object) -> bool:
    return isinstance(plain(value), list | tuple)


def _flattened(rows: Sequence[object]) -> Sequence[Any]:
    """Return a row or column vector as a list."""
    if len(rows) == 1 and is_list(rows[0]):
        return _flattened(plain(rows[0]))
    if rows and all(is_list(row) and len(plain(row)) == 1 for row in rows):
        return _flattened([plain(row)[0] for row in rows])
    return rows


def items(value: object) -> list[Any]:
    """Make a list from a list, from a vector, from text with commas, or from a single item."""
    is_array = hasattr(value, "shape")
    value = plain(value)
    if isinstance(value, str):
        value = tidy(value).removeprefix("[").removesuffix("]").strip().removesuffix(",")
        value = [item.strip() for item in value.split(",")] if value else []
    elif isinstance(value, Iterable) and not isinstance(value, dict):
        value = list(_flattened(list(value)) if is_array else value)
    else:
        value = [value]
    if not value:
        raise ValueError("is empty")
    return value


def _bounds(text: str) -> tuple[Decimal, Decimal, Decimal]:
    parts = [_decimal(part) for part in text.split(":")]
    if len(parts) not in (2, 3) or not all(math.isfinite(part) for part in parts):
        raise ValueError(f"expected start:step:stop with finite numbers, got {text!r}")
    start, step, stop = parts if len(parts) == 3 else (parts[0], Decimal(1), parts[1])
    if float(step) == 0:
        raise ValueError(f"the step of {text!r} is zero")
    return start, step, stop


def _ends_on_its_stop(start: Decimal, step: Decimal, stop: Decimal) -> bool:
    steps = (stop - start) / step
    return steps >= 0 and abs(steps - round(steps)) < Decimal("1e-9")


def _range(text: str) -> list[float]:
    """Read `start:step:stop` or `start:stop`, with the stop included. Decimals keep 0:0.1:0.3 exact."""
    start, step, stop = _bounds(text)
    steps = (stop - start) / step
    swapped = (step - start) / stop if stop and text.count(":") == 2 else 0
    advice = f"; for steps of {stop} up to {step}, write {start}:{stop}:{step}" if swapped >= 1 else ""
    if steps < 0:
        raise ValueError(
            f"{text!r} is empty: the order is start:step:stop, and this step leads away from the stop{advice}"
        )
    if steps >= MAX_POINTS:
        raise ValueError(f"{text!r} has more than the limit of {MAX_POINTS:,} points")
    count = int(steps + Decimal("1e-9")) + 1
    misses_its_stop = not _ends_on_its_stop(start, step, stop)
    if (count == 1 and (misses_its_stop or advice)) or (misses_its_stop and swapped >= count):
        warn(f"{text!r} gives {count} point{'s' * (count > 1)}, as the order is start:step:stop{advice}")
    return [float(start + index * step) + 0.0 for index in range(count)]


def _with_decimal_points(text: object) -> str | None:
    """Return the one range that `text` is with decimal commas, if that is the likelier reading."""
    if isinstance(text, str) and text.count(":") == 2 and _DECIMAL_COMMA.search(text):
        meant = _DECIMAL_COMMA.sub(".", text)
        with suppress(ValueError):
            if _ends_on_its_stop(*_bounds(meant)) or re.search(r"(?<![\d.])(\d+):\1,", text):
                return meant
    return None


def expand(value: object) -> list[Any]:
    """Return the items of a list, with each range written out."""
    found: list[Any] = []
    meant = _with_decimal_points(value)
    advice = f"a comma separates items, so for decimals write {meant}"
    try:
        for item in items(value):
            found += _range(item) if isinstance(item, str) and ":" in item else [item]
    except ValueError as error:
        raise ValueError(f"{value!r} cannot be read: {advice}" if meant else error) from None
    if meant:
        warn(f"{value!r} is read as a list of {len(found)} points: {advice}")
    if len(found) > MAX_POINTS:
        raise ValueError(f"has more than the limit of {MAX_POINTS:,} points")
    return found


def numbers(value: object) -> tuple[float, ...]:
    """Read one number, a list, a range, or a list with ranges in it."""
    return tuple(map(number, expand(_flattened(plain(value)) if is_list(value) else value)))


def effort(value: object) -> float:
    """Read the factor that scales the time of training or of a design."""
    factor = number(value)
    if not 0 < factor <= 1000:
        raise ValueError(f"must be above 0 and at most 1000, got {factor:g}")
    return factor
