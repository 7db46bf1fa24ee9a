"""The tests of settling, on chains that NumPy plays for many seeds at once."""

from itertools import count, product

import numpy as np
import pytest
from numpy_chains import covers, measured, queue, queues_mean
from scipy import stats
from support import exhaustive, first_is_quick

from omamrc_jax._statistics.settling import Settling
from omamrc_jax._statistics.windows import ChainShape

SIZE = (100, 256)  # runs and chains


def outer_loop(size, up=0.0005):
    """It starts far too high. Its steps balance at an outage of 0.1."""
    generator = np.random.default_rng(0)
    rate = np.full(size, 2.5, np.float32)
    while True:
        lost = 10 * generator.standard_exponential(size, np.float32) < 2**rate - 1
        yield lost, rate
        rate = rate + np.where(lost, np.float32(-9 * up), np.float32(up))


def battery(size):
    """It starts empty, and walks up and down with the same chance, so its mean is half its capacity of 10."""
    generator = np.random.default_rng(0)
    charge = np.zeros(size, np.int32)
    while True:
        draw = generator.random(size, np.float32)
        charge = np.clip(charge + (draw < 0.25) - (draw > 0.75), 0, 10)
        yield charge == 0, charge


def assert_at_most(flags, share):
    assert stats.binomtest(int(flags.sum()), flags.size, share, "greater").pvalue > 0.01


def assert_seldom_wrong_and_ok(steps, column, truth, length, warm_up):
    [found] = measured(steps, chain_length=length, warm_up=warm_up)
    assert_at_most(~covers(found.columns()[column], truth) & (found.settling() == Settling.SETTLED), 0.15)


@pytest.mark.parametrize(
    ("load", "length", "warm_up"),
    [
        *first_is_quick([(0.9, 500, None), (0.9, 1000, None), (0.9, 10, 250), (0.5, 150, 0), (0.8, 50, 50)]),
        *exhaustive(product([0.5, 0.8, 0.9, 0.95], [10, 150, 2000], [None, 0, 20, 300, 1200])),
    ],
)
def test_a_queue_seldom_misses_its_mean_unflagged(load, length, warm_up):
    assert_seldom_wrong_and_ok(queue(load, SIZE), "extra", queues_mean(load), length, warm_up)


@pytest.mark.parametrize(("length", "warm_up"), first_is_quick([(50, None), (1, 20), (150, 150), (1000, 50)]))
def test_nor_do_an_outer_loop_and_a_battery(length, warm_up):
    assert_seldom_wrong_and_ok(outer_loop(SIZE), "common_outage", 0.1, length, warm_up)
    assert_seldom_wrong_and_ok(battery(SIZE), "extra", 5, length, warm_up)


def test_a_drift_in_the_outage_alone_is_found():
    steps = ((lost, 0 * rate) for lost, rate in outer_loop((20, 256), up=0.002))
    assert (measured(steps, chain_length=300)[0].settling() == Settling.DRIFTING).all()


def test_an_overloaded_queue_is_found_with_few_chains():
    assert (measured(queue(1.4, (200, 16)), chain_length=200)[0].settling() == Settling.DRIFTING).all()


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "length"), [(16, 200), (256, 1), (256, 60)])
def test_an_ample_warm_up_is_seldom_flagged(chains, length):
    [found] = measured(queue(0.4, (2000, chains)), chain_length=length, warm_up=120)
    assert_at_most(found.settling() != Settling.SETTLED, 1e-3)


@pytest.mark.parametrize(("length", "warm_up"), first_is_quick([(100, 20), (1, 100), (100, 0)]))
def test_rare_events_and_a_placement_for_each_chain_are_no_drift(length, warm_up):
    generator = np.random.default_rng(0)
    size = (500, 256)
    chance = 10 ** generator.uniform(-4, -2, (size[0], 1))
    place = generator.exponential(size=size) ** 2
    steps = ((generator.random(size, np.float32) < chance, place) for _ in count())
    assert_at_most(measured(steps, chain_length=length, warm_up=warm_up)[0].settling() > 0, 1e-3)


def round_robin(period):
    generator = np.random.default_rng(0)
    for frame in count():
        is_its_turn = np.full((10, 256), frame % period == 0)
        yield ~is_its_turn | (generator.random(is_its_turn.shape) < 0.1), 1.0 * is_its_turn


@pytest.mark.parametrize("period", [2, 3, 7, 12])
def test_a_cycle_passes_just_if_its_intervals_hold(period):
    for length, warm_up in product([99, 100, 84, 301, 420], [None, 101]):
        [found] = measured(round_robin(period), chain_length=length, warm_up=warm_up)
        is_settled = found.settling() == Settling.SETTLED
        columns = found.columns()
        assert covers(columns["extra"], 1 / period)[is_settled].all()
        assert np.sum(~covers(columns["throughput"], 0.9 / period) & is_settled) <= 3
        assert is_settled.all() or length % period


def test_a_cycle_is_told_from_a_drift():
    assert (measured(round_robin(3), chain_length=100)[0].settling() == Settling.CYCLING).all()


@pytest.mark.parametrize(
    ("length", "warm_up", "is_tested"),
    [(1, None, False), (9, None, False), (1, 0, False), (10, None, True), (1, 1, True)],
)
def test_chains_that_are_too_short_are_not_taken_to_be_settled(length, warm_up, is_tested):
    steps = ((np.zeros((1, 16), bool), np.ones((1, 16))) for _ in count())
    [found] = measured(steps, chain_length=length, warm_up=warm_up)
    assert found.settling() == (Settling.SETTLED if is_tested else Settling.UNTESTED)


def test_the_windows_lie_within_a_chain_of_any_shape():
    for length, warm_up in product([*range(1, 45), 10**7], [*range(25), 999, 10**7]):
        shape = ChainShape(length, warm_up)
        lengths = list(map(len, shape.parts))
        assert np.cumsum(lengths).tolist() == [part.stop for part in shape.parts]
        for some, total, most in (
            (lengths[: min(warm_up, 4)], warm_up, 4),
            (lengths[min(warm_up, 4) :], length, 20),
        ):
            assert (sum(some), len(some)) == (total, min(total, most)) and np.ptp(some or [0]) <= 1
        assert (shape.segments[0].start, shape.segments[-1].stop) == (0, shape.span)
        assert all(len(early) == len(late) for early, late, _ in shape.contrasts[:4])
