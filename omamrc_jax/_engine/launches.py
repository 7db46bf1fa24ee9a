"""One launch: draw some frames, play each game on them at a batch of points, and add up the scores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, TypeAlias, cast

import jax
import numpy as np
from jaxtyping import Float, Int, UInt16

from .._errors import warn
from .._statistics.tally import weighted_median
from .._xla import devices
from .._xla.compilation import Recipe, array, compiled, shardings, with_axes
from .._xla.devices import first_block
from .interface import Job, Points
from .kernels import Sums, Window, draw_kernel, play_kernel, rank_kernel, tally_kernel
from .packing import Packing
from .programs import POINTS, Method, Shape

Order: TypeAlias = tuple[Any, Window, Any]  # what the kernel that draws is given

_TRIAL_STREAM = 255
_ORIGIN_FRAMES = 256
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
            places = places[order]
            self.scales = (1 / least).astype(np.float32)
            self.ranks = ranks[order].astype(np.uint16)
        self.places, self.playing = places, points.playing[:, places]
        padded = np.resize(places, POINTS)
        self.settings = jax.tree.map(lambda part: part[padded], points.settings)
        self.origins = np.zeros((POINTS, 0), np.float32)  # of the real numbers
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
        self.job = job
        self.shape = shape
        self.group = group
        self.packing = Packing(job.maxima)
        self._picks = picks
        inputs = with_axes(job.inputs(0, 0, 0, shape.frames))
        settings = jax.tree.map(lambda leaf: array(leaf.dtype, POINTS, *leaf.shape[1:]), points.settings[0])
        shared, games = (job.source.outline, shape, inputs, settings, self.packing), job.games
        checked = [at for at, game in enumerate(games) if not game.is_ours and methods[at] != "vmap"]
        # The costliest to compile should start first.
        order = sorted(range(len(games)), key=lambda at: -games[at].operations)
        recipes: dict[Any, Recipe] = {
            at: Recipe(play_kernel, (*shared, games[at], methods[at]), not games[at].is_ours) for at in order
        }
        recipes |= {("plain", at): Recipe(play_kernel, (*shared, games[at], "vmap"), True) for at in checked}
        recipes["draw"] = Recipe(draw_kernel, (job.source, shape, inputs, picks), job.draws_by_user_code)
        reals, is_weighted = tuple(game.reals for game in games), bool(games[0].reweigh)
        recipes["tally"] = Recipe(tally_kernel, (*shared, reals, is_weighted, job.real_sums))
        if picks and points.enough is not None:
            recipes["rank"] = Recipe(rank_kernel, (job.source.outline, shape, inputs, points.enough.shape[1]))
        self._kernels = dict(
            zip(recipes, compiled(list(recipes.values()), group, on_disk=job.is_lasting), strict=True)
        )
        self._unchecked = {at: name for at in checked if (name := repr(recipes[at][1:])) not in _agreed}

    @jax.disable_jit(False)  # or an executable would refuse to run
    def hold_to_plain(self, points: Points) -> None:
        """Play a few frames of each user's game by both programs, and keep the plain one if they differ."""
        for at in [at for at in self._unchecked if points.playing[at].any()]:
            own, name = np.flatnonzero(points.playing[at]), self._unchecked.pop(at)
            middles = ((np.arange(_CHECKED_POINTS) + 0.5) * len(own) / _CHECKED_POINTS).astype(int)
            batch = Batch(points, np.unique(own[middles]), skips=False)
            tuned, plain = self._trial_scores(batch, self.shape.block, {at: at, ("plain", at): at})
            differs = self.packing.differ(tuned, plain)
            if devices.gather(np.array(differs.sum())).max() > max(1, _ON_A_THRESHOLD * differs.size):
                self._kernels[at] = self._kernels["plain", at]
                warn(
                    f"strategies: {self.job.names[at]} differs from the plain program in {differs.sum():,} "
                    f"of {differs.size:,} frames, so the plain one plays it, which is slower"
                )
            elif len(np.unique(plain[:, 0])) > 2:  # or these frames told too little
                _agreed.add(name)

    def _trial_scores(self, batch: Batch, frames: int, games: dict[Any, int]) -> list[np.ndarray]:
        """Play a few frames that no run counts by each named kernel of a game, and give their words."""
        [order] = self._whole(batch, _TRIAL_STREAM, 0, 0, frames)
        drawn = self._kernels["draw"](order, None), order[1]
        played = [self._kernels[name](drawn, self._common(batch)[at]) for name, at in games.items()]
        return [first_block(scores)[: len(batch.places), :, :frames] for scores in played]

    @jax.disable_jit(False)
    def find_origins(self, batch: Batch) -> None:
        """Give each real number its median over some trial frames as its origin, at each point."""
        games = {at: at for at, game in enumerate(self.job.games) if game.reals}
        origins = []
        for at, words in zip(
            games, self._trial_scores(batch, _ORIGIN_FRAMES, games) if games else (), strict=True
        ):
            game = self.job.games[at]
            reals = np.ascontiguousarray(words[:, self.packing.words :]).view(np.float32)
            values = reals[:, : game.reals]
            weights = np.exp(reals[:, -1:].astype(float)) if game.reweigh else np.ones(1)
            origins.append(np.where(game.centred, weighted_median(values, weights), np.float32(0)))
        if origins:
            found = np.resize(
                np.concatenate(origins, axis=1), (POINTS, sum(each.shape[1] for each in origins))
            )
            batch.origins = devices.gather(found)[0]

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

    def _whole(self, batch: Batch, stream: int, origin: int, start: int, stop: int) -> Iterator[Order]:
        """The frames from `start` to `stop`, counted from `origin`, in equal shares for the devices."""
        shape, count = self.shape, len(self.group)
        order = np.arange(shape.frames, dtype=np.int32).reshape(shape.blocks, -1) if self._picks else None
        for first in range(0, max(stop, 1), shape.frames * count):
            share = min(-(-(stop - first) // (count * shape.block)) * shape.block, shape.frames)
            firsts = first + share * np.arange(count)
            starts, stops = (np.clip(end - firsts, 0, share).astype(np.int32) for end in (start, stop))
            pairs = zip(firsts.tolist(), stops.tolist(), strict=True)
            inputs = [self.job.inputs(stream, origin + own, frames, shape.frames) for own, frames in pairs]
            limits = np.where(np.arange(POINTS) < len(batch.places), stops[:, None], 0)
            joined = jax.tree.map(lambda *leaves: np.concatenate(list(map(np.atleast_1d, leaves))), *inputs)
            yield joined, Window(starts, limits.ravel()), order

    def _sifted(self, batch: Batch, stream: int, origin: int, start: int, stop: int) -> Iterator[Order]:
        """Only the frames that some point needs, and sorted, so that each point plays the first so many."""
        room, highest = self.shape.frames, cast(np.ndarray, batch.ranks)
        inputs = [own for own, *_ in self._whole(batch, stream, origin, 0, stop)]
        ranks = np.hstack([self._kernels["rank"](own, batch.scales) for own in inputs])[start:stop]
        kept, ends = np.flatnonzero(ranks <= highest[0]), np.zeros(POINTS, np.int32)
        ends[: len(highest)] = len(kept)
        if highest[-1] < highest[0]:
            kept = kept[np.argsort(ranks[kept], kind="stable")]
            ends[: len(highest)] = np.searchsorted(ranks[kept], highest, "right")
        for first in range(0, max(len(kept), 1), room):
            order = np.zeros((self.shape.blocks, self.shape.block), np.int32)
            some = kept[first : first + room]
            order.ravel()[: len(some)] = some + start
            yield inputs[0], Window(np.zeros(1, np.int32), np.clip(ends - first, 0, room)), order

    def _played(self, batch: Batch, order: Order) -> Sums:
        draws, window, common = self._kernels["draw"](order, None), order[1], self._common(batch)
        scores = [self._kernels[at]((draws, window), own) for at, own in enumerate(common)]
        sums = self._kernels["tally"](
            (scores, draws if self.job.real_sums else None, window), (common[0][1], batch.origins)
        )
        return jax.tree.map(lambda leaf: np.stack(np.split(np.asarray(leaf), len(self.group))), sums)

    def launch(self, batch: Batch, stream: int, origin: int, start: int, stop: int) -> Sums:
        """With a first axis of devices. It takes several turns if the frames are too many for one."""
        is_whole = batch.ranks is None or stop <= self.shape.block
        orders = (self._whole if is_whole else self._sifted)(batch, stream, origin, start, stop)
        return reduce(_both, (self._played(batch, order) for order in orders))


def _both(first: Sums, second: Sums) -> Sums:
    pairs, real = jax.tree.map(np.add, first[:2], second[:2])
    return Sums(pairs, real, jax.tree.map(np.maximum, first.peaks, second.peaks))
