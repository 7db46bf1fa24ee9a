"""Estimates and 95% intervals, for all the rows of a tally at once.

Sums are taken in order and never by BLAS, so neither the other rows nor the CPU can move a digit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .chains import ChainTally
from .tally import Tally

Values: TypeAlias = Any  # a number, or an array with one for each row

TAIL = 0.025
Z = 1.959963984540054  # the normal law's quantile at 1 − TAIL
_LARGEST_WEIGHT = 10  # that importance sampling gives
_ENOUGH_EFFECTIVE_EVENTS = 100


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
    """

    value: Values
    slopes: Mapping[int, Values]
    down: Values
    up: Values
    burst: Values = 1

    def scaled(self, factor: Values) -> Linearised:
        """Return `factor` times this estimate."""
        return Linearised(
            factor * self.value,
            {at: factor * slope for at, slope in self.slopes.items()},
            down=np.maximum(factor * self.down, -factor * self.up),
            up=np.maximum(factor * self.up, -factor * self.down),
            burst=self.burst,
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
        )


def ratio(tally: Tally, above: Quantity, below: Quantity = ONE, maxima: Values = np.inf) -> Linearised:
    """Estimate E[above] / E[below], for a positive `below`. Weighted means are held to their `maxima`."""
    means = tally.sums[:, 0].T / tally.samples
    held = np.minimum(means.T, maxima).T
    top, bottom = (sum(weight * held[at] for at, weight in each.weights.items()) for each in (above, below))
    value = top / bottom
    used = [at for at in {**above.weights, **below.weights} if at]
    slopes = {at: (above.weights.get(at, 0) - value * below.weights.get(at, 0)) / bottom for at in used}
    slopes[0] = -sum(slope * means[at] for at, slope in slopes.items())
    return Linearised(
        value,
        slopes,
        (value * below.most - above.least) / bottom,
        (above.most - value * below.least) / bottom,
    )


def covariance(tally: Tally, first: Linearised, second: Linearised) -> Float[np.ndarray, " rows"]:
    """Estimate the covariance of one sample's effects on two estimates."""
    rows, columns = (np.array(list(each.slopes)) for each in (first, second))
    left, right = (np.array(list(each.slopes.values())).T for each in (first, second))
    effects = (tally.sums[:, rows[:, None], columns] * right[:, None]).cumsum(axis=2)[..., -1]
    return (effects * left).cumsum(axis=1)[:, -1] / tally.samples


def interval(tally: Tally, estimate: Linearised) -> Estimate:
    """Return the interval of the delta method, widened as Wilson's interval widens the normal one.

    Each end allows for frames of the most extreme kind that the sample missed. That keeps the
    coverage when events are few, and vanishes as 1/frames otherwise.
    """
    frames = tally.frames
    variance = np.maximum(covariance(tally, estimate, estimate), 0)
    if isinstance(tally, ChainTally):
        value, slopes, down, up, burst = estimate
        towards = partial(tally.reach, variance, tally.event_size(slopes), burst=burst)
        return Estimate(value, value - towards(down, up), value + towards(up, down))

    def reach(jump: Values) -> Values:
        size = np.where(jump > 0, jump, 1) * (_LARGEST_WEIGHT if tally.is_weighted else 1)
        linear = Z**2 * np.maximum(size - variance / size, -size)
        quadratic = frames + Z**2
        return (jump > 0) * (linear + np.sqrt(linear**2 + 4 * quadratic * Z**2 * variance)) / (2 * quadratic)

    return Estimate(
        estimate.value, estimate.value - reach(estimate.down), estimate.value + reach(estimate.up)
    )


def _proportion(events: Int[np.ndarray, " rows"], frames: Int[np.ndarray, " rows"]) -> Estimate:
    """Return Jeffreys' interval, with Brown, Cai and DasGupta's correction at the two ends."""
    from scipy.special import betaincinv  # slow to import

    is_common = 2 * events > frames
    fewer = np.minimum(events, frames - events)
    cases, places = np.unique(fewer + 1j * (frames - fewer), return_inverse=True)  # many rows are alike
    low, high = betaincinv(cases.real + 0.5, cases.imag + 0.5, [[TAIL], [1 - TAIL]])[:, places]
    low[fewer <= 1] = 0
    high[fewer == 0] = [_unseen(count) for count in frames[fewer == 0].tolist()]
    return Estimate(events / frames, np.where(is_common, 1 - high, low), np.where(is_common, 1 - low, high))


def _unseen(frames: int) -> float:
    """Return the most that the chance may be of something that so many frames never showed."""
    return -math.expm1(math.log(TAIL) / frames)


def _events(tally: Tally, feature: int) -> Int[np.ndarray, " rows"]:
    """Count the frames in which a feature of 0 or 1 is 1."""
    real = feature - tally.counts.shape[-1]
    if real < 0 or tally.extrema is None:
        return tally.counts[:, 0, feature]
    if not tally.is_weighted:
        return np.rint(tally.sums[:, 0, feature]).astype(np.int64)
    # The weights hide the count, and all that matters then is whether it is none, some or all.
    least = -tally.extrema[:, 0, real]
    most = tally.extrema[:, 1, real]
    return np.select([most == 0, least == 1], [0, tally.frames], 1)


def chance(tally: Tally, feature: int) -> Estimate:
    """Estimate the mean of a feature that is 0 or 1."""
    frames = tally.frames
    events = _events(tally, feature)
    plain = _proportion(events, frames)
    if not tally.is_weighted:
        return plain
    mean = tally.sums[:, 0, feature] / frames
    square = tally.sums[:, feature, feature] / frames
    with np.errstate(all="ignore"):  # symmetric in the logarithm, since sums of weights are skewed
        factor = np.where(mean**2 > 0, np.exp(Z * np.sqrt(np.maximum(square / mean**2 - 1, 0) / frames)), 1)
    # The weights have mean 1, so where it always happens, what is left is the chance that it does not.
    never = (0, 0, _LARGEST_WEIGHT * plain.high)
    always = (1, 1 - _LARGEST_WEIGHT * (1 - plain.low), 1)
    ends = zip(never, always, (mean, mean / factor, mean * factor), strict=True)
    return Estimate(
        *(np.select([events == 0, events == frames], special, usual) for *special, usual in ends)
    ).clipped(0, 1)


def _unseen_chance(tally: Tally) -> Float[np.ndarray, " rows"]:
    """Return the most that a cause may add to a weighted chance, if no frame has shown that cause."""
    return _LARGEST_WEIGHT * np.array([_unseen(count) for count in tally.frames.tolist()])


def has_reliable_weights(tally: Tally, feature: int, has_unweighted_draws: bool) -> Bool[np.ndarray, " rows"]:
    """Say whether a weighted chance rests on enough frames, by Kish's effective sample size.

    Draws that the weights do not steer may hold a rare cause, so they also make any tiny chance unreliable.
    """
    if not tally.is_weighted:
        return np.ones(len(tally.frames), bool)
    sums = tally.sums[:, 0, feature]
    squares = tally.sums[:, feature, feature]
    is_even = (squares > 0) & (sums**2 >= _ENOUGH_EFFECTIVE_EVENTS * squares)
    return is_even & (sums / tally.frames > _unseen_chance(tally)) if has_unweighted_draws else is_even


def cautious_chance(tally: Tally, feature: int, has_unweighted_draws: bool) -> Estimate:
    """Return `chance`, with an upper end that allows for an unseen cause where the weights are unreliable."""
    value, low, high = chance(tally, feature)
    is_reliable = has_reliable_weights(tally, feature, has_unweighted_draws)
    if not is_reliable.all():
        high = np.where(is_reliable, high, np.maximum(high, value + _unseen_chance(tally)))
    return Estimate(value, low, np.minimum(high, 1))


def with_typical_weight(
    tally: Tally, feature: int, has_unweighted_draws: bool, found: Linearised
) -> Linearised:
    """Take an unseen event of a reliable weighted chance to weigh as much as those seen, and not the most."""
    if not tally.is_weighted:
        return found
    is_reliable = has_reliable_weights(tally, feature, has_unweighted_draws)
    weight = tally.sums[:, feature, feature] / np.where(is_reliable, tally.sums[:, 0, feature], 1)
    return found._replace(up=np.where(is_reliable, weight / _LARGEST_WEIGHT, found.up))
