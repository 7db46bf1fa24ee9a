"""A user's own channels, fading that changes, imperfect CSI and short packets."""

import json

import h5py
import jax
import numpy as np
import pytest
import scipy.io
from scipy import integrate, stats
from support import ONE_LINK, ONLINE, assert_proportion, example, random_channels, run, then_exhaustive

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble

PAIR = {"sources": 2, "relays": 2, "strategies": "strategy1", "snr_db": 1}
VALIDATION = example("validation")


def complex_gains(*shape):
    return np.random.default_rng(4).normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("slots", [(), (4,)], ids=["frozen", "each-round"])
@pytest.mark.slow
def test_each_sample_is_played_once_under_the_snr_and_the_links(slots):
    gains = complex_gains(70_001, *slots, 4, 3)
    [row] = run(**PAIR, channels=gains, links={"relay_destination": 4}).rows
    mean_snr = 10 ** (np.array([[1, 1, 1]] * 2 + [[1, 1, 5]] * 2) / 10)
    trace = omamrc.replay(np.log2(1 + mean_snr * np.abs(gains) ** 2))
    assert row["frames"] == 70_001
    assert (row["mean_rounds"], row["outage_s2"]) == pytest.approx(
        (trace.rounds.mean(), 1 - trace.decoded[:, 1].mean()), abs=3 / 70_001
    )


def test_every_kind_of_file_gives_the_same_rows_and_hash(tmp_path):
    gains = complex_gains(3000, 4, 3)
    np.save(tmp_path / "h.npy", np.asfortranarray(gains))
    np.savez(tmp_path / "h.npz", power=np.abs(gains) ** 2, carrier=3.5e9)
    scipy.io.savemat(tmp_path / "h.mat", {"H": gains})
    (tmp_path / "scenario.toml").write_text('channels = "h.mat"', encoding="utf-8")
    scenarios = [
        omamrc.Scenario(**PAIR, channels=source) for source in (gains, tmp_path / "h.npy", tmp_path / "h.npz")
    ]
    found = []
    for scenario in (*scenarios, omamrc.load_scenario(tmp_path / "scenario.toml", **PAIR)):
        omamrc.simulate(scenario).save(tmp_path / "result.json")
        digest = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))["fingerprints"][
            "channels"
        ]
        found.append((digest, omamrc.load_result(tmp_path / "result.json").rows))
    assert found == found[:1] * 4
    with pytest.raises(omamrc.InputError, match="content of channels"):
        omamrc.simulate(scenarios[0].replace(channels=gains[::-1]), checkpoint=tmp_path / "result.json")
    (tmp_path / "h.mat").unlink()
    assert omamrc.load_result(tmp_path / "result.json").rows == found[0][1]


@pytest.mark.filterwarnings("ignore:channels. the samples are not independent")
def test_rates_are_planned_on_other_samples_than_those_reported():
    gains = np.r_[[1.5] * 700, [100] * 300].reshape(-1, 1, 1)
    [row] = run(**ONE_LINK, snr_db=0, channels=gains, rate_choices="1,6", planning_frames=300).rows
    assert (row["frames"], row["rate_s1"], row["throughput"]) == (700, 6, 0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels": np.ones((9, 6, 4))}, r"\(frames, 4, 3\).*got \(9, 6, 4\)$"),
        ({"channels": np.ones((4, 3, 9))}, "frames seem to be on the last axis"),
        ({"channels": -np.ones((9, 4, 3))}, "frame 0 has a negative"),
        ({"channels": np.ma.masked_equal(np.arange(108).reshape(9, 4, 3), 26)}, "frame 2 has .* masked"),
        ({"channels": np.ones((9, 4, 3)), "frames": 10}, "frames: each sample is played once"),
        ({"channels": np.ones((9, 4, 3)), "rate_choices": "1,2"}, "also give planning_frames"),
        ({"channels": np.ones((9, 4, 3)), "sampling": "importance"}, "sampling"),
        ({"channels": np.ones((9, 4, 3)), "time_correlation": 0.5}, "a sample for each round"),
        ({"channels": "nowhere.npy"}, "nowhere.npy cannot be read: no such file"),
    ],
)
def test_bad_channels_are_refused(keys, message):
    with pytest.raises(omamrc.InputError, match=message):
        run(**PAIR | keys)


def as_octave_text(path, gains):
    numbers = "".join(f" ({value.real!r},{value.imag!r})\n" for value in gains.ravel("F").tolist())
    path.write_text(
        "# Created by Octave 7.3.0\n# name: fc\n# type: scalar\n3500000000\n\n\n"
        f"# name: G\n# type: complex matrix\n# ndims: 3\n {' '.join(map(str, gains.shape))}\n{numbers}\n\n",
        encoding="utf-8",
    )


def as_version_7_3(path, gains):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["trace/G"] = np.ascontiguousarray(gains.T).view([("real", "f8"), ("imag", "f8")])
        file["fc"] = [[3.5e9]]


def in_a_cell(gains):
    cell = np.empty(2, object)
    cell[0], cell[1] = "urban", gains
    return cell


@pytest.mark.parametrize(
    "save",
    [
        lambda path, gains: scipy.io.savemat(path, {"trace": {"H": gains, "fc": 3.5e9}}),
        lambda path, gains: scipy.io.savemat(path, {"runs": in_a_cell(gains)}),
        lambda path, gains: scipy.io.savemat(path, {"h": 1.5, "H": gains}),
        lambda path, gains: scipy.io.savemat(path, {"h": 2 * gains, "channels": gains}),
        as_octave_text,
        as_version_7_3,
    ],
    ids=["struct", "cell", "scalar-beside", "named", "octave", "7.3"],
)
def test_a_mat_file_as_people_save_it(tmp_path, save):
    save(tmp_path / "h.mat", gains := complex_gains(300, 4, 3))
    assert run(**PAIR, channels=tmp_path / "h.mat").rows == run(**PAIR, channels=gains).rows


def test_a_file_with_two_candidates_lists_them(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", dict(zip("hH", complex_gains(2, 9, 4, 3), strict=True)))
    with pytest.raises(
        omamrc.InputError, match=r"holds h \(9, 4, 3\), H \(9, 4, 3\); save .* named channels"
    ):
        run(**PAIR, channels=tmp_path / "h.mat")


def by_mean_snr(known):
    return known.best(known.direct, known.useful & (known.mean_snr[:, -1] > 1.5))


@pytest.mark.parametrize(
    "keys",
    [{"csi": "noisy", "csi_correlation": 0.9}, {"csi": "average"}, {"strategies": [by_mean_snr]}],
    ids=["noisy", "average", "mean_snr"],
)
@pytest.mark.slow
def test_path_loss_may_lie_in_the_samples_the_snr_or_the_powers(keys):
    gains, loss_db = np.abs(complex_gains(20_000, 4, 3)) ** 2, np.array([0, -3, 4, 2])
    in_keys, in_samples = (
        run(**PAIR | keys | own).rows[0]["throughput"]
        for own in (
            {"channels": gains, "snr_db": 0, "power_db": loss_db},
            {"channels": gains * 10 ** ((loss_db[:, None] - 60) / 10), "snr_db": 60},
        )
    )
    assert in_samples == pytest.approx(in_keys, abs=2 / 20_000)


@pytest.mark.filterwarnings("error")
def test_samples_that_are_not_independent_warn_and_others_stay_quiet():
    generator = np.random.default_rng(0)
    placements = generator.exponential(size=(40, 500, 4, 3)) * 10 ** generator.normal(0, 0.3, (40, 1, 4, 3))
    pooled = placements.reshape(-1, 4, 3)
    for gains in (pooled, np.repeat(pooled[::500], 50, axis=0), np.tile(pooled[:250], (80, 1, 1))):
        with pytest.warns(omamrc.SimulationWarning, match="not independent"):
            assemble(omamrc.Scenario(**PAIR, channels=gains))
    for frames in np.geomspace(3, 30_000, 100).astype(int):
        assemble(omamrc.Scenario(**PAIR, channels=generator.lognormal(0, 2, (frames, 4, 3))))


@pytest.mark.slow
@pytest.mark.parametrize("case", VALIDATION.CASES, ids=lambda case: case.setting)
def test_other_authors_results(case):
    published = [0.063465, 0.091849, 0.0035995, 0.021864, 0.068596, 0.09615, 0.10480]
    assert case.value == pytest.approx(published[VALIDATION.CASES.index(case)], rel=1e-4)
    [row] = run(**VALIDATION.SHARED | case.keys, frames=3e6).rows
    assert_proportion(row["common_outage"], case.value, 3e6)


@pytest.mark.slow
def test_selection_on_a_noisy_estimate_has_the_outage_of_an_outdated_one():
    case = VALIDATION.CASES[4]
    keys = VALIDATION.SHARED | case.keys | {"time_correlation": 1, "csi": "noisy", "csi_correlation": 0.9}
    assert_proportion(run(**keys).rows[0]["common_outage"], case.value, 1e6)


@pytest.mark.parametrize(("keys", "k"), [({}, 0), ({"fading": "rician", "rician_k": 3}, 3)])
@pytest.mark.slow
def test_every_round_has_the_law_and_the_correlation(keys, k):
    scenario = omamrc.Scenario(sources=1, relays=0, snr_db=0, time_correlation=0.8, **keys)
    gains = (
        2 ** np.asarray(omamrc.draw_information(jax.random.key(0), scenario, 40_000), float)[0, :, :, 0, 0]
        - 1
    )
    assert stats.kstest(2 * (k + 1) * gains[:, 3], stats.ncx2(2, 2 * k + 1e-12).cdf).pvalue > 1e-4
    for lag in (1, 3):
        products, rho = (gains[:, 0] - 1) * (gains[:, lag] - 1), 0.8**lag
        assert abs(products.mean() - (rho**2 + 2 * k * rho) / (k + 1) ** 2) <= 4.5 * stats.sem(products)


@pytest.mark.slow
def test_other_laws_may_be_drawn_afresh_each_round():
    keys = ONE_LINK | {"max_rounds": 1, "harq": "chase", "fading": "nakagami", "nakagami_m": 2, "snr_db": -3}
    assert_proportion(
        run(**keys, time_correlation=0).rows[0]["common_outage"], stats.gamma.cdf(2 * 10**0.3, 4), 1e6
    )


@pytest.mark.parametrize("strategy", then_exhaustive(["lookahead", *ONLINE, "learned"], 2))
@pytest.mark.slow
def test_the_truth_never_changes_a_decision_while_what_is_told_stays(strategy):
    information = random_channels(5, 4 * 500, 2, 2).reshape(500, 4, 4, 3)
    told = random_channels(6, 3 * 500, 2, 2)[..., -1].reshape(500, 3, 4)
    nodes = omamrc.replay(information, 2, strategy=strategy, told=told).nodes
    for round_ in range(3):
        changed = information.copy()
        changed[:, round_ + 1 :] = information[::-1, round_ + 1 :]
        others = omamrc.replay(changed, 2, strategy=strategy, told=told).nodes
        np.testing.assert_array_equal(others[:, : round_ + 1], nodes[:, : round_ + 1])
    assert (omamrc.replay(information, 2, strategy=strategy, told=told[::-1]).nodes != nodes).any()


@pytest.mark.exhaustive
def test_a_policy_trained_under_imperfect_csi_beats_the_paper():
    # What is told says nothing here, so Strategy 1 often passes over relays that are better on average.
    links = {"source_relay": 10, "relay_destination": 3}
    scenario = omamrc.Scenario(**PAIR, links=links, time_correlation=0, csi="outdated", frames=3e5)
    result = omamrc.simulate(scenario.replace(strategies=["strategy1", omamrc.train(scenario, effort=0.01)]))
    assert result.difference("policy", "strategy1")["difference_low"] > 0


@pytest.mark.slow
def test_short_packets_with_a_modulation_match_the_normal_approximation():
    noise = np.linspace(-8, 8, 801)

    def fails(gain):
        density = 1 - np.logaddexp(0, -4 * gain - np.sqrt(8 * gain) * noise) / np.log(2)  # BPSK's
        weights = stats.norm.pdf(noise) / stats.norm.pdf(noise).sum()
        mean = weights @ density
        return np.exp(-gain) * stats.norm.sf((mean - 0.5) / np.sqrt(weights @ (density - mean) ** 2 / 10))

    [row] = run(**ONE_LINK, snr_db=0, rates=0.5, modulation="bpsk", blocklength=10).rows
    assert_proportion(row["common_outage"], integrate.quad(fails, 1e-9, 8)[0], 1e6)


@pytest.mark.slow
def test_a_checkpoint_that_took_the_samples_to_have_unit_power_resumes_with_a_warning(tmp_path):
    scenario = omamrc.Scenario(**PAIR, channels=1e-3 * complex_gains(3000, 4, 3), csi="average")
    path = tmp_path / "checkpoint.json"
    omamrc.simulate(scenario.replace(frames=1000), checkpoint=path)
    omamrc.simulate(scenario.replace(frames=2000), checkpoint=path)
    path.write_text(
        path.read_text(encoding="utf-8").replace(f'"{omamrc.__version__}"', '"0.2.0"', 1), encoding="utf-8"
    )
    with pytest.warns(omamrc.SimulationWarning, match="channels have unit power"):
        assert omamrc.simulate(scenario, checkpoint=path).rows[0]["frames"] == 3000
