"""The mutual information of a link, in bits per channel use, from its SNR."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import Chebyshev, Polynomial

from .. import _names as names
from .._errors import parsed
from .._xla.numerics.series import Coefficients, horner, log2_of_one_plus
from .constellations import CONSTELLATIONS, information_moments
from .usage import usage

InformationLaw: TypeAlias = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]


@jax.custom_jvp
@jax.jit
def gaussian_information(snr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return I = log2(1 + snr)."""
    return log2_of_one_plus(jnp.asarray(snr, jnp.float32))


# That logarithm works on the bits of a float, through which no derivative passes.
gaussian_information.defjvps(lambda change, _, snr: change / (1 + snr) * np.float32(np.log2(np.e)))


@dataclass(frozen=True)
class _Fit:
    """A constellation's curves as polynomials in the Gaussian capacity c, up to saturation."""

    bits: float
    saturation: float  # the c beyond which I is within 1e-6 of `bits`
    information: Coefficients  # I / c, so that the relative error stays small at low SNR
    dispersion: Coefficients  # V / c

    def evaluate(self, curve: Coefficients, capacity: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        capacity = jnp.minimum(capacity, self.saturation)
        return capacity * horner(curve, capacity * (2 / self.saturation) - 1)


@cache
def _fit(modulation: str) -> _Fit:
    points = CONSTELLATIONS[modulation]
    distances = np.abs(points[:, None] - points)
    saturation = float(np.log2(1 + 56 / distances[distances > 0].min() ** 2))
    x = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
    capacity = saturation * (1 + x) / 2
    moments = np.array([information_moments(points, 2**c - 1) for c in capacity])
    information, dispersion = (
        Chebyshev.fit(x, curve / capacity, 14, domain=[-1, 1]).convert(kind=Polynomial).coef
        for curve in moments.T
    )
    return _Fit(float(np.log2(len(points))), saturation, information, dispersion)


@dataclass(frozen=True)
class Modulation:
    """The mutual information of an input alphabet, less an optional finite-length back-off.

    The back-off is the normal approximation √(V/n)·Q⁻¹(ε), with V the alphabet's dispersion.
    """

    name: str = "gaussian"
    blocklength: int | None = None
    block_error: float | None = None

    def __call__(self, snr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        information = gaussian_information(snr)
        if self.name != "gaussian":
            fit = _fit(self.name)
            # No finite SNR carries the alphabet's full size, so a rate equal to it must fail.
            ceiling = np.nextafter(np.float32(fit.bits), np.float32(0))
            information = jnp.minimum(fit.evaluate(fit.information, information), ceiling)
        if self.blocklength is None or self.block_error is None:
            return information
        back_off = -NormalDist().inv_cdf(self.block_error) / self.blocklength**0.5
        return jnp.maximum(information - back_off * jnp.sqrt(self.dispersion(snr)), 0)

    def dispersion(self, snr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return V, the variance of the information density, in bits² per channel use."""
        if self.name == "gaussian":
            share = snr / (1 + snr)
            return share * (2 - share) * np.float32(np.log2(np.e) ** 2)
        fit = _fit(self.name)
        return jnp.maximum(fit.evaluate(fit.dispersion, gaussian_information(snr)), 0)


def mutual_information(
    snr: Float[ArrayLike, "*shape"], modulation: str = "gaussian"
) -> Float[Array, "*shape"]:
    """Give the mutual information of a link, in bits per channel use. It can be differentiated in both modes.

    Args:
        snr: Linear SNRs, in any shape. A negative one, as a value in dB may be, gives NaN.
        modulation: "gaussian" for log2(1 + snr), or an alphabet such as "16qam".

    Returns:
        An array of the shape of `snr`.

    Raises:
        InputError: If the modulation is unknown.

    Examples:
        >>> omamrc.mutual_information([0.0, 1.0, 3.0]).tolist()
        [0.0, 1.0, 2.0]
    """
    law = Modulation(
        parsed("modulation", names.resolve, modulation, names.MODULATIONS, names.MODULATION_ALIASES)
    )
    usage().modulations.add(law.name)
    snr = jnp.asarray(snr, jnp.float32)
    return jnp.where(snr >= 0, law(snr), jnp.nan)
