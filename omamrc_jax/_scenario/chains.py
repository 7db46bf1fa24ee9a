"""The sizes of a scenario's chains, and the keys that they go with."""

from .. import _names as names
from .._errors import InputError
from .._statistics.windows import ChainShape
from .keys import Keys
from .links import link_values

FEWEST_CHAINS = 16  # whose spread gives an interval that holds
_SHORTEST_TESTED = 10  # frames, whose default warm-up has two halves
_MOST_CHAINS = 10**9


def chain_shape(keys: Keys) -> ChainShape | None:
    """Return the shape of the chains, if there are any."""
    return None if keys.chain_length is None else shape_with_length(keys, keys.chain_length)


def shape_with_length(keys: Keys, length: int) -> ChainShape:
    """Return the shape that the chains would have with this `length`."""
    # A measured trace needs no time to settle, so only a memory may cost some of its samples.
    is_settled = keys.channels is not None and not with_memory(keys)
    default = 0 if is_settled else length // 5
    return ChainShape(length, default if keys.warm_up is None else keys.warm_up)


def is_too_short(keys: Keys) -> bool:
    """Say whether the chains cannot show that a memory has settled, or have no warm-up worth the name."""
    if keys.chain_length is None:
        return False
    return (
        keys.chain_length < _SHORTEST_TESTED if keys.warm_up is None else keys.chain_length + keys.warm_up < 2
    )


def counted_frames(keys: Keys) -> int:
    """Return `frames`, rounded up to whole chains."""
    return keys.frames + -keys.frames % (keys.chain_length or 1)


def with_memory(keys: Keys) -> list[str]:
    return [name for name, given in keys.strategies.items() if names.memory_of(given) is not None]


def check_keys(keys: Keys) -> None:
    """Refuse what needs chains and has none, and what chains cannot do."""
    is_correlated = link_values(keys, "frame_correlation").any()
    if keys.chain_length is None:
        if remembering := with_memory(keys):
            raise InputError(
                f"strategies: {remembering[0]} has a memory, so it needs chain_length, the frames in a row "
                "that the memory passes through"
            )
        for key, is_set in (("warm_up", keys.warm_up), ("frame_correlation", is_correlated)):
            if is_set:
                raise InputError(f"{key}: needs chain_length, the counted frames of each chain")
        return
    if keys.sampling == "importance":
        raise InputError(
            "sampling: importance sampling weights each frame by itself, and in a chain a frame depends on "
            "all those before it; leave out one of sampling and chain_length"
        )
    if is_correlated and keys.channels is not None:
        raise InputError("frame_correlation: cannot be applied to channels, which bring their own")
    if is_correlated and keys.fading not in ("rayleigh", "rician"):
        raise InputError("frame_correlation: needs a Gaussian gain, so rayleigh or rician fading")


def check_count(keys: Keys) -> None:
    """Refuse too few chains, or too many."""
    if keys.chain_length is None:
        return
    chains = counted_frames(keys) // keys.chain_length
    found = f"frames: {keys.frames:,} frames make {chains:,} chains of {keys.chain_length:,}"
    if chains > _MOST_CHAINS:
        raise InputError(f"{found}, and the limit is {_MOST_CHAINS:,}; raise chain_length")
    if chains < FEWEST_CHAINS:
        shorter = keys.frames // FEWEST_CHAINS
        raise InputError(
            f"{found}, and an interval needs {FEWEST_CHAINS}; raise frames to "
            f"{FEWEST_CHAINS * keys.chain_length:,}"
            + f", or lower chain_length to {shorter:,}"
            * bool(shorter)
        )
