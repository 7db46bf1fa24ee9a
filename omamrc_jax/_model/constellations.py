"""Input alphabets of unit mean power, and their information density by quadrature."""

import numpy as np
from jaxtyping import Complex


def _psk(size: int) -> Complex[np.ndarray, " points"]:
    return np.exp(2j * np.pi * np.arange(size) / size)


def _qam(size: int) -> Complex[np.ndarray, " points"]:
    side = round(size**0.5)
    levels = np.arange(1 - side, side, 2)
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


CONSTELLATIONS = {
    "bpsk": _psk(2),
    "qpsk": _qam(4),
    "8psk": _psk(8),
    "16qam": _qam(16),
    "64qam": _qam(64),
    "256qam": _qam(256),
}


def information_moments(points: Complex[np.ndarray, " points"], snr: float) -> tuple[float, float]:
    """Return the mean and variance of log2 p(y|x)/p(y), for y = √snr·x + CN(0,1) noise."""
    nodes, weights = np.polynomial.hermite.hermgauss(48)
    weights = weights / np.sqrt(np.pi)
    levels = np.unique(points.real.round(12))
    if len(levels) ** 2 == len(points):  # a square grid is two independent real alphabets
        points = levels
        noise = nodes
        copies = 2
    else:
        noise = (nodes[:, None] + 1j * nodes).ravel()
        weights = np.kron(weights, weights)
        copies = 1
    offsets = np.sqrt(snr) * (points[:, None] - points)[..., None]
    likelihood_ratios = np.exp(np.abs(noise) ** 2 - np.abs(offsets + noise) ** 2)
    density = -np.log2(likelihood_ratios.mean(axis=1))
    mean = (density @ weights).mean()
    return copies * mean, copies * ((density - mean) ** 2 @ weights).mean()
