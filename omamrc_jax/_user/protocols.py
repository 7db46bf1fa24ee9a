"""A user's protocol, traced and checked."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, UInt32

from .._model.outcome import Outcome
from .._model.protocol import Frame
from .._model.sampling.draws import Sampler
from .._model.usage import Usage, noting_usage
from .._names import memory_of
from .._scenario.parameters import Values
from .._xla.graphs import jaxprs
from .._xla.graphs.dataflow import reads, value_numbers
from .._xla.keys import NOT_KEYED
from . import trials
from .blame import place_of
from .functions import UserFunction
from .memory import MemoryLayout, as_arrays, parted
from .outcomes import checked_outcome, float_features_of, with_papers_slots
from .parameters import Split, parametrised, with_most_parameters
from .parts import Parts
from .schemes import SchemeFunction, facts_of
from .soundness import draws_from_its_key
from .tracing import Parameters, Subject, single_trace

Memory: TypeAlias = UInt32[Array, " words"] | None


@dataclass(frozen=True, kw_only=True)
class ProtocolFunction(SchemeFunction):
    """A user's protocol.

    Attributes:
        float_features: The names of the real numbers of its outcome that are tallied.
        probabilities: Those of them that are booleans.
        usage: How it called the building blocks.
        reads_information: Whether its outcome depends on `frame.information`.
        first_memory: Makes the words of a chain's first memory from a frame; None if it has no memory.
        layout: The arrays that those words stand for.
    """

    float_features: tuple[str, ...]
    probabilities: tuple[str, ...]
    usage: Usage = field(compare=False, metadata=NOT_KEYED)
    reads_information: bool
    first_memory: UserFunction | None
    layout: MemoryLayout | None = field(compare=False, metadata=NOT_KEYED)

    def __call__(self, *arguments: PyTree) -> tuple[Outcome, Memory]:
        frame, memory = arguments
        outcome, _, memory = super().__call__(as_traced(frame), memory)
        return outcome, memory

    @property
    def read(self) -> set[str]:
        return super().read | (self.first_memory.read if self.first_memory else set())

    def at(self, values: Values) -> Self | None:
        moved = super().at(values)
        if moved is None or self.first_memory is None:
            return moved
        first_memory = self.first_memory.at(values)
        return replace(moved, first_memory=first_memory) if first_memory else None

    def parts(self, sampler: Sampler) -> Parts:
        """Cut off the work that follows from the frame's key and the parameters alone."""
        frame, _ = trials.shapes(sampler)
        memory = _shape_of(self.first_memory)
        arguments = (self.parameters, frame, memory)
        snr = frame.snr.shape if sampler.changing else (1, *frame.snr.shape[1:])
        told = tuple(map(min, frame.told.shape, frame.state.channel.told.shape))
        compact = replace(frame, snr=jax.ShapeDtypeStruct(snr, "f4"), told=jax.ShapeDtypeStruct(told, "f4"))  # type: ignore[arg-type]
        is_random = trials.is_field(arguments, "random_bits")
        is_early = [at < len(self.parameters) or flag for at, flag in enumerate(is_random)]
        return Parts(
            self.trace,
            [leaf.shape for leaf in jax.tree.leaves((self.parameters, compact, memory))],
            is_early,
            is_random,
        )

    def from_parts(
        self, parts: Parts, prepared: PyTree, frame: Frame, memory: Memory
    ) -> tuple[Outcome, Memory]:
        """Do as a call does, given what the first of its `parts` has `prepared`."""
        outcome, _, memory = parts.after((self.parameters, as_traced(frame), memory), prepared)
        return outcome, memory


def as_traced(frame: Frame) -> Frame:
    return replace(frame, state=replace(frame.state, setting=frame.state.setting.for_users()))


def _shape_of(first_memory: UserFunction | None) -> jax.ShapeDtypeStruct | None:
    return (
        jax.ShapeDtypeStruct(first_memory.trace.graph.outputs[0].shape, jnp.uint32) if first_memory else None
    )


def _memory(
    name: str, subject: Subject, sampler: Sampler, values_of: Callable[[object], Values]
) -> tuple[UserFunction, MemoryLayout]:
    """Trace the making of a protocol's first memory, in the types that its later ones need."""
    frame, _ = trials.shapes(sampler)
    play = partial(cast(Callable[..., PyTree], subject.function), **values_of(subject.function))
    initial = memory_of(subject.function)
    maker = (
        subject._replace(title=f"strategies: {name}: its first memory", function=initial)
        if callable(initial)
        else subject
    )
    layouts = []

    def first(frame: Frame, /, **values: float) -> PyTree:
        return as_arrays(initial(frame, **values) if callable(initial) else initial)

    def find_layout(frame: Frame) -> None:
        memory = first(frame, **values_of(initial))
        layouts.append(MemoryLayout.settled(memory, lambda memory: parted(play(frame, memory))[1]))

    def packed(_: Parameters, frame: Frame, /, **values: float) -> Memory:
        return layouts[0].packed(layouts[0].cast(first(frame, **values)))

    single_trace(maker, partial(first, **values_of(initial)), frame)  # so that its faults are blamed on it
    single_trace(subject, find_layout, frame)
    traced = parametrised(maker, packed, values_of(initial), (), frame)
    draws_from_its_key(maker, traced.trace.graph, trials.is_field((traced.parameters, frame), "random_bits"))
    answers = partial(trials.answers, maker, sampler)
    return UserFunction.of(traced, place_of(maker.function), answers), layouts[0]


@jaxprs.arrays_as_they_are_now()  # once, for the protocol and its first memory
def user_protocol(
    name: str, given: Callable[..., PyTree], sampler: Sampler, values_of: Callable[[object], Values]
) -> ProtocolFunction:
    """Trace and check a user's protocol for the frames of `sampler`.

    `values_of` gives the parameters of the protocol, and those of the function that makes its first memory.
    """
    subject = Subject(f"strategies: {name}", "draw with jax.random from frame.key", given)
    frame, _ = trials.shapes(sampler)
    first_memory, layout = (
        (None, None) if memory_of(given) is None else _memory(name, subject, sampler, values_of)
    )
    # A key in the memory differs between chains only if the first memory follows from the chain's own.
    has_own_key = [
        reads(each.trace.graph, trials.is_field((each.parameters, frame), "random_bits"))
        for each in filter(None, [first_memory])
    ]

    def answers(protocol: ProtocolFunction) -> PyTree:
        return trials.answers(
            subject, sampler, lambda frame: protocol(frame, first_memory and first_memory(frame))
        )

    def check(split: Split) -> ProtocolFunction:
        calls: list[tuple[Outcome, Usage]] = []  # the trace itself forgets the order of a dict

        def call(
            parameters: Parameters, frame: Frame, memory: Memory, /, **values: float
        ) -> tuple[Outcome, Outcome, Memory]:
            function = partial(split.rebuilt(parameters), **values)
            frame = with_papers_slots(frame)
            with noting_usage() as usage:
                if layout is None or memory is None:
                    returned = function(frame)
                else:
                    returned, following = parted(function(frame, layout.unpacked(memory)))
                    memory = layout.packed(following)
            outcome, papers = checked_outcome(returned, frame)
            calls.append((outcome, usage))
            return outcome, papers, memory

        memory = _shape_of(first_memory)
        traced = parametrised(subject, call, values_of(given), split.parameters, frame, memory)
        trace = traced.trace
        arguments = (traced.parameters, frame, memory)
        outcome, usage = calls[0]
        numbers = jax.tree.unflatten(trace.structure, value_numbers(trace.graph))
        float_features, probabilities = float_features_of(outcome, numbers[:2])
        return ProtocolFunction.of(
            traced,
            place_of(given),
            answers,
            **facts_of(
                subject,
                trace,
                arguments,
                is_random=[*trials.is_field(arguments[:2], "random_bits"), *has_own_key],
            ),
            float_features=float_features,
            probabilities=probabilities,
            usage=usage,
            reads_information=reads(trace.graph, trials.is_field(arguments, "information")),
            first_memory=first_memory,
            layout=layout,
        )

    return with_most_parameters(given, check)
