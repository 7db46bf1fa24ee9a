"""The sums of one scorer over each segment of some chains, as they are gathered call by call."""

from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._statistics.windows import ChainShape
from ..sizes import POINTS
from ..tallying import reordered
from .kernels import Slots


class ChainSums(NamedTuple):
    """The sums of some chains over each of their segments. Where a scorer rests, they are zeros.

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


@lru_cache(maxsize=1024)  # as every dispatch asks for the same
def _slots(ends: tuple[int, ...], frames: range, playing: tuple[bool, ...]) -> Slots:
    """Give the slots of a page whose segments have these `ends` their shares of the `frames`."""
    steps = np.clip(ends, frames.start, frames.stop) - frames.start
    slots = Slots(*np.zeros((len(Slots._fields), POINTS), np.int32))
    count = (len(ends) - 1) * len(playing)
    slots.points[:count] = np.arange(count) % len(playing)
    slots.starts[:count] = np.outer(steps[:-1], playing).ravel()
    slots.stops[:count] = np.outer(steps[1:], playing).ravel()
    used = np.flatnonzero(slots.stops > slots.starts)
    slots.used[:] = -1
    slots.used[: len(used)] = used
    return slots


class Adder:
    """An adder of one scorer's steps, which must come in order.

    Its kernel has `POINTS` slots. The fewer the points are, the more segments fit in one *page* of slots.

    Args:
        kernel: The scorer's tally kernel.
        empty: A page with no steps in it, for all devices.
        shape: That of the chains.
        playing: Where the scorer plays, at each point of the batch.

    Attributes:
        sums: Those of the pages that are full.
    """

    def __init__(
        self, kernel: Compiled, empty: PyTree, shape: ChainShape, playing: Bool[np.ndarray, " points"]
    ) -> None:
        self._kernel = kernel
        self._empty = self._page = empty
        self._playing = playing
        self._segments_a_page = POINTS // len(playing)
        self._ends = (0, *(segment.stop for segment in shape.segments))
        integers, floats, ranks = empty
        self._devices = len(integers) // POINTS
        rows = (len(shape.segments), len(playing))
        chains = self._devices * integers.shape[-1]
        self.sums = ChainSums(
            np.zeros((*rows, integers.shape[1], chains), np.int32),
            np.zeros((*rows, floats.shape[1], chains)),
            np.zeros((*rows, *ranks.shape[1:-1], chains), np.int32),
        )

    def add(self, scores: Array, frames: range) -> None:
        """Add the `scores` of these `frames` of the chains."""
        count = self._segments_a_page
        first, last = (bisect_right(self._ends, frame) - 1 for frame in (frames[0], frames[-1]))
        for segment in range(first - first % count, last + 1, count):
            ends = self._ends[segment : segment + count + 1]
            self._page = self._kernel((scores, self._page), _slots(ends, frames, tuple(self._playing)))
            if ends[-1] <= frames.stop:
                self._fetch(slice(segment, segment + len(ends) - 1))
        jax.block_until_ready(self._page)

    def _fetch(self, segments: slice) -> None:
        """Move a full page to the host, with the devices' chains side by side."""
        integers, floats, ranks = map(np.asarray, self._page)
        self._page = self._empty
        for kept, page in zip(self.sums, (integers, floats.view(float)[..., 0], ranks), strict=True):
            place = kept[segments]
            slots = place.shape[0] * place.shape[1]
            block = page.shape[-1]
            for device in range(self._devices):
                own = page[device * POINTS :][:slots]
                place[..., device * block : (device + 1) * block] = own.reshape(*place.shape[:-1], block)
        self.sums.ranks[segments, ~self._playing] = 0
