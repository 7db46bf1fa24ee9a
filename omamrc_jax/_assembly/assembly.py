"""This module turns a scenario's names and decibels into the engine's functions and ratios."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine.interface import Points, Workload
from .._errors import InputError, warn
from .._forks import check_not_forked
from .._model.channel import Csi, LinkModel
from .._model.draws import DrawInputs, Sampler, Stream, first_key
from .._model.fading import FadingLaw, Nakagami, Rician, rayleigh
from .._model.information import InformationLaw, Modulation, gaussian_information
from .._model.network import Harq, Network, Setting
from .._results.columns import is_reserved
from .._results.measures import BITS, SLOTS, Features, essential, of_sources
from .._results.record import PROTOCOL, STRATEGY, Record
from .._scenario.keys import has_short_packets, per_source, round_length
from .._scenario.links import mean_snr, self_links
from .._scenario.samples import Samples
from .._scenario.scenario import Scenario
from .._schedulers.catalogue import BUILT_IN, LEARNED, entry_of
from .._schedulers.policy import Policy
from .._schemes.limits import check_size
from .._schemes.rounds import Scheme
from .._schemes.scheme import has_thresholds, scorer_of
from .._statistics.counts import PointCounts, Rates, Traits
from .._user.functions import UserFunction, reads_mean_snr, user_fading, user_information, user_scheme
from .._user.outcomes import lost_settings
from .policy_files import check_fit, load_policy, shipped_policy
from .rate_plans import RatePlan, rate_plan

Made = TypeVar("Made")

_MAX_TALLY_ENTRIES = 30_000_000
_WORTH_SKIPPING = 0.15  # the share of frames that end in phase 1, at the best point


@dataclass(frozen=True)
class Randomness:
    """This says where a run's frames come from.

    Attributes:
        sampler: The fixed facts about the draws, which a kernel is compiled for.
        seed: The seed of all draws.
        time_correlation: The correlation ρ of a gain from one round to the next.
        csi_correlation: The correlation of a noisy estimate with the true gain.
        samples: A user's own gains, which take the place of the fading.
    """

    sampler: Sampler
    seed: int
    time_correlation: float = 1.0
    csi_correlation: float = 1.0
    samples: Samples | None = None

    def inputs(self, stream: int, first: int = 0, count: int = 0, room: int = 0) -> DrawInputs:
        """Give the sampler's inputs for `count` frames from index `first`, in arrays with `room` for more."""
        inputs = DrawInputs(
            first_key(self.seed, stream, first),
            np.float32(self.time_correlation),
            np.float32(self.csi_correlation),
        )
        if not (samples := self.samples):
            return inputs
        gains = np.zeros((samples.times, *samples.power.shape, room), np.float32)
        read = samples.read(first + samples.reported * (stream == Stream.PLANNING), count)
        gains[..., : len(read)] = np.moveaxis(read, 0, -1)
        return inputs._replace(samples=gains, sample_power=samples.power.astype(np.float32))

    def settings(self, scenario: Scenario) -> Setting:
        """Give the setting at each of the scenario's SNRs. A user's samples bring their own path loss."""
        table = mean_snr(scenario)
        rates = per_source(scenario, scenario.rates)
        parts = [np.tile(rates, (len(table), 1)), np.full(len(table), round_length(scenario))]
        parts += [np.minimum(table * self.samples.power, 1e38), table] if self.samples else [table]
        arrays: Any = [part.astype(np.float32) for part in parts]
        return Setting(*arrays)


@dataclass(frozen=True)
class Assembly:
    """An assembly is all that the engine needs for a single run, which has no varied keys.

    Attributes:
        randomness: Where its frames come from.
        features: What is tallied of each frame.
        schemes: The strategies and protocols, by the names that their rows carry.
        settings: The rates, α and average SNRs, with a first axis of points.
        plan: How link adaptation chooses the rates; None if they are given.
    """

    randomness: Randomness
    features: Features
    schemes: dict[str, Scheme]
    settings: Setting
    plan: RatePlan | None

    @property
    def network(self) -> Network:
        return self.randomness.sampler.network

    @property
    def contents(self) -> dict[str, UserFunction | Policy | Samples]:
        """These are the parts that the scenario's text does not pin down. Each has a `fingerprint`."""
        kinds = {
            name: PROTOCOL if _is_protocol(scheme) else STRATEGY for name, scheme in self.schemes.items()
        }
        parts: dict[str, object] = {f"{kinds[name]}{name}": scheme for name, scheme in self.schemes.items()}
        parts |= {"fading": self.randomness.sampler.fading, "modulation": self.network.information}
        parts |= {"channels": self.randomness.samples}
        return {
            name: part for name, part in parts.items() if isinstance(part, UserFunction | Policy | Samples)
        }

    @property
    def _skips_frames(self) -> bool:
        """This says whether the frames that end in phase 1 are left out, which a protocol may not allow."""
        has_protocols = any(map(_is_protocol, self.schemes.values()))
        return has_thresholds(self.randomness.sampler, self.features.details) and not has_protocols

    def blank(self, rates: tuple[Rates | None, ...]) -> PointCounts:
        """Give the counts of a point at which each scheme has these `rates`, before its first frame."""
        return PointCounts(
            rates, (0,) * len(rates), float_features=self.features.float_features, traits=self.features.traits
        )

    def workload(self) -> Workload:
        schemes = self.schemes.values()
        sampler = self.randomness.sampler
        return Workload(
            replace(sampler, has_random_bits=any(entry_of(scheme).is_random for scheme in schemes)),
            self.randomness.inputs,
            [scorer_of(sampler, self.features.details, scheme, self._skips_frames) for scheme in schemes],
            list(self.schemes),
            tuple(self.features.maxima.values()),
            self._check,
            all(part.is_pure for part in self.contents.values() if isinstance(part, UserFunction)),
            isinstance(sampler.fading, UserFunction),
        )

    def points(self, places: Int[np.ndarray, " points"], rates: Sequence[Sequence[Rates | None]]) -> Points:
        """Give the points at these `places`, with each scheme's `rates` there; None means that it rests."""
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
        first_float = 0
        for at, (name, scheme) in enumerate(self.schemes.items()):
            fault = self._fault_of_flags(scheme, int(flagged[at]))
            float_features = self.features.float_features[at] if self.features.float_features else ()
            for place, real in enumerate(float_features, first_float):
                fault = fault or _fault_of_float(real, cast(np.ndarray, extrema)[playing[at], :, place])
            first_float += len(float_features)
            if fault:
                where = scheme.place if isinstance(scheme, UserFunction) else ""
                raise InputError(f"strategies: {name}{fault}{where}")

    def _fault_of_flags(self, scheme: Scheme, frames: int) -> str | None:
        if not frames:
            return None
        if _is_protocol(scheme):
            return (
                f": rounds: must be from 0 to {self.network.max_rounds}, and is not in {frames:,} frames; "
                "a state's is -1 after an invalid node, a NaN score, or a negative or NaN number "
                "in step or restart"
            )
        return (
            f" chose an invalid node, or gave a NaN score, in {frames:,} frames; "
            f"the nodes are 0 to {self.network.nodes - 1}"
        )


def _fault_of_float(name: str, extrema: Float[np.ndarray, "points 2"]) -> str | None:
    """Say what is wrong with a real number of a protocol's outcome, if anything is."""
    is_rate = name == BITS or is_reserved(name)
    part = "rates" if is_rate else name if name == SLOTS else f"extras: {name}"
    least = -extrema[:, 0].max(initial=-1) + 0.0
    if not np.isfinite(extrema).all():
        return f": {part}: is NaN or infinite in some frames"
    if name == SLOTS and least <= 0:
        return f": {part}: must be positive, got {least:g}"
    return f": {part}: must not be negative, got {least:g}" if is_rate and least < 0 else None


def _is_protocol(scheme: Scheme) -> bool:
    return isinstance(scheme, UserFunction) and scheme.float_features is not None


class Assembler:
    """An assembler checks all that needs the strategies or JAX, and starts no work.

    The runs of a grid get the same objects for the same functions and files, so they can share kernels.
    A `saved` run goes on with the weights of `learned` and the real features that it began with.
    """

    def __init__(self, saved: Record | None = None) -> None:
        check_not_forked()
        self._saved = saved
        self._shipped = cache(lambda: shipped_policy(saved.fingerprints.values() if saved else ()))
        self._load = cache(load_policy)
        self._made: dict[Hashable, Any] = {}

    def _once(self, identity: Hashable, make: Callable[[], Made]) -> Made:
        if identity not in self._made:
            self._made[identity] = make()
        return self._made[identity]

    def _warn_once(self, message: str) -> None:
        self._once(message, lambda: warn(message))

    def _information(self, scenario: Scenario) -> InformationLaw:
        modulation = scenario.modulation
        if callable(modulation):
            return self._once(("modulation", id(modulation)), lambda: user_information(modulation))
        law = Modulation(
            modulation, scenario.blocklength if scenario.block_error else None, scenario.block_error
        )
        return gaussian_information if law == Modulation() else law

    def _fading(self, scenario: Scenario) -> FadingLaw:
        law = scenario.fading
        unused = self_links(scenario.sources + scenario.relays, scenario.sources)
        if callable(law):
            return self._once(("fading", id(law), unused.shape), lambda: user_fading(law, unused))
        if scenario.rician_k is not None:
            return Rician(scenario.rician_k)
        return rayleigh if scenario.nakagami_m is None else Nakagami(scenario.nakagami_m)

    def _samples(self, scenario: Scenario) -> Samples | None:
        if scenario.channels is None:
            return None
        sizes = (scenario.sources, scenario.relays, scenario.max_rounds, scenario.planning_frames)
        samples = self._once(("channels", scenario.channels, *sizes), lambda: Samples(scenario).surveyed())
        if scenario.frames > samples.reported:
            raise InputError(
                f"frames: each sample is played once, and channels has {samples.reported:,} "
                f"to report, not {scenario.frames:,}"
            )
        return samples

    def _scheme(self, scenario: Scenario, sampler: Sampler, name: str) -> Scheme:
        given = scenario.strategies[name]
        scheme: Scheme
        if callable(given):
            scheme = given
        elif given == LEARNED:
            scheme = self._shipped()
        else:
            scheme = BUILT_IN[given].load() if given in BUILT_IN else self._load(given)
        check_size(sampler.network, name, scheme)
        if isinstance(scheme, Policy) and given != LEARNED:
            if misfit := check_fit(scheme, scenario):
                self._warn_once(f"{name} {misfit}")
        elif callable(given):
            function = self._once((name, id(given), sampler), lambda: user_scheme(name, scheme, sampler))
            for lost in lost_settings(function.usage, function.reads_information, scenario, sampler):
                self._warn_once(f"strategies: {name} loses the scenario's {lost}{function.place}")
            return self._as_saved(name, function, scenario.sources)
        return scheme

    def _as_saved(self, name: str, function: UserFunction, sources: int) -> UserFunction:
        """Have a protocol tally the real features of the saved run, if those give the same estimates."""
        if not self._saved or function.float_features is None or name not in self._saved.scenario.strategies:
            return function
        scheme = list(self._saved.scenario.strategies).index(name)
        needed = set(essential(function.float_features))
        possible = {*function.float_features, SLOTS, BITS, *of_sources("rate", sources)}
        for float_features in dict.fromkeys(
            point.float_features[scheme] for point in self._saved.points if point.float_features
        ):
            if needed <= set(float_features) <= possible and set(float_features) != set(
                function.float_features
            ):
                return replace(function, float_features=float_features)
        return function

    def randomness(self, scenario: Scenario) -> Randomness:
        """Check and give all of a single run but its strategies."""
        harq = cast(Harq, scenario.harq)
        samples = self._samples(scenario)
        if harq == "chase" and "alpha" in scenario.model_fields_set and scenario.alpha != 1:
            message = (
                f"alpha = {scenario.alpha:g} is not used: a Chase round lasts a full slot, so alpha is 1"
            )
            self._warn_once(message)
        network = Network(
            scenario.sources, scenario.relays, scenario.max_rounds, harq, self._information(scenario)
        )
        changes = samples.times > 1 if samples else scenario.time_correlation < 1 and scenario.max_rounds > 0
        csi = "perfect" if scenario.csi == "outdated" and not changes else cast(Csi, scenario.csi)
        links = LinkModel(
            csi,
            scenario.blocklength if has_short_packets(scenario) else None,
            scenario.shadowing_db,
            is_outdated=scenario.csi == "outdated",
        )
        sampler = Sampler(
            network, links, self._fading(scenario), changes, scenario.sampling == "importance", bool(samples)
        )
        accuracy = 1.0 if scenario.csi_correlation is None else scenario.csi_correlation
        return Randomness(sampler, scenario.seed, scenario.time_correlation, accuracy, samples)

    def check_power(self, sampler: Sampler, schemes: Iterable[Scheme]) -> None:
        """Warn if a scheduler is told average SNRs that leave out the mean power of a user's fading law."""
        law = sampler.fading
        if not isinstance(law, UserFunction) or law.odd_power is None or not sampler.network.max_rounds:
            return
        if sampler.links.csi in ("average", "noisy") or any(
            reads_mean_snr(each, sampler) for each in schemes
        ):
            message = (
                f"fading: the function has a mean power of about {law.odd_power:.2g} on some link, and "
                "average and noisy CSI and known.mean_snr take it to be 1; divide its gains by their mean, "
                f"and add that mean in dB to the links{law.place}"
            )
            self._warn_once(message)

    def single(self, scenario: Scenario) -> Assembly:
        randomness = self.randomness(scenario)
        schemes = {
            name: self._scheme(scenario, randomness.sampler.canonical, name) for name in scenario.strategies
        }
        float_features = tuple(
            each.float_features or () if isinstance(each, UserFunction) else () for each in schemes.values()
        )
        is_weighted = randomness.sampler.importance
        traits = tuple(
            Traits(each.probabilities, each.draws and is_weighted)
            if isinstance(each, UserFunction)
            else Traits()
            for each in schemes.values()
        )
        self.check_power(randomness.sampler, schemes.values())
        features = Features.of(scenario)._replace(
            float_features=float_features if any(float_features) else (),
            traits=traits if any(map(any, traits)) else (),
        )
        return Assembly(randomness, features, schemes, randomness.settings(scenario), rate_plan(scenario))

    def grid(self, scenarios: Sequence[Scenario]) -> list[Assembly]:
        assemblies = list(map(self.single, scenarios))
        sizes = [
            (each.features.size(len(each.schemes)) + sum(map(len, each.features.float_features))) ** 2
            for each in assemblies
        ]
        tried = [
            each.plan.combinations if each.plan and each.plan.is_exhaustive else 0 for each in assemblies
        ]
        entries = max(sum(sizes) * len(scenarios[0].snr_db), *np.multiply(sizes, tried).tolist())
        if entries > _MAX_TALLY_ENTRIES:
            raise InputError(
                f"snr_db, strategies: this run would keep {entries:,} counts, and the limit is "
                f"{_MAX_TALLY_ENTRIES:,}; split it into runs with fewer points or strategies"
            )
        return assemblies


def assemble(scenario: Scenario) -> Assembly:
    return Assembler().single(scenario)
