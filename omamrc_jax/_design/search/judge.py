"""Simulating a batch of candidates on the same draws, as a grid of `vary` is simulated."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._assembly.assembler import Assembler
from ..._errors import InputError, warn
from ..._results.columns import Kind, Row
from ..._results.record import Record
from ..._runs.advice import messages
from ..._scenario.changes import IN_DECIBELS
from ..._scenario.rules import baseline
from ..._scenario.scenario import Variant, with_strategies
from .goals import Estimates, Goals
from .space import INSIDE, Place, Space
from .subjects import checked, estimates_in, reads_a_shortfall
from .supply import supplies

_PROBED_FRAMES = 1024


class Trial(NamedTuple):
    """One candidate on some frames.

    Attributes:
        place: The candidate.
        row: Its row, which is empty if it could not be played.
        estimates: Those of the goals' subjects, with NaN where there is none.
        fault: Why it cannot be trusted, if there is a reason.
    """

    place: Place
    row: Row
    estimates: Estimates
    fault: str | None

    @property
    def is_ok(self) -> bool:
        return self.row.get("status") == "ok"


class Judge:
    """The simulator of a search's candidates. It checks the goals against a few rows when it is made.

    Attributes:
        goals: The goals, with each column under its own name.
        objective_kind: What the objective's column holds.
        assembler: Keeps the traces of all functions from batch to batch.
        supply: The frames of the search.
        fresh: The frames that the search never sees.
        baked: The names of the ranges whose every value needs a trace or kernels of its own.
        latest: The last trial of each candidate.
        tick: Gets the frames that have just been played.
    """

    def __init__(self, space: Space, strategy: str, goals: Goals) -> None:
        self.space = space
        self.goals = goals
        self.latest: dict[Place, Trial] = {}
        self.tick: Callable[[int], object] = bool
        self.assembler = Assembler()
        self._known: dict[tuple[Place, int], Trial] = {}
        record = self._probe(strategy)
        if (other := baseline(space.given)) != strategy and reads_a_shortfall(record, goals):
            record = self._probe(strategy, other)
        self.goals = replace(goals, subjects=tuple(checked(each, record) for each in goals.subjects))
        column = (
            None
            if goals.subjects[0].user_function
            else record.schema.columns.get(self.goals.subjects[0].name)
        )
        self.objective_kind = column.kind if column else Kind.FORMULA
        self.baked = self._baked_ranges()
        for name in self.baked:
            cure = "Use it only with Python's operators and jax.numpy, and not with math, float or np.array"
            warn(
                f"over: each value of {name} is compiled anew, so the search is slow, and tries fewer "
                f"candidates. {cure if name.startswith('parameters.') else 'A few choices are faster'}"
            )

    @property
    def advice(self) -> str:
        """How a user gets narrower intervals."""
        scenario = self.supply.scenario
        if scenario.channels is not None:
            return "Raise effort, or give more samples"
        may_weigh = scenario.sampling == "plain" and not scenario.chain_length
        return "Raise effort" + ", or for a rare outage use sampling = importance" * may_weigh

    def share(self, amount: float, trial: Trial) -> float:
        """Return an `amount` of the objective as a share of a trial's, or for dB as a share of the power."""
        objective = self.goals.subjects[0]
        size = abs(trial.estimates[0, 0])
        if not objective.user_function and objective.name.partition(".")[0] in IN_DECIBELS:
            size = 10 / np.log(10)
        return float(amount / size) if size else np.inf if amount else 0.0

    def _baked_ranges(self) -> list[str]:
        space = self.space
        scenario = self.supply.scenario.replace(frames=self.supply.fitted(_PROBED_FRAMES))
        inside = np.full(len(space.axes), INSIDE)
        slow = []
        for name, step, is_range in zip(space.axes, np.eye(len(inside)) / 1000, space.is_range, strict=True):
            pair = (space.variant(scenario, space.place(at)).scenario for at in (inside, inside + step))
            with suppress(InputError), self.assembler.silenced():
                if is_range and len({self.assembler.single(each).baked_parts for each in pair}) > 1:
                    slow.append(name)
        return slow

    def _probe(self, strategy: str, compare_to: str | None = None) -> Record:
        """Take up a strategy, with any that it is compared to, and play a few candidates briefly."""
        given = self.space.given
        chosen = {name: given.strategies[name] for name in (strategy, compare_to) if name is not None}
        scenario = with_strategies(given.replace(precision=None), chosen, compare_to)
        self.supply, self.fresh = supplies(scenario)
        count = len(self.space.axes)
        spread = [np.zeros(count), np.ones(count), *np.random.default_rng(0).random((6, count))]
        places = dict.fromkeys(map(self.space.place, spread))
        played, faults = self._play(places, self.supply.fitted(_PROBED_FRAMES))
        if not played:
            raise InputError(next(iter(faults.values())))
        records = [record for _, record in played]
        return replace(
            records[0],
            points=tuple(point for record in records for point in record.points),
            candidates=tuple(variant for record in records for variant in record.candidates),
        )

    def _play(
        self, places: Iterable[Place], frames: int
    ) -> tuple[list[tuple[list[Place], Record]], dict[Place, str]]:
        """Return groups of candidates with their counts, and the error of each that cannot be played."""
        scenario = self.supply.scenario.replace(frames=frames)
        variants = {}
        faults = {}
        for place in places:
            try:
                variants[place] = self.space.variant(scenario, place)
            except InputError as error:
                faults[place] = f"{error} (at {self.space.describe(place)})"
        played = []
        waiting = [list(variants)] if variants else []
        while waiting:
            group = waiting.pop()
            try:
                played.append((group, self._counted([variants[place] for place in group])))
            except InputError as error:  # a protocol may fail at some of its values alone
                if group[1:]:
                    waiting += [group[len(group) // 2 :], group[: len(group) // 2]]
                else:
                    faults[group[0]] = f"{error} (at {self.space.describe(group[0])})"
        return played, faults

    def _counted(self, variants: Sequence[Variant]) -> Record:
        shown = 0

        def show(record: Record) -> None:
            nonlocal shown
            before, shown = shown, sum(point.frames[0] for point in record.points)
            self.tick(shown - before)

        return self.supply.counted(variants, self.assembler, watch=show)

    def trials(self, places: Iterable[Place], frames: int) -> list[Trial]:
        """Judge each candidate on the first so many `frames` of the search."""
        places = list(places)
        new = dict.fromkeys(place for place in places if (place, frames) not in self._known)
        # Only the design that wins has a right to warn, and it does so in the report.
        with self.assembler.silenced():
            played, faults = self._play(new, frames)
        nothing = np.full((len(self.goals.subjects), 3), np.nan)
        found = [Trial(place, {}, nothing, fault) for place, fault in faults.items()]
        for group, record in played:
            found += trials_in(record, group, self.goals)
        self._known |= {(trial.place, frames): trial for trial in found}
        self.latest |= {trial.place: trial for trial in found}
        return [self._known[place, frames] for place in places]

    def ranks(self, trials: Sequence[Trial], margin: float = 0) -> np.ndarray:
        estimates = np.array([trial.estimates for trial in trials])
        return self.goals.rank(estimates, [trial.is_ok for trial in trials], margin)

    def sorted(self, trials: Iterable[Trial], margin: float = 0) -> list[Trial]:
        """Return each candidate once, with the best first. Of equal ones, the earlier comes first."""
        distinct = list({trial.place: trial for trial in trials}.values())
        return [distinct[at] for at in np.argsort(self.ranks(distinct, margin), kind="stable")]

    def best(self, trials: Iterable[Trial], margin: float = 0) -> Trial:
        return self.sorted(trials, margin)[0]

    def allows(self, trial: Trial, margin: float) -> bool:
        return not trial.fault and bool(self.goals.allows(trial.estimates, margin))


def trials_in(record: Record, places: Sequence[Place], goals: Goals) -> list[Trial]:
    """Return the trial at each point of a record, whose candidates are `places`."""
    cures = dict(messages(record, 0))
    found = []
    for at, (row, estimates) in enumerate(zip(record.table[0], estimates_in(record, goals), strict=True)):
        lacking = [
            each.name
            for each, (value, *_) in zip(goals.subjects, estimates, strict=True)
            if not np.isfinite(value)
        ]
        fault = f"{lacking[0]} has no finite value" if lacking else None
        if at in cures:
            fault = f"the status is {row['status']}: {cures[at]}"
        found.append(Trial(places[at], row, estimates, fault))
    return found
