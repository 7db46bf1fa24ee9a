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

from .information import gaussian_information
from .network import Protocol, Setting, self_links

_SHARES = {"true": 0.1, "cuts": 0.55, "direct": 0.15, "scatter": 0.2}
LARGEST_WEIGHT = 1 / _SHARES["true"]

_SNR_GRID = (10 ** np.linspace(-12, 30, 1681)).astype(np.float32)
_DEPTH = 0.5  # a faded link's mean SNR, as a share of the SNR at which it fails


def faded_means(protocol: Protocol, setting: Setting) -> Float[Array, "M+L L+1"]:
    """The mean gain of each link when faded; 1 where the link is weak as it is."""
    spread = jnp.minimum(1, setting.alpha * max(protocol.max_rounds, 1))
    needed = jnp.concatenate([setting.rates, jnp.full(protocol.relays, setting.rates.max() / spread)])
    too_weak = protocol.information(jnp.asarray(_SNR_GRID))[None] < needed[:, None]
    threshold = jnp.max(jnp.where(too_weak, _SNR_GRID[None], _SNR_GRID[0]), axis=1)
    to_itself = self_links(protocol.nodes, protocol.sources)
    return jnp.where(to_itself, 1, jnp.clip(_DEPTH * threshold[:, None] / setting.mean_snr, 1e-30, 1))


def _log_add(first: Float[Array, "*shape"], second: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(e^first + e^second), several times faster than `jnp.logaddexp`."""
    return jnp.maximum(first, second) + np.float32(np.log(2)) * gaussian_information(
        jnp.exp(-jnp.abs(first - second))
    )


def tilt(
    gains: Float[Array, "M+L L+1"], mixture: Float[Array, "M+L+2 L+1"], means: Float[Array, "M+L L+1"]
) -> tuple[Float[Array, "M+L L+1"], Float[Array, ""]]:
    """One frame's gains under the mixture, and the log of their likelihood ratio."""
    nodes, receivers = gains.shape
    sources = nodes - (receivers - 1)
    coins, component_draw, source_draw = mixture[:nodes], mixture[nodes, 0], mixture[nodes + 1, 0]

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
    gains = jnp.where(faded, gains * means, gains)

    # Each link's log density when faded, relative to its true density.
    ratio = jnp.maximum(gains * (1 - 1 / means) - jnp.log(means), -1e30)

    def at_random(chance: Float[np.ndarray, "*links"], ratio: Float[Array, "*links"]) -> Float[Array, ""]:
        return _log_add(jnp.asarray(np.log1p(-chance)), np.log(chance) + ratio).sum()

    either_hop = _log_add(ratio[:sources, :-1], ratio[None, sources:, -1]) - np.float32(np.log(2))
    cuts = ratio[:sources, -1] + either_hop.sum(axis=1) + np.log(shares[1] / sources)
    direct = at_random(direct_chance[:sources, -1], ratio[:sources, -1]) + np.log(shares[2])
    densities = jnp.append(
        cuts, jnp.stack([np.log(shares[0]), direct, at_random(scatter_chance, ratio) + np.log(shares[3])])
    )
    peak = densities.max()
    return gains, -peak - jnp.log(jnp.exp(densities - peak).sum())
