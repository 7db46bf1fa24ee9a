"""The stages of a search: all over the space on few frames, and then near the best on ever more."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from .evolution import Population, evolve, spread_out
from .goals import reaches
from .judge import Judge, Trial
from .space import Place
from .surface import HOPEFUL, SAFE, Climb, are_near, points_to_fit

# These three are numbers of frames, at an effort of 1.
_FIRST_FRAMES = 2**15
_MOST_FIRST_FRAMES = 2**17  # for rare events
_STAGE_FRAMES = 2**26  # summed over a stage's candidates

_FEWEST_FRAMES = 256
_GROWTH = 4

_TRIED_IN_FULL = 1024  # combinations of choices
_MOST_SCANNED = 2  # numbers, whose space some hundred candidates can cover closely
_SCAN = 16  # such candidates, for each of the `starts`
_MOST_CLIMBS = 3
_CHALLENGERS = 5
_MOST_FITS = 5  # of one climb in one stage

# These are shares of the objective.
_ROUGH = 0.2  # the reach of an interval that is too long even for the first stage
_FINE = 0.0035  # the reach that is short enough for the last
_UNREFINED = 0.02  # what a candidate of the first stage may still gain
_UNREFINED_PEAK = 0.25  # the same for a peak of a scan, which may be narrow
_FAIR_PRICE = 0.012  # what the margins to the limits may cost


def uncertainty(judge: Judge, trial: Trial) -> float:
    """Return the reach of the objective's interval, as a share of the objective."""
    return judge.share(reaches(trial.estimates)[0], trial)


def share_lost(judge: Judge, trial: Trial, better: Trial) -> float:
    """Return the share of the objective by which a trial falls short of a `better` one."""
    return judge.share(float(judge.goals.cost(trial.estimates) - judge.goals.cost(better.estimates)), better)


def passed_over(judge: Judge, trials: Sequence[Trial], chosen: Trial) -> Trial | None:
    """Return a trial that is much better than the `chosen` one, and that is not shown to break a limit."""
    best = judge.best(trials, -1)
    return best if share_lost(judge, chosen, best) > 2 * _FAIR_PRICE else None


class Search:
    """A search, whose course follows from the seed and never from the clock.

    Attributes:
        frames: The frames of each candidate in the stage that it has reached.
        is_settled: Whether its climbs had stopped gaining there.
    """

    def __init__(self, judge: Judge, starts: int, effort: float, announce: Callable[[str], object]) -> None:
        self._judge = judge
        self._starts = starts
        self._effort = effort
        self._announce = announce
        self._generator = np.random.default_rng(judge.space.given.seed)
        self._ranges = int(judge.space.is_range.sum())
        self._scans = self._ranges > 0 and len(judge.space.axes) <= _MOST_SCANNED and not judge.baked
        self.frames = self._scaled(_FIRST_FRAMES)
        self.is_settled = True

    def _scaled(self, frames: float) -> int:
        """Return the frames that take the place of so many at the effort that was asked for."""
        return self._judge.supply.fitted(max(frames * self._effort, _FEWEST_FRAMES))

    def _grow(self, most: int) -> bool:
        """Raise the frames, unless they have reached the `most`."""
        before = self.frames
        self.frames = max(before, min(self._judge.supply.fitted(_GROWTH * before), most))
        return self.frames > before

    def _room(self, each: int) -> int:
        """Count how often a stage can afford so many candidates."""
        return max(self._scaled(_STAGE_FRAMES), round(_STAGE_FRAMES * self._effort)) // (self.frames * each)

    def run(self) -> list[Trial]:
        """Return the trials of the last stage."""
        judge = self._judge
        trials = self._explore()
        if judge.best(trials).fault:
            return trials
        if self._scans:
            starts = self._rivals(self._peaks(trials), trials, _UNREFINED_PEAK)
        else:
            starts = self._rivals(trials, trials, _UNREFINED)
        climbs = [Climb(judge, trial, self._generator) for trial in starts]
        most = self._scaled(_STAGE_FRAMES)
        self._grow(most)
        while self._ranges and self._fits(_GROWTH * _MOST_CLIMBS):  # a fit to a few events would lead nowhere
            [best] = judge.trials([climbs[0].centre.place], self.frames)
            if not self._is_rough(best) or not self._grow(most):
                break
        while True:
            self._announce(f"refining on {self.frames:,} frames")
            reserve = judge.best(trials, SAFE)
            trials = self._advance(climbs) + judge.trials([reserve.place], self.frames)
            trials += self._challenge(trials, climbs)
            self.is_settled = all(climb.is_settled for climb in climbs)
            if self._is_done(trials, len(climbs)) or not self._grow(most):
                return trials
            rivals = self._rivals([climb.centre for climb in climbs], trials, 0)
            by_centre = {climb.centre.place: climb for climb in climbs}
            climbs = [by_centre[trial.place] for trial in rivals]

    def _first_places(self) -> list[Place]:
        space = self._judge.space
        if math.prod(space.counts) <= _TRIED_IN_FULL:
            return list(product(*map(range, space.counts)))
        members = max(self._starts * (len(space.axes) + 2 * (not self._judge.baked)), 5)
        places = list(map(space.place, spread_out(members, len(space.axes), self._generator)))
        return [space.given_place, *places[1:]] if space.given_place else places

    def _is_rough(self, trial: Trial, share: float = _ROUGH) -> bool:
        """Say whether the frames are too few to steer by, even near this trial."""
        sizes = np.maximum(np.abs(trial.estimates[:, 0]), np.append(0, self._judge.goals.sizes))
        return bool(trial.fault) or bool((reaches(trial.estimates) > share * sizes).any())

    def _explore(self) -> list[Trial]:
        """Try all combinations of a few choices, or else let a population evolve."""
        judge = self._judge
        space = judge.space
        self._announce("exploring")
        first = self._first_places()
        while self._is_rough(judge.best(trials := judge.trials(first, self.frames))):
            if not self._grow(self._scaled(_MOST_FIRST_FRAMES)):
                break
        if math.prod(space.counts) <= _TRIED_IN_FULL:
            return trials

        if self._scans:
            scan = spread_out(_SCAN * self._starts, len(space.axes), self._generator)
            trials += judge.trials(map(space.place, scan), self.frames)

        def rank(members: Population) -> np.ndarray:
            found = judge.trials(map(space.place, members), self.frames)
            trials.extend(found)
            return judge.ranks(found)

        def has_gathered(members: Population) -> bool:
            """Say whether these frames can no longer tell the better half of the population apart."""
            ranked = judge.sorted(judge.trials(map(space.place, members), self.frames))
            best, middle = ranked[0], ranked[len(ranked) // 2]
            gap = judge.goals.cost(middle.estimates) - judge.goals.cost(best.estimates)
            return judge.allows(middle, 0) and gap < reaches(best.estimates)[0] / 2

        generations = 2 * (len(space.axes) - 1) if judge.baked else 4 + 5 * len(space.axes)
        evolve(
            rank, np.array(list(map(space.coordinates, first))), generations, self._generator, has_gathered
        )
        return trials

    def _peaks(self, trials: Sequence[Trial]) -> list[Trial]:
        """Return the trials that no better one is near."""
        ranked = self._judge.sorted(trials, HOPEFUL)
        places = np.array([self._judge.space.coordinates(trial.place) for trial in ranked])
        return [
            trial
            for at, trial in enumerate(ranked)
            if not are_near(self._judge.space, places[at], places[:at]).any()
        ]

    def _rivals(self, trials: Sequence[Trial], others: Sequence[Trial], slack: float) -> list[Trial]:
        """Return the `trials` that may still beat all `others`, if they gain so much `slack`."""
        judge = self._judge
        space = judge.space
        best, *rest = judge.sorted(trials, HOPEFUL)
        safe = judge.best(others, SAFE)
        most = max(self._room(1), 2)
        if self._ranges:
            most = min(self._room(points_to_fit(self._ranges)), 1 if judge.baked else _MOST_CLIMBS)
        is_safe = judge.allows(safe, SAFE)

        def may_win(trial: Trial) -> bool:
            noise = judge.share(reaches(trial.estimates)[0] + reaches(safe.estimates)[0], safe)
            is_close = not is_safe or share_lost(judge, trial, safe) <= slack + noise
            return is_close and judge.allows(trial, -SAFE)

        def is_near_a_rival(trial: Trial) -> bool:
            taken = np.array([space.coordinates(each.place) for each in rivals])
            return bool(are_near(space, space.coordinates(trial.place), taken).any())

        rivals = [best]
        for trial in filter(may_win, rest):
            if len(rivals) >= most:
                break
            if not (self._ranges and is_near_a_rival(trial)):
                rivals.append(trial)
        return rivals

    def _fits(self, climbs: int) -> int:
        """Count the surfaces that each of so many climbs may fit in this stage."""
        return min(self._room(climbs * points_to_fit(self._ranges)), _MOST_FITS)

    def _advance(self, climbs: Sequence[Climb]) -> list[Trial]:
        if self._ranges:
            return [
                trial for climb in climbs for trial in climb.advance(self.frames, self._fits(len(climbs)))
            ]
        trials = self._judge.trials([climb.centre.place for climb in climbs], self.frames)
        for climb, trial in zip(climbs, trials, strict=True):
            climb.centre = trial
        return trials

    def _challenge(self, trials: Sequence[Trial], climbs: list[Climb]) -> list[Trial]:
        """Play again some earlier candidates whose few frames left the limits open.

        Where events are rare, a climb may be led by noise. So the challengers are spread over the objectives
        that would improve on the safest trial, and one that beats all trials starts a climb of its own.
        """
        judge = self._judge
        hope, safe = (judge.best(trials, margin) for margin in (HOPEFUL, SAFE))
        is_safe = judge.allows(safe, SAFE)
        is_clear = (
            is_safe and not self._is_rough(hope, _ROUGH / 2) and all(each.is_settled for each in climbs)
        )
        if is_clear or not judge.goals.bounds:
            return []
        earlier = (each for each in judge.latest.values() if each.row.get("frames", 0) < self.frames)
        costs = {
            each.place: float(judge.goals.cost(each.estimates))
            for each in earlier
            if judge.allows(each, HOPEFUL) and not (is_safe and share_lost(judge, safe, each) <= _UNREFINED)
        }
        if not costs:
            return []
        targets = np.linspace(min(costs.values()), max(costs.values()), _CHALLENGERS + is_safe)[:_CHALLENGERS]
        nearest = [min(costs, key=lambda place: abs(costs[place] - target)) for target in targets]
        found = judge.trials(dict.fromkeys(nearest), self.frames)
        if (best := judge.best([hope, *found], HOPEFUL)) is not hope:
            climbs.append(Climb(judge, best, self._generator))
            climbs[-1].is_settled = not self._ranges
        return found

    def _is_done(self, trials: Sequence[Trial], climbs: int) -> bool:
        """Say whether more frames would gain little, either in the objective or in the margins."""
        judge = self._judge
        safe = judge.best(trials, SAFE)
        if not judge.allows(safe, SAFE):
            return not judge.allows(judge.best(trials, -SAFE), -SAFE)
        if passed_over(judge, trials, safe):
            return False
        can_improve = self._room(_GROWTH * points_to_fit(self._ranges)) if self._ranges else climbs > 1
        is_fine = (uncertainty(judge, safe) <= _FINE and self.is_settled) or not can_improve
        is_as_long_as_the_report = self.frames >= judge.space.given.frames
        price = share_lost(judge, safe, judge.best(trials, HOPEFUL))
        return is_fine and price <= (_FAIR_PRICE if is_as_long_as_the_report else _FINE)
