"""The three programs that play a block of frames, and the sizes of their arrays.

- `plain` is `jit(vmap(function))`, skipping nothing. It defines what is right.
- `cpu` puts the frames last, fuses what is small, and takes a game's shortcuts.
- `gpu` is the plain one on many blocks and points at once, fused only for a job that repays it.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from .._errors import InputError
from .._xla import devices
from .._xla.frames_last import over_frames, shared
from .._xla.fusion import fused
from .._xla.loops import store
from .._xla.selection import cut, in_pieces, redo
from .interface import FrameFunction, Game, Shortcut, Source
from .packing import Packing

Method: TypeAlias = Literal["vmap", "fused vmap", "lanes", "fused lanes"]

POINTS = 32  # settings played in one launch

_CACHED_NUMBERS = 2**18  # that a CPU core works on at a time
_PIECE = 256  # frames played together at most; a block with few that count then costs little
_BYTES_A_NUMBER = 32  # of a frame's largest array, as a kernel holds several of that size


def chosen_program() -> str:
    program = os.environ.get("OMAMRC_PROGRAM") or ("cpu" if devices.platform() == "cpu" else "gpu")
    if program not in ("plain", "cpu", "gpu"):
        raise InputError(f"OMAMRC_PROGRAM: expected plain, cpu or gpu, got {program!r}")
    return program


def power_of_two(at_most: float, low: int, high: int) -> int:
    return max(low, min(high, 1 << max(int(at_most), 1).bit_length() - 1))


def frames_within(memory: int, numbers: int) -> int:
    """That one `vmap` may hold, with so many `numbers` in a frame's largest array."""
    return power_of_two(memory / _BYTES_A_NUMBER / numbers, 1, 2**30)


@dataclass(frozen=True)
class Shape:
    """A launch draws up to `blocks` blocks. A *cell* is one block at one point."""

    block: int
    blocks: int
    memory: int | None = None  # bytes for a pass over many cells at once; None for a cell at a time

    @classmethod
    def narrow(cls, drawn_numbers: int) -> Shape:
        block = power_of_two(_CACHED_NUMBERS / drawn_numbers, _PIECE, 2048)
        return cls(block, power_of_two(2**23 / (drawn_numbers * block), 1, 16))

    def wide(self, free_memory: int, kept_bytes: int, most_frames: int) -> Shape:
        """Two launches run at once. Each has a quarter of the memory to work in, and one for its frames."""
        memory = power_of_two(free_memory / 4, 2**20, 2**34)
        return Shape(
            self.block, power_of_two(min(memory / kept_bytes, most_frames) / self.block, 1, 2**13), memory
        )

    def halved(self) -> Shape:
        return replace(self, blocks=max(1, self.blocks // 2), memory=self.memory and self.memory // 2)

    @property
    def frames(self) -> int:
        return self.block * self.blocks

    def reach(self, source: Source) -> int:
        """The frames from which a launch picks its own."""
        return self.frames * (8 if source.picks_cheaply else 1)

    def piece(self, numbers: int) -> int:
        """The frames that go through the rounds together on a CPU."""
        return power_of_two(_CACHED_NUMBERS / numbers, 32, _PIECE)

    def width(self, numbers: int, points: int = POINTS) -> int | None:
        """The cells of a pass: enough to fill a card, but no more, as a short job pays for a whole pass."""
        if self.memory is None:
            return None
        frames = min(frames_within(self.memory, numbers), 2**22)
        return power_of_two(frames / self.block, 1, self.blocks * points)


class BlockPlayer:
    """Traces one game by one method. Afterwards, `has_fused` says whether any loop was fused."""

    def __init__(
        self, game: Game, method: Method, packing: Packing, shape: Shape, drawn_numbers: int
    ) -> None:
        self._game, self._method, self._packing, self._shape = game, method, packing, shape
        self.numbers, self.has_fused = drawn_numbers + game.numbers, False

    def block(
        self, parameters: Any, setting: Any, draws: Any, needed: Bool[Array, " frames"], limit: Int[Array, ""]
    ) -> UInt32[Array, "words frames"]:
        """Each frame's packed score, and then its log weight. No frame from `limit` on is `needed`."""
        game, weights = self._game, []
        if game.reweigh:
            draws, log_weights = store(self._each(game.reweigh, (setting,), draws))
            weights.append(jax.lax.bitcast_convert_type(log_weights, jnp.uint32)[None])
        common = (parameters, setting)
        is_tuned = "lanes" in self._method
        words = (
            self._skipping(common, draws, needed, limit)
            if is_tuned
            else self._fused(game.play, common, draws)
        )
        if words is None:
            words = self._each(self._packed(game.play), common, draws)
        words = jnp.concatenate([jnp.broadcast_to(words, (len(words), len(needed))), *weights])
        return words.astype(self._packing.storage(game.reals + len(weights)))

    def _packed(self, function: FrameFunction) -> Callable[..., UInt32[Array, " words"]]:
        return lambda *arguments: self._packing.pack(function(*arguments))

    def _each(self, function: Callable[..., Any], common: tuple[Any, ...], draws: Any) -> Any:
        if "lanes" in self._method:
            return over_frames(function, *shared(common), draws, trusted=self._game.is_ours)
        piece = frames_within(self._shape.memory or 2**30, self.numbers)
        if piece >= self._shape.block:
            return jax.vmap(lambda frame: function(*common, frame), -1, -1)(draws)
        frames = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), draws)
        results = jax.lax.map(lambda frame: function(*common, frame), frames, batch_size=piece)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)

    def _fused(self, function: FrameFunction, common: tuple[Any, ...], draws: Any) -> Array | None:
        if "fused" not in self._method:
            return None
        words = fused(self._packed(function), *shared(common), draws, trusted=self._game.is_ours)
        self.has_fused |= words is not None
        return words

    def _skipping(
        self, common: tuple[Any, ...], draws: Any, needed: Bool[Array, " frames"], limit: Int[Array, ""]
    ) -> Array:
        game, packing = self._game, self._packing
        first, *others = (*game.shortcuts, Shortcut(game.play, game.numbers))

        def by_lanes(way: Shortcut) -> tuple[Callable[[Any], Array], int]:
            piece = self._shape.piece(self.numbers - game.numbers + way.numbers)
            return partial(self._each, self._packed(way.play), common), piece

        def by_fusion(function: FrameFunction) -> tuple[Callable[[Any], Array], int] | None:
            play = jax.jit(partial(self._fused, function, common))  # traced once, to try and to use
            fits = play.eval_shape(cut(draws, limit, _PIECE)) is not None
            return (play, _PIECE) if fits else None

        if whole := by_fusion(game.play):
            others = []
        play, piece = whole or (others and by_fusion(first.play)) or by_lanes(first)
        words = jnp.zeros((packing.words + game.reals, len(needed)), jnp.uint32)
        words = in_pieces(lambda index: play(cut(draws, index, piece)), limit, words, piece)
        for way in others:
            words, (play, piece) = store(words), by_lanes(way)
            is_open = needed & (words[0] & 1 == 1) & way.applies(packing.whole(words))
            words = redo(play, draws, is_open, words, piece)
        return words
