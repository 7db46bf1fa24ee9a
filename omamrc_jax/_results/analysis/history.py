"""The record of each part of a run's chains."""

from dataclasses import replace
from typing import cast

from ..._errors import InputError, warn
from ..._scenario.chains import chain_shape
from ..._statistics.chains import ChainTally
from ..._statistics.counts import PointCounts
from ..._statistics.windows import ChainShape
from ..columns import FRAME
from ..record import Record


def _of_part(counts: PointCounts, shape: ChainShape, part: int, other_name: str) -> PointCounts:
    """Return the counts of one part. An extra that is named like the new key gets the `other_name`."""

    def renamed(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(other_name if name == FRAME else name for name in names)

    tallies = [cast(ChainTally, tally) for tally in counts.tallies]
    if not all(tally.history for tally in tallies):
        raise InputError(
            "history: this result has none, as some of its chains were played before version 0.6, or in a "
            "run that was too large to keep one; run it again, with fewer points or strategies if need be"
        )
    return PointCounts(
        counts.rates,
        tuple(frames // shape.length * len(shape.parts[part]) for frames in counts.frames),
        tuple(replace(tally.history[part], spoiled=tally.spoiled) for tally in tallies if tally.history),
        tuple(_of_part(run, shape, part, other_name) for run in counts.pooled),
        tuple(map(renamed, counts.float_features)),
        traits=tuple(each._replace(probabilities=renamed(each.probabilities)) for each in counts.traits),
    )


def history_of(record: Record) -> Record:
    """Return the record whose points are the parts of the chains."""
    if record.is_history:
        return record
    chained = [(point.counts, shape) for point in record.grid if (shape := chain_shape(point.scenario))]
    if not chained:
        raise InputError("history: only chains have one, and this result has no chain_length")

    taken = {name for counts, _ in chained for names in counts.float_features for name in names}
    other_name = FRAME
    while other_name in taken:
        other_name += "_"
    points = tuple(
        _of_part(counts, shape, part, other_name)
        for counts, shape in chained
        for part in range(len(shape.parts))
    )
    if other_name != FRAME:
        warn(f"history: has its own column {FRAME}, so the extra of that name is {other_name} there")
    if derived := record.derived_columns:
        warn(f"history: the derived columns {', '.join(derived)} are left out; call derive on the history")
    return replace(record, points=points, is_history=True)
