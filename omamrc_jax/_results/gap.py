"""How much of the gap between the paper's strategies and the upper bound a scheduler closes."""

import numpy as np

from .._errors import InputError
from .._schedulers.catalogue import BOUND, PAPERS_OWN
from .._statistics.estimates import Estimate, Z, interval, variance
from .record import Record


def gap_closed(record: Record, player: int) -> tuple[Estimate, list[Estimate | None]]:
    """Σ(ours − best) / Σ(bound − best) over the sweep, and that ratio at each point."""
    strategies = list(record.scenario.strategies.values())
    rivals = [index for index, strategy in enumerate(strategies) if strategy in PAPERS_OWN]
    if not rivals or BOUND not in strategies:
        raise InputError("strategies: the gap closed needs upper-bound and Strategies 1 to 3 in the run")
    bound = strategies.index(BOUND)

    terms = {}
    for index, cell in enumerate(record.cells):
        estimators = cell.estimators(player, bound, *rivals)
        if (
            len({each.rates for each in estimators}) == 1
        ):  # normalized throughputs at different rates do not compare
            ours, top, *others = (each.linearised("normalized_throughput") for each in estimators)
            best = max(others, key=lambda estimate: estimate.value)
            terms[index] = (estimators[0].tally, ours.minus(best), top.minus(best))

    def ratio(indices: list[int]) -> Estimate:
        chosen = [terms[index] for index in indices]
        whole = sum(gap.value for *_, gap in chosen)
        if whole <= 0:
            return Estimate(np.nan, np.nan, np.nan)
        share = sum(gain.value for _, gain, _ in chosen) / whole
        # The points share their draws. Adding their standard errors is safe at any correlation.
        error = sum(
            (variance(tally, gain.slope - share * gap.slope) / tally.frames) ** 0.5
            for tally, gain, gap in chosen
        )
        return Estimate(share, share - Z * error / whole, share + Z * error / whole)

    clear = [
        index for index, (tally, _, gap) in terms.items() if interval(tally, gap).low > gap.value / 2 > 0
    ]
    return ratio(list(terms)), [
        ratio([index]) if index in clear else None for index in range(len(record.points))
    ]
