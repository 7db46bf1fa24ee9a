"""The built-in strategies by name. A new one is a function and a line here.

Nothing in this file loads JAX, so that `omamrc --help` can list the names at once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import costs

if TYPE_CHECKING:
    from .._model.network import Network


@dataclass(frozen=True)
class Entry:
    """The facts about one built-in strategy.

    Attributes:
        title: Its name in a figure's legend.
        place: Its module and its function, in this folder.
        cost: Estimates the operations that it spends on one frame.
        limits: Gives, for each thing that it is limited in, what a network needs and what is allowed.
        largest_array: Counts the entries of the largest array of one decision.
        plans_ahead: Whether it looks past the coming round, which needs joint retransmissions.
        is_random: Whether it needs `known.key`, which is only drawn then.
    """

    title: str
    place: str
    cost: Callable[[Network], int] = lambda _: 0
    limits: Callable[[Network], Mapping[str, tuple[int, int]]] = lambda _: {}
    largest_array: Callable[[Network], int] = costs.size_of_decodes
    plans_ahead: bool = False
    is_random: bool = False

    def load(self) -> Any:
        module, name = self.place.split(".")
        return getattr(import_module(f".{module}", __package__), name)


def _search_limits(network: Network) -> Mapping[str, tuple[int, int]]:
    return {
        "sequences a frame": (network.nodes**network.max_rounds, 2**20),
        "rounds": (network.max_rounds, 12),
        "sources": (network.sources, 16),
    }


def _group_limits(network: Network) -> Mapping[str, tuple[int, int]]:
    return {"sources": (network.sources, 12)} if network.harq == "joint" and network.max_rounds else {}


BOUND = "upper-bound"
LEARNED = "learned"
POLICY = Entry(
    "Learned", "policy.Policy", costs.running_a_policy, largest_array=costs.size_of_a_policy, plans_ahead=True
)
USERS_OWN = Entry("", "")  # a user's function is taken to cost little, and has no limits

BUILT_IN = {
    "strategy1": Entry("Strategy 1", "strategies.strategy1", costs.decoding_each_node),
    "strategy2": Entry("Strategy 2", "strategies.strategy2"),
    "strategy3": Entry("Strategy 3", "strategies.strategy3"),
    "reference1": Entry(
        "Reference 1", "strategies.reference1", costs.checking_each_group, _group_limits, costs.size_of_groups
    ),
    BOUND: Entry(
        "Upper bound",
        "search.search",
        costs.searching,
        _search_limits,
        costs.size_of_search,
        is_random=True,
    ),
    "strategy1-literal": Entry(
        "Strategy 1, literal", "strategies.strategy1_literal", costs.decoding_each_node
    ),
    "random": Entry("Random", "strategies.random", is_random=True),
    "round-robin": Entry("Round robin", "strategies.round_robin"),
    "lookahead": Entry(
        "Look-ahead",
        "lookahead.lookahead",
        costs.planning_to_the_end,
        lambda network: {"rounds": (network.max_rounds, 8)},
        costs.size_of_plans,
        plans_ahead=True,
    ),
    LEARNED: POLICY,
}
PAPERS_FIVE = tuple(BUILT_IN)[:5]
PAPERS_OWN = PAPERS_FIVE[:3]  # Strategies 1 to 3


def name_of(scheme: object) -> str | None:
    from .pretrained import learned  # it loads JAX

    return (
        LEARNED
        if scheme is learned
        else next((name for name, entry in BUILT_IN.items() if entry.load() is scheme), None)
    )
