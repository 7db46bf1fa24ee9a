"""A score packed into 32-bit words, and the sums of products that all statistics come from.

The *features* of a frame are 1, each game's whole numbers, and then each game's real ones. Every
estimate is a function of their means, and every interval of their covariances. So a run keeps one
matrix: Σ features·featuresᵀ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._xla.loops import store
from .interface import Score


@dataclass(frozen=True)
class Packing:
    """The flag is the lowest bit. The whole numbers follow, and then a word for each real one."""

    maxima: tuple[int, ...]

    @cached_property
    def _fields(self) -> list[tuple[int, int]]:
        """The first bit and the width of the flag, and of each whole number."""
        fields, end = [], 0
        for width in (max(1, most.bit_length()) for most in (1, *self.maxima)):
            first = end if end % 32 + width <= 32 else end + -end % 32  # no field straddles two words
            fields.append((first, width))
            end = first + width
        return fields

    @property
    def words(self) -> int:
        return -(-sum(self._fields[-1]) // 32)

    @property
    def bits(self) -> int:
        """Those that are counted."""
        return sum(self._fields[-1]) if self.words == 1 else 32 * self.words

    def storage(self, reals: int) -> np.dtype:
        return np.min_scalar_type(2 ** (32 if reals else min(self.bits, 32)) - 1)

    def pack(self, score: Score) -> UInt32[Array, " words"]:
        words: list[Any] = [np.uint32(0)] * self.words
        for value, (first, _) in zip((score.flag, *score.whole), self._fields, strict=True):
            words[first // 32] = words[first // 32] | value.astype(jnp.uint32) << first % 32
        return jnp.stack([*words, *(jax.lax.bitcast_convert_type(value, jnp.uint32) for value in score.real)])

    def whole(self, words: UInt32[Array, "words frames"]) -> UInt32[Array, "whole frames"]:
        words = words.astype(jnp.uint32)
        return jnp.stack(
            [words[first // 32] >> first % 32 & 2**width - 1 for first, width in self._fields[1:]]
        )

    def real(self, words: UInt32[Array, "words frames"]) -> Float[Array, "reals frames"]:
        return jax.lax.bitcast_convert_type(words[self.words :].astype(jnp.uint32), jnp.float32)

    def differ(
        self,
        first: UInt32[np.ndarray, "points words frames"],
        second: UInt32[np.ndarray, "points words frames"],
    ) -> Bool[np.ndarray, "points frames"]:
        """By more than the rounding of their real numbers."""
        ours, theirs = (each[:, self.words :].astype(np.uint32).view(np.float32) for each in (first, second))
        is_close = np.isclose(ours, theirs, rtol=1e-3, atol=1e-5, equal_nan=True).all(axis=1)
        return (first != second)[:, : self.words].any(axis=1) | ~is_close

    def count_bits(
        self, words: UInt32[Array, "rows frames"], counted: Bool[Array, " frames"]
    ) -> Int[Array, "bits bits"]:
        """How often each pair of bits is set together: exact, and 32 frames an operation."""
        planes = store(store(_bit_planes(words, min(self.bits, 32))) & store(_bit_planes(counted[None], 1)))
        return jax.lax.population_count(planes[:, None] & planes[None]).astype(jnp.int32).sum(-1, jnp.int32)

    def products(
        self, pairs: Int[np.ndarray, "points bits bits"], frames: int
    ) -> tuple[Int[np.ndarray, "points features features"], Int[np.ndarray, "points games"]]:
        """From `count_bits`, the sums of products of the whole features, and each game's flagged frames."""
        flags = np.arange(0, pairs.shape[-1], self.bits)
        fields = [(flag + first, width) for flag in flags for first, width in self._fields[1:]]
        worth, singles = np.zeros((pairs.shape[-1], len(fields))), pairs.diagonal(0, 1, 2)
        for at, (first, width) in enumerate(fields):
            worth[first : first + width, at] = 2 ** np.arange(width)
        sums = np.full((len(pairs), len(fields) + 1, len(fields) + 1), frames)
        sums[:, 0, 1:] = sums[:, 1:, 0] = singles @ worth
        sums[:, 1:, 1:] = worth.T @ pairs @ worth  # exact, as one launch stays far below 2^53
        return sums, singles[:, flags]


def _bit_planes(words: UInt32[Array, "rows frames"], bits: int) -> UInt32[Array, "rows*bits frames/32"]:
    """For each row and bit position, that bit of 32 frames gathered into one word."""
    parts = store(words).reshape(len(words), 1, 32, -1)
    shifts = np.arange(bits, dtype=np.uint32)[None, :, None]
    planes = reduce(or_, ((parts[:, :, part].astype(jnp.uint32) >> shifts & 1) << part for part in range(32)))
    return planes.reshape(len(words) * bits, -1)


def over_the_block(
    combine: Callable[..., Array], values: Float[Array, "*rows frames"]
) -> Float[Array, "*rows"]:
    """A sum or maximum over the frames, in an order that the other rows cannot change."""
    while values.shape[-1] > 1:
        values = store(reduce(combine, jnp.split(values, min(8, values.shape[-1]), axis=-1)))
    return values[..., 0]
