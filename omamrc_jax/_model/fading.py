"""Fading laws: samplers of the power gain |h|², each of mean 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .information import gaussian_information
from .rows import settle

FadingLaw: TypeAlias = Callable[[PRNGKeyArray, tuple[int, ...]], Float[Array, "*shape"]]


def split(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    """New keys from the key's random bits. JAX 0.10's own split of threefry4x32 outlasts a draw 20 times."""
    words = settle(jax.random.bits(key, (count, *jax.random.key_data(key).shape), jnp.uint32))
    return [jax.random.wrap_key_data(part, impl=jax.random.key_impl(key)) for part in words]


def exponential_from_bits(
    high: UInt32[Array, "*shape"], low: UInt32[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """An exponential variate from 64 random bits, with both tails resolved down to 2^-65.

    The top bit picks a tail, and the rest give the probability beyond the variate, so float32
    keeps its full relative precision there. A float32 uniform would stop at 2^-23.
    """
    fine = (low.astype(jnp.float32) + 0.5) * 2.0**-32
    tail = ((high & np.uint32(2**31 - 1)).astype(jnp.float32) + fine) * 2.0**-32
    upper = high >> 31 == 1
    odds = jnp.where(upper, 1 - tail, tail) / jnp.where(upper, tail, 1 - tail)
    return gaussian_information(odds) * np.float32(np.log(2))  # −ln(1 − u) = ln(1 + u/(1 − u))


def rayleigh(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Power gains of Rayleigh fading: exponential, of mean 1.

    >>> rayleigh(jax.random.key(0), (6, 4)).shape
    (6, 4)
    """
    # Folding in a counter yields 64 bits from one pass of the cipher; `bits` would take two.
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    words = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, counters))
    return exponential_from_bits(words[:, 0], words[:, 1]).reshape(shape)


@dataclass(frozen=True)
class Rician:
    """A line of sight that carries `k` times the scattered power."""

    k: float

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        power_key, phase_key = split(key, 2)
        scattered = jnp.sqrt(rayleigh(power_key, shape))
        angle = jax.random.uniform(phase_key, shape, jnp.float32, 0, np.pi / 2)
        # The law of cosines as a sum of squares, so that deep fades do not cancel to noise.
        sight = self.k**0.5
        power = (sight - scattered) ** 2 + 4 * sight * scattered * jnp.sin(angle) ** 2
        return power / (1 + self.k)


@dataclass(frozen=True)
class Nakagami:
    """Gamma-distributed power of shape `m`."""

    m: float

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        # Gamma(m) = Gamma(m+1)·U^(1/m). The second factor makes the deep fades, so it gets 64 bits.
        gamma_key, depth_key = split(key, 2)
        depth = jnp.exp(-rayleigh(depth_key, shape) / self.m)
        return _gamma(gamma_key, self.m + 1, shape) * depth / self.m


def _gamma(key: PRNGKeyArray, order: float, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Marsaglia and Tsang's rejection method, on whole arrays; `jax.random.gamma` is serial on CPU."""
    offset = order - 1 / 3

    def attempt(carry: tuple[PRNGKeyArray, Array]) -> tuple[PRNGKeyArray, Array]:
        key, normal_key, uniform_key = split(carry[0], 3)
        normal = jax.random.normal(normal_key, shape, jnp.float32)
        step = normal / (9 * offset) ** 0.5
        log_ratio = normal**2 / 2 + offset * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
        uniform = jax.random.uniform(uniform_key, shape, jnp.float32)
        accepted = (carry[1] < 0) & (step > -1) & (uniform < jnp.exp(log_ratio))
        return key, jnp.where(accepted, offset * (1 + step) ** 3, carry[1])

    undrawn = jnp.full(shape, -1, jnp.float32)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] < 0), attempt, (key, undrawn))[1]
