"""Judging the best candidates of a search on fresh frames, until one keeps its limits there."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._results.analysis.derived import derivation
from ..._results.design import FEWEST_FRESH_FRAMES
from ..._results.record import Record
from ..._results.search_report import in_bounds, worded
from ..._scenario.chains import counted_frames
from ..._statistics.counts import PointCounts
from ..._statistics.estimates import Estimate
from ..._statistics.pairing import paired_difference
from .goals import Estimates
from .judge import Judge, Trial, trials_in
from .space import Place
from .subjects import estimates_in
from .surface import SAFE

_BATCHES = 32
_MOST_ATTEMPTS = 4
_WIDEST_MARGIN = 8


class FreshTrial(NamedTuple):
    """One design on the fresh frames.

    Attributes:
        trial: Its trial on all of them.
        running: Its estimates after each batch.
        doubts: Why the interval of some function may be too narrow.
    """

    trial: Trial
    running: Estimates
    doubts: tuple[str, ...] = ()

    def estimate(self, subject: int) -> Estimate:
        return Estimate(*self.trial.estimates[subject].tolist())

    def minus(self, other: "FreshTrial", subject: int) -> Estimate:
        if other is self:
            return Estimate(0.0, 0.0, 0.0)
        running = np.column_stack([each.running[:, subject, 0] for each in (self, other)])
        return paired_difference(self.estimate(subject), other.estimate(subject), running)


class Verdict(NamedTuple):
    """The end of a search.

    Attributes:
        frames: The fresh frames.
        before: The design given.
        after: The design found, which is `before` itself if that stands.
        chosen: The search's own trial of the candidate that passed.
        rejected: How many better candidates could not show their limits to hold there.
    """

    frames: int
    before: FreshTrial
    after: FreshTrial
    chosen: Trial
    rejected: int


class _FreshFrames:
    """The frames of the report, in equal batches."""

    def __init__(self, judge: Judge, searched: int) -> None:
        self._judge = judge
        supply = judge.fresh
        # A limit is shown on as many frames as its margin was made for.
        wanted = max(judge.space.given.frames, FEWEST_FRESH_FRAMES, searched * bool(judge.goals.bounds))
        self._scenario = supply.scenario.replace(frames=min(wanted, supply.most))
        self.frames = counted_frames(self._scenario)
        unit = self._scenario.chain_length or 1
        samples = self.frames // unit
        batches = max(min(_BATCHES, samples // 2), 1)
        self._stops = tuple(samples * count // batches * unit for count in range(1, batches + 1))

    def course(self, place: Place | None) -> FreshTrial:
        """Play a candidate, or for None the design given."""
        judge = self._judge
        space = judge.space
        variant = space.variant(self._scenario, place) if place else space.given_variant(self._scenario)
        passed: dict[int, PointCounts] = {}

        def keep(record: Record) -> None:
            [point] = record.points
            judge.tick(point.frames[0] - max(passed, default=0))
            passed[point.frames[0]] = point

        try:
            record = judge.fresh.counted([variant], judge.assembler, self._stops, keep)
            [trial] = trials_in(record, [place or ()], judge.goals)
            points = tuple(passed.get(stop, record.points[0]) for stop in self._stops)
            batches = replace(record, points=points, candidates=(variant,) * len(points))
            doubts = [
                f"{subject.name} {doubt}"
                for subject in judge.goals.subjects
                if subject.user_function
                for doubt in derivation(record, subject.user_function, subject.name).doubts.values()
            ]
            return FreshTrial(trial, estimates_in(batches, judge.goals), tuple(doubts))
        except InputError as error:
            nothing = np.full((len(self._stops), len(judge.goals.subjects), 3), np.nan)
            return FreshTrial(Trial(place or (), {}, nothing[0], str(error)), nothing)


def _contenders(judge: Judge, trials: Sequence[Trial]) -> Iterator[Trial]:
    """Yield the best trial with a safe margin, and then ones that lie ever further from the limits."""
    earlier = list(judge.latest.values())
    tried: set[Place] = set()
    margin = SAFE
    while True:
        pools = ((trials, margin), (earlier, margin), (trials, 0))
        allowed = (
            [each for each in pool if each.place not in tried and judge.allows(each, least)]
            for pool, least in pools
        )
        if not (left := next(filter(None, allowed), None)):
            return
        best = judge.best(left, margin)
        yield best
        tried.add(best.place)
        margin += 0.5
        while judge.allows(best, margin) and margin < _WIDEST_MARGIN:
            margin += 0.5


def _refusal(judge: Judge, trial: Trial, frames: int, is_fresh: bool) -> InputError:
    """Say why even this trial, the nearest, is no answer."""
    goals = judge.goals
    if not np.isfinite(trial.estimates[:, 0]).all() or (trial.fault and not is_fresh):
        return InputError(f"optimize: no candidate can be trusted. Of the best one, {trial.fault}")
    margin = next(each for each in (-1, 0, 1) if goals.excess(trial.estimates, each).any())
    broken = [
        f"{subject.name} must be {in_bounds(*bounds)}, and is {worded(Estimate(*estimate))}"
        for subject, bounds, estimate, excess in zip(
            goals.subjects[1:],
            goals.bounds,
            trial.estimates[1:],
            goals.excess(trial.estimates, margin),
            strict=True,
        )
        if excess
    ]
    nearest = f"The nearest has {judge.space.describe(trial.place)}, where {'; '.join(broken)}"
    faulty = [each for each in judge.latest.values() if each.fault and goals.allows(each.estimates, 0)]
    others = f". Some would be allowed, but {faulty[0].fault}" if faulty else ""
    if margin < 0:
        return InputError(f"limits: no candidate is allowed. {nearest}{others}")
    return InputError(
        f"limits: no candidate could be shown to be allowed, on {frames:,} frames. {nearest}. "
        f"{judge.advice}{others}"
    )


def verdict_on(judge: Judge, trials: Sequence[Trial], searched: int) -> Verdict:
    """Choose among the last `trials` of a search, which had so many `searched` frames each."""
    goals = judge.goals
    fresh = _FreshFrames(judge, searched)
    failed: list[Trial] = []
    for trial in islice(_contenders(judge, trials), _MOST_ATTEMPTS):
        after = fresh.course(trial.place)
        if goals.allows(after.trial.estimates, 1):
            break
        failed.append(after.trial)
    else:
        if failed:
            raise _refusal(judge, judge.best(failed, 1), fresh.frames, is_fresh=True)
        raise _refusal(judge, judge.best(trials), searched, is_fresh=False)

    given_place = judge.space.given_place
    before = after if trial.place == given_place else fresh.course(None)
    is_no_worse = goals.cost(before.trial.estimates) <= goals.cost(after.trial.estimates)
    is_as_trusted = not before.trial.fault or after.trial.fault
    if given_place and goals.allows(before.trial.estimates, 1) and is_no_worse and is_as_trusted:
        after = before = before._replace(trial=before.trial._replace(place=given_place))
    return Verdict(fresh.frames, before, after, trial, len(failed))
