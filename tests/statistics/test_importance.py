"""Importance sampling under Rician and Nakagami fading, and with a protocol's own rates."""

import jax.numpy as jnp
import numpy as np
import pytest
from playing import playing
from scipy import optimize, special, stats
from support import SIGMAS, example, exhaustive, run, standard_error, then_exhaustive

import omamrc_jax as omamrc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning")]
OPPORTUNISTIC = {
    **{"sources": 1, "relays": 3, "max_rounds": 1, "alpha": 1, "rates": 2, "strategies": "strategy2"},
    **{"links": {"source_destination": -np.inf}, "sampling": "importance"},
}
SHADES = np.linspace(-12, 12, 2401)


def hop_outage(key, value, snr_db, shadowing_db):
    gain = 3 / 10 ** ((snr_db + shadowing_db * SHADES) / 10)
    if key == "rician_k":
        outage = stats.ncx2.cdf(2 * (value + 1) * gain, 2, 2 * value)
    else:
        outage = special.gammainc(value, value * gain)
    return np.average(outage, weights=stats.norm.pdf(SHADES))


def opportunistic(key, first, second, shadowing, outages):
    """The keys at whose SNRs the closed form has these `outages`."""

    def outage(snr_db):
        hops = (
            np.array([hop_outage(key, value, snr_db, sigma) for value in values])
            for values, sigma in zip((first, second), shadowing, strict=True)
        )
        one, other = hops
        return np.prod(one + other - one * other)

    return OPPORTUNISTIC | {
        key: {"source_relay": first, "relay_destination": second},
        "shadowing_db": dict(zip(("source_relay", "relay_destination"), shadowing, strict=True)),
        "snr_db": [optimize.brentq(lambda at, to=to: np.log(outage(at) / to), 0, 120) for to in outages],
    }


LAWS = [
    ("rician_k", [10, 3, 0], [7, 10, 5], (8, 0)),
    ("nakagami_m", [0.5, 2, 4], [4, 1, 4], (0, 0)),
    ("rician_k", [10] * 3, [10] * 3, (0, 0)),
    ("nakagami_m", [4] * 3, [4] * 3, (3, 6)),
]


@pytest.mark.parametrize(("key", "first", "second", "shadowing"), then_exhaustive(LAWS, 2))
def test_opportunistic_relaying_reaches_its_closed_form(key, first, second, shadowing):
    outages = (1e-9, 1e-12)
    for row, outage in zip(
        run(**opportunistic(key, first, second, shadowing, outages)).rows, outages, strict=True
    ):
        assert (
            abs(row["common_outage"] - outage)
            <= SIGMAS * standard_error(row, "common_outage")
            < 0.05 * outage
        )


@pytest.mark.parametrize(("key", "first", "second", "shadowing"), then_exhaustive(LAWS, 2))
def test_the_intervals_cover(key, first, second, shadowing):
    rows = run(
        **opportunistic(key, first, second, shadowing, [1e-10]), frames=2e4, vary={"seed": range(400)}
    ).rows
    assert np.mean([row["common_outage_low"] <= 1e-10 <= row["common_outage_high"] for row in rows]) >= 0.92


def test_the_line_of_sight_of_the_validation_page():
    validation = example("validation")
    case = validation.RARE_CASE
    [row] = run(**validation.SHARED | case.keys).rows
    first, second = (hop_outage("rician_k", k, 35, 0) for k in (10, 0))
    assert case.value == pytest.approx(first * (2 - first) * second * (2 - second))
    assert abs(row["common_outage"] - case.value) <= SIGMAS * standard_error(row, "common_outage")


@pytest.mark.parametrize(
    ("program", "keys"),
    [
        (
            "cpu",
            {"rician_k": {"source_relay": 2, "relay_destination": 9}, "shadowing_db": {"source_relay": 5}},
        ),
        ("gpu", {"nakagami_m": {"source_destination": [3, 0.6], "relay_destination": 2}, "harq": "chase"}),
        *exhaustive(
            [
                ("plain", {"fading": "rician", "rician_k": 1e4, "shadowing_db": 6, "modulation": "16qam"}),
                ("cpu", {"fading": "nakagami", "nakagami_m": 20, "max_rounds": 0, "relays": 0}),
            ]
        ),
    ],
)
def test_several_sources_agree_with_plain_sampling(program, keys):
    keys = {"sources": 2, "relays": 1, "strategies": "strategy1", "snr_db": "-1,3", "rates": [1, 1.4]} | keys
    with playing(program):
        tilted = run(**keys, frames=2e5, sampling="importance", seed=1).rows
    for plain, row in zip(run(**keys, frames=2e6).rows, tilted, strict=True):
        for column in ("throughput", "mean_rounds", "common_outage", "outage_s2"):
            error = np.hypot(standard_error(plain, column), standard_error(row, column))
            assert abs(plain[column] - row[column]) <= SIGMAS * error


def test_a_crowd_is_found_and_needs_more_effective_frames():
    """At m = 4 and 3 dB, nearly every outage has several sources that fail in phase 1."""
    keys = {"strategies": "strategy1", "fading": "nakagami", "nakagami_m": 4, "snr_db": 3}
    [plain], [row] = run(**keys, frames=8e6).rows, run(**keys, frames=1e6, sampling="importance").rows
    errors = [standard_error(each, "common_outage") for each in (plain, row)]
    assert abs(plain["common_outage"] - row["common_outage"]) <= SIGMAS * np.hypot(*errors)
    assert errors[1] < 0.03 * row["common_outage"]
    # These give each source an effective sample of some 200, which is enough only with no crowds.
    with pytest.warns(omamrc.SimulationWarning, match="10 times the frames"):
        run(**keys, frames=2.5e5, sampling="importance")


def test_a_protocols_own_rates_are_named_and_the_scenarios_rates_are_the_cure():
    @omamrc.protocol
    def multiplexing(frame):
        rates = 0.5 * jnp.log2(1 + frame.state.known.mean_snr[:1, -1])
        return frame.restart(rates=rates).outcome()

    keys = {"sources": 1, "relays": 0, "max_rounds": 0, "strategies": [multiplexing], "snr_db": 120}
    keys |= {"sampling": "importance", "frames": 1e5}
    with pytest.warns(omamrc.SimulationWarning, match="multiplexing sets its own rates.*Give the scenario"):
        run(**keys)
    [row] = run(**keys, rates=0.5 * np.log2(1e12)).rows
    assert abs(row["common_outage"] - 1e-6) <= SIGMAS * standard_error(row, "common_outage") < 1e-7
