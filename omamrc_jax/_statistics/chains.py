"""The sums over chains, and the intervals that follow from their spread."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Bool, Float

from .estimates import ONE, TAIL, Estimate, Linearised, Quantity, Values
from .segments import Segments
from .tally import Doubts, Tally
from .windows import Contrasts

CHAIN_GROUP = 256  # chains, whose sums are rounded together


def _products(
    vectors: Float[np.ndarray, "*rows features chains"],
) -> Float[np.ndarray, "*rows features features"]:
    """Return Σ x·xᵀ. It is not taken by BLAS, where other features would move a digit."""
    size = vectors.shape[-2]
    found = np.empty((*vectors.shape[:-1], size))
    for at in range(size):
        row = np.einsum("...c,...jc->...j", vectors[..., at, :], vectors[..., at:, :])
        found[..., at, at:] = found[..., at:, at] = row
    return found


def _over(variance: Values, distance: Values) -> Values:
    return variance / np.where(distance > 0, distance, np.inf)


def _dispersion(estimate: Linearised, variance: Values) -> Values:
    """Return the variance over the distance from the lower bound, less the same for the upper bound."""
    return _over(variance, estimate.down) - _over(variance, estimate.up)


def drifts_of_halves(
    halves: Float[np.ndarray, "*rows features features"],
) -> Float[np.ndarray, "*rows contrasts+1 features features"]:
    """Return the `drifts` of chains that a release before 0.6 played, which compared only their halves."""
    return np.stack([*[np.zeros_like(halves)] * len(Contrasts._fields), halves], axis=-3)


@dataclass(frozen=True, eq=False)
class ChainTally(Tally):
    """A tally whose samples are chains, each with the means of its counted frames as its features.

    `products` is the whole matrix. `counts` has only the row of the 1, which is summed over the frames.

    Attributes:
        drifts: The same matrix for each of the `Contrasts`. A last one is for the second half of the counted
            frames less the first, and holds only the chains of earlier releases.
        history: The tallies of the parts of the chains, along a further axis; None if they were not kept.
        spoiled: Whether each scheme's memory has overflowed or lost its changes.
    """

    drifts: Float[np.ndarray, "*rows contrasts+1 features features"] | None = None
    history: ChainTally | None = None
    spoiled: Bool[np.ndarray, "*rows schemes"] | None = None

    has_all_products: ClassVar[bool] = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "history" not in state:  # the pickle of an earlier release
            state = state | {"drifts": drifts_of_halves(state["drifts"])}
        super().__setstate__(state)

    @classmethod
    def of(
        cls,
        sums: Segments,
        extrema: Float[np.ndarray, "segments rows 2 reals"],
        tested: Segments,
        keeps_history: bool = True,
    ) -> ChainTally:
        """Tally some chains from their `sums` and `extrema`. The contrasts are those of the `tested` ones."""
        shape = sums.shape
        history = cls._of_windows(sums, extrema, shape.parts) if keeps_history else None
        changes = [_products(tested.changes(some)) for some in tested.in_batches(shape.contrasts)]
        drifts = np.concatenate([*changes, np.zeros_like(changes[0][:1])]).swapaxes(0, 1)
        return replace(cls._of_windows(sums, extrema, [shape.counted])[:, 0], drifts=drifts, history=history)

    @classmethod
    def _of_windows(
        cls, sums: Segments, extrema: Float[np.ndarray, "segments rows 2 reals"], windows: Sequence[range]
    ) -> ChainTally:
        """Tally the means over each window, along a second axis."""
        whole = 1 + sums.integers.shape[2]
        products, offsets = [], []
        for vectors in map(sums.means, sums.in_batches(windows)):
            offsets.append(vectors[:, :, whole:, 0].copy())
            vectors[:, :, whole:] -= offsets[-1][..., None]
            products.append(_products(vectors))
        fields: list[Any] = [sums.counts(windows)[:, :, None], np.concatenate(products)]
        if extrema.size:
            greatest = [extrema[places].max(axis=0) for places in map(sums.shape.segments_of, windows)]
            fields += [np.array(greatest, float), np.concatenate(offsets)]
        return cls(*(field.swapaxes(0, 1) for field in fields))

    def __add__(self, other: Tally) -> ChainTally:
        assert isinstance(other, ChainTally)
        return replace(
            super().__add__(other),
            drifts=None if self.drifts is None else self.drifts + other.drifts,
            history=self.history and other.history and self.history + other.history,
            spoiled=other.spoiled
            if self.spoiled is None
            else self.spoiled | (other.spoiled is not None and other.spoiled),
        )

    @property
    def parts(self) -> tuple[Any, ...]:
        return (*super().parts, self.drifts, self.history, self.spoiled)

    def with_float_features(self, order: Sequence[int]) -> ChainTally:
        features = np.r_[: self.counts.shape[-1], self.counts.shape[-1] + np.array(order, int)]
        return replace(
            cast(ChainTally, super().with_float_features(order)),
            drifts=None if self.drifts is None else self.drifts[..., features, :][..., features],
            history=self.history and self.history.with_float_features(order),
        )

    @property
    def samples(self) -> Any:
        return self.sums[..., 0, 0]

    def mean_of_real(self, real: Quantity) -> Linearised:
        """Keep the distances to the extremes that were seen, since they tell the skew."""
        near = self.ratio(real)
        far = super().mean_of_real(real)
        varies = real.most > real.least
        return near._replace(down=np.where(varies, near.down, far.down), up=np.where(varies, near.up, far.up))

    def mean_of_flag(self, feature: int, maxima: Values, doubts: Doubts) -> Linearised:
        place = feature - self.counts.shape[-1]
        offset = 0.0 if place < 0 or self.offsets is None else self.offsets[:, place]
        return self.ratio(Quantity({feature: 1.0, 0: offset}, 0, 1), ONE, maxima)

    def chance(self, feature: int, burst: Values = 1) -> Estimate:
        mean = self.mean_of_flag(feature, np.inf, Doubts())
        return self.interval(mean._replace(burst=burst)).clipped(0, 1)

    def variance(self, estimate: Linearised) -> Float[np.ndarray, " rows"]:
        """Return the sample variance of the chains' effects on an estimate."""
        return np.maximum(self.covariance(estimate, estimate), 0) * self.samples / self._freedom

    @property
    def _freedom(self) -> Float[np.ndarray, " rows"]:
        return np.maximum(self.samples - 1, 1)

    def interval(self, estimate: Linearised) -> Estimate:
        """Return the score interval: Wilson's, with one sample for each chain and Student's quantile t.

        An end lies at the distance r for which n·r² = t²·(s² + c·r). Here s² is the variance of the n
        chains, and c is the rate at which it would grow if the mean moved towards that end.
        """
        from scipy.special import stdtrit  # slow to import

        chains = self.samples
        squared = stdtrit(self._freedom, 1 - TAIL) ** 2
        variance = self.variance(estimate)

        def reach(towards: Linearised) -> Float[np.ndarray, " rows"]:
            growth = self._skew(towards, variance) + self._unseen_burst(towards, variance)
            linear = squared * np.minimum(growth, towards.up)
            root = np.sqrt(linear**2 + 4 * chains * squared * variance)
            return (towards.up > 0) * (linear + root) / (2 * chains)

        value = estimate.value
        return Estimate(value, value - reach(estimate.scaled(-1)), value + reach(estimate))

    def _skew(self, estimate: Linearised, variance: Values) -> Float[np.ndarray, " rows"]:
        """Return the growth of the `variance` upwards, if it goes as the cube of the distance from a bound.

        That is the inverse Gaussian law, of the time that a random walk takes to end a fade or a busy period.
        A difference may be 0 in most chains, so 0 counts as its bound. But its events are no larger than
        those of its terms.
        """
        skew = np.maximum(3 * _dispersion(estimate, variance), 0)
        if not estimate.terms:
            return skew
        of_terms = np.max([np.abs(_dispersion(term, self.variance(term))) for term in estimate.terms], axis=0)
        return np.maximum(skew, np.minimum(3 * _over(variance, estimate.value), of_terms))

    def _unseen_burst(self, estimate: Linearised, variance: Values) -> Float[np.ndarray, " rows"]:
        """Return the effect on a chain of one more event. It is the longest burst if none has been seen.

        Its size is the geometric mean over that burst and the events of one frame that the `variance` shows.
        """
        length = self.frames / self.samples
        event = self._event_size(estimate.slopes)
        event = np.where(event > 0, event, 1)
        events = self.samples * variance * (length / event) ** 2
        jump = np.where(estimate.up > 0, estimate.up, 1)
        share = 1 / (1 + events)
        return (jump * estimate.burst) ** share * np.minimum(event, jump) ** (1 - share) / length

    def _event_size(self, slopes: Mapping[int, Any]) -> Float[np.ndarray, " rows"]:
        """Return the greatest effect that a change in one feature of one frame has on an estimate."""
        whole = self.counts.shape[-1]
        spans = np.ones((len(self.counts), self.sums.shape[-1]))
        if self.extrema is not None:
            spans[:, whole:] = self.extrema.sum(axis=1)
        return np.max([np.abs(slope) * spans[:, at] * bool(at) for at, slope in slopes.items()], axis=0)
