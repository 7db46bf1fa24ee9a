"""The cost of a frame, and the networks that are too large."""

from .._errors import InputError
from .._model.network import Network
from .._schedulers.catalogue import POLICY, Entry

_MAX_EXPONENT = 12  # of the 2^M or 2^T_max candidates in a decode
_MAX_OPERATIONS = 10**9  # in one frame


def decoding_cost(network: Network) -> int:
    return (network.relays + 1) * (20 * network.nodes + network.max_rounds * network.decode_cost)


def frame_cost(network: Network, entry: Entry) -> int:
    """Estimate the arithmetic operations in a frame that uses all its rounds."""
    return decoding_cost(network) + entry.cost(network)


def check_size(network: Network, name: str, entry: Entry) -> None:
    """Raise `InputError` for a job that would not fit in memory, compile or end."""
    sources = network.sources
    rounds = network.max_rounds
    joint = network.harq == "joint"
    if joint and min(sources, rounds) > _MAX_EXPONENT:
        raise InputError(
            f"sources, max_rounds: joint decoding needs one of them at most {_MAX_EXPONENT}, "
            f"got {sources} and {rounds}"
        )
    if entry.plans_ahead and not joint:
        raise InputError(
            f"strategies: {name} plans on what a node will send, and with harq = {network.harq} "
            "that is drawn at random; use harq = joint"
        )
    # A policy keeps its own cost in bounds, so it runs wherever the network is accepted.
    operations = decoding_cost(network) if entry is POLICY else frame_cost(network, entry)
    limits = {**entry.limits(network), "operations a frame": (operations, _MAX_OPERATIONS)}
    for unit, (needed, limit) in limits.items():
        if needed > limit:
            amount = f"{needed:,}" if needed < 10**12 else f"about 10^{len(str(needed)) - 1}"
            raise InputError(
                f"strategies: {name} is limited to {limit:,} {unit}, and this network has {amount}; "
                "leave it out or make the network smaller"
            )
