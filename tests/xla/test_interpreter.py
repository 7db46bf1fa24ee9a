"""Frames last, and fusion, against `jax.vmap`. Nothing here knows HARQ."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from omamrc_jax._xla import frames_last, fusion
from omamrc_jax._xla.graphs import jaxprs, rewriting
from omamrc_jax._xla.loops import repeat

FRAMES = 24
pytestmark = pytest.mark.usefixtures("as_users_run")


def index(y, size):
    """One that differs between frames, and may lie outside."""
    return jnp.clip(y.ravel()[0].astype(jnp.int32), -2, size)


def like(x, y):
    return jnp.concatenate([y.ravel()] * -(-x.size // y.size))[: x.size].reshape(x.shape)


def some_axes(x, pick):
    return tuple(np.flatnonzero(pick.integers(2, size=x.ndim)).tolist())


def in_any_order(x, pick):
    order = pick.permutation(x.ndim + 1)
    return lax.broadcast_in_dim(x, np.array([*x.shape, 2])[np.argsort(order)].tolist(), order[:-1].tolist())


# Each takes two arrays of small whole numbers, whose sums are exact in any order, and a generator.
FUSABLE = [
    lambda x, y, pick: x + like(x, y),
    lambda x, y, pick: x * y.ravel()[-1] - pick.integers(-2, 3, x.shape),
    lambda x, y, pick: jnp.maximum(x, y.min()) - jnp.minimum(x, pick.integers(3, size=x.shape[-1])),
    lambda x, y, pick: jnp.where((x > 0) ^ ~(like(x, y) <= 1) | (x == 2), -x, jnp.abs(y.sum())),
    lambda x, y, pick: x.astype(jnp.int32) << 2 >> 1 & like(x, y).astype(jnp.int32),
    lambda x, y, pick: lax.population_count(x.astype(jnp.int8)) + jnp.sign(x).astype(jnp.int8),
    lambda x, y, pick: jnp.floor(x / 4) + x**2,
    lambda x, y, pick: x.transpose(pick.permutation(x.ndim)),
    lambda x, y, pick: jnp.flip(x, some_axes(x, pick)).reshape(x.shape[::-1]),
    lambda x, y, pick: x[pick.integers(len(x)) :][..., None],
    lambda x, y, pick: pick.choice([jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all])(x, some_axes(x, pick)),
    lambda x, y, pick: pick.choice([jnp.argmax, jnp.argmin])(x, int(pick.integers(x.ndim))),
    lambda x, y, pick: jnp.stack([x, like(x, y)], int(pick.integers(x.ndim + 1))),
    lambda x, y, pick: jnp.concatenate([x, jnp.ones_like(x)], int(pick.integers(x.ndim))),
    lambda x, y, pick: x[index(y, len(x))],
    lambda x, y, pick: x[..., (jnp.arange(4) + 1) % x.shape[-1]][::2],
    lambda x, y, pick: x.at[pick.integers(len(x)) :].set(y.max()).at[..., -1].set(like(x, y)[..., 0]),
    lambda x, y, pick: lax.dynamic_slice_in_dim(x, index(y, len(x)), -(-len(x) // 2)),
    lambda x, y, pick: x[..., None] * jnp.arange(2) + jnp.indices(x.shape)[0][..., None],
    lambda x, y, pick: lax.scan(lambda total, row: (row - total, None), x[0], x, reverse=pick.random() < 0.5)[
        0
    ],
]
OTHERS = [
    lambda x, y, pick: in_any_order(x, pick),
    lambda x, y, pick: jnp.tile(x.ravel(), 160 // x.size + 1).at[index(y, 150)].add(9).argmax(),
    lambda x, y, pick: jnp.tile(x.ravel(), 300 // x.size + 1).sum(),
    lambda x, y, pick: (
        jnp.where(x == 1, jnp.nan, x).argmax(-1) + jnp.isnan(jnp.where(y == 1, jnp.nan, y).max())
    ),
    lambda x, y, pick: lax.bitcast_convert_type(x, jnp.uint8),
    lambda x, y, pick: jnp.sort(x, 0).cumsum(-1),
    lambda x, y, pick: jnp.pad(x, [(1, 0)] + [(0, 0)] * (x.ndim - 1), constant_values=y.max()),
    lambda x, y, pick: x @ like(x, y).ravel()[: x.shape[-1]],
    lambda x, y, pick: jnp.take(x, y.ravel()[:2].astype(jnp.int32), mode="fill", fill_value=3),
    lambda x, y, pick: lax.switch(index(y, 2), [lambda: x, lambda: -x, lambda: 0 * x]),
    lambda x, y, pick: lax.while_loop(lambda z: z.sum() < y.max(), lambda z: z + 3, x),
    lambda x, y, pick: lax.scan(lambda total, row: (total + row, total), x[0], x)[1],
    lambda x, y, pick: lax.reduce(x.ravel(), np.float32(0), lambda a, b: a + b, (0,)),
    lambda x, y, pick: repeat(lambda z, _: ((z > 2).all(), jnp.where(z > 2, z, z + 2)), x, range(9)),
    lambda x, y, pick: jax.random.randint(jax.random.key(index(y, 9)), x.shape, 0, 5),
]


def generated(seed, steps, operations):
    def function(*pool):
        pick, pool = np.random.default_rng(seed), list(pool)
        for operation in pick.permutation(np.resize(pick.permutation(operations), steps)):
            x, y = (pool[at] for at in pick.integers(len(pool), size=2))
            value = jnp.clip(jnp.atleast_1d(operation(x, y, pick)).astype(jnp.float32), -9, 9)
            pool.append(value if value.size <= 24 else value.ravel()[-12:].reshape(3, 4))
        return pool

    return function


def inputs(seed):
    """The last is shared by all frames."""
    generator = np.random.default_rng(seed)
    shapes = [(3, FRAMES), (2, 3, FRAMES), (2, 2, 2, FRAMES), (4, 1)]
    return [generator.integers(-3, 5, shape).astype(np.float32) for shape in shapes]


def by_jax(function, arrays):
    spread = [np.broadcast_to(array, (*array.shape[:-1], FRAMES)) for array in arrays]
    return jax.jit(jax.vmap(function, -1, -1))(*spread)


def with_frames_last(function, arrays):
    results = jax.jit(lambda *given: frames_last.over_frames(function, *given, assume_no_nan=False))(*arrays)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*leaf.shape[:-1], FRAMES)), results)


def seeds(quick, slow, all_of_them):
    """So many for `make test`, up to so many for `make test-slow`, and the others for `make test-full`."""
    return [
        pytest.param(
            seed, marks=[pytest.mark.slow] * (seed >= quick) + [pytest.mark.exhaustive] * (seed >= slow)
        )
        for seed in range(all_of_them)
    ]


@pytest.mark.parametrize("seed", seeds(0, 2, 30))
def test_generated_functions_with_the_frames_last(no_fallback, seed):
    function = generated(seed, len(FUSABLE + OTHERS), FUSABLE + OTHERS)
    chex.assert_trees_all_equal(with_frames_last(function, inputs(seed)), by_jax(function, inputs(seed)))


@pytest.mark.parametrize("seed", seeds(1, 4, 30))
def test_generated_functions_fused(monkeypatch, seed):
    def digest(*pool):
        numbers = jnp.concatenate([each.ravel() for each in generated(seed, len(FUSABLE), FUSABLE)(*pool)])
        return (numbers * np.random.default_rng(0).integers(1, 99, len(numbers))).sum()

    monkeypatch.setattr(fusion, "MOST_OPERATIONS", 10**4)
    found = jax.jit(lambda *given: fusion.fused(digest, *given, assume_no_nan=False))(*inputs(seed))
    np.testing.assert_array_equal(found, by_jax(digest, inputs(seed)))


@pytest.mark.parametrize("seed", seeds(0, 1, 8))
def test_generated_functions_simplified_and_cut_in_two(seed):
    shapes = [(3,), (2, 3), (2, 2, 2), (4,)]
    compact = [each[..., 0] for each in inputs(seed)]
    compact[1:3] = compact[1][:1], compact[2][:, :1]
    function = generated(seed, len(FUSABLE + OTHERS), FUSABLE + OTHERS)
    graph, _ = jaxprs.trace(function, *(jax.ShapeDtypeStruct(shape, "f4") for shape in shapes))

    def rewritten(*arrays):
        simpler, _ = jaxprs.trace(
            lambda *given: rewriting.simplified(graph, list(map(rewriting.Broadcast, given, shapes))), *arrays
        )
        before, after = rewriting.hoisted(simpler, [True, True, False, True], [True, True, False, False])
        assert before.outputs
        return after.evaluate([*arrays, *before.evaluate([*arrays[:2], arrays[3]])])

    expected = jax.jit(function)(*map(np.broadcast_to, compact, shapes))
    chex.assert_trees_all_equal(list(jax.jit(rewritten)(*compact)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("is_partitionable", [True, False])
def test_the_unrolled_cipher_gives_the_bits_of_jax(is_partitionable):
    def function(words):
        keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(words), words[0]), (2, 3))
        return jax.random.key_data(keys), jax.vmap(lambda key: jax.random.bits(key, (3, 2)))(keys[1])

    words = np.random.default_rng(0).integers(2**32, size=(2, FRAMES), dtype=np.uint32)
    with jax.threefry_partitionable(is_partitionable):
        chex.assert_trees_all_equal(with_frames_last(function, [words]), by_jax(function, [words]))


def test_a_fused_division_gives_the_quotient_of_xla():
    special = np.array([0, 1, -3, 1e-30, 1e30, 3e38, np.inf, np.nan], np.float32)
    usual = np.random.default_rng(0).lognormal(0, 5, (2, 4032)).astype(np.float32)
    above, below = np.c_[np.reshape(np.meshgrid(special, special), (2, -1)), usual]
    found = jax.jit(lambda *given: fusion.fused(lax.div, *given, assume_no_nan=False))(above, below)
    np.testing.assert_allclose(found, jax.jit(lax.div)(above, below), rtol=1.2e-7)


def test_a_long_function_is_not_fused():
    def chain(length):
        return lambda x: lax.fori_loop(0, length, lambda _, y: y * y - x, x).sum()

    def is_fused(length):
        return (
            jax.eval_shape(lambda x: fusion.fused(chain(length), x), np.ones((10, FRAMES), "f4")) is not None
        )

    assert is_fused(fusion.MOST_OPERATIONS // 21) and not is_fused(fusion.MOST_OPERATIONS // 19)


def test_a_primitive_or_a_parameter_of_a_later_jax_goes_to_jax():
    def novelty(name):
        """It doubles, under a name that may have a rule."""
        primitive = Primitive(name)
        primitive.def_abstract_eval(lambda x, **_: x)
        batching.primitive_batchers[primitive] = lambda given, axes, **_: (2 * given[0], axes[0])
        mlir.register_lowering(primitive, mlir.lower_fun(lambda x, **_: 2 * x, multiple_results=False))
        return primitive

    def function(x):
        return novelty("twice").bind(x), novelty("copy").bind(x, doubling=True)

    [x, *_] = inputs(0)
    chex.assert_trees_all_equal(with_frames_last(function, [x]), (2 * x, 2 * x))
    assert fusion.fused(lambda x: function(x)[1].sum(), x) is None


@pytest.mark.parametrize("dtype", ["i4", "u4", "i1"])
def test_a_constant_float_becomes_the_integer_that_xla_makes_of_it(no_fallback, dtype):
    constants = np.float32([np.inf, -np.inf, np.nan, 3e9, -2.5, 2.5])

    def function(x):
        return jnp.asarray(constants).astype(dtype)[x[0].astype(jnp.int32) % 6]

    x = np.arange(FRAMES, dtype="f4")[None]
    expected = np.tile(jax.jit(lambda values: values.astype(dtype))(constants), FRAMES // 6)
    np.testing.assert_array_equal(with_frames_last(function, [x]), expected)
    at_first = jax.jit(
        lambda x: fusion.fused(lambda x: jnp.full(2, np.inf).astype(dtype)[0] + 0 * x[0].astype(dtype), x)
    )
    np.testing.assert_array_equal(at_first(x), np.iinfo(dtype).max)


def test_a_fault_of_the_interpreter_is_logged_with_its_cause(monkeypatch, caplog):
    def broken(*_):
        raise KeyError("a later JAX")

    monkeypatch.setattr(frames_last.Layout, "run", broken)
    [x, *_] = inputs(0)
    np.testing.assert_array_equal(with_frames_last(jnp.sum, [x]), x.sum(axis=0))
    assert fusion.fused(jnp.sum, x) is None
    assert [(each.levelname, "a later JAX" in each.message) for each in caplog.records] == [
        ("WARNING", True)
    ] * 2


def test_only_a_marked_loop_stops_early():
    def until_done(x):  # a name means nothing
        return lax.scan(lambda loop, _: ((loop[1] > -9, loop[1] + 1), None), (False, x[0]), length=3)[0][1]

    def marked(x):
        return repeat(lambda z, _: (z > 2, jnp.where(z > 2, z, z + 1)), x[0], range(9))

    [x, *_] = inputs(0)
    np.testing.assert_array_equal(with_frames_last(jax.jit(until_done), [x]), x[0] + 3)
    assert "while" in str(jax.make_jaxpr(lambda x: frames_last.over_frames(marked, x))(x))
