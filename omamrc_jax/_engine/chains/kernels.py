"""The kernels that carry something through the steps of chains: the draws, a memory or the sums.

Each takes a block of chains through up to `Sizes.blocks` steps. A scorer with no memory needs none of its
own, since to its usual kernel the steps are just blocks of frames.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree, UInt32

from ..._xla.barrier import materialize
from ..._xla.compilation import Kernel, KernelSpec, array
from ..._xla.loops import entry, put, zeros
from ..._xla.printing import print_each, silently
from ..interface import Scorer, StepSampler
from ..kernels import Counted, PreparedPlay, ScorerInputs, Signature, is_slow
from ..packing import Packing
from ..programs import Method
from ..sizes import Sizes
from ..tallying import reordered


def _over_steps(
    sizes: Sizes, counted: Counted, advance: Callable[[Array, PyTree], PyTree], carry: PyTree, shapes: PyTree
) -> tuple[PyTree, PyTree]:
    """Do as `lax.scan` over the steps that count. `advance(step, carry)` gives a result of these `shapes`.

    Returns:
        The results, with anything in the rows of the other steps, and the last carry.
    """
    steps = counted.stops[0] // sizes.block

    def visit(step: Int[Array, ""], loop: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        results, carry = loop
        step = jnp.int32(step)  # a loop of constant length counts in 64 bits, if JAX has them
        result, following = advance(step, carry)
        if sizes.is_wide:
            following = jnp.where(step < steps, following, carry)
        return put(results, result, step), following

    start = zeros(shapes), carry
    if sizes.is_wide:  # a card waits for the host before each pass, unless their number is a constant
        return jax.lax.fori_loop(np.int32(0), np.int32(sizes.blocks), visit, start)
    return jax.lax.fori_loop(jnp.int32(0), steps, visit, start)


def _at_each_point(
    sizes: Sizes, points: Int[Array, " points"], work: Callable[[Array, PyTree], PyTree], tree: PyTree
) -> PyTree:
    """Replace `tree[point]` by `work(point, tree[point])`, at least for the `points` before any −1."""
    if sizes.points == 1:
        return jax.tree.map(lambda leaf: leaf[None], work(jnp.int32(0), entry(tree, jnp.int32(0))))
    if sizes.is_wide:  # an accelerator takes all at once
        return jax.vmap(work)(jnp.arange(sizes.points, dtype=jnp.int32), tree)

    def visit(column: Int[Array, ""], tree: PyTree) -> PyTree:
        point = entry(points, column)
        return put(tree, work(point, entry(tree, point)), point)

    return jax.lax.fori_loop(jnp.int32(0), jnp.sum(points >= 0, dtype=jnp.int32), visit, tree)


def draw_kernel(signature: Signature, sampler: StepSampler, inputs: PyTree) -> Kernel:
    """Build the kernel that draws the steps, and hands on what carries over from the last."""
    sizes = signature.sizes

    def omamrc_draw_chains(given: tuple[PyTree, Counted, Array], _: None) -> tuple[PyTree, Array]:
        inputs, counted, last = given
        return _over_steps(sizes, counted, partial(sampler.step, inputs), last, signature.draws)

    last = array(np.float32, *sampler.carry_shape(sizes.block))
    return Kernel(omamrc_draw_chains, (inputs, Counted.shapes(sizes), last), None)


def _memory_shape(sizes: Sizes, scorer: Scorer) -> jax.ShapeDtypeStruct:
    assert scorer.memory
    return array(np.uint32, sizes.points, scorer.memory.words, sizes.block)


def first_memory_kernel(signature: Signature, scorer: Scorer) -> Kernel:
    """Build the kernel that makes each chain's first memory at each point, from the first step's draws."""
    memory = scorer.memory
    assert memory
    sizes = signature.sizes

    def omamrc_first_memory(
        drawn: tuple[PyTree, Counted], inputs: ScorerInputs
    ) -> UInt32[Array, "points words chains"]:
        first = jax.tree.map(lambda leaf: leaf[0], drawn[0])

        def at_point(point: Int[Array, ""], _: Array) -> UInt32[Array, "words chains"]:
            make: Callable[..., Array] = partial(
                memory.first, inputs.parameters, entry(inputs.settings, point)
            )
            if not scorer.is_pure:
                print_each(make, (first,), drawn[1].is_shown(sizes))
                make = silently(make)
            return jax.vmap(make, -1, -1)(first)

        return _at_each_point(
            sizes, jnp.asarray(inputs.points), at_point, zeros(_memory_shape(sizes, scorer))
        )

    return Kernel(omamrc_first_memory, (signature.draws, Counted.shapes(sizes)), signature.inputs_of(scorer))


def scores_shape(signature: Signature, scorer: Scorer) -> jax.ShapeDtypeStruct:
    """Return the shape of the words that a scorer's kernel returns, which leave out its memory."""
    shape = signature.scores(scorer)
    steps, points, words, chains = shape.shape
    return array(shape.dtype, steps, points, words - (scorer.memory.words if scorer.memory else 0), chains)


def play_spec(signature: Signature, scorer: Scorer, method: Method) -> KernelSpec:
    return KernelSpec(play_kernel, (signature, scorer, method), has_user_code=True)


def play_kernel(signature: Signature, scorer: Scorer, method: Method) -> Kernel:
    """Build the kernel that plays a scorer with a memory, and returns its words and its last memory."""
    sizes = signature.sizes
    play = PreparedPlay(signature, scorer, method)
    scores = scores_shape(signature, scorer)
    words = scores.shape[2]

    def omamrc_play_chains(given: tuple[PyTree, Counted, Array], inputs: ScorerInputs) -> tuple[Array, Array]:
        draws, counted, memory = given
        prepared = play.frames(draws, counted, inputs.parameters)[2:]
        everyone = jnp.ones(sizes.block, bool)
        shown = counted.is_shown(sizes)

        def play_step(step: Int[Array, ""], memory: Array) -> tuple[Array, Array]:
            drawn, ready = materialize(entry(draws, step)), entry(prepared, step)

            def at_point(point: Int[Array, ""], before: tuple[Array, Array]) -> tuple[Array, Array]:
                setting = materialize(entry(inputs.settings, point))
                frames = (drawn, before[1], *ready)
                packed = play.block.packed(inputs.parameters, setting, frames, everyone, sizes.block, shown)
                return packed[:words], packed[words:]

            blank = jnp.zeros(scores.shape[1:], scores.dtype)
            return _at_each_point(sizes, jnp.asarray(inputs.points), at_point, (blank, memory))

        return _over_steps(sizes, counted, play_step, memory, scores)

    given = (signature.draws, Counted.shapes(sizes), _memory_shape(sizes, scorer))
    inputs = signature.inputs_of(scorer)

    def instead(executable: jax.stages.Compiled) -> KernelSpec | None:
        if method.is_for_cpu and play.block.has_fused and is_slow(executable, given, inputs, sizes.block):
            return play_spec(signature, scorer, method._replace(fuses=False))
        return None

    return Kernel(omamrc_play_chains, given, inputs, instead=instead)


class Additions(NamedTuple):
    """What one call adds up.

    Attributes:
        segments: The segment of the chains that each step belongs to, followed by −1.
        playing: The points whose scores count.
    """

    segments: Int[Any, " steps"]
    playing: Bool[Any, " points"]


def sums_shapes(
    sizes: Sizes, packing: Packing, float_features: int, segments: int
) -> tuple[jax.ShapeDtypeStruct, ...]:
    """Return the shapes of one scorer's sums over each chain, with room for so many `segments`.

    They are the sums of the flag and the integers, the sums of the floats with each 64-bit number as two
    words, and the ranks of the greatest −x and x.
    """
    rows = (segments, sizes.points)
    chains = sizes.block
    return (
        array(np.int32, *rows, 1 + len(packing.maxima), chains),
        array(np.uint32, *rows, float_features, chains, 2),
        array(np.int32, *rows, 2, float_features, chains),
    )


def tally_kernel(
    sizes: Sizes, packing: Packing, scores: jax.ShapeDtypeStruct, sums: tuple[jax.ShapeDtypeStruct, ...]
) -> Kernel:
    """Build the kernel that adds one scorer's steps to the sums of each chain, in their order."""

    @jax.vmap
    def added(sums: PyTree, packed: UInt32[Array, "words chains"], counts: Bool[Array, ""]) -> PyTree:
        integers, floats, greatest = sums
        packed = materialize(jnp.where(counts, packed, 0))
        values = packing.float_features(packed)
        ranks = reordered(jax.lax.bitcast_convert_type(values, jnp.int32))
        return (
            integers + jnp.concatenate(packing.int_rows(packed, with_flag=True)),
            floats + values.astype(jnp.float64),
            jnp.maximum(greatest, jnp.stack([~ranks, ranks])),
        )

    def omamrc_tally_chains(given: tuple[Array, PyTree], additions: Additions) -> PyTree:
        played, (integers, floats, greatest) = given

        def add_step(step: Int[Array, ""], sums: PyTree) -> PyTree:
            segment = entry(additions.segments, step)
            place = jnp.where(segment < 0, len(integers) - 1, segment)  # the last is spare
            return put(sums, added(entry(sums, place), entry(played, step), additions.playing), place)

        steps = np.int32(sizes.blocks) if sizes.is_wide else jnp.sum(additions.segments >= 0, dtype=jnp.int32)
        start = (integers, jax.lax.bitcast_convert_type(floats, jnp.float64), greatest)
        integers, floats, greatest = jax.lax.fori_loop(np.int32(0), steps, add_step, start)
        return integers, jax.lax.bitcast_convert_type(floats, jnp.uint32), greatest

    additions = Additions._make((array(np.int32, sizes.blocks), array(np.bool_, sizes.points)))
    return Kernel(omamrc_tally_chains, (scores, sums), additions, has_float64=True)
