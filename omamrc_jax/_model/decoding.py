"""What a receiver b remembers, and what it decodes from that.

The inequalities of the paper's equation (6) come to one argmax. Each set X of sources
has a surplus

    f(X) = Σ_{s∈X} (I[s,b] − R[s]) + α Σ_{l: S_l ⊆ X} I[a_l,b]

and the decoding set is the largest maximiser of f; docs/model.md has the proof. Terms that cannot
move the maximiser are dropped or capped, so that a strong link never swamps the float32 sum that
decides a weak one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from . import sets
from .arguments import broadcast, check_shape, checked
from .sets import EMPTY, Scalar, SourceSet

Rates: TypeAlias = Float[Array, " M"]


def _phase_one(first: Float[Array, " M"], rates: Rates) -> tuple[SourceSet, Float[Array, " M"]]:
    """Return the sources with R ≤ I, and I − R for the others."""
    return sets.from_flags(first >= rates), jnp.minimum(first - rates, 0)


def _worth(gain: Scalar, coded: SourceSet, decoded: SourceSet, rates: Rates) -> Scalar:
    """Cap a round's gain. One on known sources is worth nothing, and none more than all sources need."""
    return jnp.where(sets.within(coded, decoded), 0, jnp.minimum(gain, 2 * rates.sum()))


def _largest_first(members: int) -> UInt32[np.ndarray, " subsets"]:
    """List every set before its subsets, so that `argmax` finds the largest maximiser."""
    return sets.subsets(members)[::-1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OverSources:
    """Joint decoding that keeps f for each of the 2^M sets of sources."""

    decoded: SourceSet
    table: Float[Array, " 2**M"]  # entry U holds f(all but U)

    @classmethod
    def start(cls, first: Float[Array, " M"], rates: Rates) -> OverSources:
        decoded, margins = _phase_one(first, rates)
        return cls(decoded, sets.total(margins, _largest_first(len(rates))))

    def surplus(self, members: SourceSet) -> Float[Array, "*sets"]:
        return self.table[~members & np.uint32(len(self.table) - 1)]

    def gather(self, coded: SourceSet, gain: Scalar, rates: Rates) -> OverSources:
        """Add a round's α·I to every superset of the sources that it carries."""
        supersets = sets.within(coded, _largest_first(len(rates)))
        return replace(
            self, table=self.table + jnp.where(supersets, _worth(gain, coded, self.decoded, rates), 0)
        )

    def decode(self, rates: Rates) -> OverSources:
        left_out = jax.lax.argmax(self.table, 0, jnp.uint32)
        return replace(self, decoded=self.decoded | (left_out ^ sets.everyone(len(rates))))

    @jax.jit(inline=True)  # so that it is traced once, and not for every round
    def hear(self, coded: SourceSet, gain: Scalar, rates: Rates) -> OverSources:
        return self.gather(coded, gain, rates).decode(rates)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OverRounds:
    """Joint decoding that tries the 2^t unions of the coded sets, for many sources and few rounds."""

    decoded: SourceSet
    margins: Float[Array, " M"]
    coded: UInt32[Array, " T_max"]  # newest first
    gains: Float[Array, " T_max"]

    @classmethod
    def start(cls, first: Float[Array, " M"], rates: Rates, rounds: int) -> OverRounds:
        return cls(*_phase_one(first, rates), jnp.zeros(rounds, jnp.uint32), jnp.zeros(rounds, jnp.float32))

    def surplus(self, members: SourceSet) -> Float[Array, "*sets"]:
        from_rounds = jax.vmap(lambda coded, gain: jnp.where(sets.within(coded, members), gain, 0))
        return sets.total(self.margins, members) + from_rounds(self.coded, self.gains).sum(axis=0)

    def gather(self, coded: SourceSet, gain: Scalar, rates: Rates) -> OverRounds:
        gain = _worth(gain, coded, self.decoded, rates)
        return replace(
            self, coded=jnp.append(coded, self.coded[:-1]), gains=jnp.append(gain, self.gains[:-1])
        )

    def decode(self, rates: Rates) -> OverRounds:
        return self._best_union(self.decoded, self.coded)

    @jax.jit(inline=True)
    def hear(self, coded: SourceSet, gain: Scalar, rates: Rates) -> OverRounds:
        # One round can only move the maximiser to a set that holds it, so half the unions suffice.
        return self.gather(coded, gain, rates)._best_union(self.decoded | coded, self.coded[:-1])

    def _best_union(self, base: SourceSet, optional: UInt32[Array, " rounds"]) -> OverRounds:
        chosen = jnp.where(sets.to_flags(_largest_first(len(optional)), len(optional)), optional[None], EMPTY)
        unions = jnp.append(base | jax.lax.reduce_or(chosen, (1,)), self.decoded)
        is_best = np.arange(len(unions), dtype=np.int32) == jax.lax.argmax(self.surplus(unions), 0, jnp.int32)
        return replace(self, decoded=jnp.where(is_best, unions, EMPTY).max())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PerSource:
    """Decoding of each source by itself, for rounds that carry one source.

    `gathered` adds up information (incremental redundancy) or SNR (Chase combining), and `bits`
    turns such a sum into information.
    """

    decoded: SourceSet
    gathered: Float[Array, " M"]
    bits: Callable[[Array], Array] = field(metadata={"static": True})

    @classmethod
    def start(cls, first: Float[Array, " M"], rates: Rates, bits: Callable[[Array], Array]) -> PerSource:
        return cls(sets.from_flags(bits(first) >= rates), first, bits)

    def hear(self, coded: SourceSet, gain: Scalar, rates: Rates) -> PerSource:
        gathered = self.gathered + jnp.where(sets.to_flags(coded, len(rates)), gain, 0)
        enough = self.bits(sets.total(gathered, coded)) >= sets.total(rates, coded)
        return replace(self, decoded=self.decoded | jnp.where(enough, coded, EMPTY), gathered=gathered)


Receiver: TypeAlias = OverSources | OverRounds | PerSource


def prefers_rounds(sources: int, rounds: int) -> bool:
    """Say whether the 2^t unions of rounds are cheaper to try than the 2^M sets of sources."""
    return sources > max(rounds, 4)


def joint_receiver(first: Float[Array, " M"], rates: Rates, rounds: int) -> OverSources | OverRounds:
    if prefers_rounds(len(rates), rounds):
        return OverRounds.start(first, rates, rounds)
    return OverSources.start(first, rates)


def decode(
    first: Float[ArrayLike, " M"],
    rates: Float[ArrayLike, " M"],
    coded: Bool[ArrayLike, "t M"],
    gathered: Float[ArrayLike, " t"],
) -> Bool[Array, " M"]:
    """Return the sources that one receiver decodes, which are the largest maximiser of its surplus.

    Args:
        first: The receiver's information from each source in phase 1, in bits per channel use.
        rates: The rate R of each source, in the same unit.
        coded: For each round heard, the sources that it carried.
        gathered: For each round heard, the information α·I that it brought.

    Returns:
        A boolean for each source.

    Raises:
        InputError: If an argument has the wrong shape.

    Examples:
        >>> omamrc.decode([0.5, 0.75], [1, 1], [[True, True]], [0.75]).tolist()
        [True, True]
        >>> omamrc.decode([0.5, 0.75], [1, 1], [[True, True]], [0.7]).tolist()
        [False, False]
    """
    first = jnp.asarray(first, jnp.float32)
    gathered = jnp.asarray(gathered, jnp.float32)
    check_shape("first", first.ndim == 1 and len(first) <= 32, "the shape (M,), with M up to 32", first)
    check_shape("gathered", gathered.ndim == 1, "the shape (t,), with a number for each round", gathered)
    rates = broadcast("rates", rates, first.shape, "(M,)")
    flags = jnp.asarray(coded, bool) if len(gathered) else jnp.zeros((0, len(first)), bool)
    flags = checked("coded", flags, bool, (len(gathered), len(first)), "(t, M)")
    receiver = joint_receiver(first, rates, len(gathered))
    for members, gain in zip(sets.from_flags(flags), gathered, strict=True):
        receiver = receiver.gather(members, gain, rates)
    return sets.to_flags(receiver.decode(rates).decoded, len(first))
