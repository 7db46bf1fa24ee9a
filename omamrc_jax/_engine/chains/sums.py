"""The sums of one scorer over each segment of some chains, as they are gathered call by call."""

from typing import NamedTuple

import numpy as np
from jax.stages import Compiled
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._statistics.windows import ChainShape
from ..sizes import Sizes
from ..tallying import reordered
from .kernels import Additions


class ChainSums(NamedTuple):
    """The sums of some chains over each of their segments. Where a scorer rests, its scores are zeros.

    Attributes:
        integers: The flags, and then the whole numbers.
        floats: The real numbers.
        ranks: The greatest of −x and the greatest of x for each of those, as `reordered` gives them.
    """

    integers: Int[np.ndarray, "segments points whole chains"]
    floats: Float[np.ndarray, "segments points reals chains"]
    ranks: Int[np.ndarray, "segments points 2 reals chains"]

    def extrema(self, chains: slice) -> Float[np.ndarray, "segments points 2 reals"]:
        return reordered(self.ranks[..., chains].max(axis=-1)).view(np.float32)


def room_for_segments(shape: ChainShape) -> int:
    """Count the segments and a spare one, rounded up so that chains of other lengths share a kernel."""
    return len(shape.segments) // 8 * 8 + 8


class Adder:
    """An adder of one scorer's steps, which must come in order. The sums stay on the devices until the end.

    Args:
        kernel: The scorer's tally kernel.
        sizes: Those of the kernel.
        empty: The sums before the first step, for all devices.
        shape: That of the chains.
        playing: Where the scorer plays, at each point of the batch.

    Attributes:
        sums: The arrays on the devices.
    """

    def __init__(
        self,
        kernel: Compiled,
        sizes: Sizes,
        empty: PyTree,
        shape: ChainShape,
        playing: Bool[np.ndarray, " points"],
    ) -> None:
        self._kernel = kernel
        self._steps = sizes.blocks
        self.sums = empty
        self._shape = shape
        self._ends = np.array([segment.stop for segment in shape.segments])
        self._points = len(playing)
        self._playing = np.pad(playing, (0, sizes.points - len(playing)))

    def add(self, scores: Array, frames: range) -> None:
        """Add the `scores` of these `frames` of the chains."""
        segments = np.full(self._steps, -1, np.int32)
        segments[: len(frames)] = self._ends.searchsorted(np.arange(frames.start, frames.stop), "right")
        self.sums = self._kernel((scores, self.sums), Additions(segments, self._playing))

    def on_host(self) -> ChainSums:
        """Return the sums so far, with the devices' chains side by side."""
        integers, floats, ranks = map(np.asarray, self.sums)
        if not self._playing[: self._points].all():
            ranks = np.where(self._playing[:, None, None, None], ranks, 0)

        def joined(sums: np.ndarray) -> np.ndarray:
            devices = np.split(sums, len(sums) // room_for_segments(self._shape))
            parts = [each[: len(self._ends), : self._points] for each in devices]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

        return ChainSums(joined(integers), joined(floats.view(float)[..., 0]), joined(ranks))
