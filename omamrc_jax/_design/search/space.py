"""The numbers that a search may change, and the unit cube in which it moves."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from ... import _names as names
from ..._errors import InputError, parsed
from ..._scenario import parsing
from ..._scenario.changes import split, standard_name, value_at
from ..._scenario.grid import column_value, entries, read_grid, varied_names
from ..._scenario.keys import takes_whole_numbers
from ..._scenario.parameters import defaults_of
from ..._scenario.scenario import Scenario, Variant, describe, variant_of, with_strategies

# One candidate: the value of each range, and the index of each choice.
Place: TypeAlias = tuple[float, ...]
Coordinates: TypeAlias = Float[np.ndarray, " numbers"]  # each from 0 to 1

_MOST_NUMBERS = 12
_DIGITS = 5  # of a value in a range
_WIDE = 100  # the ratio of its ends, from which a range is searched in the logarithm
INSIDE = 0.382  # a coordinate at which no range has a round value
_OF_MEASURING = (
    *("seed", "frames", "precision", "sampling", "details", "compare_to", "channels"),
    *("chain_length", "warm_up", "planning_frames", "rate_search"),
)


@dataclass(frozen=True)
class Range:
    """All real numbers from `low` to `high`."""

    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return 0 < _WIDE * self.low <= self.high

    def entry(self, coordinate: float) -> float:
        """Return the value at a coordinate, with few enough digits to print it whole."""
        if not 0 < coordinate < 1:
            return self.low if coordinate <= 0 else self.high
        width = self.high - self.low
        if self.is_logarithmic:
            value = self.low * (self.high / self.low) ** coordinate
        else:
            value = self.low + coordinate * width
        decimals = _DIGITS - 1 - math.floor(math.log10(min(width, abs(value) or width)))
        return min(max(round(value, decimals), self.low), self.high)

    def coordinate(self, entry: float) -> float:
        if self.is_logarithmic:
            return math.log(entry / self.low) / math.log(self.high / self.low)
        return (entry - self.low) / (self.high - self.low)

    def value(self, entry: float) -> Any:
        return entry


@dataclass(frozen=True)
class Choices:
    """Some values, each of which has an equal share of the coordinates."""

    values: tuple[Any, ...]

    def entry(self, coordinate: float) -> float:
        return min(int(coordinate * len(self.values)), len(self.values) - 1)

    def coordinate(self, entry: float) -> float:
        return (entry + 0.5) / len(self.values)

    def value(self, entry: float) -> Any:
        return self.values[int(entry)]


def _is_number(typed: object) -> bool:
    try:
        parsing.number(typed)
    except ValueError:
        return isinstance(typed, float)  # NaN, which is refused as an end
    return True


def _range(typed: object) -> Range | None:
    """Read a pair of numbers or the text `low..high`. Anything else gives None."""
    if isinstance(typed, str) and ".." in typed and not any(mark in typed for mark in "/\\"):
        ends: Sequence[object] = typed.split("..")
        if len(ends) != 2 or not all(map(_is_number, ends)) or "..." in typed:
            raise ValueError(f"expected a range low..high, such as 0..1, got {names.brief(typed)}")
    elif isinstance(typed, tuple) and len(typed) == 2 and all(map(_is_number, typed)):
        ends = typed
    else:
        return None
    low, high = map(parsing.number, ends)
    if not math.isfinite(high - low):
        raise ValueError(f"a range needs finite ends, got {low:g}..{high:g}")
    if low >= high:
        advice = "; for choices, give a list and not a tuple" * isinstance(typed, tuple)
        raise ValueError(f"the range {low:g}..{high:g} is empty, as its low end must come first{advice}")
    return Range(low, high)


def _as_ours(error: InputError) -> InputError:
    """Reword an error of `vary`, whose reader `over` shares."""
    return InputError(f"over: {str(error).removeprefix('vary: ')}")


def _axes(over: object) -> dict[str, Range | Choices]:
    try:
        typed = list(entries(over))
        ranges = {standard_name(key): parsed(key, _range, each) for key, each in typed}
        # A range goes by its ends, so that its name is checked with the others.
        ends = {name: [each.low, each.high] for name, each in ranges.items() if each}
        if len(ranges) < len(typed):
            raise InputError("two entries set the same key; keep one of them")
        grid = read_grid({key: ends.get(standard_name(key), each) for key, each in typed})
    except InputError as error:
        raise _as_ours(error) from None
    if not 0 < len(grid) <= _MOST_NUMBERS:
        raise InputError(f"over: needs from 1 number up to the limit of {_MOST_NUMBERS}, got {len(grid)}")
    for name in sorted(varied_names(grid)):
        if name == "strategies":
            raise InputError("over: strategies: a design is for one strategy; optimize each by itself")
        if name in _OF_MEASURING:
            raise InputError(f"over: {name} says how a design is measured, and is no part of the design")
        if ranges.get(name) and takes_whole_numbers(name):
            choices = f"{math.ceil(ends[name][0])}:{math.floor(ends[name][1])}"
            raise InputError(f"over: {name} takes whole numbers, so give choices, such as {choices}")
    return {name: ranges[name] or Choices(values) for name, values in grid.items()}


class Space:
    """The candidates that `over` allows for a scenario.

    Attributes:
        axes: The range or the choices of each name.
        is_range: Which of them are ranges.
        given: The scenario, with what it lacks of these names filled in. A parameter gets the default that
            the strategy's functions have for it. Where there is none, a name gets the middle of its range.
        assumed: The names that got the middle.
        given_values: The value of each name in `given`.
        given_place: The design `given` among the candidates; None if it lies outside them.
    """

    def __init__(self, scenario: Scenario, over: object, strategy: str) -> None:
        self.axes = _axes(over)
        self.is_range = np.array([isinstance(axis, Range) for axis in self.axes.values()])
        if len(scenario.snr_db) != 1 and "snr_db" not in self.axes:
            raise InputError(f"snr_db: a design is for one SNR, and this scenario has {len(scenario.snr_db)}")
        self._check_effects(scenario)
        self._check_ends(scenario)

        alone = with_strategies(scenario, {strategy: scenario.strategies[strategy]})
        unset = [
            name for name in self.axes if name.startswith("parameters.") and value_at(scenario, name) is None
        ]
        defaults = {name: defaults_of(name.removeprefix("parameters."), alone) for name in unset}
        self.assumed = [name for name in unset if None in defaults[name]]
        self.assumed += ["snr_db"] * (len(scenario.snr_db) != 1)
        middle = self.values(self.place(np.full(len(self.axes), 0.5)))
        # Functions whose defaults differ keep them, and the design given is then no candidate.
        lacking = {name: found.pop() for name, found in defaults.items() if len(found) == 1}
        lacking |= {name: middle[name] for name in self.assumed}
        self.given = variant_of(scenario, lacking).scenario if lacking else scenario
        self.given_values = {name: value_at(self.given, name) for name in self.axes}
        found: Any = tuple(map(self._given_entry, self.axes))
        self.given_place: Place | None = None if None in found else found

    def _given_entry(self, name: str) -> float | None:
        """Find the given design's value within a range, or among some choices."""
        axis = self.axes[name]
        value = self.given_values[name]
        if isinstance(axis, Range):
            return float(value) if isinstance(value, int | float) and axis.low <= value <= axis.high else None
        for at, choice in enumerate(axis.values):
            with suppress(InputError):
                other = variant_of(self.given, {name: choice}).scenario
                if dict(other) == dict(self.given) or (value is not None and value_at(other, name) == value):
                    return at
        return None

    def _check_effects(self, scenario: Scenario) -> None:
        """Refuse a name whose value the scenario would not use."""
        for name in self.axes:
            if split(name)[0] == "rates" and scenario.rate_choices:
                raise InputError(f"over: {name} would have no effect, as rate_choices sets the rates")
            if name == "alpha" and scenario.harq == "chase" and "harq" not in self.axes:
                raise InputError("over: alpha would have no effect, as a Chase round lasts a full slot")

    def _check_ends(self, scenario: Scenario) -> None:
        """Refuse an end of a range, or a choice, that makes no scenario with any of the others."""
        count = len(self.axes)
        others = [np.full(count, INSIDE), *np.random.default_rng(0).random((16, count))]
        for at, axis in enumerate(self.axes.values()):
            for entry in (axis.low, axis.high) if isinstance(axis, Range) else range(len(axis.values)):
                errors = []
                for other in map(self.place, others):
                    place = (*other[:at], entry, *other[at + 1 :])
                    try:
                        self.variant(scenario, place)
                        break
                    except InputError as error:
                        errors.append(f"over: at {self.describe(place)}: {error}")
                else:
                    raise InputError(errors[0])

    def place(self, coordinates: Coordinates) -> Place:
        return tuple(
            axis.entry(at) for axis, at in zip(self.axes.values(), coordinates.tolist(), strict=True)
        )

    def coordinates(self, place: Place) -> Coordinates:
        return np.array([axis.coordinate(at) for axis, at in zip(self.axes.values(), place, strict=True)])

    def values(self, place: Place) -> dict[str, Any]:
        return {name: axis.value(at) for (name, axis), at in zip(self.axes.items(), place, strict=True)}

    def describe(self, place: Place) -> str:
        return describe(self.values(place))

    def variant(self, scenario: Scenario, place: Place) -> Variant:
        return variant_of(scenario, self.values(place))

    def given_variant(self, scenario: Scenario) -> Variant:
        """Return the given design, as it stands in `scenario`, with the columns that a candidate has."""
        return Variant({name: column_value(value) for name, value in self.given_values.items()}, scenario)

    @property
    def counts(self) -> list[Any]:
        """The number of values of each name, which is infinite for a range."""
        return [math.inf if isinstance(each, Range) else len(each.values) for each in self.axes.values()]


def is_table(over: object) -> bool:
    """Say whether `over` gives values, and does not just name the positions or the powers."""
    texts = over if isinstance(over, list | tuple) else [over]
    return isinstance(over, Mapping) or any(isinstance(text, str) and "=" in text for text in texts)
