"""The raw counts of a run, and the rows that are made from them."""

import gc
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from .._scenario.chains import chain_shape
from .._scenario.keys import per_source, round_length
from .._scenario.links import powers_db
from .._scenario.rules import baseline
from .._scenario.scenario import Scenario, Variant, to_json, variants
from .._statistics.counts import PointCounts, is_milestone
from .._statistics.estimates import Estimate
from .._statistics.settling import Settling
from .._statistics.tally import Tally, joined
from .columns import FRAME, Column, Kind, Role, Row, key_column, with_interval
from .measures import Features, Measures, extras_among
from .schema import Origin, Schema

# One of these starts the name of a scheme's fingerprint.
STRATEGY = "strategy "
PROTOCOL = "protocol "

Value = TypeVar("Value")

SHORTFALLS: dict[str, str] = {"shortfall": "throughput", "normalized_shortfall": "normalized_throughput"}


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, as dense sweeps make millions of objects and no garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def places(
    runs: Iterable[Variant], is_history: bool = False, frame: int | None = None
) -> list[tuple[Scenario, Row]]:
    """Return each point of the grid, the SNR changing fastest, as its single run and its naming columns.

    In a history each point stands once for each part of its chains, or for the one that ends at `frame`.
    """

    def parts(single: Scenario) -> list[Row]:
        if not is_history:
            return [{}]
        shape = chain_shape(single)
        return [{FRAME: part.stop} for part in (shape.parts if shape else ()) if frame in (None, part.stop)]

    return [
        (single, {"snr_db": snr_db} | columns | part)
        for columns, single in runs
        for snr_db, part in product(single.snr_db, parts(single))
    ]


class GridPoint(NamedTuple):
    """One point of a run's grid of SNRs and varied keys.

    Attributes:
        scenario: The single run that it belongs to.
        place: The columns that name it.
        counts: All that is known of it.
    """

    scenario: Scenario
    place: Row
    counts: PointCounts


Cell = GridPoint  # the name in the pickles of earlier releases


def _of_each(grid: Sequence[GridPoint], value: Callable[[Scenario], Value]) -> list[Value]:
    """Return `value` of each point's scenario, with one call for all the points that share it."""
    found = {
        key: value(scenario)
        for key, scenario in {id(point.scenario): point.scenario for point in grid}.items()
    }
    return [found[id(point.scenario)] for point in grid]


def _powers(points: Sequence[GridPoint]) -> Float[np.ndarray, "points M+L"]:
    """Return the nodes' linear powers."""
    return np.array(
        _of_each(points, lambda scenario: [10 ** (db / 10) for db in powers_db(scenario).tolist()])
    )


def _draws_of(single: Scenario) -> str:
    """Name the random numbers of a single run. Given channels are the same under every seed."""
    if single.channels is None:
        return f"seed:{single.seed}"
    return f"channels:{zlib.crc32(ascii(to_json(single.channels)).encode()):08x}"


def _stacked(*tallies: Tally) -> Tally:
    return joined(np.array, tallies)


def measures(
    grid: Sequence[GridPoint],
    schemes: Sequence[int],
    among: Iterable[int] | None = None,
    stacked: Callable[..., Tally] = _stacked,
) -> Iterator[tuple[list[int], list[Measures]]]:
    """Group like points, and give each group's places and each scheme's measures on the shared frames."""
    groups: dict[tuple, dict[int, Tally]] = {}
    kinds = _of_each(grid, lambda scenario: (Features.of(scenario), scenario.sampling))
    for at in range(len(grid)) if among is None else among:
        if tally := grid[at].counts.shared(*schemes):
            groups.setdefault((kinds[at], grid[at].counts.float_features, grid[at].counts.traits), {})[at] = (
                tally
            )
    for ((features, _), float_features, traits), tallies in groups.items():
        alike = [grid[at] for at in tallies]
        tally = stacked(*tallies.values())
        alpha = np.array(_of_each(alike, round_length))
        features = features._replace(float_features=float_features, traits=traits)
        powers = partial(_powers, alike)
        rates = [np.array([point.counts.rates[scheme] for point in alike]) for scheme in schemes]
        yield (
            list(tallies),
            [Measures(tally, features, *each, alpha, powers) for each in zip(schemes, rates, strict=True)],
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
    """All that a JSON result or a checkpoint keeps.

    Attributes:
        scenario: What was run.
        points: The counts of the grid's first points, as far as their rates are settled.
        fingerprints: The digests of each function, policy and set of samples, by its name, as
            `identity.listed` joins them.
        versions: The versions of the software, and the device.
        merged_seeds: The seeds of the runs that were pooled, if several were.
        selected: The strategies that `select` kept, if it left any out.
        is_history: Whether the points are the parts of the chains.
        frame: The last frame of the one part that `select` kept, if it left the others out.
        candidates: The single runs of a search, which take the place of a grid. No file holds such a record.
    """

    scenario: Scenario
    points: tuple[PointCounts, ...]
    fingerprints: dict[str, str]
    versions: dict[str, str]
    merged_seeds: tuple[int, ...] = ()
    selected: tuple[str, ...] = ()
    is_history: bool = False
    frame: int | None = None
    candidates: tuple[Variant, ...] = ()

    @property
    def variants(self) -> Sequence[Variant]:
        return self.candidates or variants(self.scenario)

    @property
    def keys(self) -> list[str]:
        """The columns that name a point, besides the SNR."""
        varied = self.candidates[0].columns if self.candidates else self.scenario.vary or ()
        return [*(name for name in varied if name != "snr_db"), *[FRAME] * self.is_history]

    @property
    def places(self) -> list[tuple[Scenario, Row]]:
        return places(self.variants, self.is_history, self.frame)

    @cached_property
    def schema(self) -> Schema:
        """What each column is, from the varied keys and from what was measured and derived."""
        rows = []
        origins = []
        known: dict[object, Origin] = {}
        for scheme, table in enumerate(self.table):
            for row, point in zip(table, self.grid, strict=True):
                derived = point.counts.derived[scheme] if point.counts.derived else {}
                curve = (scheme, id(point.scenario), *derived)
                if curve not in known:
                    known[curve] = self._origin(scheme, point)
                if "status" in row:
                    rows.append(row)
                    origins.append(known[curve])
        return Schema.of(rows, origins)

    def _origin(self, scheme: int, point: GridPoint) -> Origin:
        single, place, counts = point
        float_features = counts.float_features[scheme] if counts.float_features else ()
        probabilities = counts.traits[scheme].probabilities if counts.traits else ()
        derived = counts.derived[scheme] if counts.derived else {}
        kinds = {
            name: Kind.PROBABILITY if name in probabilities else Kind.REAL
            for name in extras_among(float_features)
        }
        kinds |= {name: Kind.DECAYING if each.decays else Kind.FORMULA for name, each in derived.items()}
        columns = [key_column(name, place[name]) for name in self.keys]
        columns += [Column(name, Role.ESTIMATE, kind) for name, kind in kinds.items()]
        return Origin(
            tuple(columns),
            None if self.merged_seeds else _draws_of(single),
            has_mean_rates="rate_s1" in float_features and single.rate_choices is None,
        )

    @cached_property
    def derived_columns(self) -> list[str]:
        return list(dict.fromkeys(name for point in self.points for each in point.derived for name in each))

    @property
    def shown_schemes(self) -> list[int]:
        """The schemes whose rows `select` has kept."""
        names = self.scenario.strategies
        return [scheme for scheme, name in enumerate(names) if name in self.selected or not self.selected]

    @cached_property
    def grid(self) -> list[GridPoint]:
        return [GridPoint(*place, point) for place, point in zip(self.places, self.points, strict=False)]

    @uncollected()
    def rows(self) -> list[Row]:
        """Return a row for each scheme and point, but for those that no frame has reached."""
        return [dict(row) for scheme in self.shown_schemes for row in self.table[scheme] if "status" in row]

    @cached_property
    def table(self) -> list[list[Row]]:
        """Each scheme's row at each point. One that no frame has reached has no `status`."""
        stacked = lru_cache(maxsize=1)(_stacked)  # the schemes mostly share their tallies
        return [self._rows_of(scheme, stacked) for scheme in range(len(self.scenario.strategies))]

    def _rows_of(self, scheme: int, stacked: Callable[..., Tally]) -> list[Row]:
        """Make one scheme's rows. The order in which they are filled is the order of the columns."""
        name = list(self.scenario.strategies)[scheme]
        rows = [{"strategy": name} | point.place for point in self.grid]
        verdicts = []
        for where, [measured] in measures(self.grid, [scheme], None, stacked):
            points = [self.grid[at] for at in where]
            columns = measured.columns()
            if self.is_history and "frames" in self.keys:  # it must still name the run
                columns["frames"] = np.array([point.place["frames"] for point in points])
            _fill((rows[at] for at in where), columns)
            verdicts.append((where, self._verdicts(points, measured, columns)))
        for row, point in zip(rows, self.grid, strict=True):
            if point.counts.derived:
                for column, derived in point.counts.derived[scheme].items():
                    row |= with_interval(column, Estimate(*derived.estimate))
        if len(self.scenario.strategies) > 1:
            self._fill_shortfalls(rows, scheme, stacked)
        for where, columns in verdicts:
            _fill((rows[at] for at in where), columns)
        for row, point in zip(rows, self.grid, strict=True):
            if point.counts.rates[scheme] is None:
                row |= {"frames": 0, "stopped": "infeasible", "status": "infeasible"}
        return rows

    def _fill_shortfalls(self, rows: Sequence[Row], scheme: int, stacked: Callable[..., Tally]) -> None:
        """Add to one scheme's rows how far it falls short of the strategy that it is compared to."""
        baselines = _of_each(self.grid, baseline)
        for name in dict.fromkeys(baselines):
            among = [at for at, each in enumerate(baselines) if each == name and "throughput" in rows[at]]
            for at in among:
                rows[at]["compare_to"] = name
            pair = [list(self.scenario.strategies).index(name), scheme]
            for where, (theirs, ours) in measures(self.grid, pair, among, stacked):
                shortfalls = {column: theirs.minus(ours, metric) for column, metric in SHORTFALLS.items()}
                _fill((rows[at] for at in where), shortfalls)

    def _verdicts(
        self, grid: Sequence[GridPoint], measured: Measures, columns: dict[str, Any]
    ) -> dict[str, Any]:
        """Return the columns `stopped` and `status`. A part's mean claims to be no more than that."""
        if self.is_history:
            return {"status": np.where(measured.is_spoiled(), "unreliable", "ok")}
        is_whole = measured.tally.frames >= [point.scenario.frames for point in grid]
        stopped = np.where(is_whole, "frames", "interrupted")
        if (precision := np.array([point.scenario.precision or 0 for point in grid])).any():
            lengths = (point.scenario.chain_length for point in grid)
            at_a_check = (
                is_whole
                | bool(self.merged_seeds)
                | list(map(is_milestone, measured.tally.frames.tolist(), lengths))
            )
            stopped = np.where(
                at_a_check & (precision > 0) & measured.has_converged(precision), "precision", stopped
            )
        limits = _of_each(grid, lambda scenario: per_source(scenario, scenario.max_outage or (1.0,)))
        is_over = (np.transpose([columns[name].low for name in measured.named("outage_")]) > limits).any(
            axis=1
        )
        return {
            "stopped": stopped,
            "status": np.select(
                [
                    measured.is_spoiled(),
                    measured.settling() != Settling.SETTLED,
                    is_over,
                    measured.has_reliable_weights(),
                ],
                ["unreliable", "unsettled", "over-limit", "ok"],
                "unreliable",
            ),
        }
