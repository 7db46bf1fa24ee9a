"""The warnings about rows whose status is not `ok`, each with its cause and its cure."""

from collections.abc import Iterator

from .._errors import warn
from .._results.measures import BITS
from .._results.record import Record, measures
from .._scenario.scenario import describe
from .._statistics.settling import Settling

_OF_STATUS = {
    "infeasible": "no rates keep within max_outage",
    "over-limit": "the chosen rates break max_outage on the reported frames; raise planning_frames",
}
_OF_WEIGHTS = (
    "an outage rests on too few or too uneven importance weights, and may be far too low, so the top of its "
    "interval is only a bound. "
)
_IF_MISSED = (
    "If 10 times the frames do not clear this, the mixture misses its cause: use the lower SNRs whose status "
    "is ok, and extend them by their diversity_order"
)
_OF_RAYLEIGH = ". At high rates, try fading = nakagami and nakagami_m = 1: the same law, with a wider mixture"
_OF_SPOILED = "the memory has overflowed, or lost its small changes to rounding, so the numbers may be wrong"
_NO_MEANS = "so the numbers may not be long-run means"
_WHOLE_CYCLES = "chain_length must be a multiple of the cycle's length, and best of 20 cycles"
_OF_SETTLING = {
    Settling.DRIFTING: (
        f"the chains still show how they began, {_NO_MEANS}. Raise warm_up, to ten times the frames that "
        "their history takes to level off. If it never does, something grows without bound, as an "
        f"overloaded queue does. If the memory runs through a cycle, {_WHOLE_CYCLES}"
    ),
    Settling.CYCLING: (
        f"the history of the chains goes up and down, {_NO_MEANS}. If the memory runs through a cycle, as "
        f"round robin does, {_WHOLE_CYCLES}, or each chain must start at a random place in it, drawn from "
        "frame.key. If the swings die away, the warm-up must outlast them"
    ),
    Settling.UNTESTED: (
        f"the chains are too short to show that the memory has settled, {_NO_MEANS}. Give a warm_up of ten "
        "times the frames that the memory takes to forget its start"
    ),
}


def _of_weights(record: Record, scheme: int, point: int) -> str:
    """Return the warning about uneven weights, with any cause that lies in a user's function."""
    counts = record.points[point]
    name = list(record.scenario.strategies)[scheme]
    message = _OF_WEIGHTS + _IF_MISSED
    if counts.float_features and BITS in counts.float_features[scheme]:
        message = _OF_WEIGHTS + (
            f"The likely cause is that {name} sets its own rates, while the mixture is tuned to the "
            "scenario's. Give the scenario rates near those, in a run for each SNR if they depend on it"
        )
    if record.grid[point].scenario.fading == "rayleigh":
        message += _OF_RAYLEIGH
    if counts.traits and counts.traits[scheme].has_unweighted_draws:
        message += (
            f". Importance sampling cannot steer the random numbers that {name} draws from its key, so it "
            "may miss a rare event among them; use plain sampling"
        )
    return message


def messages(record: Record, scheme: int) -> Iterator[tuple[int, str]]:
    """Yield each point at which one scheme's row needs a warning, with that warning."""
    statuses = [row.get("status", "ok") for row in record.table[scheme]]
    for point, status in enumerate(statuses):
        if status == "unreliable":
            in_chains = record.grid[point].scenario.chain_length
            yield point, _OF_SPOILED if in_chains else _of_weights(record, scheme, point)
        elif status in _OF_STATUS:
            yield point, _OF_STATUS[status]
    unsettled = [point for point, status in enumerate(statuses) if status == "unsettled"]
    for points, [measured] in measures(record.grid, [scheme], unsettled):
        yield from zip(points, (_OF_SETTLING[each] for each in measured.settling()), strict=True)


def warn_of_statuses(record: Record) -> None:
    """Give each warning once, with the first row that needs it."""
    needed: dict[str, list[tuple[int, int]]] = {}
    for scheme in range(len(record.scenario.strategies)):
        for point, message in sorted(messages(record, scheme)):
            needed.setdefault(message, []).append((scheme, point))
    for message, [(scheme, point), *others] in needed.items():
        row = record.table[scheme][point]
        place = [
            f"{row['strategy']} at {row['snr_db']:g} dB",
            *(describe({key: row[key]}) for key in record.keys),
        ]
        more = f" and {len(others)} more (status {row['status']})" if others else ""
        warn(f"{', '.join(place)}{more}: {message}")
