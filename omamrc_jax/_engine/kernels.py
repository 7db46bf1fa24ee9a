"""The compiled programs of a launch: draw, play, count.

A launch is up to `Shape.blocks` blocks at up to `POINTS` settings. Buffers have these full sizes
and the loops stop early, so no run needs a new compilation for its sweep or its number of frames.
Each strategy has its own program, so its numbers cannot depend on the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._model.channel import Draws
from .._model.draws import GROUP, Block, Drawer
from .._model.fading import FadingLaw, rayleigh
from .._model.network import Setting
from .._xla.lanes import store
from .._xla.selection import first_the_needed
from .blocks import play_block
from .job import Network, Player
from .outcomes import Features
from .shapes import POINTS, Shape


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # their shapes only


def array(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


WINDOW = array(np.int32, 2)  # the range of a launch's frames that belong to the run


def loop(counts: Sequence[Int[Array, ""]], capacity: Sequence[int], body: Callable[..., Any]) -> Any:
    """`body(*index)` stacked for every index below `counts`, and zeros up to `capacity`."""
    body = jax.jit(body)  # traced once for both its shape and the loop
    shapes = jax.eval_shape(body, *counts)
    empty = jax.tree.map(lambda leaf: jnp.zeros((*capacity, *leaf.shape), leaf.dtype), shapes)

    def fill(index: tuple[Int[Array, ""], ...], stacked: Any) -> Any:
        if len(index) < len(counts):
            return jax.lax.fori_loop(
                jnp.int32(0), counts[len(index)], lambda at, so_far: fill((*index, at), so_far), stacked
            )

        def put(whole: Array, part: Array) -> Array:
            corner = (*index, *[jnp.int32(0)] * part.ndim)
            return jax.lax.dynamic_update_slice(
                whole, jnp.expand_dims(store(part), range(len(index))), corner
            )

        return jax.tree.map(put, stacked, body(*index))

    return fill((), empty)


def used_blocks(shape: Shape, window: Int[Array, " 2"]) -> Int[Array, ""]:
    return (window[1] + shape.block - 1) // shape.block


def counted(window: Int[Array, " 2"], first: Int[Array, ""] | int, frames: int) -> Bool[Array, " frames"]:
    numbers = first + jnp.arange(frames, dtype=jnp.int32)
    return (numbers >= window[0]) & (numbers < window[1])


def entry(tree: Any, index: Int[Array, ""]) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False), tree)


def draw_program(network: Network, shape: Shape, fading: FadingLaw | None, tickets: bool) -> Program:
    """Without `fading`, the gains are given. The kernel also returns the window of what it drew."""

    def omamrc_draw(
        keys: UInt32[Array, "blocks groups 4"],
        window: Int[Array, " 2"],
        correlations: Float[Array, " 2"],
        samples: Float[Array, "blocks slots M+L L+1 frames"] | None,
        enough: Float[Array, " M"],
    ) -> tuple[Block, Int[Array, " 2"]]:
        """It may leave out a frame whose direct gains are all `enough` for phase 1."""
        drawer = partial(Drawer, network, fading or rayleigh, correlations, tickets=tickets)
        if fading is not rayleigh or network.importance:

            def draw_block(block: Int[Array, ""]) -> Block:
                return drawer(keys[block]).all_frames(entry(samples, block))

            return loop([used_blocks(shape, window)], [shape.blocks], draw_block), window

        launch, frames = drawer(keys.reshape(-1, 4)), shape.blocks * shape.block
        uniforms = launch.uniforms()

        def sift() -> tuple[Int[Array, " frames"], Int[Array, " 2"]]:
            is_open = reduce(or_, store(launch.direct_gains()) < enough[:, None])
            order, rank = first_the_needed(is_open & counted(window, 0, frames))
            return order, jnp.stack([np.int32(0), rank[-1]])

        order, kept = jax.lax.cond(
            jnp.isfinite(enough[0]), sift, lambda: (jnp.arange(frames, dtype="i4"), window)
        )
        order = order.reshape(shape.blocks, shape.block)
        return loop(
            [used_blocks(shape, kept)],
            [shape.blocks],
            lambda block: launch.some_frames(order[block], uniforms),
        ), kept

    protocol = network.protocol
    links = (network.slots, protocol.nodes, protocol.relays + 1)
    samples = None if fading else array(np.float32, shape.blocks, *links, shape.block)
    keys = array(np.uint32, shape.blocks, shape.block // GROUP, 4)
    return Program(
        omamrc_draw, (keys, WINDOW, array(np.float32, 2), samples, array(np.float32, protocol.sources))
    )


def drawn_shapes(network: Network, shape: Shape) -> Block:
    protocol, rounds = network.protocol, network.protocol.max_rounds
    links = (protocol.nodes, protocol.relays + 1)

    def drawn(*sizes: int, dtype: Any = np.float32, when: Any = True) -> Any:
        return array(dtype, shape.blocks, *sizes, shape.block) if when else None

    draws = Draws(
        gains=drawn(network.slots, *links),
        estimates=drawn(max(rounds, 1), protocol.nodes, when=network.links.csi == "noisy"),
        packet_noise=drawn(rounds + 1, *links, when=network.links.blocklength),
        source_draws=drawn(rounds * (protocol.harq != "joint")),
        ticket=drawn(2, dtype=np.uint32),
    )
    return Block(draws, drawn(links[0] + 2, links[1], when=network.importance))


def play_program(network: Network, shape: Shape, player: Player) -> Program:
    def omamrc_play(
        blocks: Block, window: Int[Array, " 2"], settings: Setting, points: Int[Array, ""]
    ) -> Any:
        """Play the first `points` of the settings."""

        def play(block: Int[Array, ""], point: Int[Array, ""]) -> Any:
            mask = counted(window, block * shape.block, shape.block)
            setting = store(entry(settings, point))
            words, log_weights = play_block(network, shape, player, setting, entry(blocks, block), mask)
            return words.astype(Features.of(protocol, network.details).storage), log_weights

        return loop([used_blocks(shape, window), points], [shape.blocks, POINTS], play)

    protocol = network.protocol
    sizes = ((protocol.sources,), (), (protocol.nodes, protocol.relays + 1))
    settings: Any = [array(np.float32, POINTS, *size) for size in sizes]
    return Program(omamrc_play, (drawn_shapes(network, shape), WINDOW, Setting(*settings), array(np.int32)))


def count_program(features: Features, shape: Shape, players: int, importance: bool) -> Program:
    def omamrc_count(
        outcomes: Sequence[Any],
        window: Int[Array, " 2"],
        places: Int[Array, "players POINTS"],
        points: Int[Array, ""],
    ) -> Any:
        """`places` says where each strategy left each point, as it skips the points it has finished."""

        def at(block: Int[Array, ""], point: Int[Array, ""]) -> Any:
            each = [
                entry(entry(own, block), place[point]) for own, place in zip(outcomes, places, strict=True)
            ]
            mask = counted(window, block * shape.block, shape.block)
            return *jax.tree.map(lambda *rows: jnp.stack(rows), *each), mask

        def count(point: Int[Array, ""]) -> Int[Array, "bits bits"]:
            each = [
                own[0][:, place[point]].swapaxes(0, 1) for own, place in zip(outcomes, places, strict=True)
            ]
            frames = shape.blocks * shape.block
            return features.count_bits(
                jnp.stack(each).reshape(players, -1, frames), counted(window, 0, frames)
            )

        counts = loop([points], [POINTS], count)
        if not importance:
            return counts, None
        ranges = [used_blocks(shape, window), points]
        return counts, loop(ranges, [shape.blocks, POINTS], lambda *index: features.weigh(*at(*index)))

    words = array(features.storage, shape.blocks, POINTS, features.words, shape.block)
    log_weights = array(np.float32, shape.blocks, POINTS, shape.block) if importance else None
    arguments = (((words, log_weights),) * players, WINDOW, array(np.int32, players, POINTS), array(np.int32))
    return Program(omamrc_count, arguments)
