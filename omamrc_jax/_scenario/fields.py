"""The types of a scenario's values: how each is parsed, and its bounds."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, BeforeValidator, PlainValidator

from .. import _names as names
from .._errors import warn
from .._schedulers import catalogue
from . import parsing

MAX_DB = 300  # float32 holds a faded SNR up to about 360 dB
MAX_STRATEGIES = 32

Function: TypeAlias = Callable[..., Any]
Table: TypeAlias = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Bounds:
    """The check of a number, or of each number of a list. `if_low` ends the message for one too low."""

    low: float
    high: float
    if_low: str = ""

    def __call__(self, value: Any) -> Any:
        for item in value if isinstance(value, tuple) else (value,):
            if item <= 0 < self.low:
                raise ValueError(f"must be positive, got {item:g}")
            if item < self.low:
                raise ValueError(f"must be at least {self.low:g}, got {item:g}{self.if_low}")
            if item > self.high:
                most = self.high if isinstance(self.high, int) else f"{self.high:g}"
                raise ValueError(f"must be at most {most}, got {item}")
        return value


CORRELATION = Bounds(
    0,
    1,
    if_low="; the sign does not matter under Rayleigh fading, so give the absolute value. "
    "For Jakes' model over several rounds, give your own samples as channels",
)


@dataclass(frozen=True, eq=False)
class Choices:
    """The reader of one of the `known` names, in any spelling."""

    known: tuple[str, ...]
    or_function: bool
    aliases: Mapping[str, str] | None

    def __call__(self, value: object) -> Any:
        if self.or_function and callable(value):
            return value
        return names.resolve(parsing.single(value), self.known, self.aliases)


def between(low: float, high: float) -> AfterValidator:
    return AfterValidator(Bounds(low, high))


def one_of(
    *known: str, or_function: bool = False, aliases: Mapping[str, str] | None = None
) -> PlainValidator:
    return PlainValidator(Choices(known, or_function, aliases))


def read_table(value: object) -> Table:
    """Read rows of numbers, from nested lists or from 'a,b; c,d'."""
    value = parsing.plain(value)
    if isinstance(value, str):
        text = names.tidy(value).replace("],", ";").replace("),", ";")
        value = [row.strip("[]() ") for row in text.split(";") if row.strip()]
    if not isinstance(value, list | tuple):
        raise ValueError(f"expected a list of rows, got {names.brief(value)}")
    return tuple(() if parsing.plain(row) in ([], ()) else parsing.numbers(row) for row in value)


def _strategy(item: object) -> tuple[str, str | Function]:
    if isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str):
        if not item[0].strip() or not item[0].isprintable():
            raise ValueError(
                f"{names.brief(item[0])} cannot be a name: it is blank or holds a control character"
            )
        return item[0], _strategy(item[1])[1]
    if callable(item):
        if built_in := catalogue.name_of(item):
            return built_in, built_in
        return "policy" if isinstance(item, catalogue.POLICY.load()) else names.function_name(item), item
    text = os.fspath(item) if isinstance(item, os.PathLike) else item
    if isinstance(text, str) and text.lower().endswith(".npz"):
        return os.path.basename(text)[: -len(".npz")], text
    if isinstance(text, str) and re.fullmatch(names.PYTHON_FILE, text):
        raise ValueError(
            f"{text} is code, which only the flag --strategies may load; in Python, pass the function"
        )
    name = names.resolve(text, catalogue.BUILT_IN)
    return name, name


def _strategies(value: object) -> dict[str, str | Function]:
    """Return each strategy under the name that its rows will carry."""
    entries = [
        _strategy(item) for item in parsing.items(value.items() if isinstance(value, Mapping) else value)
    ]
    name, count = Counter(name for name, _ in entries).most_common(1)[0]
    if count > 1:
        raise ValueError(f"two are named {name}; drop one, or name them with a table of name = strategy")
    if len(entries) > MAX_STRATEGIES:
        raise ValueError(f"the limit is {MAX_STRATEGIES} in one run, got {len(entries)}")
    return dict(entries)


@dataclass(frozen=True, eq=False)
class HeldArray:
    """A user's array in a scenario, which must compare and print without going through it."""

    array: Any

    def __repr__(self) -> str:
        return f"<array of shape {tuple(self.array.shape)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HeldArray) and self.array is other.array

    def __hash__(self) -> int:
        return id(self.array)


def _channels(value: object) -> str | HeldArray:
    value = parsing.single(value) if parsing.holds_text(value) else value
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        import numpy as np  # `omamrc --help` must not wait for it

        value = np.ma.stack(value) if any(map(np.ma.isMaskedArray, value)) else np.asarray(value)
    if not (isinstance(value, HeldArray) or hasattr(value, "shape")):
        raise ValueError(f"expected an array, or a .npy, .npz or .mat file, got {names.brief(value)}")
    return value if isinstance(value, HeldArray) else HeldArray(value)


def _switch(value: object) -> bool:
    text = str(parsing.single(value)).strip().lower().removesuffix(".0")
    if text not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"expected true or false, got {names.brief(value)}")
    return text in ("true", "yes", "on", "1")


def _parameters(value: object) -> dict[str, float]:
    """Read a table of names and numbers, or text such as 'inr_db=5,antennas=2'."""
    if isinstance(value, str):
        pairs = [item.partition("=")[::2] for item in parsing.items(value)]
        value = dict(pairs)
        if len(value) < len(pairs):
            name = Counter(name for name, _ in pairs).most_common(1)[0][0]
            warn(f"parameters: {name} is given twice; the last one counts")
    if not isinstance(value, Mapping):
        raise ValueError(f"expected a table of names and numbers, got {names.brief(value)}")
    table = {}
    for name, number in value.items():
        if not isinstance(name, str) or not name.strip().isidentifier():
            raise ValueError(f"{names.brief(name)} cannot be the name of an argument")
        try:
            table[name if name.isidentifier() else name.strip()] = parsing.as_typed(number)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return dict(sorted(table.items()))


def _distinct(values: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(dict.fromkeys(values))


Name = Annotated[str, BeforeValidator(parsing.single)]
Whole = Annotated[int, BeforeValidator(parsing.whole_number)]
Number = Annotated[float, BeforeValidator(parsing.number)]
Numbers = Annotated[tuple[float, ...], BeforeValidator(parsing.numbers)]
RateList = Annotated[Numbers, between(1e-6, 1e3)]
SnrList = Annotated[Numbers, between(-math.inf, MAX_DB), AfterValidator(_distinct)]
Positions = Annotated[Table, BeforeValidator(read_table)]
Strategies = Annotated[dict[str, str | Function], PlainValidator(_strategies)]
Channels = Annotated[Any, PlainValidator(lambda value: None if value is None else _channels(value))]
Parameters = Annotated[dict[str, float], PlainValidator(_parameters)]
Switch = Annotated[bool, PlainValidator(_switch)]
Correlation = Annotated[Number, AfterValidator(CORRELATION)]
