"""The rates among which link adaptation chooses, and the way that it searches them."""

import math
from dataclasses import dataclass

from .._errors import InputError
from .._results.measures import correlation_time
from .._scenario.chains import FEWEST_CHAINS, chain_shape, with_memory
from .._scenario.keys import per_source
from .._scenario.scenario import Scenario
from .._statistics.counts import Rates

_FEW_COMBINATIONS = 512
_PLANNING_FRAMES = 100_000
_MOST_PLANNING_FRAMES = 10**7  # unless asked for
_OUTAGES_TO_SEE = 200  # at the limit, so that its interval is within about 15%
FEWEST_OUTAGES = 10  # at the limit, so that a rate with no outage is within it
_MAX_COMBINATIONS = 100_000


@dataclass(frozen=True)
class RatePlan:
    """How link adaptation chooses the rates at one point.

    Attributes:
        choices: The rates on offer to each source, in rising order.
        per_source: Whether each source gets its own rate.
        search: The scenario's `rate_search`.
        max_outage: The limit on each source's outage, if there is one.
        frames: The frames on which the rates are compared.
        doubt: A warning, if they hold too few bursts of outages for `max_outage`.
    """

    choices: tuple[Rates, ...]
    per_source: bool
    search: str
    max_outage: tuple[float, ...] | None
    frames: int
    doubt: str = ""

    @property
    def combinations(self) -> int:
        return math.prod(map(len, self.choices)) if self.per_source else len(self.common_rates())

    @property
    def is_exhaustive(self) -> bool:
        if self.search == "auto" or not self.per_source:
            return not self.per_source or self.combinations <= _FEW_COMBINATIONS
        return self.search == "full"

    def common_rates(self) -> list[Rates]:
        shared = set(self.choices[0]).intersection(*self.choices)
        return [(rate,) * len(self.choices) for rate in sorted(shared)]


def _longest_bursts(scenario: Scenario) -> tuple[float, float]:
    """Return the frames that an outage may last through the fading, and through that or any memory."""
    length = scenario.chain_length or 1
    fade = min(correlation_time(scenario), length)
    return fade, length if with_memory(scenario) else fade


def rate_plan(scenario: Scenario) -> RatePlan | None:
    if scenario.rate_choices is None:
        return None
    rates = sorted(set(scenario.rate_choices))
    floors = per_source(scenario, scenario.min_rate or (0.0,))
    if max(floors) > rates[-1]:
        raise InputError(f"min_rate: {max(floors):g} is above all the rate_choices, so nothing is feasible")
    limits = scenario.max_outage and per_source(scenario, scenario.max_outage)
    frames = scenario.planning_frames or _PLANNING_FRAMES
    doubt = ""
    if limits and scenario.sampling == "plain":
        wanted = math.ceil(_OUTAGES_TO_SEE / min(limits))
        fade, burst = _longest_bursts(scenario)
        fewest = math.ceil(FEWEST_OUTAGES * burst / min(limits))
        in_bursts = max(math.ceil(wanted * fade), fewest)
        frames = scenario.planning_frames or max(frames, min(in_bursts, _MOST_PLANNING_FRAMES))
        if frames < fewest and scenario.channels is None:
            doubt = (
                f"max_outage: outages may come in bursts of {burst:,.0f} frames, so {frames:,} planning "
                f"frames may choose the wrong rates, or none; set planning_frames to {fewest} or more"
            )
        if frames * min(limits) < FEWEST_OUTAGES:
            raise InputError(
                f"max_outage: {min(limits):g} cannot be checked on {frames:,} planning frames; "
                f"set planning_frames to about {wanted:.0e}, or use sampling = importance"
            )
    if shape := chain_shape(scenario):
        frames = (
            max(frames, FEWEST_CHAINS * shape.length)
            if scenario.channels is None
            else shape.frames_in(frames)
        )
    choices = tuple(tuple(rate for rate in rates if rate >= floor) for floor in floors)
    plan = RatePlan(choices, scenario.adaptation == "per-source", scenario.rate_search, limits, frames, doubt)
    if plan.is_exhaustive and plan.combinations > _MAX_COMBINATIONS:
        raise InputError(
            f"rate_search: a full search is limited to {_MAX_COMBINATIONS:,} combinations, "
            f"and there are {plan.combinations:,}; use best-response"
        )
    return plan
