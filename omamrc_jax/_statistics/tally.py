"""The sums over frames from which every estimate and interval follows.

Each kind of tally owns its intervals: this one, `WeightedTally` and `ChainTally`. They work on all rows at
once. Sums are taken in order and never by BLAS, so neither the other rows nor the CPU can move a digit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .estimates import ONE, Estimate, Linearised, Quantity, Values, Z, proportion


class Doubts(NamedTuple):
    """The ways in which importance sampling may miss a cause of a rare event.

    Attributes:
        has_unweighted_draws: Whether the scheme draws numbers that no weight steers.
        has_crowds: Whether several sources may fail together, in more ways than the mixture aims at.
    """

    has_unweighted_draws: bool = False
    has_crowds: bool = False


@dataclass(frozen=True, eq=False)
class Tally:
    """The sum of x·xᵀ over independent frames, where x holds a frame's features. It may have many rows.

    The first feature is 1, the whole numbers follow, and the real numbers come last. Each real number is
    measured from its offset, a typical value, so that a large offset costs its variance no digits.

    Attributes:
        counts: The exact sums of the 1 and the whole numbers.
        products: The rows of the real features, or the whole matrix in a kind that `has_all_products`.
        extrema: The greatest of −x and the greatest of x, for each real number x as the frames gave it.
        offsets: The offset of each real number. None stands for zeros.
    """

    counts: Int[np.ndarray, "*rows whole whole"]
    products: Float[np.ndarray, "*rows some features"] | None = None
    extrema: Float[np.ndarray, "*rows 2 reals"] | None = None
    offsets: Float[np.ndarray, "*rows reals"] | None = None

    has_all_products: ClassVar[bool] = False
    largest_weight: ClassVar[int] = 1  # of one frame

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"peaks": "extrema", "origins": "offsets"}  # in the pickles of earlier releases
        vars(self).update({earlier.get(name, name): value for name, value in state.items()})
        if type(self) is Tally and self.products is not None and len({*self.products.shape[-2:]}) == 1:
            from .weights import WeightedTally  # which those releases knew by its shape alone

            object.__setattr__(self, "__class__", WeightedTally)

    def __add__(self, other: Tally) -> Self:
        other = other.measured_from(self.offsets)
        products = None if self.products is None else self.products + other.products
        extrema = (
            None if self.extrema is None or other.extrema is None else np.maximum(self.extrema, other.extrema)
        )
        return replace(self, counts=self.counts + other.counts, products=products, extrema=extrema)

    def __getitem__(self, rows: Any) -> Self:
        if self.products is None:  # the usual case, which a dense sweep meets very often
            return type(self)(self.counts[rows])
        parts: Any = [None if part is None else part[rows] for part in self.parts]
        return type(self)(*parts)

    @property
    def parts(self) -> tuple[Any, ...]:
        """Its fields, in order."""
        return self.counts, self.products, self.extrema, self.offsets

    def measured_from(self, offsets: Float[np.ndarray, "*rows reals"] | None) -> Tally:
        """Return the tally of the same frames with other offsets."""
        shift = np.subtract(0 if self.offsets is None else self.offsets, 0 if offsets is None else offsets)
        if self.products is None or not shift.any():
            return replace(self, offsets=offsets) if offsets is not self.offsets else self
        shift = np.pad(shift, [(0, 0)] * (shift.ndim - 1) + [(self.counts.shape[-1], 0)])
        sums = self.sums + shift[..., :, None] * self.sums[..., :1, :]
        sums = sums + sums[..., :, :1] * shift[..., None, :]
        return replace(self, products=sums[..., -self.products.shape[-2] :, :], offsets=offsets)

    def with_float_features(self, order: Sequence[int]) -> Tally:
        """Return the tally whose real features are those at the places `order`."""
        if self.products is None or self.extrema is None:
            return self
        int_count = self.counts.shape[-1]
        features = np.r_[:int_count, int_count + np.array(order)]
        rows = features if self.has_all_products else list(order)
        offsets = None if self.offsets is None else self.offsets[..., order]
        products = self.products[..., rows, :][..., features]
        return replace(self, products=products, extrema=self.extrema[..., order], offsets=offsets)

    @property
    def frames(self) -> Any:
        return self.counts[..., 0, 0] if self.counts.ndim > 2 else self.counts.item(0)

    @property
    def samples(self) -> Any:
        """The number of independent samples that the sums run over."""
        return self.frames

    @cached_property
    def sums(self) -> Float[np.ndarray, "*rows features features"]:
        if self.products is None or self.has_all_products:
            return self.counts.astype(float) if self.products is None else self.products
        mixed = self.products[..., : self.counts.shape[-1]].swapaxes(-1, -2)
        return np.concatenate([np.concatenate([self.counts, mixed], axis=-1), self.products], axis=-2)

    def ratio(self, above: Quantity, below: Quantity = ONE, maxima: Values = np.inf) -> Linearised:
        """Estimate E[above] / E[below], for a positive `below`. Each mean is held to its `maxima`."""
        means = self.sums[:, 0].T / self.samples
        held = np.minimum(means.T, maxima).T
        top, bottom = (
            sum(weight * held[at] for at, weight in each.weights.items()) for each in (above, below)
        )
        value = top / bottom
        used = [at for at in {**above.weights, **below.weights} if at]
        slopes = {at: (above.weights.get(at, 0) - value * below.weights.get(at, 0)) / bottom for at in used}
        slopes[0] = -sum(slope * means[at] for at, slope in slopes.items())
        return Linearised(
            value,
            slopes,
            (value * below.most - above.least) / bottom,
            (above.most - value * below.least) / bottom,
        )

    def mean_of_real(self, real: Quantity) -> Linearised:
        """Estimate the mean of a number whose range is known only from the frames that were seen."""
        # An unseen frame may lie as far off as those seen lie apart. If they agree, their size is the scale.
        size = np.where(real.most == 0, 1, np.abs(real.most))
        span = np.where(real.most > real.least, real.most - real.least, size)
        return self.ratio(real)._replace(down=span, up=span)

    def mean_of_flag(self, feature: int, maxima: Values, doubts: Doubts) -> Linearised:
        """Estimate the mean of a feature that is 0 or 1, in the form that sums and differences need."""
        return self.ratio(Quantity({feature: 1.0}, 0, 1), ONE, maxima)

    def covariance(self, first: Linearised, second: Linearised) -> Float[np.ndarray, " rows"]:
        """Estimate the covariance of one sample's effects on two estimates."""
        rows, columns = (np.array(list(each.slopes)) for each in (first, second))
        left, right = (np.array(list(each.slopes.values())).T for each in (first, second))
        effects = (self.sums[:, rows[:, None], columns] * right[:, None]).cumsum(axis=2)[..., -1]
        return (effects * left).cumsum(axis=1)[:, -1] / self.samples

    def interval(self, estimate: Linearised) -> Estimate:
        """Return the interval of the delta method, widened as Wilson's interval widens the normal one.

        Each end allows for frames of the most extreme kind that the sample missed. That keeps the
        coverage when events are few, and vanishes as 1/frames otherwise.
        """
        variance = np.maximum(self.covariance(estimate, estimate), 0)

        def reach(jump: Values) -> Values:
            size = np.where(jump > 0, jump, 1) * self.largest_weight
            linear = Z**2 * np.maximum(size - variance / size, -size)
            quadratic = self.frames + Z**2
            root = np.sqrt(linear**2 + 4 * quadratic * Z**2 * variance)
            return (jump > 0) * (linear + root) / (2 * quadratic)

        value = estimate.value
        return Estimate(value, value - reach(estimate.down), value + reach(estimate.up))

    def events(self, feature: int) -> Int[np.ndarray, " rows"]:
        """Count the frames in which a feature of 0 or 1 is 1."""
        if feature < self.counts.shape[-1]:
            return self.counts[:, 0, feature]
        return np.rint(self.sums[:, 0, feature]).astype(np.int64)

    def chance(self, feature: int, burst: Values = 1) -> Estimate:
        """Estimate the mean of a feature that is 0 or 1. In chains, an event may last a `burst` of frames."""
        return proportion(self.events(feature), self.frames)

    def cautious_chance(self, feature: int, burst: Values, doubts: Doubts) -> Estimate:
        """Return `chance`, with an upper end that also holds where it is not reliable."""
        return self.chance(feature, burst)

    def is_reliable(self, feature: int, doubts: Doubts) -> Bool[np.ndarray, " rows"]:
        """Say whether the interval of a chance can be trusted, as it always can without weights."""
        return np.ones(len(self.counts), bool)


def joined(join: Callable[[Any], np.ndarray], tallies: Sequence[Tally]) -> Tally:
    """Join tallies of one kind by `np.array`, which stacks them, or by `np.concatenate`.

    A field that one of them lacks is left out.
    """

    def of_field(each: Sequence[Any]) -> Any:
        if any(one is None for one in each):
            return None
        return joined(join, each) if isinstance(each[0], Tally) else join(each)

    return type(tallies[0])(*map(of_field, zip(*(tally.parts for tally in tallies), strict=True)))


def weighted_median(
    values: Float[np.ndarray, "*rows frames"], weights: Float[np.ndarray, "*#rows #frames"]
) -> Float[np.ndarray, "*rows"]:
    """Return the median of each row, as one of its own values; 0 where that is not finite."""
    order = np.argsort(values, axis=-1)
    below = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(axis=-1)
    middle = np.argmax(below >= below[..., -1:] / 2, axis=-1, keepdims=True)
    median = np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)[..., 0]
    return np.where(np.isfinite(median), median, 0)
