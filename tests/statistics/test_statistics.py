"""Estimates against closed forms and published values, and the honesty of their intervals."""

import numpy as np
import pytest
from support import SIGMAS, assert_covers, assert_proportion, run, standard_error

import omamrc_jax as omamrc

# η from benchmarks/frame_loop.c at 10^7 frames a point, rounded to four places.
BASELINE = {
    "strategy1": [0.1645, 0.3418, 0.5820, 0.7985, 0.9041],
    "strategy2": [0.1644, 0.3418, 0.5836, 0.7983, 0.9022],
    "strategy3": [0.1640, 0.3330, 0.5723, 0.7976, 0.9032],
    "reference1": [0.0159, 0.1554, 0.5131, 0.7989, 0.9054],
    "upper-bound": [0.1670, 0.3553, 0.6099, 0.8132, 0.9063],
}
ALONE = {"sources": 1, "relays": 0, "max_rounds": 1, "strategies": "strategy2"}


def rayleigh_outage(rate, snr_db):
    return -np.expm1(-(2.0**rate - 1) / 10 ** (snr_db / 10))


def test_the_c_baselines_values():
    result = run(snr_db="-6:3:6", frames=2e6)
    for strategy, expected in BASELINE.items():
        curve = result.curve(strategy)
        error = standard_error(curve, "throughput") * np.sqrt(1 + 2e6 / 1e7)
        assert np.all(np.abs(curve["throughput"] - expected) <= SIGMAS * error + 5e-5)


def test_outage_without_retransmissions():
    rates, offsets = np.array([0.5, 1, 3]), np.array([2, -4, 9])
    for row in run(
        max_rounds=0,
        rates=rates,
        links={"source_destination": offsets},
        snr_db="-5,10",
        strategies="strategy1",
    ).rows:
        outages = rayleigh_outage(rates, row["snr_db"] + offsets)
        for source, outage in enumerate(outages, start=1):
            assert_proportion(row[f"outage_s{source}"], outage, 1e6)
        assert_proportion(row["common_outage"], 1 - np.prod(1 - outages), 1e6)
        assert abs(row["throughput"] - rates @ (1 - outages) / 3) <= SIGMAS * standard_error(
            row, "throughput"
        )


@pytest.mark.slow
def test_the_chance_that_phase_one_is_enough():
    [row] = run(max_rounds=1, snr_db=4, strategies="strategy2").rows
    assert_proportion(1 - row["mean_rounds"], (1 - rayleigh_outage(1, 4)) ** 3, 1e6)


def test_extreme_snrs_give_their_limits():
    result = run(snr_db="-inf,-100,100,300", rates=[1, 2, 4.5], frames=5000)
    for row in result.rows:
        assert not any(value != value for value in row.values())
        expected = (2.5, 0, 0) if row["snr_db"] > 0 else (0, 3, 1)
        assert (row["throughput"], row["mean_rounds"], row["common_outage"]) == expected
        assert row["throughput_low"] < row["throughput_high"]
        assert row["common_outage_high"] >= 3 / 5000  # the rule of three


def test_dead_direct_links_leave_the_relays():
    links = {"source_destination": "-inf"}
    for row in run(snr_db=100, links=links, frames=5000).rows:
        assert (row["throughput"], row["mean_rounds"]) == (3 / 3.5, 1)


@pytest.mark.slow
def test_intervals_cover_a_closed_form():
    # One source alone: its round adds α·I, so it fails when (1 + α)·I < R.
    rows = [run(**ALONE, snr_db="0,12,20", frames=600, seed=seed).rows for seed in range(600)]
    for point in zip(*rows, strict=True):
        rounds, outage = (rayleigh_outage(rate, point[0]["snr_db"]) for rate in (1, 1 / 1.5))
        truths = {
            "throughput": (1 - outage) / (1 + rounds / 2),
            "mean_rounds": rounds,
            "common_outage": outage,
        }
        for column, truth in truths.items():
            assert_covers([row[f"{column}_low"] <= truth <= row[f"{column}_high"] for row in point])


@pytest.mark.slow
def test_paired_intervals_cover_and_are_narrower():
    keys = {"strategies": "strategy1,strategy3", "snr_db": 0}
    truth = run(**keys, frames=1e7, seed=10**6).difference("strategy1", "strategy3")["difference"]
    results = [run(**keys, frames=5000, seed=seed) for seed in range(400)]
    pairs = [result.difference("strategy1", "strategy3") for result in results]
    assert_covers([(pair["difference_low"] <= truth <= pair["difference_high"]).item() for pair in pairs])
    assert standard_error(pairs[0], "difference") < standard_error(results[0].rows[0], "throughput") / 2
    assert results[0].rows[1]["shortfall_low"] == pairs[0]["difference_low"]


def test_importance_sampling_reaches_a_closed_form_far_below_float32s_floor():
    for row in run(**ALONE, snr_db="0,30,100,200", frames=1e5, sampling="importance").rows:
        error = standard_error(row, "common_outage")
        assert abs(row["common_outage"] - rayleigh_outage(1 / 1.5, row["snr_db"])) <= SIGMAS * error
        assert error < 0.01 * row["common_outage"]


@pytest.mark.slow
def test_importance_sampling_agrees_with_plain_sampling():
    keys = {"strategies": "strategy1", "snr_db": "-3,4,9", "rates": [1, 1.5, 0.5]}
    for plain, tilted in zip(
        run(**keys, frames=5e6).rows, run(**keys, frames=2e5, sampling="importance", seed=1).rows, strict=True
    ):
        for column in ("throughput", "mean_rounds", "common_outage", "outage_s2"):
            error = np.hypot(standard_error(plain, column), standard_error(tilted, column))
            assert abs(plain[column] - tilted[column]) <= SIGMAS * error


@pytest.mark.slow
def test_importance_sampling_finds_the_diversity_order():
    # Every cut of a source has L + 1 = 4 links, so far out the outage falls 10^4-fold in 10 dB.
    near, far = run(strategies="strategy1", snr_db="30,40", frames=3e5, sampling="importance").rows
    errors = [standard_error(row, "common_outage") / row["common_outage"] for row in (near, far)]
    assert 1.96 * errors[0] < 0.05
    assert abs(np.log(near["common_outage"] / far["common_outage"] / 1e4)) <= SIGMAS * sum(errors)


@pytest.mark.slow
def test_too_few_weighted_frames_warn():
    with pytest.warns(omamrc.SimulationWarning, match="weights"):
        [row] = run(strategies="strategy1", snr_db=30, frames=300, sampling="importance").rows
    assert row["status"] == "unreliable"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*importance weights")
def test_an_outage_that_the_mixture_misses_is_not_given_a_confident_interval():
    keys = {"relays": 6, "max_rounds": 2, "strategies": "strategy2", "snr_db": 30, "sampling": "importance"}
    with pytest.warns(omamrc.SimulationWarning, match="use the lower SNRs"):
        [row] = run(**keys, frames=1e5).rows
    # Six failed links, each of chance 10^-3, can mislead Strategy 2, where a cut needs seven.
    assert row["status"] == "unreliable" and row["common_outage_high"] > 1e-17


def gaps(frames, seeds):
    keys = {"sources": 2, "relays": 2, "max_rounds": 2, "rates": [1.4, 0.7], "snr_db": 12}
    names = "strategy1,strategy2,strategy3,upper-bound,lookahead"
    return [
        run(**keys, strategies=names, frames=frames, seed=seed).gap_closed("lookahead")[0] for seed in seeds
    ]


@pytest.mark.exhaustive
@pytest.mark.parametrize("frames", [1e4, 3e5])
def test_the_interval_of_the_gap_closed_covers_where_events_are_few(frames):
    [truth], found = gaps(1e8, [10**6]), gaps(frames, range(150))
    assert truth.high - truth.low < 0.1
    # Where no gap was seen there is no share, and nothing is claimed.
    claimed = [each for each in found if np.isfinite(each.value)]
    assert len(claimed) > 50
    assert_covers([each.low <= truth.value <= each.high for each in claimed], most=1)
