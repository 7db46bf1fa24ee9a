"""The raw outcome of a run, from which every row follows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .._engine.outcomes import Features
from .._runs.sweep import is_milestone
from .._scenario.keys import per_source, round_length
from .._scenario.links import powers_db
from .._scenario.rules import baseline
from .._scenario.scenario import Scenario, variants
from .._statistics.counts import PointCounts
from .._statistics.estimates import Estimate, Estimator, Metric, interval
from .columns import Row, with_interval

_METRICS: tuple[Metric, ...] = ("throughput", "normalized_throughput", "mean_rounds")
_SHORTFALLS: dict[str, Metric] = {"shortfall": "throughput", "normalized_shortfall": "normalized_throughput"}


def features_of(scenario: Scenario) -> Features:
    return Features(scenario.sources, scenario.relays, scenario.max_rounds, scenario.details)


def places(scenario: Scenario) -> list[tuple[Scenario, Row]]:
    """Each point of the grid, with the SNR changing fastest: its single run, and the columns that name it."""
    return [
        (single, {"snr_db": snr_db} | columns)
        for columns, single in variants(scenario)
        for snr_db in single.snr_db
    ]


class Cell(NamedTuple):
    """One point of the grid, with its counts."""

    scenario: Scenario
    place: Row
    counts: PointCounts

    def estimators(self, *players: int) -> list[Estimator]:
        return self.counts.estimators(features_of(self.scenario), round_length(self.scenario), *players)

    def difference(self, first: int, second: int, metric: Metric) -> Estimate | None:
        """First less second, on the frames that both played."""
        if not (pair := self.estimators(first, second)):
            return None
        if first == second:
            return Estimate(0.0, 0.0, 0.0)
        return interval(pair[0].tally, pair[0].linearised(metric).minus(pair[1].linearised(metric)))

    def row(self, player: int, is_merged: bool) -> Row | None:
        """None if no frame has reached it."""
        scenario = self.scenario
        row = {"strategy": list(scenario.strategies)[player]} | self.place
        if self.counts.rates[player] is None:
            return row | {"frames": 0, "stopped": "infeasible", "status": "infeasible"}
        if not (own := self.estimators(player)):
            return None
        estimator, frames = own[0], own[0].tally.frames
        row["frames"] = frames
        for metric in _METRICS:
            row |= with_interval(metric, estimator.mean(metric))
        common, *outages = estimator.outages()
        row |= with_interval("common_outage", common)
        for source, outage in enumerate(outages, start=1):
            row |= with_interval(f"outage_s{source}", outage)
        row |= {f"rate_s{source}": rate for source, rate in enumerate(estimator.rates, start=1)}
        row |= self._details(estimator) if scenario.details else {}
        row |= self._shortfalls(player) if len(scenario.strategies) > 1 else {}

        row["stopped"] = "frames" if frames >= scenario.frames else "interrupted"
        at_a_check = row["stopped"] == "frames" or is_milestone(frames) or is_merged
        if scenario.precision and at_a_check and estimator.has_converged(scenario.precision):
            row["stopped"] = "precision"
        limits = per_source(scenario, scenario.max_outage or (1.0,))
        row["status"] = "ok" if estimator.has_reliable_weights() else "unreliable"
        if any(outage.low > limit for outage, limit in zip(outages, limits, strict=True)):
            row["status"] = "over-limit"
        return row

    def _shortfalls(self, player: int) -> Row:
        row: Row = {"compare_to": baseline(self.scenario)}
        for name, metric in _SHORTFALLS.items():
            if shortfall := self.difference(
                list(self.scenario.strategies).index(row["compare_to"]), player, metric
            ):
                row |= with_interval(name, shortfall)
        return row

    def _details(self, estimator: Estimator) -> Row:
        row: Row = {}
        sources = self.scenario.sources
        for rounds, share in enumerate(estimator.round_shares()):
            row |= with_interval(f"rounds_{rounds}", share)
        for node, sent in enumerate(estimator.rounds_sent()):
            name = f"sends_s{node + 1}" if node < sources else f"sends_r{node - sources + 1}"
            row |= with_interval(name, Estimate(*(end + (node < sources) for end in sent)))  # phase 1 counts
        energy = estimator.energy_per_bit((10 ** (powers_db(self.scenario) / 10)).tolist())
        return row | (with_interval("energy_per_bit", energy) if energy else {})


@dataclass(frozen=True)
class Record:
    scenario: Scenario
    points: tuple[PointCounts, ...]  # the first of the grid's points, whose rates are settled
    fingerprints: dict[str, str]
    versions: dict[str, str]
    merged_seeds: tuple[int, ...] = ()

    @cached_property
    def cells(self) -> list[Cell]:
        return [Cell(*place, point) for place, point in zip(places(self.scenario), self.points, strict=False)]

    def rows(self) -> list[Row]:
        players = range(len(self.scenario.strategies))
        rows = (cell.row(player, bool(self.merged_seeds)) for player in players for cell in self.cells)
        return [row for row in rows if row]
