"""Random numbers as a function of the seed and the frame's number, and of nothing else."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from ..._xla.barrier import materialize
from ..channel import Draws, LinkModel
from ..network import Network
from .fading import (
    FadingLaw,
    Nakagami,
    Rician,
    SomeFrames,
    complex_normal,
    drifted,
    later_gains,
    quick_rayleigh,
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


class DrawInputs(NamedTuple):
    """The numbers that the draws of some frames follow from. Changing them compiles nothing.

    The correlation in time, the shadowing, K and m are each one number, or have the shape (M+L, L+1, 1).
    """

    first_key: UInt32[Any, " 4"]  # of the first group; the others count on from it
    time_correlation: Float[Any, "..."]
    csi_correlation: Float[Any, ""]
    shadowing_deviation: Float[Any, "..."] | None = None  # of the logarithm of a link's shadowing
    samples: Float[Any, "times M+L L+1 frames"] | None = None  # a user's gains, in place of the fading
    sample_power: Float[Any, "M+L L+1"] | None = None  # their means
    law_parameters: tuple[Any, ...] = ()  # K, m, or those of a user's fading law


def first_key(seed: int, stream: int, first_frame: int) -> UInt32[np.ndarray, " 4"]:
    """Return a group's 128-bit key: the seed, then the group's number and the stream."""
    return np.array([seed, first_frame // GROUP + (stream << 56)], "<u8").view("<u4").astype(np.uint32)


def _key_data(
    key: UInt32[Array, " 4"], first: Int[Array, ""] | int, frames: int
) -> UInt32[Array, "groups 4"]:
    low = key[2] + jnp.uint32(first // GROUP) + np.arange(frames // GROUP, dtype=np.uint32)
    return jnp.stack(jnp.broadcast_arrays(key[0], key[1], low, key[3] + (low < key[2]).astype(jnp.uint32)), 1)


class GroupKeys(NamedTuple):
    """A group's keys. New ones go at the end, so that a seed keeps drawing the same channels."""

    # Each is an array of keys, or a `SomeFrames`.
    gains: PyTree
    sources: PyTree
    random_bits: PyTree
    mixture: PyTree
    drift: PyTree
    estimates: PyTree
    packets: PyTree
    shadowing: PyTree


@jax.vmap
def group_keys(key_data: UInt32[Array, " 4"]) -> GroupKeys:
    return GroupKeys(*split(jax.random.wrap_key_data(key_data, impl=GENERATOR), len(GroupKeys._fields)))


def by_group(draw: Callable[..., object], keys: GroupKeys, *inputs: object) -> PyTree:
    """Apply `draw` to each group's keys and inputs, and join the results along the frames."""
    grouped = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], -1, GROUP), inputs)
    drawn = jax.vmap(draw, (0, *[-2] * len(inputs)))(keys, *grouped)
    frames = len(keys.gains) * GROUP
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(materialize(leaf), 0, -2).reshape(*leaf.shape[1:-1], frames), drawn
    )


@dataclass(frozen=True)
class Sampler:
    """A sampler draws frames, on the last axis of each array. It alone knows the shapes of `Draws`."""

    network: Network
    links: LinkModel = LinkModel()
    fading: FadingLaw | type[Rician | Nakagami] = rayleigh
    changing: bool = False  # whether each round has its own fading
    importance: bool = False
    has_samples: bool = False
    has_random_bits: bool = True  # few strategies need them, and they are 0 otherwise

    @property
    def canonical(self) -> Sampler:
        """The plainest sampler whose draws have the same shapes."""
        fading = self.fading if self.importance else rayleigh  # the weights depend on the law
        return replace(self, fading=fading, has_samples=False, has_random_bits=False)

    @property
    def _keeps_scattering(self) -> bool:
        return self.importance and self.fading is Rician

    def law(self, inputs: DrawInputs) -> FadingLaw:
        """Return the fading law, with its parameters."""
        law: Any = self.fading
        if law in (Rician, Nakagami):
            return law(*inputs.law_parameters)
        is_bound = law is rayleigh or not inputs.law_parameters  # the canonical sampler gets any inputs
        return law if is_bound else partial(law, parameters=inputs.law_parameters)

    @property
    def size(self) -> int:
        """A rough count of the entries in one frame's draws and links."""
        network = self.network
        varies = self.changing or self.links.blocklength
        further = self.importance + 2 * self._keeps_scattering + self.links.has_shadowing
        tables = (network.max_rounds + 1 if varies else 1) + further
        return network.nodes * ((network.relays + 1) * tables + network.max_rounds)

    @property
    def can_skip(self) -> bool:
        """Whether a frame's links follow from its number alone, as under Rayleigh fading."""
        return self.fading is rayleigh and not self.importance and not self.has_samples

    @property
    def skips_cheaply(self) -> bool:
        """Whether the frames left out cost nothing. Their uniform numbers cannot be left out."""
        return self.can_skip and not self.has_random_bits and self.network.harq == "joint"

    def _links(
        self, inputs: DrawInputs, frames: int, keys: GroupKeys, gains: Array | None = None
    ) -> dict[str, PyTree]:
        rounds = self.network.max_rounds
        shape = (self.network.nodes, self.network.relays + 1, frames)
        if gains is None:
            law = self.law(inputs)
            draw = quick_rayleigh if law is rayleigh else law
            first = materialize(draw(keys.gains, shape).astype(jnp.float32))
            gains = first[None]
            if self.changing:
                later = later_gains(law, first, keys.gains, keys.drift, rounds, inputs.time_correlation)
                gains = jnp.concatenate([gains, later])
        drawn = {"gains": gains}
        if self._keeps_scattering:
            drawn["scattering"] = jnp.stack(Rician.scattering(keys.gains, shape))
        if self.links.csi == "noisy":
            direct = jnp.broadcast_to(gains[-max(rounds, 1) :, :, -1], (max(rounds, 1), shape[0], frames))
            power = None if inputs.sample_power is None else inputs.sample_power[None, :, -1:]
            drawn["estimates"] = drifted(direct, inputs.csi_correlation, keys.estimates, power=power)
        if self.links.blocklength:
            drawn["packet_noise"] = 2**0.5 * complex_normal(keys.packets, (rounds + 1, *shape))[0]
        if self.links.has_shadowing:
            assert inputs.shadowing_deviation is not None
            drawn["shadowing"] = inputs.shadowing_deviation * (
                2**0.5 * complex_normal(keys.shadowing, shape)[0]
            )
        return drawn

    def _uniforms(self, keys: GroupKeys) -> dict[str, PyTree]:
        network = self.network
        words = (2, GROUP)
        rounds = network.max_rounds * (network.harq != "joint")
        mixture = (network.nodes + 2, network.relays + 1)
        return {
            "source_draws": jax.random.uniform(keys.sources, (rounds, GROUP), jnp.float32),
            "random_bits": jax.random.bits(keys.random_bits, words, "u4")
            if self.has_random_bits
            else jnp.zeros(words, "u4"),
            "mixture": jax.random.uniform(keys.mixture, (*mixture, GROUP), jnp.float32)
            if self.importance
            else None,
        }

    def of_groups(self, inputs: DrawInputs, key_data: UInt32[Array, "groups 4"]) -> Draws:
        keys = group_keys(key_data)
        links = by_group(partial(self._links, inputs, GROUP), keys, inputs.samples)
        return Draws(**links, **by_group(self._uniforms, keys))

    def draw(self, inputs: DrawInputs, first: Int[Array, ""] | int, frames: int) -> Draws:
        """Draw so many `frames`, from number `first` of the inputs."""
        samples = jax.tree.map(
            lambda gains: jax.lax.dynamic_slice_in_dim(gains, first, frames, -1), inputs.samples
        )
        return self.of_groups(inputs._replace(samples=samples), _key_data(inputs.first_key, first, frames))

    def subset_sampler(
        self, inputs: DrawInputs, frames: int, take: Callable[..., Array]
    ) -> Callable[[Array], Draws]:
        """Return a function that draws any of the first `frames`. `take` gathers along the last axis."""
        keys = group_keys(_key_data(inputs.first_key, 0, frames))
        uniforms = by_group(
            self._uniforms, jax.tree.map(lambda each: each[:1], keys) if self.skips_cheaply else keys
        )

        def draw(indices: Int[Array, " chosen"]) -> Draws:
            def of_frames(keys: PRNGKeyArray) -> SomeFrames:
                words = materialize(take(jax.random.key_data(keys).T, indices >> GROUP.bit_length() - 1))
                places = materialize((indices & GROUP - 1).astype(jnp.uint32))
                return SomeFrames(jax.random.wrap_key_data(words.T, impl=GENERATOR), places, GROUP)

            links = self._links(inputs, len(indices), GroupKeys(*map(of_frames, keys)))
            places = 0 * indices if self.skips_cheaply else indices  # all have the same zeros
            return Draws(**links, **jax.tree.map(lambda leaf: take(leaf, places), uniforms))

        return draw

    def deciding_gains(self, inputs: DrawInputs, frames: int) -> Float[Array, "M frames"]:
        """Give the sources' gains to the destination in phase 1, which alone decide whether it is enough."""
        receivers = self.network.relays + 1
        places = np.arange(GROUP, dtype=np.uint32) + np.uint32((receivers - 1) * GROUP)

        def of_group(keys: GroupKeys) -> Float[Array, "M GROUP"]:
            return quick_rayleigh(
                SomeFrames(keys.gains, places, receivers * GROUP), (self.network.sources, GROUP)
            )

        return by_group(of_group, group_keys(_key_data(inputs.first_key, 0, frames)))
