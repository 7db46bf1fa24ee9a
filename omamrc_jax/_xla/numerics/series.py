"""Polynomials, and a logarithm and a sine made of them, since XLA vectorises those better than its own."""

from math import factorial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

Coefficients: TypeAlias = Float[np.ndarray, " powers"]

_SQRT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))
_LOG2_SERIES = (
    Chebyshev.interpolate(lambda x: np.log1p(x) / x / np.log(2), 8, [0.5**0.5 - 1, 2**0.5 - 1])
    .convert(kind=Polynomial)
    .coef
)
_SINE_SERIES = np.array([n % 2 * (-1) ** (n // 2) * (np.pi / 2) ** n / factorial(n) for n in range(12)])


def horner(coefficients: Coefficients, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    value = x * np.float32(coefficients[-1]) + np.float32(coefficients[-2])
    for coefficient in coefficients[-3::-1]:
        value = value * x + np.float32(coefficient)
    return value


def sine(right_angles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return sin(πx/2) for |x| ≤ 1, within 3e-7 of its size."""
    return horner(_SINE_SERIES, right_angles)


def log2_of_one_plus(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return log2(1 + value) of a float32, within 3e-7 of its size. It is faster than `jnp.log1p`."""
    # 1 + value = 2^exponent · (1 + x), with 1 + x between √½ and √2.
    bits = jax.lax.bitcast_convert_type(1 + value, jnp.int32)
    exponent = (bits - _SQRT_HALF_BITS) >> 23
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    x = jnp.where(exponent == 0, value, mantissa - 1)
    return exponent.astype(jnp.float32) + x * horner(_LOG2_SERIES, x)
