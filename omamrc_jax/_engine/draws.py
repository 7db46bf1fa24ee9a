"""Random numbers as a function of the seed and the frame's number, and of nothing else."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._model.fading import FadingLaw, split
from .._model.protocol import Protocol

GROUP = 256  # frames that share a key; every block is a whole number of groups
GENERATOR = "threefry4x32"  # named, so that JAX's default does not matter


class Stream(IntEnum):
    """Disjoint supplies of frames, so that nothing is judged on the frames that chose it."""

    REPORT = 0
    PLANNING = 1
    TRAINING = 2


class Draws(NamedTuple):
    """With frames on the last axis; `vmap` over it gives the draws of one frame."""

    gains: Float[Array, "M+L L+1 *frames"]
    source_draws: Float[Array, "T_max *frames"] | None
    ticket: UInt32[Array, "2 *frames"]  # breaks the upper bound's ties
    mixture: Float[Array, "M+L+2 L+1 *frames"] | None  # picks an importance-sampling component


def group_keys(seed: int, stream: Stream, first_frame: int, groups: int) -> UInt32[np.ndarray, "groups 4"]:
    """A 128-bit key per group of frames: the seed, then the group's number and the stream."""
    numbers = np.arange(groups, dtype=np.uint64) + np.uint64(first_frame // GROUP + (stream << 56))
    halves = np.stack([np.full(groups, seed, np.uint64), numbers], axis=1)
    return halves.astype("<u8").view("<u4").astype(np.uint32)


def draw(protocol: Protocol, fading: FadingLaw, importance: bool, keys: UInt32[Array, "groups 4"]) -> Draws:
    """The draws of `len(keys)` groups of frames."""
    nodes, receivers = protocol.nodes, protocol.relays + 1

    def draw_group(key_data: UInt32[Array, " 4"]) -> Draws:
        key = jax.random.wrap_key_data(key_data, impl=GENERATOR)
        gain_key, source_key, ticket_key, mixture_key = split(key, 4)
        source_draws = jax.random.uniform(source_key, (protocol.max_rounds, GROUP), jnp.float32)
        mixture = jax.random.uniform(mixture_key, (nodes + 2, receivers, GROUP), jnp.float32)
        return Draws(
            gains=fading(gain_key, (nodes, receivers, GROUP)).astype(jnp.float32),
            source_draws=None if protocol.harq == "joint" else source_draws,
            ticket=jax.random.bits(ticket_key, (2, GROUP), jnp.uint32),
            mixture=mixture if importance else None,
        )

    def join_groups(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], len(keys) * GROUP)

    return jax.tree.map(join_groups, jax.lax.map(draw_group, keys))
