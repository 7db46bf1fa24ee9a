"""Estimates and 95% intervals from a tally."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv, ndtri

from .importance import LARGEST_WEIGHT
from .job import Rates
from .outcomes import Tally, features_of

Metric: TypeAlias = Literal["throughput", "normalized_throughput", "mean_rounds"]

_TAIL = 0.025
Z = float(ndtri(1 - _TAIL))
_ENOUGH_EVENTS = 10
_ENOUGH_EFFECTIVE_EVENTS = 100


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Linearised(NamedTuple):
    """An estimate, with each frame's first-order effect on it: `slope` · features, of mean 0."""

    value: float
    slope: Float[np.ndarray, " features"]
    down: float  # the furthest that one frame can pull it either way
    up: float

    def minus(self, other: "Linearised") -> "Linearised":
        return Linearised(
            self.value - other.value, self.slope - other.slope, self.down + other.up, self.up + other.down
        )


def variance(tally: Tally, slope: Float[np.ndarray, " features"]) -> float:
    """Of one frame's effect. Unused features stay out, so other strategies cannot move its rounding."""
    used = np.flatnonzero(slope)
    return max(0.0, float(slope[used] @ tally.sums[np.ix_(used, used)] @ slope[used]) / tally.frames)


def interval(tally: Tally, estimate: Linearised) -> Estimate:
    """The delta method, widened as Wilson's interval widens the normal one.

    Each end allows for frames of the most extreme kind that the sample missed. That keeps the
    coverage when events are few, and vanishes as 1/frames otherwise.
    """
    frames, spread = tally.frames, variance(tally, estimate.slope)

    def reach(jump: float) -> float:
        if jump <= 0:
            return 0.0
        jump *= 1 if tally.weighted is None else LARGEST_WEIGHT
        linear, quadratic = Z**2 * max(jump - spread / jump, -jump), frames + Z**2
        return float(linear + np.sqrt(linear**2 + 4 * quadratic * Z**2 * spread)) / (2 * quadratic)

    return Estimate(
        estimate.value, estimate.value - reach(estimate.down), estimate.value + reach(estimate.up)
    )


def _proportion(events: int, frames: int) -> Estimate:
    """Jeffreys' interval, with Brown, Cai and DasGupta's correction at the two ends."""
    if 2 * events > frames:
        rest = _proportion(frames - events, frames)
        return Estimate(events / frames, 1 - rest.high, 1 - rest.low)
    if events == 0:
        return Estimate(0.0, 0.0, float(-np.expm1(np.log(_TAIL) / frames)))
    low, high = betaincinv(events + 0.5, frames - events + 0.5, [_TAIL, 1 - _TAIL])
    return Estimate(events / frames, 0.0 if events == 1 else float(low), float(high))


@dataclass(frozen=True)
class Estimator:
    """One player's share of a tally."""

    tally: Tally
    player: int
    rates: Rates
    alpha: float
    max_rounds: int

    @property
    def _features(self) -> slice:
        return features_of(self.player, len(self.rates))

    def linearised(self, metric: Metric) -> Linearised:
        sources, frames = len(self.rates), self.tally.frames
        means = self.tally.sums[0, self._features] / frames
        rounds, outages = min(means[0], self.max_rounds), np.minimum(means[2:], 1)
        slope = np.zeros(len(self.tally.counts))
        if metric == "mean_rounds":
            slope[[0, self._features.start]] = -means[0], 1
            return Linearised(float(rounds), slope, rounds, self.max_rounds - rounds)
        worth = np.array(self.rates) if metric == "throughput" else np.ones(sources)
        slots = sources + self.alpha * rounds
        value = float(worth @ (1 - outages) / slots)
        slope[self._features] = np.r_[-value * self.alpha, 0, -worth] / slots
        slope[0] = -slope[self._features] @ means
        longest = sources + self.alpha * self.max_rounds
        return Linearised(value, slope, value * longest / slots, (worth.sum() - value * sources) / slots)

    def mean(self, metric: Metric) -> Estimate:
        ceilings = {
            "throughput": sum(self.rates) / len(self.rates),
            "normalized_throughput": 1,
            "mean_rounds": self.max_rounds,
        }
        ends = interval(self.tally, self.linearised(metric))
        return Estimate(*(float(np.clip(end, 0, ceilings[metric])) for end in ends))

    def outages(self) -> list[Estimate]:
        """The common outage, then each source's."""
        return [self._outage(feature) for feature in range(self._features.start + 1, self._features.stop)]

    def _outage(self, feature: int) -> Estimate:
        frames, events = self.tally.frames, int(self.tally.counts[0, feature])
        plain = _proportion(events, frames)
        if self.tally.weighted is None:
            return plain
        mean, square = self.tally.weighted[[0, feature], feature] / frames
        if events == 0:
            return Estimate(0.0, 0.0, min(1.0, LARGEST_WEIGHT * plain.high))
        if events == frames:  # the weights have mean 1, so what is left is the chance of no outage
            return Estimate(1.0, max(0.0, 1 - LARGEST_WEIGHT * (1 - plain.low)), 1.0)
        # Symmetric in the logarithm, since sums of weights are skewed.
        factor = np.exp(Z * np.sqrt(max(square / mean**2 - 1, 0) / frames)) if mean**2 > 0 else 1
        return Estimate(*(min(1.0, float(end)) for end in (mean, mean / factor, mean * factor)))

    def has_reliable_weights(self) -> bool:
        """Whether every outage rests on enough frames, by Kish's effective sample size."""
        if self.tally.weighted is None:
            return True
        outages = slice(self._features.start + 1, self._features.stop)
        sums, squares = self.tally.weighted[0, outages], np.diag(self.tally.weighted)[outages]
        return bool(np.all((squares > 0) & (sums**2 >= _ENOUGH_EFFECTIVE_EVENTS * squares)))

    def has_converged(self, precision: float) -> bool:
        """Whether the throughput is within `precision`, with both setbacks and successes seen."""
        rounds, failures, *outages = self.tally.counts[0, self._features]
        setbacks = max(failures, rounds / max(self.max_rounds, 1))
        successes = len(self.rates) * self.tally.frames - sum(outages)
        if min(setbacks, successes) < _ENOUGH_EVENTS:
            return False
        value, low, high = self.mean("throughput")
        return max(high - value, value - low) <= precision * value
