"""Checks of what a protocol returns, and of the scenario's settings that it loses."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._errors import InputError
from .._model.arguments import checked
from .._model.information import Modulation, gaussian_information
from .._model.outcome import Outcome
from .._model.protocol import Frame
from .._model.sampling.draws import Sampler
from .._model.usage import Start, Usage
from .._results.columns import check_name
from .._results.measures import BITS, SLOTS, of_sources
from .._scenario.scenario import Scenario


def _columns_of(name: str, value: ArrayLike) -> Iterator[tuple[str, Array]]:
    """Return the one column of a number or a boolean, or the numbered columns of a vector."""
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
        return
    for number, entry in enumerate(array, start=1):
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


def with_papers_slots(frame: Frame) -> Frame:
    """Give a frame its slots as constants, which are provably those of a frame that was started again."""
    sources = frame.state.network.sources
    return replace(
        frame, state=replace(frame.state, given_rounds=jnp.int32(0), given_slots=jnp.float32(sources))
    )


def checked_outcome(outcome: object, frame: Frame) -> tuple[Outcome, Outcome]:
    """Check what a protocol made of a frame, and return it with the paper's outcome of as many rounds."""
    state = frame.state
    sources = state.network.sources
    if not isinstance(outcome, Outcome):
        is_pair = isinstance(outcome, tuple) and any(isinstance(each, Outcome) for each in outcome)
        advice = "; one with a memory is marked by @protocol(memory=)" * is_pair
        raise InputError(f"a protocol must return an Outcome; it returned {type(outcome).__name__}{advice}")

    decoded = checked("decoded", outcome.decoded, bool, (sources,))
    rounds = checked("rounds", outcome.rounds, int, ())
    papers = replace(state, rounds=rounds).outcome()
    slots = papers.slots if outcome.slots is None else checked("slots", outcome.slots, float, ())
    rates = papers.rates if outcome.rates is None else checked("rates", outcome.rates, float, (sources,))
    return Outcome(
        decoded, rounds, slots, rates, _extras({} if outcome.extras is None else outcome.extras)
    ), papers


def float_features_of(
    outcome: Outcome, numbers: tuple[Outcome, Outcome]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Name the real numbers that must be tallied of a checked outcome, and then the booleans among them.

    The slots and the rates are left out only where they are proved to be the paper's.

    Args:
        outcome: The outcome, with its extras in the protocol's order.
        numbers: The value numbers of both results of `checked_outcome`.
    """
    own, papers = numbers
    sources = np.size(outcome.decoded)
    names = [] if own.slots == papers.slots else [SLOTS]
    if own.rates != papers.rates:
        names += [BITS, *of_sources("rate", sources)]
        if sources > 1:
            names += of_sources(BITS, sources)
    # The processes of one run must agree on the order, which for a set they would not.
    extras = sorted(outcome.extras) if jax.process_count() > 1 else list(outcome.extras)
    booleans = [name for name in extras if jnp.result_type(outcome.extras[name]) == jnp.bool_]
    return tuple(dict.fromkeys([*names, *extras])), tuple(booleans)


def _differs(given: np.ndarray | None, wanted: np.ndarray | float, default: float) -> bool:
    """Say whether `start` was given a number other than one that the scenario has set."""
    return given is not None and not np.allclose(wanted, default) and not np.allclose(given, wanted)


def _lost_by_start(start: Start, scenario: Scenario, sampler: Sampler) -> Iterator[str]:
    network = sampler.network
    links = sampler.links
    rates = np.array(scenario.rates)
    if start.rates is not None and scenario.rate_choices:
        yield "rate_choices"
    elif (
        start.rates is not None
        and start.rates.size in (1, network.sources)
        and _differs(start.rates, rates, 1)
    ):
        yield "rates"
    if network.harq == "chase" and network.information is not gaussian_information:
        yield "modulation, as start combines Gaussian inputs"
    if not network.max_rounds:
        return
    if start.harq != network.harq:
        yield f"harq = {network.harq}"
    if network.harq != "chase" and _differs(start.alpha, scenario.alpha, 0.5):
        yield "alpha"
    if start.max_rounds < network.max_rounds:
        yield "max_rounds"
    if not start.has_told and links.csi != "perfect":
        yield f"csi = {links.csi}"
    if not start.has_told and links.blocklength:
        yield "blocklength, as its scheduler is told each packet's noise"


def lost_settings(
    usage: Usage, reads_information: bool, scenario: Scenario, sampler: Sampler
) -> Iterator[str]:
    """Yield the scenario's settings that a protocol can be seen to lose, each with the way to keep it."""
    for start in usage.starts:
        for setting in _lost_by_start(start, scenario, sampler):
            yield f"{setting}; use frame.restart in place of start"
    if not (usage.starts or usage.gave_information):
        return
    if sampler.links.blocklength and not reads_information:
        yield "blocklength, as its own information has no packet's noise; give step or restart the snr"
    laws = [gaussian_information if name == "gaussian" else Modulation(name) for name in usage.modulations]
    if any(law != sampler.network.information for law in laws):
        yield "modulation, as it calls mutual_information with another; use frame.bits"
