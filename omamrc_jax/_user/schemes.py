"""A user's strategy or protocol, traced and checked."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._errors import InputError
from .._model.frame import play_frame
from .._model.knowledge import Knowledge, Node
from .._model.outcome import Outcome
from .._model.protocol import Frame
from .._model.sampling.draws import Sampler
from .._model.sets import EMPTY, everyone
from .._model.usage import Usage, noting_usage
from .._xla.graphs.dataflow import reads, value_numbers
from .._xla.keys import NOT_KEYED
from . import trials
from .blame import place_of
from .functions import UserFunction
from .outcomes import checked_outcome, float_features_of
from .parts import Parts
from .soundness import draws_from_its_key
from .tracing import Parameters, Split, Subject, Traced, splits, steady_trace

Checked = TypeVar("Checked")


@dataclass(frozen=True, kw_only=True)
class _SchemeFunction(UserFunction):
    """What tracing shows of a strategy and of a protocol alike.

    Attributes:
        draws: Whether its answer depends on its random key.
        reads_mean_snr: Whether its answer depends on the average SNRs.
    """

    draws: bool
    reads_mean_snr: bool


@dataclass(frozen=True, kw_only=True)
class StrategyFunction(_SchemeFunction):
    """A user's strategy."""

    def __call__(self, *arguments: PyTree) -> Node:
        [known] = arguments
        # Only some runs have `unit_snr`, and no user's function needs it.
        return super().__call__(replace(known, setting=known.setting._replace(unit_snr=None)))


@dataclass(frozen=True, kw_only=True)
class ProtocolFunction(_SchemeFunction):
    """A user's protocol.

    Attributes:
        float_features: The names of the real numbers of its outcome that are tallied.
        probabilities: Those of them that are booleans.
        usage: How it called the building blocks.
        reads_information: Whether its outcome depends on `frame.information`.
    """

    float_features: tuple[str, ...]
    probabilities: tuple[str, ...]
    usage: Usage = field(compare=False, metadata=NOT_KEYED)
    reads_information: bool

    def __call__(self, *arguments: PyTree) -> Outcome:
        [frame] = arguments
        outcome, _ = super().__call__(_as_traced(frame))
        return outcome

    def parts(self, sampler: Sampler) -> Parts:
        """Cut off the work that follows from the frame's key and the parameters alone."""
        frame, _ = trials.shapes(sampler)
        arguments = (self.parameters, frame)
        snr = frame.snr.shape if sampler.changing else (1, *frame.snr.shape[1:])
        told = tuple(map(min, frame.told.shape, frame.state.channel.told.shape))
        compact = replace(frame, snr=jax.ShapeDtypeStruct(snr, "f4"), told=jax.ShapeDtypeStruct(told, "f4"))  # type: ignore[arg-type]
        is_random = trials.is_field(arguments, "random_bits")
        is_early = [at < len(self.parameters) or flag for at, flag in enumerate(is_random)]
        return Parts(
            self.trace,
            [leaf.shape for leaf in jax.tree.leaves((self.parameters, compact))],
            is_early,
            is_random,
        )

    def from_parts(self, parts: Parts, frame: Frame, prepared: PyTree) -> Outcome:
        """Do as a call does, given what the first of its `parts` has `prepared`."""
        outcome, _ = parts.after((self.parameters, _as_traced(frame)), prepared)
        return outcome


def _as_traced(frame: Frame) -> Frame:
    return replace(frame, state=replace(frame.state, setting=frame.state.setting._replace(unit_snr=None)))


def _checked_node(strategy: Callable[..., PyTree], known: Knowledge) -> Node:
    """Call a strategy, and check its node.

    A frame that has ended is shown as one that lacks every source, so some node is always useful.
    """
    decoded = known.destination.decoded
    shown = replace(
        known.destination, decoded=jnp.where(decoded == everyone(known.network.sources), EMPTY, decoded)
    )
    node = strategy(replace(known, destination=shown))
    is_number = isinstance(node, int | np.generic | np.ndarray | jax.Array)
    if not is_number or jnp.shape(node) != () or not jnp.issubdtype(jnp.result_type(node), jnp.integer):
        found = f"{jnp.result_type(node)}{list(jnp.shape(node))}" if is_number else type(node).__name__
        raise InputError(f"must return one integer, the node; it returned {found}")
    return jnp.asarray(node).astype(jnp.int32)


def _with_most_parameters(given: Callable[..., PyTree], check: Callable[[Split], Checked]) -> Checked:
    """Check a function with as many of a pytree's values as can be taken out as parameters."""
    *hopeful, safest = splits(given)
    for split in hopeful:
        with suppress(InputError):  # it may need a value while it is traced
            return check(split)
    return check(safest)


def _facts(subject: Subject, trace: Traced, arguments: PyTree) -> dict[str, bool]:
    return {
        "draws": draws_from_its_key(subject, trace.graph, trials.is_field(arguments, "random_bits")),
        "reads_mean_snr": reads(trace.graph, trials.is_field(arguments, "mean_snr")),
    }


def _never_asked(_: Knowledge) -> int:
    return 0


def user_strategy(name: str, given: Callable[..., PyTree], sampler: Sampler) -> StrategyFunction:
    """Trace and check a user's strategy for the frames of `sampler`."""
    subject = Subject(f"strategies: {name}", "draw with jax.random from known.key", given)
    _, known = trials.shapes(sampler)

    def answers(strategy: StrategyFunction) -> PyTree:
        return trials.answers(
            subject, sampler, lambda frame: play_frame(frame.state, lambda state: strategy(state.known)).nodes
        )

    def check(split: Split) -> StrategyFunction:
        def call(parameters: Parameters, known: Knowledge) -> Node:
            return _checked_node(split.rebuilt(parameters), known)

        arguments = (split.parameters, known)
        trace = steady_trace(subject, call, *arguments)
        facts = _facts(subject, trace, arguments)
        return StrategyFunction.of(trace, split.parameters, place_of(given), answers, **facts)

    return _with_most_parameters(given if sampler.network.max_rounds else _never_asked, check)


def user_protocol(name: str, given: Callable[..., PyTree], sampler: Sampler) -> ProtocolFunction:
    """Trace and check a user's protocol for the frames of `sampler`."""
    subject = Subject(f"strategies: {name}", "draw with jax.random from frame.key", given)
    frame, _ = trials.shapes(sampler)

    def check(split: Split) -> ProtocolFunction:
        calls: list[tuple[Outcome, Usage]] = []  # the trace itself forgets the order of a dict

        def call(parameters: Parameters, frame: Frame) -> tuple[Outcome, Outcome]:
            with noting_usage() as usage:
                outcome, papers = checked_outcome(split.rebuilt(parameters), frame)
            calls.append((outcome, usage))
            return outcome, papers

        arguments = (split.parameters, frame)
        trace = steady_trace(subject, call, *arguments)
        outcome, usage = calls[0]
        numbers = jax.tree.unflatten(trace.structure, value_numbers(trace.graph))
        float_features, probabilities = float_features_of(outcome, numbers)
        return ProtocolFunction.of(
            trace,
            split.parameters,
            place_of(given),
            lambda protocol: trials.answers(subject, sampler, protocol),
            **_facts(subject, trace, arguments),
            float_features=float_features,
            probabilities=probabilities,
            usage=usage,
            reads_information=reads(trace.graph, trials.is_field(arguments, "information")),
        )

    return _with_most_parameters(given, check)
