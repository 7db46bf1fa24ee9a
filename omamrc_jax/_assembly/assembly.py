"""A single run in the engine's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine.interface import Points, Workload
from .._errors import InputError
from .._model.network import Network, Setting
from .._results.measures import SLOTS, Features, extras_among
from .._scenario.channels.samples import Samples
from .._schedulers.policy import Policy
from .._schemes.scheme import Scheme
from .._statistics.counts import PointCounts, Rates
from .._user.functions import UserFunction
from .randomness import Randomness
from .rate_plans import RatePlan

_WORTH_SKIPPING = 0.15  # the share of frames that end in phase 1, at the best point


@dataclass(frozen=True)
class Assembly:
    """All that the engine needs for a single run, which has no varied keys.

    Attributes:
        randomness: Where its frames come from.
        features: What is tallied of each frame.
        schemes: The strategies and protocols, by the names that their rows carry.
        settings: The rates, α and average SNRs, with a first axis of points.
        plan: How link adaptation chooses the rates; None if they are given.
        keeps_history: Whether the parts of any chains get tallies of their own.
    """

    randomness: Randomness
    features: Features
    schemes: dict[str, Scheme]
    settings: Setting
    plan: RatePlan | None
    keeps_history: bool = True

    @property
    def network(self) -> Network:
        return self.randomness.sampler.network

    @property
    def contents(self) -> dict[str, UserFunction | Policy | Samples]:
        """The parts that the scenario's text does not pin down. Each has a `fingerprint`."""
        parts: dict[str, object] = {}
        for name, scheme in self.schemes.items():
            parts |= scheme.contents(name)
        parts["fading"] = self.randomness.sampler.fading
        parts["modulation"] = self.network.information
        parts["channels"] = self.randomness.samples
        return {
            name: part for name, part in parts.items() if isinstance(part, UserFunction | Policy | Samples)
        }

    @property
    def baked_parts(self) -> tuple[object, ...]:
        """The laws and the traces that its kernels are built from. Other numbers reach them as arguments."""
        sampler = self.randomness.sampler
        functions = [function for scheme in self.schemes.values() for function in scheme.user_functions]
        parts = (sampler.links, sampler.fading, self.network.information, *functions)
        return tuple(id(part.trace) if isinstance(part, UserFunction) else part for part in parts)

    @cached_property
    def _skips_frames(self) -> bool:
        """Whether the frames that end in phase 1 are left out."""
        return self.randomness.has_thresholds and all(each.allows_skipping for each in self.schemes.values())

    def blank(self, rates: tuple[Rates | None, ...]) -> PointCounts:
        """Return the counts of a point at which each scheme has these `rates`, before its first frame."""
        return PointCounts(
            rates, (0,) * len(rates), float_features=self.features.float_features, traits=self.features.traits
        )

    def workload(self) -> Workload:
        schemes = self.schemes.values()
        sampler = replace(
            self.randomness.sampler, has_random_bits=any(scheme.needs_random_bits for scheme in schemes)
        )
        return Workload(
            sampler,
            self.randomness.inputs,
            [scheme.scorer(self._skips_frames) for scheme in schemes],
            list(self.schemes),
            tuple(self.features.maxima.values()),
            self._check,
            all(part.is_pure for part in self.contents.values() if isinstance(part, UserFunction)),
            isinstance(sampler.fading, UserFunction),
            chains=self.randomness.chains(sampler, self.keeps_history),
        )

    def points(self, places: Int[np.ndarray, " points"], rates: Sequence[Sequence[Rates | None]]) -> Points:
        """Return the points at these `places`, with each scheme's `rates` there; None means that it rests."""
        idle = (1.0,) * self.network.sources
        playing = np.array([[chosen is not None for chosen in row] for row in rates])
        table = np.array([[chosen or idle for chosen in row] for row in rates], np.float32)
        common = jax.tree.map(lambda part: part[places], self.settings)
        points = Points([common._replace(rates=chosen) for chosen in table.swapaxes(0, 1)], playing.T)
        if not self._skips_frames:
            return points
        highest_rates = np.where(playing[..., None], table, 0).max(axis=1).astype(float)
        direct_snr = common.mean_snr[:, : self.network.sources, -1]
        with np.errstate(divide="ignore", over="ignore"):
            # The gains that carry those rates in phase 1, with a margin for rounding.
            gains = np.maximum(1.001 * np.expm1(highest_rates * np.log(2)) / direct_snr, 1e-30)
        ending = np.exp(-gains.sum(axis=1, keepdims=True))  # the chance that phase 1 is enough
        is_worth_it = (ending > 1e-3) & (ending.max() > _WORTH_SKIPPING)
        return points._replace(skip_above=np.where(is_worth_it, gains, np.inf))

    def _check(
        self,
        flagged: Int[np.ndarray, " schemes"],
        extrema: Float[np.ndarray, "points 2 reals"] | None,
        playing: Bool[np.ndarray, "schemes points"],
    ) -> None:
        """Raise an error if a scheme went wrong in any frame of a dispatch."""
        place = 0
        for at, (name, scheme) in enumerate(self.schemes.items()):
            if flagged[at]:
                raise InputError(f"strategies: {name}{scheme.fault(int(flagged[at]))}")
            for feature in scheme.float_features:
                if fault := _fault_of_float(feature, cast(np.ndarray, extrema)[playing[at], :, place]):
                    raise InputError(f"strategies: {name}{fault}{scheme.user_functions[0].place}")
                place += 1


def _fault_of_float(name: str, extrema: Float[np.ndarray, "points 2"]) -> str | None:
    """Say what is wrong with a real number of a protocol's outcome, if anything is."""
    is_rate = name != SLOTS and not extras_among([name])
    part = "rates" if is_rate else name if name == SLOTS else f"extras: {name}"
    least = -extrema[:, 0].max(initial=-1) + 0.0
    if not np.isfinite(extrema).all():
        return f": {part}: is NaN or infinite in some frames"
    if name == SLOTS and least <= 0:
        return f": {part}: must be positive, got {least:g}"
    return f": {part}: must not be negative, got {least:g}" if is_rate and least < 0 else None
