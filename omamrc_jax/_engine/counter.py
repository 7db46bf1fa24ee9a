"""Adding up the outcomes of a range of frames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._errors import InputError
from .._model.draws import Stream
from .._xla import devices
from .job import Network, Player, Point, Randomness
from .kernels import count_program
from .launches import Batch, Launch, Launcher
from .outcomes import Features, Tally


class Counter:
    """Compiles on construction; `count` then serves any points and number of frames."""

    def __init__(self, network: Network, randomness: Randomness, players: Mapping[str, Player]) -> None:
        self.network, self.names = network, list(players)
        self.features = features = Features.of(network.protocol, network.details)
        self._launcher = Launcher(
            network,
            randomness,
            players,
            lambda shape: (count_program, features, shape, len(players), network.importance),
        )

    def empty(self) -> Tally:
        size = self.features.first(len(self.names))
        weighted = np.zeros((size, size)) if self.network.importance else None
        return Tally(np.zeros((size, size), np.int64), weighted)

    def count(
        self, points: Sequence[Point], stream: Stream, totals: Sequence[Tally], stop: int
    ) -> Iterator[list[Tally]]:
        """Extend `totals`, which all hold the same frames, to `stop`; yield them after each launch."""
        batches = self._launcher.batches(points)
        playing = np.hstack([batch.playing for batch in batches])
        live = np.vstack([np.ones(len(points), bool), np.repeat(playing, self.features.count, axis=0)]).T
        kept = live[:, :, None] & live[:, None]  # the entries of those that play each point
        counts = np.stack([tally.counts for tally in totals])
        weighted = np.stack([tally.sums for tally in totals]) if self.network.importance else None

        def work(launch: Launch) -> list[Any]:
            return [
                np.concatenate(parts)
                for parts in zip(*(self._sums(launch, batch) for batch in batches), strict=True)
            ]

        launches = self._launcher.run(
            work, batches, stream, totals[0].frames, stop, sift=not self.network.details
        )
        for new, invalid, blocks in launches:
            self._check(devices.gather(invalid).sum(axis=0).T * playing)
            counts = counts + devices.gather(new).sum(axis=0) * kept
            if weighted is not None:
                # Block by block in order, so that the rounding does not depend on the workers.
                for block in devices.gather(blocks).swapaxes(1, 2).reshape(-1, *kept.shape):
                    weighted = weighted + block * kept
            yield [
                Tally(tally, None if weighted is None else weighted[at]) for at, tally in enumerate(counts)
            ]

    def _sums(
        self, launch: Launch, batch: Batch
    ) -> tuple[
        Int[np.ndarray, "points features features"],
        Int[np.ndarray, "points players"],
        Float[np.ndarray, "points blocks ..."],
    ]:
        points, shape = batch.playing.shape[1], self._launcher.shape
        bits, weighted = jax.device_get(
            launch.summarise(launch.play(batch), launch.window, batch.places, np.int32(points))
        )
        counts, invalid = self.features.from_bits(bits[:points].astype(np.int64))
        counts[:, 0, 0] = launch.frames  # a frame that ends in phase 1 has no other feature
        if weighted is None:
            return counts, invalid, np.zeros((points, 0))
        used = -(-np.asarray(launch.window)[1] // shape.block)
        sums, factors = weighted[0][:used, :points], np.exp(weighted[1][:used, :points], dtype=float)
        blocks = np.zeros((shape.blocks, *counts.shape))
        blocks[:used] = sums * factors[..., None] * factors[..., None, :]
        return counts, invalid, blocks.swapaxes(0, 1)

    def _check(self, invalid: Int[np.ndarray, "players points"]) -> None:
        for name, frames in zip(self.names, invalid.sum(axis=1), strict=True):
            if frames:
                raise InputError(
                    f"strategies: {name} chose an invalid node, or gave a NaN score, in {frames:,} frames; "
                    f"the nodes are 0 to {self.network.protocol.nodes - 1}"
                )
