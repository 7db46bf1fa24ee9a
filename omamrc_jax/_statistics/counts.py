"""All that is known of one point of a sweep."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce
from math import ceil
from operator import add
from typing import NamedTuple, TypeAlias

from .chains import CHAIN_GROUP, ChainTally
from .tally import Tally

Rates: TypeAlias = tuple[float, ...]

_FIRST_MILESTONE = 4096
_GROWTH = 1.25


class Traits(NamedTuple):
    """What tracing a user's function showed, as far as the intervals depend on it.

    Attributes:
        probabilities: The names of its real features that are only ever 0 or 1.
        has_unweighted_draws: Whether it draws random numbers that importance sampling cannot steer.
        has_memory: Whether it carries something from one frame to the next.
    """

    probabilities: tuple[str, ...] = ()
    has_unweighted_draws: bool = False
    has_memory: bool = False


class Derived(NamedTuple):
    """One row's value of a function of its columns.

    Attributes:
        estimate: The value, and the ends of its interval.
        slopes: Its slope in each measured column, as (scheme, column, slope).
        decays: Whether the function falls as an outage does.
    """

    estimate: tuple[float, float, float]
    slopes: tuple[tuple[int, str, float], ...]
    decays: bool = False


class PointCounts(NamedTuple):
    """The counts of one point, whose schemes may stop at different numbers of frames.

    The tally at each such number is kept, since it pairs the scheme that stopped there with the others.

    Attributes:
        rates: Each scheme's rates; None for one that does not play at this point.
        frames: The frames that each scheme has played.
        tallies: A tally for each distinct number in `frames`.
        pooled: Runs of other seeds whose schemes stopped apart, and that therefore cannot be added.
        float_features: The names of each scheme's real features, if any scheme has some.
        resume_point: The counts before the last dispatch. A longer run goes on from these, since a block that
            was cut short would change the rounding of real sums.
        traits: Each scheme's traits, if any scheme has some.
        derived: Each scheme's derived columns, if `derive` has made any. They hold for these counts alone.
    """

    rates: tuple[Rates | None, ...]
    frames: tuple[int, ...]
    tallies: tuple[Tally, ...] = ()
    pooled: tuple[PointCounts, ...] = ()
    float_features: tuple[tuple[str, ...], ...] = ()
    resume_point: PointCounts | None = None
    traits: tuple[Traits, ...] = ()
    derived: tuple[dict[str, Derived], ...] = ()

    def aligned_with(self, other: PointCounts) -> PointCounts:
        """Return these counts with just the real features of `other`, in its order and with its traits."""
        ours, theirs = (
            [(scheme, name) for scheme, names in enumerate(point.float_features) for name in names]
            for point in (self, other)
        )
        order = [ours.index(feature) for feature in theirs]
        return self._replace(
            tallies=tuple(tally.with_float_features(order) for tally in self.tallies),
            pooled=tuple(run.aligned_with(other) for run in self.pooled),
            float_features=other.float_features,
            resume_point=self.resume_point and self.resume_point.aligned_with(other),
            traits=other.traits or self.traits,
            derived=other.derived,
        )

    def shared(self, *schemes: int) -> Tally | None:
        """Return the tally of the frames that all these schemes have played, if there are any."""
        frames = min([self.frames[scheme] for scheme in schemes])
        if frames and len(self.tallies) == 1 and not self.pooled:  # as a dense sweep asks so often
            return self.tallies[0]
        tallies = [tally for tally in self.tallies if tally.frames == frames]
        tallies += [tally for run in self.pooled if (tally := run.shared(*schemes))]
        return reduce(add, tallies) if tallies else None

    def advanced(self, playing: Sequence[bool], tally: Tally, is_last: bool) -> PointCounts:
        now = tally.frames
        frames = tuple([now if plays else old for plays, old in zip(playing, self.frames, strict=True)])
        kept = [old for old in self.tallies if old.frames in frames and old.frames != now]
        is_cut = tally.samples % CHAIN_GROUP if isinstance(tally, ChainTally) else tally.products is not None
        resume_point = self if is_last and is_cut else None
        return PointCounts(
            self.rates, frames, (*kept, tally), (), self.float_features, resume_point, self.traits
        )


def pool(points: Sequence[PointCounts]) -> PointCounts:
    """Pool the same point of several runs, at the same rates."""
    rates = points[0].rates
    model = min(points, key=lambda point: sum(map(len, point.float_features)))._replace(
        derived=(), traits=next((point.traits for point in points if point.traits), ())
    )
    points = [point.aligned_with(model) for point in points]
    runs = [
        run._replace(pooled=(), resume_point=None)
        for point in points
        for run in (point, *point.pooled)
        if run.tallies
    ]
    playing = tuple(given is not None for given in rates)
    is_even = [len(run.tallies) == 1 and tuple(map(bool, run.frames)) == playing for run in runs]
    even = [run.tallies[0] for run, flag in zip(runs, is_even, strict=True) if flag]
    uneven = tuple(run for run, flag in zip(runs, is_even, strict=True) if not flag)
    frames = tuple(sum(tally.frames for tally in even) * plays for plays in playing)
    return PointCounts(
        rates, frames, (reduce(add, even),) if even else (), uneven, model.float_features, None, model.traits
    )


def next_milestone(frames: int, chain_frames: int | None = None) -> int:
    """Return the next count at which precision is judged. They are fixed, so nothing can move a stop."""
    milestone = unit = CHAIN_GROUP * chain_frames if chain_frames else _FIRST_MILESTONE
    while milestone <= frames:
        milestone = ceil(milestone * _GROWTH / unit) * unit
    return milestone


@lru_cache(maxsize=1024)
def is_milestone(frames: int, chain_frames: int | None = None) -> bool:
    return next_milestone(frames - 1, chain_frames) == frames
