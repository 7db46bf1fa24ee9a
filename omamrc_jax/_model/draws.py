"""Random numbers as a function of the seed and the frame's number, and of nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._engine.job import Network, Randomness
from .._xla.lanes import store
from .._xla.selection import take
from .channel import Draws
from .fading import (
    FadingLaw,
    Picks,
    complex_normal,
    drifted,
    later_gains,
    rayleigh,
    split,
)

GROUP = 256  # frames that share a key; every block is a whole number of groups
GENERATOR = "threefry4x32"  # named, so that JAX's default does not matter


class Stream(IntEnum):
    """Disjoint supplies of frames, so that nothing is judged on the frames that chose it."""

    REPORT = 0
    PLANNING = 1
    TRAINING = 2
    DESIGN = 3


class Block(NamedTuple):
    """Frames on the last axis."""

    draws: Draws
    mixture: Float[Array, "M+L+2 L+1 frames"] | None  # picks an importance-sampling component


def group_keys(seed: int, stream: Stream, first_frame: int, groups: int) -> UInt32[np.ndarray, "groups 4"]:
    """A 128-bit key per group of frames: the seed, then the group's number and the stream."""
    numbers = np.arange(groups, dtype=np.uint64) + np.uint64(first_frame // GROUP + (stream << 56))
    halves = np.stack([np.full(groups, seed, np.uint64), numbers], axis=1)
    return halves.astype("<u8").view("<u4").astype(np.uint32)


def correlations_of(randomness: Randomness) -> Float[np.ndarray, " 2"]:
    return np.array([randomness.time_correlation, randomness.csi_correlation], np.float32)


class _Keys(NamedTuple):
    """A group's keys. New ones go at the end, so that a seed keeps drawing the same channels."""

    gains: Any
    sources: Any
    ticket: Any
    mixture: Any
    drift: Any
    estimates: Any
    packets: Any


@dataclass(frozen=True)
class Drawer:
    """The draws of `len(keys)` groups of frames."""

    network: Network
    fading: FadingLaw
    correlations: Float[Array | np.ndarray, " 2"]
    keys: UInt32[Array | np.ndarray, "groups 4"]
    tickets: bool = True  # few strategies need them

    @cached_property
    def _keys(self) -> _Keys:
        def of_group(key_data: UInt32[Array, " 4"]) -> _Keys:
            return _Keys(*split(jax.random.wrap_key_data(key_data, impl=GENERATOR), len(_Keys._fields)))

        return jax.vmap(of_group)(jnp.asarray(self.keys))

    def _by_group(self, draw: Callable[..., Any], *inputs: Any) -> Any:
        by_group = [leaf if leaf is None else leaf.reshape(*leaf.shape[:-1], -1, GROUP) for leaf in inputs]
        drawn = store(jax.vmap(draw, (0, *[-2] * len(inputs)))(self._keys, *by_group))
        frames = len(self.keys) * GROUP
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], frames), drawn)

    def _picks(self, frames: Int[Array, " chosen"]) -> _Keys:
        def pick(keys: PRNGKeyArray) -> Picks:
            words = store(take(jax.random.key_data(keys).T, frames >> GROUP.bit_length() - 1))
            own = jax.random.wrap_key_data(words.T, impl=GENERATOR)
            return Picks(own, (frames & GROUP - 1).astype(jnp.uint32), GROUP)

        return _Keys(*map(pick, self._keys))

    def _links(
        self, frames: int, keys: _Keys, gains: Float[Array, "slots M+L L+1 frames"] | None = None
    ) -> Any:
        """The gains, the estimates and the noise of short packets."""
        network, rounds = self.network, self.network.protocol.max_rounds
        shape = (network.protocol.nodes, network.protocol.relays + 1, frames)
        time_correlation, csi_correlation = jnp.asarray(self.correlations)
        if gains is None:
            first = store(self.fading(keys.gains, shape).astype(jnp.float32))
            gains = first[None]
            if network.changing:
                later = later_gains(self.fading, first, keys.gains, keys.drift, rounds, time_correlation)
                gains = jnp.concatenate([gains, later])
        estimates = packet_noise = None
        if network.links.csi == "noisy":
            estimates = drifted(gains[-max(rounds, 1) :, :, -1], csi_correlation, keys.estimates)
        if network.links.blocklength:
            packet_noise = 2**0.5 * complex_normal(keys.packets, (rounds + 1, *shape))[0]
        return gains, estimates, packet_noise

    def uniforms(self) -> Any:
        """The source draws, the tickets and the mixture's numbers, of all the frames."""
        network, protocol = self.network, self.network.protocol

        def of_group(keys: _Keys) -> Any:
            rounds = protocol.max_rounds * (protocol.harq != "joint")
            mixture = (protocol.nodes + 2, protocol.relays + 1, GROUP)
            return (
                jax.random.uniform(keys.sources, (rounds, GROUP), jnp.float32),
                jax.random.bits(keys.ticket, (2, GROUP), "u4")
                if self.tickets
                else jnp.zeros((2, GROUP), "u4"),
                jax.random.uniform(keys.mixture, mixture, jnp.float32) if network.importance else None,
            )

        return self._by_group(of_group)

    def all_frames(self, samples: Float[Array, "slots M+L L+1 frames"] | None = None) -> Block:
        """`samples` takes the place of the fading."""
        *uniforms, mixture = self.uniforms()
        return Block(Draws(*self._by_group(partial(self._links, GROUP), samples), *uniforms), mixture)

    # Under Rayleigh fading a frame's links follow from its number alone, so frames can be left out.

    def some_frames(self, frames: Int[Array, " chosen"], uniforms: Any) -> Block:
        *taken, mixture = jax.tree.map(lambda leaf: take(leaf, frames), uniforms)
        return Block(Draws(*self._links(len(frames), self._picks(frames)), *taken), mixture)

    def direct_gains(self) -> Float[Array, "M frames"]:
        """From the sources to the destination, in phase 1."""
        protocol, frames = self.network.protocol, len(self.keys) * GROUP
        keys, places, _ = self._picks(jnp.arange(frames, dtype=jnp.int32)).gains
        last = Picks(keys, places + protocol.relays * GROUP, (protocol.relays + 1) * GROUP)
        return rayleigh(last, (protocol.sources, frames))
