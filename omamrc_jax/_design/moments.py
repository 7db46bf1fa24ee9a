"""The slopes of the throughput and the outage in each link's average SNR, from one run.

A mean's slope in ln γ is its covariance with the score of the link's law, which is g − 1 under
Rayleigh fading. So a run adds up each product of a frame's outcomes times 1, (g − 1) and (g − 1)².
"""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.channel import Draws
from .._model.network import Setting
from .._statistics.counts import Rates
from .._statistics.estimates import Z
from .._xla.barrier import materialize

_PER_DB = np.log(10) / 10
# Where each product lies among the rows: of (1, lost rate, rounds), and of (1, outage).
_THROUGHPUT = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_OUTAGE = np.array([[0, 6], [6, 6]])


def moment_sums(
    features: Float[Array, "features frames"], setting: Setting, draws: Draws
) -> Float[Array, "7 1+2*links"]:
    one, rounds, outage, *missing = features
    lost = materialize(sum(rate * flag for rate, flag in zip(setting.rates, missing, strict=True)))
    rows = materialize(jnp.stack([one, lost, rounds, lost**2, lost * rounds, rounds**2, outage]))
    score = draws.gains.reshape(-1, len(one)) - 1
    sums = [jnp.inner(rows, power, precision="highest") for power in (one[None], score, score**2)]
    return jnp.concatenate(sums, axis=1)


@dataclass(frozen=True)
class Moments:
    """The sums over frames that slopes follow from, for points with the same rates and α."""

    sums: Float[np.ndarray, "points 7 1+2*links"]
    rates: Rates
    alpha: float
    max_rounds: int
    nakagami_m: Float[np.ndarray, " #links"]

    @property
    def frames(self) -> int:
        return round(self.sums[0, 0, 0])

    @property
    def _bits_and_slots(self) -> Float[np.ndarray, "2 3"]:
        return np.array([[sum(self.rates), -1, 0], [len(self.rates), 0, self.alpha]])

    def totals(self) -> Float[np.ndarray, "2 points"]:
        """Return the rate that the frames delivered, and the slots that they took."""
        return self._bits_and_slots @ self.sums[:, :3, 0].T

    def throughput_slopes(self) -> Float[np.ndarray, "2 points links"]:
        bits, slots = self._bits_and_slots
        return self._slopes(_THROUGHPUT, bits, slots, bits[0] * (1 + self.alpha * self.max_rounds / slots[0]))

    def outage_slopes(self) -> Float[np.ndarray, "2 points links"]:
        return self._slopes(_OUTAGE, np.array([0, 1]), np.array([1, 0]), 1)

    def _slopes(
        self, places: np.ndarray, above: np.ndarray, below: np.ndarray, jump: float
    ) -> Float[np.ndarray, "2 points links"]:
        """Return the slope per dB of E[above·v] / E[below·v], and the half-width of its 95% interval.

        The half-width also allows for a few unseen frames that each move above·v by `jump`.
        """
        means = self.sums[:, places] / self.frames
        plain = means[..., 0]
        (once, twice) = np.split(means[..., 1:], 2, axis=-1)
        length = plain[:, 0] @ below
        residual = above - (plain[:, 0] @ above / length)[:, None] * below  # bits − η·slots
        slope = np.einsum("pi,pil->pl", residual, once[:, 0]) / length[:, None]
        # A frame's effect is residual·v·(g − 1) + rest·v.
        rest = (
            -residual[..., None] * (below @ once[:, 0] / length[:, None])[:, None]
            - below[:, None] * slope[:, None]
        )
        variance = (
            np.einsum("pi,pijl,pj->pl", residual, twice, residual)
            + 2 * np.einsum("pi,pijl,pjl->pl", residual, once, rest)
            + np.einsum("pil,pij,pjl->pl", rest, plain, rest)
        )
        reach = (Z * np.sqrt(np.maximum(variance, 0) / self.frames) + Z**2 * jump / self.frames) / length[
            :, None
        ]
        return _PER_DB * self.nakagami_m * np.stack([slope, reach])  # a link's score is m·(g − 1)
