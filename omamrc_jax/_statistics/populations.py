"""The mean and the quantiles of a population, from some of its members that are each known only roughly."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from .estimates import TAIL, Estimate

_ENOUGH_MEMBERS = 30  # effective ones, for a mean to be near normal
_EVEN_SHARE = 0.4  # of a smaller sample; an exponential law has 0.5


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
    numbers: dict[Hashable, int] = {}
    groups = [numbers.setdefault(stream, len(numbers)) for stream in streams]
    squares = np.transpose([np.bincount(groups, side) for side in errors.T]) ** 2
    is_alone = np.bincount(groups) == 1
    alone = squares[is_alone].sum(axis=0)
    shared = squares[~is_alone].sum(axis=0)
    below, above = np.sqrt(np.maximum(spread**2, alone) + shared)
    return Estimate(mean, mean - below, mean + above)


def rests_on_few(members: Float[np.ndarray, "members 3"]) -> bool:
    """Say whether a few members carry the mean, by Kish's effective sample size of their values.

    The sample has then likely missed larger ones, and no interval from it holds. Members that stand out by no
    more than their own errors are no such sign.
    """
    sizes = np.abs(members[:, 0])
    errors = np.abs(members[:, 1:] - members[:, :1])
    inwards, outwards = np.where(members[:, :1] < 0, errors[:, ::-1], errors).T
    if not (sizes - inwards).max() > np.median(sizes + outwards):
        return False
    sizes = sizes / sizes.max()
    return sizes.sum() ** 2 / (sizes**2).sum() < min(_ENOUGH_MEMBERS, _EVEN_SHARE * len(sizes))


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
