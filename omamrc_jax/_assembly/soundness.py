"""This module looks for signs that the randomness of a user's function is not what the intervals assume."""

from collections.abc import Callable, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._model.draws import GENERATOR, GROUP
from .._statistics.independence import BatchMeans

# `rayleigh` takes its numbers straight from the words of folded keys.
_DRAWING = {"random_bits", "random_unwrap", "random_gamma", "threefry2x32", "rng_bit_generator"}
_SURVEYED_GROUPS = 256
_SURVEYED_GAINS = 2**24  # at most
_SURELY = 6  # standard errors


class Origin(Flag):
    """This is the randomness that a value depends on."""

    NONE = 0
    KEY = auto()  # the key that the function was given
    DRAW = auto()  # numbers drawn from that key
    FIXED_DRAW = auto()  # numbers drawn from another key, which is the same in every frame


def _through(equation: JaxprEqn, inputs: Sequence[Origin]) -> list[Origin]:
    joined = reduce(or_, inputs, Origin.NONE)
    count = len(equation.outvars)
    if equation.primitive.name in _DRAWING:
        return [Origin.KEY | Origin.DRAW if Origin.KEY in joined else Origin.FIXED_DRAW] * count
    bodies = [
        body
        for body in jaxprs_in_params(equation.params)
        if len(body.outvars) == count and len(body.invars) <= len(inputs)
    ]
    if not bodies:
        return [joined] * count
    # A call, a loop and a branch all pass their last operands on to their bodies.
    results = [origins(body, inputs[len(inputs) - len(body.invars) :]) for body in bodies]
    chooser = inputs[0] if equation.primitive.name == "cond" else Origin.NONE
    return [reduce(or_, each, chooser) for each in zip(*results, strict=True)]


def origins(jaxpr: Jaxpr, inputs: Sequence[Origin]) -> list[Origin]:
    """Follow randomness from the inputs of a traced function to each of its results."""
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Var | Literal) -> Origin:
        return Origin.NONE if isinstance(variable, Literal) else found.get(variable, Origin.NONE)

    for equation in jaxpr.eqns:
        found.update(zip(equation.outvars, _through(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def randomness_of(jaxpr: Jaxpr, is_key: Sequence[bool]) -> Origin:
    """Give all the randomness that reaches the results, where `is_key` marks the inputs that are the key."""
    return reduce(or_, origins(jaxpr, [Origin.KEY if flag else Origin.NONE for flag in is_key]), Origin.NONE)


class Survey(NamedTuple):
    """This is what a sample of a fading law shows.

    Attributes:
        inflation: The variance of a mean over its frames, as a multiple of that for independent frames.
        odd_power: The mean power that lies furthest from 1, if that of any link surely is not 1.
    """

    inflation: float
    odd_power: float | None


def survey(
    law: Callable[[PRNGKeyArray], Float[Array, "M+L L+1 frames"]], used: Bool[np.ndarray, "M+L L+1"]
) -> Survey:
    """Draw many groups of frames from `law`, and study the `used` links."""
    groups = _SURVEYED_GROUPS if used.size * GROUP * _SURVEYED_GROUPS <= _SURVEYED_GAINS else 32
    words = np.random.default_rng(0).integers(2**32, size=(groups, 4), dtype=np.uint32)
    with jax.disable_jit(False):
        draw = jax.jit(jax.vmap(lambda key: law(jax.random.wrap_key_data(key, impl=GENERATOR))))
        drawn = np.asarray(draw.lower(words).compile()(words), np.float32)
    gains = np.moveaxis(drawn, -1, 1).reshape(groups * GROUP, *used.shape)[:, used]

    series = BatchMeans(len(gains), gains.shape[1])
    series.add(gains > np.median(gains, axis=0))
    power = gains.mean(axis=0, dtype=float)
    errors = gains.reshape(groups, GROUP, -1).mean(axis=1, dtype=float).std(axis=0) / np.sqrt(groups)
    excess = np.abs(power - 1) - _SURELY * errors
    return Survey(series.inflation(), float(power[excess.argmax()]) if excess.max() > 0.01 else None)
