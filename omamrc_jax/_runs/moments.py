"""The slope of the throughput and of the outage in each link's average SNR, from one run.

A mean's slope in ln γ is its covariance with the score of the link's law, which is g − 1 under
Rayleigh fading. So a run adds up each product of a frame's outcomes times 1, (g − 1) and (g − 1)².
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._engine.job import Conditions, Network, Player, Point, Randomness, Rates
from .._engine.kernels import WINDOW, Program, array, counted, drawn_shapes, entry, loop, used_blocks
from .._engine.launches import Launch, Launcher
from .._engine.outcomes import Features
from .._engine.shapes import POINTS, Shape
from .._model.draws import Stream
from .._statistics.estimates import Z
from .._xla import devices
from .._xla.lanes import store

_PER_DB = np.log(10) / 10
_TOGETHER = 4  # points in one matrix product
# Where each product lies among the rows: of (1, lost rate, rounds), and of (1, outage).
_THROUGHPUT, _OUTAGE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]), np.array([[0, 6], [6, 6]])
_ROWS = 7


def _program(network: Network, shape: Shape) -> Program:
    features = Features.of(network.protocol, False)

    def omamrc_moments(
        words: Array, gains: Array, window: Int[Array, " 2"], rates: Array, points: Int[Array, ""]
    ) -> Any:
        def of_block(block: Int[Array, ""]) -> Float[Array, "POINTS/4 4*ROWS 1+2*links"]:
            score, mask = (
                entry(gains, block).reshape(-1, shape.block) - 1,
                counted(window, block * shape.block, shape.block),
            )
            powers = store(
                jnp.where(mask[None], jnp.concatenate([jnp.ones_like(score[:1]), score, score**2]), 0).T
            )
            outcomes = entry(words, block).reshape(-1, _TOGETHER, features.words, shape.block)

            def of_points(group: Int[Array, ""]) -> Array:
                rounds, outage, *missing = features.unpack(entry(outcomes, group).swapaxes(0, 1))
                lost, rounds = store(
                    (sum(rate * flag for rate, flag in zip(rates, missing, strict=True)), rounds)
                )
                rows = jnp.stack(
                    [jnp.ones_like(lost), lost, rounds, lost**2, lost * rounds, rounds**2, outage], axis=1
                )
                return jnp.dot(store(rows).reshape(-1, shape.block), powers, precision="highest")

            return loop([(points + _TOGETHER - 1) // _TOGETHER], [POINTS // _TOGETHER], of_points)

        return loop([used_blocks(shape, window)], [shape.blocks], of_block).reshape(
            shape.blocks, POINTS, _ROWS, -1
        )

    words = array(features.storage, shape.blocks, POINTS, features.words, shape.block)
    rates = array(np.float32, network.protocol.sources)
    return Program(
        omamrc_moments, (words, drawn_shapes(network, shape).draws.gains, WINDOW, rates, array(np.int32))
    )


@dataclass(frozen=True)
class Moments:
    """Sums over frames, for some points at the same rates and α."""

    sums: Float[np.ndarray, "points ROWS 1+2*links"]
    rates: Rates
    alpha: float
    max_rounds: int

    @property
    def frames(self) -> int:
        return round(self.sums[0, 0, 0])

    @property
    def _bits_and_slots(self) -> Float[np.ndarray, "2 3"]:
        return np.array([[sum(self.rates), -1, 0], [len(self.rates), 0, self.alpha]])

    def totals(self) -> Float[np.ndarray, "2 points"]:
        """The rate delivered, and the slots taken."""
        return self._bits_and_slots @ self.sums[:, :3, 0].T

    def throughput_slopes(self) -> Float[np.ndarray, "2 points links"]:
        bits, slots = self._bits_and_slots
        return self._slopes(_THROUGHPUT, bits, slots, bits[0] * (1 + self.alpha * self.max_rounds / slots[0]))

    def outage_slopes(self) -> Float[np.ndarray, "2 points links"]:
        return self._slopes(_OUTAGE, np.array([0, 1]), np.array([1, 0]), 1)

    def _slopes(
        self, places: np.ndarray, above: np.ndarray, below: np.ndarray, jump: float
    ) -> Float[np.ndarray, "2 points links"]:
        """Per dB, of E[above·v] / E[below·v], and the half-width of its 95% interval by the delta method.

        The half-width also allows for a few unseen frames that each move above·v by `jump`.
        """
        means = self.sums[:, places] / self.frames
        plain, (once, twice) = means[..., 0], np.split(means[..., 1:], 2, axis=-1)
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
        return _PER_DB * np.stack([slope, reach])


class MomentCounter:
    """Compiles on construction, for one strategy."""

    def __init__(self, network: Network, randomness: Randomness, player: Player, rates: Rates) -> None:
        self._rates, self._launcher = (
            rates,
            Launcher(network, randomness, {"": player}, lambda shape: (_program, network, shape)),
        )

    def count(
        self, conditions: Sequence[Conditions], stream: Stream, start: int, stop: int
    ) -> Iterator[Moments]:
        """The sums so far, after each launch."""
        batches = self._launcher.batches([Point(*each, [self._rates]) for each in conditions])

        def work(launch: Launch) -> Float[np.ndarray, "points ROWS 1+2*links"]:
            parts = []
            for batch in batches:
                [(words, _)], points = launch.play(batch), batch.playing.shape[1]
                inputs = (
                    launch.blocks.draws.gains,
                    launch.window,
                    np.array(self._rates, np.float32),
                    np.int32(points),
                )
                parts.append(
                    np.asarray(launch.summarise(words, *inputs))[:, :points].sum(axis=0, dtype=float)
                )
            return np.concatenate(parts)

        sums: Any = 0
        for new in self._launcher.run(work, batches, stream, start, stop, sift=False):
            sums = sums + devices.gather(new).sum(axis=0)
            yield Moments(sums, self._rates, conditions[0].alpha, self._launcher.network.protocol.max_rounds)
