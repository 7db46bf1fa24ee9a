"""Playing one block of frames under one strategy, and skipping the frames that need no work."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model import sets
from .._model.channel import Channel, Draws
from .._model.draws import Block
from .._model.frame import State, phase_one, step
from .._model.importance import faded_means, tilt
from .._model.information import gaussian_information
from .._model.knowledge import Node
from .._model.network import Setting
from .._model.sets import EMPTY
from .._runs.custom import Custom
from .._schedulers.catalogue import entry_of
from .._schedulers.policy import Policy
from .._schedulers.search import UpperBound, is_optimal, search, within_reach
from .._schedulers.strategies import strategy1
from .._xla.fused import fused, is_small
from .._xla.lanes import over_frames, shared, store
from .._xla.selection import redo
from .job import Network, Player
from .outcomes import Features, Words
from .rounds import Choice, play_frame, play_frames, play_in_stages
from .shapes import Shape


def channel_of(network: Network, setting: Setting, draws: Draws) -> Channel:
    """Of a block of frames. The logarithms are stored, or XLA would take them again for each use."""
    protocol, rest = network.protocol, (draws, setting.mean_snr[..., None], setting.alpha)
    if network.links.blocklength:  # the densities come after the logarithms
        return store(network.links.channel(protocol, *rest))
    stored = replace(protocol, information=lambda snr: store(protocol.information(snr)))
    return network.links.channel(stored, *rest)


def start_frames(network: Network, setting: Setting, draws: Draws) -> State:
    return over_frames(
        partial(phase_one, network.protocol), shared(setting), channel_of(network, setting, draws)
    )


def _follow(state: State, sequence: Int[Array, " T_max"]) -> Node:
    return state.now(sequence)


def _greedy(state: State) -> Node:
    """Strategy 1, told what each round will really bring."""
    return strategy1(replace(state.known, told=state.now(state.channel.later)[:, -1]))


@dataclass(frozen=True)
class _Play:
    network: Network
    shape: Shape
    player: Player
    setting: Setting

    @property
    def features(self) -> Features:
        return Features.of(self.network.protocol, self.network.details)

    def in_one_loop(
        self, outcome: Callable[..., Words], draws: Draws, *extras: Any, meets_nan: bool = False
    ) -> Words | None:
        """`outcome` of each frame's start, if the whole frame can be fused."""
        network, protocol = self.network, self.network.protocol
        if not is_small(protocol) or network.details:
            return None

        def from_channel(setting: Setting, channel: Channel, *extras: Any) -> Words:
            return outcome(phase_one(protocol, setting, channel), *extras)

        def from_draws(setting: Setting, draws: Draws, *extras: Any) -> Words:
            channel = network.links.channel(protocol, draws, setting.mean_snr, setting.alpha)
            return from_channel(setting, channel, *extras)

        # The logarithms only fit in the loop beside a strategy that decodes nothing itself.
        is_plain = protocol.information is gaussian_information and not network.links.blocklength
        if is_plain and not network.changing and not entry_of(self.player).cost(protocol):
            return fused(from_draws, shared(self.setting), draws, *extras, meets_nan=meets_nan)
        channel = channel_of(network, self.setting, draws)
        return fused(from_channel, shared(self.setting), channel, *extras, meets_nan=meets_nan)

    def whole(self, choose: Choice, draws: Draws, *extras: Any, meets_nan: bool = False) -> Words | None:
        def outcome(start: State, *extras: Any) -> Words:
            return self.features.pack(play_frame(choose, start, *extras))

        return self.in_one_loop(outcome, draws, *extras, meets_nan=meets_nan)

    def by_rounds(self, choose: Choice, draws: Draws, meets_nan: bool = False) -> Words:
        start = start_frames(self.network, self.setting, draws)
        if isinstance(self.player, Custom) or entry_of(self.player).plans_ahead:
            return over_frames(self.features.pack, play_frames(choose, start, meets_nan=meets_nan))
        return over_frames(self.features.pack, play_in_stages(choose, start))

    def searched(self, draws: Draws) -> Words:
        start = start_frames(self.network, self.setting, draws)
        sequence = store(over_frames(partial(search, widest_level=self.shape.widest_level), start))
        words = self.whole(_follow, draws, sequence)
        if words is not None:
            return words
        return over_frames(self.features.pack, play_frames(_follow, start, sequence))

    # The first tries below give a cheap outcome, with its lowest bit set where it may not be the real one.

    def after_phase_one(self, draws: Draws) -> Words:
        def outcome(setting: Setting, channel: Channel) -> Words:
            start = phase_one(self.network.protocol, setting, channel)
            return self.features.pack(start, ~start.done)

        sources = self.network.protocol.sources
        direct = draws._replace(
            gains=draws.gains[:1, :sources, -1:],
            estimates=None,
            packet_noise=None if draws.packet_noise is None else draws.packet_noise[:1, :sources, -1:],
        )
        channel = channel_of(
            self.network, self.setting._replace(mean_snr=self.setting.mean_snr[:sources, -1:]), direct
        )
        return over_frames(outcome, shared(self.setting), channel)

    def after_greedy(self, draws: Draws) -> Words:
        def outcome(start: State, final: State) -> Words:
            return self.features.pack(final, ~is_optimal(start, final))

        words = self.in_one_loop(lambda start: outcome(start, play_frame(_greedy, start)), draws)
        if words is not None:
            return words
        start = start_frames(self.network, self.setting, draws)
        return over_frames(outcome, start, play_frames(_greedy, start))

    def after_one_round(self, draws: Draws) -> Words:
        """A policy ends the frame in one round if any node can, and no schedule helps a hopeless frame."""

        def outcome(start: State) -> Words:
            state = step(start, _greedy(start))
            is_open = state.missing != EMPTY
            rounds = jnp.where(is_open, start.protocol.max_rounds, state.rounds)
            has_hope = sets.meets(within_reach(start), start.missing)
            return self.features.pack(replace(state, rounds=rounds), is_open & has_hope)

        return over_frames(outcome, start_frames(self.network, self.setting, draws))


def play_block(
    network: Network,
    shape: Shape,
    player: Player,
    setting: Setting,
    block: Block,
    counted: Bool[Array, " frames"],
) -> tuple[Words, Float[Array, " frames"] | None]:
    """Each frame's packed outcome, and its log weight under importance sampling."""
    draws, log_weights, play = block.draws, None, _Play(network, shape, player, setting)
    if block.mixture is not None:
        means = shared(store(faded_means(network.protocol, setting)))
        gains, log_weights = over_frames(tilt, draws.gains[0], block.mixture, means)
        draws = draws._replace(gains=gains[None])
    if network.protocol.max_rounds == 0:
        return play.after_phase_one(draws), log_weights

    first_try = play.after_phase_one
    in_full: Callable[[Draws], Words] = play.searched
    if not isinstance(player, UpperBound):

        def choose(state: State) -> Node:
            return player(state.known).astype(jnp.int32)

        meets_nan = isinstance(player, Custom)
        words = None if isinstance(player, Policy) else play.whole(choose, draws, meets_nan=meets_nan)
        if words is not None:
            return jnp.broadcast_to(words, (1, len(counted))), log_weights
        in_full = partial(play.by_rounds, choose, meets_nan=meets_nan)
        if (
            isinstance(player, Policy)
            and player.outlook.trust is None
            and network.tells_truth
            and not network.details
        ):
            first_try = play.after_one_round
    elif not network.details:  # which would show the sequence itself
        first_try = play.after_greedy
    outcomes = store(first_try(draws))
    return redo(
        in_full, draws, counted & (outcomes[0] & 1 == 1), outcomes, shape.piece(network, player)
    ), log_weights
