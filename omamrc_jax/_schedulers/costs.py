"""Estimates of the operations and memory of scheduling a frame, to size the work or refuse it."""

from __future__ import annotations

from math import comb
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._model.network import Network

LONGEST_HORIZON = 4
PLANS_AT_ONCE = 256
WIDEST_LEVEL = 2**13  # entries a frame; a larger tree is searched one branch at a time
_PLANNING_OPERATIONS = 100_000
_POLICY_OPERATIONS = 10**9


def plan_count(nodes: int, horizon: int) -> int:
    """Count the plans of 1 to `horizon` rounds. A receiver ignores their order, so they are multisets."""
    return comb(nodes + horizon, horizon) - 1


def _planning(network: Network, horizon: int) -> int:
    return plan_count(network.nodes, horizon) * (horizon * network.decode_cost + network.nodes)


def horizon_for(network: Network) -> int:
    """Return the most rounds that a policy's inputs can afford to plan."""
    horizons = range(1, min(network.max_rounds, LONGEST_HORIZON) + 1)
    return max((h for h in horizons if _planning(network, h) <= _PLANNING_OPERATIONS), default=1)


def decoding_each_node(network: Network) -> int:
    draws = 1 if network.harq == "joint" else network.sources
    return network.max_rounds * network.nodes * network.decode_cost * draws


def checking_each_group(network: Network) -> int:
    if network.harq != "joint":
        return decoding_each_node(network)
    return network.max_rounds * network.nodes * 8 * 2**network.sources


def searching(network: Network) -> int:
    nodes = network.nodes
    return nodes**network.max_rounds * network.decode_cost * (nodes + network.relays + 1) // nodes


def planning_to_the_end(network: Network) -> int:
    return sum(_planning(network, left + 1) for left in range(network.max_rounds))


def _scoring(network: Network) -> int:
    per_pair = 3 * network.decode_cost + 4 * network.sources + 500
    per_node = network.relays * per_pair + network.decode_cost + 2500
    return network.max_rounds * (_planning(network, horizon_for(network)) + network.nodes * per_node)


def can_score(network: Network) -> bool:
    """Say whether a policy's neural network is affordable. Its inputs grow with nodes × relays × decodes."""
    return _scoring(network) <= _POLICY_OPERATIONS


def running_a_policy(network: Network) -> int:
    return _scoring(network) if can_score(network) else decoding_each_node(network)


def level_size(network: Network, depth: int) -> int:
    """Count the entries that a frame needs for the search's last `depth` levels at once."""
    return network.nodes**depth * (network.decode_size + 2)


# These count the entries in the largest array of one frame's decision.


def size_of_decodes(network: Network) -> int:
    return network.nodes * network.decode_size


def size_of_groups(network: Network) -> int:
    return max(size_of_decodes(network), checking_each_group(network) // max(network.max_rounds, 1) // 8)


def size_of_search(network: Network, rounds: int | None = None) -> int:
    levels = [level_size(network, depth) for depth in range(1, max(rounds or network.max_rounds, 1) + 1)]
    return max(size for size in levels if size <= max(WIDEST_LEVEL, levels[0]))


def size_of_plans(network: Network) -> int:
    return (min(plan_count(network.nodes, network.max_rounds), PLANS_AT_ONCE) + 1) * network.decode_size


def size_of_a_policy(network: Network) -> int:
    plans = min(plan_count(network.nodes, horizon_for(network)), PLANS_AT_ONCE)
    inputs = plans * network.decode_size + 3 * network.nodes * network.relays * (network.decode_size + 16)
    return inputs if can_score(network) else size_of_decodes(network)
