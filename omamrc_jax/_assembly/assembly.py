"""From a scenario's names and decibels to the engine's functions and ratios."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine.interface import Job, Points
from .._errors import InputError, warn
from .._forks import check_not_forked
from .._model.channel import Csi, LinkModel
from .._model.draws import Drawer, DrawInputs, Stream, first_key
from .._model.fading import FadingLaw, Nakagami, Rician, rayleigh
from .._model.information import InformationLaw, Modulation, gaussian_information
from .._model.network import Harq, Network, Setting
from .._results.columns import is_reserved
from .._results.measures import BITS, SLOTS, Features
from .._results.record import PROTOCOL, STRATEGY
from .._scenario.keys import has_short_packets, per_source, round_length
from .._scenario.links import mean_snr, self_links
from .._scenario.samples import Samples
from .._scenario.scenario import Scenario
from .._schedulers.catalogue import BUILT_IN, LEARNED, entry_of
from .._schedulers.policy import Policy
from .._statistics.counts import PointCounts, Rates, Traits
from .limits import check_size
from .policy_files import check_fit, load_policy, shipped_policy
from .rate_plans import RatePlan, rate_plan
from .schemes import Player, game_of, has_thresholds
from .user_functions import Custom, custom_fading, custom_information, custom_player, reads_mean_snr

_MAX_TALLY_ENTRIES = 30_000_000
_WORTH_SIFTING = 0.15  # the share of frames that end in phase 1, at the best point


@dataclass(frozen=True)
class Randomness:
    """Where a run's frames come from."""

    drawer: Drawer
    seed: int
    time_correlation: float = 1.0
    csi_correlation: float = 1.0
    samples: Samples | None = None  # in place of the fading

    def inputs(self, stream: int, first: int = 0, count: int = 0, room: int = 0) -> DrawInputs:
        """For `count` frames from number `first`, in arrays that have `room` for more."""
        inputs = DrawInputs(
            first_key(self.seed, stream, first),
            np.float32(self.time_correlation),
            np.float32(self.csi_correlation),
        )
        if not (samples := self.samples):
            return inputs
        gains = np.zeros((samples.slots, *samples.power.shape, room), np.float32)
        read = samples.read(first + samples.reported * (stream == Stream.PLANNING), count)
        gains[..., : len(read)] = np.moveaxis(read, 0, -1)
        return inputs._replace(samples=gains, sample_power=samples.power.astype(np.float32))

    def settings(self, scenario: Scenario) -> Setting:
        """With a first axis of the scenario's SNRs. A user's samples bring their own path loss."""
        table, rates = mean_snr(scenario), per_source(scenario, scenario.rates)
        parts = [np.tile(rates, (len(table), 1)), np.full(len(table), round_length(scenario))]
        parts += [np.minimum(table * self.samples.power, 1e38), table] if self.samples else [table]
        arrays: Any = [part.astype(np.float32) for part in parts]
        return Setting(*arrays)


@dataclass(frozen=True)
class Assembly:
    """Of a single run."""

    randomness: Randomness
    features: Features
    players: dict[str, Player]
    settings: Setting  # with a first axis of points
    plan: RatePlan | None

    @property
    def network(self) -> Network:
        return self.randomness.drawer.network

    @property
    def contents(self) -> dict[str, Any]:
        """The parts that the scenario's text does not pin down. Each has a `fingerprint`."""
        kinds = {
            name: PROTOCOL if _is_protocol(player) else STRATEGY for name, player in self.players.items()
        }
        parts: dict[str, Any] = {f"{kinds[name]}{name}": player for name, player in self.players.items()}
        parts |= {"fading": self.randomness.drawer.fading, "modulation": self.network.information}
        parts |= {"channels": self.randomness.samples}
        return {name: part for name, part in parts.items() if isinstance(part, Custom | Policy | Samples)}

    @property
    def _is_sifted(self) -> bool:
        """Whether the frames that end in phase 1 are left out, which a protocol may not allow."""
        has_protocols = any(map(_is_protocol, self.players.values()))
        return has_thresholds(self.randomness.drawer, self.features.details) and not has_protocols

    def blank(self, rates: tuple[Rates | None, ...]) -> PointCounts:
        """Give the counts of a point at which each player has these `rates`, before its first frame."""
        return PointCounts(rates, (0,) * len(rates), reals=self.features.reals, traits=self.features.traits)

    def job(self) -> Job:
        players, drawer = self.players.values(), self.randomness.drawer
        return Job(
            replace(drawer, has_random_bits=any(entry_of(player).is_random for player in players)),
            self.randomness.inputs,
            [game_of(drawer, self.features.details, player, self._is_sifted) for player in players],
            list(self.players),
            tuple(self.features.maxima.values()),
            self._check,
            all(part.is_pure for part in self.contents.values() if isinstance(part, Custom)),
            isinstance(drawer.fading, Custom),
        )

    def points(self, places: Int[np.ndarray, " points"], rates: Sequence[Sequence[Rates | None]]) -> Points:
        """The settings at these `places`, with each player's `rates` there; None for one that sits it out."""
        idle = (1.0,) * self.network.sources
        playing = np.array([[own is not None for own in row] for row in rates])
        table = np.array([[own or idle for own in row] for row in rates], np.float32)
        common = jax.tree.map(lambda part: part[places], self.settings)
        points = Points([common._replace(rates=own) for own in table.swapaxes(0, 1)], playing.T)
        if not self._is_sifted:
            return points
        highest = np.where(playing[..., None], table, 0).max(axis=1).astype(float)
        with np.errstate(divide="ignore", over="ignore"):
            gains = np.maximum(
                1.001 * np.expm1(highest * np.log(2)) / common.mean_snr[:, : len(idle), -1], 1e-30
            )
        ending = np.exp(-gains.sum(axis=1, keepdims=True))
        return points._replace(
            enough=np.where((ending > 1e-3) & (ending.max() > _WORTH_SIFTING), gains, np.inf)
        )

    def _check(
        self,
        flagged: Int[np.ndarray, " players"],
        peaks: Float[np.ndarray, "points 2 reals"] | None,
        playing: Bool[np.ndarray, "players points"],
    ) -> None:
        reals = [(at, name) for at, own in enumerate(self.features.reals) for name in own]
        nodes = self.network.nodes
        for (name, player), frames in zip(self.players.items(), flagged.tolist(), strict=True):
            if frames and _is_protocol(player):
                raise InputError(
                    f"strategies: {name}: rounds: must be from 0 to {self.network.max_rounds}, and is not in "
                    f"{frames:,} frames; a state's is -1 after an invalid node, a NaN score, or negative "
                    f"or NaN information{_place(player)}"
                )
            if frames:
                raise InputError(
                    f"strategies: {name} chose an invalid node, or gave a NaN score, in {frames:,} frames; "
                    f"the nodes are 0 to {nodes - 1}{_place(player)}"
                )
        for place, (at, real) in enumerate(reals):
            own, is_rate = cast(Any, peaks)[playing[at], :, place], real == BITS or is_reserved(real)
            part = "rates" if is_rate else real if real == SLOTS else f"extras: {real}"
            subject, least = f"strategies: {list(self.players)[at]}: {part}", -own[:, 0].max(initial=-1)
            where = _place(list(self.players.values())[at])
            if not np.isfinite(own).all():
                raise InputError(f"{subject}: is NaN or infinite in some frames{where}")
            if real == SLOTS and least <= 0:
                raise InputError(f"{subject}: must be positive, got {least + 0:g}{where}")
            if is_rate and least < 0:
                raise InputError(f"{subject}: must not be negative, got {least:g}{where}")


def _place(player: Player) -> str:
    return player.place if isinstance(player, Custom) else ""


def _is_protocol(player: Player) -> bool:
    return isinstance(player, Custom) and player.reals is not None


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

    def _player(self, scenario: Scenario, drawer: Drawer, name: str) -> Player:
        given = player = cast(Any, scenario.strategies[name])
        if isinstance(given, str):
            player = (
                self._shipped()
                if given == LEARNED
                else BUILT_IN[given].load()
                if given in BUILT_IN
                else self._load(given)
            )
        check_size(drawer.network, name, player)
        if isinstance(player, Policy) and given != LEARNED:
            if misfit := check_fit(player, scenario):
                self._once((name, misfit), lambda: warn(f"{name} {misfit}"))
        elif callable(given):
            return self._once((name, id(given), drawer), lambda: custom_player(name, player, drawer))
        return player

    def randomness(self, scenario: Scenario) -> Randomness:
        """All but the strategies."""
        harq, samples = cast(Harq, scenario.harq), self._samples(scenario)
        if harq == "chase" and "alpha" in scenario.model_fields_set and scenario.alpha != 1:
            message = (
                f"alpha = {scenario.alpha:g} is not used: a Chase round lasts a full slot, so alpha is 1"
            )
            self._once(message, lambda: warn(message))
        network = Network(
            scenario.sources, scenario.relays, scenario.max_rounds, harq, self._information(scenario)
        )
        changes = samples.slots > 1 if samples else scenario.time_correlation < 1 and scenario.max_rounds > 0
        csi = "perfect" if scenario.csi == "outdated" and not changes else cast(Csi, scenario.csi)
        links = LinkModel(
            csi, scenario.blocklength if has_short_packets(scenario) else None, scenario.shadowing_db
        )
        drawer = Drawer(
            network, links, self._fading(scenario), changes, scenario.sampling == "importance", bool(samples)
        )
        accuracy = 1.0 if scenario.csi_correlation is None else scenario.csi_correlation
        return Randomness(drawer, scenario.seed, scenario.time_correlation, accuracy, samples)

    def _check_power(self, drawer: Drawer, players: Iterable[Player]) -> None:
        """Warn if a scheduler is told average SNRs that leave out the mean power of a user's fading law."""
        law = drawer.fading
        if not isinstance(law, Custom) or law.odd_power is None or not drawer.network.max_rounds:
            return
        if drawer.links.csi in ("average", "noisy") or any(reads_mean_snr(each, drawer) for each in players):
            message = (
                f"fading: the function has a mean power of about {law.odd_power:.2g} on some link, and "
                "average and noisy CSI and known.mean_snr take it to be 1; divide its gains by their mean, "
                f"and add that mean in dB to the links{law.place}"
            )
            self._once(message, lambda: warn(message))

    def single(self, scenario: Scenario) -> Assembly:
        randomness = self.randomness(scenario)
        players = {
            name: self._player(scenario, randomness.drawer.outline, name) for name in scenario.strategies
        }
        reals = tuple(each.reals or () if isinstance(each, Custom) else () for each in players.values())
        is_weighted = randomness.drawer.importance
        traits = tuple(
            Traits(each.probabilities, each.draws and is_weighted) if isinstance(each, Custom) else Traits()
            for each in players.values()
        )
        self._check_power(randomness.drawer, players.values())
        features = Features.of(scenario)._replace(
            reals=reals if any(reals) else (), traits=traits if any(map(any, traits)) else ()
        )
        return Assembly(randomness, features, players, randomness.settings(scenario), rate_plan(scenario))

    def grid(self, scenarios: Sequence[Scenario]) -> list[Assembly]:
        assemblies = list(map(self.single, scenarios))
        sizes = [
            (each.features.size(len(each.players)) + sum(map(len, each.features.reals))) ** 2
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
