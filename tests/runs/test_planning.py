"""Slow link adaptation."""

import numpy as np
import pytest
from support import SIGMAS, run, standard_error

import omamrc_jax as omamrc
from omamrc_jax._results.result import record_of

CHOICES = np.arange(0.5, 4, 0.5)
OFFSETS = np.array([0, 6, 11])
# Without retransmissions each source is alone, and its outage has a closed form.
UNCOUPLED = {
    "max_rounds": 0,
    "links": {"source_destination": OFFSETS},
    "strategies": "strategy1",
    "snr_db": 1,
    "rate_choices": CHOICES,
    "frames": 100_000,
}
OUTAGES = -np.expm1(-(2 ** CHOICES[None] - 1) / 10 ** ((OFFSETS[:, None] + 1) / 10))
GOODPUT = CHOICES * (1 - OUTAGES)


def rates_of(row):
    return [row[f"rate_s{source}"] for source in (1, 2, 3)]


def test_the_common_rate_is_the_best_one():
    assert rates_of(run(**UNCOUPLED).rows[0]) == [CHOICES[GOODPUT.sum(axis=0).argmax()]] * 3


@pytest.mark.parametrize("search", ["full", "best-response"])
@pytest.mark.parametrize(
    ("limits", "allowed"),
    [
        ({}, OUTAGES <= 1),
        ({"max_outage": [0.3, 0.2, 0.15]}, np.less_equal(OUTAGES, [[0.3], [0.2], [0.15]])),
        ({"min_rate": [2, 0, 0]}, np.greater_equal(CHOICES, [[2], [0], [0]])),
    ],
)
def test_each_source_gets_its_best_allowed_rate(search, limits, allowed):
    [row] = run(**UNCOUPLED, **limits, adaptation="per-source", rate_search=search).rows
    assert rates_of(row) == CHOICES[(GOODPUT * allowed).argmax(axis=1)].tolist()
    assert row["status"] == "ok"


def test_an_infeasible_point_says_so_and_has_no_numbers(tmp_path):
    with pytest.warns(omamrc.SimulationWarning, match="max_outage"):
        result = run(**UNCOUPLED | {"snr_db": "1,30"}, max_outage=0.01)
    infeasible, feasible = result.rows
    assert infeasible["status"] == "infeasible" and "throughput" not in infeasible
    assert feasible["outage_s1_low"] <= 0.01
    for name in ("result.csv", "result.json"):
        result.save(tmp_path / name)
        assert omamrc.load_result(tmp_path / name).rows == result.rows


def test_a_limit_broken_on_the_reported_frames_is_flagged():
    result = run(**UNCOUPLED, max_outage=0.9)
    record = record_of(result, "the test")
    stricter = type(record)(record.scenario.replace(max_outage=0.01), record.points, {}, {})
    assert [row["status"] for row in stricter.rows()] == ["over-limit"]


@pytest.mark.slow
def test_the_envelope_is_not_biased_upward():
    # Rates so close that choosing among them on the reported frames would pick the luckiest.
    keys = UNCOUPLED | {"rate_choices": "1.5:0.05:2.5", "frames": 30, "planning_frames": 30}
    errors = []
    for seed in range(300):
        [row] = run(**keys, seed=seed).rows
        rate = row["rate_s1"]
        errors.append(row["throughput"] - rate * np.exp(-(2**rate - 1) / 10 ** ((OFFSETS + 1) / 10)).mean())
    assert abs(np.mean(errors)) <= SIGMAS * np.std(errors) / np.sqrt(len(errors))


@pytest.mark.exhaustive
def test_best_response_is_within_half_a_percent_of_the_full_search():
    generator = np.random.default_rng(11)
    shapes = {"source_relay": (3, 3), "source_destination": 3, "relay_relay": (3, 3), "relay_destination": 3}
    for _ in range(20):
        links = {key: generator.uniform(-10, 15, shape) for key, shape in shapes.items()}
        keys = {
            "links": links,
            "snr_db": 0,
            "strategies": "strategy1",
            "rate_choices": CHOICES,
            "frames": 2e5,
        }
        full, climbed = (
            run(**keys, adaptation="per-source", rate_search=search, planning_frames=32_768).rows[0]
            for search in ("full", "best-response")
        )
        assert standard_error(full, "throughput") < 0.0025 * full["throughput"]
        assert climbed["throughput"] >= 0.995 * full["throughput"]
