"""The schemes that play the paper's protocol, and differ only in who picks the node of each round.

Each shortcut stands beside the rule that makes it true.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._engine.interface import Score, Shortcut, Tuning
from .._model import sets
from .._model.channel import Draws
from .._model.frame import Choice, State, play_frame, step
from .._model.information import gaussian_information
from .._model.network import Setting
from .._model.sets import EMPTY
from .._results.record import STRATEGY
from .._schedulers.bounds import greedy, is_optimal, may_gain, soonest
from .._schedulers.catalogue import BUILT_IN, POLICY, Entry
from .._schedulers.costs import size_of_decodes, size_of_search
from .._schedulers.policy import Policy
from .._schedulers.search import fewest_rounds, search
from .._statistics.counts import Traits
from .._user.functions import UserFunction
from .._user.schemes import StrategyFunction
from .limits import frame_cost
from .rounds import play_in_stages, play_together
from .scheme import Scheme, score_of

_WORTH_A_SHORTER_SEARCH = 200  # sequences


@dataclass(frozen=True)
class PapersProtocol(Scheme):
    """The paper's protocol under some scheduler.

    Attributes:
        details: Whether the rounds used and each node's transmissions are scored too.
    """

    details: bool

    @abstractmethod
    def choice(self, start: State) -> Choice:
        """Return the function that names the node of each round, in the frame that `start` begins."""

    def bound(self, parameters: PyTree) -> PapersProtocol:
        """Return the scheduler with a kernel's arguments as its parameters."""
        return self

    def score(self, parameters: PyTree, setting: Setting, draws: Draws, memory: PyTree = None) -> Score:
        start = self.start(setting, draws)
        return self.score_of(play_frame(start, self.bound(parameters).choice(start)))

    def tuning(self, skips_frames: bool) -> Tuning:
        plain = super().tuning(skips_frames)
        return plain._replace(play=self.score_quickly, shortcuts=self.shortcuts(skips_frames))

    def score_quickly(
        self, parameters: PyTree, setting: Setting, draws: Draws, memory: PyTree = None
    ) -> Score:
        """Compute the same score in the way that suits the tuned programs."""
        start = self.start_quickly(setting, draws)
        return self.score_of(self.play_quickly(start, self.bound(parameters).choice(start)))

    def play_quickly(self, start: State, choose: Choice) -> State:
        """Do as `play_frame`, in the way that suits this scheduler."""
        return play_together(start, choose)

    def score_of(self, final: State) -> Score:
        network = final.network
        score = score_of(~sets.to_flags(final.missing, network.sources), final.rounds, network.max_rounds)
        if not self.details:
            return score
        used = final.rounds == np.arange(network.max_rounds + 1, dtype=np.int32)
        is_sender = final.nodes[:, None] == np.arange(network.nodes, dtype=np.int32)[None]
        sent = is_sender.sum(axis=0, dtype=jnp.uint32)
        return score._replace(int_features=[*score.int_features, *used, *sent])

    def fault(self, frames: int) -> str:
        return (
            f" chose an invalid node, or gave a NaN score, in {frames:,} frames; "
            f"the nodes are 0 to {self.network.nodes - 1}"
        )

    @property
    def allows_skipping(self) -> bool:
        return not self.details

    def shortcuts(self, skips_frames: bool) -> list[Shortcut]:
        if skips_frames:
            return []
        return [Shortcut(self.after_phase_one, self.network.decode_cost, size_of_decodes(self.network))]

    def after_phase_one(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Settle the frames that need no round, from the destination's own links alone."""

        def direct(table: PyTree) -> PyTree:
            return table if table is None else table[..., : self.network.sources, -1:]

        tables = {name: direct(getattr(draws, name)) for name in ("packet_noise", "shadowing")}
        setting = setting._replace(mean_snr=direct(setting.mean_snr), unit_snr=direct(setting.unit_snr))
        start = self.start_quickly(
            setting, draws._replace(gains=direct(draws.gains[:1]), estimates=None, **tables)
        )
        return self.score_of(start)._replace(flag=~start.done)


@dataclass(frozen=True)
class _Catalogued(PapersProtocol):
    """A scheduler whose costs are those of an entry in the catalogue."""

    @property
    @abstractmethod
    def entry(self) -> Entry: ...

    def tuning(self, skips_frames: bool) -> Tuning:
        operations = frame_cost(self.network, self.entry)
        largest = self.entry.largest_array(self.network)
        return super().tuning(skips_frames)._replace(operations=operations, largest_array=largest)

    @property
    def needs_random_bits(self) -> bool:
        return self.entry.is_random


@dataclass(frozen=True)
class BuiltInStrategy(_Catalogued):
    """A strategy of the catalogue, under its `name` there."""

    name: str

    @property
    def entry(self) -> Entry:
        return BUILT_IN[self.name]

    def choice(self, start: State) -> Choice:
        strategy = self.entry.load()
        return lambda state: strategy(state.known).astype(jnp.int32)

    def start_quickly(self, setting: Setting, draws: Draws) -> State:
        is_slight = self.network.information is gaussian_information and not self.sampler.changing
        if is_slight and not self.sampler.links.blocklength and not self.entry.cost(self.network):
            return self.start(setting, draws)  # the logarithms fit in the strategy's fused loop
        return super().start_quickly(setting, draws)

    def play_quickly(self, start: State, choose: Choice) -> State:
        if self.entry.plans_ahead:
            return play_together(start, choose, branches=True)
        return play_in_stages(start, choose)


@dataclass(frozen=True)
class UserStrategy(PapersProtocol):
    """A user's own strategy."""

    function: StrategyFunction

    def choice(self, start: State) -> Choice:
        return lambda state: self.function(state.known)

    def bound(self, parameters: PyTree) -> UserStrategy:
        return replace(self, function=self.function.bound(*parameters))

    def fault(self, frames: int) -> str:
        return super().fault(frames) + self.function.place

    @property
    def reads_mean_snr(self) -> bool:
        return self.function.reads_mean_snr

    @property
    def needs_random_bits(self) -> bool:
        return self.function.draws or not self.function.is_pure

    @property
    def traits(self) -> Traits:
        return Traits(has_unweighted_draws=self.function.draws and self.sampler.importance)

    @property
    def user_functions(self) -> tuple[UserFunction, ...]:
        return (self.function,)

    def contents(self, name: str) -> dict[str, UserFunction | Policy]:
        return {STRATEGY + name: self.function}


@dataclass(frozen=True)
class LearnedPolicy(_Catalogued):
    """A trained scheduler."""

    policy: Policy

    @property
    def entry(self) -> Entry:
        return POLICY

    @property
    def reads_mean_snr(self) -> bool:
        return True

    def contents(self, name: str) -> dict[str, UserFunction | Policy]:
        return {STRATEGY + name: self.policy}

    def choice(self, start: State) -> Choice:
        return lambda state: self.policy(state.known).astype(jnp.int32)

    def play_quickly(self, start: State, choose: Choice) -> State:
        return play_together(start, choose, branches=True)

    def shortcuts(self, skips_frames: bool) -> list[Shortcut]:
        network = self.network
        trusts_its_csi = self.policy.foresight.trust is None and self.sampler.links.tells_truth
        if self.details or not network.max_rounds or not trusts_its_csi:
            return super().shortcuts(skips_frames)
        cost = frame_cost(network, BUILT_IN["strategy1"]) // network.max_rounds
        return [Shortcut(self.after_one_round, cost, size_of_decodes(network))]

    def after_one_round(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Settle the frames that one round can end, and those that no schedule can help."""
        start = self.start_quickly(setting, draws)
        state = step(start, greedy(start))
        is_open = state.missing != EMPTY
        final = replace(state, rounds=jnp.where(is_open, start.network.max_rounds, state.rounds))
        return self.score_of(final)._replace(flag=is_open & may_gain(start, soonest(start)))


def _has_no_outage(int_features: Int[Array, "int_features frames"]) -> Bool[Array, " frames"]:
    return int_features[1] == 0


@dataclass(frozen=True)
class Search(_Catalogued):
    """The upper bound, which searches all sequences of nodes with all the fading known."""

    @property
    def entry(self) -> Entry:
        return BUILT_IN["upper-bound"]

    def choice(self, start: State) -> Choice:
        sequence = search(start)
        return lambda state: state.now(sequence)

    def shortcuts(self, skips_frames: bool) -> list[Shortcut]:
        network = self.network
        rounds = network.max_rounds
        if self.details or not rounds:  # these shortcuts would hide who sent
            return super().shortcuts(skips_frames)
        by_greedy = Shortcut(
            self.after_greedy, frame_cost(network, BUILT_IN["strategy1"]), size_of_decodes(network)
        )
        if rounds <= 2 or network.nodes**rounds < _WORTH_A_SHORTER_SEARCH:
            return [by_greedy]
        cost = frame_cost(network, self.entry) // network.nodes
        return [
            by_greedy,
            Shortcut(self.after_shorter_search, cost, size_of_search(network, rounds - 1), _has_no_outage),
        ]

    def after_greedy(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Settle the frames in which Strategy 1 meets a bound on all schedules."""
        start = self.start_quickly(setting, draws)
        final = play_together(start, greedy)
        return self.score_of(final)._replace(flag=~is_optimal(start, final))

    def after_shorter_search(self, _: PyTree, setting: Setting, draws: Draws) -> Score:
        """Search one round less where Strategy 1 decodes all, as only a shorter sequence can beat it."""
        most = self.network.max_rounds
        rounds = jnp.minimum(fewest_rounds(self.start_quickly(setting, draws), most - 1), most)
        return score_of(jnp.ones(self.network.sources, bool), rounds, most)
