"""Refining one candidate by the response surface method, in a box that moves with it.

Each column is fitted by a quadratic in the ranges, and the goals are computed from the fitted row. The fit
averages the noise, and an objective with a corner, such as the least of some columns, keeps its corner.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..._results.analysis.derived import number_or_nan
from .evolution import Population, evolve, spread_out
from .goals import Estimates, reaches
from .judge import Judge, Trial
from .space import Coordinates, Place, Space

HOPEFUL = -0.5  # the margin at which a candidate on a limit still counts as allowed
SAFE = 1.5  # the margin at which it will most likely show a limit to hold on as many other frames
_AIMED_MARGINS = (2.2, 3, 4.5)

_FIRST_RADIUS = 0.1
_SIGNAL = 5  # the reaches of an interval by which each number should move the goals, out to the box's side
_NARROWING = 0.6  # of the radius, when the frames grow
_STRIDES = (2, 5, 15)  # in steps
_NEGLIGIBLE = 1e-3  # as a share of the objective
_EDGE = 0.9  # of the way from a box's middle to its side, past which a point lies at that side
_NEAR_AN_END = 0.02  # of the box's width
_LEAST_ROOM = 1e-3  # as a share of a subject's spread in the box, so that rounding breaks no exact limit


def points_to_fit(ranges: int) -> int:
    """Count the candidates of one fit, which are nearly twice its coefficients."""
    return max(8, (ranges + 1) * (ranges + 2) - ranges)


def are_near(space: Space, one: Coordinates, others: Population) -> Bool[np.ndarray, " members"]:
    """Say which `others` have the choices of a candidate, and lie within its first box."""
    return (np.abs(others - one) <= _FIRST_RADIUS * space.is_range).all(axis=1)


def _terms(points: Population) -> Float[np.ndarray, "members terms"]:
    """Return the 1, each coordinate and each product of two."""
    linear = np.column_stack([np.ones(len(points)), 2 * points - 1])
    first, second = np.triu_indices(linear.shape[1])
    return linear[:, first] * linear[:, second]


class _Box:
    """The candidates near a centre that have its choices. Its points lie in a unit cube of its own."""

    def __init__(self, space: Space, centre: Place, radius: Float[np.ndarray, " ranges"]) -> None:
        self._space = space
        self._centre = self._space.coordinates(centre)
        middle = self._centre[self._space.is_range]
        self.low = np.maximum(middle - radius, 0)
        self.high = np.minimum(middle + radius, 1)

    def places(self, points: Population) -> list[Place]:
        coordinates = np.tile(self._centre, (len(points), 1))
        coordinates[:, self._space.is_range] = self.low * (1 - points) + self.high * points
        return list(map(self._space.place, coordinates))

    def points(self, places: Sequence[Place]) -> Population:
        coordinates = np.array(list(map(self._space.coordinates, places)))[:, self._space.is_range]
        return (coordinates - self.low) / (self.high - self.low)

    def snapped(self, point: Float[np.ndarray, " ranges"]) -> Float[np.ndarray, " ranges"]:
        """Move a point that is nearly at the end of a range to that end."""
        point = np.where((self.low == 0) & (point < _NEAR_AN_END), 0, point)
        return np.where((self.high == 1) & (point > 1 - _NEAR_AN_END), 1, point)

    def stops(self, place: Place) -> Bool[np.ndarray, " ranges"]:
        """Say in which numbers a candidate lies at a side of the box, where the range goes on."""
        offsets = 2 * self.points([place])[0] - 1
        return ((offsets < -_EDGE) & (self.low > 0)) | ((offsets > _EDGE) & (self.high < 1))


class _Surface:
    """The rows within a box, fitted to some trials there."""

    def __init__(self, judge: Judge, box: _Box, trials: Sequence[Trial]) -> None:
        self._judge = judge
        self._box = box
        self._anchor = judge.best(trials, HOPEFUL)
        self._columns = [
            name
            for name, cell in self._anchor.row.items()
            if all(isinstance(each.row.get(name), float) for each in trials)
            and any(each.row[name] != cell for each in trials)
        ]
        cells = np.array([[each.row[name] for name in self._columns] for each in trials])
        terms = _terms(box.points([each.place for each in trials]))
        self._coefficients = np.linalg.lstsq(terms, np.nan_to_num(cells, posinf=0, neginf=0))[0]
        self.spreads = np.ptp([each.estimates[:, 0] for each in trials], axis=0)

    def anchor(self, trial: Trial) -> None:
        """Shift the surface so that it passes through a trial on more frames, and take on its intervals."""
        if all(name in trial.row for name in self._columns):
            [fitted] = _terms(self._box.points([trial.place])) @ self._coefficients
            self._coefficients[0] += [trial.row[name] for name in self._columns] - fitted
            self._anchor = trial

    def values(self, points: Population) -> Float[np.ndarray, "members subjects"]:
        space = self._judge.space
        functions = [subject.function for subject in self._judge.goals.subjects]
        found = []
        for place, cells in zip(
            self._box.places(points), (_terms(points) @ self._coefficients).tolist(), strict=True
        ):
            row = self._anchor.row | dict(zip(self._columns, cells, strict=True))
            row |= {
                name: entry
                for name, entry, is_range in zip(space.axes, place, space.is_range, strict=True)
                if is_range
            }
            found.append([number_or_nan(function, row) for function in functions])
        return np.array(found)

    def _estimates(self, points: Population) -> Estimates:
        """Give the fitted values the intervals of the anchor."""
        sides = self._anchor.estimates - self._anchor.estimates[:, :1]
        room = _LEAST_ROOM * self.spreads[:, None] * np.array([[0, -1, 1]])
        return self.values(points)[..., None] + sides + room

    def best(self, margin: float, generator: np.random.Generator) -> Place:
        def rank(points: Population) -> Float[np.ndarray, " members"]:
            return self._judge.goals.rank(self._estimates(points), [True], margin)

        numbers = len(self._box.low)
        first = np.clip(self._box.points([self._anchor.place]), 0, 1)
        found = evolve(
            rank,
            np.vstack([first, spread_out(10 + 6 * numbers, numbers, generator)]),
            30 + 15 * numbers,
            generator,
        )
        snapped = self._box.snapped(found)
        is_allowed = self._judge.goals.allows(self._estimates(snapped[None]), margin - 0.2)[0]
        return self._box.places((snapped if is_allowed else found)[None])[0]

    def errors(self, trial: Trial) -> Float[np.ndarray, " subjects"]:
        return np.abs(self.values(self._box.points([trial.place]))[0] - trial.estimates[:, 0])

    def effects(self, place: Place) -> Float[np.ndarray, "ranges subjects"]:
        """Return the most that each number alone moves each subject, from a place to a side of the box."""
        [point] = self._box.points([place])
        is_moved = np.eye(len(point), dtype=bool)
        at_sides = np.array([self.values(np.where(is_moved, side, point)) for side in (0, 1)])
        return np.nan_to_num(np.abs(at_sides - self.values(point[None])), nan=0).max(axis=0)


class Climb:
    """The refinement of one candidate, on ever more frames.

    Attributes:
        centre: Its best trial so far, which lies on any limit that binds.
        is_settled: Whether its last step gained too little to go on, or ended within its box.
    """

    def __init__(self, judge: Judge, start: Trial, generator: np.random.Generator) -> None:
        self.centre = start
        self.is_settled = True
        self._judge = judge
        self._generator = generator
        self._radius = np.full(judge.space.is_range.sum(), _FIRST_RADIUS)
        self._surface: _Surface | None = None

    def advance(self, frames: int, fits: int) -> list[Trial]:
        """Move the centre by up to so many `fits`, and return all trials, of which some keep a margin.

        With no fit, the last surface is only shifted to the new frames.
        """
        judge = self._judge
        [self.centre] = trials = judge.trials([self.centre.place], frames)
        for _ in range(fits):
            found, is_enough = self._fit(frames)
            trials = [*found, *trials]
            if is_enough:
                break
        self._radius *= _NARROWING
        if not self._surface:
            return trials
        margins: tuple[float, ...] = _AIMED_MARGINS if judge.goals.bounds else ()
        if not fits and not self.centre.fault:
            self._surface.anchor(self.centre)
            margins = (0, *margins)
        trials = (
            judge.trials([self._surface.best(each, self._generator) for each in margins], frames) + trials
        )
        self.centre = judge.best(trials, HOPEFUL)
        return trials

    def _fit(self, frames: int) -> tuple[list[Trial], bool]:
        """Fit a surface and go to its best point. Return the trials, and whether another fit is needless."""
        judge = self._judge
        start = self.centre
        box = _Box(judge.space, start.place, self._radius)
        count = points_to_fit(len(self._radius))
        trials = [
            start,
            *judge.trials(box.places(spread_out(count, len(self._radius), self._generator)), frames),
        ]
        usable = [trial for trial in trials if not trial.fault]
        if 3 * len(usable) < 2 * count:
            self.centre = judge.best(trials, HOPEFUL)
            self._radius *= 2 if not usable else 0.5
            self._surface = None
            return trials, False

        self._surface = surface = _Surface(judge, box, usable)
        [proposed] = judge.trials([surface.best(0, self._generator)], frames)
        self.centre = judge.best([proposed, *trials], HOPEFUL)
        is_stopped = box.stops(self.centre.place) & self._has_gained(start)
        matters, noise = self._noise(surface, usable)
        factors = self._resizing(surface, matters, noise)
        tolerance = np.maximum(reaches(proposed.estimates), min(noise, 1) * surface.spreads)
        is_misfit = noise > 0 and not (surface.errors(proposed) <= tolerance)[matters].all()
        factors = np.minimum(factors, 0.5) if is_misfit else factors
        self._radius *= np.where(is_stopped, np.maximum(factors, 2), factors)
        self.is_settled = not is_stopped.any()
        if is_stopped.any():
            trials += self._stride(start, is_stopped, frames)
        self._radius = np.clip(self._radius, 1e-5, 0.5)
        is_resized = not 0.4 < np.exp(np.log(factors).mean()) < 2.5
        return [proposed, *trials], self.is_settled and not (is_misfit or is_resized)

    def _stride(self, start: Trial, is_stopped: Bool[np.ndarray, " ranges"], frames: int) -> list[Trial]:
        """Go on in the direction of the last step, by ever longer ones, and widen the box to match."""
        space = self._judge.space
        origin = space.coordinates(start.place)
        step = space.coordinates(self.centre.place) - origin
        trials = self._judge.trials((space.place(origin + times * step) for times in _STRIDES), frames)
        self.centre = self._judge.best([self.centre, *trials], HOPEFUL)
        gone = np.abs(space.coordinates(self.centre.place) - origin)[space.is_range]
        self._radius = np.maximum(self._radius, gone * is_stopped)
        return trials

    def _has_gained(self, start: Trial) -> bool:
        """Say whether the centre is better than `start` by an amount that matters."""
        if not self._judge.allows(start, -1):
            return True
        old, new = (self._judge.goals.cost(each.estimates) for each in (start, self.centre))
        return (
            bool(old - new > reaches(start.estimates)[0])
            and self._judge.share(old - new, start) > _NEGLIGIBLE
        )

    def _noise(
        self, surface: _Surface, trials: Sequence[Trial]
    ) -> tuple[Bool[np.ndarray, " subjects"], float]:
        """Say which goals matter in the box, and give their greatest ratio of a reach to a spread."""
        judge = self._judge
        excess = judge.goals.excess(np.array([trial.estimates for trial in trials]), _AIMED_MARGINS[0])
        matters = np.append(surface.spreads[0] > 0, excess.any(axis=0))
        reach = reaches(self.centre.estimates)
        if reach[0] > 0:  # however well the objective is known, finer steps than this are not worth a fit
            reach[0] *= max(_NEGLIGIBLE / judge.share(reach[0], self.centre), 1)
        # A limit may matter and have no spread, if none of its rare events lies in the box.
        ratios = np.divide(
            reach, surface.spreads, out=np.where(reach > 0, np.inf, 0), where=surface.spreads > 0
        )
        return matters, float(ratios[matters].max(initial=0))

    def _resizing(
        self, surface: _Surface, matters: Bool[np.ndarray, " subjects"], noise: float
    ) -> Float[np.ndarray, " ranges"]:
        """Return the factor for each radius that lets the noisiest goal just stand out from its noise."""
        varies = matters & (surface.spreads > 0)
        if not noise:  # the goals are exact, or flat
            return np.full(len(self._radius), 0.5 if varies.any() else 1.0)
        shares = (surface.effects(self.centre.place)[:, varies] / surface.spreads[varies]).max(
            axis=1, initial=0
        )
        return np.clip((_SIGNAL * noise / np.maximum(shares, 1e-9)) ** 0.7, 0.25, 3)
