"""The report of a search, with all that a reader should know before using its design."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ..._errors import warn
from ..._results.columns import Row
from ..._results.search_report import Limited, SearchReport, worded
from ..._scenario.grid import column_value, unnamed
from ..._scenario.scenario import Scenario
from ..._statistics.estimates import Estimate
from .goals import reaches
from .judge import Judge, Trial
from .space import Range
from .stages import passed_over, uncertainty
from .verdict import Verdict

_AT_AN_END = 1e-3  # of a range
_COARSE = 0.05  # of the objective


def _ends(judge: Judge, best: Trial) -> Iterator[str]:
    """Say of each number whether the best lies at an end of what was offered."""
    for (name, axis), entry in zip(judge.space.axes.items(), best.place, strict=True):
        if isinstance(axis, Range):
            offered = "range"
            coordinate = axis.coordinate(entry)
            is_low, is_high = coordinate <= _AT_AN_END, coordinate >= 1 - _AT_AN_END
        else:
            offered = "choices"
            values = list(map(unnamed, axis.values))
            if len(values) < 3 or not all(isinstance(each, int | float) for each in values):
                continue
            is_low, is_high = (values[int(entry)] == end(values) for end in (min, max))
        if is_low or is_high:
            side = "lower" if is_low else "upper"
            yield f"{name} lies at the {side} end of its {offered}, so a better design may lie beyond."


def _doubts(judge: Judge, trials: Sequence[Trial], verdict: Verdict, is_settled: bool) -> Iterator[str]:
    """Yield the reasons why the design, or its numbers, may not be what was asked for."""
    goals = judge.goals
    after = verdict.after.trial
    if after.fault:
        yield f"On the fresh frames, {after.fault}."
    for doubt in verdict.after.doubts:
        yield f"{doubt}, so its interval may be too narrow."
    to_beat = goals.cost(after.estimates) - reaches(after.estimates)[0]
    tempting = [
        each
        for each in judge.latest.values()
        if each.fault and goals.allows(each.estimates, 0) and goals.cost(each.estimates) < to_beat
    ]
    if tempting:
        best = judge.best(tempting)
        yield (
            f"Candidates that seemed better were left out, such as {judge.space.describe(best.place)} with "
            f"{worded(Estimate(*best.estimates[0]))}. There, {best.fault}."
        )
    chosen = verdict.chosen
    more = f"{judge.advice}."
    worst = goals.cost(chosen.estimates) + reaches(chosen.estimates)[0]
    rivals = {each.place for each in trials if judge.allows(each, 0) and goals.cost(each.estimates) <= worst}
    if uncertainty(judge, chosen) > _COARSE and (len(rivals) > 1 or judge.space.is_range.any()):
        known = f"{goals.subjects[0].name} only as {worded(Estimate(*chosen.estimates[0]))}"
        yield f"The search knew {known}, so it may have missed the best design. {more}"
    if not is_settled:
        yield f"The search was still gaining when its frames ran out. {more}"
    if hope := passed_over(judge, trials, chosen):
        yield (
            f"With {judge.space.describe(hope.place)}, {goals.subjects[0].name} would be about "
            f"{hope.estimates[0, 0]:.4g}, but a limit is too near to be shown to hold. {more}"
        )


def _remarks(judge: Judge, verdict: Verdict) -> Iterator[str]:
    goals = judge.goals
    before, after = verdict.before.trial, verdict.after.trial
    if assumed := judge.space.assumed:
        yield (
            f"The scenario has no one value of {', '.join(assumed)}, "
            "so the design given takes the middle of the values on offer."
        )
    if verdict.after is verdict.before:
        yield "No better design was found, so the one given stands."
    elif before.fault:
        yield f"Of the design given, {before.fault}."
    elif not goals.allows(before.estimates, 0):
        yield "The design given breaks a limit."
    elif goals.cost(before.estimates) < goals.cost(after.estimates) and not judge.space.given_place:
        yield "The design given is better, but it is not among those that over allows."
    if verdict.rejected:
        yield f"This is choice {verdict.rejected + 1} of the search, as fresh frames left a limit in doubt."
    causes = Counter(_status(each) for each in judge.latest.values() if each.fault)
    if causes:
        counts = ", ".join(f"{count:,} {cause}" for cause, count in causes.items())
        failure = next(
            (f" One of the errors: {each.fault}" for each in judge.latest.values() if not each.row), ""
        )
        yield f"Of {len(judge.latest):,} candidates, these were left out: {counts}.{failure}"


def _with_each_cure_once(notes: Sequence[str], faults: Iterable[str]) -> list[str]:
    """Leave out of later notes the long advice that follows a status."""
    found = list(notes)
    for fault in faults:
        for at in [at for at, note in enumerate(found) if fault in note][1:]:
            found[at] = found[at].replace(fault, fault.partition(":")[0])
    return found


def _status(trial: Trial) -> str:
    return "not finite" if trial.is_ok and trial.fault else trial.row.get("status", "failed")


def _candidate(judge: Judge, trial: Trial) -> Row:
    return {name: column_value(value) for name, value in judge.space.values(trial.place).items()} | {
        "objective": float(trial.estimates[0, 0]),
        "frames": trial.row.get("frames", 0),
        "status": _status(trial),
        "allowed": judge.allows(trial, 0),
    }


def report_on(
    judge: Judge, trials: Sequence[Trial], verdict: Verdict, is_settled: bool, scenario: Scenario
) -> SearchReport:
    """Make the report of a search from the user's `scenario`, and warn of each doubt."""
    space = judge.space
    goals = judge.goals
    frames, before, after, *_ = verdict
    doubts = list(_doubts(judge, trials, verdict, is_settled))
    remarks = [*_ends(judge, after.trial), *_remarks(judge, verdict)]
    faults = {
        each.fault for each in (before.trial, after.trial, *judge.latest.values()) if each.fault and each.row
    }
    shortened = _with_each_cure_once([*doubts, *remarks], faults)
    doubts, remarks = shortened[: len(doubts)], shortened[len(doubts) :]
    for doubt in doubts:
        warn(f"optimize: {doubt}")
    limits = [
        Limited(
            goals.subjects[at].name, *bounds, before.estimate(at), after.estimate(at), after.minus(before, at)
        )
        for at, bounds in enumerate(goals.bounds, start=1)
    ]
    logarithmic = [
        name for name, axis in space.axes.items() if isinstance(axis, Range) and axis.is_logarithmic
    ]
    is_given = after is before and space.given is scenario
    return SearchReport(
        given=space.given,
        scenario=scenario if is_given else space.variant(scenario, after.trial.place).scenario,
        strategy=next(iter(judge.supply.scenario.strategies)),
        frames=frames,
        before=before.estimate(0),
        after=after.estimate(0),
        gain=before.minus(after, 0) if goals.sign > 0 else after.minus(before, 0),
        min_distance=None,
        path=None,
        objective=goals.subjects[0].name,
        is_minimum=goals.sign > 0,
        limits=tuple(limits),
        values=space.values(after.trial.place),
        given_values=space.given_values,
        candidates=[_candidate(judge, trial) for trial in judge.latest.values()],
        logarithmic=frozenset(logarithmic + ["objective"] * judge.objective_kind.is_logarithmic),
        notes=(*doubts, *remarks),
    )
