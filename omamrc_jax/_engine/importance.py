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

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.protocol import Protocol, Setting, self_links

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

    chosen = jnp.arange(sources) == (source_draw * sources).astype(jnp.int32)
    in_cut = coins[sources:, -1] < 0.5
    from_sources = chosen[:, None] & jnp.append(~in_cut, True)[None]
    from_relays = in_cut[:, None] & (jnp.arange(receivers) == receivers - 1)[None]
    patterns = [
        jnp.zeros(gains.shape, bool),
        jnp.concatenate([from_sources, from_relays]),
        coins < direct_chance,
        coins < scatter_chance,
    ]
    shares = np.array(list(_SHARES.values()), np.float32)
    faded = jnp.select(list(component_draw < np.cumsum(shares)[:-1]), patterns[:-1], patterns[-1])
    gains = jnp.where(faded, gains * means, gains)

    # Each link's log density when faded, relative to its true density.
    ratio = gains - gains / means - jnp.log(means)

    def at_random(chance: Float[np.ndarray, "M+L L+1"]) -> Float[Array, ""]:
        return jnp.sum(jnp.logaddexp(jnp.log1p(-chance), jnp.log(chance) + ratio))

    either_hop = jnp.logaddexp(ratio[:sources, :-1], ratio[None, sources:, -1]) - np.float32(np.log(2))
    cuts = jax.nn.logsumexp(ratio[:sources, -1] + either_hop.sum(axis=1), b=1 / sources)
    densities = jnp.stack([jnp.float32(0), cuts, at_random(direct_chance), at_random(scatter_chance)])
    return gains, -jax.nn.logsumexp(densities + np.log(shares))
