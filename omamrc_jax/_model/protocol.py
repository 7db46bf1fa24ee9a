"""The `Frame` that a user's protocol gets, and the decorator that marks one."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce, update_wrapper, wraps
from inspect import isfunction
from operator import and_
from typing import Any, TypeAlias, overload

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._errors import InputError
from .._names import function_name, memory_of
from .arguments import broadcast, check_shape, checked
from .channel import Channel, Csi, Draws, LinkModel, ShortPackets, given_needs, given_snr
from .frame import INVALID, State, phase_one
from .outcome import Outcome
from .sets import Scalar

Protocol: TypeAlias = Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frame:
    """The input of a protocol: the state after phase 1, and all the fading. It is a pytree.

    Attributes:
        state: The frame after phase 1, under all of the scenario's options.
        snr: Each link's linear SNR, with any shadowing, in phase 1 and then in each round.
        information: What each of those links carries, in bits per channel use, with any noise of short
            packets.
        told: The direct links' linear SNRs before each round, as the scheduler is told them.

    Examples:
        >>> @omamrc.protocol
        ... def at_half_the_rates(frame: omamrc.Frame) -> omamrc.Outcome:
        ...     return frame.restart(rates=frame.rates / 2).outcome()
    """

    state: State
    snr: Float[Array, "T_max+1 M+L L+1"]
    information: Float[Array, "T_max+1 M+L L+1"]
    told: Float[Array, "T_max M+L"]

    def restart(
        self,
        *,
        rates: Float[ArrayLike, " M"] | None = None,
        needs: Float[ArrayLike, "M L+1"] | None = None,
        snr: Float[ArrayLike, "T_max+1 M+L L+1"] | None = None,
        told: Float[ArrayLike, "T_max M+L"] | None = None,
        lengths: Float[ArrayLike, " M"] | None = None,
    ) -> State:
        """Play phase 1 again with some things changed, and with all of the scenario's options kept.

        A negative or NaN number gives a state whose `rounds` is −1, which `simulate` reports as an error.

        Args:
            rates: This frame's rates. At a rate of 0, everyone has that source at once.
            needs: The information that each receiver needs of each source, in place of its rate. A message
                is still worth its rate.
            snr: Other SNRs, in the shape of `frame.snr`.
            told: Other SNRs to tell the scheduler, in the shape of `frame.told`. Without them, perfect and
                outdated CSI follow `snr`.
            lengths: The slots of each source's first transmission, in place of 1. A receiver gathers
                length·I, a message is still worth its rate, and `slots` starts at their sum.

        Returns:
            The state after phase 1. With no arguments it is `frame.state`.

        Raises:
            InputError: If an argument has the wrong shape, or noisy or average CSI has `snr` and no `told`,
                or Chase combining has `lengths`.
        """
        state = self.state
        network = state.network
        check_shape("frame", state.rounds.ndim == 0, "one frame, so use jax.vmap for many", state.rounds)
        setting = state.setting
        given = []
        if rates is not None:
            given.append(broadcast("rates", rates, (network.sources,), "(M,)"))
            setting = setting._replace(rates=given_needs(given[-1]))
        if needs is not None:
            given.append(checked("needs", needs, float, (network.sources, network.relays + 1), "(M, L+1)"))
            needs = given_needs(given[-1])
        if snr is not None:
            given.append(checked("snr", snr, float, self.snr.shape, "(T_max+1, M+L, L+1)"))
            snr = given_snr(given[-1])
        if told is not None:
            given.append(checked("told", told, float, self.told.shape, "(T_max, M+L)"))
            told = given_snr(given[-1])
        if lengths is not None:
            lengths = broadcast("lengths", lengths, (network.sources,), "(M,)")
            given.append(jnp.where(lengths < jnp.inf, lengths, -1))
        if not given:
            return state
        is_valid = reduce(and_, [(each >= 0).all() for each in given])
        channel = self._channel(snr, told)
        if lengths is None:
            restarted = phase_one(network, setting, channel, needs)
        else:
            lengths = jnp.where(is_valid, lengths, 1)
            restarted = phase_one(network, setting, self._lengthened(channel, lengths), needs)
            restarted = replace(restarted, given_slots=lengths.sum())
        return replace(restarted, rounds=jnp.where(is_valid, restarted.rounds, INVALID), links=state.links)

    def _lengthened(self, channel: Channel, lengths: Float[Array, " M"]) -> Channel:
        """Return a channel whose first transmissions have these lengths."""
        network = self.state.network
        if network.harq == "chase":
            raise InputError("lengths: a Chase round repeats a first transmission, so each lasts a full slot")
        of_nodes = jnp.concatenate([lengths, jnp.ones(network.relays, jnp.float32)])[:, None]
        first = channel.first
        if packets := channel.packets:  # a packet of another length has another spread
            snr = packets.snr[0]
            first = self.state.links.density(
                network, network.link(snr), snr, packets.noise[0], jnp.maximum(of_nodes, 1e-30)
            )
        return channel._replace(first=of_nodes * first)

    def _channel(self, snr: Array | None, told: Array | None) -> Channel:
        """Return the frame's channel with other SNRs, or with others told."""
        network = self.state.network
        links = self.state.links
        channel = self.state.channel
        told = told if network.max_rounds else None
        if snr is None:
            return channel if told is None else channel._replace(told=network.link(told))
        if told is None and network.max_rounds and links.csi in ("noisy", "average"):
            raise InputError(f"told: is needed with snr, since {links.csi} CSI does not follow from the SNRs")
        noise = None if channel.packets is None else channel.packets.noise
        draws = Draws(snr, channel.source_draws, channel.random_bits, packet_noise=noise)
        changed = links.channel_at(network, self.alpha, snr, told, draws)
        return changed._replace(packets=None if noise is None else ShortPackets(snr, noise))

    def bits(self, snr: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Return the mutual information at a linear SNR, under the scenario's modulation."""
        return self.state.network.information(jnp.asarray(snr, jnp.float32))

    @property
    def rates(self) -> Float[Array, " M"]:
        """The rates R of the sources."""
        return self.state.setting.rates

    @property
    def alpha(self) -> Scalar:
        """The length α of a round."""
        return self.state.setting.alpha

    @property
    def max_rounds(self) -> int:
        """The most rounds in a frame, T_max."""
        return self.state.network.max_rounds

    @property
    def csi(self) -> Csi:
        """The scenario's `csi`, for a protocol that must refuse some kinds."""
        return "outdated" if self.state.links.is_outdated else self.state.links.csi

    @property
    def key(self) -> PRNGKeyArray:
        """The frame's own random key, apart from each round's `known.key`."""
        key = jax.random.wrap_key_data(self.state.channel.random_bits, impl="threefry2x32")
        return jax.random.fold_in(key, 2**31 - 1)


def protocol_frame(start: State, links: LinkModel, draws: Draws) -> Frame:
    """Return a protocol's view of the frame that `draws` make, and whose phase 1 left `start`."""
    network = start.network
    channel = start.channel
    rounds = network.max_rounds
    snr = links.snr(start.setting, draws)
    estimated = links.estimated_snr(start.setting, draws)
    told = links.seen(snr) if estimated is None else estimated
    later = jnp.broadcast_to(channel.later, (rounds, *channel.first.shape))
    packets = None if draws.packet_noise is None else ShortPackets(snr, draws.packet_noise)
    return Frame(
        replace(start, channel=channel._replace(packets=packets), links=links),
        snr=jnp.broadcast_to(snr, (rounds + 1, *channel.first.shape)),
        information=network.bits(jnp.concatenate([channel.first[None], later])),
        told=jnp.broadcast_to(told, (rounds, network.nodes)),
    )


@overload
def protocol(function: Protocol, *, memory: object = None) -> Protocol: ...
@overload
def protocol(*, memory: object = None) -> Callable[[Protocol], Protocol]: ...
def protocol(function: Any = ..., *, memory: object = None) -> Any:
    """Mark a function from one frame to its `Outcome`, so that it can stand in `strategies`.

    With a `memory`, the function takes a frame and the memory, and returns the `Outcome` and the memory for
    the next frame. The scenario then needs `chain_length`.

    Args:
        function: Takes a `Frame` after phase 1. It may be a pytree, such as a `jax.tree_util.Partial`.
        memory: A pytree of numbers or arrays that every chain starts with. Or a function that makes it
            from a `Frame`, whose key is the chain's own.

    Returns:
        The same function, marked as a protocol. Without a function, a decorator that marks one.

    Raises:
        InputError: If `function` cannot be called.

    Examples:
        >>> @omamrc.protocol
        ... def phase_one_alone(frame):
        ...     return omamrc.Outcome(frame.state.decoded, rounds=0)
        >>> @omamrc.protocol(memory=0)
        ... def with_age(frame, age):
        ...     return frame.state.outcome(age=age), (age + 1) * ~frame.state.decoded[0]
    """
    if function is ...:
        return partial(protocol, memory=memory)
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
    marked.protocol_memory = memory_of(function) if memory is None else memory
    return marked


def _bearer_of_name(function: Callable[..., Outcome]) -> object:
    """Return whatever pickle would find under the name of `function`."""
    module = sys.modules.get(function.__module__)
    return reduce(lambda owner, name: getattr(owner, name, None), function.__qualname__.split("."), module)


class _Marked:
    """A protocol whose function keeps its own name, so that a pickle holds that and marks it again."""

    def __init__(self, function: Callable[..., Outcome]) -> None:
        update_wrapper(self, function)
        self._function = function

    def __call__(self, /, *arguments: object, **keywords: object) -> Outcome:
        return self._function(*arguments, **keywords)

    def __reduce__(self) -> str | tuple[Any, ...]:
        if _bearer_of_name(self._function) is self:  # after `f = protocol(f)`
            return self._function.__qualname__
        return partial(protocol, memory=memory_of(self)), (self._function,)


def _call(function: Callable[..., Outcome], /, *arguments: object, **keywords: object) -> Outcome:
    return function(*arguments, **keywords)


vars(_call).update(is_protocol=True, calls_its_argument=True)
