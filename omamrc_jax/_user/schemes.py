"""A user's strategy, traced and checked, and what it has in common with a protocol."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._errors import InputError
from .._model.frame import play_frame
from .._model.knowledge import Knowledge, Node
from .._model.sampling.draws import Sampler
from .._model.sets import EMPTY, everyone
from .._scenario.parameters import Values
from .._xla.graphs.dataflow import reads
from . import trials
from .blame import place_of
from .functions import UserFunction
from .parameters import Split, parametrised, with_most_parameters
from .soundness import draws_from_its_key
from .tracing import Parameters, Subject, Traced


@dataclass(frozen=True, kw_only=True)
class SchemeFunction(UserFunction):
    """What tracing shows of a strategy and of a protocol alike.

    Attributes:
        draws: Whether its answer depends on its random key.
        reads_mean_snr: Whether its answer depends on the average SNRs.
    """

    draws: bool
    reads_mean_snr: bool


@dataclass(frozen=True, kw_only=True)
class StrategyFunction(SchemeFunction):
    """A user's strategy."""

    def __call__(self, *arguments: PyTree) -> Node:
        [known] = arguments
        return super().__call__(replace(known, setting=known.setting.for_users()))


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


def facts_of(subject: Subject, trace: Traced, arguments: PyTree, is_random: list[bool]) -> dict[str, bool]:
    """Find the fields of a `SchemeFunction`. `is_random` flags the arrays that hold its random bits."""
    return {
        "draws": draws_from_its_key(subject, trace.graph, is_random),
        "reads_mean_snr": reads(trace.graph, trials.is_field(arguments, "mean_snr")),
    }


def _never_asked(_: Knowledge, /, **__: float) -> int:
    return 0


def user_strategy(
    name: str, given: Callable[..., PyTree], sampler: Sampler, values: Values
) -> StrategyFunction:
    """Trace and check a user's strategy for the frames of `sampler`."""
    subject = Subject(f"strategies: {name}", "draw with jax.random from known.key", given)
    _, known = trials.shapes(sampler)
    is_asked = sampler.network.max_rounds > 0

    def answers(strategy: StrategyFunction) -> PyTree:
        return trials.answers(
            subject, sampler, lambda frame: play_frame(frame.state, lambda state: strategy(state.known)).nodes
        )

    def check(split: Split) -> StrategyFunction:
        def call(parameters: Parameters, known: Knowledge, /, **values: float) -> Node:
            return _checked_node(partial(split.rebuilt(parameters), **values), known)

        traced = parametrised(subject, call, values, split.parameters, known, bakes=not is_asked)
        arguments = (traced.parameters, known)
        facts = facts_of(subject, traced.trace, arguments, trials.is_field(arguments, "random_bits"))
        return StrategyFunction.of(traced, place_of(given), answers, **facts)

    return with_most_parameters(given if is_asked else _never_asked, check)
