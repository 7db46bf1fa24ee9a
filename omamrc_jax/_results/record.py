"""The raw outcome of a run, from which every row follows."""

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._scenario.keys import per_source, round_length
from .._scenario.links import powers_db
from .._scenario.rules import baseline
from .._scenario.scenario import Scenario, variants
from .._statistics.counts import PointCounts, is_milestone
from .._statistics.estimates import Estimate
from .._statistics.tally import Tally
from .columns import Kind, Row, joint_kinds, with_interval
from .measures import Features, Measures

# one of these starts the name of a scheme's fingerprint
STRATEGY = "strategy "
PROTOCOL = "protocol "

_SHORTFALLS: dict[str, str] = {"shortfall": "throughput", "normalized_shortfall": "normalized_throughput"}


@contextmanager
def uncollected() -> Iterator[None]:
    """Dense sweeps make millions of objects and no garbage, which Python would seek again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def places(scenario: Scenario) -> list[tuple[Scenario, Row]]:
    """Each point of the grid, with the SNR changing fastest: its single run, and the columns that name it."""
    return [
        (single, {"snr_db": snr_db} | columns)
        for columns, single in variants(scenario)
        for snr_db in single.snr_db
    ]


class GridPoint(NamedTuple):
    """One point of the grid, with its counts."""

    scenario: Scenario
    place: Row
    counts: PointCounts


Cell = GridPoint  # the name in the pickles of earlier releases


def _of_each(grid: Sequence[GridPoint], value: Any) -> list[Any]:
    """`value` of each point's scenario, which many grid share."""
    found = {
        key: value(scenario)
        for key, scenario in {id(point.scenario): point.scenario for point in grid}.items()
    }
    return [found[id(point.scenario)] for point in grid]


def _stacked(*tallies: Tally) -> Tally:
    return Tally.joined(np.array, tallies)


def measures(
    grid: Sequence[GridPoint],
    schemes: Sequence[int],
    among: Iterable[int] | None = None,
    stacked: Callable[..., Tally] = _stacked,
) -> Iterator[tuple[list[int], list[Measures]]]:
    """For each group of like grid: their places, and each scheme on the frames that all played."""
    groups: dict[Any, dict[int, Tally]] = {}
    kinds = _of_each(grid, lambda scenario: (Features.of(scenario), scenario.sampling))
    for at in range(len(grid)) if among is None else among:
        if tally := grid[at].counts.shared(*schemes):
            groups.setdefault((kinds[at], grid[at].counts.reals, grid[at].counts.traits), {})[at] = tally
    for ((features, _), reals, traits), tallies in groups.items():
        own = [grid[at] for at in tallies]
        tally = stacked(*tallies.values())
        alpha = np.array(_of_each(own, round_length))
        features = features._replace(reals=reals, traits=traits)
        rates = [np.array([point.counts.rates[scheme] for point in own]) for scheme in schemes]
        yield (
            list(tallies),
            [Measures(tally, features, *each, alpha) for each in zip(schemes, rates, strict=True)],
        )


def _fill(rows: Iterable[Row], columns: dict[str, Any]) -> None:
    """Give each row its entry of each column. A NaN is a number that does not exist."""
    flat: dict[str, Any] = {}
    for name, column in columns.items():
        flat |= with_interval(name, column) if isinstance(column, Estimate) else {name: column}
    gaps = [name for name, column in flat.items() if column.dtype.kind == "f" and np.isnan(column).any()]
    for row, values in zip(
        rows, zip(*(column.tolist() for column in flat.values()), strict=True), strict=True
    ):
        row.update(zip(flat, values, strict=True))
        for name in [name for name in gaps if row[name] != row[name]]:
            del row[name]


@dataclass(frozen=True)
class Record:
    scenario: Scenario
    points: tuple[PointCounts, ...]  # the first of the grid's points, whose rates are settled
    fingerprints: dict[str, str]
    versions: dict[str, str]
    merged_seeds: tuple[int, ...] = ()
    selected: tuple[str, ...] = ()  # the strategies that `select` kept, if it left any out

    @property
    def kinds(self) -> dict[str, Kind]:
        """Give the kind of each extra."""
        layouts = dict.fromkeys((point.reals, point.traits) for point in self.points if point.reals)
        return joint_kinds(
            (name, Kind.PROBABILITY if traits and name in traits[scheme].probabilities else Kind.REAL)
            for reals, traits in layouts
            for scheme, names in enumerate(reals)
            for name in names
        )

    @cached_property
    def grid(self) -> list[GridPoint]:
        return [
            GridPoint(*place, point) for place, point in zip(places(self.scenario), self.points, strict=False)
        ]

    @property
    def has_protocols(self) -> bool:
        return any(name.startswith(PROTOCOL) for name in self.fingerprints)

    def differences(self, first: int, second: int, metric: str) -> dict[int, Estimate]:
        """First less second, at each point where both played."""
        return {
            at: Estimate(*ends)
            for where, (ours, theirs) in measures(self.grid, [first, second])
            for at, ends in zip(where, np.transpose(ours.minus(theirs, metric)).tolist(), strict=True)
        }

    @uncollected()
    def rows(self) -> list[Row]:
        """A point that no frame has reached has none."""
        return [dict(row) for row in self._rows]

    @cached_property
    def _rows(self) -> list[Row]:
        stacked = lru_cache(maxsize=1)(_stacked)  # the schemes mostly share their tallies
        return [
            row
            for scheme, name in enumerate(self.scenario.strategies)
            if name in self.selected or not self.selected
            for row in self._rows_of(scheme, stacked)
        ]

    def _rows_of(self, scheme: int, stacked: Callable[..., Tally]) -> list[Row]:
        names = list(self.scenario.strategies)
        grid = self.grid
        rows = [{"strategy": names[scheme]} | point.place for point in grid]
        verdicts = []
        for where, [own] in measures(grid, [scheme], None, stacked):
            some = [grid[at] for at in where]
            columns = own.columns(
                np.array(
                    _of_each(some, lambda scenario: [10 ** (db / 10) for db in powers_db(scenario).tolist()])
                )
            )
            _fill((rows[at] for at in where), columns)
            verdicts.append((where, self._verdicts(some, own, columns)))
        baselines = _of_each(grid, baseline) if len(names) > 1 else []
        for name in dict.fromkeys(baselines):
            among = [at for at, own in enumerate(baselines) if own == name and "throughput" in rows[at]]
            for at in among:
                rows[at]["compare_to"] = name
            for where, (theirs, own) in measures(grid, [names.index(name), scheme], among, stacked):
                _fill(
                    (rows[at] for at in where),
                    {name: theirs.minus(own, metric) for name, metric in _SHORTFALLS.items()},
                )
        for where, columns in verdicts:
            _fill((rows[at] for at in where), columns)
        for row in (row for row, point in zip(rows, grid, strict=True) if point.counts.rates[scheme] is None):
            row |= {"frames": 0, "stopped": "infeasible", "status": "infeasible"}
        return [row for row in rows if "status" in row]

    def _verdicts(self, grid: Sequence[GridPoint], own: Measures, columns: dict[str, Any]) -> dict[str, Any]:
        """The columns `stopped` and `status`."""
        is_whole = own.tally.frames >= [point.scenario.frames for point in grid]
        stopped = np.where(is_whole, "frames", "interrupted")
        if (precision := np.array([point.scenario.precision or 0 for point in grid])).any():
            at_a_check = (
                is_whole | bool(self.merged_seeds) | list(map(is_milestone, own.tally.frames.tolist()))
            )
            stopped = np.where(
                at_a_check & (precision > 0) & own.has_converged(precision), "precision", stopped
            )
        limits = _of_each(grid, lambda scenario: per_source(scenario, scenario.max_outage or (1.0,)))
        is_over = (np.transpose([columns[name].low for name in own.named("outage_")]) > limits).any(axis=1)
        return {
            "stopped": stopped,
            "status": np.select([is_over, own.has_reliable_weights()], ["over-limit", "ok"], "unreliable"),
        }
