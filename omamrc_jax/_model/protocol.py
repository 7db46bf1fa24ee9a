"""This module holds what a protocol of your own needs: the `Frame` that it gets, and its `Outcome`."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce, update_wrapper, wraps
from inspect import isfunction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._errors import InputError
from .._names import function_name
from .channel import Draws, LinkModel
from .frame import State
from .sets import Scalar


class Outcome(NamedTuple):
    """An outcome says how one frame ended. The throughput is E[Σ rates·decoded] / E[slots].

    Attributes:
        decoded: A boolean for each source, at the destination.
        rounds: An integer from 0 to T_max.
        slots: The frame's length; by default M + α·rounds.
        rates: What each message is worth; by default the scenario's rates.
        extras: Names and numbers, whose means get the columns `name`, `name_low` and `name_high`.
            A boolean is a probability.

    Examples:
        >>> omamrc.Outcome([True, False], rounds=3, extras={"gave_up": False}).rounds
        3
    """

    decoded: Bool[ArrayLike, " M"]
    rounds: Int[ArrayLike, ""]
    slots: Float[ArrayLike, ""] | None = None
    rates: Float[ArrayLike, " M"] | None = None
    extras: Mapping[str, Float[ArrayLike, ""]] = {}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frame:
    """One frame after phase 1, with all its fading. Tables have phase 1 first, and then each round."""

    state: State
    snr: Float[Array, "T_max+1 M+L L+1"]  # linear
    information: Float[Array, "T_max+1 M+L L+1"]  # in bits per channel use

    def bits(self, snr: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Give the mutual information at a linear SNR, under the scenario's modulation."""
        return self.state.network.information(jnp.asarray(snr, jnp.float32))

    @property
    def rates(self) -> Float[Array, " M"]:
        return self.state.setting.rates

    @property
    def alpha(self) -> Scalar:
        return self.state.setting.alpha

    @property
    def max_rounds(self) -> int:
        return self.state.network.max_rounds

    @property
    def key(self) -> PRNGKeyArray:
        """This is the frame's own random key, apart from each round's `known.key`."""
        key = jax.random.wrap_key_data(self.state.channel.random_bits, impl="threefry2x32")
        return jax.random.fold_in(key, 2**31 - 1)


def whole_frame(start: State, links: LinkModel, draws: Draws) -> Frame:
    """Give a protocol's view of the frame that `draws` make, and whose phase 1 left `start`."""
    network = start.network
    channel = start.channel
    shape = (network.max_rounds + 1, *channel.first.shape)
    snr = jnp.broadcast_to(draws.gains * links.unit_snr(start.setting, draws)[None], shape)
    later = jnp.broadcast_to(channel.later, (network.max_rounds, *channel.first.shape))
    return Frame(start, snr, network.bits(jnp.concatenate([channel.first[None], later])))


def protocol(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Mark a function from one frame to its `Outcome`, so that it can stand in `strategies`.

    Args:
        function: Takes a frame after phase 1. It may be a pytree, such as a `jax.tree_util.Partial`.

    Returns:
        The same function, marked as a protocol.

    Raises:
        InputError: If `function` cannot be called.

    Examples:
        >>> @omamrc.protocol
        ... def phase_one_alone(frame):
        ...     return omamrc.Outcome(frame.state.decoded, rounds=0)
    """
    if not callable(function) or isinstance(function, type):
        raise InputError(f"protocol: expected a function of a frame, got {type(function).__name__}")
    marked: Any
    if isfunction(function) and _bearer_of_name(function) is function:
        marked = _Marked(function)
    elif isfunction(function):  # as a decorator, its result takes the name, by which it is then pickled
        marked = wraps(function)(lambda *arguments, **keywords: function(*arguments, **keywords))
    else:
        marked = jax.tree_util.Partial(_call, function)
        marked.__name__ = function_name(function)
    marked.is_protocol = True
    return marked


def _bearer_of_name(function: Callable[..., Outcome]) -> object:
    """Give whatever pickle would find under the name of `function`."""
    module = sys.modules.get(function.__module__)
    return reduce(lambda owner, name: getattr(owner, name, None), function.__qualname__.split("."), module)


class _Marked:
    """This protocol leaves its function its own name, so a pickle holds that and marks it again."""

    def __init__(self, function: Callable[..., Outcome]) -> None:
        update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: object, **keywords: object) -> Outcome:
        return self._function(*arguments, **keywords)

    def __reduce__(self) -> str | tuple[Any, ...]:
        if _bearer_of_name(self._function) is self:  # after `f = protocol(f)`
            return self._function.__qualname__
        return protocol, (self._function,)


def _call(function: Callable[..., Outcome], *arguments: object, **keywords: object) -> Outcome:
    return function(*arguments, **keywords)


_call.is_protocol = True  # type: ignore[attr-defined]
