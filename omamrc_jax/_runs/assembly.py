"""From a scenario's names and decibels to the engine's functions and ratios."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from .._engine.job import Conditions, Network, Player, Randomness
from .._errors import InputError, warn
from .._forks import check_not_forked
from .._model.channel import Csi, LinkModel
from .._model.draws import Stream
from .._model.fading import FadingLaw, Nakagami, Rician, rayleigh
from .._model.information import InformationLaw, Modulation, gaussian_information
from .._model.network import Harq, Protocol, self_links
from .._results.record import features_of
from .._scenario.keys import has_short_packets, per_source, round_length
from .._scenario.links import mean_snr
from .._scenario.samples import Samples
from .._scenario.scenario import Scenario
from .._schedulers.catalogue import BUILT_IN, LEARNED
from .._schedulers.policy import Policy
from .custom import Custom, custom_fading, custom_information, custom_strategy
from .limits import check_size
from .planning import RatePlan, Search
from .policy_files import check_fit, load_policy, shipped_policy

_PLANNING_FRAMES = 100_000
_MOST_PLANNING_FRAMES = 10**7  # unless asked for
_OUTAGES_TO_SEE = 200  # at the limit, so that its interval is within about 15%
_MAX_COMBINATIONS = 100_000
_MAX_TALLY_ENTRIES = 30_000_000


@dataclass(frozen=True)
class Assembly:
    """Of a single run."""

    network: Network
    randomness: Randomness
    players: dict[str, Player]
    conditions: list[Conditions]
    plan: RatePlan | None

    @property
    def contents(self) -> dict[str, Any]:
        """The parts that the scenario's text does not pin down. Each has a `fingerprint`."""
        parts: dict[str, Any] = {f"strategy {name}": player for name, player in self.players.items()}
        parts |= {"fading": self.randomness.fading, "modulation": self.network.protocol.information}
        parts |= {"channels": self.randomness.samples}
        return {name: part for name, part in parts.items() if isinstance(part, Custom | Policy | _Supply)}


class _Supply:
    """A user's samples, as the engine asks for them."""

    def __init__(self, scenario: Scenario) -> None:
        self.samples = Samples(scenario)
        self.fingerprint = self.samples.fingerprint()

    def __call__(self, stream: int, first: int, count: int) -> Float[np.ndarray, "slots M+L L+1 frames"]:
        offset = self.samples.reported if stream == Stream.PLANNING else 0
        return np.moveaxis(self.samples.read(offset + first, count), 0, -1)


def _rate_plan(scenario: Scenario) -> RatePlan | None:
    if scenario.rate_choices is None:
        return None
    rates = sorted(set(scenario.rate_choices))
    floors = per_source(scenario, scenario.min_rate or (0.0,))
    if max(floors) > rates[-1]:
        raise InputError(f"min_rate: {max(floors):g} is above all the rate_choices, so nothing is feasible")
    limits = scenario.max_outage and per_source(scenario, scenario.max_outage)
    frames = scenario.planning_frames or _PLANNING_FRAMES
    if limits and scenario.sampling == "plain":
        wanted = math.ceil(_OUTAGES_TO_SEE / min(limits))
        frames = scenario.planning_frames or max(frames, min(wanted, _MOST_PLANNING_FRAMES))
        if frames * min(limits) < 10:
            raise InputError(
                f"max_outage: {min(limits):g} cannot be checked on {frames:,} planning frames; "
                f"set planning_frames to about {wanted:.0e}, or use sampling = importance"
            )
    choices = tuple(tuple(rate for rate in rates if rate >= floor) for floor in floors)
    plan = RatePlan(
        choices, scenario.adaptation == "per-source", cast(Search, scenario.rate_search), limits, frames
    )
    if plan.is_exhaustive and plan.combinations > _MAX_COMBINATIONS:
        raise InputError(
            f"rate_search: a full search is limited to {_MAX_COMBINATIONS:,} combinations, "
            f"and there are {plan.combinations:,}; use best-response"
        )
    return plan


class Assembler:
    """Checks all that needs the strategies or JAX, without starting any work.

    The runs of a grid get the same objects for the same functions and files, so they can share kernels.
    `fingerprints` are those of a checkpoint, which may have begun with earlier weights of `learned`.
    """

    def __init__(self, fingerprints: Collection[str] = ()) -> None:
        check_not_forked()
        self._shipped, self._load = cache(lambda: shipped_policy(fingerprints)), cache(load_policy)
        self._made: dict[Any, Any] = {}

    def _once(self, identity: Any, make: Callable[[], Any]) -> Any:
        if identity not in self._made:
            self._made[identity] = make()
        return self._made[identity]

    def _information(self, scenario: Scenario) -> InformationLaw:
        modulation = scenario.modulation
        if callable(modulation):
            return self._once(("modulation", id(modulation)), lambda: custom_information(modulation))
        law = Modulation(
            modulation, scenario.blocklength if scenario.block_error else None, scenario.block_error
        )
        return gaussian_information if law == Modulation() else law

    def _fading(self, scenario: Scenario) -> FadingLaw:
        law, unused = scenario.fading, self_links(scenario.sources + scenario.relays, scenario.sources)
        if callable(law):
            return self._once(("fading", id(law), unused.shape), lambda: custom_fading(law, unused))
        if scenario.rician_k is not None:
            return Rician(scenario.rician_k)
        return rayleigh if scenario.nakagami_m is None else Nakagami(scenario.nakagami_m)

    def _supply(self, scenario: Scenario) -> _Supply | None:
        if scenario.channels is None:
            return None
        sizes = (scenario.sources, scenario.relays, scenario.max_rounds, scenario.planning_frames)
        supply = self._once(("channels", scenario.channels, *sizes), lambda: _Supply(scenario))
        if scenario.frames > supply.samples.reported:
            raise InputError(
                f"frames: each sample is played once, and channels has {supply.samples.reported:,} "
                f"to report, not {scenario.frames:,}"
            )
        return supply

    def _player(self, scenario: Scenario, protocol: Protocol, name: str) -> Player:
        given = player = cast(Any, scenario.strategies[name])
        if isinstance(given, str):
            player = (
                self._shipped()
                if given == LEARNED
                else BUILT_IN[given].load()
                if given in BUILT_IN
                else self._load(given)
            )
        check_size(protocol, name, player)
        if isinstance(player, Policy) and given != LEARNED:
            if misfit := check_fit(player, scenario):
                self._once((name, misfit), lambda: warn(f"{name} {misfit}"))
        elif callable(given):
            return self._once((name, protocol), lambda: custom_strategy(name, player, protocol))
        return player

    def channel(self, scenario: Scenario) -> tuple[Network, Randomness]:
        """All but the strategies."""
        harq, supply = cast(Harq, scenario.harq), self._supply(scenario)
        if harq == "chase" and "alpha" in scenario.model_fields_set and scenario.alpha != 1:
            message = (
                f"alpha = {scenario.alpha:g} is not used: a Chase round lasts a full slot, so alpha is 1"
            )
            self._once(message, lambda: warn(message))
        protocol = Protocol(
            scenario.sources, scenario.relays, scenario.max_rounds, harq, self._information(scenario)
        )
        changes = (
            supply.samples.slots > 1 if supply else scenario.time_correlation < 1 and scenario.max_rounds > 0
        )
        csi = "perfect" if scenario.csi == "outdated" and not changes else cast(Csi, scenario.csi)
        links = LinkModel(csi, scenario.blocklength if has_short_packets(scenario) else None)
        network = Network(protocol, links, changes, scenario.sampling == "importance", scenario.details)
        accuracy = 1.0 if scenario.csi_correlation is None else scenario.csi_correlation
        return network, Randomness(
            scenario.seed, self._fading(scenario), scenario.time_correlation, accuracy, supply
        )

    def single(self, scenario: Scenario) -> Assembly:
        network, randomness = self.channel(scenario)
        players = {name: self._player(scenario, network.protocol, name) for name in scenario.strategies}
        conditions = [Conditions(table, round_length(scenario)) for table in mean_snr(scenario)]
        return Assembly(network, randomness, players, conditions, _rate_plan(scenario))

    def grid(self, scenarios: Sequence[Scenario]) -> list[Assembly]:
        assemblies = list(map(self.single, scenarios))
        sizes = [features_of(scenario).first(len(scenario.strategies)) ** 2 for scenario in scenarios]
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
