"""Importance sampling of Rayleigh fading, for outages too rare to wait for.

Frames come from a mixture. Each component *fades* some links: it shrinks their mean gain until
they are about as likely as not to fail.

- true law: no link. Its share bounds every weight.
- cuts: for a source s and a set A of relays, s→d, s→r for r outside A, and r→d for r in A. These
  are the cheapest ways to cut s off, and so the usual causes of a rare outage.
- direct: each source's link to the destination at random. These cause the retransmissions.
- scatter: every link at random, for outages that a scheduler's own mistakes cause.

The sums over the 2^L sets A and over the random patterns factorise, so a weight costs O(links).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..channel import Draws, LinkModel
from ..information import gaussian_information
from ..network import Network, Setting

# The intervals rely on the first share, which keeps every weight within 10.
_SHARES = {"true": 0.1, "cuts": 0.55, "direct": 0.15, "scatter": 0.2}

_SNR_GRID = (10 ** np.linspace(-12, 30, 1681)).astype(np.float32)
_DEPTH = 0.5  # a faded link's mean SNR, as a share of the SNR at which it fails


def _faded_snr(network: Network, setting: Setting) -> Float[Array, "M+L 1"]:
    """Return the mean SNR to which each node's links are faded."""
    share = jnp.minimum(1, setting.alpha * max(network.max_rounds, 1))
    needed = jnp.concatenate([setting.rates, jnp.full(network.relays, setting.rates.max() / share)])
    too_weak = network.information(jnp.asarray(_SNR_GRID))[None] < needed[:, None]
    return _DEPTH * jnp.max(jnp.where(too_weak, _SNR_GRID[None], _SNR_GRID[0]), axis=1, keepdims=True)


def _log_add(first: Float[Array, "*#shape"], second: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
    """Return log(e^first + e^second), several times faster than `jnp.logaddexp`."""
    return jnp.maximum(first, second) + np.float32(np.log(2)) * gaussian_information(
        jnp.exp(-jnp.abs(first - second))
    )


def tilt(
    network: Network, links: LinkModel, setting: Setting, draws: Draws
) -> tuple[Draws, Float[Array, ""]]:
    """Return one frame's draws under the mixture, and the log of their likelihood ratio."""
    assert draws.mixture is not None
    gains = draws.gains[0]
    mixture = draws.mixture
    faded_snr = _faded_snr(network, setting)
    nodes, receivers = gains.shape
    sources = nodes - (receivers - 1)
    coins = mixture[:nodes]
    component_draw = mixture[nodes, 0]
    source_draw = mixture[nodes + 1, 0]

    direct_chance = np.zeros(gains.shape, np.float32)
    direct_chance[:sources, -1] = min(0.5, 1.5 / sources)
    scatter_chance = np.full(gains.shape, min(0.2, 4 / gains.size), np.float32)
    scatter_chance[:, -1] = min(0.6, 3.6 / nodes)

    chosen = np.arange(sources, dtype=np.int32) == (source_draw * sources).astype(jnp.int32)
    in_cut = coins[sources:, -1] < 0.5
    from_sources = chosen[:, None] & jnp.append(~in_cut, True)[None]
    from_relays = in_cut[:, None] & (np.arange(receivers) == receivers - 1)[None]
    shares = np.array(list(_SHARES.values()), np.float32)
    past_true, past_cuts, past_direct = (component_draw >= end for end in np.cumsum(shares)[:-1])
    scattered = coins < jnp.where(past_direct, scatter_chance, direct_chance)
    faded = jnp.where(past_cuts, scattered, past_true & jnp.concatenate([from_sources, from_relays]))

    # `ratio` is each link's log density when faded, relative to its true density.
    ratio = jnp.zeros_like(gains)
    if draws.shadowing is not None:  # a link that fails lies, on average, this far into the shade
        sigma = links.shadowing_deviation
        shift = jnp.clip(jnp.log(setting.mean_snr / faded_snr) / sigma, 0, sigma)
        shadowing = draws.shadowing - jnp.where(faded, shift, 0)
        draws = draws._replace(shadowing=shadowing)
        ratio = -shift * (shadowing + shift / 2)
    means = jnp.clip(faded_snr / links.unit_snr(setting, draws), 1e-30, 1)  # 1 where the link is weak already
    gains = jnp.where(faded, gains * means, gains)
    ratio = jnp.maximum(ratio + gains * (1 - 1 / means) - jnp.log(means), -1e30)

    def at_random(chance: Float[np.ndarray, "*links"], ratio: Float[Array, "*links"]) -> Float[Array, ""]:
        return _log_add(jnp.asarray(np.log1p(-chance)), np.log(chance) + ratio).sum()

    either_hop = _log_add(ratio[:sources, :-1], ratio[None, sources:, -1]) - np.float32(np.log(2))
    cuts = ratio[:sources, -1] + either_hop.sum(axis=1) + np.log(shares[1] / sources)
    direct = at_random(direct_chance[:sources, -1], ratio[:sources, -1]) + np.log(shares[2])
    densities = jnp.append(
        cuts, jnp.stack([np.log(shares[0]), direct, at_random(scatter_chance, ratio) + np.log(shares[3])])
    )
    peak = densities.max()
    return draws._replace(gains=gains[None], mixture=None), -peak - jnp.log(jnp.exp(densities - peak).sum())
