"""Each link follows its own law, in frames, in chains, and in all that draws them."""

import json

import jax
import numpy as np
import pytest
from scipy import special, stats
from support import DATA, SIGMAS, assert_proportion, draws_of, random_channels, run, standard_error

import omamrc_jax as omamrc
from omamrc_jax._design.placement import Space
from omamrc_jax._scenario.links import link_table_db
from omamrc_jax.gym import OmamrcVectorEnv

pytestmark = pytest.mark.slow
RELAY = {"sources": 1, "relays": 1, "max_rounds": 2, "snr_db": 0, "strategies": "strategy2"}
LINKS = {"source_relay": (0, 0), "source_destination": (0, 1), "relay_destination": (1, 1)}
FRAMES = 40_000


def table(*values):
    return dict(zip(LINKS, values, strict=True))


def rician(k):
    return stats.ncx2(2, 2 * k, scale=1 / (2 * (k + 1))) if k else stats.expon()


def gains(**keys):
    """Each link's, as (frames, times)."""
    snr = np.asarray(
        omamrc.draw_frames(jax.random.key(0), omamrc.Scenario(**RELAY, **keys), FRAMES).snr, float
    )
    return [snr[0, :, :, sender, receiver] for sender, receiver in LINKS.values()]


def assert_correlation(first, second, k, rho):
    """That of the power gains, if the scattered parts have the correlation `rho`."""
    expected = (rho**2 + 2 * k * rho) / (1 + 2 * k)
    assert abs(np.corrcoef(first, second)[0, 1] - expected) < SIGMAS * 1.5 / len(first) ** 0.5


@pytest.mark.parametrize(
    ("key", "values", "law", "correlations"),
    [
        ("rician_k", (7, 0, 2), rician, (0.9, 0.5, 1)),
        ("nakagami_m", (4, 0.5, 1.5), lambda m: stats.gamma(m, scale=1 / m), (0, 1, 0)),
        (None, (0, 0, 0), rician, (1, 0.8, 0)),
    ],
)
def test_each_link_has_its_law_and_its_correlation_in_every_round(key, values, law, correlations):
    drawn = gains(**{key: table(*values)} if key else {}, time_correlation=table(*correlations))
    for link, value, rho in zip(drawn, values, correlations, strict=True):
        assert min(stats.kstest(time, law(value).cdf).pvalue for time in link.T) > 1e-4
        assert_correlation(link[:, 0], link[:, 2], value, rho**2)
        assert (link[:, 0] == link[:, 2]).all() == (rho == 1)


def test_each_link_has_its_shadowing_and_the_others_keep_their_gains():
    for shaded, plain, sigma in zip(gains(shadowing_db=table(8, 0, 3)), gains(), (8, 0, 3), strict=True):
        decibels = 10 * np.log10(shaded / plain)[:, 0]
        assert stats.kstest(decibels / sigma, "norm").pvalue > 1e-4 if sigma else not decibels.any()


@pytest.mark.parametrize("key", ["rician_k", "nakagami_m"])
def test_a_link_of_a_table_draws_as_under_its_number(key):
    mixed = gains(**{key: table(3, 1, 2)})
    for at, value in enumerate((3, 1, 2)):
        alone = gains(fading=key.partition("_")[0], **{key: value})[at]
        assert np.isclose(mixed[at], alone, rtol=1e-4).mean() > 0.999  # rounding may reject another draw


@pytest.mark.parametrize("factors", [None, (6, 0, 2)])
def test_each_link_of_a_chain_has_its_correlation(factors):
    keys = {"rician_k": table(*factors)} if factors else {}
    correlations = (0.9, 0, 0.6)
    scenario = omamrc.Scenario(
        **RELAY, **keys, frame_correlation=table(*correlations), chain_length=200, frames=200 * 256
    )
    drawn = draws_of(scenario).gains.reshape(200, 256, 2, 2)[..., *zip(*LINKS.values(), strict=True)]
    for link, k, rho in zip(np.moveaxis(drawn, -1, 0), factors or (0, 0, 0), correlations, strict=True):
        assert stats.kstest(link[::40].ravel(), rician(k).cdf).pvalue > 1e-4
        assert_correlation(link[::20].ravel(), link[1::20].ravel(), k, rho)


def test_frames_that_end_in_phase_one_have_the_shadowing_of_the_direct_links(cpu_program):
    keys = {"sources": 2, "relays": 1, "max_rounds": 0, "snr_db": 0, "strategies": "strategy1"}
    [row] = run(**keys, shadowing_db={"source_destination": [8, 0], "source_relay": 3}).rows
    assert_proportion(row["outage_s1"], 0.5921, row["frames"])  # by quadrature
    assert_proportion(row["outage_s2"], 1 - np.exp(-1), row["frames"])


def test_a_slope_has_its_own_links_m():
    scenario = omamrc.Scenario(**RELAY | {"sources": 2, "relays": 0, "max_rounds": 0})
    slopes = omamrc.sensitivity(scenario.replace(nakagami_m={"source_destination": [3, 0.5]}))
    for source, m in enumerate((3, 0.5)):
        exact = np.log(10) / 10 * stats.gamma(m, scale=1 / m).pdf(1) / 2
        value, high = (slopes[name][0, source, 0] for name in ("throughput", "throughput_high"))
        assert abs(value - exact) < SIGMAS * (high - value) / 1.96 < 0.05 * exact


def test_the_ascent_weighs_each_link_by_its_own_m():
    places = {"source_positions": "0,0", "relay_positions": "0.5,0", "destination_position": "1.5,0"}
    keys = RELAY | places | {"max_rounds": 1, "alpha": 1, "rates": 2, "snr_db": 5, "path_loss_exponent": 3}
    scenario = omamrc.Scenario(**keys, nakagami_m={"source_relay": 4})
    climbed = omamrc.optimize(scenario, "relay_positions", starts=2, effort=0.3, report=bool)
    grid = omamrc.simulate(scenario.replace(vary={"relay_positions.1.x": "0.6:0.025:0.9"})).rows
    assert omamrc.simulate(climbed).rows[0]["throughput"] > 0.995 * max(row["throughput"] for row in grid)


def test_a_relay_is_pulled_by_each_links_own_exponent():
    places = {"source_positions": "0,0", "relay_positions": "1,1; 2,-1", "destination_position": "3,0"}
    exponents = table([2, 3], 4, [2.5, 5]) | {"relay_relay": [[0, 2], [6, 0]]}
    scenario = omamrc.Scenario(**RELAY | {"relays": 2}, **places, path_loss_exponent=exponents)
    space, slopes = Space(scenario, 0.1, False), np.array([[1, 2, 3], [0, 4, 5], [6, 0, 7.0]])

    def worth(relays):
        return (
            np.nan_to_num(link_table_db(scenario.replace(relay_positions=relays)), neginf=0).ravel()
            @ slopes.ravel()
        )

    given = space.given.relays
    moved = [(worth(given + step) - worth(given - step)) / 2e-5 for step in 1e-5 * np.eye(4).reshape(4, 2, 2)]
    np.testing.assert_allclose(space.gradient(space.given, slopes).relays.ravel(), moved, rtol=1e-5)


@pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning")
def test_a_search_finds_the_least_m_of_one_link_with_no_further_compilation():
    scenario = omamrc.Scenario(**RELAY | {"max_rounds": 0, "snr_db": 10}, nakagami_m={"source_relay": 2})
    name = "nakagami_m.source_destination"
    best = omamrc.optimize(scenario, {name: (0.6, 4)}, minimize=name, limits={"outage_s1": 0.02}, report=bool)
    m = best.nakagami_m.source_destination
    assert best.nakagami_m.source_relay == 2
    assert special.gammainc(m, m / 10) < 0.02 < special.gammainc(0.97 * m, 0.97 * m / 10)


def test_the_gym_draws_each_links_law():
    scenario = omamrc.Scenario(**RELAY, rician_k=table(0, 0, 7))
    observation, _ = OmamrcVectorEnv(scenario=scenario, num_envs=4000).reset(seed=0)
    assert stats.kstest(2.0 ** observation["direct"][:, 1] - 1, rician(7).cdf).pvalue > 1e-4


def test_a_policy_trusts_each_node_by_its_own_correlation(tmp_path):
    keys = RELAY | {"csi": "outdated", "time_correlation": table(1, 0.5, 1)}
    policy = omamrc.train(omamrc.Scenario(**keys), effort=1e-4)
    omamrc.save_policy(policy, tmp_path / "policy.npz")
    loaded = omamrc.load_policy(tmp_path / "policy.npz")
    assert loaded == policy and loaded.foresight.trust == (0.25, 1)
    ours, naive = run(**keys | {"strategies": [loaded, "strategy2"]}, frames=1e5).rows
    assert ours["throughput"] > naive["throughput"] - SIGMAS * standard_error(naive, "throughput")


@pytest.mark.filterwarnings("ignore:policy_v3 was trained")
def test_a_policy_of_version_3_decides_as_it_did_on_any_network():
    for relays, nodes in json.loads((DATA / "policy_v3_nodes.json").read_text(encoding="utf-8")).items():
        trace = omamrc.replay(random_channels(0, 100, 2, int(relays)), strategy=DATA / "policy_v3.npz")
        assert trace.nodes.tolist() == nodes


def test_phases_from_the_frames_key_make_a_coherent_sum_exact():
    @omamrc.protocol
    def together(frame):
        phases = jax.random.uniform(frame.key, (2,), maxval=2 * np.pi)
        amplitudes = frame.snr[0, :, -1] ** 0.5
        power = (amplitudes @ jax.numpy.cos(phases)) ** 2 + (amplitudes @ jax.numpy.sin(phases)) ** 2
        return frame.state.outcome(lost=power < 1)

    [row] = run(**RELAY | {"strategies": [together]}, frames=1e5).rows
    assert_proportion(row["lost"], 1 - np.exp(-1 / 2), 1e5)  # the sum is Rayleigh again
