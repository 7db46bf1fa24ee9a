"""This module builds the kernel that adds up the scores of a launch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._xla.barrier import store
from .._xla.compilation import Kernel, array
from .._xla.loops import Index, accumulate, entry, over_table, put, zeros
from .._xla.selection import Words
from .kernels import COUNTED_SHAPES, Counted, Signature, points_per_block
from .sizes import POINTS


class Sums(NamedTuple):
    """These are the sums of a launch.

    Attributes:
        bit_pairs: How often each pair of bits of the scores was set together.
        real: The sums that hold real numbers. Their blocks stay apart, so that the host adds them up in
            one order, whichever workers made them. None if there are no real numbers or weights.
        peaks: The greatest of −x and the greatest of x, for each real number x; None if there is none.
    """

    bit_pairs: Int[PyTree, "POINTS bits bits"]
    real: Float[PyTree, "blocks POINTS ..."] | None
    peaks: Float[PyTree, "POINTS 2 reals"] | None


class TallyInputs(NamedTuple):
    """These are the arguments of the tally that are the same in every launch: for each point, two things.

    Attributes:
        settings: The first scorer's settings, for `Workload.real_sums`.
        origins: The value that each real number is summed from.
    """

    settings: PyTree
    origins: Float[Array | np.ndarray, "POINTS reals"]


def over_the_block(
    combine: Callable[..., Array], values: Float[Array, "*rows frames"]
) -> Float[Array, "*rows"]:
    """Give a sum or a maximum over the frames, in an order that the other rows cannot change."""
    while values.shape[-1] > 1:
        values = store(reduce(combine, jnp.split(values, min(8, values.shape[-1]), axis=-1)))
    return values[..., 0]


@dataclass(frozen=True)
class Tallying:
    """This adds up the scores of all scorers.

    Attributes:
        signature: What the workload's kernels agree on.
        scores: The shape of each scorer's words.
        reals: The count of real numbers in each scorer's score.
        is_weighted: Whether each score ends in a log weight.
        real_sums: As in `Workload`.
    """

    signature: Signature
    scores: tuple[jax.ShapeDtypeStruct, ...]
    reals: tuple[int, ...]
    is_weighted: bool
    real_sums: Callable[[Float[Array, "features frames"], PyTree, PyTree], Array] | None

    @property
    def has_real_sums(self) -> bool:
        """This says whether anything but bits is added up."""
        return self.is_weighted or any(self.reals) or self.real_sums is not None

    def kernel(self) -> Kernel:
        """Build the kernel."""
        signature = self.signature

        def omamrc_tally(played: tuple[Sequence[Array], PyTree, Counted], inputs: TallyInputs) -> Sums:
            scores, draws, counted = played

            def of_block(block: Int[Array, ""], point: Int[Array, ""], draws: PyTree) -> Sums:
                flat = [each.reshape(-1, *each.shape[2:]) for each in scores]
                flags = counted.flags(signature.sizes, block, point)
                return self._block_sums(
                    entry(flat, block * POINTS + point), flags, entry(inputs, point), draws
                )

            columns = points_per_block(signature.sizes, counted.stops)
            width = signature.sizes.blocks_at_once(self._largest_array())
            return over_table(of_block, self._start, self._merge, columns, width, draws)

        played = (list(self.scores), signature.draws if self.real_sums else None, COUNTED_SHAPES)
        inputs = TallyInputs._make((signature.settings, array(np.float32, POINTS, sum(self.reals))))
        return Kernel(omamrc_tally, played, inputs, has_float64=self.has_real_sums)

    def _largest_array(self) -> int:
        """Estimate the entries that one frame needs in the kernel's arrays."""
        packing = self.signature.packing
        scorers = len(self.reals)
        entries = scorers * packing.words + (scorers * packing.bits) ** 2 // 256
        if self.has_real_sums:
            features = 1 + scorers * len(packing.maxima) + sum(self.reals)
            rows = features if self.is_weighted else sum(self.reals)
            entries += features * (2 + rows // 4)
        return entries + (self.signature.drawer.size if self.real_sums else 0)

    def _reals_of(self, scores: Sequence[Words]) -> list[Float[Array, "reals frames"]]:
        packing = self.signature.packing
        return [packing.real(words)[:count] for words, count in zip(scores, self.reals, strict=True)]

    def _features(
        self, scores: Sequence[Words], counted: Bool[Array, " frames"], origins: Float[Array, " reals"]
    ) -> Float[Array, "features frames"]:
        """Give each frame's features as `Tally` defines them, and zeros for a frame that does not count."""
        packing = self.signature.packing
        dtype = (
            jnp.float32 if self.real_sums else jnp.float64
        )  # squared weights lie far below float32's range
        scorers_origins = jnp.split(origins[:, None].astype(dtype), np.cumsum(self.reals)[:-1])
        whole_rows = []
        real_rows = []
        for words, reals, origin in zip(scores, self._reals_of(scores), scorers_origins, strict=True):
            weight = store(jnp.exp(packing.real(words)[-1:].astype(dtype))) if self.is_weighted else 1
            whole_rows.append(packing.whole(words).astype(dtype) * weight)
            real_rows.append((reals.astype(dtype) - origin) * weight)
        features = jnp.concatenate([jnp.ones((1, len(counted)), dtype), *whole_rows, *real_rows])
        return store(jnp.where(counted[None], features, 0))

    def _block_sums(
        self, scores: Sequence[Words], counted: Bool[Array, " frames"], inputs: TallyInputs, draws: PyTree
    ) -> Sums:
        """Give the sums of one block at one point."""
        packing = self.signature.packing
        whole_words = jnp.concatenate([words[: packing.words].astype(jnp.uint32) for words in scores])
        bit_pairs = packing.count_bits(whole_words, counted)
        if not self.has_real_sums:
            return Sums(bit_pairs, None, None)
        features = self._features(scores, counted, jnp.asarray(inputs.origins))
        if self.real_sums:
            return Sums(bit_pairs, self.real_sums(features, inputs.settings, draws).astype(jnp.float64), None)
        rows = features if self.is_weighted else features[-sum(self.reals) :]
        products = over_the_block(jnp.add, rows[:, None] * features[None])
        if not any(self.reals):
            return Sums(bit_pairs, products, None)
        reals = jnp.concatenate(self._reals_of(scores))
        signed = jnp.where(counted[None, None], jnp.stack([-reals, reals]), -jnp.inf)
        return Sums(bit_pairs, products, over_the_block(jnp.maximum, signed))

    def _start(self, shapes: Sums) -> Sums:
        bit_pairs, real, peaks = zeros(shapes, POINTS)
        real = zeros(real, self.signature.sizes.blocks)
        return Sums(bit_pairs, real, None if peaks is None else peaks - jnp.inf)

    def _merge(self, total: Sums, block: Index, point: Index, part: Sums) -> Sums:
        return Sums(
            accumulate(jnp.add, total.bit_pairs, part.bit_pairs, point),
            put(total.real, part.real, block, point),
            jax.tree.map(partial(accumulate, jnp.maximum, index=point), total.peaks, part.peaks),
        )
