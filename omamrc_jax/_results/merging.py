"""The pooling of results that differ only in their seed and their number of frames."""

import os
from collections.abc import Iterable

from .._errors import InputError, warn
from .._files import PathLike
from .._scenario.chains import counted_frames
from .._scenario.grid import varied_names
from .._scenario.scenario import describe
from .._statistics.counts import PointCounts, pool
from .identity import differences, incomparable, joint_versions, warn_of_callbacks, warn_of_incomparable
from .measures import essential
from .record import Record
from .result import Result, as_result, record_of, result_of


def _measured(counts: PointCounts) -> list[set[str]]:
    return [set(essential(float_features)) for float_features in counts.float_features]


def _check(name: str, record: Record, first_name: str, first: Record) -> None:
    scenario = record.scenario
    if (record.is_history, record.frame) != (first.is_history, first.frame):
        raise InputError(
            f"merge: {name} and {first_name} differ in their parts; merge first, then call history"
        )
    if changes := differences(record, first, ("seed", "frames", "compare_to")):
        raise InputError(f"merge: {name} is not the scenario of {first_name}: {'; '.join(changes)}")
    warn_of_incomparable(f"merge: {name}", incomparable(record, first))
    if "channels" in record.fingerprints:
        raise InputError(f"merge: {name} played given channels, which another seed would only play again")
    if varied := {"seed", "frames"} & varied_names(scenario.vary):
        raise InputError(f"merge: {name} varies {varied.pop()}, so its rows cannot be pooled")
    if len(record.points) < len(record.places):
        raise InputError(f"merge: {name} was stopped before its rates were chosen; resume it first")
    for ours, theirs in zip(record.grid, first.grid, strict=True):
        if _measured(ours.counts) != _measured(theirs.counts):
            raise InputError(f"merge: {name} has other extras than {first_name}")
        if ours.counts.rates != theirs.counts.rates:
            raise InputError(
                f"merge: {name} chose other rates than {first_name} at {describe(ours.place)}; "
                "raise planning_frames, or give the rates"
            )


def merge(results: Iterable[Result | PathLike]) -> Result:
    """Pool results that differ only in `seed` and `frames`.

    Args:
        results: The results, or the paths of their JSON files.

    Returns:
        One result that counts all their frames.

    Raises:
        InputError: If two share a seed, differ in another key or in their chosen rates, or lack raw counts.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db="0:5:30", frames=1e4)
        >>> omamrc.merge(omamrc.simulate(scenario.replace(seed=seed)) for seed in (1, 2)).rows[0]["frames"]
        20000
    """
    records: list[tuple[str, Record]] = []
    seeds: dict[int, str] = {}
    for number, item in enumerate(
        [results] if isinstance(results, Result | str | os.PathLike) else results, start=1
    ):
        name = os.fspath(item) if isinstance(item, str | os.PathLike) else f"result {number}"
        record = record_of(as_result(item), f"merge: {name}")
        records.append((name, record))
        _check(name, record, *records[0])
        for seed in record.merged_seeds or [record.scenario.seed]:
            if seed in seeds:
                raise InputError(
                    f"merge: {seeds[seed]} and {name} both have seed {seed}, so they hold the same frames"
                )
            seeds[seed] = name
    if not records:
        raise InputError("merge: needs at least one result")
    runs = [record for _, record in records]
    if any(run.derived_columns for run in runs):
        warn("merge: derived columns cannot be pooled, and are left out; call derive on the merged result")
    if len(runs) > 1:
        warn_of_callbacks("merge", runs[0])
    return result_of(
        Record(
            runs[0].scenario.replace(frames=sum(counted_frames(run.scenario) for run in runs)),
            tuple(map(pool, zip(*(run.points for run in runs), strict=True))),
            runs[0].fingerprints,
            joint_versions(run.versions for run in runs),
            tuple(seeds) if len(seeds) > 1 else (),
            runs[0].selected,
            runs[0].is_history,
            runs[0].frame,
        )
    )
