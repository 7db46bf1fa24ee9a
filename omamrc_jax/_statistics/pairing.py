"""The difference of two estimates that share their draws, when no tally holds both.

The interval is Zou and Donner's method of variance estimates recovery (Statistics in Medicine 27, 2008). It
joins the two intervals by the correlation of their errors, so it keeps their skew where events are rare.
"""

import math

import numpy as np
from jaxtyping import Float

from .estimates import TAIL, Estimate, Z


def _correlation(running: Float[np.ndarray, "batches 2"]) -> tuple[float, int]:
    """Return the correlation of two estimates' errors, and the degrees of freedom behind it.

    The step that the k-th batch makes, times √(k(k − 1)), is a recursive residual. These are uncorrelated,
    and each has the variance of one batch's effect.
    """
    counts = np.arange(2, len(running) + 1)
    with np.errstate(invalid="ignore"):
        residuals = np.diff(running, axis=0) * np.sqrt(counts * (counts - 1))[:, None]
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    sizes = np.sqrt((residuals**2).sum(axis=0))
    if len(residuals) < 2 or not sizes.all():
        return 0, len(residuals)
    return min(float((residuals / sizes).prod(axis=1).sum()), 1), len(residuals)


def paired_difference(first: Estimate, second: Estimate, running: Float[np.ndarray, "batches 2"]) -> Estimate:
    """Estimate `first` less `second`, given the values that both had after each of some equal batches."""
    from scipy.special import stdtrit  # slow to import

    correlation, freedom = _correlation(running)
    student = (stdtrit(freedom, 1 - TAIL) / Z) ** 2 if correlation else 1
    size = max(abs(first.value), abs(second.value))

    def reach(one: float, other: float) -> float:
        # The frames may have shown no difference at all. Of a chance, this is the effect of a few events.
        unseen = min(one * other / size, min(one, other)) if size else 0
        apart = 2 * one * other * min((1 - correlation) * student, 2)
        return math.sqrt((one - other) ** 2 + apart + unseen**2)

    value = first.value - second.value
    return Estimate(
        value,
        value - reach(first.value - first.low, second.high - second.value),
        value + reach(first.high - first.value, second.value - second.low),
    )
