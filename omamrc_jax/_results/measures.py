"""The place of each feature in a tally, and the estimates that follow from the features.

A new metric is a method of `Measures`, and a line in each of its `columns` and `linearised`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._scenario.chains import chain_shape, is_too_short
from .._scenario.keys import Keys
from .._scenario.links import link_values
from .._statistics.chains import ChainTally
from .._statistics.counts import Traits
from .._statistics.estimates import ONE, Estimate, Linearised, Quantity, Values
from .._statistics.settling import Settling, settling
from .._statistics.tally import Doubts, Tally
from .._statistics.windows import ChainShape
from .columns import our_column

METRICS = ("throughput", "normalized_throughput", "mean_rounds")
# These name a protocol's own frame length, and the rate that it delivered.
SLOTS = "slots"
BITS = "bits"
_ENOUGH_EVENTS = 10


def of_sources(stem: str, sources: int) -> list[str]:
    """Name a column for each source, such as rate_s1 and rate_s2."""
    return [f"{stem}_s{source + 1}" for source in range(sources)]


def essential(float_features: Sequence[str]) -> list[str]:
    """Leave out of a scheme's real features the bits of each source, which files before version 0.5 lack."""
    return [
        name
        for name in float_features
        if BITS not in float_features or not re.fullmatch(rf"{BITS}_s\d+", name)
    ]


def extras_among(float_features: Iterable[str]) -> list[str]:
    """Return the real features that get columns of their own."""
    return [name for name in float_features if name not in (SLOTS, BITS) and our_column(name) is None]


def correlation_time(keys: Keys) -> float:
    """Return the integrated autocorrelation time of the slowest link, in frames. A trace may have any."""
    # The power of a Rayleigh gain has the correlation ρ². A line of sight brings that nearer to ρ.
    kept = float(link_values(keys, "frame_correlation").max()) ** (2 if keys.fading == "rayleigh" else 1)
    return math.inf if keys.channels is not None or kept == 1 else (1 + kept) / (1 - kept)


class Features(NamedTuple):
    """The layout of a tally: the 1, each scheme's integers, and then each scheme's floats.

    Attributes:
        sources: M.
        relays: L.
        max_rounds: T_max.
        details: Whether the rounds used and each node's transmissions are counted too.
        float_features: The names of each scheme's real numbers, if any scheme has some.
        traits: Each scheme's traits, if any scheme has some.
        chain_shape: The shape of the chains, if the frames come in chains.
        is_too_short: Whether those are too short to show that a memory has settled.
        correlation_time: That of the fading, in frames.
        is_measured: Whether the fading is a user's trace.
        has_crowds: Whether several sources are weighted under Rician or Nakagami fading.
    """

    sources: int
    relays: int
    max_rounds: int
    details: bool
    float_features: tuple[tuple[str, ...], ...] = ()
    traits: tuple[Traits, ...] = ()
    chain_shape: ChainShape | None = None
    is_too_short: bool = False
    correlation_time: float = 1
    is_measured: bool = False
    has_crowds: bool = False

    @classmethod
    def of(cls, keys: Keys) -> Features:
        return cls(
            keys.sources,
            keys.relays,
            keys.max_rounds,
            keys.details,
            chain_shape=chain_shape(keys),
            is_too_short=is_too_short(keys),
            correlation_time=correlation_time(keys),
            is_measured=keys.channels is not None,
            has_crowds=keys.sampling == "importance" and keys.fading != "rayleigh" and keys.sources > 1,
        )

    @property
    def maxima(self) -> dict[str, int]:
        """A scheme's integer features in order, each with its greatest value."""
        sources = [f"s{source + 1}" for source in range(self.sources)]
        rounds = self.max_rounds
        nodes = [*sources, *(f"r{relay + 1}" for relay in range(self.relays))]
        usual = {"mean_rounds": rounds, "common_outage": 1} | {f"outage_{source}": 1 for source in sources}
        details = {f"rounds_{used}": 1 for used in range(rounds + 1)} | {
            f"sends_{node}": rounds for node in nodes
        }
        return usual | details if self.details else usual

    def size(self, schemes: int) -> int:
        """Count the whole features of a tally of so many schemes, with the 1."""
        return 1 + schemes * len(self.maxima)


@dataclass(frozen=True)
class Measures:
    """One scheme's estimates, for several rows at once.

    Attributes:
        tally: The tally of all schemes, with a first axis of rows.
        features: Its layout.
        scheme: The index of this scheme.
        rates: The scheme's rates in each row.
        alpha: The length of a round in each row.
        powers: Gives the nodes' linear powers in each row, which only the energy needs.
    """

    tally: Tally
    features: Features
    scheme: int
    rates: Float[np.ndarray, "rows M"]
    alpha: Float[np.ndarray, " rows"]
    powers: Callable[[], Float[np.ndarray, "rows M+L"]] | None = None

    @cached_property
    def int_places(self) -> dict[str, int]:
        """The place in the tally of each of the scheme's integer features."""
        return {name: at for at, name in enumerate(self.features.maxima, self.features.size(self.scheme))}

    @cached_property
    def _float_places(self) -> dict[str, int]:
        """The place of each of this scheme's real features among those of all schemes."""
        float_features = self.features.float_features
        if not float_features:
            return {}
        before = sum(map(len, float_features[: self.scheme]))
        return {name: at for at, name in enumerate(float_features[self.scheme], before)}

    @cached_property
    def real(self) -> dict[str, Quantity]:
        """Each real feature. All that is known of its range is what the frames showed."""
        extrema = self.tally.extrema
        offsets = self.tally.offsets
        if extrema is None:
            return {}
        return {
            name: Quantity(
                {self.tally.counts.shape[-1] + at: 1.0, 0: 0.0 if offsets is None else offsets[:, at]},
                least=-extrema[:, 0, at],
                most=extrema[:, 1, at],
            )
            for name, at in self._float_places.items()
        }

    @property
    def _traits(self) -> Traits:
        return self.features.traits[self.scheme] if self.features.traits else Traits()

    @property
    def _doubts(self) -> Doubts:
        return Doubts(self._traits.has_unweighted_draws, self.features.has_crowds)

    @property
    def _probabilities(self) -> dict[str, int]:
        """The place in the tally of each outage, and of each boolean extra."""
        int_places = self.tally.counts.shape[-1]
        return self.outages | {
            name: int_places + self._float_places[name] for name in self._traits.probabilities
        }

    def named(self, stem: str) -> dict[str, int]:
        return {name: at for name, at in self.int_places.items() if name.startswith(stem)}

    @cached_property
    def _maxima(self) -> Float[np.ndarray, " features"]:
        """The greatest mean of each feature, which weights alone could exceed."""
        maxima = np.full(self.tally.sums.shape[-1], np.inf)
        maxima[list(self.int_places.values())] = list(self.features.maxima.values())
        return maxima

    @property
    def burst(self) -> Values:
        """The most frames that a rare event may last. A memory may hold a whole chain in a rare state."""
        length = self.tally.frames / self.tally.samples
        return length if self._traits.has_memory else np.minimum(self.features.correlation_time, length)

    def _ratio(self, above: Quantity, below: Quantity = ONE) -> Linearised:
        return self.tally.ratio(above, below, self._maxima)._replace(burst=self.burst)

    def _rounds(self, name: str = "mean_rounds") -> Quantity:
        return Quantity({self.int_places[name]: 1.0}, 0, self.features.max_rounds)

    def _delivered(self, worth: Float[np.ndarray, "M rows"]) -> Quantity:
        lost = {at: -rate for at, rate in zip(self.named("outage_").values(), worth, strict=True)}
        return Quantity(lost | {0: sum(worth)}, 0, sum(worth))

    def _bits(self) -> Quantity:
        if BITS not in self.real:
            return self._delivered(self.rates.T)
        offered = sum(self.real[f"rate_s{source + 1}"].most for source in range(self.features.sources))
        return self.real[BITS]._replace(least=0, most=offered)

    def _slots(self) -> Quantity:
        sources = self.features.sources
        longest = sources + self.alpha * self.features.max_rounds
        if real := self.real.get(SLOTS):
            return real._replace(least=np.minimum(real.least, sources), most=np.maximum(real.most, longest))
        return Quantity({self.int_places["mean_rounds"]: self.alpha, 0: sources}, sources, longest)

    def _parts(self, metric: str) -> tuple[Quantity, Quantity]:
        if metric == "mean_rounds":
            return self._rounds(), ONE
        return self._bits() if metric == "throughput" else self._delivered(
            np.ones_like(self.rates.T)
        ), self._slots()

    def linearised(self, column: str) -> Linearised:
        """Return any measured column, with each frame's effect on it."""
        if column in METRICS:
            return self._ratio(*self._parts(column))
        if column in self._probabilities:
            mean = self.tally.mean_of_flag(self._probabilities[column], self._maxima, self._doubts)
            return mean._replace(burst=self.burst)
        if column in self.int_places:  # a source also sends in phase 1
            counted = self._ratio(Quantity({self.int_places[column]: 1.0}, 0, self.features.maxima[column]))
            return counted._replace(value=counted.value + (column in self.named("sends_s")))
        if column == "energy_per_bit":
            with np.errstate(all="ignore"):
                inverse = self._bits_per_energy()
                return inverse.scaled(-1 / inverse.value**2)._replace(value=1 / inverse.value)
        if column not in self.real:  # a rate that was given
            return Linearised(
                self.rates[:, int(column.removeprefix("rate_s")) - 1], {0: 0 * self.alpha}, 0, 0
            )
        return self.tally.mean_of_real(self.real[column])._replace(burst=self.burst)

    def chance(self, feature: int) -> Estimate:
        """Estimate the mean of a feature that is 0 or 1."""
        return self.tally.chance(feature, self.burst)

    def _cautious_chance(self, feature: int) -> Estimate:
        return self.tally.cautious_chance(feature, self.burst, self._doubts)

    def _bounded(self, above: Quantity, below: Quantity = ONE) -> Estimate:
        # A range that was only seen is no true bound.
        is_seen = not self.real.keys().isdisjoint((SLOTS, BITS)) and below is not ONE
        return self.tally.interval(self._ratio(above, below)).clipped(
            0, np.inf if is_seen else above.most / below.least
        )

    def mean(self, metric: str) -> Estimate:
        return self._bounded(*self._parts(metric))

    def minus(self, other: Measures, metric: str) -> Estimate:
        """Estimate this scheme's metric less another's. They are paired, as both have the same tally."""
        if other.scheme == self.scheme:
            return Estimate(*np.zeros((3, len(self.alpha))))
        return self.tally.interval(self.linearised(metric).minus(other.linearised(metric)))

    def _bits_per_energy(self) -> Linearised:
        assert self.powers
        powers = self.powers().T
        first = sum(powers[: self.features.sources])
        rounds = {
            at: self.alpha * power for at, power in zip(self.named("sends_").values(), powers, strict=True)
        }
        most = first + self.alpha * self.features.max_rounds * powers.max(axis=0)
        return self._ratio(self._bits(), Quantity(rounds | {0: first}, first, most))

    def _energy_per_bit(self) -> Estimate:
        """Estimate the energy per bit through its inverse, which is bounded. It is NaN if no bit arrives."""
        outages = self.tally.counts[:, 0, list(self.named("outage_").values())]
        is_lost = (outages == self.tally.frames[:, None]).all(axis=1)
        with np.errstate(all="ignore"):
            value, low, high = self.tally.interval(self._bits_per_energy())
            inverses = [1 / value, 1 / high, 1 / np.maximum(low, 0)]
        return Estimate(*np.where(is_lost | ~(value > 0), np.nan, inverses))

    def columns(self) -> dict[str, Estimate | Values]:
        """Return each column, in order."""
        columns: dict[str, Estimate | Values] = {"frames": self.tally.frames}
        columns |= {metric: self.mean(metric) for metric in METRICS}
        chances = {name: self._cautious_chance(at) for name, at in self._probabilities.items()}
        columns |= {name: chances[name] for name in self.outages}
        for source, given in enumerate(self.rates.T, start=1):
            name = f"rate_s{source}"
            columns[name] = self._ratio(self.real[name]).value if name in self.real else given
        if self.features.details:
            columns |= {name: self.chance(at) for name, at in self.named("rounds_").items()}
            for name in self.named("sends_"):  # a source also sends in phase 1
                columns[name] = Estimate(
                    *np.add(self._bounded(self._rounds(name)), name.startswith("sends_s"))
                )
            columns["energy_per_bit"] = self._energy_per_bit()
        return columns | {
            name: chances.get(name) or self.tally.interval(self.linearised(name))
            for name in extras_among(self.real)
        }

    def settling(self) -> Int[np.ndarray, " rows"]:
        """Give each row its `Settling`, from all its measured columns."""
        has_memory = self._traits.has_memory
        # Our own fading starts from its stationary law.
        if not isinstance(self.tally, ChainTally) or not (has_memory or self.features.is_measured):
            return np.full(len(self.alpha), Settling.SETTLED)
        if has_memory and self.features.is_too_short:
            return np.full(len(self.alpha), Settling.UNTESTED)
        columns = dict.fromkeys([*METRICS, *self.int_places, *self.real])
        return settling(self.tally, list(map(self.linearised, columns)))

    @property
    def outages(self) -> dict[str, int]:
        return self.named("common_outage") | self.named("outage_")

    def is_spoiled(self) -> Bool[np.ndarray, " rows"]:
        """Say whether the scheme's memory has overflowed, or lost its changes to rounding."""
        if not isinstance(self.tally, ChainTally) or self.tally.spoiled is None:
            return np.zeros(len(self.alpha), bool)
        return self.tally.spoiled[:, self.scheme]

    def has_reliable_weights(self) -> Bool[np.ndarray, " rows"]:
        return np.all(
            [self.tally.is_reliable(at, self._doubts) for at in self._probabilities.values()], axis=0
        )

    def has_converged(self, precision: Values) -> Bool[np.ndarray, " rows"]:
        """Say whether the throughput is within `precision`, with both setbacks and successes seen."""
        rounds, failures, *outages = self.tally.counts[
            :, 0, [self.int_places["mean_rounds"], *self.outages.values()]
        ].T
        setbacks = np.maximum(failures, rounds / max(self.features.max_rounds, 1))
        for real in (self.real[name] for name in (SLOTS, BITS) if name in self.real):
            setbacks = np.where(real.most > real.least, np.inf, setbacks)  # it varies with no setback
        successes = len(outages) * self.tally.frames - sum(outages)
        value, low, high = self.mean("throughput")
        return (np.minimum(setbacks, successes) >= _ENOUGH_EVENTS) & (
            np.maximum(high - value, value - low) <= precision * value
        )
