"""The sums over frames from which every estimate and interval follows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True, eq=False)
class Tally:
    """The sum of x·xᵀ over frames, where x holds a frame's features. It may have many rows.

    The first feature is 1, the whole numbers follow, and the real numbers come last. Each real number is
    measured from its offset, a typical value, so that a large offset costs its variance no digits. Under
    importance sampling all but the 1 are then multiplied by the frame's weight, whose noise therefore
    touches only what differs from the offset.

    Attributes:
        counts: The exact sums of the 1 and the whole numbers, with no weights.
        products: The rows of the real features. Under importance sampling, it is the whole matrix.
        extrema: The greatest of −x and the greatest of x, for each real number x as the frames gave it.
        offsets: The offset of each real number. None stands for zeros.
    """

    counts: Int[np.ndarray, "*rows whole whole"]
    products: Float[np.ndarray, "*rows some features"] | None = None
    extrema: Float[np.ndarray, "*rows 2 reals"] | None = None
    offsets: Float[np.ndarray, "*rows reals"] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"peaks": "extrema", "origins": "offsets"}  # in the pickles of earlier releases
        vars(self).update({earlier.get(name, name): value for name, value in state.items()})

    def __add__(self, other: Tally) -> Tally:
        other = other.measured_from(self.offsets)
        products = None if self.products is None else self.products + other.products
        extrema = (
            None if self.extrema is None or other.extrema is None else np.maximum(self.extrema, other.extrema)
        )
        return Tally(self.counts + other.counts, products, extrema, self.offsets)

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

    @property
    def has_all_products(self) -> bool:
        return self.products is not None and self.products.shape[-2] == self.products.shape[-1]

    @property
    def is_weighted(self) -> bool:
        return self.has_all_products

    @cached_property
    def sums(self) -> Float[np.ndarray, "*rows features features"]:
        if self.products is None or self.has_all_products:
            return self.counts.astype(float) if self.products is None else self.products
        mixed = self.products[..., : self.counts.shape[-1]].swapaxes(-1, -2)
        return np.concatenate([np.concatenate([self.counts, mixed], axis=-1), self.products], axis=-2)


def joined(join: Callable[[Any], np.ndarray], tallies: Sequence[Tally]) -> Tally:
    """Join tallies of one kind by `np.array`, which stacks them, or by `np.concatenate`."""
    parts = zip(*(tally.parts for tally in tallies), strict=True)
    arrays: Any = [None if part[0] is None else join(part) for part in parts]
    return type(tallies[0])(*arrays)


def weighted_median(
    values: Float[np.ndarray, "*rows frames"], weights: Float[np.ndarray, "*#rows #frames"]
) -> Float[np.ndarray, "*rows"]:
    """Return the median of each row, as one of its own values; 0 where that is not finite."""
    order = np.argsort(values, axis=-1)
    below = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(axis=-1)
    middle = np.argmax(below >= below[..., -1:] / 2, axis=-1, keepdims=True)
    median = np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)[..., 0]
    return np.where(np.isfinite(median), median, 0)
