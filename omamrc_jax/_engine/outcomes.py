"""A frame's outcome packed into bits, and the sums of products that all statistics come from.

The *features* of a frame are 1, and then for each strategy: the rounds used, the common outage,
and each source's outage. With details there follow a flag for each possible number of rounds, and
each node's rounds. Every estimate is a function of their means, and every interval, paired ones
included, of their covariances. So a run keeps one matrix: Σ features·featuresᵀ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._model.frame import INVALID, State
from .._model.network import Protocol
from .._model.sets import EMPTY
from .._xla.lanes import store

Words: TypeAlias = UInt32[Array, "words *frames"]


@dataclass(frozen=True)
class Tally:
    """Σ features·featuresᵀ over some frames. `weighted` scales all but the 1 by the frame's weight."""

    counts: Int[np.ndarray, "features features"]
    weighted: Float[np.ndarray, "features features"] | None = None

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.counts + other.counts, None if self.weighted is None else self.weighted + other.sums
        )

    @property
    def frames(self) -> int:
        return int(self.counts[0, 0])

    @property
    def sums(self) -> Float[np.ndarray, "features features"]:
        return self.counts.astype(float) if self.weighted is None else self.weighted


@dataclass(frozen=True)
class Features:
    """Where one strategy's features lie, in a tally and in the packed words."""

    sources: int
    relays: int
    max_rounds: int
    details: bool

    @classmethod
    def of(cls, protocol: Protocol, details: bool) -> Features:
        return cls(protocol.sources, protocol.relays, protocol.max_rounds, details)

    @property
    def count(self) -> int:
        return self.sources + 2 + self.details * (self.max_rounds + 1 + self.sources + self.relays)

    def first(self, player: int) -> int:
        """The place of a player's first feature; for the number of players, the size of a tally."""
        return 1 + player * self.count

    @cached_property
    def _fields(self) -> list[tuple[int, int]]:
        """The first bit and the width of: a flag, rounds, common outage, missing set, and the details."""
        width = max(1, self.max_rounds.bit_length())
        details = [1] * (self.max_rounds + 1) + [width] * (self.sources + self.relays)
        fields, end = [], 0
        for size in (1, width, 1, self.sources, *(details if self.details else ())):
            first = end if end % 32 + size <= 32 else end + -end % 32  # no field straddles two words
            fields.append((first, size))
            end = first + size
        return fields

    @cached_property
    def _spans(self) -> Int[np.ndarray, "features 2"]:
        _, rounds, common, (missing, _), *details = self._fields
        return np.array(
            [rounds, common, *((missing + source, 1) for source in range(self.sources)), *details]
        )

    @property
    def words(self) -> int:
        return -(-sum(self._fields[-1]) // 32)

    @property
    def bits(self) -> int:
        """Those that are counted."""
        return sum(self._fields[-1]) if self.words == 1 else 32 * self.words

    @property
    def storage(self) -> np.dtype:
        return np.min_scalar_type(2 ** min(self.bits, 32) - 1)

    def pack(self, final: State, flag: Bool[Array, ""] | None = None) -> Words:
        """The lowest bit is `flag`, by default whether a node was named that does not exist."""
        flag = final.rounds == INVALID if flag is None else flag
        values = [flag, jnp.maximum(final.rounds, 0), final.missing != EMPTY, final.missing]
        if self.details:
            nodes = np.arange(self.sources + self.relays, dtype=np.int32)
            values += [*(final.rounds == np.arange(self.max_rounds + 1, dtype=np.int32))]
            values += [*(final.nodes[:, None] == nodes[None]).sum(axis=0, dtype=jnp.uint32)]
        words: list[Any] = [EMPTY] * self.words
        for value, (first, _) in zip(values, self._fields, strict=True):
            words[first // 32] = words[first // 32] | value.astype(jnp.uint32) << first % 32
        return jnp.stack(words)

    def unpack(self, words: Words) -> Float[Array, "features *frames"]:
        spans, words = self._spans.tolist(), words.astype(jnp.uint32)
        return jnp.stack([words[first // 32] >> first % 32 & 2**size - 1 for first, size in spans]).astype(
            "f4"
        )

    def count_bits(
        self, outcomes: UInt32[Array, "players words frames"], counted: Bool[Array, " frames"]
    ) -> Int[Array, "bits bits"]:
        """How often each pair of outcome bits is set together: exact, and 32 frames an operation."""
        ones = _bit_planes(counted.astype(jnp.uint32)[None], 1)
        planes = _bit_planes(outcomes.reshape(-1, len(counted)), min(self.bits, 32))
        planes = store(jnp.concatenate([store(ones), store(planes)]) & store(ones))
        return jax.lax.population_count(planes[:, None] & planes[None]).astype(jnp.int32).sum(-1, jnp.int32)

    def from_bits(
        self, bit_counts: Int[np.ndarray, "points bits bits"]
    ) -> tuple[Int[np.ndarray, "points features features"], Int[np.ndarray, "points players"]]:
        """The feature matrices, and the frames in which each player named an invalid node."""
        flags = np.arange(1, bit_counts.shape[-1], self.bits)
        spans = [(0, 1)] + [(flag + first, size) for flag in flags for first, size in self._spans.tolist()]
        place_values = np.zeros(bit_counts.shape[-1], np.int64)
        for first, size in spans:
            place_values[first : first + size] = 2 ** np.arange(size)
        starts, scaled = [first for first, _ in spans], bit_counts * np.outer(place_values, place_values)
        return np.add.reduceat(np.add.reduceat(scaled, starts, axis=1), starts, axis=2), bit_counts[
            :, 0, flags
        ]

    def weigh(
        self,
        outcomes: UInt32[Array, "players words frames"],
        log_weights: Float[Array, "players frames"],
        counted: Bool[Array, " frames"],
    ) -> tuple[Float[Array, "features features"], Float[Array, " features"]]:
        """The weighted feature matrix, and the log of the factor taken out of each feature.

        Squared weights lie far below float32's range, so each feature's heaviest frame gets weight 1.
        """
        features = store(jnp.where(counted[None, None], jax.vmap(self.unpack)(outcomes), 0))
        present = store(jnp.where(features > 0, log_weights[:, None], -1e30))
        scales = store(_over_the_block(jnp.maximum, present))
        weighted = (features * jnp.exp(present - scales[..., None])).reshape(-1, len(counted))
        weighted = store(jnp.concatenate([counted.astype(jnp.float32)[None], weighted]))
        return _over_the_block(jnp.add, weighted[:, None] * weighted[None]), jnp.append(np.float32(0), scales)


def _bit_planes(words: UInt32[Array, "rows frames"], bits: int) -> UInt32[Array, "rows*bits frames/32"]:
    """For each row and bit position, that bit of 32 frames gathered into one word."""
    parts = store(words).reshape(len(words), 1, 32, -1)
    shifts = np.arange(bits, dtype=np.uint32)[None, :, None]
    planes = reduce(or_, ((parts[:, :, part].astype(jnp.uint32) >> shifts & 1) << part for part in range(32)))
    return planes.reshape(len(words) * bits, -1)


def _over_the_block(
    combine: Callable[..., Array], values: Float[Array, "*rows frames"]
) -> Float[Array, "*rows"]:
    """A sum or maximum over the frames, in an order that the other rows cannot change."""
    while values.shape[-1] > 1:
        values = store(reduce(combine, jnp.split(values, min(8, values.shape[-1]), axis=-1)))
    return values[..., 0]
