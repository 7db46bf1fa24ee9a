"""The mixture of importance sampling: which links a frame fades, and to which level.

- true law: no link. Its share bounds every weight.
- cuts: for a source s and a set A of relays, s→d, s→r for r outside A, and r→d for r in A. These
  are the cheapest ways to cut s off, and so the usual causes of a rare outage.
- direct: each source's link to the destination at random. These cause the retransmissions.
- scatter: every link at random, for outages that a scheduler's own mistakes cause.
- crowds: the direct links of several sources, with relays that are weak or lack those sources, so that the
  rounds do not suffice for all. Under a law with few deep fades, that can be likelier than any cut.

The sums over the 2^L sets A and over the random patterns factorise, so a weight costs O(links).
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..information import gaussian_information
from ..network import Network
from .aiming import CROWD_LEVELS, CUT_LEVELS

UNFADED = -1  # in place of a level

_TRUE_SHARE = 0.1  # the intervals rely on it, as it keeps every weight within 10


def _log_add(first: Float[Array, "*#shape"], second: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
    """Return log(e^first + e^second), several times faster than `jnp.logaddexp`."""
    return jnp.maximum(first, second) + np.float32(np.log(2)) * gaussian_information(
        jnp.exp(-jnp.abs(first - second))
    )


class Pattern(NamedTuple):
    """A component that fades each link by itself, with some `chances` for each level."""

    share: float
    chances: Float[np.ndarray, "levels M+L L+1"]

    def levels(self, coins: Float[Array, "M+L L+1"]) -> Int[Array, "M+L L+1"]:
        """Draw each link's level."""
        found = jnp.full(coins.shape, UNFADED, jnp.int32)
        for level, end in reversed(list(enumerate(self.chances.cumsum(axis=0)))):
            found = jnp.where(coins < end, level, found)
        return found

    def log_density(self, ratios: Sequence[Float[Array, "M+L L+1"]]) -> Float[Array, ""]:
        in_all = self.chances.sum(axis=0)
        senders, receivers = np.nonzero(in_all)
        box = np.s_[: senders.max() + 1, receivers.min() :]  # the other links add nothing
        with np.errstate(divide="ignore"):
            terms = [
                ratio[box] + np.maximum(np.log(chances[box]), -1e30)
                for chances, ratio in zip(self.chances, ratios, strict=True)
                if chances.any()
            ]
        return reduce(_log_add, terms, jnp.asarray(np.log1p(-in_all[box]))).sum()


class Mixture(NamedTuple):
    """The components besides the true law. The cuts have the share that the others leave.

    Attributes:
        cut_levels: The number of levels, from the first on, of which a cut takes one for all its links.
        other_source_chance: The chance that a cut also fades another source's direct link, to level 0.
        patterns: The other components.
    """

    cut_levels: int
    other_source_chance: float
    patterns: list[Pattern]

    @property
    def cut_share(self) -> float:
        return 1 - _TRUE_SHARE - sum(each.share for each in self.patterns)

    def _cut(
        self, second_hop: Float[Array, "levels M L"], coins: Float[Array, "M+L L+1"], draw: Float[Array, ""]
    ) -> Int[Array, "M+L L+1"]:
        """Draw a cut, and give each link's level. The one uniform `draw` picks its source and its level."""
        _, sources, relays = second_hop.shape
        source, level = jnp.divmod((draw * (sources * self.cut_levels)).astype(jnp.int32), self.cut_levels)
        is_source = np.arange(sources, dtype=np.int32) == source
        is_level = np.arange(len(second_hop), dtype=np.int32) == level
        chances = jnp.where(is_level[:, None, None] & is_source[None, :, None], second_hop, 0).sum(
            axis=(0, 1)
        )
        at_second_hop = coins[sources:, -1] < chances

        to_destination = (np.arange(relays + 1) == relays)[None]
        from_sources = is_source[:, None] & jnp.append(~at_second_hop, True)[None]
        is_cut = jnp.concatenate([from_sources, at_second_hop[:, None] & to_destination])
        is_direct = (np.arange(len(coins)) < sources)[:, None] & to_destination
        others = (
            jnp.where(is_direct & (coins < self.other_source_chance), 0, UNFADED)
            if self.other_source_chance
            else UNFADED
        )
        return jnp.where(is_cut, level, others)

    def levels(
        self, second_hop: Float[Array, "levels M L"], draws: Float[Array, "M+L+2 L+1"]
    ) -> Int[Array, "M+L L+1"]:
        """Draw a component, and the level to which it fades each link."""
        coins, component_draw, cut_draw = draws[:-2], draws[-2, 0], draws[-1, 0]
        shares = np.array([_TRUE_SHARE, self.cut_share, *(each.share for each in self.patterns)], np.float32)
        components = [self._cut(second_hop, coins, cut_draw), *(each.levels(coins) for each in self.patterns)]
        found = jnp.full(coins.shape, UNFADED, jnp.int32)
        for start, levels in zip(np.cumsum(shares)[:-1], components, strict=True):
            found = jnp.where(component_draw >= start, levels, found)
        return found

    def log_density(
        self, second_hop: Float[Array, "levels M L"], ratios: Sequence[Float[Array, "M+L L+1"]]
    ) -> Float[Array, ""]:
        """Return its log density relative to the true law's, from that of each link at each level."""
        sources = second_hop.shape[1]
        of_other_sources = jnp.zeros(sources, jnp.float32)
        if self.other_source_chance:
            chance = np.float32(self.other_source_chance)
            each = _log_add(jnp.asarray(np.log1p(-chance)), np.log(chance) + ratios[0][:sources, -1])
            of_other_sources = jnp.where(np.eye(sources, dtype=bool), 0, each[None]).sum(axis=1)

        def cuts(chance: Float[Array, "M L"], ratio: Float[Array, "M+L L+1"]) -> Float[Array, " M"]:
            either_hop = _log_add(
                jnp.log1p(-chance) + ratio[:sources, :-1], jnp.log(chance) + ratio[None, sources:, -1]
            )
            share = self.cut_share / (sources * self.cut_levels)
            return ratio[:sources, -1] + either_hop.sum(axis=1) + of_other_sources + np.float32(np.log(share))

        others = [each.log_density(ratios) + np.float32(np.log(each.share)) for each in self.patterns]
        densities = jnp.concatenate(
            [
                *(cuts(second_hop[level], ratios[level]) for level in range(self.cut_levels)),
                jnp.stack([np.float32(np.log(_TRUE_SHARE)), *others]),
            ]
        )
        peak = densities.max()
        return peak + jnp.log(jnp.exp(densities - peak).sum())


def _at_random(network: Network) -> tuple[Float[np.ndarray, "M+L L+1"], Float[np.ndarray, "M+L L+1"]]:
    """Return each link's chance to be faded in the components `direct` and `scatter`."""
    direct = np.zeros((network.nodes, network.relays + 1), np.float32)
    direct[: network.sources, -1] = min(0.5, 1.5 / network.sources)
    scatter = np.full(direct.shape, min(0.2, 4 / direct.size), np.float32)
    scatter[:, -1] = min(0.6, 3.6 / network.nodes)
    return direct, scatter


def rayleigh_mixture(network: Network) -> Mixture:
    """Return the mixture that goes with `rayleigh_aim`."""
    direct, scatter = _at_random(network)
    return Mixture(
        cut_levels=1,
        other_source_chance=0,
        patterns=[Pattern(0.15, direct[None]), Pattern(0.2, scatter[None])],
    )


def _crowd(
    network: Network, of_relays: dict[int, float], lacking: float
) -> Float[np.ndarray, "levels M+L L+1"]:
    """Let a few sources just fail in phase 1, and about one fail badly.

    Args:
        network: The network.
        of_relays: The chance of each level on a relay's link to the destination.
        lacking: The mean number of links from the sources to the relays that fail.
    """
    sources = network.sources
    chances = np.zeros((CUT_LEVELS + CROWD_LEVELS, network.nodes, network.relays + 1), np.float32)
    chances[0, :sources, -1] = min(0.45, 2 / sources)
    chances[[CUT_LEVELS - 1, -1], :sources, -1] = min(0.2, 0.6 / sources)
    chances[0, :sources, :-1] = lacking / (sources * max(network.relays, 1))
    for level, chance in of_relays.items():
        chances[level, sources:, -1] = chance
    return chances


def fitted_mixture(network: Network) -> Mixture:
    """Return the mixture that goes with `fitted_aim`. A single source makes no crowd.

    The chances were set by looking at the heaviest frames of the paper's network, at K = 10 and at m = 4.
    """
    of_levels = np.array([1 / CUT_LEVELS] * CUT_LEVELS + [0] * CROWD_LEVELS, np.float32)
    direct, scatter = (of_levels[:, None, None] * chances for chances in _at_random(network))
    if network.sources == 1:
        return Mixture(
            CUT_LEVELS, other_source_chance=0, patterns=[Pattern(0.15, direct), Pattern(0.15, scatter)]
        )
    levels = (0, *range(CUT_LEVELS, CUT_LEVELS + CROWD_LEVELS))
    weak_relays = [Pattern(0.08, _crowd(network, {level: 0.9}, lacking=0.5)) for level in levels]
    lacking_relays = Pattern(0.2, _crowd(network, dict.fromkeys(levels, 0.12), lacking=network.relays))
    patterns = [Pattern(0.04, direct), Pattern(0.08, scatter), *weak_relays, lacking_relays]
    return Mixture(CUT_LEVELS, other_source_chance=0.5 / network.sources, patterns=patterns)
