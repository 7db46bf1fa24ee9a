"""The three compiled programs of a step: draw, play, count.

A step is up to `Shape.blocks` blocks on each device, at up to `POINTS` settings. Buffers have
these full sizes and the loops stop early, so no run needs a new compilation for its sweep or its
number of frames. Each strategy has its own program, so its numbers cannot depend on the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from .._model.fading import FadingLaw
from .._model.protocol import Protocol, Setting
from .._model.rows import settle
from .blocks import play_block
from .draws import GROUP, Draws, draw
from .job import Player
from .outcomes import Words, count_bits

POINTS = 32


@dataclass(frozen=True)
class Shape:
    block: int  # frames played as one vector
    blocks: int  # per device and step

    @classmethod
    def fitting(cls, protocol: Protocol, platform: str) -> Shape:
        """On a CPU a block stays in cache. On an accelerator it fills the device, within about 1 GB."""
        links = protocol.nodes * (protocol.relays + 1)
        has_table = protocol.harq == "joint" and not protocol.decodes_over_rounds
        memory = 2**protocol.sources if has_table else protocol.sources
        floats = links + (protocol.relays + 1) * (memory + protocol.max_rounds)
        if platform == "cpu":
            return cls(2048, 16) if protocol.unrolls_nodes else cls(1024 if floats < 256 else GROUP, 4)
        return cls(max(GROUP, min(2**18, 2 ** (25 - floats.bit_length()))), 1)


def _loop(counts: Sequence[Int[Array, ""]], capacity: Sequence[int], body: Callable[..., Any]) -> Any:
    """`body(*index)` stacked for every index below `counts`, and zeros up to `capacity`."""
    body = jax.jit(body)  # traced once for both its shape and the loop
    shapes = jax.eval_shape(body, *counts)
    empty = jax.tree.map(lambda leaf: jnp.zeros((*capacity, *leaf.shape), leaf.dtype), shapes)

    def fill(index: tuple[Int[Array, ""], ...], stacked: Any) -> Any:
        if len(index) < len(counts):
            count = counts[len(index)]
            return jax.lax.fori_loop(
                jnp.int32(0), count, lambda at, so_far: fill((*index, at), so_far), stacked
            )

        def put(whole: Array, part: Array) -> Array:
            corner = (*index, *[jnp.int32(0)] * part.ndim)
            return jax.lax.dynamic_update_slice(whole, jnp.expand_dims(part, range(len(index))), corner)

        return jax.tree.map(put, stacked, body(*index))

    return fill((), empty)


def _used_blocks(shape: Shape, window: Int[Array, " 2"]) -> Int[Array, ""]:
    return (window[1] + shape.block - 1) // shape.block


def _counted(window: Int[Array, " 2"], first: Int[Array, ""] | int, frames: int) -> Bool[Array, " frames"]:
    """`window` is the range of a device's frames that belong to the run."""
    numbers = first + jnp.arange(frames, dtype=jnp.int32)
    return (numbers >= window[0]) & (numbers < window[1])


def draw_step(
    protocol: Protocol,
    fading: FadingLaw,
    importance: bool,
    shape: Shape,
    keys: UInt32[Array, "blocks groups 4"],
    window: Int[Array, " 2"],
) -> Draws:
    draw_block = partial(draw, protocol, fading, importance)
    return _loop([_used_blocks(shape, window)], [shape.blocks], lambda block: draw_block(keys[block]))


def play_step(
    protocol: Protocol,
    player: Player,
    shape: Shape,
    draws: Draws,
    window: Int[Array, " 2"],
    settings: Setting,
    points: Int[Array, ""],
) -> Any:
    """Play the first `points` of the settings."""

    def play(block: Int[Array, ""], point: Int[Array, ""]) -> Any:
        setting = settle(jax.tree.map(lambda leaf: leaf[point], settings))
        counted = _counted(window, block * shape.block, shape.block)
        return play_block(protocol, player, setting, jax.tree.map(lambda leaf: leaf[block], draws), counted)

    return _loop([_used_blocks(shape, window), points], [shape.blocks, POINTS], play)


def count_step(
    protocol: Protocol,
    shape: Shape,
    outcomes: Sequence[Words],
    window: Int[Array, " 2"],
    places: Int[Array, "strategies POINTS"],
    points: Int[Array, ""],
) -> Int[Array, "POINTS bits bits"]:
    """`places` says where each strategy left each point, as it skips the points it has finished."""
    counted = _counted(window, 0, shape.blocks * shape.block)

    def count_point(point: Int[Array, ""]) -> Int[Array, "bits bits"]:
        at_point = [
            tuple(word[:, place[point]].ravel() for word in words)
            for words, place in zip(outcomes, places, strict=True)
        ]
        stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *settle(at_point))
        return count_bits(protocol, settle(stacked), counted)

    return _loop([points], [POINTS], count_point)
