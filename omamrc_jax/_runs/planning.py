"""Slow link adaptation, which chooses rates on frames that are never reported."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import inf
from typing import Any, TypeAlias

import numpy as np

from .._assembly.assembly import Assembly
from .._assembly.rate_plans import FEWEST_OUTAGES, RatePlan
from .._engine.counter import Counter
from .._model.sampling.draws import Stream
from .._results.measures import Measures
from .._statistics.counts import Rates

Merit: TypeAlias = tuple[float, float]  # minus the excess outage, then the throughput

_RANDOM_STARTS = 3
_SCOUTING_SHARE = 8  # the climbs from all the starts use one in this many frames
_MAX_PAIR_MOVES = 24
_TRIED_TOGETHER = 256  # rates and points, which then share their draws


def points_at_once(plan: RatePlan) -> int:
    return max(1, _TRIED_TOGETHER // plan.combinations) if plan.is_exhaustive else 1


@dataclass(frozen=True)
class Planner:
    """A chooser of the rates at some points of an assembly.

    Attributes:
        counter: Counts the frames.
        assembly: What is played.
        plan: The rates on offer, and how to search them.
        places: The indices of the points.
        alpha: The length of a round, which is the same at all of them.
        tick: Is called after each dispatch.
    """

    counter: Counter
    assembly: Assembly
    plan: RatePlan
    places: Sequence[int]
    alpha: float
    tick: Callable[[], object]

    def choose(self) -> list[tuple[Rates | None, ...]]:
        """Give each scheme's best rates at each point, or None where no choice keeps within `max_outage`."""
        plan = self.plan
        schemes = range(len(self.assembly.schemes))
        if plan.is_exhaustive:
            candidates = list(product(*plan.choices)) if plan.per_source else plan.common_rates()
            tables = self.merits(candidates, schemes, plan.frames)
        else:
            tables = [[self._best_response(scheme)] for scheme in schemes]

        def best(table: dict[Rates, Merit]) -> Rates | None:
            return winner if table[winner := max(table, key=table.__getitem__)][0] == 0 else None

        return [tuple(map(best, point)) for point in zip(*tables, strict=True)]

    def merits(
        self, candidates: Sequence[Rates], schemes: Sequence[int], frames: int
    ) -> list[list[dict[Rates, Merit]]]:
        """Return the merit of each candidate, for each of these schemes and at each point."""
        tried = [*candidates] * len(self.places)
        everyone = range(len(self.assembly.schemes))
        rates = [[candidate if scheme in schemes else None for scheme in everyone] for candidate in tried]
        points = self.assembly.points(np.repeat(self.places, len(candidates)), rates)
        tally = self.counter.total(points, Stream.PLANNING, 0, frames, lambda _: self.tick())

        def tables(scheme: int) -> list[dict[Rates, Merit]]:
            measured = Measures(
                tally, self.assembly.features, scheme, np.array(tried), np.full(len(tried), self.alpha)
            )
            # The top of the interval must fit, so that the limit also holds on other frames.
            limits = zip(measured.named("outage_").values(), self.plan.max_outage or (), strict=False)
            excess = np.zeros(len(tried))
            for at, limit in limits:
                # A burst that no chain met must not rule out every rate, if the chains are few.
                burst = np.minimum(measured.burst, np.maximum(tally.frames * limit / FEWEST_OUTAGES, 1))
                excess += np.log(np.maximum(tally.chance(at, burst).high / limit, 1))
            merits = np.stack([-excess, measured.linearised("throughput").value], axis=1).reshape(
                -1, len(candidates), 2
            )
            table: Any = merits.tolist()
            return [dict(zip(candidates, map(tuple, point), strict=True)) for point in table]

        return list(map(tables, schemes))

    def _best_response(self, scheme: int) -> dict[Rates, Merit]:
        """Climb from several starts on a share of the frames, then from the best ends on all."""
        choices = self.plan.choices
        generator = np.random.default_rng(0)
        scout = _Climber(self, scheme, max(1, self.plan.frames // _SCOUTING_SHARE))
        lowest, highest = (tuple(rates[end] for rates in choices) for end in (0, -1))
        starts = [scout.best_of([lowest, *self.plan.common_rates()]), lowest, highest]
        starts += [
            tuple(rates[generator.integers(len(rates))] for rates in choices) for _ in range(_RANDOM_STARTS)
        ]
        ends = [scout.climb(start, stride=inf) for start in starts]
        judge = _Climber(self, scheme, self.plan.frames)
        judge.climb(judge.best_of([lowest, *self.plan.common_rates(), *ends]), stride=1)
        return judge.merits


class _Climber:
    """Coordinate ascent on one fixed set of frames, so that it always ends."""

    def __init__(self, planner: Planner, scheme: int, frames: int) -> None:
        self._planner = planner
        self._scheme = scheme
        self._frames = frames
        self.merits: dict[Rates, Merit] = {}

    def best_of(self, candidates: Sequence[Rates]) -> Rates:
        new = [rates for rates in dict.fromkeys(candidates) if rates not in self.merits]
        if new:
            self.merits |= self._planner.merits(new, [self._scheme], self._frames)[0][0]
        return max(candidates, key=self.merits.__getitem__)

    def _moves(self, rates: Rates, sources: Iterable[int], stride: float) -> list[Rates]:
        """List `rates` itself, and then all ways to move these sources by up to `stride` choices."""
        options = [[rate] for rate in rates]
        for source in sources:
            choices = self._planner.plan.choices[source]
            here = choices.index(rates[source])
            options[source] = [rate for at, rate in enumerate(choices) if abs(at - here) <= stride]
        return [rates, *product(*options)]

    def climb(self, rates: Rates, stride: float) -> Rates:
        pairs = list(combinations(range(len(rates)), 2))
        while True:
            before = rates
            for source in range(len(rates)):
                rates = self.best_of(self._moves(rates, [source], stride))
            # Sources compete for rounds, so one may only gain if another gives way.
            if rates == before and 0 < 4 * len(pairs) <= _MAX_PAIR_MOVES:
                rates = self.best_of([move for pair in pairs for move in self._moves(rates, pair, 1)])
            if rates == before:
                return rates
