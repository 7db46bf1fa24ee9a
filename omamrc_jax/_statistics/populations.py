"""The mean and the quantiles of a population, from some of its members that are each known only roughly."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from .estimates import TAIL, Estimate


def mean_of(members: Float[np.ndarray, "members 3"], streams: Sequence[Hashable]) -> Estimate:
    """Estimate the mean, from each member's value and interval, and the random numbers that measured it.

    The interval is Student's, and reaches further on the side of a skew, by Johnson's correction. The spread
    shows the errors of independent members. Members that share a stream may all err the same way, so their
    own errors are added.
    """
    from scipy.special import stdtrit  # slow to import

    values = members[:, 0]
    count = len(values)
    mean = values.mean() if np.ptp(values) else values[0]
    deviation = np.sqrt(((values - mean) ** 2).sum() / (count - 1))
    skew = np.mean(((values - mean) / deviation) ** 3) if deviation else 0
    quantile = stdtrit(count - 1, 1 - TAIL)
    correction = skew * (2 * quantile**2 + 1) / (3 * np.sqrt(count))  # twice his, as a sample understates it
    spread = (quantile + np.maximum([-correction, correction], 0)) * deviation / np.sqrt(count)

    errors = np.abs(members[:, 1:] - values[:, None]) / count
    groups = [errors[[each == stream for each in streams]] for stream in Counter(streams)]
    alone = sum(group[0] ** 2 for group in groups if len(group) == 1)
    shared = sum(group.sum(axis=0) ** 2 for group in groups if len(group) > 1)
    below, above = np.sqrt(np.maximum(spread**2, alone) + shared)
    return Estimate(mean, mean - below, mean + above)


def quantile_of(members: Float[np.ndarray, "members 3"], share: float) -> Estimate:
    """Estimate a quantile, between two order statistics of the members' own lower and upper ends.

    An end is infinite if the members are too few to bound it.
    """
    from scipy.stats import quantile_test  # slow to import

    values, lows, highs = members.T
    low = quantile_test(lows, p=share).confidence_interval(1 - 2 * TAIL).low
    high = quantile_test(highs, p=share).confidence_interval(1 - 2 * TAIL).high
    return Estimate(
        np.quantile(values, share), -np.inf if np.isnan(low) else low, np.inf if np.isnan(high) else high
    )
