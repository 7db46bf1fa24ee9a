"""The paired difference of two estimates that have no joint tally."""

import numpy as np
import pytest
from support import assert_covers

from omamrc_jax._statistics.estimates import Estimate, Z, proportion
from omamrc_jax._statistics.pairing import paired_difference


@pytest.mark.parametrize(("correlation", "batches"), [(0, 32), (0.9, 32), (0.999, 32), (0.99, 8), (-0.8, 32)])
def test_normal_errors_are_covered_by_an_interval_of_the_right_width(correlation, batches):
    covariance = np.array([[1, correlation], [correlation, 1]])
    draws = np.random.default_rng(0).multivariate_normal([1001, 1000], covariance, (2000, batches))
    reach = Z / batches**0.5
    found = [
        paired_difference(*(Estimate(mean, mean - reach, mean + reach) for mean in running[-1]), running)
        for running in draws.cumsum(axis=1) / np.arange(1, batches + 1)[:, None]
    ]
    assert_covers([each.low <= 1 <= each.high for each in found])
    widths = [each.high - each.value for each in found]
    assert np.median(widths) == pytest.approx(reach * (2 - 2 * correlation) ** 0.5, rel=0.2)


@pytest.mark.parametrize(("common", "further"), [(2, 1), (300, 1), (300, 3), (300, 40)])
def test_a_few_events_that_only_one_design_has_are_covered(common, further):
    generator, frames = np.random.default_rng(0), np.arange(1, 33)[:, None] * 10**5
    hits = []
    for _ in range(1000):
        events = generator.poisson([common / 32, further / 32], (32, 2)).cumsum(axis=0).cumsum(axis=1)
        both = proportion(events[-1], np.repeat(frames[-1], 2))
        found = paired_difference(both.at(1), both.at(0), events / frames)
        hits.append(found.low <= further / frames[-1, 0] <= found.high)
    assert_covers(hits, most=1)
