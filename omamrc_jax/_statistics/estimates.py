"""Estimates and 95% intervals from a tally."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv, ndtri

from .._engine.job import Rates
from .._engine.outcomes import Features, Tally
from .._model.importance import LARGEST_WEIGHT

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
    layout: Features

    @property
    def max_rounds(self) -> int:
        return self.layout.max_rounds

    @property
    def _features(self) -> slice:
        """The rounds and the outages. Any details follow them."""
        first = self.layout.first(self.player)
        return slice(first, first + 2 + len(self.rates))

    def _bounded_mean(self, feature: int, most: int) -> Linearised:
        mean, slope = self.tally.sums[0, feature] / self.tally.frames, np.zeros(len(self.tally.counts))
        slope[[0, feature]] = -mean, 1
        value = float(min(mean, most))
        return Linearised(value, slope, value, most - value)

    def linearised(self, metric: Metric) -> Linearised:
        if metric == "mean_rounds":
            return self._bounded_mean(self._features.start, self.max_rounds)
        sources, frames = len(self.rates), self.tally.frames
        means = self.tally.sums[0, self._features] / frames
        rounds, outages = min(means[0], self.max_rounds), np.minimum(means[2:], 1)
        slope = np.zeros(len(self.tally.counts))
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
        return self._within(self.linearised(metric), ceilings[metric])

    def _within(self, estimate: Linearised, ceiling: float) -> Estimate:
        return Estimate(*(float(np.clip(end, 0, ceiling)) for end in interval(self.tally, estimate)))

    def outages(self) -> list[Estimate]:
        """The common outage, then each source's."""
        return [self._chance(feature) for feature in range(self._features.start + 1, self._features.stop)]

    def round_shares(self) -> list[Estimate]:
        """The chance that a frame takes 0, 1, .. T_max rounds."""
        return [self._chance(self._features.stop + rounds) for rounds in range(self.max_rounds + 1)]

    @property
    def _sends(self) -> range:
        return range(self._features.stop + self.max_rounds + 1, self.layout.first(self.player + 1))

    def rounds_sent(self) -> list[Estimate]:
        """Each node's mean number of rounds in a frame."""
        return [self._within(self._bounded_mean(at, self.max_rounds), self.max_rounds) for at in self._sends]

    def energy_per_bit(self, powers: Sequence[float]) -> Estimate | None:
        """Mean energy over mean delivered rate; None if nothing is delivered.

        Its inverse is bounded, so the interval is that of the inverse.
        """
        sources, means = len(self.rates), self.tally.sums[0] / self.tally.frames
        bits, energy = np.zeros((2, len(means)))
        bits[0], bits[self._features.start + 2 : self._features.stop] = (
            sum(self.rates),
            np.negative(self.rates),
        )
        energy[0], energy[self._sends] = sum(powers[:sources]), self.alpha * np.array(powers)
        if np.all(self.tally.counts[0, self._features][2:] == self.tally.frames) or bits @ means <= 0:
            return None
        spent, most = energy @ means, energy[0] + self.alpha * self.max_rounds * max(powers)
        value = float(bits @ means / spent)
        down, up = value * most / spent, (bits[0] - value * energy[0]) / spent
        _, low, high = interval(self.tally, Linearised(value, (bits - value * energy) / spent, down, up))
        return Estimate(1 / value, 1 / high, 1 / low if low > 0 else np.inf)

    def _chance(self, feature: int) -> Estimate:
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
