"""This module makes a frame's links: what each transmission brings, and what the scheduler is told of it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from .arguments import check_shape, checked
from .information import Modulation
from .network import Network, Setting

Csi: TypeAlias = Literal["perfect", "outdated", "noisy", "average"]

_MOST_BITS = 1e18  # stands for an infinite link
_MOST_SNR = 1e33  # so that float32 holds it when faded


class Channel(NamedTuple):
    """This is all that is random in a frame. An axis of rounds has length 1 if its entry never changes."""

    first: Float[Array, "M+L L+1"]  # phase 1, in which only the sources send
    later: Float[Array, "rounds M+L L+1"]  # a round brings α times this
    told: Float[Array, "rounds M+L"]  # the direct links, as the scheduler hears of them
    source_draws: Float[Array, " drawn_rounds"]  # uniform, for rounds that carry one source
    random_bits: UInt32[Array, " 2"]  # for `known.key` and the upper bound's ties


class Draws(NamedTuple):
    """This is what is drawn for a frame, whatever its SNR. Many frames lie along a last axis."""

    gains: Float[Array, "slots M+L L+1 *frames"]  # |h|² in phase 1, and in each round if it changes
    source_draws: Float[Array, "drawn_rounds *frames"]
    random_bits: UInt32[Array, "2 *frames"]
    estimates: Float[Array, "T_max M+L *frames"] | None = None  # noisy |h|² of the direct links
    packet_noise: Float[Array, "T_max+1 M+L L+1 *frames"] | None = None  # Z, for short packets
    shadowing: Float[Array, "M+L L+1 *frames"] | None = None  # Z, which holds through the frame
    mixture: Float[Array, "M+L+2 L+1 *frames"] | None = None  # picks how importance sampling fades it


@dataclass(frozen=True)
class LinkModel:
    """This is how draws become links: the scheduler's channel knowledge, short packets and shadowing."""

    csi: Csi = "perfect"
    blocklength: int | None = None
    shadowing_db: float = 0

    @property
    def tells_truth(self) -> bool:
        """This says whether the scheduler knows what each node's round would bring the destination."""
        return self.csi == "perfect" and not self.blocklength

    @property
    def shadowing_spread(self) -> np.float32:
        """This is the standard deviation of the logarithm of a link's shadowing."""
        return np.float32(self.shadowing_db * np.log(10) / 10)

    def unit_snr(self, setting: Setting, draws: Draws) -> Float[Array, "M+L L+1"]:
        """Give each link's SNR in this frame at a gain of 1."""
        snr = setting.mean_snr if setting.unit_snr is None else setting.unit_snr
        if draws.shadowing is None:
            return snr
        return jnp.minimum(snr * jnp.exp(self.shadowing_spread * draws.shadowing), _MOST_SNR)

    def channel(self, network: Network, setting: Setting, draws: Draws) -> Channel:
        unit_snr = self.unit_snr(setting, draws)
        snr = draws.gains * unit_snr[None]
        links = network.link(snr)
        first = links[0]
        later = _rounds(links)
        if self.csi == "perfect":
            told = later[:, :, -1]
        elif self.csi == "outdated":
            told = links[: len(later), :, -1]
        elif draws.estimates is None:
            told = network.link(setting.mean_snr[None, :, -1])
        else:
            told = network.link(draws.estimates * unit_snr[None, :, -1])
        if self.blocklength and draws.packet_noise is not None:
            # The information densities I − √(V/n)·Z and α·I − √(α·V/n)·Z, the second divided by α.
            law = network.information if isinstance(network.information, Modulation) else Modulation()
            spread = jnp.sqrt(law.dispersion(snr) / self.blocklength)
            noise = draws.packet_noise
            first = jnp.maximum(first - spread[0] * noise[0], 0)
            later = jnp.maximum(later - _rounds(spread) / jnp.sqrt(setting.alpha) * _rounds(noise), 0)
        return Channel(first, later, told, draws.source_draws, draws.random_bits)


def _rounds(slots: Float[Array, "slots ..."]) -> Float[Array, "rounds ..."]:
    return slots if len(slots) == 1 else slots[1:]


def _gaussian_snr(information: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Give 2^I − 1, which is exact at whole numbers of bits."""
    whole, part = jnp.divmod(jnp.minimum(information, 100), 1)
    scale = jax.lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)
    return scale * jnp.expm1(part * np.float32(np.log(2))) + (scale - 1)


def given_links(network: Network, bits: Float[Array, "*links"]) -> Float[Array, "*links"]:
    """Give the links that carry these mutual informations. Chase combining assumes Gaussian inputs."""
    return _gaussian_snr(bits) if network.harq == "chase" else jnp.minimum(bits, _MOST_BITS)


def given_channel(
    network: Network,
    information: Float[Array, "*slots M+L L+1"],
    told: Float[ArrayLike, "T_max M+L"] | None,
    source_draws: Float[Array, " T_max"],
    random_bits: UInt32[Array, " 2"],
) -> Channel:
    """Give the channel of a user's own mutual informations."""
    if information.ndim == 3:
        wanted = f"the shape (T_max+1, M+L, L+1), with T_max+1 = {network.max_rounds + 1}"
        check_shape("information", len(information) == network.max_rounds + 1, wanted, information)
    links = given_links(network, information if information.ndim == 3 else information[None])
    heard = _rounds(links)[:, :, -1]
    if told is not None and network.max_rounds:
        shape = (network.max_rounds, network.nodes)
        heard = given_links(network, checked("told", told, float, shape, "(T_max, M+L)"))
    return Channel(links[0], _rounds(links), heard, source_draws, random_bits)
