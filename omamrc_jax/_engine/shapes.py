"""How many frames go in one array: few enough for a CPU's cache, or enough to fill an accelerator."""

from __future__ import annotations

from dataclasses import dataclass

from .._model.draws import GROUP
from .._model.network import Protocol
from .._schedulers.catalogue import POLICY, entry_of
from .._schedulers.costs import can_score, horizon_for, plan_count, planning_to_the_end
from .._schedulers.lookahead import PLANS_AT_ONCE
from .._schedulers.search import WIDEST_LEVEL, UpperBound, level_size
from .job import Network, Player

POINTS = 32  # settings played in one launch
MEMORY_BUDGET = 2**30  # bytes in one kernel on an accelerator

_CACHED_NUMBERS = 2**18  # that a CPU core works on at a time
_LIVE_ARRAYS = 8  # of the largest size, that a kernel may hold at once


def _power_of_two(at_most: float, low: int, high: int) -> int:
    return max(low, min(high, 1 << max(int(at_most), 1).bit_length() - 1))


def drawn_numbers(network: Network) -> int:
    """In one frame's draws and links."""
    protocol = network.protocol
    slots = protocol.max_rounds + 1 if network.links.blocklength else network.slots
    return protocol.nodes * ((protocol.relays + 1) * (slots + network.importance) + protocol.max_rounds)


def working_numbers(protocol: Protocol, player: Player, widest_level: int) -> int:
    """In the largest array of one frame's decision."""
    decodes, entry = protocol.nodes, entry_of(player)
    if isinstance(player, UpperBound):
        levels = [level_size(protocol, depth) for depth in range(1, protocol.max_rounds + 2)]
        return max(
            size for size in levels[: max(protocol.max_rounds, 1)] if size <= max(widest_level, levels[0])
        )
    if entry is POLICY and can_score(protocol):
        plans = min(plan_count(protocol.nodes, horizon_for(protocol)), PLANS_AT_ONCE)
        return (plans + 3 * protocol.nodes * protocol.relays) * (protocol.decode_size + 16)
    if entry.cost is planning_to_the_end:
        decodes = min(plan_count(protocol.nodes, protocol.max_rounds), PLANS_AT_ONCE) + 1
    per_round = entry.cost(protocol) // max(protocol.max_rounds, 1) // 8
    return max(decodes * protocol.decode_size, min(per_round, protocol.nodes * 2**12))


def frames_within_budget(protocol: Protocol, player: Player) -> int:
    """That one `vmap` of a whole frame may hold."""
    numbers = (protocol.max_rounds + 1) * protocol.nodes * (protocol.relays + 1) + working_numbers(
        protocol, player, WIDEST_LEVEL
    )
    return _power_of_two(MEMORY_BUDGET / 4 / numbers, 1, 2**24)


@dataclass(frozen=True)
class Shape:
    block: int  # frames drawn together
    blocks: int  # in one launch
    on_cpu: bool

    @classmethod
    def fitting(cls, network: Network, platform: str) -> Shape:
        numbers = drawn_numbers(network)
        if platform == "cpu":
            block = _power_of_two(_CACHED_NUMBERS / numbers, GROUP, 2048)
            return cls(block, _power_of_two(2**23 / (numbers * block), 1, 16), True)
        results = POINTS * (2 + network.details * network.protocol.nodes)
        return cls(
            _power_of_two(MEMORY_BUDGET / 4 / _LIVE_ARRAYS / (numbers + results), GROUP, 2**18), 1, False
        )

    @property
    def widest_level(self) -> int:
        """Of the upper bound's search, in numbers a frame."""
        return 2**13 if self.on_cpu else WIDEST_LEVEL

    def piece(self, network: Network, player: Player) -> int:
        """The frames that go through the rounds together."""
        numbers = drawn_numbers(network) + working_numbers(network.protocol, player, self.widest_level)
        if self.on_cpu:
            return min(self.block, _power_of_two(_CACHED_NUMBERS / numbers, 32, 512))
        return _power_of_two(MEMORY_BUDGET / 4 / _LIVE_ARRAYS / numbers, 32, self.block // 4)
