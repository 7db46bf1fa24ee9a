"""Slow link adaptation: choosing rates on frames that are never reported."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import inf, log, prod
from typing import Literal, TypeAlias

import numpy as np

from .._engine.counter import Counter
from .._engine.job import Conditions, Point, Rates
from .._model.draws import Stream
from .._statistics.estimates import Estimator

Search: TypeAlias = Literal["auto", "full", "best-response"]
Score: TypeAlias = tuple[float, float]  # minus the excess outage, then the throughput

FEW_COMBINATIONS = 512
_RANDOM_STARTS = 3
_SCOUTING_SHARE = 8  # the climbs from all the starts use one in this many frames
_MAX_PAIR_MOVES = 24


@dataclass(frozen=True)
class RatePlan:
    choices: tuple[Rates, ...]  # for each source, rising
    per_source: bool
    search: Search
    max_outage: tuple[float, ...] | None
    frames: int

    @property
    def combinations(self) -> int:
        return prod(map(len, self.choices)) if self.per_source else len(self.common_rates())

    @property
    def is_exhaustive(self) -> bool:
        if self.search == "auto" or not self.per_source:
            return not self.per_source or self.combinations <= FEW_COMBINATIONS
        return self.search == "full"

    def common_rates(self) -> list[Rates]:
        shared = set(self.choices[0]).intersection(*self.choices)
        return [(rate,) * len(self.choices) for rate in sorted(shared)]


@dataclass(frozen=True)
class Planner:
    """Plans one point. `tick` is called after each step of counting."""

    counter: Counter
    plan: RatePlan
    conditions: Conditions
    tick: Callable[[], object]

    def choose(self) -> tuple[Rates | None, ...]:
        """Each player's best rates, or None where no choice keeps within `max_outage`."""
        plan, players = self.plan, range(len(self.counter.names))
        if plan.is_exhaustive:
            candidates = list(product(*plan.choices)) if plan.per_source else plan.common_rates()
            tables = self.score(candidates, players, plan.frames)
        else:
            tables = [self._best_response(player) for player in players]
        winners = [max(table, key=table.__getitem__) for table in tables]
        return tuple(
            rates if table[rates][0] == 0 else None for rates, table in zip(winners, tables, strict=True)
        )

    def score(
        self, candidates: Sequence[Rates], players: Sequence[int], frames: int
    ) -> list[dict[Rates, Score]]:
        counter = self.counter
        everyone = range(len(counter.names))
        points = [
            Point(*self.conditions, [rates if player in players else None for player in everyone])
            for rates in candidates
        ]
        tallies = [counter.empty()] * len(points)
        for latest in counter.count(points, Stream.PLANNING, tallies, frames):
            tallies = latest
            self.tick()

        def score(estimator: Estimator) -> Score:
            excess = 0.0
            if self.plan.max_outage is not None:
                # The top of the interval must fit, so that the limit also holds on other frames.
                pairs = zip(estimator.outages()[1:], self.plan.max_outage, strict=True)
                excess = sum(log(outage.high / limit) for outage, limit in pairs if outage.high > limit)
            return -excess, estimator.linearised("throughput").value

        return [
            {
                rates: score(Estimator(tally, player, rates, self.conditions.alpha, counter.features))
                for rates, tally in zip(candidates, tallies, strict=True)
            }
            for player in players
        ]

    def _best_response(self, player: int) -> dict[Rates, Score]:
        """Climb from several starts on a share of the frames, then from the best ends on all."""
        choices, generator = self.plan.choices, np.random.default_rng(0)
        scout = _Climber(self, player, max(1, self.plan.frames // _SCOUTING_SHARE))
        lowest, highest = (tuple(rates[end] for rates in choices) for end in (0, -1))
        starts = [scout.best_of([lowest, *self.plan.common_rates()]), lowest, highest]
        starts += [
            tuple(rates[generator.integers(len(rates))] for rates in choices) for _ in range(_RANDOM_STARTS)
        ]
        ends = [scout.climb(start, stride=inf) for start in starts]
        judge = _Climber(self, player, self.plan.frames)
        judge.climb(judge.best_of([lowest, *self.plan.common_rates(), *ends]), stride=1)
        return judge.scores


class _Climber:
    """Coordinate ascent on one fixed set of frames, so that it always ends."""

    def __init__(self, planner: Planner, player: int, frames: int) -> None:
        self._planner, self._player, self._frames = planner, player, frames
        self.scores: dict[Rates, Score] = {}

    def best_of(self, candidates: Sequence[Rates]) -> Rates:
        new = [rates for rates in dict.fromkeys(candidates) if rates not in self.scores]
        if new:
            self.scores |= self._planner.score(new, [self._player], self._frames)[0]
        return max(candidates, key=self.scores.__getitem__)

    def _moves(self, rates: Rates, sources: Iterable[int], stride: float) -> list[Rates]:
        """`rates` itself, then all ways to move these sources by up to `stride` choices."""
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
