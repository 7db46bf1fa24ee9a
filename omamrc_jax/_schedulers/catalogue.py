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
    from .._model.network import Protocol


@dataclass(frozen=True)
class Entry:
    title: str  # in a figure's legend
    place: str  # module.function, in this folder
    cost: Callable[[Protocol], int] = lambda _: 0
    limits: Callable[[Protocol], Mapping[str, tuple[int, int]]] = lambda _: {}  # what: (needed, allowed)
    plans_ahead: bool = False  # past the coming round, which needs joint retransmissions
    is_random: bool = False  # whether it needs `known.key`, which is only drawn then

    def load(self) -> Any:
        module, name = self.place.split(".")
        return getattr(import_module(f".{module}", __package__), name)


def _search_limits(protocol: Protocol) -> Mapping[str, tuple[int, int]]:
    return {
        "sequences a frame": (protocol.nodes**protocol.max_rounds, 2**20),
        "rounds": (protocol.max_rounds, 12),
        "sources": (protocol.sources, 16),
    }


def _group_limits(protocol: Protocol) -> Mapping[str, tuple[int, int]]:
    return {"sources": (protocol.sources, 12)} if protocol.harq == "joint" and protocol.max_rounds else {}


BOUND, LEARNED = "upper-bound", "learned"
POLICY = Entry("Learned", "policy.Policy", costs.running_a_policy, plans_ahead=True)

BUILT_IN = {
    "strategy1": Entry("Strategy 1", "strategies.strategy1", costs.decoding_each_node),
    "strategy2": Entry("Strategy 2", "strategies.strategy2"),
    "strategy3": Entry("Strategy 3", "strategies.strategy3"),
    "reference1": Entry("Reference 1", "strategies.reference1", costs.checking_each_group, _group_limits),
    BOUND: Entry("Upper bound", "search.upper_bound", costs.searching, _search_limits, is_random=True),
    "strategy1-literal": Entry(
        "Strategy 1, literal", "strategies.strategy1_literal", costs.decoding_each_node
    ),
    "random": Entry("Random", "strategies.random", is_random=True),
    "round-robin": Entry("Round robin", "strategies.round_robin"),
    "lookahead": Entry(
        "Look-ahead",
        "lookahead.lookahead",
        costs.planning_to_the_end,
        lambda protocol: {"rounds": (protocol.max_rounds, 8)},
        plans_ahead=True,
    ),
    LEARNED: POLICY,
}
PAPERS_FIVE = tuple(BUILT_IN)[:5]
PAPERS_OWN = PAPERS_FIVE[:3]  # Strategies 1 to 3


def name_of(player: Any) -> str | None:
    return next((name for name, entry in BUILT_IN.items() if entry.load() is player), None)


def entry_of(player: Any) -> Entry:
    """A user's function is taken to cost little, and has no limits of its own."""
    if isinstance(player, POLICY.load()):
        return POLICY
    return BUILT_IN.get(name_of(player) or "", Entry("", "", is_random=True))
