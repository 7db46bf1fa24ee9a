"""Counting a range of frames on all devices and processes, a step at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._errors import InputError
from .._model.protocol import Setting
from . import devices
from .draws import GROUP, Stream, group_keys
from .job import Network, Player, Point
from .kernels import POINTS, Shape
from .limits import frame_cost
from .outcomes import Tally, bits_to_features, features_of, weigh
from .programs import compiled, count_program, draw_program, play_program

_STEP_OPERATIONS = {"cpu": 2e10}  # per device: a few tenths of a second
_ACCELERATOR_STEP_OPERATIONS = 2e12


class _Batch(NamedTuple):
    """Up to `POINTS` points, as the kernels take them."""

    playing: Bool[np.ndarray, "players points"]
    kept: Bool[np.ndarray, "points features features"]  # the entries that belong to those playing
    settings: list[Any]  # per player: its own points first, and how many those are
    places: Any


class _Launched(NamedTuple):
    batch: _Batch
    windows: Int[np.ndarray, "devices 2"]
    bit_counts: Any
    outcomes: list[Any]


class Counter:
    """Compiles on construction; `count` then serves any points, seed and number of frames."""

    def __init__(self, network: Network, players: Mapping[str, Player], seed: int) -> None:
        self.network, self.names, self._seed = network, list(players), seed
        protocol, importance = network.protocol, network.importance
        self._shape = shape = Shape.fitting(protocol, devices.platform())
        self._costs = np.array([float(frame_cost(protocol, player)) for player in players.values()])
        jobs: list[tuple[Any, ...]] = [
            (draw_program, protocol, shape, network.fading, importance),
            (count_program, protocol, shape, len(players)),
            *((play_program, protocol, shape, player, importance) for player in players.values()),
        ]
        # Compiling releases the interpreter, so one kernel is traced while another compiles.
        with ThreadPoolExecutor(3) as pool:
            kernels = list(pool.map(lambda job: compiled(*job), jobs[::-1]))
        self._draw, self._count, *self._play = kernels[::-1]

    def count(
        self, points: Sequence[Point], stream: Stream, totals: Sequence[Tally], stop: int
    ) -> Iterator[list[Tally]]:
        """Extend `totals`, which all hold the same frames, to `stop`; yield them after each step."""
        batches = [self._batch(points[first : first + POINTS]) for first in range(0, len(points), POINTS)]
        totals, waiting = list(totals), None
        # The devices work on one batch while the host adds up the one before.
        for keys, windows in self._steps(batches, stream, totals[0].frames, stop):
            draws = self._draw(keys, windows)
            for index, batch in enumerate(batches):
                launched = self._launch(batch, draws, windows)
                if waiting:
                    self._add(totals, *waiting)
                    if index == 0:
                        yield list(totals)
                waiting = (index * POINTS, launched)
        if waiting:
            self._add(totals, *waiting)
            yield totals

    def empty(self) -> Tally:
        size = features_of(len(self.names), self.network.protocol.sources).start
        weighted = np.zeros((size, size)) if self.network.importance else None
        return Tally(np.zeros((size, size), np.int64), weighted)

    def _batch(self, points: Sequence[Point]) -> _Batch:
        protocol = self.network.protocol
        playing = np.array([[rates is not None for rates in point.rates] for point in points]).T
        settings, places = [], np.zeros((len(self.names), POINTS), np.int32)
        for player, plays in enumerate(playing):
            rates = np.ones((POINTS, protocol.sources), np.float32)
            mean_snr = np.ones((POINTS, protocol.nodes, protocol.relays + 1), np.float32)
            for place, index in enumerate(np.flatnonzero(plays).tolist()):
                rates[place], mean_snr[place] = points[index].rates[player], points[index].mean_snr
                places[player, index] = place
            fields: Any = (rates, np.full(POINTS, self.network.alpha, np.float32), mean_snr)
            settings.append((Setting(*fields), np.int32(plays.sum())))
        live = np.vstack([np.ones(len(points), bool), np.repeat(playing, protocol.sources + 2, axis=0)]).T
        kept = live[:, :, None] & live[:, None]
        return _Batch(playing, kept, *devices.replicate((settings, (places, np.int32(len(points))))))

    def _steps(self, batches: Sequence[_Batch], stream: Stream, start: int, stop: int) -> Iterator[Any]:
        """Each step's keys and windows. Blocks start at multiples of their size, whoever plays them."""
        block, capacity = self._shape.block, self._shape.blocks
        local = devices.local_mesh().size
        everywhere = local * jax.process_count()
        cost = block * sum(self._costs @ batch.playing.sum(axis=1) for batch in batches)
        budget = _STEP_OPERATIONS.get(devices.platform(), _ACCELERATOR_STEP_OPERATIONS)
        first = start - start % block
        while max(first, start) < stop:
            blocks = min(capacity, max(1, int(budget / cost)), -((first - stop) // (block * everywhere)))
            span = blocks * block
            origins = first + span * (jax.process_index() * local + np.arange(local, dtype=np.int64))
            groups = capacity * block // GROUP
            keys = np.stack([group_keys(self._seed, stream, int(origin), groups) for origin in origins])
            windows = np.clip(np.array([start, stop]) - origins[:, None], 0, span).astype(np.int32)
            yield keys.reshape(local, capacity, -1, 4), windows
            first += span * everywhere

    def _launch(self, batch: _Batch, draws: Any, windows: Int[np.ndarray, "devices 2"]) -> _Launched:
        played = {
            player: self._play[player](draws, windows, *batch.settings[player])
            for player in np.flatnonzero(batch.playing.any(axis=1)).tolist()
        }
        # An idle player's place is filled by another's outcomes, which `_add` then discards.
        outcomes = [played.get(player, played[min(played)]) for player in range(len(self.names))]
        bit_counts = self._count(tuple(words for words, _ in outcomes), windows, *batch.places)
        return _Launched(batch, windows, bit_counts, outcomes if self.network.importance else [])

    def _add(self, totals: list[Tally], first: int, launched: _Launched) -> None:
        protocol, playing = self.network.protocol, launched.batch.playing
        local = np.asarray(launched.bit_counts)[:, : playing.shape[1]].sum(axis=0, dtype=np.int64)
        counts, invalid = bits_to_features(protocol, devices.gather(local).sum(axis=0))
        for name, frames in zip(self.names, (invalid.T * playing).sum(axis=1), strict=True):
            if frames:
                raise InputError(
                    f"strategies: {name} chose an invalid node, or gave a NaN score, in {frames:,} frames; "
                    f"the nodes are 0 to {protocol.nodes - 1}"
                )
        weighted = devices.gather(self._weigh(launched)) if launched.outcomes else None
        for point, kept in enumerate(launched.batch.kept):
            total = totals[first + point]
            sums = total.weighted
            if weighted is not None and sums is not None:
                # Block by block in order, so that the rounding does not depend on the devices.
                for block in weighted[:, point].reshape(-1, *kept.shape):
                    sums = sums + block * kept
            totals[first + point] = Tally(total.counts + counts[point] * kept, sums)

    def _weigh(self, launched: _Launched) -> Float[np.ndarray, "points devices blocks features features"]:
        outcomes, places = jax.device_get((launched.outcomes, launched.batch.places[0]))
        block, points = self._shape.block, launched.batch.playing.shape[1]
        sums = np.zeros((points, len(launched.windows), self._shape.blocks, *self.empty().counts.shape))
        for point, device, index in np.ndindex(sums.shape[:3]):
            start, stop = np.clip(launched.windows[device] - index * block, 0, block)
            if start < stop:
                at = [(device, index, place[point], slice(start, stop)) for place in places]
                pairs = list(zip(outcomes, at, strict=True))
                sums[point, device, index] = weigh(
                    self.network.protocol,
                    [[word[where] for word in words] for (words, _), where in pairs],
                    [log_weights[where] for (_, log_weights), where in pairs],
                )
        return sums
