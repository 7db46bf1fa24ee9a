"""Sums of products of features over frames, from which every estimate and interval follows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True, eq=False)
class Tally:
    """Σ features·featuresᵀ, for one row or an array of rows. The first feature is 1, and real ones come last.

    Under importance sampling, `products` is the whole matrix, with all but the 1 scaled by the frame's
    weight. Otherwise it has the rows of the real features alone.
    """

    counts: Int[np.ndarray, "*rows whole whole"]
    products: Float[np.ndarray, "*rows some features"] | None = None
    peaks: Float[np.ndarray, "*rows 2 reals"] | None = None  # minus each real one's least, and its greatest

    def __add__(self, other: Tally) -> Tally:
        products = None if self.products is None else self.products + other.products
        peaks = None if self.peaks is None or other.peaks is None else np.maximum(self.peaks, other.peaks)
        return Tally(self.counts + other.counts, products, peaks)

    def __getitem__(self, rows: Any) -> Tally:
        products, peaks = self.products, self.peaks
        return Tally(
            self.counts[rows],
            products if products is None else products[rows],
            peaks if peaks is None else peaks[rows],
        )

    @staticmethod
    def joined(join: Callable[[Any], Any], tallies: Sequence[Tally]) -> Tally:
        """By `np.array`, which stacks them, or by `np.concatenate`."""
        parts: Any = zip(*((each.counts, each.products, each.peaks) for each in tallies), strict=True)
        joined: Any = [None if part[0] is None else join(part) for part in parts]
        return Tally(*joined)

    @property
    def frames(self) -> Any:
        return self.counts[..., 0, 0] if self.counts.ndim > 2 else self.counts.item(0)

    @property
    def is_weighted(self) -> bool:
        return self.products is not None and self.products.shape[-2] == self.products.shape[-1]

    @cached_property
    def sums(self) -> Float[np.ndarray, "*rows features features"]:
        if self.products is None or self.is_weighted:
            return self.counts.astype(float) if self.products is None else self.products
        mixed = self.products[..., : self.counts.shape[-1]].swapaxes(-1, -2)
        return np.concatenate([np.concatenate([self.counts, mixed], axis=-1), self.products], axis=-2)
