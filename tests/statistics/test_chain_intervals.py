"""The intervals of chains, on chains that NumPy plays for many seeds at once."""

import jax
import numpy as np
import pytest
from numpy_chains import covers, measured, queue, queues_mean
from support import first_is_quick

from omamrc_jax._statistics.chains import ChainTally
from omamrc_jax._statistics.segments import Segments
from omamrc_jax._statistics.windows import ChainShape

SEEDS, CHAINS, LENGTH = 1000, 16, 200


def gains(correlation, chains=CHAINS):
    generator = np.random.default_rng(0)
    found = np.empty((LENGTH, SEEDS, chains), np.float32)
    gain = 0
    for step in range(LENGTH):
        kept = correlation * bool(step)
        fresh = generator.standard_normal((2, SEEDS, chains), np.float32)
        gain = kept * gain + (1 - kept**2) ** 0.5 * fresh
        found[step] = (gain**2).mean(axis=0)
    return found


def two_schemes(faded, chances, correlation, has_memory):
    steps = ((*(gain < -np.log1p(-each) for each in chances), gain) for gain in faded)
    return measured(steps, has_memory, chain_length=LENGTH, warm_up=0, frame_correlation=correlation)


def assert_holds(estimate, truth, is_common=False):
    assert np.mean(covers(estimate, truth)) >= 0.92
    assert not is_common or np.mean(estimate.high - estimate.low) <= 1.35 * 2 * 1.96 * estimate.value.std()


@pytest.mark.parametrize(
    ("correlation", "has_memory"),
    first_is_quick([(0.9, True), (0, False), (0, True), (0.9, False), (0.99, False)]),
)
def test_they_cover_common_and_rare_outages_and_their_differences(correlation, has_memory):
    faded = gains(correlation)
    for outage in (0.5, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-5):
        first, second = two_schemes(faded, (outage, outage / 2), correlation, has_memory)
        is_common = outage >= (0.5 if correlation > 0.9 else 0.1)
        columns = first.columns()
        assert_holds(columns["common_outage"], outage, is_common)
        assert_holds(columns["throughput"], 1 - outage, is_common)
        assert_holds(second.minus(first, "throughput"), outage / 2, is_common)
    assert_holds(columns["extra"], 1, True)


@pytest.mark.parametrize("chains", first_is_quick([16, 64]))
def test_they_cover_a_difference_that_is_zero_in_most_chains(chains):
    faded = gains(0.9999, chains)
    for chances in ((0.5, 0.45), (0.1, 0.05), (0.1, 0.09), (0.03, 0.015), (0.01, 0.005)):
        first, second = two_schemes(faded, chances, 0.9999, has_memory=False)
        assert_holds(second.minus(first, "throughput"), np.subtract(*chances))
        assert_holds(first.minus(second, "throughput"), -np.subtract(*chances))


@pytest.mark.parametrize("load", first_is_quick([0.4, 0.8]))
def test_they_cover_the_mean_of_a_queue(load):
    [found] = measured(queue(load, (SEEDS, CHAINS)), chain_length=LENGTH, warm_up=300)
    assert_holds(found.columns()["extra"], queues_mean(load), True)


def test_the_tallies_of_some_chains_add_up_to_that_of_all():
    generator = np.random.default_rng(0)
    shape = ChainShape(LENGTH, 30)
    count = len(shape.segments)
    sums = Segments(
        shape, generator.integers(5, size=(count, 1, 3, CHAINS)), generator.normal(size=(count, 1, 2, CHAINS))
    )
    extrema = generator.normal(size=(count, 1, 2, 2, CHAINS))
    first, second, both = (
        ChainTally.of(sums.of_chains(chains), extrema[..., chains].max(axis=-1), sums.of_chains(chains))
        for chains in (slice(5), slice(5, None), slice(None))
    )
    added, whole = (jax.tree.leaves([each.parts[:5], each.history.parts]) for each in (first + second, both))
    assert len(added) == 9
    for ours, theirs in zip(added, whole, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
