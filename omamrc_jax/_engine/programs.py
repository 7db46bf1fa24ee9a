"""The three programs that play a block of frames.

- `plain` is `jit(vmap(function))`, and skips nothing. It defines what is right.
- `cpu` puts the frames last, fuses what is small, and takes a scorer's shortcuts.
- `gpu` is the plain one on many blocks and points at once. It fuses only for a run that repays it, and
  gathers the frames that a costly scorer's shortcuts leave unsure.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, UInt32

from .._errors import InputError, warn
from .._xla import devices
from .._xla.barrier import materialize
from .._xla.frames_last import over_frames, shared
from .._xla.fusion import fused
from .._xla.graphs import jaxprs
from .._xla.printing import print_each, silently
from .._xla.selection import Packed, chunk_of, fill_by_chunks, map_chunks, redo
from .interface import FrameFunction, Job, Preparation, Scorer, Shortcut
from .packing import Packing
from .sizes import LARGEST_CPU_CHUNK, SMALLEST_BLOCK, Sizes, cpu_chunk, frames_within

SMALL_RUN = 3e9  # operations, which the plain program plays in less time than a tuned kernel compiles
_BRIEF_RUN = 2**14  # frames a point
_OPERATIONS_OF_ANY_FRAME = 500
_OPERATIONS_AN_ENTRY = 10  # of the largest array, which alone shows what a user's own work costs

# The arguments of a `FrameFunction` from the draws on, with a last axis of frames.
Frames: TypeAlias = tuple[PyTree, ...]


class Method(NamedTuple):
    """How a program plays one scorer. The default is a plain `vmap` of its definition.

    Attributes:
        is_tuned: Whether it plays the scorer's tuned function, and not its definition.
        is_for_cpu: Whether it puts the frames last, and takes the shortcuts block by block.
        fuses: Whether it turns a small frame into one loop.
        gathers: Whether it takes the shortcuts over a whole dispatch, as an accelerator must.
        is_brief: Whether it plays a block in small chunks, so that a short run sends the host few frames.
    """

    is_tuned: bool = False
    is_for_cpu: bool = False
    fuses: bool = False
    gathers: bool = False
    is_brief: bool = False


PLAIN = Method()


def chosen_program() -> str:
    """Return the name of the program that OMAMRC_PROGRAM asks for, or else that suits the device."""
    program = os.environ.get("OMAMRC_PROGRAM") or ("cpu" if devices.platform() == "cpu" else "gpu")
    if program not in ("plain", "cpu", "gpu"):
        raise InputError(f"OMAMRC_PROGRAM: expected plain, cpu or gpu, got {program!r}")
    if program != "plain" and (cause := jaxprs.why_unreadable()):
        warn(f"the plain program runs, which is slower, as {cause}")
        return "plain"
    return program


def plain_method(scorer: Scorer, job: Job | None) -> Method | None:
    """Return the plain method for a scorer that no program can tune, or whose `job` does not repay that."""
    if not scorer.is_pure:
        return Method(is_brief=job is not None and job.frames <= _BRIEF_RUN)
    return None if job is None or _repays_tuning(scorer, job.total) else PLAIN


def _repays_tuning(scorer: Scorer, frames: float) -> bool:
    """Say whether so many `frames`, summed over the points, repay a tuned kernel.

    A user's code needs the plain kernel anyway, to verify the tuned one, and each edit compiles both again.
    Under importance sampling all are tuned, so that paired schemes get the same weights to the last digit.
    """
    operations = (
        _OPERATIONS_OF_ANY_FRAME
        + scorer.tuning.operations
        + _OPERATIONS_AN_ENTRY * scorer.tuning.largest_array
    )
    return scorer.is_builtin or scorer.reweigh is not None or frames * operations > SMALL_RUN


class _Chunked(NamedTuple):
    """A function from the draws of a chunk to its packed scores, and the frames in such a chunk."""

    play: Callable[[PyTree], Packed]
    size: int


class BlockPlay:
    """One scorer on a block of frames, traced by one method.

    Attributes:
        stage: What `packed` plays on an accelerator: the first shortcut if the method gathers.
        has_fused: Whether tracing has fused any loop so far.
    """

    def __init__(
        self, scorer: Scorer, method: Method, packing: Packing, sizes: Sizes, drawn_size: int
    ) -> None:
        self._scorer = scorer
        self._method = method
        self._packing = packing
        self._sizes = sizes
        self._drawn_size = drawn_size
        self.stage = scorer.tuning.stages[0 if method.gathers else -1]
        if not method.is_tuned:
            self.stage = self.stage._replace(play=scorer.define)
        self.has_fused = False

    def prepared(self, preparation: Preparation, parameters: PyTree, draws: PyTree) -> PyTree:
        """Compute the scorer's preparation for one block of draws."""
        entries = self._drawn_size + preparation.largest_array
        compute = partial(self._for_each_frame, preparation.compute, (parameters,), entries=entries)
        if not self._method.is_for_cpu:
            return compute((draws,))
        return map_chunks(compute, (draws,), cpu_chunk(entries))

    def packed(
        self,
        parameters: PyTree,
        setting: PyTree,
        frames: Frames,
        needed: Bool[Array, " frames"],
        limit: Int[Array, ""] | int,
        shown: Bool[Array, " frames"],
    ) -> Packed:
        """Compute each frame's packed score, with any log weight last.

        Args:
            parameters: The scorer's parameters.
            setting: The setting of one point.
            frames: One block.
            needed: The frames whose scores count. The others may get any score.
            limit: The index from which no frame is needed.
            shown: The frames in which a user's code may print, if they are needed.
        """
        scorer = self._scorer
        weights = []
        if scorer.reweigh:
            draws, log_weights = materialize(self._for_each_frame(scorer.reweigh, (setting,), frames[:1]))
            frames = (draws, *frames[1:])
            weights.append(jax.lax.bitcast_convert_type(log_weights, jnp.uint32)[None])
        common = (parameters, setting)
        if self._method.is_for_cpu:
            packed = self._by_shortcuts(common, frames, needed, limit)
        elif not scorer.is_pure:
            print_each(partial(self._packed(scorer.define), *common), frames, needed & shown)
            packed = self._up_to(limit, common, frames)
        elif (loop := self._fused(self.stage.play, common, frames)) is not None:
            packed = loop
        else:
            packed = self._for_each_frame(self._packed(self.stage.play), common, frames)
        packed = jnp.broadcast_to(packed, (len(packed), len(needed)))
        dtype, _ = self._packing.storage(scorer)
        return jnp.concatenate([packed, *weights]).astype(dtype)

    def packed_frame(
        self, stage: Shortcut, parameters: PyTree, setting: PyTree, frame: Frames
    ) -> UInt32[Array, " words"]:
        """Compute the score of one frame by one stage, laid out as in `packed`."""
        if not self._scorer.reweigh:
            return self._packed(stage.play)(parameters, setting, *frame)
        draws, log_weight = materialize(self._scorer.reweigh(setting, frame[0]))
        packed = self._packed(stage.play)(parameters, setting, draws, *frame[1:])
        return jnp.append(packed, jax.lax.bitcast_convert_type(log_weight, jnp.uint32))

    def _packed(self, function: FrameFunction) -> Callable[..., UInt32[Array, " words"]]:
        return lambda *arguments: self._packing.pack(function(*arguments))

    def _for_each_frame(
        self, function: Callable[..., PyTree], common: tuple[PyTree, ...], frames: Frames, entries: int = 0
    ) -> PyTree:
        """Compute `function(*common, *frame)` for each frame, of so many `entries` or else the stage's."""
        if self._method.is_for_cpu:
            return over_frames(function, *shared(common), *frames, assume_no_nan=self._scorer.is_builtin)
        chunk = frames_within(
            self._sizes.workspace or 2**30, entries or self._drawn_size + self.stage.largest_array
        )
        if chunk >= self._sizes.block:
            return jax.vmap(lambda frame: function(*common, *frame), -1, -1)(frames)
        frames_first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), frames)
        results = jax.lax.map(lambda frame: function(*common, *frame), frames_first, batch_size=chunk)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)

    def _no_scores(self) -> Packed:
        words = self._packing.word_count + self._scorer.further_words
        return jnp.zeros((words, self._sizes.block), jnp.uint32)

    def _up_to(self, limit: Int[Array, ""] | int, common: tuple[PyTree, ...], frames: Frames) -> Packed:
        """Play the definition with no prints, and stop at the chunk that holds the `limit`."""
        size = SMALLEST_BLOCK if self._method.is_brief else self._sizes.block
        play = partial(self._for_each_frame, silently(self._packed(self._scorer.define)), common)
        return fill_by_chunks(
            lambda index: play(chunk_of(frames, index, size)), limit, self._no_scores(), size
        )

    def _fused(self, function: FrameFunction, common: tuple[PyTree, ...], frames: Frames) -> Packed | None:
        """Return the words of `function` from one loop, or None if it cannot or may not be fused."""
        if not self._method.fuses or (self._scorer.further_words and not self._method.is_for_cpu):
            return None
        arguments = (self._packed(function), *shared(common), *frames)
        packed = None
        if not self._method.is_for_cpu:  # an accelerator would rather compute than store
            packed = fused(*arguments, assume_no_nan=self._scorer.is_builtin, stores=False)
        if packed is None:
            packed = fused(*arguments, assume_no_nan=self._scorer.is_builtin)
        self.has_fused |= packed is not None
        return packed

    def _fused_chunks(
        self, function: FrameFunction, common: tuple[PyTree, ...], frames: Frames
    ) -> _Chunked | None:
        play = jax.jit(partial(self._fused, function, common))  # traced once, to try it and to use it
        fits = play.eval_shape(chunk_of(frames, jnp.int32(0), LARGEST_CPU_CHUNK)) is not None
        return _Chunked(play, LARGEST_CPU_CHUNK) if fits else None

    def _unfused_chunks(self, stage: Shortcut, common: tuple[PyTree, ...]) -> _Chunked:
        def play(frames: Frames) -> Packed:
            # A loop that reads a slice at a traced place is not vectorised.
            return self._for_each_frame(
                self._packed(stage.play), common, (frames[0], *materialize(frames[1:]))
            )

        return _Chunked(play, cpu_chunk(self._drawn_size + stage.largest_array))

    def is_unsure(self, stage: Shortcut, packed: Packed) -> Bool[Array, " frames"]:
        """Say which frames `stage` should play again, from their words so far."""
        is_flagged = packed[0] & 1 == 1
        return is_flagged & stage.applies(self._packing.int_features(packed)) if stage.applies else is_flagged

    def _by_shortcuts(
        self,
        common: tuple[PyTree, ...],
        frames: Frames,
        needed: Bool[Array, " frames"],
        limit: Int[Array, ""] | int,
    ) -> Packed:
        """Play the first shortcut on all frames, and each later stage on the frames that are still unsure."""
        scorer = self._scorer
        first_stage, *later_stages = scorer.tuning.stages
        first = self._fused_chunks(scorer.tuning.play, common, frames)
        if first:  # the definition itself is then cheaper than any gathering
            later_stages = []
        elif later_stages:
            first = self._fused_chunks(first_stage.play, common, frames)
        play, size = first or self._unfused_chunks(first_stage, common)

        packed = fill_by_chunks(
            lambda index: play(chunk_of(frames, index, size)), limit, self._no_scores(), size
        )
        for stage in later_stages:
            packed = materialize(packed)
            is_unsure = needed & self.is_unsure(stage, packed)
            later = self._unfused_chunks(stage, common)
            packed = redo(later.play, frames, is_unsure, packed, later.size)
        return packed
