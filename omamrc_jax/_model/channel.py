"""A frame's links: what each transmission brings, and what the scheduler is told beforehand."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from .information import Modulation
from .network import Protocol
from .sets import Scalar

Csi: TypeAlias = Literal["perfect", "outdated", "noisy", "average"]

_MOST_BITS = 1e18  # stands for an infinite link


class Channel(NamedTuple):
    """All that is random in a frame. An axis of rounds has length 1 if its entry never changes."""

    first: Float[Array, "M L+1"]  # phase 1
    later: Float[Array, "rounds M+L L+1"]  # a round brings α times this
    told: Float[Array, "rounds M+L"]  # the direct links, as the scheduler hears of them
    source_draws: Float[Array, " rounds"]  # uniform, for rounds that carry one source
    ticket: UInt32[Array, " 2"]  # random bits, for `known.key` and the upper bound's ties


class Draws(NamedTuple):
    """What is drawn for a frame, whatever its SNR. Any axis of frames comes last."""

    gains: Float[Array, "slots M+L L+1 *frames"]  # |h|² in phase 1, then in each round if it changes
    estimates: Float[Array, "T_max M+L *frames"] | None  # noisy |h|² of the direct links
    packet_noise: Float[Array, "T_max+1 M+L L+1 *frames"] | None  # Z, for short packets
    source_draws: Float[Array, "rounds *frames"]
    ticket: UInt32[Array, "2 *frames"]


@dataclass(frozen=True)
class LinkModel:
    """How draws become links: the scheduler's channel knowledge, and the length of short packets."""

    csi: Csi = "perfect"
    blocklength: int | None = None

    def channel(
        self, protocol: Protocol, draws: Draws, mean_snr: Float[Array, "M+L L+1 *frames"], alpha: Scalar
    ) -> Channel:
        """It works link by link, so frames may follow on a last axis."""
        snr = draws.gains * mean_snr[None]
        links = protocol.link(snr)
        first, later = links[0], _rounds(links)
        if self.csi == "perfect":
            told = later[:, :, -1]
        elif self.csi == "outdated":
            told = links[: len(later), :, -1]
        else:
            gains = jnp.ones_like(snr[:1, :, -1]) if draws.estimates is None else draws.estimates
            told = protocol.link(gains * mean_snr[None, :, -1])
        if self.blocklength and draws.packet_noise is not None:
            # The information densities I − √(V/n)·Z and α·I − √(α·V/n)·Z, the second divided by α.
            law = protocol.information if isinstance(protocol.information, Modulation) else Modulation()
            spread = jnp.sqrt(law.dispersion(snr) / self.blocklength)
            first = jnp.maximum(first - spread[0] * draws.packet_noise[0], 0)
            later = jnp.maximum(later - _rounds(spread) / jnp.sqrt(alpha) * _rounds(draws.packet_noise), 0)
        return Channel(first[: protocol.sources], later, told, draws.source_draws, draws.ticket)


def _rounds(slots: Float[Array, "slots ..."]) -> Float[Array, "rounds ..."]:
    return slots if len(slots) == 1 else slots[1:]


def _gaussian_snr(information: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """2^I − 1, exact at whole numbers of bits."""
    whole, part = jnp.divmod(jnp.minimum(information, 100), 1)
    scale = jax.lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)
    return scale * jnp.expm1(part * np.float32(np.log(2))) + (scale - 1)


def given_channel(
    protocol: Protocol,
    information: Float[Array, "*slots M+L L+1"],
    told: Float[ArrayLike, "T_max M+L"] | None,
    source_draws: Float[Array, " T_max"],
    ticket: UInt32[Array, " 2"],
) -> Channel:
    """The channel of a user's own mutual informations. Chase combining assumes Gaussian inputs."""

    def link(bits: Array) -> Array:
        return _gaussian_snr(bits) if protocol.harq == "chase" else jnp.minimum(bits, _MOST_BITS)

    if information.ndim == 3:
        chex.assert_axis_dimension(information, 0, protocol.max_rounds + 1)
    links = link(information if information.ndim == 3 else information[None])
    heard = _rounds(links)[:, :, -1]
    if told is not None and protocol.max_rounds:
        heard = link(jnp.asarray(told, jnp.float32))
        chex.assert_shape(heard, (protocol.max_rounds, protocol.nodes))
    return Channel(links[0, : protocol.sources], _rounds(links), heard, source_draws, ticket)
