"""The tests of whether the means over chains are long-run means, and no longer show how the chains began."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from .chains import ChainTally
from .estimates import Linearised
from .windows import COUNTED_PARTS, Contrasts

_FALSE_ALARMS = 8e-4  # the chance that a settled row is called unsettled, over all its tests
_TESTS = 4  # of each column
_SLOW_DECAY = (0.2, 0.3)  # the share of an early drift that is left in each next window
_HARMLESS = 0.25  # of the half-width of an interval; a bias of that size leaves a coverage of 92%
_SURELY = 5  # standard errors of each of two parts
_ROUNDING = 1e-6  # of float32 numbers
_FEWEST_CYCLES = 4  # that the ends of the parts must mark off, for a period to explain a history
_LONGEST_PERIOD = 1000


class Settling(IntEnum):
    """What is known of a row's chains. The greatest that applies to any column stands for the row."""

    SETTLED = 0
    DRIFTING = 1
    CYCLING = 2
    UNTESTED = 3


class _Mean(NamedTuple):
    value: Float[np.ndarray, "rows *windows"]
    error: Float[np.ndarray, "rows *windows"]


def _mean(sums: Float[np.ndarray, "rows windows features features"], estimate: Linearised) -> _Mean:
    """Return the mean over the chains of each window's effect on an estimate, with its standard error."""
    slopes = {at: np.reshape(slope, (-1, 1)) for at, slope in estimate.slopes.items() if at}
    chains = np.maximum(sums[..., 0, 0], 1)
    zeros = np.zeros_like(chains)
    mean = sum((slope * sums[..., 0, at] for at, slope in slopes.items()), zeros) / chains
    square = sum(one * two * sums[..., at, to] for at, one in slopes.items() for to, two in slopes.items())
    return _Mean(mean, np.sqrt(np.maximum(square / chains - mean**2, 0) / np.maximum(chains - 1, 1)))


def _drifts(
    tally: ChainTally, estimates: Sequence[Linearised], harmless: Float[np.ndarray, "columns rows"]
) -> Bool[np.ndarray, "columns rows"]:
    """Say whether each mean depends on where the counting begins, by paired t-tests and Bonferroni's rule."""
    from scipy.special import stdtrit  # slow to import

    drifts = cast(np.ndarray, tally.drifts)
    change, error = np.transpose([_mean(drifts, each) for each in estimates], (1, 3, 0, 2))
    with np.errstate(all="ignore"):
        drift = Contrasts(*change[:-1])
        # An early drift matters only if it dies away slowly.
        is_slow = (drift.early / drift.start > _SLOW_DECAY[0]) & (drift.later / drift.early > _SLOW_DECAY[1])
        # Columns that say the same, such as the outages of a single source, are one test.
        scores = np.sort(
            np.nan_to_num(np.abs(change / error), posinf=0).sum(axis=0).astype(np.float32), axis=0
        )
    columns = np.maximum(np.count_nonzero(np.diff(scores, axis=0, prepend=0), axis=0), 1)
    freedom = np.maximum(drifts[..., 0, 0].T - 1, 1)
    limit = -stdtrit(freedom, _FALSE_ALARMS / 2 / _TESTS / columns)[:, None] * error
    rounding = _ROUNDING * np.abs([each.value for each in estimates])
    *is_sure, halves_differ = np.abs(change) > limit + rounding
    *is_large, halves_matter = np.abs(change) > harmless
    sure, large = Contrasts(*is_sure), Contrasts(*is_large)
    return (
        sure.to_the_end
        | (sure.start & sure.early & large.early & is_slow)
        | (sure.a_fifth & large.a_fifth)
        | (sure.one_frame & large.one_frame)
        | (halves_differ & halves_matter)
    )


def _repeats(part: _Mean, lengths: Int[np.ndarray, " parts"], slack: float) -> bool:
    """Say whether one row's parts fit a period of which the counted frames hold a whole number."""
    ends = np.r_[0, lengths.cumsum()]
    excess = (part.value - part.value @ lengths / ends[-1]) * lengths
    variances = (part.error * lengths) ** 2

    def fits(period: int) -> bool:
        alike = (np.flatnonzero(ends % period == phase) for phase in set(ends % period))
        cycles = [slice(*pair) for places in alike for pair in pairwise(places)]
        return len(cycles) >= _FEWEST_CYCLES and all(
            abs(excess[each].sum()) <= _SURELY * np.sqrt(variances[each].sum()) + slack for each in cycles
        )

    return any(fits(period) for period in range(2, _LONGEST_PERIOD) if ends[-1] % period == 0)


def _of_parts(
    tally: ChainTally, estimate: Linearised, harmless: Float[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Judge the counted parts of the history, which must agree but for whole cycles."""
    verdicts = np.full(len(harmless), Settling.SETTLED)
    if tally.history is None:
        return verdicts
    length = int(tally.frames[0] // tally.samples[0])
    counted = tally.history[:, -min(length, COUNTED_PARTS) :]
    lengths = (counted.frames[0] // counted.samples[0]).astype(int)
    value, error = _mean(counted.sums, estimate)
    if counted.offsets is not None:
        whole = counted.counts.shape[-1]
        for at in (at for at in estimate.slopes if at >= whole):
            value = value + np.reshape(estimate.slopes[at], (-1, 1)) * counted.offsets[..., at - whole]
    slack = harmless * length + _ROUNDING * np.abs(estimate.value) * length  # in the sum of a part
    margin = _SURELY * error + slack[:, None] / lengths / 2
    low, high = value - margin, value + margin
    rises = (low > np.minimum.accumulate(high, axis=1)).any(axis=1)
    falls = (high < np.maximum.accumulate(low, axis=1)).any(axis=1)
    for row in np.flatnonzero(rises | falls):
        if not _repeats(_Mean(value[row], error[row]), lengths, slack[row]):
            verdicts[row] = Settling.CYCLING if rises[row] and falls[row] else Settling.DRIFTING
    return verdicts


def settling(tally: ChainTally, estimates: Sequence[Linearised]) -> Int[np.ndarray, " rows"]:
    """Give each row its `Settling`, from all its measured columns. The rows have chains of one shape."""
    intervals = map(tally.interval, estimates)
    harmless = np.array([_HARMLESS * (high - low) / 2 for _, low, high in intervals])
    verdicts = [_of_parts(tally, *each) for each in zip(estimates, harmless, strict=True)]
    return np.max([*verdicts, *(Settling.DRIFTING * _drifts(tally, estimates, harmless))], axis=0)
