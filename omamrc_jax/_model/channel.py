"""A frame's links: what each transmission brings, and what the scheduler is told of it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from .arguments import check_shape, checked
from .information import Modulation, gaussian_information
from .network import Network, Setting
from .sets import Scalar

Csi: TypeAlias = Literal["perfect", "outdated", "noisy", "average"]

_MOST_BITS = 1e18  # stands for an infinite link
_MOST_SNR = 1e33  # so that float32 holds it when faded


class ShortPackets(NamedTuple):
    """The numbers that give a short packet's information at any other SNR or length."""

    snr: Float[Array, "times M+L L+1"]  # in phase 1, and in each round if it changes
    noise: Float[Array, "T_max+1 M+L L+1"]  # Z


class Channel(NamedTuple):
    """All that is random in a frame. An axis of rounds has length 1 if its entry never changes."""

    first: Float[Array, "M+L L+1"]  # phase 1, in which only the sources send
    later: Float[Array, "rounds M+L L+1"]  # a round brings α times this
    told: Float[Array, "rounds M+L"]  # the direct links, as the scheduler hears of them
    source_draws: Float[Array, " drawn_rounds"]  # uniform, for rounds that carry one source
    random_bits: UInt32[Array, " 2"]  # for `known.key` and the upper bound's ties
    packets: ShortPackets | None = None  # only a protocol's frames need them


class Draws(NamedTuple):
    """What is drawn for a frame, whatever its SNR. Many frames lie along a last axis."""

    gains: Float[Array, "times M+L L+1 *frames"]  # |h|² in phase 1, and in each round if it changes
    source_draws: Float[Array, "drawn_rounds *frames"]
    random_bits: UInt32[Array, "2 *frames"]
    estimates: Float[Array, "T_max M+L *frames"] | None = None  # noisy |h|² of the direct links
    packet_noise: Float[Array, "T_max+1 M+L L+1 *frames"] | None = None  # Z, for short packets
    shadowing: Float[Array, "M+L L+1 *frames"] | None = None  # ln of its gain, which holds through the frame
    mixture: Float[Array, "M+L+2 L+1 *frames"] | None = None  # picks how importance sampling fades it
    scattering: Float[Array, "2 M+L L+1 *frames"] | None = None  # what that needs to fade a Rician gain


@dataclass(frozen=True)
class LinkModel:
    """The rules that turn draws into links: the scheduler's CSI, short packets and shadowing."""

    csi: Csi = "perfect"
    blocklength: int | None = None
    has_shadowing: bool = False
    is_outdated: bool = False  # as asked for; `csi` is "perfect" instead while the fading is constant

    @property
    def tells_truth(self) -> bool:
        """Whether the scheduler knows what each node's round would bring the destination."""
        return self.csi == "perfect" and not self.blocklength

    def unit_snr(self, setting: Setting, draws: Draws) -> Float[Array, "M+L L+1"]:
        """Return each link's SNR in this frame at a gain of 1."""
        snr = setting.mean_snr if setting.unit_snr is None else setting.unit_snr
        if draws.shadowing is None:
            return snr
        return jnp.minimum(snr * jnp.exp(draws.shadowing), _MOST_SNR)

    def snr(self, setting: Setting, draws: Draws) -> Float[Array, "times M+L L+1"]:
        """Return each link's SNR in phase 1, and in each round if it changes."""
        return draws.gains * self.unit_snr(setting, draws)[None]

    def estimated_snr(self, setting: Setting, draws: Draws) -> Float[Array, "rounds M+L"] | None:
        """Return the direct links' SNRs under noisy or average CSI, and None under the other kinds."""
        if self.csi in ("perfect", "outdated"):
            return None
        if draws.estimates is None:
            return setting.mean_snr[None, :, -1]
        return draws.estimates * self.unit_snr(setting, draws)[None, :, -1]

    def seen(self, times: Float[Array, "times M+L L+1"]) -> Float[Array, "rounds M+L"]:
        """Pick the direct links that perfect or outdated CSI tells before each round."""
        later = _rounds(times)
        is_late = self.is_outdated or self.csi == "outdated"
        return (times[: len(later)] if is_late else later)[:, :, -1]

    def density(
        self,
        network: Network,
        bits: Float[Array, "*#links"],
        snr: Float[Array, "*#links"],
        noise: Float[Array, "*#links"],
        length: Scalar | None = None,
    ) -> Float[Array, "*#links"]:
        """Give what a short packet of length ℓ brings, ℓ·I − √(ℓ·V/n)·Z, divided by ℓ. In phase 1, ℓ is 1."""
        assert self.blocklength
        law = network.information if isinstance(network.information, Modulation) else Modulation()
        deviation = jnp.sqrt(law.dispersion(snr) / self.blocklength)
        return jnp.maximum(bits - (deviation if length is None else deviation / jnp.sqrt(length)) * noise, 0)

    def channel_at(
        self,
        network: Network,
        alpha: Scalar,
        snr: Float[Array, "times M+L L+1"],
        told_snr: Float[Array, "rounds M+L"] | None,
        draws: Draws,
    ) -> Channel:
        """Return the channel with these SNRs. Without `told_snr`, the scheduler is told some of those."""
        links = network.link(snr)
        first = links[0]
        later = _rounds(links)
        told = self.seen(links) if told_snr is None else network.link(told_snr)
        if draws.packet_noise is not None:
            first = self.density(network, first, snr[0], draws.packet_noise[0])
            later = self.density(network, later, _rounds(snr), _rounds(draws.packet_noise), alpha)
        return Channel(first, later, told, draws.source_draws, draws.random_bits)

    def channel(self, network: Network, setting: Setting, draws: Draws) -> Channel:
        """Return the channel that `draws` make at one point of a sweep."""
        snr = self.snr(setting, draws)
        return self.channel_at(network, setting.alpha, snr, self.estimated_snr(setting, draws), draws)


def _rounds(times: Float[Array, "times ..."]) -> Float[Array, "rounds ..."]:
    return times if len(times) == 1 else times[1:]


def _gaussian_snr(information: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return 2^I − 1, which is exact at whole numbers of bits."""
    whole, part = jnp.divmod(jnp.minimum(information, 100), 1)
    scale = jax.lax.bitcast_convert_type((whole.astype(jnp.int32) + 127) << 23, jnp.float32)
    return scale * jnp.expm1(part * np.float32(np.log(2))) + (scale - 1)


def given_links(network: Network, bits: Float[Array, "*links"]) -> Float[Array, "*links"]:
    """Return the links that carry these mutual informations. Chase combining assumes Gaussian inputs."""
    return _gaussian_snr(bits) if network.harq == "chase" else jnp.minimum(bits, _MOST_BITS)


def given_snr(snr: Float[Array, "*links"]) -> Float[Array, "*links"]:
    """Bring a user's SNRs into the range that the model can take. The caller has noted any invalid one."""
    return jnp.where(snr >= 0, jnp.minimum(snr, _MOST_SNR), 0)


def given_needs(needs: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Bring the information that receivers need into that range. No link carries an infinite need."""
    return jnp.where(needs >= 0, jnp.minimum(needs, 1e3 * _MOST_BITS), 0)


def links_carrying(network: Network, bits: Float[Array, "*links"]) -> Float[Array, "*links"]:
    """Return the links that carry these mutual informations under the network's own modulation."""
    if network.harq != "chase" or network.information is gaussian_information:
        return given_links(network, bits)

    # Positive floats are ordered as their bits are, so this finds the greatest SNR that falls short.
    def refine(step: Array, short: Array) -> Array:
        trial = short | jnp.int32(2**30) >> step.astype(jnp.int32)
        snr = jax.lax.bitcast_convert_type(trial, jnp.float32)
        return jnp.where((snr < _MOST_SNR) & (network.information(snr) < bits), trial, short)

    short = jax.lax.fori_loop(0, 31, refine, jnp.zeros(bits.shape, jnp.int32))
    return jax.lax.bitcast_convert_type(short + 1, jnp.float32)


def given_channel(
    network: Network,
    information: Float[Array, "*times M+L L+1"],
    told: Float[ArrayLike, "T_max M+L"] | None,
    source_draws: Float[Array, " T_max"],
    random_bits: UInt32[Array, " 2"],
) -> Channel:
    """Return the channel of a user's own mutual informations."""
    if information.ndim == 3:
        wanted = f"the shape (T_max+1, M+L, L+1), with T_max+1 = {network.max_rounds + 1}"
        check_shape("information", len(information) == network.max_rounds + 1, wanted, information)
    links = given_links(network, information if information.ndim == 3 else information[None])
    heard = _rounds(links)[:, :, -1]
    if told is not None and network.max_rounds:
        shape = (network.max_rounds, network.nodes)
        heard = given_links(network, checked("told", told, float, shape, "(T_max, M+L)"))
    return Channel(links[0], _rounds(links), heard, source_draws, random_bits)
