"""The objective and the limits as columns of a record: whether they exist, and their estimates."""

import numpy as np

from ... import _names as names
from ..._errors import InputError, parsed
from ..._results.analysis.derived import derivation
from ..._results.columns import Kind, Role, column_named, our_column
from ..._results.record import SHORTFALLS, Record
from ..._statistics.estimates import Estimate
from .goals import Estimates, Goals, Subject

_OF_DETAILS = ("energy_per_bit", "rounds_", "sends_")


def _estimates(record: Record, subject: Subject) -> dict[int, Estimate]:
    column = record.schema.columns.get(subject.name)
    if (
        subject.user_function or not column or column.role == Role.EXACT
    ):  # a rate may be a protocol's own mean
        return derivation(record, subject.function, subject.title).estimates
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


def reads_a_shortfall(record: Record, goals: Goals) -> bool:
    """Say whether the goals ask for a shortfall, which a `record` of one strategy lacks."""
    return any(
        derivation(record, each.user_function, each.title).missing & SHORTFALLS.keys()
        if each.user_function
        else names.match(each.name, SHORTFALLS)
        for each in goals.subjects
    )


def checked(subject: Subject, record: Record) -> Subject:
    """Return a subject under its column's own name. Refuse one that fails, or that the rows cannot give."""
    if not any(row.get("frames") for row in record.table[0]):  # no rates were allowed
        return subject
    details = record.scenario.details
    known = [
        name for name, each in record.schema.columns.items() if each.kind != Kind.TEXT and name != "frames"
    ]
    if details and "energy_per_bit" not in known:  # which a row with no success lacks
        known.append("energy_per_bit")

    def check_is_measured(place: str, name: str) -> None:
        if name.startswith(_OF_DETAILS) and our_column(name) and not details:
            raise InputError(f"{place}: {name} needs details = true")
        if name in SHORTFALLS and name not in known:
            raise InputError(f"{place}: {name} needs a second strategy in the scenario, named by compare_to")

    if not subject.user_function:
        check_is_measured(subject.argument, subject.name)
        return subject._replace(name=parsed(subject.argument, column_named, subject.name, known))
    found = derivation(record, subject.user_function, subject.title)
    if not found.estimates and (unknown := found.missing.difference(known)):
        name = min(unknown)
        check_is_measured(subject.title, name)
        raise InputError(f"{subject.title}: no row has {name}; {names.nearest(name, known)}")
    return subject
