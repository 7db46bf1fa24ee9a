"""The share of the gap from the paper's strategies to the upper bound that a scheme closes."""

import numpy as np

from ..._errors import InputError
from ..._schedulers.catalogue import BOUND, PAPERS_OWN
from ..._statistics.estimates import Estimate, Linearised, Values
from ..._statistics.tally import Tally
from ..record import Record, measures


def _against_the_best(
    tally: Tally, ours: Linearised, top: Linearised, rivals: list[Linearised], share: Values
) -> Estimate:
    """Estimate (ours − best) − share·(bound − best), with each end from the worst of the rivals."""
    each = [tally.interval(ours.minus(top, share).minus(rival, 1 - share)) for rival in rivals]
    return Estimate(*np.where(np.less_equal(share, 1), np.min(each, axis=0), np.max(each, axis=0)))


def _share(gain: Values, gap: Estimate, residual: Estimate) -> Estimate:
    """Estimate the share, which is off by the residual over the true gap; that may be as low as `gap.low`."""
    share = gain / gap.value
    least = np.maximum(gap.low, 0)
    return Estimate(
        share,
        share + np.minimum(residual.low, -1e-300) / least,
        share + np.maximum(residual.high, 1e-300) / least,
    )


@np.errstate(all="ignore")
def gap_closed(record: Record, scheme: int) -> tuple[Estimate, dict[int, Estimate]]:
    """Return Σ(ours − best) / Σ(bound − best) over the sweep, and at each point that has a clear gap."""
    strategies = list(record.scenario.strategies.values())
    rivals = [index for index, strategy in enumerate(strategies) if strategy in PAPERS_OWN]
    if not rivals or BOUND not in strategies:
        raise InputError("strategies: the gap closed needs upper-bound and Strategies 1 to 3 in the run")
    schemes = [scheme, strategies.index(BOUND), *rivals]
    # Normalized throughputs at different rates do not compare.
    among = [
        at for at, point in enumerate(record.points) if len({point.rates[each] for each in schemes}) == 1
    ]

    per_point: dict[int, Estimate] = {}
    groups = []
    gains = 0.0
    gaps = np.zeros(3)
    for where, each in measures(record.grid, schemes, among):
        tally = each[0].tally
        (ours, top, *others) = (measured.linearised("normalized_throughput") for measured in each)
        gain = ours.value - np.max([rival.value for rival in others], axis=0)
        gap = Estimate(*np.min([tally.interval(top.minus(rival)) for rival in others], axis=0))
        share = _share(gain, gap, _against_the_best(tally, ours, top, others, gain / gap.value))
        per_point |= {
            where[at]: share.at(at) for at in np.flatnonzero((gap.low > gap.value / 2) & (gap.value > 0))
        }
        groups.append((tally, ours, top, others))
        # The points share their draws. Adding their errors is safe at any correlation.
        gains = gains + gain.sum()
        gaps = gaps + np.maximum(gap, 0).sum(axis=1)
    if gaps[0] <= 0:
        return Estimate(np.nan, np.nan, np.nan), per_point
    residual = sum(np.sum(_against_the_best(*group, gains / gaps[0]), axis=1) for group in groups)
    return Estimate(
        *map(float, _share(gains, Estimate(*gaps), Estimate._make(np.asarray(residual))))
    ), per_point
