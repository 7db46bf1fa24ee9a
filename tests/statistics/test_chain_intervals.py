"""The intervals of chains, on chains that NumPy plays for many seeds at once."""

import numpy as np
import pytest
from support import ONE_LINK

import omamrc_jax as omamrc
from omamrc_jax._results.measures import Features, Measures
from omamrc_jax._statistics.chains import ChainTally
from omamrc_jax._statistics.counts import Traits

SEEDS, CHAINS, LENGTH = 1000, 16, 200


def gains(correlation, steps=LENGTH):
    generator = np.random.default_rng(0)
    found = np.empty((steps, SEEDS, CHAINS), np.float32)
    gain = 0
    for step in range(steps):
        kept = correlation * bool(step)
        fresh = generator.standard_normal((2, SEEDS, CHAINS), np.float32)
        gain = kept * gain + (1 - kept**2) ** 0.5 * fresh
        found[step] = (gain**2).mean(axis=0)
    return found


def measured(outages, extra, correlation, has_memory):
    """A row for each seed. Each scheme has its outages on one link, and the first also an extra."""

    def halves(values, combine=np.sum):
        return np.stack([combine(half, axis=0) for half in np.split(values, 2)])

    whole = np.stack([halves(each) for lost in outages for each in (0 * lost, lost, lost)], axis=2)
    extrema = np.stack([halves(-extra, np.max), halves(extra, np.max)], axis=2)[:, :, :, None]
    tally = ChainTally.of(whole, halves(extra)[:, :, None], extrema, LENGTH)
    scenario = omamrc.Scenario(**ONE_LINK, chain_length=LENGTH, frame_correlation=correlation)
    features = Features.of(scenario)._replace(
        float_features=(("extra",), ()), traits=(Traits(has_memory=has_memory),) * 2
    )
    return [Measures(tally, features, at, np.ones((SEEDS, 1)), np.ones(SEEDS)) for at in range(len(outages))]


def assert_holds(estimate, truth, is_common):
    value, low, high = estimate
    assert np.mean((low <= truth) & (truth <= high)) >= 0.92
    assert not is_common or np.mean(high - low) <= 1.3 * 2 * 1.96 * value.std()


@pytest.mark.parametrize(
    ("correlation", "has_memory"),
    [
        (0.9, True),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [(0, False), (0, True), (0.9, False), (0.99, False)]
        ),
    ],
)
def test_they_cover_common_and_rare_outages_and_their_differences(correlation, has_memory):
    faded = gains(correlation)
    for outage in (0.5, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-5):
        outages = [faded < -np.log1p(-each) for each in (outage, outage / 2)]
        first, second = measured(outages, faded.astype(float), correlation, has_memory)
        is_common = outage >= (0.5 if correlation > 0.9 else 0.1)
        columns = first.columns()
        assert_holds(columns["common_outage"], outage, is_common)
        assert_holds(columns["throughput"], 1 - outage, is_common)
        assert_holds(second.minus(first, "throughput"), outage / 2, is_common)
        assert not first.is_unsettled().any()
    assert_holds(columns["extra"], 1, True)


def queue(arrival, warm_up):
    """A queue that a frame serves with the chance 1/2."""
    served = gains(0, warm_up + LENGTH) > np.log(2)
    arrived = np.random.default_rng(1).random(served.shape, np.float32) < arrival
    lengths = np.zeros(served.shape)
    for step in range(1, len(served)):
        lengths[step] = np.maximum(lengths[step - 1] - served[step], 0) + arrived[step]
    [found] = measured([~served[warm_up:]], lengths[warm_up:], 0, True)
    return found


@pytest.mark.parametrize("arrival", [0.2, pytest.param(0.4, marks=pytest.mark.slow)])
def test_they_cover_the_mean_of_a_queue(arrival):
    found = queue(arrival, warm_up=300)
    assert_holds(
        found.tally.interval(found.linearised("extra")), arrival * (1 - arrival) / (0.5 - arrival), True
    )
    assert not found.is_unsettled().any()


def test_an_overloaded_queue_is_unsettled():
    assert queue(0.7, warm_up=40).is_unsettled().all()


def test_the_tallies_of_some_chains_add_up_to_that_of_all():
    generator = np.random.default_rng(0)
    parts = (
        generator.integers(LENGTH // 2, size=(2, 1, 3, CHAINS)),
        generator.normal(size=(2, 1, 2, CHAINS)),
        generator.normal(size=(2, 1, 2, 2, CHAINS)),
    )
    first, second, both = (
        ChainTally.of(*(part[..., chains] for part in parts), LENGTH)
        for chains in (slice(5), slice(5, None), slice(None))
    )
    for added, whole in zip((first + second).parts, both.parts, strict=True):
        np.testing.assert_allclose(added, whole, rtol=1e-9)
