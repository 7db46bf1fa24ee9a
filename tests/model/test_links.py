"""Modulations, fading laws, back-offs and geometry."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import ONE_LINK, SIGMAS, assert_proportion, first_is_quick, run, standard_error, then_exhaustive

import omamrc_jax as omamrc
from omamrc_jax._model.information import Modulation, gaussian_information
from omamrc_jax._model.sampling.fading import exponential_from_bits
from omamrc_jax._scenario.links import link_table_db

DIRECT = ONE_LINK | {"frames": 400_000}
GENERATOR = np.random.default_rng(0)
MEASURED = GENERATOR.exponential(size=10_000)


def test_gaussian_information_is_a_logarithm():
    snr = np.logspace(-30, 35, 20_001).astype(np.float32)
    np.testing.assert_allclose(gaussian_information(snr), np.log1p(snr.astype(float)) / np.log(2), rtol=3e-7)


def test_both_tails_of_the_fading_go_far_past_2_to_the_minus_23():
    high, low = np.uint32([0, 0, 1, 2**31, 2**31 + 2**20]), np.uint32([0, 2**20, 0, 0, 0])
    tails = np.array([2.0**-65, 2.0**-44, 2.0**-32, 2.0**-65, 2.0**-12])
    expected = np.r_[-np.log1p(-tails[:3]), -np.log(tails[3:])]
    np.testing.assert_allclose(
        exponential_from_bits(jnp.asarray(high), jnp.asarray(low)), expected, rtol=1e-6
    )


def information_by_quadrature(name, snr):
    """h(Y) − h(noise), by the trapezoid rule; the product fits Gauss–Hermite values."""
    size = {"bpsk": 2, "qpsk": 4, "8psk": 8}.get(name) or int(name.removesuffix("qam"))
    grid = np.linspace(-6, 6, 121)
    if "qam" in name:  # two real alphabets
        levels = np.arange(size**0.5) - (size**0.5 - 1) / 2
        points, noise, copies = levels / np.sqrt(2 * np.mean(levels**2)), grid, 2
    else:
        points, noise, copies = (
            np.exp(2j * np.pi * np.arange(size) / size),
            (grid[:, None] + 1j * grid).ravel(),
            1,
        )
    weights = special.softmax(-(np.abs(noise) ** 2))
    gaps = np.sqrt(snr) * (points[:, None, None] - points[None, :, None])
    surprise = special.logsumexp(np.abs(noise) ** 2 - np.abs(gaps + noise) ** 2, axis=1) / np.log(2)
    return np.log2(size) - copies * np.mean(surprise @ weights)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"])
def test_modulations_match_quadrature(name):
    snr = 10 ** (np.r_[-30, -20, -10:35:1.5, 45, 60] / 10)
    expected = [information_by_quadrature(name, value) for value in snr]
    np.testing.assert_allclose(Modulation(name)(jnp.float32(snr)), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "snr_db", "bits"), [("qpsk", 0.187, 1), ("16qam", 5.118, 2), ("64qam", 9.006, 3)]
)
def test_known_thresholds(name, snr_db, bits):
    assert float(Modulation(name)(jnp.float32(10 ** (snr_db / 10)))) == pytest.approx(bits, abs=1e-3)


@pytest.mark.slow
def test_no_snr_carries_a_whole_alphabet():
    assert run(**DIRECT, modulation="qpsk", rates=2, snr_db=100).rows[0]["common_outage"] == 1


def backed_off_threshold():
    """The SNR at which C − √(V/n)·Q⁻¹(ε) is 1 bit, for n = 100 and ε = 0.001."""
    return optimize.brentq(
        lambda s: np.log(1 + s) - np.sqrt((1 - (1 + s) ** -2) / 100) * stats.norm.isf(1e-3) - np.log(2), 1, 9
    )


@pytest.mark.parametrize(
    ("keys", "outage_at"),
    first_is_quick(
        [
            ({"fading": "rician", "rician_k": 4}, lambda snr: stats.ncx2.cdf(2 * 5 / snr, 2, 2 * 4)),
            ({"fading": "rician", "rician_k": 0}, lambda snr: stats.expon.cdf(1 / snr)),
            ({"fading": "nakagami", "nakagami_m": 0.5}, lambda snr: special.gammainc(0.5, 0.5 / snr)),
            ({"fading": "nakagami", "nakagami_m": 2.7}, lambda snr: special.gammainc(2.7, 2.7 / snr)),
            ({"power_db": -3}, lambda snr: stats.expon.cdf(10**0.3 / snr)),
            ({"fading": lambda key, shape: jnp.ones(shape)}, lambda snr: float(snr < 1)),
            ({"snr_gap_db": 3}, lambda snr: stats.expon.cdf(10**0.3 / snr)),
            ({"modulation": "qpsk"}, lambda snr: stats.expon.cdf(10**0.0187 / snr)),
            (
                {"blocklength": 100, "block_error": 1e-3},
                lambda snr: stats.expon.cdf(backed_off_threshold() / snr),
            ),
            ({"modulation": lambda snr: jnp.log2(1 + snr) / 2}, lambda snr: stats.expon.cdf(3 / snr)),
            (
                {"fading": lambda key, shape: 2 * jax.random.uniform(key, shape)},
                lambda snr: min(1, 0.5 / snr),
            ),
            ({"harq": "chase", "max_rounds": 2}, lambda snr: stats.expon.cdf(1 / 3 / snr)),
            ({"harq": "single-user", "max_rounds": 2}, lambda snr: stats.expon.cdf((2**0.5 - 1) / snr)),
            (
                {"source_positions": [[3, 4]], "destination_position": [3, 2], "path_loss_exponent": 3},
                lambda snr: stats.expon.cdf(2**3 / snr),
            ),
        ]
    ),
)
def test_outage_of_one_link(keys, outage_at):
    for row in run(**DIRECT | keys, snr_db="-5,0,6,15").rows:
        assert_proportion(row["common_outage"], outage_at(10 ** (row["snr_db"] / 10)), row["frames"])


@pytest.mark.slow
def test_a_chase_round_lasts_a_full_slot():
    with pytest.warns(omamrc.SimulationWarning, match="alpha is 1"):
        [row] = run(**DIRECT | {"max_rounds": 2}, harq="chase", alpha=0.5, snr_db=0).rows
    assert row["throughput"] == pytest.approx((1 - row["common_outage"]) / (1 + row["mean_rounds"]))


def test_geometry_gives_the_table_of_its_distances():
    scenario = omamrc.Scenario(
        sources=1,
        relays=2,
        source_positions="0",
        relay_positions="1; 11",
        destination_position=101,
        path_loss_exponent=2,
    )
    distances = np.array([[1, 11, 101], [np.inf, 10, 100], [10, np.inf, 90]])
    np.testing.assert_allclose(link_table_db(scenario), -20 * np.log10(distances))


def test_link_tables_have_a_row_per_sender():
    links = {
        "source_relay": [[1, 2]],
        "source_destination": 3,
        "relay_relay": [[99, 4], [5, 99]],
        "relay_destination": [6, 7],
    }
    table = link_table_db(omamrc.Scenario(sources=1, relays=2, links=links))
    assert table.tolist() == [[1, 2, 3], [-np.inf, 4, 6], [5, -np.inf, 7]]


@pytest.mark.parametrize("wrap", then_exhaustive([jax.jit, lambda inner: inner]), ids=["nested", "plain"])
@pytest.mark.slow
def test_a_function_that_changes_is_compiled_again(cpu_program, wrap):
    table = np.ones(5000, np.float32)

    def information(snr):
        return wrap(lambda snr: jnp.minimum(snr, jnp.asarray(table.copy()).min()))(snr)

    assert run(**DIRECT, modulation=information, snr_db=100).rows[0]["common_outage"] == 0
    table[2500] = 0.5
    assert run(**DIRECT, modulation=information, snr_db=100).rows[0]["common_outage"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fading": jax.random.normal}, "fading: .*negative"),
        ({"fading": lambda key, shape: jnp.ones(3)}, "fading: .*shape"),
        ({"modulation": lambda snr: np.log2(1 + snr)}, "modulation: .*cannot be traced"),
        ({"modulation": jnp.log2}, "modulation: .*negative"),
        ({"fading": lambda key, shape: np.random.exponential(size=shape)}, "fading: .*key .*channels"),
        ({"fading": lambda key, shape: GENERATOR.exponential(size=shape)}, "fading: .*key .*channels"),
        (
            {"fading": lambda key, shape: np.random.default_rng(0).exponential(size=shape)},
            "fading: .*channels",
        ),
        ({"fading": lambda key, shape: MEASURED[: shape[-1]].reshape(shape)}, "fading: .*channels"),
        (
            {
                "fading": lambda key, shape: (
                    omamrc.rayleigh(key, shape) * np.float32(MEASURED[: shape[-1]].reshape(shape))
                )
            },
            "fading: .*channels",
        ),
        ({"modulation": lambda snr: snr * random.random()}, "modulation: .*generator"),
        ({"max_rounds": 1, "strategies": [lambda known: random.randrange(1)]}, "strategies: .*known.key"),
        (
            {"max_rounds": 1, "strategies": [lambda known: int(GENERATOR.random() > 2)]},
            "strategies: .*known.key",
        ),
    ],
)
def test_faulty_functions_are_refused(keys, message):
    with pytest.raises(omamrc.InputError, match=message):
        run(**DIRECT | keys)


@pytest.mark.slow
def test_a_law_may_give_anything_on_a_relays_link_to_itself(cpu_program):
    def law(key, shape):
        return omamrc.rayleigh(key, shape).at[1, 0].set(jnp.inf)

    keys = DIRECT | {"relays": 1, "max_rounds": 1, "snr_db": 0}
    assert run(**keys, fading=law).rows == run(**keys).rows


def test_a_nodes_power_is_added_to_every_link_that_leaves_it():
    table = link_table_db(omamrc.Scenario(sources=1, relays=2, power_db=[1, 2, 3], links={"relay_relay": 10}))
    assert table.tolist() == [[1, 1, 1], [-np.inf, 12, 2], [13, -np.inf, 3]]


@pytest.mark.parametrize(
    "keys", [{}, {"sampling": "importance"}, {"time_correlation": 0, "max_rounds": 1}], ids=str
)
@pytest.mark.slow
def test_shadowing_holds_through_the_frame(keys):
    """Two Chase rounds of independent fading add up to a gamma variate."""
    shade, weights = special.roots_hermitenorm(99)
    [row] = run(**DIRECT | keys, harq="chase", shadowing_db=8, snr_db=0).rows
    outage = np.average(
        special.gammainc(1 + keys.get("max_rounds", 0), 10 ** (-0.8 * shade)), weights=weights
    )
    assert "max_rounds" in keys or outage == pytest.approx(0.5921, abs=1e-4)
    assert abs(row["common_outage"] - outage) <= SIGMAS * standard_error(row, "common_outage") < 0.02
