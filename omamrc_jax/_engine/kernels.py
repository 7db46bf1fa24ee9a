"""The kernels of a launch: rank, draw, play and tally.

A launch is up to `Shape.blocks` blocks at up to `POINTS` settings. Buffers have these full sizes
and the loops stop early, so no run needs a new compilation for its sweep or its number of frames.
Each game has its own kernel, so its numbers cannot depend on the others.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt16

from .._xla.compilation import Kernel, Recipe, array, side_by_side, with_axes
from .._xla.fusion import SLOWEST_FRAME
from .._xla.loops import accumulate, entry, over_cells, put, store, zeros
from .._xla.selection import take
from .interface import Game, Source
from .packing import Packing, over_the_block
from .programs import POINTS, BlockPlayer, Method, Shape


class Window(NamedTuple):
    """The frames of a launch that count: from `start`, up to each point's limit. The limits never rise."""

    start: Int[Any, ""]
    limits: Int[Any, " POINTS"]

    def counted(self, shape: Shape, block: Int[Array, ""], point: Int[Array, ""]) -> Bool[Array, " frames"]:
        numbers = block * shape.block + jnp.arange(shape.block, dtype=jnp.int32)
        return (numbers >= self.start) & (numbers < entry(self.limits, point))


class Sums(NamedTuple):
    """Of a launch. Real sums keep each block apart, so that any workers add them up in the same order."""

    bit_pairs: Int[Array, "POINTS bits bits"]
    real: Float[Array, "parts POINTS ..."] | None
    peaks: Float[Array, "POINTS 2 reals"] | None  # the greatest of minus each real number, and of itself


_WINDOW = Window(array(np.int32), array(np.int32, POINTS))


def _columns(shape: Shape, limits: Int[Array, " points"]) -> Int[Array, " blocks"]:
    """How many points need each block."""
    return (np.arange(0, shape.frames, shape.block, dtype=np.int32)[:, None] < limits[None]).sum(1, jnp.int32)


def rank_kernel(source: Source, shape: Shape, inputs: Any, levels: int) -> Kernel:
    def omamrc_rank(inputs: Any, scales: Float[Array, " levels"]) -> UInt16[Array, " frames"]:
        """The upper half of the bits of each frame's lowest level. They sort as the floats do."""
        lowest = reduce(jnp.minimum, source.levels(inputs, shape.frames) * scales[:, None])
        return (jax.lax.bitcast_convert_type(lowest, jnp.uint32) >> 16).astype(jnp.uint16)

    return Kernel(omamrc_rank, inputs, array(np.float32, levels))


def draw_kernel(source: Source, shape: Shape, inputs: Any, picks: bool) -> Kernel:
    def omamrc_draw(own: tuple[Any, Window, Int[Array, "blocks block"]], _: None) -> Any:
        """With `picks`, the frames come in the order given."""
        inputs, window, order = own
        pick = source.picker(inputs, shape.reach(source), take) if picks else None

        def draw(block: Int[Array, ""], _: Array, numbers: Int[Array, " block"]) -> Any:
            return pick(numbers) if pick else source.draw(inputs, block * shape.block, shape.block)

        return over_cells(
            draw,
            lambda cell: zeros(cell, shape.blocks),
            lambda drawn, block, _, cell: put(drawn, cell, block),
            _columns(shape, window.limits[:1]),
            shape.width(source.numbers, points=1),
            order,
        )

    return Kernel(
        omamrc_draw, (inputs, _WINDOW, array(np.int32, shape.blocks, shape.block) if picks else None), None
    )


@lru_cache(maxsize=16)
def _drawn(source: Source, shape: Shape, inputs: Any) -> Any:
    return with_axes(jax.eval_shape(lambda inputs: source.draw(inputs, 0, shape.block), inputs), shape.blocks)


def play_kernel(
    source: Source, shape: Shape, inputs: Any, settings: Any, packing: Packing, game: Game, method: Method
) -> Kernel:
    player = BlockPlayer(game, method, packing, shape, source.numbers)

    def omamrc_play(own: tuple[Any, Window], common: tuple[Any, Any, Int[Array, " POINTS"]]) -> Array:
        """The game's own points are those `chosen`, up to the first −1. All others get a score of zeros."""
        (draws, window), (parameters, settings, chosen) = own, common

        def play(block: Int[Array, ""], turn: Int[Array, ""], draws: Any) -> Array:
            point = entry(chosen, turn)
            limit = jnp.minimum(entry(window.limits, point) - block * shape.block, shape.block)
            setting, needed = store(entry(settings, point)), window.counted(shape, block, point)
            return player.block(parameters, setting, draws, needed, limit)

        return over_cells(
            play,
            lambda cell: zeros(cell, shape.blocks, POINTS),
            lambda words, block, turn, cell: put(words, cell, block, chosen[turn]),
            _columns(shape, jnp.where(chosen >= 0, window.limits[chosen], 0)),
            shape.width(player.numbers),
            draws,
        )

    parameters = with_axes(game.parameters)
    own, common = (_drawn(source, shape, inputs), _WINDOW), (parameters, settings, array(np.int32, POINTS))

    def instead(executable: Any) -> Recipe | None:
        if method == "fused lanes" and player.has_fused and _is_slow(executable, own, common, shape.block):
            arguments = (source, shape, inputs, settings, packing, game, "lanes")
            return Recipe(play_kernel, arguments, not game.is_ours)
        return None

    return Kernel(omamrc_play, own, common, instead=instead)


def _is_slow(executable: Any, own: Any, common: Any, frames: int) -> bool:
    """Whether XLA has made a mess of a fused loop, which takes the same time whatever its numbers."""
    (draws, window), common = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), (side_by_side(own, 1), common)
    )
    window.limits[0], common[-1][1:] = frames, -1
    draws, began = jax.device_put(draws), time.perf_counter()
    while (now := time.perf_counter()) < began + 1:  # fresh memory, or a busy machine, slows some tries
        executable((draws, window), common).block_until_ready()
        if time.perf_counter() - now < SLOWEST_FRAME * frames:
            return False
    return True


def tally_kernel(
    source: Source,
    shape: Shape,
    inputs: Any,
    settings: Any,
    packing: Packing,
    reals: tuple[int, ...],
    is_weighted: bool,
    real_sums: Callable[..., Array] | None,
) -> Kernel:
    """`reals` has how many real numbers each game's score holds."""
    has_sums = is_weighted or any(reals) or real_sums is not None

    def sums_of(scores: Sequence[Array], counted: Bool[Array, " frames"], common: Any, draws: Any) -> Sums:
        setting, origins = common
        pairs = packing.count_bits(
            jnp.concatenate([each[: packing.words].astype(jnp.uint32) for each in scores]), counted
        )
        if not has_sums:
            return Sums(pairs, None, None)
        dtype = jnp.float32 if real_sums else jnp.float64  # squared weights lie far below float32's range
        parts = [(packing.whole(each), packing.real(each)) for each in scores]
        values = [(whole, real[:count]) for (whole, real), count in zip(parts, reals, strict=True)]
        weights = [store(jnp.exp(real[-1:].astype(dtype))) if is_weighted else 1 for _, real in parts]
        offsets = jnp.split(origins[:, None].astype(dtype), np.cumsum(reals)[:-1])
        rows = [whole.astype(dtype) * weight for (whole, _), weight in zip(values, weights, strict=True)]
        rows += [
            (real.astype(dtype) - offset) * weight
            for (_, real), offset, weight in zip(values, offsets, weights, strict=True)
        ]
        features = store(
            jnp.where(counted[None], jnp.concatenate([jnp.ones((1, len(counted)), dtype), *rows]), 0)
        )
        if real_sums:
            return Sums(pairs, real_sums(features, setting, draws).astype(jnp.float64), None)
        products = over_the_block(
            jnp.add, features[0 if is_weighted else -sum(reals) :, None] * features[None]
        )
        real = jnp.concatenate([own[1] for own in values])
        signed = jnp.where(counted[None, None], jnp.stack([-real, real]), -jnp.inf)
        return Sums(pairs, products, over_the_block(jnp.maximum, signed) if any(reals) else None)

    def start(cell: Sums) -> Sums:
        pairs, real, peaks = zeros(cell, POINTS)
        real = zeros(real, 1 if shape.memory else shape.blocks)
        return Sums(pairs, real, None if peaks is None else peaks - jnp.inf)

    def merge(sums: Sums, block: Array, point: Array, cell: Sums) -> Sums:
        add, greatest = (partial(accumulate, combine, index=point) for combine in (jnp.add, jnp.maximum))
        if shape.memory:  # an accelerator's launches do not depend on the workers
            real = jax.tree.map(lambda total, part: add(total[0], part)[None], sums.real, cell.real)
        else:
            real = put(sums.real, cell.real, block, point)
        return Sums(add(sums.bit_pairs, cell.bit_pairs), real, jax.tree.map(greatest, sums.peaks, cell.peaks))

    def omamrc_tally(own: tuple[Sequence[Array], Any, Window], settings: Any) -> Sums:
        scores, draws, window = own

        def cell(block: Int[Array, ""], point: Int[Array, ""], draws: Any) -> Sums:
            flat = [each.reshape(-1, *each.shape[2:]) for each in scores]
            counted = window.counted(shape, block, point)
            return sums_of(entry(flat, block * POINTS + point), counted, entry(settings, point), draws)

        features = 1 + len(reals) * len(packing.maxima) + sum(reals)
        numbers = len(reals) * packing.words + (len(reals) * packing.bits) ** 2 // 256
        numbers += has_sums * features * (2 + (features if is_weighted else sum(reals)) // 4)
        width = shape.width(numbers + bool(real_sums) * source.numbers)
        return over_cells(cell, start, merge, _columns(shape, window.limits), width, draws)

    extra = [count + is_weighted for count in reals]
    scores = [
        array(packing.storage(count), shape.blocks, POINTS, packing.words + count, shape.block)
        for count in extra
    ]
    draws = _drawn(source, shape, inputs) if real_sums else None
    return Kernel(
        omamrc_tally,
        (scores, draws, _WINDOW),
        (settings, array(np.float32, POINTS, sum(reals))),
        has_float64=has_sums,
    )
