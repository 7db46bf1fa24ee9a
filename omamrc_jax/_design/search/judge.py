"""Simulating a batch of candidates on the same draws, as a grid of `vary` is simulated."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import _names as names
from ..._assembly.assembler import Assembler
from ..._errors import InputError, parsed, warn
from ..._model.sampling.draws import Stream
from ..._results.analysis.derived import derivation
from ..._results.columns import Kind, Role, Row, column_named, our_column
from ..._results.record import SHORTFALLS, Record
from ..._runs.advice import messages
from ..._runs.counting import Counting
from ..._scenario.channels.samples import Samples
from ..._scenario.rules import baseline
from ..._scenario.scenario import Scenario, Variant, with_strategies
from ..._statistics.chains import CHAIN_GROUP
from ..._statistics.estimates import Estimate
from ..._xla.compilation import kernels_at_hand
from .goals import Estimates, Goals, Subject
from .space import INSIDE, Place, Space

_AS_LONG_AS = 1e8  # frames; all batches get the kernels of one such run, and so compile nothing more
_PROBED_FRAMES = 1024
_OF_DETAILS = ("energy_per_bit", "rounds_", "sends_")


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


def _estimates(record: Record, subject: Subject) -> dict[int, Estimate]:
    column = record.schema.columns.get(subject.name)
    if subject.given or not column or column.role == Role.EXACT:  # a rate may be a protocol's own mean
        return derivation(record, subject.function, f"{subject.argument}: {subject.name}").estimates
    ends = column.names if column.role == Role.ESTIMATE else column.names * 3
    return {
        at: Estimate(*map(row.get, ends))
        for at, row in enumerate(record.table[0])
        if isinstance(row.get(subject.name), int | float)
    }


def estimates_in(record: Record, goals: Goals) -> Estimates:
    """Estimate the goals' subjects at each point of a record."""
    found = np.full((len(record.points), len(goals.subjects), 3), np.nan)
    for index, subject in enumerate(goals.subjects):
        for at, estimate in _estimates(record, subject).items():
            found[at, index] = estimate
    return found


class Supply(NamedTuple):
    """The frames of a search, or those of its report.

    Attributes:
        scenario: The given design, with the strategy that is judged first.
        stream: Where its frames come from.
        most: The frames that there are.
    """

    scenario: Scenario
    stream: Stream
    most: float

    def fitted(self, frames: float) -> int:
        """Return the nearest count that can be played. A group of chains costs no more than a few do."""
        length = self.scenario.chain_length
        wanted = -(-max(round(frames), CHAIN_GROUP * length) // length) * length if length else round(frames)
        return int(min(wanted, self.most))

    def counted(
        self,
        variants: Sequence[Variant],
        assembler: Assembler,
        pauses: tuple[int, ...] = (),
        watch: Callable[[Record], object] = bool,
    ) -> Record:
        record = Record(self.scenario, (), {}, {}, candidates=tuple(variants))
        with kernels_at_hand():
            return Counting(record, assembler, _AS_LONG_AS, self.stream, pauses, watch).run()


def _supplies(scenario: Scenario) -> tuple[Supply, Supply]:
    """Return the frames of the search, and the others of the report. Each gets half of any `channels`."""
    streams = (Stream.DESIGN, Stream.REPORT)
    if scenario.channels is None:
        return Supply(scenario, streams[0], np.inf), Supply(scenario, streams[1], np.inf)
    found = []
    for stream, half in zip(streams, Samples(scenario).halves()[::-1], strict=True):
        try:
            part = scenario.replace(channels=half)
            found.append(Supply(part, stream, Samples(part).frames))
        except InputError as error:
            raise InputError(f"channels: half are for the search, and half for its report: {error}") from None
    return found[0], found[1]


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
        record = self._probe([strategy])
        if len(space.given.strategies) > 1 and self._missing(record) & SHORTFALLS.keys():
            record = self._probe([strategy, baseline(space.given), *space.given.strategies][:3])
        self.goals = replace(goals, subjects=tuple(self._checked(each, record) for each in goals.subjects))
        column = None if goals.subjects[0].given else record.schema.columns.get(self.goals.subjects[0].name)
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

    def _baked_ranges(self) -> list[str]:
        space = self.space
        scenario = self.supply.scenario.replace(frames=self.supply.fitted(_PROBED_FRAMES))
        inside = np.full(len(space.axes), INSIDE)
        slow = []
        for name, step, is_range in zip(space.axes, np.eye(len(inside)) / 1000, space.is_range, strict=True):
            pair = (space.variant(scenario, space.place(at)).scenario for at in (inside, inside + step))
            with suppress(InputError), self.assembler.silenced():
                if is_range and len({self.assembler.single(each).built_in for each in pair}) > 1:
                    slow.append(name)
        return slow

    def _probe(self, strategies: Sequence[str]) -> Record:
        """Take up these strategies, of which any second is the baseline, and play a few candidates."""
        given = self.space.given
        chosen = {name: given.strategies[name] for name in strategies}
        scenario = with_strategies(given.replace(precision=None), chosen, (*strategies, None)[1])
        self.supply, self.fresh = _supplies(scenario)
        coordinates = np.random.default_rng(0).random((6, len(self.space.axes)))
        places = dict.fromkeys(
            map(self.space.place, [0 * coordinates[0], 1 + 0 * coordinates[0], *coordinates])
        )
        played, faults = self._play(places, self.supply.fitted(_PROBED_FRAMES))
        if not played:
            raise InputError(next(iter(faults.values())))
        records = [record for _, record in played]
        return replace(
            records[0],
            points=tuple(point for record in records for point in record.points),
            candidates=tuple(variant for record in records for variant in record.candidates),
        )

    def _missing(self, record: Record) -> set[str]:
        """Name the columns that the goals ask for, and that no row of `record` has."""
        asked = set()
        for subject in self.goals.subjects:
            if subject.given:
                asked |= derivation(record, subject.given, f"{subject.argument}: {subject.name}").missing
            else:
                asked.add(names.match(subject.name, SHORTFALLS) or subject.name)
        return asked - record.schema.by_name.keys()

    def _checked(self, subject: Subject, record: Record) -> Subject:
        """Refuse a subject that fails, or that needs a column which the rows lack."""
        if not any(row.get("frames") for row in record.table[0]):  # no rates were allowed
            return subject
        columns = record.schema.columns
        known = [name for name, column in columns.items() if column.kind != Kind.TEXT and name != "frames"]
        known += ["energy_per_bit"] * self.supply.scenario.details  # which a row with no success lacks
        place = f"{subject.argument}: {subject.name}" if subject.given else subject.argument
        asked = {subject.name}
        if subject.given:
            found = derivation(record, subject.given, place)
            asked = set() if found.estimates else found.missing - {*known}
        for name in sorted(asked):
            if name.startswith(_OF_DETAILS) and our_column(name) and not self.supply.scenario.details:
                raise InputError(f"{place}: {name} needs details = true")
            if name in SHORTFALLS and name not in known:
                raise InputError(f"{place}: {name} needs a second strategy in the scenario")
            if subject.given:
                raise InputError(f"{place}: no row has {name}; {names.nearest(name, known)}")
        if subject.given:
            return subject
        return subject._replace(name=parsed(place, column_named, subject.name, list(dict.fromkeys(known))))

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
