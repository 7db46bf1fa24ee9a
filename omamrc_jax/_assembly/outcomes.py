"""This module checks what a protocol returns, and says which of the scenario's settings it loses."""

from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._errors import InputError
from .._model.arguments import checked
from .._model.draws import Drawer
from .._model.information import Modulation, gaussian_information
from .._model.protocol import Frame, Outcome
from .._model.usage import Usage, noting_usage
from .._results.columns import check_name
from .._results.measures import BITS, SLOTS


def _columns_of(name: str, value: ArrayLike) -> Iterator[tuple[str, Array]]:
    """Give the one column of a number or a boolean, or the numbered columns of a vector."""
    check_name("extras", name)
    if name in (SLOTS, BITS):
        raise InputError(f"extras: {name} is the name of one of our own measures; choose another")
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(
            f"extras: {name}: expected a number or a vector, got {type(value).__name__}"
        ) from None
    if array.ndim > 1 or not array.size:
        raise InputError(f"extras: {name}: expected a number or a vector, got the shape {array.shape}")
    if array.dtype != bool:
        array = checked(f"extras: {name}", array, float, array.shape)
    if not array.ndim:
        yield name, array
    for number, entry in enumerate(array if array.ndim else (), start=1):
        check_name("extras", f"{name}_{number}")
        yield f"{name}_{number}", entry


def _extras(given: object) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError(f"extras: expected a dict of names and numbers, got {type(given).__name__}")
    columns: dict[str, Array] = {}
    for name, value in given.items():
        for column, entry in _columns_of(name, value):
            if column in columns:
                raise InputError(f"extras: two of them give the column {column}; rename one")
            columns[column] = entry
    return columns


def checked_outcome(protocol: Callable[[Frame], object], frame: Frame) -> tuple[Outcome, Usage]:
    """Call a protocol, check each part of what it returns, and note which building blocks it used."""
    with noting_usage() as usage:
        outcome = protocol(frame)
    if not isinstance(outcome, Outcome):
        raise InputError(f"a protocol must return an Outcome; it returned {type(outcome).__name__}")

    def is_default(part: object, was_changed: bool) -> bool:
        """Say whether the slots or the rates are the paper's, which the engine counts faster and exactly."""
        is_a_states = any(part is each for each in usage.from_states)
        return part is None or (is_a_states and not was_changed and not usage.starts)

    sources = (frame.state.network.sources,)
    checked_parts = Outcome(
        checked("decoded", outcome.decoded, bool, sources),
        checked("rounds", outcome.rounds, int, ()),
        None if is_default(outcome.slots, usage.gave_length) else checked("slots", outcome.slots, float, ()),
        None
        if is_default(outcome.rates, usage.gave_rates)
        else checked("rates", outcome.rates, float, sources),
        _extras({} if outcome.extras is None else outcome.extras),
    )
    return checked_parts, usage


def real_names(outcome: Outcome, sources: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Name the real numbers of a checked outcome, and then those of them that are booleans."""
    slots = [] if outcome.slots is None else [SLOTS]
    rates = [] if outcome.rates is None else [BITS, *(f"rate_s{source + 1}" for source in range(sources))]
    # The processes of one run must agree on the order, which for a set they would not.
    extras = sorted(outcome.extras) if jax.process_count() > 1 else list(outcome.extras)
    booleans = [name for name in extras if jnp.result_type(outcome.extras[name]) == jnp.bool_]
    return (*slots, *rates, *extras), tuple(booleans)


def lost_settings(usage: Usage, drawer: Drawer, reads_information: bool) -> list[str]:
    """Say which of the scenario's settings a protocol can be seen to lose, and how it can keep each."""
    network = drawer.network
    links = drawer.links
    law = network.information
    has_rounds = network.max_rounds > 0
    gives_bits = bool(usage.starts) or usage.gave_information
    is_told_the_truth = has_rounds and not all(has_told for _, has_told in usage.starts)
    has_this_law = all(
        law == (gaussian_information if name == "gaussian" else Modulation(name))
        for name in usage.modulations
    )
    restart = "use frame.restart in place of start"
    signs = {
        f"harq = {network.harq}; {restart}": has_rounds
        and any(harq != network.harq for harq, _ in usage.starts),
        f"csi = {links.csi}; {restart}": is_told_the_truth and links.csi != "perfect",
        f"blocklength, as its scheduler is told each packet's noise; {restart}": (
            is_told_the_truth and links.blocklength
        ),
        "blocklength, as the information that it gives has no packet's noise; give step or restart the snr": (
            gives_bits and links.blocklength and not reads_information
        ),
        f"modulation, as start combines Gaussian inputs; {restart}": (
            usage.starts and network.harq == "chase" and law is not gaussian_information
        ),
        "modulation, as it calls mutual_information with another; use frame.bits": gives_bits
        and not has_this_law,
    }
    return [message for message, applies in signs.items() if applies]
