"""The kernel that adds up the scores of a dispatch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._xla.barrier import Tree, materialize
from .._xla.compilation import Kernel, array
from .._xla.loops import Index, accumulate, entry, over_table, put, zeros
from .._xla.selection import Packed
from .kernels import Counted, Signature, points_per_block
from .packing import Packing
from .sizes import Sizes

LOWEST_RANK = ~np.float32(np.inf).view(np.int32)  # of −∞, in `reordered`


class Sums(NamedTuple):
    """The sums of a dispatch.

    Attributes:
        bit_pairs: How often each pair of bits of the scores was set together.
        products: The sums that hold real numbers. Their blocks stay apart, so that the host adds them up in
            one order, whichever workers made them. None if there are no real numbers or weights.
        extrema: The greatest of −x and the greatest of x, for each real number x; None if there is none.
    """

    bit_pairs: Int[PyTree, "points bits bits"]
    products: Float[PyTree, "blocks points ..."] | None
    extrema: Float[PyTree, "points 2 reals"] | None


class TallyInputs(NamedTuple):
    """The arguments of the tally's kernel that are the same in every dispatch.

    Attributes:
        settings: The first scorer's settings, for `Workload.float_sums`; None without those.
        offsets: The value that each real number is summed from.
    """

    settings: PyTree
    offsets: Float[Array | np.ndarray, "points reals"]


def over_the_block(
    combine: Callable[..., Array], values: Float[Array, "*rows frames"]
) -> Float[Array, "*rows"]:
    """Return a sum or a maximum over the frames, in an order that the other rows cannot change."""
    while values.shape[-1] > 1:
        values = materialize(reduce(combine, jnp.split(values, min(8, values.shape[-1]), axis=-1)))
    return values[..., 0]


def reordered(bits: Int[Any, "*shape"]) -> Int[Any, "*shape"]:
    """Turn the bits of floats into integers in the floats' order, with NaN beyond infinity, or back."""
    return bits ^ (bits >> 31 & 0x7FFFFFFF)


def _extrema(
    values: Float[Array, "reals frames"], counted: Bool[Array, " frames"]
) -> Float[Array, "2 reals"]:
    """Return the greatest of −x and of x. It compares integers, which need no care for NaN."""
    ranks = reordered(jax.lax.bitcast_convert_type(values, jnp.int32))
    greatest = [
        over_the_block(jnp.maximum, jnp.where(counted[None], each, LOWEST_RANK)) for each in (~ranks, ranks)
    ]
    return jax.lax.bitcast_convert_type(reordered(jnp.stack(greatest)), jnp.float32)


@dataclass(frozen=True)
class Tallying:
    """The builder of the kernel that adds up the scores of all scorers.

    It holds no more than the kernel needs, so that runs with other links or options share that kernel.

    Attributes:
        sizes: The sizes of the arrays.
        packing: Where a score lies in its words.
        scores: The shape of each scorer's words.
        float_features: The count of real numbers in each scorer's score.
        is_weighted: Whether each score ends in a log weight.
        float_sums: As in `Workload`.
        signature: The shapes of the settings and the draws that `float_sums` gets; None without those.
    """

    sizes: Sizes
    packing: Packing
    scores: tuple[jax.ShapeDtypeStruct, ...]
    float_features: tuple[int, ...]
    is_weighted: bool
    float_sums: Callable[[Float[Array, "features frames"], PyTree, PyTree], Array] | None
    signature: Signature | None

    @property
    def has_float_sums(self) -> bool:
        """Whether anything but bits is added up."""
        return self.is_weighted or any(self.float_features) or self.float_sums is not None

    def kernel(self) -> Kernel:
        """Build the kernel."""
        sizes = self.sizes

        def omamrc_tally(played: tuple[Sequence[Array], PyTree, Counted], inputs: TallyInputs) -> Sums:
            scores, draws, counted = played

            def of_block(block: Int[Array, ""], point: Int[Array, ""], draws: PyTree) -> Sums:
                flat = [each.reshape(-1, *each.shape[2:]) for each in scores]
                flags = counted.flags(sizes, block, point)
                own = entry(flat, block * sizes.points + point)
                if self.has_float_sums:
                    own, flags = self._apart((own, flags))
                return self._block_sums(own, flags, entry(inputs, point), draws)

            columns = points_per_block(sizes, counted.stops)
            width = sizes.blocks_at_once(self._largest_array())
            return over_table(of_block, self._start, self._merge, columns, width, draws)

        settings, draws = (self.signature.settings, self.signature.draws) if self.signature else (None, None)
        played = (list(self.scores), draws, Counted.shapes(sizes))
        inputs = TallyInputs._make((settings, array(np.float32, sizes.points, sum(self.float_features))))
        return Kernel(omamrc_tally, played, inputs, has_float64=self.has_float_sums)

    def _largest_array(self) -> int:
        """Estimate the entries that one frame needs in the kernel's arrays."""
        packing = self.packing
        scorers = len(self.float_features)
        entries = scorers * packing.word_count + (scorers * packing.bits) ** 2 // 256
        if self.has_float_sums:
            features = 1 + scorers * len(packing.maxima) + sum(self.float_features)
            rows = features if self.is_weighted else sum(self.float_features)
            entries += features * (2 + rows // 4)
        return entries + (self.signature.sampler.size if self.signature else 0)

    def _floats_of(self, scores: Sequence[Packed]) -> list[Float[Array, "reals frames"]]:
        packing = self.packing
        return [
            packing.float_features(packed)[:count]
            for packed, count in zip(scores, self.float_features, strict=True)
        ]

    def _features(
        self, scores: Sequence[Packed], counted: Bool[Array, " frames"], offsets: Float[Array, " reals"]
    ) -> Float[Array, "features frames"]:
        """Return each frame's features as `Tally` defines them, and zeros for a frame that does not count."""
        packing = self.packing
        dtype = (
            jnp.float32 if self.float_sums else jnp.float64
        )  # squared weights lie far below float32's range
        scorers_offsets = jnp.split(offsets[:, None].astype(dtype), np.cumsum(self.float_features)[:-1])
        int_rows = []
        float_rows = []
        for packed, float_features, offset in zip(
            scores, self._floats_of(scores), scorers_offsets, strict=True
        ):
            weight = (
                materialize(jnp.exp(packing.float_features(packed)[-1:].astype(dtype)))
                if self.is_weighted
                else 1
            )
            int_rows += [each.astype(dtype) * weight for each in packing.int_rows(packed)]
            float_rows.append((float_features.astype(dtype) - offset) * weight)
        rows = [jnp.ones((1, len(counted)), dtype), *int_rows, *float_rows]
        return materialize(jnp.concatenate(self._apart([jnp.where(counted[None], each, 0) for each in rows])))

    def _apart(self, arrays: Tree) -> Tree:
        """Give each array its own loop on a CPU, where a loop that joins arrays is not vectorised."""
        return arrays if self.sizes.is_wide else materialize(arrays)

    def _block_sums(
        self, scores: Sequence[Packed], counted: Bool[Array, " frames"], inputs: TallyInputs, draws: PyTree
    ) -> Sums:
        """Return the sums of one block at one point."""
        packing = self.packing
        int_words = jnp.concatenate([packed[: packing.word_count].astype(jnp.uint32) for packed in scores])
        bit_pairs = packing.count_bits(int_words, counted)
        if not self.has_float_sums:
            return Sums(bit_pairs, None, None)
        features = self._features(scores, counted, jnp.asarray(inputs.offsets))
        if self.float_sums:
            return Sums(
                bit_pairs, self.float_sums(features, inputs.settings, draws).astype(jnp.float64), None
            )
        rows = features if self.is_weighted else features[-sum(self.float_features) :]
        products = over_the_block(jnp.add, rows[:, None] * features[None])
        if not any(self.float_features):
            return Sums(bit_pairs, products, None)
        return Sums(
            bit_pairs, products, _extrema(self._apart(jnp.concatenate(self._floats_of(scores))), counted)
        )

    def _start(self, shapes: Sums) -> Sums:
        bit_pairs, products, extrema = zeros(shapes, self.sizes.points)
        products = zeros(products, self.sizes.blocks)
        return Sums(bit_pairs, products, None if extrema is None else extrema - jnp.inf)

    def _merge(self, total: Sums, block: Index, point: Index, part: Sums) -> Sums:
        return Sums(
            accumulate(jnp.add, total.bit_pairs, part.bit_pairs, point),
            put(total.products, part.products, block, point),
            jax.tree.map(partial(accumulate, jnp.maximum, index=point), total.extrema, part.extrema),
        )
