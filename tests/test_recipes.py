"""Each recipe ends in a figure, and has its closed form on one link."""

import runpy
import sys
from functools import partial

import numpy as np
import pytest
from playing import playing
from scipy import special, stats
from support import ROOT, SIGMAS, assert_proportion, example, run, standard_error, then_exhaustive

import omamrc_jax as omamrc

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("as_users_run"),
    pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning"),
]
LINK = {"sources": 1, "relays": 0, "snr_db": 0, "frames": 2e5}
RECIPES = sorted((ROOT / "examples" / "recipes").glob("*.py"))


@pytest.fixture(params=then_exhaustive(["plain", "cpu"]))
def program(request):
    """A short run of a recipe plays the first, and a long one the second."""
    with playing(request.param):
        yield


def carries_less_than(rate):
    return -np.expm1(1 - 2.0**rate)


def assert_near(row, column, truth):
    assert abs(row[column] - truth) <= SIGMAS * standard_error(row, column) < 0.05 * truth


@pytest.mark.parametrize("path", RECIPES, ids=lambda path: path.stem)
def test_it_ends_in_a_figure_and_has_its_place_in_the_manual(tmp_path, monkeypatch, path):
    monkeypatch.chdir(tmp_path)
    frames = "16000" if path.stem in ("outer_loop", "bandit_regret") else "3000"  # for 16 chains
    monkeypatch.setattr(sys, "argv", [path.name, frames])
    with playing("plain"):  # as only the file is looked at
        runpy.run_path(str(path), run_name="__main__")
    assert (tmp_path / f"{path.stem}.png").read_bytes().startswith(b"\x89PNG")
    assert path.name in (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("always", [False, True])
def test_control_overhead(program, always):
    protocol = partial(example("recipes/control_overhead").with_overhead, grant=0.1, poll=0.2, always=always)
    fails = carries_less_than(1 / (1 + np.arange(4) / 2))
    polls = fails[:3].sum() if always else fails[1:].sum()  # or only before a round that will not be enough
    [row] = run(**LINK, strategies=[protocol]).rows
    assert_near(row, "throughput", (1 - fails[3]) / (1 + 0.6 * fails[:3].sum() + 0.2 * polls))


def test_feedback_errors(program):
    with_errors = example("recipes/feedback_errors").with_errors
    [row] = run(**LINK, max_rounds=1, strategies=[partial(with_errors, missed_nack=0.3)]).rows
    assert_near(row, "common_outage", 0.3 * carries_less_than(1) + 0.7 * carries_less_than(1 / 1.5))
    # A relay that surely decodes is the only way, so a frame fails just when its report is wrong.
    links = {"source_destination": "-inf", "source_relay": 100, "relay_destination": 100}
    [row] = run(
        **LINK | {"relays": 1}, max_rounds=1, links=links, strategies=[partial(with_errors, wrong_report=0.2)]
    ).rows
    assert_near(row, "common_outage", 0.2)


def test_multiple_antennas(program):
    law = example("recipes/multiple_antennas").combined
    [row] = run(**LINK, max_rounds=0, strategies="strategy1", fading=law, parameters={"antennas": 3}).rows
    assert_near(row, "common_outage", special.gammainc(3, 1))


@pytest.mark.parametrize(
    ("keys", "snr"), [({"max_rounds": 0}, 10**0.5), ({"max_rounds": 1, "harq": "chase"}, 2 * 10**0.5)]
)
def test_bler_table(program, keys, snr):
    [row] = run(**LINK | {"snr_db": 5}, **keys, strategies=[example("recipes/bler_table").real_code]).rows
    assert_near(
        row, "common_outage", 1 - 90.2514 ** (-1 / (3.4998 * snr)) * 3.4998 * snr / (1 + 3.4998 * snr)
    )


def test_unequal_rounds(program):
    protocol = partial(example("recipes/unequal_rounds").with_lengths, growth=4)
    [row] = run(**LINK, max_rounds=2, alpha=0.625, strategies=[protocol]).rows
    first, second, third = carries_less_than(1 / np.array([1, 1.25, 2.25]))
    assert_near(row, "throughput", (1 - third) / (1 + 0.25 * first + second))


def test_fairness_and_energy(program):
    recipe = example("recipes/fairness_and_energy")
    result = run(
        **LINK | {"sources": 2, "snr_db": 10},
        max_rounds=0,
        power_db=[0, -10],
        strategies="strategy1",
        details=True,
    )
    [row] = result.derive(fairness=recipe.jain, efficiency=recipe.efficiency).rows
    successes = np.exp([-0.1, -1])
    assert_near(row, "fairness", successes.sum() ** 2 / (2 * (successes**2).sum()))
    assert_near(row, "efficiency", successes.sum() / 11)


def test_delay_distribution(program):
    recipe = example("recipes/delay_distribution")
    [row] = run(**LINK, strategies=[recipe.with_tail]).rows
    for rounds in range(4):
        assert_proportion(row[f"late_{rounds + 1}"], carries_less_than(1 / (1 + rounds / 2)), LINK["frames"])
    assert [recipe.percentile(row, share) for share in (0.3, 0.6, 0.9)] == [0, 2, np.inf]


def test_outage_capacity(program):
    scenario = omamrc.Scenario(**LINK | {"snr_db": 10}, max_rounds=0, strategies="strategy1")
    [value], [low], [high] = example("recipes/outage_capacity").outage_capacity(scenario, 0.1)
    assert abs(value - np.log2(1 - 10 * np.log(0.9))) <= SIGMAS * (high - low) / 3.92 < 0.05


def test_queues_and_age(program):
    protocol = example("recipes/queues_and_age").with_a_queue
    [row] = run(
        **LINK | {"sources": 2, "snr_db": 3}, max_rounds=0, strategies=[protocol], chain_length=500
    ).rows
    success = np.exp(-(10**-0.3))
    assert_near(row, "queue", 0.3 * 0.7 / (success - 0.3))
    assert_near(row, "age", 1 / success)


def test_relay_battery(program):
    """Only the relay can deliver, and it surely does whenever it has a unit."""
    links = {"source_destination": "-inf", "source_relay": 100, "relay_destination": 100}
    protocol = partial(example("recipes/relay_battery").with_batteries, harvest=0.3)
    [row] = run(
        **LINK | {"relays": 1}, max_rounds=1, links=links, strategies=[protocol], chain_length=100
    ).rows
    assert_near(row, "throughput", 0.3 / 1.5)


def learning_curve(protocol, **keys):
    with pytest.warns(omamrc.SimulationWarning, match="may not be long-run means"):
        return run(**LINK | {"snr_db": 10} | keys, max_rounds=0, strategies=[protocol], warm_up=0).history()


def test_outer_loop(program):
    protocol = example("recipes/outer_loop").outer_loop
    assert_near(
        learning_curve(protocol, chain_length=20, frames=2e6).rows[0], "common_outage", -np.expm1(-0.1)
    )
    late = learning_curve(protocol, chain_length=400, frames=2e6).rows[-1]
    assert_near(late, "common_outage", 0.005 / (0.005 + 0.045))


def test_bandit_regret(program):
    recipe = example("recipes/bandit_regret")
    throughputs = recipe.RATES * np.exp((1 - 2**recipe.RATES) / 10)
    assert recipe.RATES[throughputs.argmax()] == 2.5
    generator = np.random.default_rng(0)
    tries, successes = np.zeros((2, 4000, 5))
    expected = []
    for frame in range(200):
        with np.errstate(all="ignore"):
            hopes = recipe.RATES * np.minimum(successes / tries + np.sqrt(np.log(1 + frame) / (2 * tries)), 1)
        chosen = hopes.argmax(axis=1) if frame >= 5 else np.full(4000, frame)
        is_chosen = chosen[:, None] == np.arange(5)
        tries += is_chosen
        successes += is_chosen & (generator.random((4000, 1)) < throughputs / recipe.RATES)
        expected.append(throughputs[chosen].mean())
    rows = learning_curve(recipe.upper_confidence, chain_length=200, frames=8e5).rows
    for row, part in zip(rows, np.split(np.array(expected), 20), strict=True):
        assert_near(row, "throughput", part.mean())


def test_proportional_fairness(program):
    generator = np.random.default_rng(0)
    gain = generator.normal(size=(2, 2000, 2))
    reported, mean = np.ones((2, 2000, 2))
    delivered = []
    for _ in range(300):
        gain = 0.9 * gain + 0.19**0.5 * generator.normal(size=gain.shape)
        bits = np.log2(1 + (gain**2).mean(axis=0) * [1, 0.1])
        rates = bits * ((reported / mean).argmax(axis=1)[:, None] == [0, 1])
        reported, mean = bits, mean + (rates - mean) / 20
        delivered.append(rates.sum(axis=1))
    means = np.mean(delivered[200:], axis=0)
    protocol = example("recipes/proportional_fairness").proportionally_fair
    chains = {"chain_length": 100, "warm_up": 200, "frame_correlation": 0.9}
    [row] = run(**LINK | {"sources": 2}, **chains, power_db=[0, -10], strategies=[protocol]).rows
    assert abs(row["throughput"] - means.mean()) <= SIGMAS * 2**0.5 * stats.sem(means) < 0.03 * means.mean()


@pytest.mark.parametrize("order", [1, -1])
def test_a_bler_table_keeps_its_floor_in_any_order(program, monkeypatch, order):
    real_code = example("recipes/bler_table").real_code
    names = real_code.__wrapped__.__globals__
    snr, bler = 10 ** (np.arange(0, 9, 2) / 10), np.array([1, 0.3, 0.05, 0.02, 0.02])
    monkeypatch.setitem(names, "TABLE_SNR", snr[::order])
    monkeypatch.setitem(names, "TABLE_BLER", bler[::order])
    [row] = run(**LINK | {"snr_db": 25}, max_rounds=0, strategies=[real_code]).rows
    faded = 10**2.5 * stats.expon.ppf((np.arange(10**6) + 0.5) / 10**6)
    assert_proportion(row["common_outage"], np.exp(np.interp(faded, snr, np.log(bler))).mean(), row["frames"])
    monkeypatch.setitem(names, "TABLE_BLER", bler[::-order])
    with pytest.raises(omamrc.InputError, match="fall with them"):
        run(**LINK, strategies=[real_code])


@pytest.mark.parametrize(
    ("bler", "expected"),
    [
        # This is min(1, e^(8 − 4·SNR)), as a short measurement might give it.
        ([0.9967, 1, 1, np.exp(-4), np.exp(-8), 0], {2.5: np.exp(-2), 4.25: np.exp(-9)}),
        ([1, 0.99, 0.8, 0, 0], {2.5: (0.8e-4) ** 0.5, 3: 1e-4}),  # a waterfall between two SNRs
    ],
)
def test_a_measured_bler_table_may_rise_by_chance_and_end_in_zeros(program, monkeypatch, bler, expected):
    real_code = example("recipes/bler_table").real_code
    names = real_code.__wrapped__.__globals__
    monkeypatch.setitem(names, "TABLE_SNR", np.arange(len(bler)))
    monkeypatch.setitem(names, "TABLE_BLER", np.array(bler))
    steady = {"fading": "rician", "rician_k": 1e9, "snr_db": 10 * np.log10(list(expected)), "frames": 1e6}
    rows = run(**LINK | steady, max_rounds=0, strategies=[real_code]).rows
    for row, outage in zip(rows, expected.values(), strict=True):
        assert_proportion(row["common_outage"], outage, row["frames"])
    monkeypatch.setitem(names, "TABLE_BLER", np.array([np.nan, *bler[1:]]))
    with pytest.raises(omamrc.InputError, match="from 1 to 0"):
        run(**LINK, strategies=[real_code])


def test_a_sources_own_throughput_is_what_it_delivered(program):
    @omamrc.protocol
    def bold(frame):
        """Source 1 sends at a rate of 3 whenever its link is too weak for a rate of 1."""
        return frame.restart(rates=frame.rates.at[0].add(2 * (frame.snr[0, 0, 0] < 1))).outcome()

    shares = example("recipes/fairness_and_energy").own_throughputs
    result = run(**LINK | {"sources": 2}, max_rounds=0, strategies=[bold])
    assert_near(result.derive(first=lambda row: shares(row)[0]).rows[0], "first", np.exp(-1) / 2)


def test_recipes_refuse_what_they_cannot_measure(program):
    scenario = omamrc.Scenario(**LINK | {"frames": 1000, "snr_db": 30}, max_rounds=0, strategies="strategy1")
    capacity = example("recipes/outage_capacity").outage_capacity
    assert np.isnan(capacity(scenario, 1e-4)).all()
    with pytest.raises(omamrc.InputError, match="neither vary nor rate_choices"):
        capacity(scenario.replace(rate_choices="1,2"), 0.1)


def test_interference(program):
    protocol = example("recipes/interference").with_an_interferer
    result = run(
        **LINK | {"snr_db": 10}, max_rounds=0, strategies=[protocol], vary={"parameters.inr_db": "0:5:10"}
    )
    for row in result.rows:
        assert_near(
            row, "common_outage", 1 - np.exp(-0.1) / (1 + 0.1 * 10 ** (row["parameters.inr_db"] / 10))
        )


def test_random_drops(program):
    cases = example("recipes/random_drops").drops(400, sources=1, relays=0)
    geometry = {"destination_position": [0, 0], "path_loss_exponent": 2, "vary": {"case": cases}}
    result = run(**LINK | {"frames": 2e4}, **geometry, max_rounds=0, strategies="strategy2")
    # The squared distance is uniform from 1/4 to 9/4.
    [mean], [median] = result.across("case").rows, result.across("case", 0.5).rows
    assert (
        abs(mean["throughput"] - (np.exp(-0.25) - np.exp(-2.25)) / 2)
        <= SIGMAS * standard_error(mean, "throughput")
        < 0.06
    )
    assert abs(median["throughput"] - np.exp(-1.25)) <= SIGMAS * standard_error(median, "throughput") < 0.1


def test_amplify_and_forward(program):
    links = {"source_destination": "-inf", "source_relay": 10, "relay_destination": 5}
    schemes = [example("recipes/amplify_and_forward").amplifying, "strategy1"]
    amplified, decoded = run(
        **LINK | {"relays": 1}, max_rounds=1, harq="chase", links=links, strategies=schemes
    ).rows
    both = np.exp(-0.1 - 10**-0.5)
    z = 2 * (2 / 10**1.5) ** 0.5
    assert_near(amplified, "common_outage", 1 - z * special.k1(z) * both)  # Hasna and Alouini
    assert_near(decoded, "common_outage", 1 - both)


def test_two_sub_bands(program):
    """A source that is alone gets both, which is the paper's round."""
    protocol = example("recipes/two_sub_bands").in_sub_bands
    [row] = run(**LINK, max_rounds=4, alpha=0.25, strategies=[protocol]).rows
    first, second, third = carries_less_than(1 / np.array([1, 1.5, 2]))
    assert_near(row, "throughput", (1 - third) / (1 + 0.5 * (first + second)))
    # Two sources that both fail get a sub-band each, and one that fails alone gets both.
    [row] = run(**LINK | {"sources": 2}, max_rounds=2, alpha=0.25, strategies=[protocol]).rows
    halved = carries_less_than(1 / 1.25)
    assert_near(row, "outage_s1", first * halved + (1 - first) * second)
