"""The frames of chains, whose fading may carry over from one frame to the next.

The random numbers are a function of the seed, the chain's number and the step in it. Step 0 is the frame
from which a protocol may make its first memory, and the warm-up begins at step 1.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ..._xla.barrier import materialize
from ..channel import Draws
from .draws import GROUP, DrawInputs, GroupKeys, Sampler, by_group, first_key, group_keys
from .fading import OfLinks, Rician, complex_normal, drifted, later_gains, rayleigh


class ChainInputs(NamedTuple):
    """The numbers that some steps of some chains follow from.

    Attributes:
        frames: The inputs of their frames. Any samples lie step by step, with the chains changing fastest.
        frame_correlation: The correlation ρ of a gain from one frame to the next, for all links or for each.
    """

    frames: DrawInputs
    frame_correlation: Float[Any, "..."]


def first_chain_key(seed: int, stream: int, first_chain: int, first_step: int) -> UInt32[np.ndarray, " 4"]:
    """Return the key of one step of a group of chains: the seed, the step, and the group with the stream."""
    return first_key(seed, stream, GROUP * (first_step + (first_chain // GROUP << 32)))


@dataclass(frozen=True)
class ChainSampler:
    """A sampler of one step of many chains.

    Attributes:
        frames: The sampler of independent frames.
        is_correlated: Whether the fading carries over.
    """

    frames: Sampler
    is_correlated: bool

    def carry_shape(self, chains: int) -> tuple[int, ...]:
        """Return the shape of what carries over: a power gain, or the two parts of a scattered gain."""
        network = self.frames.network
        parts = 2 if self.frames.fading is Rician else 1
        return (parts, network.nodes, network.relays + 1, chains) if self.is_correlated else (1, chains)

    def step(
        self, inputs: ChainInputs, step: Int[Array, ""], last: Float[Array, "*carried chains"]
    ) -> tuple[Draws, Float[Array, "*carried chains"]]:
        """Draw this `step` of those that the inputs stand for, after the `last` gains of the one before."""
        chains = last.shape[-1]
        given = inputs.frames
        *seed, first_step, first_group = given.first_key
        number = first_step + step.astype(jnp.uint32)
        groups = first_group + np.arange(chains // GROUP, dtype=np.uint32)
        key_data = jnp.stack(jnp.broadcast_arrays(*seed, number, groups), axis=1)
        gains = given.samples
        if gains is not None:
            gains = jax.lax.dynamic_slice_in_dim(gains, step * chains, chains, -1)
        if self.is_correlated:
            correlation = jnp.where(number == 0, 0, inputs.frame_correlation)  # so it starts stationary
            law = self.frames.law(given)
            drift = partial(self._rician, law) if isinstance(law, Rician) else self._rayleigh
            gains, last = by_group(
                partial(drift, correlation, given.time_correlation), group_keys(key_data), last
            )
        return self.frames.of_groups(given._replace(samples=gains), key_data), last

    def _rayleigh(
        self, between: OfLinks, within: OfLinks, keys: GroupKeys, last: Float[Array, "1 *links"]
    ) -> tuple[Float[Array, "times *links"], Float[Array, "1 *links"]]:
        gains = materialize(drifted(last[0], between, keys.gains))[None]
        if self.frames.changing:
            rounds = self.frames.network.max_rounds
            later = later_gains(rayleigh, gains[0], keys.gains, keys.drift, rounds, within)
            gains = jnp.concatenate([gains, later])
        return gains, gains[-1:]

    def _rician(
        self, law: Rician, between: OfLinks, within: OfLinks, keys: GroupKeys, last: Float[Array, "2 *links"]
    ) -> tuple[Float[Array, "times *links"], Float[Array, "2 *links"]]:
        shape = last.shape[1:]
        scattered, first = law.drifted(
            between, (last[0], last[1]), materialize(complex_normal(keys.gains, shape))
        )
        gains = first[None]
        if self.frames.changing:
            fresh = complex_normal(keys.drift, (self.frames.network.max_rounds, *shape))
            scattered, later = jax.lax.scan(partial(law.drifted, within), scattered, fresh)
            gains = jnp.concatenate([gains, later])
        return gains, jnp.stack(scattered)
