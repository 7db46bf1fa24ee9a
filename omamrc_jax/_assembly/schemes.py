"""A strategy or a protocol as the engine's `Game`: one function from a frame's draws to its score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from .._engine.interface import Game, Score, Shortcut
from .._model import sets
from .._model.channel import Draws
from .._model.decoding import OverRounds
from .._model.draws import Drawer
from .._model.frame import State, phase_one, play_round, step
from .._model.importance import tilt
from .._model.information import gaussian_information
from .._model.knowledge import Node
from .._model.network import Setting
from .._model.protocol import Outcome, whole_frame
from .._model.sets import EMPTY
from .._results.measures import BITS, SLOTS
from .._schedulers.bounds import greedy, is_optimal, may_gain, soonest
from .._schedulers.catalogue import entry_of
from .._schedulers.costs import held_by_decodes, held_by_search
from .._schedulers.policy import Policy
from .._schedulers.search import fewest_rounds
from .._xla.loops import for_each_frame, repeat, store
from .limits import frame_cost
from .user_functions import Custom

Player = Callable[..., Any]  # a strategy, the search, a policy, or a user's `Custom`

_WORTH_STAGES = 7  # rounds; a second stage takes as long again to compile
_WORTH_A_SHORTER_SEARCH = 200  # sequences
_CHANGING = ("rounds", "receivers", "nodes", "coded", "held_before")  # the parts of a state


def choice_of(player: Player, start: State) -> Callable[[State], Node]:
    if entry_of(player).foresees:
        sequence = player(start)
        return lambda state: state.now(sequence)
    return lambda state: player(state.known).astype(jnp.int32)


def play_rounds(
    choose: Callable[[State], Node], state: State, rounds: range, *, branches: bool = False
) -> State:
    """`branches` says that the choice takes another course in each round."""

    def changing(state: State) -> dict[str, Any]:
        return {name: getattr(state, name) for name in _CHANGING}

    def advance(parts: dict[str, Any], round_: Int[Array, ""]) -> tuple[Bool[Array, ""], dict[str, Any]]:
        round_ = for_each_frame(round_, parts["rounds"] == 0) if branches else round_
        after = play_round(choose, replace(state, **parts), round_)
        return after.missing == EMPTY, changing(after)

    return replace(state, **repeat(advance, changing(state), rounds))


def _play_in_stages(choose: Callable[[State], Node], state: State) -> State:
    """For a choice that looks no further than the coming round.

    A decode over the rounds tries 2^T_max unions, even while few rounds have been heard. So all but
    the last two rounds run on a shorter memory.
    """
    rounds = state.network.max_rounds
    if not isinstance(state.receivers, OverRounds) or rounds < _WORTH_STAGES:
        return play_rounds(choose, state, range(rounds))

    def remembering(state: State, length: int) -> State:
        def resized(newest_first: Shaped[Array, "L+1 rounds"]) -> Shaped[Array, "L+1 length"]:
            return jnp.concatenate([newest_first, jnp.zeros_like(newest_first)], axis=1)[:, :length]

        old = cast(OverRounds, state.receivers)
        return replace(state, receivers=replace(old, coded=resized(old.coded), gains=resized(old.gains)))

    state = play_rounds(choose, remembering(state, rounds - 2), range(rounds - 2))
    return play_rounds(choose, remembering(state, rounds), range(rounds - 2, rounds))


def score_of(outcome: Outcome, max_rounds: int, reals: tuple[str, ...] = ()) -> Score:
    """In the order of `Features.maxima`, and then of `reals`."""
    decoded, rounds = jnp.asarray(outcome.decoded), jnp.asarray(outcome.rounds)
    values: dict[str, Any] = {SLOTS: outcome.slots, **outcome.extras}
    if outcome.rates is not None:
        values[BITS] = jnp.where(decoded, outcome.rates, 0).sum()
        values |= {f"rate_s{source}": rate for source, rate in enumerate(jnp.asarray(outcome.rates), start=1)}
    is_wrong = rounds.astype(jnp.uint32) > max_rounds
    return Score(
        is_wrong,
        [jnp.where(is_wrong, 0, rounds), ~decoded.all(), *~decoded],
        [values[name].astype(jnp.float32) for name in reals],
    )


def _has_no_outage(whole: Int[Array, "whole frames"]) -> Bool[Array, " frames"]:
    return whole[1] == 0


@dataclass(frozen=True)
class _Frames:
    """The functions of one player's frames. Each takes its parameters, a setting and a frame's draws."""

    drawer: Drawer
    details: bool
    player: Player

    def _start(self, setting: Setting, draws: Draws) -> State:
        """The links are stored, or XLA would take the logarithms again for each use."""
        network, links = self.drawer.network, self.drawer.links
        is_slight = network.information is gaussian_information and not self.drawer.changing
        if links.blocklength:  # the densities come after the logarithms
            channel = store(links.channel(network, setting, draws))
        elif is_slight and not entry_of(self.player).cost(network) and not isinstance(self.player, Custom):
            channel = links.channel(network, setting, draws)  # they fit in the strategy's fused loop
        else:
            stored = replace(network, information=lambda snr: store(network.information(snr)))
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
            score = score._replace(whole=[*score.whole, *used, *sent])
        return score if flag is None else score._replace(flag=flag)

    def under_a_strategy(self, parameters: Any, setting: Setting, draws: Draws) -> Score:
        """The paper's protocol."""
        start, player, entry = self._start(setting, draws), self.player, entry_of(self.player)
        if isinstance(player, Custom):
            player = player.bound(parameters)
        elif not (entry.plans_ahead or entry.foresees):
            return self._score(_play_in_stages(choice_of(player, start), start))
        rounds = range(start.network.max_rounds)
        return self._score(play_rounds(choice_of(player, start), start, rounds, branches=entry.plans_ahead))

    def under_a_protocol(self, parameters: Any, setting: Setting, draws: Draws) -> Score:
        start, player = self._start(setting, draws), cast(Custom, self.player)
        network = start.network
        outcome = player.bound(parameters)(whole_frame(start, self.drawer.links, draws))
        return score_of(outcome, network.max_rounds, player.reals or ())

    # Shortcuts, each true of the paper's protocol alone.

    def after_phase_one(self, _: Any, setting: Setting, draws: Draws) -> Score:
        """No round is played once the destination has every source, which its own links decide."""

        def direct(table: Any) -> Any:
            return table if table is None else table[..., : self.drawer.network.sources, -1:]

        tables = {name: direct(getattr(draws, name)) for name in ("packet_noise", "shadowing")}
        own = setting._replace(mean_snr=direct(setting.mean_snr), unit_snr=direct(setting.unit_snr))
        start = self._start(own, draws._replace(gains=direct(draws.gains[:1]), estimates=None, **tables))
        return self._score(start, ~start.done)

    def after_greedy(self, _: Any, setting: Setting, draws: Draws) -> Score:
        """The search can do no better than Strategy 1 where that meets a bound."""
        start = self._start(setting, draws)
        final = play_rounds(greedy, start, range(start.network.max_rounds))
        return self._score(final, ~is_optimal(start, final))

    def after_shorter_search(self, _: Any, setting: Setting, draws: Draws) -> Score:
        """Where Strategy 1 decodes all, only a shorter sequence can do better, and ties do not show."""
        start = self._start(setting, draws)
        most, everyone = start.network.max_rounds, jnp.ones(start.network.sources, bool)
        return score_of(Outcome(everyone, jnp.minimum(fewest_rounds(start, most - 1), most)), most)

    def after_one_round(self, _: Any, setting: Setting, draws: Draws) -> Score:
        """A policy ends the frame in one round if any node can, and no schedule helps a hopeless frame."""
        start = self._start(setting, draws)
        state = step(start, greedy(start))
        is_open = state.missing != EMPTY
        final = replace(state, rounds=jnp.where(is_open, start.network.max_rounds, state.rounds))
        return self._score(final, is_open & may_gain(start, soonest(start)))

    def shortcuts(self, is_sifted: bool) -> list[Shortcut]:
        """Details would show the very rounds that all but the first leave out."""
        player, network, numbers = self.player, self.drawer.network, held_by_decodes(self.drawer.network)
        if (rounds := network.max_rounds) and not self.details:
            if entry_of(player).foresees:
                shorter = Shortcut(
                    self.after_shorter_search, held_by_search(network, rounds - 1), _has_no_outage
                )
                is_deep = rounds > 2 and network.nodes**rounds >= _WORTH_A_SHORTER_SEARCH
                return [Shortcut(self.after_greedy, numbers), *[shorter] * is_deep]
            if (
                isinstance(player, Policy)
                and player.foresight.trust is None
                and self.drawer.links.tells_truth
            ):
                return [Shortcut(self.after_one_round, numbers)]
        return [] if is_sifted else [Shortcut(self.after_phase_one, numbers)]


def has_thresholds(drawer: Drawer, details: bool) -> bool:
    """Whether a gain on each direct link surely ends a frame in phase 1, with a score of zeros."""
    is_plain = drawer.network.information is gaussian_information and not drawer.links.blocklength
    return drawer.can_pick and is_plain and not drawer.links.shadowing_db and not details


def game_of(drawer: Drawer, details: bool, player: Player, is_sifted: bool) -> Game:
    """`is_sifted` says that the engine already leaves out the frames that end in phase 1."""
    frames, network = _Frames(drawer.outline, details, player), drawer.network
    shortcuts = frames.shortcuts(is_sifted)
    game = Game(
        (frames, len(shortcuts)),
        frames.under_a_strategy,
        frame_cost(network, player),
        entry_of(player).numbers(network),
        shortcuts=shortcuts,
        reweigh=partial(tilt, network, drawer.links) if drawer.importance else None,
        is_ours=not any(isinstance(each, Custom) for each in (player, network.information)),
        is_pure=all(each.is_pure for each in (player, network.information) if isinstance(each, Custom)),
    )
    if isinstance(player, Custom):
        game = replace(game, parameters=player.parameters, numbers=max(game.numbers, player.numbers))
        if player.reals is not None:
            centred = tuple(name not in player.probabilities for name in player.reals)
            return replace(game, play=frames.under_a_protocol, centred=centred, shortcuts=())
    return game
