"""A frame's outcome packed into bits, and the sums of products that all statistics come from.

The *features* of a frame are 1, and then for each strategy: the rounds used, the common outage,
and each source's outage. Every estimate is a function of their means, and every interval, paired
ones included, of their covariances. So a run keeps one matrix: Σ features·featuresᵀ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._model.frame import Frame, State
from .._model.protocol import Protocol
from .._model.rows import settle

Words: TypeAlias = tuple[UInt32[Array, "*frames"], ...]


@dataclass(frozen=True)
class Tally:
    """Σ features·featuresᵀ over some frames. `weighted` scales all but the 1 by the frame's weight."""

    counts: Int[np.ndarray, "features features"]
    weighted: Float[np.ndarray, "features features"] | None = None

    @property
    def frames(self) -> int:
        return int(self.counts[0, 0])

    @property
    def sums(self) -> Float[np.ndarray, "features features"]:
        return self.counts.astype(float) if self.weighted is None else self.weighted


def features_of(strategy: int, sources: int) -> slice:
    return slice(1 + strategy * (sources + 2), 1 + (strategy + 1) * (sources + 2))


def _status_bits(protocol: Protocol) -> int:
    """The invalid-node flag, then the rounds used."""
    return 1 + protocol.max_rounds.bit_length()


def word_count(protocol: Protocol) -> int:
    """One word where it fits, since XLA computes the whole frame again for each output."""
    return 1 if protocol.sources + _status_bits(protocol) <= 32 else 2


def pack(frame: Frame, state: State) -> Words:
    status = state.rounds.astype(jnp.uint32) << 1 | state.invalid.astype(jnp.uint32)
    missing, width = jnp.asarray(frame.missing(state)), _status_bits(frame.protocol)
    return (status | missing << width,) if word_count(frame.protocol) == 1 else (status, missing)


def _bit_planes(bits: UInt32[Array, "32 words"], positions: range) -> UInt32[Array, "planes words"]:
    """For each bit position, that bit of 32 frames gathered into one word."""
    shifts = jnp.array(positions, jnp.uint32)[:, None]
    return reduce(or_, ((bits[row][None] >> shifts & 1) << row for row in range(32)))


def count_bits(
    protocol: Protocol, outcomes: Words, counted: Bool[Array, " frames"]
) -> Int[Array, "bits bits"]:
    """How often each pair of outcome bits is set together: exact, and 32 frames an operation.

    `outcomes` has a row per strategy.
    """
    width, sources = _status_bits(protocol), protocol.sources
    ones = _bit_planes(counted.astype(jnp.uint32).reshape(32, -1), range(1))

    def planes_of(words: Words) -> UInt32[Array, "planes words"]:
        offset = width if len(words) == 1 else 0
        missing = _bit_planes(words[-1].reshape(32, -1), range(offset, offset + sources))
        missing = settle(missing)
        common = reduce(or_, missing)[None]
        return jnp.concatenate([_bit_planes(words[0].reshape(32, -1), range(width)), common, missing])

    planes = jax.vmap(planes_of)(outcomes).reshape(-1, ones.shape[1])
    stacked = settle(jnp.concatenate([ones, planes]) & ones)
    together = jax.lax.population_count(stacked[:, None] & stacked[None])
    return together.astype(jnp.int32).sum(axis=-1, dtype=jnp.int32)


def bits_to_features(
    protocol: Protocol, bit_counts: Int[np.ndarray, "points bits bits"]
) -> tuple[Int[np.ndarray, "points features features"], Int[np.ndarray, "points strategies"]]:
    """The feature matrices, and the frames in which each strategy named an invalid node."""
    width, outages = _status_bits(protocol), protocol.sources + 1
    invalid_bits = np.arange(1, bit_counts.shape[-1], width + outages)
    place_values = np.r_[0, 2 ** np.arange(width - 1), np.ones(outages, int)]
    place_values = np.r_[1, np.tile(place_values, len(invalid_bits))]
    starts = np.r_[0, (invalid_bits[:, None] + np.r_[0, width + np.arange(outages)]).ravel()]
    scaled = bit_counts * np.outer(place_values, place_values)
    counts = np.add.reduceat(np.add.reduceat(scaled, starts, axis=1), starts, axis=2)
    return counts, bit_counts[:, 0, invalid_bits]


def weigh(
    protocol: Protocol,
    outcomes: Sequence[Sequence[UInt32[np.ndarray, " frames"]]],
    log_weights: Sequence[Float[np.ndarray, " frames"]],
) -> Float[np.ndarray, "features features"]:
    """The weighted feature matrix, on the host: squared weights lie far below float32's range."""
    width = _status_bits(protocol)
    features = [np.ones((1, len(log_weights[0])))]
    for words, log_weight in zip(outcomes, log_weights, strict=True):
        missing = words[0] >> width if len(words) == 1 else words[1]
        outages = missing >> np.arange(protocol.sources, dtype=np.uint32)[:, None] & 1
        rounds = (words[0] & (2**width - 1)) >> 1
        features.append(np.vstack([rounds, missing != 0, outages]) * np.exp(log_weight, dtype=float))
    stacked = np.vstack(features)
    return np.einsum("if,jf->ij", stacked, stacked)  # not BLAS, whose rounding depends on the size
