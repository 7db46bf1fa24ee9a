"""Signs that the randomness of a user's function is not what the intervals assume."""

from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import warn
from .._model.sampling.draws import GENERATOR, GROUP
from .._statistics.independence import BatchMeans
from .._xla.graphs.dataflow import UNMARKED, Marks, dependence
from .._xla.graphs.graph import Equation, Graph
from .functions import UserFunction
from .tracing import Parameters, Subject

# `rayleigh` takes its numbers straight from the words of folded keys.
_DRAWING = {"random_bits", "random_unwrap", "random_gamma", "threefry2x32", "rng_bit_generator"}
_GROUPS_AT_ONCE = 32
_SURVEYED_GAINS = 2**24  # at most
_FOR_A_MEDIAN = 2048  # frames
SURVEYED_FRAMES = 256 * GROUP  # at most
_SURELY = 6  # standard errors


class KeyUse(Enum):
    """A kind of randomness that a value can depend on."""

    OWN_KEY = auto()  # the key that the function was given
    FIXED_KEY = auto()  # numbers drawn from another key, which is the same in every frame


def draws_from_its_key(subject: Subject, graph: Graph, is_key: Sequence[bool]) -> bool:
    """Say whether a result depends on the inputs that `is_key` marks, and warn of draws from a fixed key."""

    def adds(equation: Equation, marks: Marks) -> Marks:
        is_fixed = equation.name in _DRAWING and KeyUse.OWN_KEY not in marks
        return frozenset([KeyUse.FIXED_KEY]) if is_fixed else UNMARKED

    inputs = [frozenset([KeyUse.OWN_KEY]) if flag else UNMARKED for flag in is_key]
    found = UNMARKED.union(*dependence(graph, inputs, adds))
    if KeyUse.FIXED_KEY in found:
        warn(
            subject.says(
                "draws from a fixed key, so every frame gets the same numbers and the intervals leave "
                f"out their spread; {subject.remedy}"
            )
        )
    return KeyUse.OWN_KEY in found


class Survey(NamedTuple):
    """What a sample of a fading law shows.

    Attributes:
        inflation: The variance of a mean over its frames, as a multiple of that for independent frames.
        odd_power: The mean power that lies furthest from 1, if that of any link surely is not 1.
        is_valid: Whether every gain was finite and not negative.
    """

    inflation: float
    odd_power: float | None
    is_valid: bool = True


@lru_cache(maxsize=16)
def _compiled_law(program: str) -> list[jax.stages.Compiled]:
    """Return the list in which a law's executable is kept, for other values of its parameters."""
    return []


def survey(law: UserFunction, used: Bool[np.ndarray, "M+L L+1"], frames: int) -> Survey:
    """Draw at least so many `frames` from `law` if they fit, and study the `used` links."""
    batches = -(-frames // (_GROUPS_AT_ONCE * GROUP)) if used.size * frames <= _SURVEYED_GAINS else 1
    groups = batches * _GROUPS_AT_ONCE
    words = np.random.default_rng(0).integers(2**32, size=(groups, 4), dtype=np.uint32)

    def draw(parameters: Parameters, words: Array) -> Float[Array, "M+L L+1 frames"]:
        return law.trace.silent(parameters, jax.random.wrap_key_data(words, impl=GENERATOR))

    with jax.disable_jit(False):
        parts = np.split(words, batches)
        if not (kept := _compiled_law(law.program)):
            kept.append(jax.jit(jax.vmap(draw, (None, 0))).lower(law.parameters, parts[0]).compile())
        drawn = np.concatenate([np.asarray(kept[0](law.parameters, part), np.float32) for part in parts])
    gains = np.moveaxis(drawn, 0, -2)[used].reshape(-1, groups * GROUP)
    if not np.all(np.isfinite(gains) & (gains >= 0)):
        return Survey(1, None, is_valid=False)

    series = BatchMeans(groups * GROUP, len(gains))
    series.add(np.median(gains[:, :: groups * GROUP // _FOR_A_MEDIAN | 1], axis=1) < gains.T)
    means = gains.reshape(len(gains), groups, GROUP).mean(axis=2, dtype=float)
    power = means.mean(axis=1)
    errors = means.std(axis=1) / np.sqrt(groups)
    excess = np.abs(power - 1) - _SURELY * errors
    return Survey(series.inflation(), float(power[excess.argmax()]) if excess.max() > 0.01 else None)
