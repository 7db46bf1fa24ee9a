"""Drawing and playing a range of frames, one launch at a time on every worker of every process."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.draws import GROUP, Block, Stream, correlations_of, group_keys
from .._model.information import gaussian_information
from .._model.network import Setting
from .._runs.limits import frame_cost
from .._schedulers.catalogue import entry_of
from .._xla import devices
from .._xla.compilation import compiled
from .job import Network, Player, Point, Randomness
from .kernels import draw_program, play_program
from .shapes import POINTS, Shape

Value = TypeVar("Value")

_CPU_LAUNCH_OPERATIONS = 2e10  # a few tenths of a second
_ACCELERATOR_LAUNCH_OPERATIONS = 2e12
_WORTH_SIFTING = 0.2  # share of frames that end in phase 1


class Batch(NamedTuple):
    """Up to `POINTS` points, as the kernels take them."""

    playing: Bool[np.ndarray, "players points"]
    settings: list[tuple[Setting, np.int32]]  # per player: its own points first, and how many those are
    places: Int[np.ndarray, "players POINTS"]  # where each point is among a player's own


class Launch(NamedTuple):
    """Frames that one worker has drawn."""

    frames: int  # of the run; those that `window` lacks ended in phase 1
    window: Int[Array, " 2"]
    blocks: Block
    summarise: Any  # the kernel that reduces the outcomes
    players: Sequence[Any]

    def play(self, batch: Batch) -> tuple[Any, ...]:
        """Each player's outcomes. An idle player's place is filled by another's."""
        played = {
            player: self.players[player](self.blocks, self.window, *batch.settings[player])
            for player in np.flatnonzero(batch.playing.any(axis=1)).tolist()
        }
        return tuple(played.get(player, played[min(played)]) for player in range(len(self.players)))


class Launcher:
    """Compiles on construction, and then serves any points and any number of frames."""

    def __init__(
        self,
        network: Network,
        randomness: Randomness,
        players: Mapping[str, Player],
        summary: Callable[[Shape], tuple[Any, ...]],
    ) -> None:
        self.network, self._randomness = network, randomness
        self.shape = shape = Shape.fitting(network, devices.platform())
        self._costs = np.array([float(frame_cost(network.protocol, player)) for player in players.values()])
        self._workers = devices.workers()
        tickets = any(entry_of(player).is_random for player in players.values())
        jobs = [
            (draw_program, network, shape, None if randomness.samples else randomness.fading, tickets),
            summary(shape),
            *((play_program, network, shape, player) for player in players.values()),
        ]
        # The costliest to compile tend to come last, and should start first.
        self._kernels = {
            device: compiled([(device, *job) for job in jobs[::-1]])[::-1] for device in set(self._workers)
        }

    def batches(self, points: Sequence[Point]) -> list[Batch]:
        return [self._batch(points[first : first + POINTS]) for first in range(0, len(points), POINTS)]

    def run(
        self,
        work: Callable[[Launch], Value],
        batches: Sequence[Batch],
        stream: Stream,
        start: int,
        stop: int,
        *,
        sift: bool,
    ) -> Iterator[Value]:
        """`work` on this process's launches, in order. All processes get the same number of them.

        `sift` allows leaving out the frames that end in phase 1 at every point.
        """
        enough = (
            self._enough_gain(batches) if sift else np.full(self.network.protocol.sources, np.inf, np.float32)
        )
        block, processes = self.shape.block, jax.process_count()
        cost = block * sum(self._costs @ batch.playing.sum(axis=1) for batch in batches)
        budget = _CPU_LAUNCH_OPERATIONS if self.shape.on_cpu else _ACCELERATOR_LAUNCH_OPERATIONS
        first = start - start % block  # blocks start at multiples of their size, whoever plays them
        fair_share = -((first - stop) // (block * processes * len(self._workers)))
        span = block * max(1, min(self.shape.blocks, int(budget / cost), fair_share))
        origins = range(first, stop if start < stop else first, span * processes)

        def launch(job: tuple[int, int]) -> Value:
            origin, turn = job[0] + span * jax.process_index(), job[1]
            window = np.clip([start - origin, stop - origin], 0, span).astype(np.int32)
            draw, summarise, *players = self._kernels[self._workers[turn % len(self._workers)]]
            with jax.disable_jit(False):  # under JAX_DISABLE_JIT, an executable would refuse to run
                blocks, drawn = draw(*self._inputs(stream, origin, window), enough)
                return work(Launch(int(window[1] - window[0]), drawn, blocks, summarise, players))

        return devices.in_order(launch, zip(origins, count()), len(self._workers))

    def _enough_gain(self, batches: Sequence[Batch]) -> Float[np.ndarray, " M"]:
        """The direct gain that surely gets each source through phase 1; ∞ if few frames have it."""
        protocol = self.network.protocol
        rates, mean_snr = (
            np.concatenate(
                [
                    np.asarray(setting[part][:used], float)
                    for batch in batches
                    for setting, used in batch.settings
                ]
            )
            for part in (0, 2)
        )
        with np.errstate(divide="ignore", over="ignore"):
            gains = 1.001 * (np.expm1(rates * np.log(2)) / mean_snr[:, : protocol.sources, -1]).max(axis=0)
        is_plain = protocol.information is gaussian_information and not self.network.links.blocklength
        pays = is_plain and np.exp(-gains.sum()) > _WORTH_SIFTING
        return np.where(pays, np.maximum(gains, 1e-30), np.inf).astype(np.float32)

    def _inputs(self, stream: Stream, origin: int, window: Int[np.ndarray, " 2"]) -> tuple[Any, ...]:
        randomness, (block, blocks) = self._randomness, (self.shape.block, self.shape.blocks)
        keys = group_keys(randomness.seed, stream, origin, blocks * block // GROUP).reshape(blocks, -1, 4)
        samples = None
        if randomness.samples:
            gains = randomness.samples(stream, origin, int(window[1]))
            gains = np.pad(gains, [(0, 0)] * 3 + [(0, blocks * block - gains.shape[-1])])
            samples = np.ascontiguousarray(np.moveaxis(gains.reshape(*gains.shape[:3], blocks, block), 3, 0))
        return keys, window, correlations_of(randomness), samples

    def _batch(self, points: Sequence[Point]) -> Batch:
        protocol = self.network.protocol
        playing = np.array([[rates is not None for rates in point.rates] for point in points]).T
        settings, places = [], np.zeros((len(playing), POINTS), np.int32)
        for player, plays in enumerate(playing):
            sizes = ((protocol.sources,), (), (protocol.nodes, protocol.relays + 1))
            fields: Any = [np.ones((POINTS, *size), np.float32) for size in sizes]
            for place, index in enumerate(np.flatnonzero(plays).tolist()):
                point, places[player, index] = points[index], place
                for field, value in zip(
                    fields, (point.rates[player], point.alpha, point.mean_snr), strict=True
                ):
                    field[place] = value
            settings.append((Setting(*fields), np.int32(plays.sum())))
        return Batch(playing, settings, places)
