"""The kernels that carry something through the steps of chains: the draws, a memory or the sums.

Each takes a block of chains through up to `Sizes.blocks` steps. A scorer with no memory needs none of its
own, since to its usual kernel the steps are just blocks of frames.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, UInt32

from ..._xla.barrier import materialize
from ..._xla.compilation import Kernel, array
from ..._xla.loops import entry, put, zeros
from ..interface import Scorer, StepSampler
from ..kernels import COUNTED_SHAPES, Counted, PreparedPlay, ScorerInputs, Signature
from ..packing import Packing
from ..programs import Method
from ..sizes import POINTS, Sizes
from ..tallying import reordered


def _steps(sizes: Sizes, counted: Counted) -> Int[Array, ""]:
    return counted.stops[0] // sizes.block


def _at_each_point(
    sizes: Sizes, points: Int[Array, " POINTS"], work: Callable[[Array, PyTree], PyTree], tree: PyTree
) -> PyTree:
    """Replace `tree[point]` by `work(point, tree[point])`, for the `points` that come before any −1."""
    if sizes.is_wide:  # an accelerator takes all at once
        return jax.vmap(work)(jnp.arange(POINTS, dtype=jnp.int32), tree)

    def visit(column: Int[Array, ""], tree: PyTree) -> PyTree:
        point = entry(points, column)
        return put(tree, work(point, entry(tree, point)), point)

    return jax.lax.fori_loop(jnp.int32(0), jnp.sum(points >= 0, dtype=jnp.int32), visit, tree)


def draw_kernel(signature: Signature, sampler: StepSampler, inputs: PyTree) -> Kernel:
    """Build the kernel that draws the steps, and hands on what carries over from the last."""
    sizes = signature.sizes

    def omamrc_draw_chains(given: tuple[PyTree, Counted, Array], _: None) -> tuple[PyTree, Array]:
        inputs, counted, last = given

        def draw_step(step: Int[Array, ""], carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            drawn, last = sampler.step(inputs, step, carry[1])
            return put(carry[0], drawn, step), last

        return jax.lax.fori_loop(
            jnp.int32(0), _steps(sizes, counted), draw_step, (zeros(signature.draws), last)
        )

    last = array(np.float32, *sampler.carry_shape(sizes.block))
    return Kernel(omamrc_draw_chains, (inputs, COUNTED_SHAPES, last), None)


def first_memory_kernel(signature: Signature, scorer: Scorer) -> Kernel:
    """Build the kernel that makes each chain's first memory at each point, from the first step's draws."""
    memory = scorer.memory
    assert memory
    shape = array(np.uint32, POINTS, memory.words, signature.sizes.block)

    def omamrc_first_memory(draws: PyTree, inputs: ScorerInputs) -> UInt32[Array, "POINTS words chains"]:
        first = jax.tree.map(lambda leaf: leaf[0], draws)

        def at_point(point: Int[Array, ""], _: Array) -> UInt32[Array, "words chains"]:
            setting = entry(inputs.settings, point)
            return jax.vmap(lambda draws: memory.first(inputs.parameters, setting, draws), -1, -1)(first)

        return _at_each_point(signature.sizes, jnp.asarray(inputs.points), at_point, zeros(shape))

    return Kernel(omamrc_first_memory, signature.draws, signature.inputs_of(scorer))


def scores_shape(signature: Signature, scorer: Scorer) -> jax.ShapeDtypeStruct:
    if not scorer.memory:
        return signature.scores(scorer)
    words = signature.packing.word_count + scorer.float_features
    return array(np.uint32, POINTS, signature.sizes.blocks, words, signature.sizes.block)


def play_kernel(signature: Signature, scorer: Scorer, method: Method) -> Kernel:
    """Build the kernel that plays a scorer with a memory, and returns its words and its last memory."""
    assert scorer.memory
    sizes = signature.sizes
    play = PreparedPlay(signature, scorer, method)
    scores = scores_shape(signature, scorer)
    words = scores.shape[2]

    def omamrc_play_chains(given: tuple[PyTree, Counted, Array], inputs: ScorerInputs) -> tuple[Array, Array]:
        draws, counted, memory = given
        prepared = play.frames(draws, counted, inputs.parameters)[2:]
        everyone = jnp.ones(sizes.block, bool)

        def at_point(point: Int[Array, ""], start: tuple[Array, Array]) -> tuple[Array, Array]:
            setting = materialize(entry(inputs.settings, point))

            def play_step(step: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
                frames = (materialize(entry(draws, step)), carry[1], *entry(prepared, step))
                packed = play.block.packed(inputs.parameters, setting, frames, everyone, sizes.block)
                return put(carry[0], packed[:words], step), packed[words:]

            return jax.lax.fori_loop(jnp.int32(0), _steps(sizes, counted), play_step, start)

        return _at_each_point(sizes, jnp.asarray(inputs.points), at_point, (zeros(scores), memory))

    memory = array(np.uint32, POINTS, scorer.memory.words, sizes.block)
    return Kernel(omamrc_play_chains, (signature.draws, COUNTED_SHAPES, memory), signature.inputs_of(scorer))


class Slots(NamedTuple):
    """What one call adds up. A slot holds the sums of one segment of the chains, at one point.

    Attributes:
        used: The slots that get any steps, followed by −1.
        points: The point of each slot.
        starts: The first of the call's steps that belongs to it.
        stops: The step after the last.
    """

    used: Int[Any, " POINTS"]
    points: Int[Any, " POINTS"]
    starts: Int[Any, " POINTS"]
    stops: Int[Any, " POINTS"]


def sums_shapes(sizes: Sizes, packing: Packing, float_features: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    """Return the shapes of one scorer's sums over each chain, in each slot.

    They are the sums of the flag and the integers, the sums of the floats with each 64-bit number as two
    words, and the ranks of the greatest −x and x.
    """
    chains = sizes.block
    return (
        array(np.int32, POINTS, 1 + len(packing.maxima), chains),
        array(np.uint32, POINTS, float_features, chains, 2),
        array(np.int32, POINTS, 2, float_features, chains),
    )


def tally_kernel(
    sizes: Sizes, packing: Packing, scores: jax.ShapeDtypeStruct, float_features: int, has_memory: bool
) -> Kernel:
    """Build the kernel that adds one scorer's steps to the sums of each chain, in their order."""

    def added(sums: Sequence[Any], packed: UInt32[Array, "words chains"]) -> PyTree:
        integers, floats, greatest = sums
        integers += jnp.concatenate(materialize(packing.int_rows(packed, with_flag=True)))
        values = packing.float_features(packed)
        ranks = reordered(jax.lax.bitcast_convert_type(values, jnp.int32))
        return (
            integers,
            floats + values.astype(jnp.float64),
            (jnp.maximum(greatest[0], ~ranks), jnp.maximum(greatest[1], ranks)),
        )

    def omamrc_tally_chains(given: tuple[Array, PyTree], slots: Slots) -> PyTree:
        played, sums = given
        rows = played.reshape(-1, *played.shape[2:])

        def in_slot(slot: Int[Array, ""], sums: Sequence[Array]) -> tuple[Array, ...]:
            _, point, first, stop = entry(slots, slot)

            def add_step(step: Int[Array, ""], sums: PyTree) -> PyTree:
                row = point * sizes.blocks + step if has_memory else step * POINTS + point
                return added(sums, materialize(entry(rows, row)))

            start = (sums[0], jax.lax.bitcast_convert_type(sums[1], jnp.float64), tuple(sums[2]))
            integers, floats, greatest = jax.lax.fori_loop(first, stop, add_step, start)
            return integers, jax.lax.bitcast_convert_type(floats, jnp.uint32), jnp.stack(greatest)

        return _at_each_point(sizes, slots.used, in_slot, sums)

    given = (scores, sums_shapes(sizes, packing, float_features))
    slots = Slots(*[array(np.int32, POINTS)] * len(Slots._fields))
    return Kernel(omamrc_tally_chains, given, slots, has_float64=True)
