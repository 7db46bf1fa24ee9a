"""Estimates with their 95% intervals, and the linear forms that a tally turns into them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

Values: TypeAlias = Any  # a number, or an array with one for each row

TAIL = 0.025
Z = 1.959963984540054  # the normal law's quantile at 1 − TAIL


class Estimate(NamedTuple):
    """A `value`, and the `low` and `high` ends of its 95% interval."""

    value: Values
    low: Values
    high: Values

    def clipped(self, least: Values, most: Values) -> Estimate:
        return Estimate(*(np.clip(end, least, most) for end in self))

    def at(self, row: int | np.integer) -> Estimate:
        return Estimate(*(float(end[row]) for end in self))


class Quantity(NamedTuple):
    """A linear function of one frame's features.

    Attributes:
        weights: The factor of each feature, by its place in the tally. Feature 0 is the 1.
        least: The least value that a frame can have.
        most: The greatest.
    """

    weights: Mapping[int, Values]
    least: Values
    most: Values


ONE = Quantity({0: 1.0}, 1.0, 1.0)


class Linearised(NamedTuple):
    """An estimate with each frame's first-order effect on it, as the delta method needs.

    Attributes:
        value: The estimate.
        slopes: The factor of each feature in a frame's effect, whose mean is 0.
        down: The furthest that one frame's effect can lie below 0.
        up: The furthest that it can lie above.
        burst: In chains, the most frames that a rare event may last.
        terms: The estimates of which it is the sum, if there are several.
    """

    value: Values
    slopes: Mapping[int, Values]
    down: Values
    up: Values
    burst: Values = 1
    terms: tuple[Any, ...] = ()

    def scaled(self, factor: Values) -> Linearised:
        """Return `factor` times this estimate."""
        return Linearised(
            factor * self.value,
            {at: factor * slope for at, slope in self.slopes.items()},
            down=np.maximum(factor * self.down, -factor * self.up),
            up=np.maximum(factor * self.up, -factor * self.down),
            burst=self.burst,
            terms=tuple(term.scaled(factor) for term in self.terms),
        )

    def plus(self, other: Linearised) -> Linearised:
        return self.minus(other, -1)

    def minus(self, other: Linearised, times: Values = 1) -> Linearised:
        """Return this estimate less so many `times` another, of the same tally."""
        other = other.scaled(times)
        slopes = {
            at: self.slopes.get(at, 0) - other.slopes.get(at, 0) for at in {**self.slopes, **other.slopes}
        }
        return Linearised(
            self.value - other.value,
            slopes,
            self.down + other.up,
            self.up + other.down,
            np.maximum(self.burst, other.burst),
            (*(self.terms or [self]), *(other.terms or [other])),
        )


def proportion(events: Int[np.ndarray, " rows"], frames: Int[np.ndarray, " rows"]) -> Estimate:
    """Return Jeffreys' interval, with Brown, Cai and DasGupta's correction at the two ends."""
    from scipy.special import betaincinv  # slow to import

    is_common = 2 * events > frames
    fewer = np.minimum(events, frames - events)
    cases, places = np.unique(fewer + 1j * (frames - fewer), return_inverse=True)  # many rows are alike
    low, high = betaincinv(cases.real + 0.5, cases.imag + 0.5, [[TAIL], [1 - TAIL]])[:, places]
    low[fewer <= 1] = 0
    high[fewer == 0] = [unseen_chance(count) for count in frames[fewer == 0].tolist()]
    return Estimate(events / frames, np.where(is_common, 1 - high, low), np.where(is_common, 1 - low, high))


def unseen_chance(frames: int) -> float:
    """Return the most that the chance may be of something that so many frames never showed."""
    return -math.expm1(math.log(TAIL) / frames)
