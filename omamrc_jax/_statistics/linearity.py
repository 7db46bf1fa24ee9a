"""The linear approximation of a function of estimates, and a test of it across their intervals."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

Vector: TypeAlias = Float[np.ndarray, " estimates"]
Function: TypeAlias = Callable[[Vector], float]

_STEP = 1 / 40  # of an interval; float32 needs more, to stand out from its rounding
_FLOAT32_STEP = 1 / 2
_TOLERANCE = 1 / 3  # of the interval's half-width; an error of this size leaves a coverage of about 93%
_ALONG_A_RAY = np.linspace(0, 1, 34)[1:]
_POLE = 4  # a function that is so many times larger inside the intervals than at their ends is unbounded


class Box(NamedTuple):
    """Some estimates with their 95% intervals, and the correlations of their errors."""

    value: Vector
    low: Vector
    high: Vector
    correlation: Float[np.ndarray, "estimates estimates"]  # with zeros for one whose events were never seen

    def at(self, shares: Float[np.ndarray, "*points estimates"]) -> Float[np.ndarray, "*points estimates"]:
        """Move each estimate by a share of the way to an end of its interval, from −1 to 1."""
        return self.value + shares * np.where(shares > 0, self.high - self.value, self.value - self.low)


def tangent(function: Function, box: Box, value: float, is_float32: bool) -> Vector:
    """Find the slopes at the estimates, from one side alone at the edge of the function's domain."""
    widths = box.high - box.low
    steps = np.minimum(widths, np.where(box.value, np.abs(box.value), widths))
    steps *= _FLOAT32_STEP if is_float32 else _STEP
    slopes = []
    for step, move in zip(steps, np.diag(steps), strict=True):
        below = function(box.value - move)
        above = function(box.value + move)
        if np.isfinite(below) and np.isfinite(above):
            slopes.append((above - below) / (2 * step))
        else:
            slopes.append((above - value) / step if np.isfinite(above) else (value - below) / step)
    return np.array(slopes)


def secant(function: Function, box: Box) -> Vector:
    """Find the slope between the two ends of each interval."""
    axes = np.eye(len(box.value))
    rises = [function(box.at(axis)) - function(box.at(-axis)) for axis in axes]
    return np.array(rises) / (box.high - box.low)


@cache
def _directions(count: int) -> Float[np.ndarray, "directions count"]:
    """List the axes and some diagonals, along which a product of two errors shows."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8 * (count > 1), count))
    return np.unique([*np.eye(count), *signs, np.ones(count)], axis=0)


def _probes(box: Box, slopes: Vector) -> Float[np.ndarray, "probes estimates"]:
    """List places on the edge of the joint 95% region, as shares of each interval."""
    sizes, axes = np.linalg.eigh(box.correlation)
    root = axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T
    directions = np.array([*_directions(len(slopes)), root @ (slopes * (box.high - box.low))])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    shares = directions / np.where(lengths > 0, lengths, 1) @ root
    # Nothing is known of how unseen events go together, so they take their whole intervals.
    is_unseen = box.correlation.diagonal() == 0
    shares = np.where(is_unseen, np.sign(directions), shares)
    upwards = np.where(box.high > box.value, 1, -1) * is_unseen
    return np.unique(np.clip([*shares, *-shares, upwards], -1, 1), axis=0)


class Range(NamedTuple):
    """The least and greatest values of a function across the intervals.

    Attributes:
        least: The least finite value found.
        most: The greatest.
        is_bounded: Whether the function seems finite everywhere across the intervals.
    """

    least: float
    most: float
    is_bounded: bool


def range_unless_linear(
    function: Function, box: Box, value: float, slopes: Vector, tolerated: float, half_width: float
) -> Range | None:
    """Test a linear approximation, and return the function's range if it fails.

    Args:
        function: Maps the estimates to a number, or to NaN outside its domain.
        box: The estimates.
        value: The function's value at them.
        slopes: Its slopes there.
        tolerated: The error that rounding explains.
        half_width: That of the interval which the slopes give.
    """
    probes = _probes(box, slopes)
    places = box.at(probes)
    found = np.array([function(place) for place in places])
    errors = np.nan_to_num(np.abs(found - value - (places - box.value) @ slopes), nan=np.inf)
    if errors.max() <= max(_TOLERANCE * half_width, tolerated):
        return None
    ends = np.array([value, *found[np.isfinite(found)]])
    worst = probes[np.argsort(errors)[-2:]]
    inside = np.array([function(box.at(share * probe)) for probe in worst for share in _ALONG_A_RAY])
    values = np.r_[ends, inside[np.isfinite(inside)]]
    has_pole = np.ptp(values) > _POLE * max(np.ptp(ends), half_width)
    return Range(values.min(), values.max(), bool(np.isfinite([*found, *inside]).all() and not has_pole))
