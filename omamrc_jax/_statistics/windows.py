"""The windows of a chain whose sums are kept: the parts of its history, and those that test its settling."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

WARM_UP_PARTS = 4
COUNTED_PARTS = 20

Each = TypeVar("Each")


class Contrasts(NamedTuple, Generic[Each]):
    """One thing for each comparison of an early window with a late one.

    The first three are the change in the counted mean if its start moves from the middle of the warm-up.
    The others set an early window against the end of the chain, scaled down if the warm-up is the shorter.

    Attributes:
        to_the_end: The start moves to the end of the warm-up.
        a_fifth: It moves a fifth as far.
        one_frame: It moves by one frame.
        start: The window is the warm-up's first tenth, or its first fifth in a long chain.
        early: It is the rest of the warm-up's first half.
        later: It is the warm-up's second quarter.
    """

    to_the_end: Each
    a_fifth: Each
    one_frame: Each
    start: Each
    early: Each
    later: Each


class Contrast(NamedTuple):
    """The mean over the `late` window less that over the `early` one, times a `factor`."""

    early: range
    late: range
    factor: float = 1


def _cut(frames: range, parts: int) -> list[range]:
    """Cut some frames into up to so many `parts`, as equal as can be."""
    parts = min(parts, len(frames))
    ends = [frames.start + (2 * part * len(frames) + parts) // (2 * parts) for part in range(1, parts + 1)]
    return list(map(range, [frames.start, *ends], ends))


@dataclass(frozen=True)
class ChainShape:
    """The `length` of a chain's counted part, and the frames of its `warm_up`. Windows count from 0."""

    length: int
    warm_up: int

    @property
    def span(self) -> int:
        """All the frames that a chain plays."""
        return self.warm_up + self.length

    @property
    def counted(self) -> range:
        return range(self.warm_up, self.span)

    def frames_in(self, samples: int) -> int:
        """Count the frames that count, when a trace of so many `samples` is cut into whole chains."""
        return samples // self.span * self.length

    @cached_property
    def parts(self) -> list[range]:
        """The parts of the history."""
        return _cut(range(self.warm_up), WARM_UP_PARTS) + _cut(self.counted, COUNTED_PARTS)

    @cached_property
    def contrasts(self) -> Contrasts[Contrast]:
        """The comparisons that test whether the chains have settled.

        The first four have windows of equal length, so that a settled chain's difference is symmetric however
        rare its events are. A cycle cancels in them, if the counted frames hold a whole number of cycles.
        """
        middle = self.warm_up // 2
        # The mean of a short chain feels more of what the warm-up leaves, so its test looks further back.
        first = self.warm_up // (10 if self.length < 2 * self.warm_up else 5)
        begin = max(self.warm_up, middle + max(self.length // 10, 1))  # a short warm-up borrows frames
        length = self.span - begin

        def moved(distance: int) -> Contrast:
            frames = min(distance, length)
            end = middle + distance + length
            return Contrast(range(middle, middle + frames), range(end - frames, end), frames / self.length)

        lag = (self.span - first) // self.length * self.length
        end = range(self.span - max(self.length, middle - first), self.span)
        share = min(self.warm_up / self.length, 1) if first else 0
        return Contrasts(
            moved(begin - middle),
            moved(max((begin - middle) // 5, 1)),
            moved(1),
            Contrast(range(first), range(lag, lag + first), share),
            Contrast(range(first, middle), end, share),
            Contrast(range(self.warm_up // 4, middle), end, share),
        )

    @cached_property
    def segments(self) -> list[range]:
        """The fewest windows, end to end, of which all the others are made."""
        windows = [*self.parts, *(window for each in self.contrasts for window in each[:2])]
        ends = {end for window in windows for end in (window.start, window.stop)}
        return [range(*pair) for pair in pairwise(sorted(ends))]

    def segments_of(self, window: range) -> slice:
        """Return the places of the segments that make up a window."""
        return slice(self._places[window.start], self._places[window.stop])

    @cached_property
    def _places(self) -> dict[int, int]:
        return {segment.start: at for at, segment in enumerate(self.segments)} | {
            self.span: len(self.segments)
        }
