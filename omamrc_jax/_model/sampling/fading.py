"""Fading laws, which draw power gains |h|² of mean 1, and their change in time."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ..._xla.barrier import materialize
from ..._xla.numerics.lanes import two_at_a_time
from ..._xla.numerics.rejection import Pick, first_accepted
from ..._xla.numerics.series import sine
from ..information import gaussian_information

FadingLaw: TypeAlias = Callable[[PRNGKeyArray, tuple[int, ...]], Float[Array, "*shape"]]
Phasor: TypeAlias = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]  # real and imaginary parts
# One number, or one for each link with axes that broadcast against the gains.
OfLinks: TypeAlias = Float[Array, "..."]

_ABOVE_MINUS_ONE = np.nextafter(np.float32(-1), np.float32(0))


def split(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    """Split a key like `jax.random.split`, which costs as much as 20 draws for this generator."""
    words = jax.random.bits(key, (count * jax.random.key_data(key).size,), jnp.uint32)
    # Materialized, or every draw would work out its key again.
    words = materialize(words).reshape(count, -1)
    return [jax.random.wrap_key_data(part, impl=jax.random.key_impl(key)) for part in words]


def exponential_from_bits(
    high: UInt32[Array, "*shape"], low: UInt32[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Return an exponential variate from 64 random bits, with both tails resolved down to 2^-65.

    The top bit picks a tail, and the rest give the probability beyond the variate, so float32
    keeps its full relative precision there. A float32 uniform would stop at 2^-23.
    """
    return _exponential(_odds(high, low))


def _odds(high: UInt32[Array, "*shape"], low: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return u/(1 − u), for the uniform number u that these bits stand for."""
    fine = (low.astype(jnp.float32) + 0.5) * 2.0**-32
    tail = ((high & np.uint32(2**31 - 1)).astype(jnp.float32) + fine) * 2.0**-32
    upper = high >> 31 == 1
    return jnp.where(upper, 1 - tail, tail) / jnp.where(upper, tail, 1 - tail)


def _exponential(odds: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return gaussian_information(odds) * np.float32(np.log(2))  # −ln(1 − u) = ln(1 + u/(1 − u))


class SomeFrames(NamedTuple):
    """A stand-in for a key, which draws only some entries of a last axis of this `length`."""

    keys: PRNGKeyArray
    places: UInt32[Array | np.ndarray, " picks"]
    length: int


def _numbered(shape: tuple[int, ...], turn: UInt32[Array, ""] | int) -> UInt32[Array, "*shape"]:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + turn * math.prod(shape)


def _counters(
    key: PRNGKeyArray | SomeFrames, shape: tuple[int, ...], turn: UInt32[Array, ""] | int = 0
) -> UInt32[Array, "*shape"]:
    """Give a number to each entry that is drawn. Each `turn` gives other numbers."""
    if not isinstance(key, SomeFrames):
        return _numbered(shape, turn)
    rows = _numbered(shape[:-1], turn)[..., None]
    return rows * key.length + jnp.expand_dims(key.places, range(len(shape) - 1))


def _enciphered(
    key: PRNGKeyArray | SomeFrames, counters: UInt32[Array, "*shape"]
) -> tuple[UInt32[Array, "*shape"], ...]:
    """Draw 64 bits for each counter by folding it into the key, which takes one pass of the cipher."""
    fold_in: Callable[..., PRNGKeyArray] = jax.random.fold_in
    axes = counters.ndim
    if isinstance(key, SomeFrames):
        key = key.keys
        fold_in = jax.vmap(fold_in, (0 if key.ndim else None, 0))
        axes -= 1
    for _ in range(axes):
        fold_in = jax.vmap(fold_in, (None, 0))
    words = jax.random.key_data(fold_in(key, counters))
    return words[..., 0], words[..., 1]


def _random_words(
    key: PRNGKeyArray | SomeFrames, shape: tuple[int, ...], turn: UInt32[Array, ""] | int = 0
) -> tuple[UInt32[Array, "*shape"], ...]:
    return _enciphered(key, _counters(key, shape, turn))


@partial(jax.jit, static_argnums=1)  # one operation at a time, a cipher can be a thousand times slower
def _exponentials(key: PRNGKeyArray | SomeFrames, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    return exponential_from_bits(*_random_words(key, shape))


def rayleigh(key: PRNGKeyArray | SomeFrames, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Draw power gains `|h|²` of Rayleigh fading, which are exponential with mean 1.

    Args:
        key: A JAX random key.
        shape: The shape of the result.

    Returns:
        Independent gains, with both tails resolved down to a chance of 2^-65.

    Examples:
        >>> omamrc.rayleigh(jax.random.key(0), (6, 4)).shape
        (6, 4)
    """
    return _exponentials(key, (shape,) if isinstance(shape, int) else tuple(shape))


@partial(jax.jit, static_argnums=1)
def quick_rayleigh(key: PRNGKeyArray | SomeFrames, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Draw the same gains as `rayleigh`, in the way that suits a kernel."""
    return _exponential(two_at_a_time(lambda some: _odds(*_enciphered(key, some)), _counters(key, shape)))


def complex_normal(key: PRNGKeyArray | SomeFrames, shape: tuple[int, ...]) -> Phasor:
    """Draw circular Gaussian gains of unit power."""
    real, imaginary = (
        ((word >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1 for word in _random_words(key, shape)
    )
    return jax.lax.erf_inv(real), jax.lax.erf_inv(imaginary)


def drifted(
    gain: Float[Array, "*shape"],
    correlation: OfLinks,
    key: PRNGKeyArray | SomeFrames,
    turn: UInt32[Array, ""] | int = 0,
    power: Float[Array, "*shape"] | None = None,
) -> Float[Array, "*shape"]:
    """Return |ρ·h + √(1−ρ²)·w|² from |h|²: the next round's power gain, or a noisy estimate of this one.

    w has the mean `power` of h, by default 1. It is circular, so only its power and its angle to h are drawn.
    """
    depth, turning = (
        (word.astype(jnp.float32) + 0.5) * 2.0**-32 for word in _random_words(key, gain.shape, turn)
    )
    fresh = -np.float32(np.log(2)) * gaussian_information(-jnp.minimum(depth, 1 - 2.0**-24))  # −ln(1 − u)
    kept = correlation**2 * gain
    added = (1 - correlation) * (1 + correlation) * fresh
    cross = 2 * jnp.sqrt(kept * added)
    if power is not None:
        added = added * power
        cross = cross * jnp.sqrt(power)
    cosine = sine(2 * turning - 1)  # of a uniform angle
    return jnp.maximum(kept + added + cross * cosine, 0)


def later_gains(
    law: FadingLaw,
    first: Float[Array, "*shape"],
    first_key: PRNGKeyArray,
    key: PRNGKeyArray,
    rounds: int,
    correlation: OfLinks,
) -> Float[Array, "rounds *shape"]:
    """Return the power gains in each round, after the `first` that `law` drew from `first_key`.

    Under Rayleigh and Rician fading the scattered part drifts. Other laws are drawn afresh.
    A link with a `correlation` of 1 keeps exactly its first gain.
    """
    shape = first.shape
    if law is rayleigh:
        # Stacking the gain that comes in, and not the one that goes out, has XLA run the cipher once a round.
        turns = jnp.arange(rounds, dtype=jnp.uint32)
        last, earlier = jax.lax.scan(
            lambda gain, turn: (drifted(gain, correlation, key, turn), gain), first, turns
        )
        return jnp.concatenate([earlier[1:], last[None]])
    if isinstance(law, Rician):
        radius, angle = law.scattering(first_key, shape)
        scattered = (radius * sine(2 * angle - 1), radius * sine(2 * jnp.minimum(angle, 1 - angle)))
        fresh = complex_normal(key, (rounds, *shape))
        _, later = jax.lax.scan(partial(law.drifted, correlation), scattered, fresh)
    else:
        later = jax.lax.map(lambda key: law(key, shape).astype(jnp.float32), jnp.stack(split(key, rounds)))
    return jnp.where(correlation[None] == 1, first[None], later) if correlation.ndim else later


class Rician(NamedTuple):
    """Fading with a line of sight that carries `k` times the scattered power.

    Its density times e^(−λg) is again Rician. The line of sight is then multiplied by a *scale*
    s = 1/(1 + λ/(1 + K)), and the scattered part by √s. Importance sampling draws from that law.
    """

    k: OfLinks

    @staticmethod
    def scattering(key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Give the scattered part's length, and its angle/π from the point opposite the line of sight."""
        power_key, phase_key = split(key, 2)
        angle = jax.random.uniform(phase_key, shape, jnp.float32)
        return jnp.sqrt(quick_rayleigh(power_key, shape)), materialize(angle)

    def _gain(self, sight: OfLinks, scattered: Array, angle: Array) -> Float[Array, "*shape"]:
        # The law of cosines as a sum of squares, so that deep fades do not cancel to noise.
        return ((sight - scattered) ** 2 + 4 * sight * scattered * sine(angle) ** 2) * (1 / (1 + self.k))

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        return self._gain(jnp.sqrt(self.k), *self.scattering(key, shape))

    def drifted(
        self, correlation: OfLinks, scattered: Phasor, fresh: Phasor
    ) -> tuple[Phasor, Float[Array, "*shape"]]:
        """Return the scattered part ρ·h + √(1−ρ²)·w, and the power gain that goes with it."""
        rest = jnp.sqrt((1 - correlation) * (1 + correlation))
        real, imaginary = (correlation * old + rest * new for old, new in zip(scattered, fresh, strict=True))
        return (real, imaginary), ((jnp.sqrt(self.k) + real) ** 2 + imaginary**2) * (1 / (1 + self.k))

    @property
    def equivalent_m(self) -> OfLinks:
        """The m of the Nakagami law whose gain has the same variance."""
        return (self.k + 1) ** 2 / (2 * self.k + 1)

    def scale_for(self, mean: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return the scale at which the gain has this `mean`, which is (K·s² + s)/(1 + K)."""
        power = mean * (1 + self.k)
        return jnp.where(mean < 1, 2 * power / (1 + jnp.sqrt(1 + 4 * self.k * power)), 1)

    def faded(self, scale: Array, gain: Array, scattering: Array | None) -> Float[Array, "*shape"]:
        """Turn a draw of the true law, given by its `scattering`, into one at this `scale`."""
        assert scattering is not None
        return self._gain(scale * jnp.sqrt(self.k), jnp.sqrt(scale) * scattering[0], scattering[1])

    def log_ratio(self, scale: Array, gain: Array) -> Float[Array, "*shape"]:
        """Return the log density of a `gain` at this `scale`, relative to its true density."""
        return (1 - scale) * (self.k - gain * ((1 + self.k) / scale)) - jnp.log(scale)


class Nakagami(NamedTuple):
    """Fading with a gamma-distributed power of shape `m`.

    Its density times e^(−λg) is that of the gain times a *scale* s = 1/(1 + λ/m). The methods that it shares
    with `Rician` mean the same.
    """

    m: OfLinks

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        # Gamma(m) = Gamma(m+1)·U^(1/m). The second factor makes the deep fades, so it gets 64 bits.
        gamma_key, depth_key = split(key, 2)
        depth = jnp.exp(-quick_rayleigh(depth_key, shape) * (1 / self.m))
        return _gamma(gamma_key, self.m + 1, shape) * depth * (1 / self.m)

    @property
    def equivalent_m(self) -> OfLinks:
        return self.m

    def scale_for(self, mean: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return mean

    def faded(self, scale: Array, gain: Array, scattering: Array | None) -> Float[Array, "*shape"]:
        return scale * gain

    def log_ratio(self, scale: Array, gain: Array) -> Float[Array, "*shape"]:
        return self.m * (gain * (1 - 1 / scale) - jnp.log(scale))


def _gamma(key: PRNGKeyArray, order: OfLinks, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Draw by Marsaglia and Tsang's method."""
    offsets = order - 1 / 3
    strides = 1 / jnp.sqrt(9 * offsets)

    def attempt(key: PRNGKeyArray, pick: Pick) -> tuple[PRNGKeyArray, Array]:
        key, normal_key, uniform_key = split(key, 3)
        offset, stride = (
            pick(jnp.broadcast_to(each, shape)) if each.ndim else each for each in (offsets, strides)
        )
        centred = pick(jax.random.uniform(normal_key, shape, jnp.float32, _ABOVE_MINUS_ONE))
        normal = np.float32(2**0.5) * jax.lax.erf_inv(centred)
        step = normal * stride
        log_ratio = normal**2 / 2 + offset * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
        uniform = pick(jax.random.uniform(uniform_key, shape, jnp.float32))
        accepted = (step > -1) & (uniform < jnp.exp(log_ratio))
        return key, jnp.where(accepted, offset * (1 + step) ** 3, -1)

    return first_accepted(attempt, shape, key)
