"""The kernels that order, draw and play the frames of a dispatch.

A kernel's arrays have room for `Sizes.blocks` blocks at `Sizes.points` points, and its loops stop early. So
no run needs a new compilation for its sweep or its number of frames. Each scorer has its own kernel, so its
numbers cannot depend on the others.
"""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped, UInt16

from .._xla.barrier import materialize
from .._xla.compilation import Kernel, KernelSpec, array, side_by_side, with_axes
from .._xla.fusion import SLOWEST_FRAME
from .._xla.gathering import flat_places, over_flagged, take_frames
from .._xla.keys import NOT_KEYED
from .._xla.loops import entry, over_table, put, zeros
from .._xla.selection import take
from .interface import FrameSampler, Preparation, Scorer, Shortcut
from .packing import Packing
from .programs import BlockPlay, Frames, Method
from .sizes import Sizes
from .traffic import stage_bytes

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Signature:
    """What the kernels of one workload must agree on.

    Attributes:
        sampler: The outline of the workload's sampler.
        sizes: The sizes of the arrays.
        inputs: The shapes of the sampler's inputs. Those of the draws do not depend on them, so a kernel
            that takes the inputs must name them in its own key.
        settings: The shapes of the settings of `Sizes.points` points.
        packing: Where a score lies in its words.
    """

    sampler: FrameSampler
    sizes: Sizes
    inputs: PyTree = field(metadata=NOT_KEYED)
    settings: PyTree
    packing: Packing

    @property
    def draws(self) -> PyTree:
        """The shapes of the draws, with a first axis of blocks."""
        return _shapes_of_draws(self.sampler, self.sizes, self.inputs)

    def scores(self, scorer: Scorer) -> jax.ShapeDtypeStruct:
        """Return the shape of the words that a scorer's kernel returns."""
        dtype, packed = self.packing.storage(scorer)
        return array(dtype, self.sizes.blocks, self.sizes.points, packed, self.sizes.block)

    def inputs_of(self, scorer: Scorer) -> ScorerInputs:
        """Return the shapes of the arguments that a scorer's kernel gets in every dispatch."""
        return ScorerInputs._make(
            (with_axes(scorer.parameters), self.settings, array(np.int32, self.sizes.points))
        )

    def needs_of(self, stage: Shortcut, fuses: bool = False) -> tuple[int, float]:
        """Return the entries that one frame holds in a stage, and the bytes that it moves."""
        # A fused loop holds fewer entries than these, but counting fewer would widen its chunk.
        # On a T4, XLA then stores the draws, and each frame moves three times the bytes.
        return self.sampler.size + stage.largest_array, stage_bytes(stage.operations, fuses)


@lru_cache(maxsize=16)
def _shapes_of_draws(sampler: FrameSampler, sizes: Sizes, inputs: PyTree) -> PyTree:
    block = jax.eval_shape(lambda inputs: sampler.draw(inputs, 0, sizes.block), inputs)
    return with_axes(block, sizes.blocks)


class Counted(NamedTuple):
    """The frames of a kernel's arrays that count.

    Attributes:
        start: The index of the first.
        stops: For each point, the index after the last. They never rise from one point to the next.
        shown: The first place in each block at which a user's code may print, and the one after the last.
    """

    start: Int[Array | np.ndarray, ""]
    stops: Int[Array | np.ndarray, " points"]
    shown: Int[Array | np.ndarray, " 2"]

    @classmethod
    def shapes(cls, sizes: Sizes) -> Counted:
        return cls._make((array(np.int32), array(np.int32, sizes.points), array(np.int32, 2)))

    def is_shown(self, sizes: Sizes) -> Bool[Array, " frames"]:
        places = jnp.arange(sizes.block, dtype=jnp.int32)
        return (places >= self.shown[0]) & (places < self.shown[1])

    def flags(self, sizes: Sizes, block: Int[Array, ""], point: Int[Array, ""]) -> Bool[Array, " frames"]:
        """Say which frames of one block count at one point."""
        indices = block * sizes.block + jnp.arange(sizes.block, dtype=jnp.int32)
        return (indices >= self.start) & (indices < entry(self.stops, point))


def points_per_block(sizes: Sizes, stops: Int[Array | np.ndarray, " points"]) -> Int[Array, " blocks"]:
    """Count the points that need each block."""
    firsts = np.arange(0, sizes.frames, sizes.block, dtype=np.int32)
    return jnp.sum(firsts[:, None] < stops[None], axis=1, dtype=jnp.int32)


def sort_key_kernel(sampler: FrameSampler, sizes: Sizes, inputs: PyTree, gains: int) -> Kernel:
    """Build the kernel that gives each frame a key. The lower it is, the more points must play the frame.

    `inputs` has the shapes of the sampler's inputs, and `gains` is the number of deciding gains.
    """

    def omamrc_sort_key(inputs: PyTree, scales: Float[Array, " gains"]) -> UInt16[Array, " frames"]:
        lowest = reduce(jnp.minimum, sampler.deciding_gains(inputs, sizes.frames) * scales[:, None])
        # The upper bits of positive floats sort as the floats do, and NumPy sorts 16 bits in linear time.
        return (jax.lax.bitcast_convert_type(lowest, jnp.uint32) >> 16).astype(jnp.uint16)

    return Kernel(omamrc_sort_key, inputs, array(np.float32, gains))


class DrawRequest(NamedTuple):
    """The frames that a kernel is to draw.

    Attributes:
        inputs: The sampler's inputs.
        counted: Which of the frames count.
        indices: The frames to draw, in order, if the kernel skips some; else None.
    """

    inputs: PyTree
    counted: Counted
    indices: Int[Array | np.ndarray, "blocks block"] | None


def draw_kernel(sampler: FrameSampler, sizes: Sizes, inputs: PyTree, skips: bool) -> Kernel:
    """Build the kernel that draws the blocks that any point needs.

    Args:
        sampler: What draws them.
        sizes: The sizes of the arrays.
        inputs: The shapes of the sampler's inputs.
        skips: Whether a request lists the frames to draw.
    """

    def omamrc_draw(request: DrawRequest, _: None) -> PyTree:
        draw_subset = (
            sampler.subset_sampler(request.inputs, sizes.candidates(sampler), take) if skips else None
        )

        def draw_block(block: Int[Array, ""], _: Array, indices: Int[Array, " block"]) -> PyTree:
            if draw_subset:
                return draw_subset(indices)
            return sampler.draw(request.inputs, block * sizes.block, sizes.block)

        return over_table(
            draw_block,
            start=lambda shapes: zeros(shapes, sizes.blocks),
            merge=lambda draws, block, _, drawn: put(draws, drawn, block),
            columns=points_per_block(sizes, request.counted.stops[:1]),
            width=sizes.blocks_at_once(sampler.size, points=1),
            data=request.indices,
        )

    indices = array(np.int32, sizes.blocks, sizes.block) if skips else None
    return Kernel(omamrc_draw, DrawRequest._make((inputs, Counted.shapes(sizes), indices)), None)


class ScorerInputs(NamedTuple):
    """The arguments of a scorer's kernel that are the same in every dispatch.

    Attributes:
        parameters: The scorer's parameters.
        settings: The settings of all points.
        points: The points at which it plays, and then −1. The others get scores of zeros.
    """

    parameters: PyTree
    settings: PyTree
    points: Int[Array | np.ndarray, " points"]


def play_spec(signature: Signature, scorer: Scorer, method: Method, together: int = 1) -> KernelSpec:
    """Return the spec of the kernel that plays one scorer."""
    return KernelSpec(play_kernel, (signature, scorer, method, together), has_user_code=not scorer.is_builtin)


def _useful_preparation(scorer: Scorer, method: Method) -> Preparation | None:
    """Return the scorer's preparation, if it makes this method faster."""
    if not (method.is_tuned and scorer.tuning.preparation):
        return None
    found = scorer.tuning.preparation()
    # Unfused, an accelerator draws a few numbers within a loop, and would move more bytes to keep them.
    return found if method.is_for_cpu or method.fuses or found.largest_array > found.largest_left else None


class PreparedPlay:
    """A scorer's play of one block, with the work that it does once for all points.

    Attributes:
        block: The play of one block at one point.
    """

    def __init__(self, signature: Signature, scorer: Scorer, method: Method) -> None:
        self._signature = signature
        self._preparation = _useful_preparation(scorer, method)
        if self._preparation:
            largest = self._preparation.size + self._preparation.largest_left
            scorer = replace(scorer, tuning=scorer.tuning._replace(largest_array=largest))
        self.block = BlockPlay(scorer, method, signature.packing, signature.sizes, signature.sampler.size)

    def frames(self, draws: PyTree, counted: Counted, parameters: PyTree) -> Frames:
        """Return the draws of all blocks, no memory, and what is prepared of those draws."""
        sizes = self._signature.sizes
        if not (preparation := self._preparation):
            return (draws,)
        if not preparation.size:
            return draws, None, []
        prepare = partial(self.block.prepared, preparation, parameters)
        width = sizes.blocks_at_once(self._signature.sampler.size + preparation.largest_array, points=1)
        if width == sizes.blocks:  # one pass needs no loop, for which a card would wait
            return draws, None, jax.vmap(prepare)(draws)
        prepared = over_table(
            lambda _, __, draws: prepare(draws),
            start=lambda shapes: zeros(shapes, sizes.blocks),
            merge=lambda prepared, block, _, part: put(prepared, part, block),
            columns=points_per_block(sizes, counted.stops[:1]),
            width=width,
            data=draws,
        )
        return draws, None, prepared


def _joined(blocks: Shaped[Array, "blocks *each frames"], together: int) -> Shaped[Array, "fewer *each more"]:
    """Make one block of so many, or return them as they are."""
    if together == 1:
        return blocks
    count, *each, frames = blocks.shape
    groups = jnp.moveaxis(blocks.reshape(count // together, together, *each, frames), 1, -2)
    return materialize(groups.reshape(count // together, *each, together * frames))


def _parted(blocks: Shaped[Array, "fewer *each more"], together: int) -> Shaped[Array, "blocks *each frames"]:
    if together == 1:
        return blocks
    groups = jnp.moveaxis(blocks.reshape(*blocks.shape[:-1], together, -1), -2, 1)
    return groups.reshape(-1, *groups.shape[2:])


def play_kernel(given: Signature, scorer: Scorer, method: Method, together: int = 1) -> Kernel:
    """Build the kernel that gives a scorer's words for every block at every point.

    So many blocks play `together` as one, since a small block has too few unsure frames to fill a chunk.
    """
    sizes = replace(given.sizes, block=given.sizes.block * together, blocks=given.sizes.blocks // together)
    signature = replace(given, sizes=sizes)
    prepared = PreparedPlay(signature, scorer, method)
    play = prepared.block

    def by_blocks(frames: Frames, counted: Counted, inputs: ScorerInputs) -> Array:
        points = jnp.asarray(inputs.points)

        def play_block(block: Int[Array, ""], column: Int[Array, ""], frames: Frames) -> Array:
            point = entry(points, column)
            limit = jnp.minimum(entry(counted.stops, point) - block * sizes.block, sizes.block)
            setting = materialize(entry(inputs.settings, point))
            needed = counted.flags(sizes, block, point)
            return play.packed(inputs.parameters, setting, frames, needed, limit, counted.is_shown(sizes))

        return over_table(
            play_block,
            start=lambda shapes: zeros(shapes, sizes.blocks, sizes.points),
            merge=lambda scores, block, column, packed: put(scores, packed, block, points[column]),
            columns=points_per_block(sizes, jnp.where(points >= 0, counted.stops[points], 0)),
            width=sizes.blocks_at_once(*signature.needs_of(play.stage, method.fuses)),
            data=frames,
        )

    def omamrc_play(drawn: tuple[PyTree, Counted], inputs: ScorerInputs) -> Array:
        draws = jax.tree.map(lambda leaf: _joined(leaf, together), drawn[0])
        drawn = prepared.frames(draws, drawn[1], inputs.parameters), drawn[1]
        if not method.gathers:
            return _parted(by_blocks(*drawn, inputs), together)
        scores = (
            by_blocks(*drawn, inputs)
            if scorer.tuning.shortcuts
            else _all_unsure(signature.scores(scorer), inputs)
        )
        for stage in scorer.tuning.stages[1:] or scorer.tuning.stages:
            scores = _played_again(signature, play, stage, scores, *drawn, inputs)
        return scores

    drawn = (given.draws, Counted.shapes(sizes))
    inputs = signature.inputs_of(scorer)

    def instead(executable: jax.stages.Compiled) -> KernelSpec | None:
        if method.is_for_cpu and play.has_fused and is_slow(executable, drawn, inputs, sizes.block):
            return play_spec(given, scorer, method._replace(fuses=False), together)
        return None

    return Kernel(omamrc_play, drawn, inputs, instead=instead)


def _all_unsure(shape: jax.ShapeDtypeStruct, inputs: ScorerInputs) -> Array:
    """Return scores that are flagged at each point where the scorer plays."""
    plays = (inputs.points[:, None] == np.arange(len(inputs.points), dtype=np.int32)[None]).any(axis=0)
    return jnp.broadcast_to(plays.astype(shape.dtype)[None, :, None, None], shape.shape)


def _played_again(
    signature: Signature,
    play: BlockPlay,
    stage: Shortcut,
    scores: Array,
    frames: Frames,
    counted: Counted,
    inputs: ScorerInputs,
) -> Array:
    """Gather the unsure frames of all blocks and points into wide chunks, and play them by `stage`."""
    sizes = signature.sizes
    rows = scores.reshape(-1, *scores.shape[2:])  # one for each block and point

    def is_needed(row: Int[Array, ""], packed: Array) -> Bool[Array, " frames"]:
        return counted.flags(sizes, row // sizes.points, row % sizes.points) & play.is_unsure(stage, packed)

    def play_frame(point: Int[Array, ""], frame: Frames) -> Array:
        return play.packed_frame(stage, inputs.parameters, entry(inputs.settings, point), frame)

    def play_chunk(indices: Int[Array, " chunk"], flat_scores: Array) -> Array:
        row, frame = jnp.divmod(indices, sizes.block)
        chosen = materialize(jax.tree.map(lambda leaf: take_frames(leaf, row // sizes.points, frame), frames))
        packed = jax.vmap(play_frame, -1, -1)(row % sizes.points, chosen).astype(scores.dtype)
        return flat_scores.at[flat_places(rows.shape, row, frame)].set(packed, mode="promise_in_bounds")

    needed = jax.vmap(is_needed)(jnp.arange(len(rows), dtype=jnp.int32), rows)
    chunk = sizes.wide_chunk(*signature.needs_of(stage))
    return over_flagged(needed.ravel(), chunk, play_chunk, scores.ravel()).reshape(scores.shape)


def is_slow(executable: jax.stages.Compiled, drawn: PyTree, inputs: ScorerInputs, frames: int) -> bool:
    """Say whether XLA has made a mess of a fused loop, which takes the same time whatever its values."""
    shapes = (side_by_side(drawn, 1), inputs)
    (draws, counted, *memory), blanks = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    draws = jax.device_put(draws)

    def seconds_at(points: int) -> float:
        blanks.points[:] = np.where(np.arange(len(blanks.points)) < points, 0, -1)
        counted.stops[0] = frames if points or not memory else 0  # one block
        began = time.perf_counter()
        jax.block_until_ready(executable((draws, counted, *memory), blanks))
        return time.perf_counter() - began

    preparing = min(seconds_at(0), seconds_at(0))
    deadline = time.perf_counter() + 1  # fresh memory, or a busy machine, slows some tries
    while time.perf_counter() < deadline:
        if seconds_at(1) - preparing < SLOWEST_FRAME * frames:
            return False
    _log.warning("Fallback to an unfused kernel: the fused one takes over %g s a frame.", SLOWEST_FRAME)
    return True
