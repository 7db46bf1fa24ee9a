"""This module turns a strategy or a protocol into a `Scorer`, which scores one frame's draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._engine.interface import Score, Scorer, Shortcut
from .._model import sets
from .._model.channel import Draws
from .._model.draws import Sampler
from .._model.frame import State, phase_one, step
from .._model.importance import tilt
from .._model.information import gaussian_information
from .._model.network import Setting
from .._model.protocol import Outcome, protocol_frame
from .._model.sets import EMPTY
from .._results.measures import BITS, SLOTS, of_sources
from .._schedulers.bounds import greedy, is_optimal, may_gain, soonest
from .._schedulers.catalogue import entry_of
from .._schedulers.costs import size_of_decodes, size_of_search
from .._schedulers.policy import Policy
from .._schedulers.search import fewest_rounds
from .._schedulers.strategies import strategy1
from .._user.functions import UserFunction
from .._xla.barrier import materialize
from .limits import frame_cost
from .rounds import Scheme, choice_of, play_in_stages, play_rounds

_WORTH_A_SHORTER_SEARCH = 200  # sequences


def score_of(outcome: Outcome, max_rounds: int, float_features: tuple[str, ...] = ()) -> Score:
    """Give the score of an outcome, in the order of `Features.maxima` and then of `float_features`."""
    decoded = jnp.asarray(outcome.decoded)
    rounds = jnp.asarray(outcome.rounds)
    values: dict[str, PyTree] = {SLOTS: outcome.slots}
    if outcome.rates is not None:
        bits = jnp.where(decoded, outcome.rates, 0)
        values[BITS] = bits.sum()
        values |= zip(of_sources("rate", len(bits)), jnp.asarray(outcome.rates), strict=True)
        values |= zip(of_sources(BITS, len(bits)), bits, strict=True)
    values |= outcome.extras
    is_wrong = rounds.astype(jnp.uint32) > max_rounds
    return Score(
        is_wrong,
        [jnp.where(is_wrong, 0, rounds), ~decoded.all(), *~decoded],
        [values[name].astype(jnp.float32) for name in float_features],
    )


def _has_no_outage(int_features: Int[Array, "whole frames"]) -> Bool[Array, " frames"]:
    return int_features[1] == 0


@dataclass(frozen=True)
class _FrameFunctions:
    """These are the functions that score one scheme's frames, each a `FrameFunction`."""

    sampler: Sampler
    details: bool
    scheme: Scheme

    def _start(self, setting: Setting, draws: Draws) -> State:
        """Play phase 1. The links are stored, or XLA would take their logarithms again for each use."""
        network = self.sampler.network
        links = self.sampler.links
        is_slight = network.information is gaussian_information and not self.sampler.changing
        if links.blocklength:  # the densities come after the logarithms
            channel = materialize(links.channel(network, setting, draws))
        elif (
            is_slight
            and not entry_of(self.scheme).cost(network)
            and not isinstance(self.scheme, UserFunction)
        ):
            channel = links.channel(network, setting, draws)  # they fit in the strategy's fused loop
        else:
            stored = replace(network, information=lambda snr: materialize(network.information(snr)))
            channel = links.channel(stored, setting, draws)
        return phase_one(network, setting, channel)

    def _score(self, final: State, flag: Bool[Array, ""] | None = None) -> Score:
        network = final.network
        score = score_of(
            Outcome(~sets.to_flags(final.missing, network.sources), final.rounds), network.max_rounds
        )
        if self.details:
            used = final.rounds == np.arange(network.max_rounds + 1, dtype=np.int32)
            sent = (final.nodes[:, None] == np.arange(network.nodes, dtype=np.int32)[None]).sum(
                axis=0, dtype=jnp.uint32
            )
            score = score._replace(int_features=[*score.int_features, *used, *sent])
        return score if flag is None else score._replace(flag=flag)

    def under_a_strategy(self, parameters: PyTree, setting: Setting, draws: Draws) -> Score:
        """Play the paper's protocol, with the strategy as its scheduler."""
        start = self._start(setting, draws)
        scheme = self.scheme
        entry = entry_of(self.scheme)
        if isinstance(scheme, UserFunction):
            scheme = scheme.bound(parameters)
        elif not (entry.plans_ahead or entry.foresees):
            return self._score(play_in_stages(choice_of(scheme, start), start))
        rounds = range(start.network.max_rounds)
        return self._score(play_rounds(choice_of(scheme, start), start, rounds, branches=entry.plans_ahead))

    def under_a_protocol(self, parameters: PyTree, setting: Setting, draws: Draws) -> Score:
        start = self._start(setting, draws)
        scheme = cast(UserFunction, self.scheme)
        network = start.network
        outcome = scheme.bound(parameters)(protocol_frame(start, self.sampler.links, draws))
        return score_of(outcome, network.max_rounds, scheme.float_features or ())

    # Shortcuts, each true of the paper's protocol alone.

    def after_phase_one(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Settle the frames that need no round, from the destination's own links alone."""

        def direct(table: PyTree) -> PyTree:
            return table if table is None else table[..., : self.sampler.network.sources, -1:]

        tables = {name: direct(getattr(draws, name)) for name in ("packet_noise", "shadowing")}
        direct_setting = setting._replace(
            mean_snr=direct(setting.mean_snr), unit_snr=direct(setting.unit_snr)
        )
        start = self._start(
            direct_setting, draws._replace(gains=direct(draws.gains[:1]), estimates=None, **tables)
        )
        return self._score(start, ~start.done)

    def after_greedy(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Settle the search by Strategy 1, wherever that meets a bound on all schedules."""
        start = self._start(setting, draws)
        final = play_rounds(greedy, start, range(start.network.max_rounds))
        return self._score(final, ~is_optimal(start, final))

    def after_shorter_search(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Search one round less where Strategy 1 decodes all, as only a shorter sequence can beat it."""
        start = self._start(setting, draws)
        most = start.network.max_rounds
        everyone = jnp.ones(start.network.sources, bool)
        return score_of(Outcome(everyone, jnp.minimum(fewest_rounds(start, most - 1), most)), most)

    def after_one_round(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Settle a policy's frames that one round can end, and those that no schedule can help."""
        start = self._start(setting, draws)
        state = step(start, greedy(start))
        is_open = state.missing != EMPTY
        final = replace(state, rounds=jnp.where(is_open, start.network.max_rounds, state.rounds))
        return self._score(final, is_open & may_gain(start, soonest(start)))

    def shortcuts(self, skips_frames: bool) -> list[Shortcut]:
        """List the shortcuts that are true of this scheme. With details, most would hide the rounds."""
        network = self.sampler.network
        rounds = network.max_rounds
        size = size_of_decodes(network)
        greedy_cost = frame_cost(network, strategy1)
        if rounds and not self.details and entry_of(self.scheme).foresees:
            shortcuts = [Shortcut(self.after_greedy, greedy_cost, size)]
            if rounds > 2 and network.nodes**rounds >= _WORTH_A_SHORTER_SEARCH:
                cost = frame_cost(network, self.scheme) // network.nodes
                size = size_of_search(network, rounds - 1)
                shortcuts.append(Shortcut(self.after_shorter_search, cost, size, _has_no_outage))
            return shortcuts
        trusts_its_csi = isinstance(self.scheme, Policy) and self.scheme.foresight.trust is None
        if rounds and not self.details and trusts_its_csi and self.sampler.links.tells_truth:
            return [Shortcut(self.after_one_round, greedy_cost // rounds, size)]
        return [] if skips_frames else [Shortcut(self.after_phase_one, network.decode_cost, size)]


def has_thresholds(sampler: Sampler, details: bool) -> bool:
    """Say whether a gain on each direct link surely ends a frame in phase 1, with a score of zeros."""
    is_plain = sampler.network.information is gaussian_information and not sampler.links.blocklength
    return sampler.can_skip and is_plain and not sampler.links.shadowing_db and not details


def scorer_of(sampler: Sampler, details: bool, scheme: Scheme, skips_frames: bool) -> Scorer:
    """Give a scheme's scorer. `skips_frames` says that the engine leaves out those that end in phase 1."""
    network = sampler.network
    functions = _FrameFunctions(sampler.canonical, details, scheme)
    shortcuts = functions.shortcuts(skips_frames)
    user_parts = [part for part in (scheme, network.information) if isinstance(part, UserFunction)]
    scorer = Scorer(
        identity=(functions, len(shortcuts)),
        play=functions.under_a_strategy,
        operations=frame_cost(network, scheme),
        largest_array=entry_of(scheme).largest_array(network),
        shortcuts=shortcuts,
        reweigh=partial(tilt, network, sampler.links) if sampler.importance else None,
        is_builtin=not user_parts,
        is_pure=all(part.is_pure for part in user_parts),
    )
    if not isinstance(scheme, UserFunction):
        return scorer
    scorer = replace(
        scorer, parameters=scheme.parameters, largest_array=max(scorer.largest_array, scheme.largest_array)
    )
    if scheme.float_features is None:
        return scorer
    centred = tuple(name not in scheme.probabilities for name in scheme.float_features)
    return replace(scorer, play=functions.under_a_protocol, centred=centred, shortcuts=())
