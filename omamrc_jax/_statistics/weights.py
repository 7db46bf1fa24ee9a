"""The sums over weighted frames, and the intervals of importance sampling."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int

from .estimates import Estimate, Linearised, Values, Z, unseen_chance
from .tally import Doubts, Tally

_ENOUGH_EFFECTIVE_EVENTS = 100
_ENOUGH_WITH_CROWDS = 400  # their weights have a long tail, and with fewer events the intervals often miss


@dataclass(frozen=True, eq=False)
class WeightedTally(Tally):
    """A tally in whose `products` all features but the 1 are multiplied by the frame's weight.

    The noise of the weights therefore touches only what differs from a real number's offset. The `counts`
    have no weights.
    """

    has_all_products: ClassVar[bool] = True
    largest_weight: ClassVar[int] = 10

    def events(self, feature: int) -> Int[np.ndarray, " rows"]:
        real = feature - self.counts.shape[-1]
        if real < 0 or self.extrema is None:
            return super().events(feature)
        # The weights hide the count, and all that matters then is whether it is none, some or all.
        least = -self.extrema[:, 0, real]
        most = self.extrema[:, 1, real]
        return np.select([most == 0, least == 1], [0, self.frames], 1)

    def chance(self, feature: int, burst: Values = 1) -> Estimate:
        frames = self.frames
        events = self.events(feature)
        plain = super().chance(feature)
        mean = self.sums[:, 0, feature] / frames
        square = self.sums[:, feature, feature] / frames
        with np.errstate(all="ignore"):  # symmetric in the logarithm, since sums of weights are skewed
            spread = np.sqrt(np.maximum(square / mean**2 - 1, 0) / frames)
            factor = np.where(mean**2 > 0, np.exp(Z * spread), 1)
        # The weights have mean 1, so where it always happens, what is left is the chance that it does not.
        never = (0, 0, self.largest_weight * plain.high)
        always = (1, 1 - self.largest_weight * (1 - plain.low), 1)
        ends = zip(never, always, (mean, mean / factor, mean * factor), strict=True)
        return Estimate(
            *(np.select([events == 0, events == frames], special, usual) for *special, usual in ends)
        ).clipped(0, 1)

    def _unseen_cause(self) -> Float[np.ndarray, " rows"]:
        """Return the most that a cause may add to a chance, if no frame has shown that cause."""
        return self.largest_weight * np.array([unseen_chance(count) for count in self.frames.tolist()])

    def is_reliable(self, feature: int, doubts: Doubts) -> Bool[np.ndarray, " rows"]:
        """Say whether a chance rests on enough frames, by Kish's effective sample size.

        Draws that the weights do not steer may hold a rare cause, so they make any tiny chance unreliable.
        """
        sums = self.sums[:, 0, feature]
        squares = self.sums[:, feature, feature]
        enough = _ENOUGH_WITH_CROWDS if doubts.has_crowds else _ENOUGH_EFFECTIVE_EVENTS
        is_even = (squares > 0) & (sums**2 >= enough * squares)
        return (
            is_even & (sums / self.frames > self._unseen_cause()) if doubts.has_unweighted_draws else is_even
        )

    def cautious_chance(self, feature: int, burst: Values, doubts: Doubts) -> Estimate:
        value, low, high = self.chance(feature)
        is_reliable = self.is_reliable(feature, doubts)
        if not is_reliable.all():
            high = np.where(is_reliable, high, np.maximum(high, value + self._unseen_cause()))
        return Estimate(value, low, np.minimum(high, 1))

    def mean_of_flag(self, feature: int, maxima: Values, doubts: Doubts) -> Linearised:
        """Take an unseen event of a reliable chance to weigh as much as those seen, and not the most."""
        found = super().mean_of_flag(feature, maxima, doubts)
        is_reliable = self.is_reliable(feature, doubts)
        weight = self.sums[:, feature, feature] / np.where(is_reliable, self.sums[:, 0, feature], 1)
        return found._replace(up=np.where(is_reliable, weight / self.largest_weight, found.up))
