"""One launch: draw some frames, play each game on them at a batch of points, and add up the scores."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, UInt16

from .._errors import warn
from .._xla import devices
from .._xla.compilation import array, compiled, shardings
from .kernels import Sums, Window, draw_kernel, play_kernel, rank_kernel, tally_kernel
from .programs import POINTS, Method, Shape
from .seam import Job, Points
from .words import Packing

_CHECKED_POINTS = 4
_ON_A_THRESHOLD = 3e-4  # the share of frames that rounding may move
_agreed: set[str] = set()  # the kernels that have been held to the plain program


class Batch:
    """Up to `POINTS` of the points, those that need the most frames first."""

    def __init__(self, points: Points, places: Int[np.ndarray, " points"], skips: bool) -> None:
        self.scales: Float[np.ndarray, " levels"] | None = None
        self.ranks: UInt16[np.ndarray, " points"] | None = None  # the highest that each point must play
        if skips and points.enough is not None and np.isfinite(enough := points.enough[places]).any():
            least = np.where(np.isfinite(enough).any(axis=0), enough.min(axis=0), 1)
            with np.errstate(over="ignore"):
                ranks = (enough / least).max(axis=1).astype(np.float32).view(np.uint32) >> 16
            order = np.argsort(~ranks, kind="stable")
            places, self.scales, self.ranks = (
                places[order],
                (1 / least).astype(np.float32),
                ranks[order].astype(np.uint16),
            )
        self.places, self.playing = places, points.playing[:, places]
        self.settings = points.at(np.resize(places, POINTS)).settings
        self.placed: dict[Any, Any] = {}


class Launcher:
    """The kernels of a job in one shape, for a group of devices that run them together.

    `picks` lets it draw the frames in any order, and leave some out. It serves any points with the
    shapes of those given.
    """

    def __init__(
        self,
        job: Job,
        shape: Shape,
        group: Sequence[Any],
        methods: Sequence[Method],
        picks: bool,
        points: Points,
    ) -> None:
        self.job, self.shape, self.group, self.packing, self._picks = (
            job,
            shape,
            group,
            Packing(job.maxima),
            picks,
        )
        inputs = jax.tree.map(lambda leaf: array(leaf.dtype, *leaf.shape), job.inputs(0, 0, 0, shape.frames))
        settings = jax.tree.map(lambda leaf: array(leaf.dtype, POINTS, *leaf.shape[1:]), points.settings[0])
        shared, games = (job.source.outline, shape, inputs, settings, self.packing), job.games
        checked = [at for at, game in enumerate(games) if not game.is_ours and methods[at] != "vmap"]
        # The costliest to compile should start first.
        order = sorted(range(len(games)), key=lambda at: -games[at].operations)
        recipes: dict[Any, Any] = {at: (play_kernel, *shared, games[at], methods[at]) for at in order}
        recipes |= {("plain", at): (play_kernel, *shared, games[at], "vmap") for at in checked}
        recipes["draw"] = (draw_kernel, job.source, shape, inputs, picks)
        recipes["tally"] = (
            tally_kernel,
            *shared,
            tuple(game.reals for game in games),
            bool(games[0].reweigh),
            job.real_sums,
        )
        if picks and points.enough is not None:
            recipes["rank"] = (rank_kernel, job.source.outline, shape, inputs, points.enough.shape[1])
        self._kernels = dict(
            zip(recipes, compiled(list(recipes.values()), group, on_disk=job.is_lasting), strict=True)
        )
        self._unchecked = {at: name for at in checked if (name := repr(recipes[at][1:])) not in _agreed}

    @jax.disable_jit(False)  # or an executable would refuse to run
    def hold_to_plain(self, points: Points) -> None:
        """Play a few frames of each user's game by both programs, and keep the plain one if they differ."""
        for at in [at for at in self._unchecked if points.playing[at].any()]:
            own, name = np.flatnonzero(points.playing[at]), self._unchecked.pop(at)
            batch = Batch(
                points,
                np.unique(own[np.linspace(0, len(own) - 1, 2 * _CHECKED_POINTS + 1)[1::2].astype(int)]),
                False,
            )
            drawn = self._draw(batch, 0, 0, 0, self.shape.block)
            tuned, plain = (
                np.asarray(self._kernels[kind](drawn, self._common(batch)[at]))[0, 0, : len(batch.places)]
                for kind in (at, ("plain", at))
            )
            words = self.packing.words
            reals = (each[:, words:].astype(np.uint32).view(np.float32) for each in (tuned, plain))
            differs = (tuned != plain)[:, :words].any(axis=1) | ~np.isclose(*reals, 1e-3, 1e-5, True).all(
                axis=1
            )
            if devices.gather(np.array(differs.sum())).max() > max(1, _ON_A_THRESHOLD * differs.size):
                self._kernels[at] = self._kernels["plain", at]
                warn(
                    f"strategies: {self.job.names[at]} differs from the plain program in {differs.sum():,} "
                    f"of {differs.size:,} frames, so the plain one plays it, which is slower"
                )
            elif len(np.unique(plain[:, 0])) > 2:  # or these frames told too little
                _agreed.add(name)

    def _common(self, batch: Batch) -> list[Any]:
        """Each game's arguments that hold for all launches, which are sent to the devices once."""
        if self not in batch.placed:
            own = map(np.flatnonzero, batch.playing)
            chosen = [np.r_[places, [-1] * (POINTS - len(places))].astype(np.int32) for places in own]
            common = list(
                zip((game.parameters for game in self.job.games), batch.settings, chosen, strict=True)
            )
            batch.placed[self] = (
                jax.device_put(common, shardings(self.group)[1]) if self.shape.memory else common
            )
        return batch.placed[self]

    def _draw(self, batch: Batch, stream: int, origin: int, start: int, stop: int) -> tuple[Any, Window]:
        """The frames from `start` to `stop`, counted from `origin`, in equal shares for the devices."""
        shape, count = self.shape, len(self.group)
        share = -(-stop // (count * shape.block)) * shape.block
        firsts = share * np.arange(count)
        starts, stops = (np.clip(end - firsts, 0, share).astype(np.int32) for end in (start, stop))
        inputs = [
            self.job.inputs(stream, origin + int(first), int(end), shape.frames)
            for first, end in zip(firsts, stops, strict=True)
        ]
        stacked, limits = (
            jax.tree.map(lambda *leaves: np.stack(leaves), *inputs),
            np.zeros((count, POINTS), np.int32),
        )
        limits[:, : len(batch.places)] = stops[:, None]
        order = np.arange(shape.frames, dtype=np.int32) if self._picks else None
        if order is not None and batch.ranks is not None:
            ranks = np.asarray(self._kernels["rank"](stacked, batch.scales))[0, start:stop]
            kept = np.flatnonzero(ranks <= batch.ranks[0])
            limits[0, : len(batch.places)], starts[0] = len(kept), 0
            if batch.ranks[-1] < batch.ranks[0]:  # then each point plays only the first so many
                kept = kept[np.argsort(ranks[kept], kind="stable")]
                limits[0, : len(batch.places)] = np.searchsorted(ranks[kept], batch.ranks, "right")
            order[: len(kept)] = kept + start
        window, order = Window(starts, limits), None if order is None else order.reshape(1, shape.blocks, -1)
        return self._kernels["draw"]((stacked, window, order), None), window

    def launch(self, batch: Batch, stream: int, origin: int, start: int, stop: int) -> Sums:
        """With a first axis of devices."""
        (draws, window), common = self._draw(batch, stream, origin, start, stop), self._common(batch)
        scores = [self._kernels[at]((draws, window), own) for at, own in enumerate(common)]
        sums = self._kernels["tally"]((scores, draws if self.job.real_sums else None, window), common[0][1])
        return jax.tree.map(np.asarray, sums)
