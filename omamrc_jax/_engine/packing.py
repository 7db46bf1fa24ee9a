"""Scores packed into 32-bit words, and the counting of their bits.

The *features* of a frame are 1, each scorer's whole numbers, and then each scorer's real ones. Every
estimate is a function of their means, and every interval of their covariances. So a run keeps one
matrix: Σ features·featuresᵀ.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import groupby
from operator import or_

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._xla.barrier import materialize
from .interface import Score, Scorer


@dataclass(frozen=True)
class Packing:
    """The layout of a packed score: the flag in the lowest bit, the integers, the floats, and any memory."""

    maxima: tuple[int, ...]

    @cached_property
    def _fields(self) -> list[tuple[int, int]]:
        """The first bit and the width of the flag, and of each integer."""
        fields = []
        end = 0
        for width in (max(1, most.bit_length()) for most in (1, *self.maxima)):
            first = end if end % 32 + width <= 32 else end + -end % 32  # no field straddles two words
            fields.append((first, width))
            end = first + width
        return fields

    @property
    def word_count(self) -> int:
        """The number of 32-bit words that the flag and the integers take."""
        return -(-sum(self._fields[-1]) // 32)

    @property
    def bits(self) -> int:
        """The number of bits that `count_bits` looks at for each scorer."""
        return sum(self._fields[-1]) if self.word_count == 1 else 32 * self.word_count

    def storage(self, scorer: Scorer) -> tuple[np.dtype, int]:
        """Give the narrowest type that holds a scorer's words, and their count, with any log weight last."""
        floats = scorer.further_words + bool(scorer.reweigh)
        return np.min_scalar_type(2 ** (32 if floats else min(self.bits, 32)) - 1), self.word_count + floats

    def pack(self, score: Score) -> UInt32[Array, " words"]:
        """Return the words of one score."""
        packed: list[Array | np.uint32] = [np.uint32(0)] * self.word_count
        for value, (first, _) in zip((score.flag, *score.int_features), self._fields, strict=True):
            packed[first // 32] = packed[first // 32] | value.astype(jnp.uint32) << first % 32
        floats = (jax.lax.bitcast_convert_type(value, jnp.uint32) for value in score.float_features)
        words = jnp.stack([*packed, *floats])
        return words if score.memory is None else jnp.concatenate([words, score.memory])

    def int_features(self, packed: UInt32[Array, "words frames"]) -> Int[Array, "whole frames"]:
        """Return the whole numbers that `packed` hold."""
        return jnp.concatenate(self.int_rows(packed))

    def int_rows(
        self, packed: UInt32[Array, "words frames"], with_flag: bool = False
    ) -> list[Int[Array, "_ frames"]]:
        """Return the whole numbers that each word holds, and before them the flag if it is asked for."""
        rows = []
        for word, fields in groupby(self._fields[not with_flag :], lambda field: field[0] // 32):
            firsts, widths = np.array(list(fields), np.uint32).T[..., None]
            rows.append(
                (packed[word, None].astype(jnp.uint32) >> firsts % 32 & 2**widths - 1).astype(jnp.int32)
            )
        return rows

    def float_features(self, packed: UInt32[Array, "words frames"]) -> Float[Array, "reals frames"]:
        """Return the real numbers that `packed` hold, with any log weight last."""
        return jax.lax.bitcast_convert_type(packed[self.word_count :].astype(jnp.uint32), jnp.float32)

    def differ(
        self,
        first: UInt32[np.ndarray, "*rows words frames"],
        second: UInt32[np.ndarray, "*rows words frames"],
    ) -> Bool[np.ndarray, "*rows frames"]:
        """Say which frames have different scores, by more than the rounding of their real numbers."""
        ours, theirs = (
            each[..., self.word_count :, :].astype(np.uint32).view(np.float32) for each in (first, second)
        )
        is_close = np.isclose(ours, theirs, rtol=1e-3, atol=1e-5, equal_nan=True).all(axis=-2)
        return (first != second)[..., : self.word_count, :].any(axis=-2) | ~is_close

    def count_bits(
        self, packed: UInt32[Array, "rows frames"], counted: Bool[Array, " frames"]
    ) -> Int[Array, "bits bits"]:
        """Count how often each pair of bits is set together. It is exact, and takes 32 frames at once."""
        planes = materialize(
            materialize(_bit_planes(packed, min(self.bits, 32))) & materialize(_bit_planes(counted[None], 1))
        )
        return jax.lax.population_count(planes[:, None] & planes[None]).astype(jnp.int32).sum(-1, jnp.int32)

    def products(
        self, pairs: Int[np.ndarray, "points bits bits"], frames: int
    ) -> tuple[Int[np.ndarray, "points features features"], Int[np.ndarray, "points scorers"]]:
        """Turn counts of bits into the whole features' sums of products, and the flags' counts."""
        flags = np.arange(0, pairs.shape[-1], self.bits)
        fields = [(flag + first, width) for flag in flags for first, width in self._fields[1:]]
        bit_values = np.zeros((pairs.shape[-1], len(fields)))
        for feature, (first, width) in enumerate(fields):
            bit_values[first : first + width, feature] = 2 ** np.arange(width)
        singles = pairs.diagonal(0, 1, 2)
        sums = np.full((len(pairs), len(fields) + 1, len(fields) + 1), frames)
        sums[:, 0, 1:] = sums[:, 1:, 0] = singles @ bit_values
        sums[:, 1:, 1:] = bit_values.T @ pairs @ bit_values  # exact, as one dispatch stays far below 2^53
        return sums, singles[:, flags]


def _bit_planes(packed: UInt32[Array, "rows frames"], bits: int) -> UInt32[Array, "rows*bits frames/32"]:
    """Gather each bit of each row, for 32 frames, into one word."""
    parts = materialize(packed).reshape(len(packed), 1, 32, -1)
    shifts = np.arange(bits, dtype=np.uint32)[None, :, None]
    planes = reduce(or_, ((parts[:, :, part].astype(jnp.uint32) >> shifts & 1) << part for part in range(32)))
    return planes.reshape(len(packed) * bits, -1)
