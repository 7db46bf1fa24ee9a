"""The sums over chains, and the intervals and the test of settling that follow from their spread."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from .estimates import ONE, Estimate, Linearised, Quantity, Values
from .tally import Tally

CHAIN_GROUP = 256  # chains, whose sums are rounded together

_FALSE_ALARMS = 5e-5  # the chance that a settled row is called unsettled
_FEW_EVENTS = 4  # after which an unseen burst counts half, on a log scale
_SKEW = 2.5  # times that of counted events, as the tails of queues and bursts are longer
_ROUNDING = 1e-6  # of float32 numbers


def _outer_sums(
    vectors: Float[np.ndarray, "rows features chains"],
) -> Float[np.ndarray, "rows features+1 features+1"]:
    with_one = np.concatenate([np.ones_like(vectors[:, :1]), vectors], axis=1)
    return np.einsum("ric,rjc->rij", with_one, with_one)  # not by BLAS, where other features move a digit


@dataclass(frozen=True, eq=False)
class ChainTally(Tally):
    """A tally whose samples are chains, each with the means of its counted frames as its features.

    `products` is the whole matrix. `counts` has only the row of the 1, which is summed over the frames.

    Attributes:
        drifts: The same matrix for each chain's second half less its first.
    """

    drifts: Float[np.ndarray, "*rows features features"] | None = None

    has_all_products: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        integers: Int[np.ndarray, "2 rows whole chains"],
        floats: Float[np.ndarray, "2 rows reals chains"],
        extrema: Float[np.ndarray, "2 rows 2 reals chains"],
        length: int,
    ) -> ChainTally:
        """Tally chains of this `length`, from the sums and the extrema of their two halves."""
        _, rows, whole, chains = integers.shape
        counts = np.c_[np.full(rows, chains * length), integers.sum(axis=(0, -1), dtype=np.int64)]
        first, second = np.concatenate([integers, floats], axis=2)
        means = (first + second) / length
        offsets = means[:, whole:, 0].copy()
        means[:, whole:] -= offsets[..., None]
        half = length // 2
        drifts = second / (length - half) - first / half if half else 0 * means
        tally = cls(counts[:, None], _outer_sums(means), drifts=_outer_sums(drifts))
        if not offsets.size:
            return tally
        return replace(tally, extrema=extrema.max(axis=(0, -1)).astype(float), offsets=offsets)

    def __add__(self, other: Tally) -> ChainTally:
        assert isinstance(other, ChainTally) and self.drifts is not None
        return replace(super().__add__(other), drifts=self.drifts + other.drifts)

    @property
    def parts(self) -> tuple[Any, ...]:
        return (*super().parts, self.drifts)

    def with_float_features(self, order: Sequence[int]) -> Tally:
        features = np.r_[: self.counts.shape[-1], self.counts.shape[-1] + np.array(order, int)]
        drifts = cast(np.ndarray, self.drifts)[..., features, :][..., features]
        return replace(cast(ChainTally, super().with_float_features(order)), drifts=drifts)

    @property
    def samples(self) -> Any:
        return self.sums[..., 0, 0]

    def mean_of_real(self, real: Quantity) -> Linearised:
        """Keep the distances to the extremes that were seen, since they tell the skew."""
        near = self.ratio(real)
        far = super().mean_of_real(real)
        varies = real.most > real.least
        return near._replace(down=np.where(varies, near.down, far.down), up=np.where(varies, near.up, far.up))

    def mean_of_flag(self, feature: int, maxima: Values, has_unweighted_draws: bool) -> Linearised:
        place = feature - self.counts.shape[-1]
        offset = 0.0 if place < 0 or self.offsets is None else self.offsets[:, place]
        return self.ratio(Quantity({feature: 1.0, 0: offset}, 0, 1), ONE, maxima)

    def chance(self, feature: int, burst: Values = 1) -> Estimate:
        mean = self.mean_of_flag(feature, np.inf, has_unweighted_draws=False)
        return self.interval(mean._replace(burst=burst)).clipped(0, 1)

    def interval(self, estimate: Linearised) -> Estimate:
        value, slopes, down, up, burst = estimate
        variance = np.maximum(self.covariance(estimate, estimate), 0)
        towards = partial(self.reach, variance, self.event_size(slopes), burst=burst)
        return Estimate(value, value - towards(down, up), value + towards(up, down))

    def event_size(self, slopes: Mapping[int, Any]) -> Float[np.ndarray, " rows"]:
        """Return the greatest effect that a change in one feature of one frame has on an estimate."""
        whole = self.counts.shape[-1]
        spans = np.ones((len(self.counts), self.sums.shape[-1]))
        if self.extrema is not None:
            spans[:, whole:] = self.extrema.sum(axis=1)
        return np.max([np.abs(slope) * spans[:, at] * bool(at) for at, slope in slopes.items()], axis=0)

    def reach(
        self, variance: Any, event: Any, jump: Any, room: Any, burst: Any
    ) -> Float[np.ndarray, " rows"]:
        """Return the distance from an estimate to one end of its 95% interval.

        It is Student's, widened as Wilson's is for a chain of a kind that the sample missed. While few events
        have been seen, that chain may hold the longest burst of the worst frames. Later it holds one more
        event, or is as far off as the skew of the chains suggests.

        Args:
            variance: The variance of the chains' effects on the estimate.
            event: The `event_size` of the estimate.
            jump: The furthest that one frame's effect can lie towards this end.
            room: The furthest that it can lie the other way. Little room makes the effects skewed.
            burst: The most frames that an event may last.
        """
        from scipy.special import stdtrit  # slow to import

        chains = self.samples
        length = self.frames / chains
        freedom = np.maximum(chains - 1, 1)
        variance = variance * chains / freedom
        worst = np.where(jump > 0, jump, 1)
        event = np.where(event > 0, event, worst)
        events = chains * variance * (length / event) ** 2
        doubt = 1 / (1 + (events / _FEW_EVENTS) ** 2)
        unseen = (worst * burst) ** doubt * np.minimum(event, worst) ** (1 - doubt) / length
        skew = variance / np.where(room > 0, room, np.inf) - variance / worst
        squared = stdtrit(freedom, 0.975) ** 2
        linear = squared * np.minimum(unseen + np.maximum(skew / 2, _SKEW * skew), worst)
        return (jump > 0) * (linear + np.sqrt(linear**2 + 4 * chains * squared * variance)) / (2 * chains)

    def has_drifted(self, estimates: Sequence[Linearised]) -> Bool[np.ndarray, " rows"]:
        return np.any([self._has_drifted(each, len(estimates)) for each in estimates], axis=0)

    def _has_drifted(self, estimate: Linearised, tests: int) -> Bool[np.ndarray, " rows"]:
        """Say whether one of so many `tests` finds the two halves of the chains to differ, by Student's t."""
        from scipy.special import stdtrit  # slow to import

        drifts = cast(np.ndarray, self.drifts)
        chains = self.samples
        terms = {at: slope for at, slope in estimate.slopes.items() if at}
        span = estimate.down + estimate.up
        mean = sum(slope * drifts[:, 0, at] for at, slope in terms.items()) / chains
        square = sum(one * two * drifts[:, at, to] for at, one in terms.items() for to, two in terms.items())
        freedom = np.maximum(chains - 1, 1)
        error = np.sqrt(np.maximum(square / chains - mean**2, 0) / freedom)
        # Chains that all run through one cycle differ by a frame of it, however long they are.
        of_a_cycle = np.where(error <= _ROUNDING * np.abs(mean), 4 * span * chains / self.frames, 0)
        limit = -stdtrit(freedom, _FALSE_ALARMS / 2 / tests) * error
        return np.abs(mean) > limit + np.minimum(of_a_cycle, span / 4) + _ROUNDING * np.abs(estimate.value)
