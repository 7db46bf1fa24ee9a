"""One dispatch, which draws some frames, plays them at a batch of points, and adds them up."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import Int, PyTree, UInt16, UInt32

from .._errors import warn
from .._statistics.tally import weighted_median
from .._xla import devices
from .._xla.compilation import KernelSpec, array, compiled, shardings, with_axes
from .._xla.devices import Device
from .._xla.keys import key_of
from .batches import Batch
from .interface import Points, Scorer, Workload
from .kernels import Counted, DrawRequest, ScorerInputs, Signature, draw_kernel, play_spec, sort_key_kernel
from .packing import Packing
from .programs import PLAIN, Method
from .sizes import Sizes
from .tallying import Sums, Tallying, TallyInputs

_log = logging.getLogger(__name__)

TRIAL_STREAM = 255  # of frames that no run counts
_OFFSET_FRAMES = 256
_CHECKED_POINTS = 4
_ON_A_THRESHOLD = 3e-4  # the share of frames that rounding may move
_agreed: set[str] = set()  # the specs whose kernels have been held to the plain program


class FrameRange(NamedTuple):
    """The frames of one dispatch.

    Attributes:
        stream: The supply of frames that they come from.
        base: The index in the stream at which the dispatch's first block begins.
        start: The first frame that counts, from `base`.
        stop: The frame after the last that counts, from `base`.
    """

    stream: int
    base: int
    start: int
    stop: int


class Kernels(NamedTuple):
    """A dispatcher's executables. Those in a dict belong to one scorer each, and go by its index.

    Attributes:
        play: Score the frames.
        plain: Do the same by the plain program, to which a user's code is held.
        draw: Draws the frames.
        tally: Adds up the scores of independent frames.
        sort_key: Orders the frames, if some can be skipped.
        chain_tally: Add to the sums of each chain.
        first_memory: Make the memory that each chain starts with.
    """

    play: dict[int, Compiled]
    plain: dict[int, Compiled]
    draw: Compiled
    tally: Compiled | None = None
    sort_key: Compiled | None = None
    chain_tally: dict[int, Compiled] = {}
    first_memory: dict[int, Compiled] = {}


def for_all_devices(inputs: Sequence[PyTree]) -> PyTree:
    """Join each device's inputs along the first axis, as a compiled kernel takes them."""
    return jax.tree.map(lambda *leaves: np.concatenate(list(map(np.atleast_1d, leaves))), *inputs)


class Dispatcher:
    """The kernels of one workload, for devices that run them together.

    It serves any points whose settings have the shapes of those that it was made with. Their number is its
    `likely_points`.

    Args:
        workload: What it plays.
        sizes: The sizes of its kernels' arrays.
        sharing: The devices, each of which takes an equal share of a dispatch's frames.
        methods: How each scorer is played.
        skips: Whether it leaves out the frames that `Points.skip_above` settles.
        points: Any points with the right shapes.
    """

    def __init__(
        self,
        workload: Workload,
        sizes: Sizes,
        sharing: Sequence[Device],
        methods: Sequence[Method],
        skips: bool,
        points: Points,
    ) -> None:
        self.workload = workload
        self.sizes = sizes
        self.devices = sharing
        self.packing = Packing(workload.maxima)
        self._skips = skips
        self.likely_points = min(points.playing.shape[1], sizes.points)

        scorers = workload.scorers
        inputs = with_axes(workload.inputs(0, 0, 0, sizes.frames))
        settings = jax.tree.map(
            lambda leaf: array(leaf.dtype, sizes.points, *leaf.shape[1:]), points.settings[0]
        )
        self.signature = Signature(workload.sampler.canonical, sizes, inputs, settings, self.packing)
        # The costliest to compile come first, so that they start first.
        by_cost = sorted(range(len(scorers)), key=lambda at: -scorers[at].tuning.operations)
        checked = [at for at in by_cost if not scorers[at].is_builtin and methods[at].is_tuned]
        specs: dict[str, PyTree] = {
            "play": {at: self.play_spec(scorers[at], methods[at]) for at in by_cost},
            "plain": {at: self.play_spec(scorers[at], PLAIN) for at in checked},
            **self.other_specs(points),
        }
        self.kernels = Kernels(**compiled(specs, sharing, on_disk=workload.is_pure))
        names = {at: key_of((self.signature, scorers[at], methods[at])) for at in checked}
        self._unchecked = {at: name for at, name in names.items() if name not in _agreed}

    def play_spec(self, scorer: Scorer, method: Method) -> KernelSpec:
        return play_spec(self.signature_for(scorer), scorer, method)

    def signature_for(self, work: Scorer | Workload) -> Signature:
        """Return the signature of a kernel that does this `work`."""
        return replace(self.signature, sizes=self.sizes if work.is_pure else self.sizes.block_by_block())

    def other_specs(self, points: Points) -> dict[str, PyTree]:
        """Return the specs of all kernels but those that play, by their names in `Kernels`."""
        workload = self.workload
        signature = self.signature
        tallying = Tallying(
            self.sizes,
            self.packing,
            scores=tuple(map(signature.scores, workload.scorers)),
            float_features=tuple(scorer.float_features for scorer in workload.scorers),
            is_weighted=bool(workload.scorers[0].reweigh),
            float_sums=workload.float_sums,
            signature=signature if workload.float_sums else None,
        )
        drawing = (workload.sampler, self.signature_for(workload).sizes, signature.inputs, self._skips)
        specs = {
            "draw": KernelSpec(draw_kernel, drawing, workload.draws_by_user_code),
            "tally": KernelSpec(Tallying.kernel, (tallying,)),
        }
        if self._skips and points.skip_above is not None:
            sorting = (signature.sampler, self.sizes, signature.inputs, points.skip_above.shape[1])
            specs["sort_key"] = KernelSpec(sort_key_kernel, sorting)
        return specs

    def dispatch(self, batch: Batch, frames: FrameRange) -> Sums:
        """Return the sums of `frames`, on the host. Many frames may take several calls."""
        if batch.highest_keys is None or frames.stop <= self.sizes.block:
            requests = self._all_frames(batch, frames)
        else:
            requests = self._needed_frames(batch, batch.highest_keys, frames)
        return reduce(_added, (self._sums(batch, request) for request in requests))

    @jax.disable_jit(False)  # or an executable would refuse to run
    def verify_against_plain(self, points: Points) -> None:
        """Play a few frames of each user's scorer by both programs, and keep the plain one if they differ."""
        for at in [at for at in self._unchecked if points.playing[at].any()]:
            name = self._unchecked.pop(at)
            played = np.flatnonzero(points.playing[at])
            count = min(_CHECKED_POINTS, self.sizes.points)
            evenly = ((np.arange(count) + 0.5) * len(played) / count).astype(int)
            batch = Batch(points, np.unique(played[evenly]), skips=False)
            tuned = self.trial_scores(self.kernels.play[at], at, batch, self.sizes.block)
            plain = self.trial_scores(self.kernels.plain[at], at, batch, self.sizes.block)
            differs = self.packing.differ(tuned, plain).any(axis=1)
            if differs.sum() > max(1, _ON_A_THRESHOLD * differs.size):
                self.kernels.play[at] = self.kernels.plain[at]
                share = f"{differs.sum():,} of {differs.size:,} frames"
                cause = f"{self.workload.names[at]} differs from the plain program in {share}"
                _log.info("Fallback to the plain program: %s.", cause)
                warn(f"strategies: {cause}, so the plain one plays it, which is slower")
            elif len(np.unique(plain)) > 2 * plain.shape[2]:  # or these frames told too little
                _agreed.add(name)

    @jax.disable_jit(False)
    def find_offsets(self, batch: Batch) -> None:
        """Give each real number, at each point, its median over some trial frames as its offset."""
        offsets = []
        for at, scorer in enumerate(self.workload.scorers):
            if scorer.float_features:
                packed = self.trial_scores(self.kernels.play[at], at, batch, _OFFSET_FRAMES)[:, 0]
                floats = np.ascontiguousarray(packed[:, self.packing.word_count :]).view(np.float32)
                weights = np.exp(floats[:, -1:].astype(float)) if scorer.reweigh else np.ones(1)
                medians = weighted_median(floats[:, : scorer.float_features], weights)
                offsets.append(np.where(scorer.centred, medians, np.float32(0)))
        if offsets:
            batch.offsets = devices.gather(np.concatenate(offsets, axis=1))[0]

    def trial_scores(
        self, kernel: Compiled, scorer: int, batch: Batch, frames: int
    ) -> UInt32[np.ndarray, "points steps words frames"]:
        """Play a few frames that no run counts. Only the frames of chains have more than one step."""
        [request] = self._all_frames(batch, FrameRange(TRIAL_STREAM, 0, 0, frames))
        silent = request.counted._replace(shown=0 * request.counted.shown)
        scores = kernel((self.kernels.draw(request, None), silent), self.scorer_inputs(batch)[scorer])
        return devices.first_block(scores)[: len(batch.places), None, :, :frames]

    def scorer_inputs(self, batch: Batch) -> list[ScorerInputs]:
        """Return each scorer's inputs, which are sent to an accelerator only once."""
        if self not in batch.placed:
            inputs = []
            for scorer, settings, playing in zip(
                self.workload.scorers, batch.settings, batch.playing, strict=True
            ):
                points = np.full(self.sizes.points, -1, np.int32)
                points[: playing.sum()] = np.flatnonzero(playing)
                inputs.append(ScorerInputs(scorer.parameters, self._padded(settings), points))
            _, on_every_device = shardings(self.devices)
            batch.placed[self] = jax.device_put(inputs, on_every_device) if self.sizes.is_wide else inputs
        return batch.placed[self]

    def _padded(self, of_points: PyTree) -> PyTree:
        """Repeat the entries of a batch's points, until they fill the kernels' arrays."""
        return jax.tree.map(lambda leaf: leaf[np.arange(self.sizes.points) % len(leaf)], of_points)

    def _whole_blocks(self) -> Int[np.ndarray, " devices*2"]:
        return np.array([0, self.sizes.block] * len(self.devices), np.int32)

    def _all_frames(self, batch: Batch, frames: FrameRange) -> Iterator[DrawRequest]:
        """Ask for every frame, in equal shares for the devices."""
        sizes = self.sizes
        count = len(self.devices)
        indices = np.arange(sizes.frames, dtype=np.int32).reshape(sizes.blocks, -1) if self._skips else None
        for first in range(0, max(frames.stop, 1), sizes.frames * count):
            blocks_each = -(-(frames.stop - first) // (count * sizes.block))
            share = min(blocks_each * sizes.block, sizes.frames)
            firsts = first + share * np.arange(count)
            starts = np.clip(frames.start - firsts, 0, share).astype(np.int32)
            stops = np.clip(frames.stop - firsts, 0, share).astype(np.int32)
            inputs = [
                self.workload.inputs(frames.stream, frames.base + offset, stop, sizes.frames)
                for offset, stop in zip(firsts.tolist(), stops.tolist(), strict=True)
            ]
            joined = for_all_devices(inputs)
            stops_at_points = np.where(np.arange(sizes.points) < len(batch.places), stops[:, None], 0)
            yield DrawRequest(joined, Counted(starts, stops_at_points.ravel(), self._whole_blocks()), indices)

    def _needed_frames(
        self, batch: Batch, highest_keys: UInt16[np.ndarray, " points"], frames: FrameRange
    ) -> Iterator[DrawRequest]:
        """Ask only for the frames that some point needs, sorted so that each point plays the first ones."""
        assert self.kernels.sort_key
        inputs = [request.inputs for request in self._all_frames(batch, frames._replace(start=0))]
        keys = np.hstack([self.kernels.sort_key(part, batch.scales) for part in inputs])[
            frames.start : frames.stop
        ]
        needed = np.flatnonzero(keys <= highest_keys[0])
        stops = np.zeros(self.sizes.points, np.int32)
        stops[: len(highest_keys)] = len(needed)
        if highest_keys[-1] < highest_keys[0]:
            needed = needed[np.argsort(keys[needed], kind="stable")]
            stops[: len(highest_keys)] = np.searchsorted(keys[needed], highest_keys, "right")
        room = self.sizes.frames
        for first in range(0, max(len(needed), 1), room):
            some = needed[first : first + room]
            indices = np.zeros((self.sizes.blocks, self.sizes.block), np.int32)
            indices.ravel()[: len(some)] = some + frames.start
            counted = Counted(np.zeros(1, np.int32), np.clip(stops - first, 0, room), self._whole_blocks())
            yield DrawRequest(inputs[0], counted, indices)

    def _sums(self, batch: Batch, request: DrawRequest) -> Sums:
        """Call each kernel once."""
        assert self.kernels.tally
        draws = self.kernels.draw(request, None)
        inputs = self.scorer_inputs(batch)
        scores = [self.kernels.play[at]((draws, request.counted), each) for at, each in enumerate(inputs)]
        settings, drawn = (inputs[0].settings, draws) if self.workload.float_sums else (None, None)
        common = TallyInputs(settings, self._padded(batch.offsets))
        sums = self.kernels.tally((scores, drawn, request.counted), common)
        return self._on_host(sums, request.counted, len(batch.places))

    def _on_host(self, sums: Sums, counted: Counted, points: int) -> Sums:
        """Join the devices' sums. Of the real ones, only the blocks and points that were played are kept."""
        count = len(self.devices)
        bit_pairs, products, extrema = jax.tree.map(
            lambda leaf: np.reshape(leaf, (count, -1, *leaf.shape[1:])), jax.device_get(sums)
        )
        if products is not None:
            played = -(-counted.stops[:: self.sizes.points] // self.sizes.block)
            products = np.concatenate(
                [each[:blocks, :points] for each, blocks in zip(products, played, strict=True)]
            )
        return Sums(
            bit_pairs.sum(axis=0, dtype=np.int64), products, None if extrema is None else extrema.max(axis=0)
        )


def _added(first: Sums, second: Sums) -> Sums:
    return Sums(
        first.bit_pairs + second.bit_pairs,
        None if first.products is None else np.concatenate([first.products, second.products]),
        jax.tree.map(np.maximum, first.extrema, second.extrema),
    )
