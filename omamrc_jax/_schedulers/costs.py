"""Rough arithmetic operations that scheduling takes in a frame. They size the work, and refuse too much."""

from __future__ import annotations

from math import comb
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._model.network import Protocol

LONGEST_HORIZON = 4
_PLANNING_OPERATIONS = 100_000
_POLICY_OPERATIONS = 10**9


def plan_count(nodes: int, horizon: int) -> int:
    """Plans of 1 to `horizon` rounds. A receiver ignores their order, so they are multisets."""
    return comb(nodes + horizon, horizon) - 1


def _planning(protocol: Protocol, horizon: int) -> int:
    return plan_count(protocol.nodes, horizon) * (horizon * protocol.decode_cost + protocol.nodes)


def horizon_for(protocol: Protocol) -> int:
    """The most rounds that a policy's inputs can afford to plan."""
    horizons = range(1, min(protocol.max_rounds, LONGEST_HORIZON) + 1)
    return max((h for h in horizons if _planning(protocol, h) <= _PLANNING_OPERATIONS), default=1)


def decoding_each_node(protocol: Protocol) -> int:
    draws = 1 if protocol.harq == "joint" else protocol.sources
    return protocol.max_rounds * protocol.nodes * protocol.decode_cost * draws


def checking_each_group(protocol: Protocol) -> int:
    if protocol.harq != "joint":
        return decoding_each_node(protocol)
    return protocol.max_rounds * protocol.nodes * 8 * 2**protocol.sources


def searching(protocol: Protocol) -> int:
    nodes = protocol.nodes
    return nodes**protocol.max_rounds * protocol.decode_cost * (nodes + protocol.relays + 1) // nodes


def planning_to_the_end(protocol: Protocol) -> int:
    return sum(_planning(protocol, left + 1) for left in range(protocol.max_rounds))


def _scoring(protocol: Protocol) -> int:
    per_pair = 3 * protocol.decode_cost + 4 * protocol.sources + 500
    per_node = protocol.relays * per_pair + protocol.decode_cost + 2500
    return protocol.max_rounds * (_planning(protocol, horizon_for(protocol)) + protocol.nodes * per_node)


def can_score(protocol: Protocol) -> bool:
    """Whether a policy's neural network is affordable. Its inputs grow with nodes × relays × decodes."""
    return _scoring(protocol) <= _POLICY_OPERATIONS


def running_a_policy(protocol: Protocol) -> int:
    return _scoring(protocol) if can_score(protocol) else decoding_each_node(protocol)
