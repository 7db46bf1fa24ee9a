"""The checks and the steps that turn a scenario's names and decibels into functions and ratios."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar, cast

import numpy as np

from .._errors import InputError, SimulationWarning, warn
from .._forks import check_not_forked
from .._model.channel import Csi, LinkModel
from .._model.information import InformationLaw, Modulation, gaussian_information
from .._model.network import Harq, Network
from .._model.sampling.draws import Sampler
from .._model.sampling.fading import FadingLaw, Nakagami, Rician, rayleigh
from .._names import is_protocol, memory_of
from .._results.measures import BITS, SLOTS, Features, essential, of_sources
from .._results.record import Record
from .._scenario.chains import chain_shape, counted_frames
from .._scenario.channels.samples import Samples
from .._scenario.keys import has_short_packets
from .._scenario.links import fading_changes, self_links
from .._scenario.parameters import check_are_taken
from .._scenario.rules import COMPANIONS
from .._scenario.scenario import Scenario
from .._schedulers.catalogue import BOUND, BUILT_IN, LEARNED, POLICY, USERS_OWN
from .._schedulers.policy import Policy
from .._schedulers.pretrained import load_policy, shipped_policy
from .._schemes.limits import check_size
from .._schemes.papers_protocol import BuiltInStrategy, LearnedPolicy, Search, UserStrategy
from .._schemes.scheme import Scheme
from .._schemes.users_protocol import UsersProtocol
from .._user.laws import UserFading, checked_fading, checked_information, user_fading, user_information
from .._user.outcomes import lost_settings
from .._user.protocols import ProtocolFunction, user_protocol
from .._user.schemes import user_strategy
from .._user.soundness import SURVEYED_FRAMES
from .assembly import Assembly
from .policy_files import check_fit
from .randomness import Randomness, hashable_values
from .rate_plans import rate_plan
from .user_functions import UserFunctions

Made = TypeVar("Made")

_MAX_TALLY_ENTRIES = 30_000_000


class Assembler:
    """A maker of assemblies, which checks all that needs the strategies or JAX, and starts no work.

    The runs of a grid get the same objects for the same functions and files, so they can share kernels.
    A `saved` run goes on with the weights of `learned` and the real features that it began with.
    """

    def __init__(self, saved: Record | None = None) -> None:
        check_not_forked()
        self._saved = saved
        self._shipped = cache(lambda: shipped_policy(saved.fingerprints.values() if saved else ()))
        self._load = cache(load_policy)
        self._made: dict[Hashable, Any] = {}
        self._warned: set[str] = set()
        self._functions = UserFunctions()

    def _once(self, identity: Hashable, make: Callable[[], Made]) -> Made:
        if identity not in self._made:
            self._made[identity] = make()
        return self._made[identity]

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    @contextmanager
    def silenced(self) -> Iterator[None]:
        """Give no warning within the block. One that is held back still comes if it is needed later."""
        warned = set(self._warned)
        try:
            with warnings.catch_warnings(action="ignore", category=SimulationWarning):
                yield
        finally:
            self._warned = warned

    def _information(self, scenario: Scenario) -> InformationLaw:
        modulation = scenario.modulation
        if callable(modulation):
            bakes = scenario.sampling == "importance"  # whose tilt takes no parameters
            self._functions.warn_of_overridden("modulation", modulation, scenario)
            function = self._functions.traced(
                ("modulation", id(modulation), bakes),
                scenario,
                lambda values_of: user_information(modulation, values_of(modulation), bakes),
            )
            return self._once(function, lambda: checked_information(modulation, function))
        law = Modulation(
            modulation, scenario.blocklength if scenario.block_error else None, scenario.block_error
        )
        return gaussian_information if law == Modulation() else law

    def _fading(self, scenario: Scenario) -> FadingLaw | type[Rician | Nakagami]:
        law = scenario.fading
        unused = self_links(scenario.sources + scenario.relays, scenario.sources)
        if callable(law):
            self._functions.warn_of_overridden("fading", law, scenario)
            function = self._functions.traced(
                ("fading", id(law), unused.shape),
                scenario,
                lambda values_of: user_fading(law, unused.shape, values_of(law)),
            )
            # The first values get a whole survey. A short run does not wait for that at every other value.
            is_first = self._once(("first", function.program), lambda: function) == function
            frames = SURVEYED_FRAMES if is_first else min(scenario.frames, SURVEYED_FRAMES)
            return self._once(function, lambda: checked_fading(law, unused, function, frames))
        return Rician if law == "rician" else Nakagami if law == "nakagami" else rayleigh

    def _samples(self, scenario: Scenario) -> Samples | None:
        if scenario.channels is None:
            return None
        sizes = (
            scenario.sources,
            scenario.relays,
            scenario.max_rounds,
            scenario.planning_frames,
            chain_shape(scenario),
        )
        samples = self._once(("channels", scenario.channels, *sizes), lambda: Samples(scenario).surveyed())
        if counted_frames(scenario) > samples.frames:
            raise InputError(
                f"frames: each sample is played once, and channels has {samples.frames:,} "
                f"to report, not {counted_frames(scenario):,}"
            )
        return samples

    def _scheme(self, scenario: Scenario, sampler: Sampler, name: str) -> Scheme:
        """Make the scheme of one entry of `strategies`. This is the one place that asks for its kind."""
        given = scenario.strategies[name]
        network = sampler.network
        details = scenario.details
        if isinstance(given, Policy) or (isinstance(given, str) and BUILT_IN.get(given, POLICY) is POLICY):
            check_size(network, name, POLICY)
            return LearnedPolicy(sampler, details, self._policy(scenario, name, given))
        if isinstance(given, str):
            check_size(network, name, BUILT_IN[given])
            return Search(sampler, details) if given == BOUND else BuiltInStrategy(sampler, details, given)
        check_size(network, name, USERS_OWN)
        for each in (given, memory_of(given)):
            self._functions.warn_of_overridden(f"strategies: {name}", each, scenario)
        identity = (name, id(given))
        if not is_protocol(given):
            strategy = self._functions.traced(
                identity,
                scenario,
                lambda values_of: user_strategy(name, given, sampler, values_of(given)),
                sampler,
            )
            return UserStrategy(sampler, details, strategy)
        function = self._functions.traced(
            identity, scenario, partial(user_protocol, name, given, sampler), sampler
        )
        for lost in lost_settings(function.usage, function.reads_information, scenario, sampler):
            self._warn_once(f"strategies: {name} loses the scenario's {lost}{function.place}")
        return UsersProtocol(sampler, self._as_saved(name, function, scenario.sources))

    def _policy(self, scenario: Scenario, name: str, given: Policy | str) -> Policy:
        if given == LEARNED:
            return self._shipped()
        policy = given if isinstance(given, Policy) else self._load(given)
        if misfit := check_fit(policy, scenario):
            self._warn_once(f"{name} {misfit}")
        return policy

    def _as_saved(self, name: str, function: ProtocolFunction, sources: int) -> ProtocolFunction:
        """Have a protocol tally the real features of the saved run, if those give the same estimates."""
        if not self._saved or name not in self._saved.scenario.strategies:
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
        changes = samples.times > 1 if samples else fading_changes(scenario) and scenario.max_rounds > 0
        csi = "perfect" if scenario.csi == "outdated" and not changes else cast(Csi, scenario.csi)
        shadowing_db = hashable_values(scenario, "shadowing_db")
        links = LinkModel(
            csi,
            scenario.blocklength if has_short_packets(scenario) else None,
            has_shadowing=shadowing_db != 0,
            is_outdated=scenario.csi == "outdated",
        )
        sampler = Sampler(
            network, links, self._fading(scenario), changes, scenario.sampling == "importance", bool(samples)
        )
        accuracy = 1.0 if scenario.csi_correlation is None else scenario.csi_correlation
        law_key = next(
            (key for key, owner in COMPANIONS.items() if owner == ("fading", scenario.fading)), None
        )
        return Randomness(
            sampler,
            scenario.seed,
            hashable_values(scenario, "time_correlation"),
            accuracy,
            samples,
            chain_shape(scenario),
            hashable_values(scenario, "frame_correlation"),
            hashable_values(scenario, law_key) if law_key else None,
            shadowing_db,
        )

    def check_power(self, sampler: Sampler, schemes: Iterable[Scheme]) -> None:
        """Warn if a scheduler is told average SNRs that leave out the mean power of a user's fading law."""
        law = sampler.fading
        if not isinstance(law, UserFading) or law.odd_power is None or not sampler.network.max_rounds:
            return
        if sampler.links.csi in ("average", "noisy") or any(each.reads_mean_snr for each in schemes):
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
        self.check_power(randomness.sampler, schemes.values())
        float_features = tuple(each.float_features for each in schemes.values())
        traits = tuple(each.traits for each in schemes.values())
        features = Features.of(scenario)._replace(
            float_features=float_features if any(float_features) else (),
            traits=traits if any(map(any, traits)) else (),
        )
        if (plan := rate_plan(scenario)) and plan.doubt:
            self._warn_once(plan.doubt)
        return Assembly(randomness, features, schemes, randomness.settings(scenario), plan)

    def grid(self, scenarios: Sequence[Scenario]) -> list[Assembly]:
        check_are_taken(scenarios)
        assemblies = list(map(self.single, scenarios))
        check_are_taken(scenarios, self._functions.read)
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
        shapes = [each.randomness.chain_shape for each in assemblies]
        in_history = np.dot(sizes, [len(shape.parts) if shape else 0 for shape in shapes])
        keeps_history = bool(in_history * len(scenarios[0].snr_db) <= _MAX_TALLY_ENTRIES)
        return [replace(each, keeps_history=keeps_history) for each in assemblies]


def assemble(scenario: Scenario) -> Assembly:
    return Assembler().single(scenario)
