"""Cases, and the means, quantiles and distributions over them."""

import warnings

import numpy as np
import pytest
from support import DATA, ONE_LINK, own_numbers, run

import omamrc_jax as omamrc
from omamrc_jax._statistics.populations import mean_of

pytestmark = pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning")
POWERS = np.linspace(-6, 6, 25)


@pytest.fixture(scope="module")
def drops():
    cases = [{"power_db": power, "seed": seed} for seed, power in enumerate(POWERS)]
    keys = {"max_rounds": 1, "strategies": {"a": "strategy2", "$b$": "strategy2"}}
    return run(**ONE_LINK | keys, snr_db="0:5:20", frames=2000, vary={"case": cases})


def test_a_case_sets_its_keys_together_and_keeps_its_name(tmp_path):
    cases = {"near": {"power_db": 3, "rates": 2, "seed": 2**63}, "far": {"links.source_destination": -3}}
    scenario = omamrc.Scenario(**ONE_LINK, snr_db=0, frames=1000, vary={"case": cases, "alpha": [0.5, 1]})
    result = omamrc.simulate(scenario)
    [near] = run(**ONE_LINK, snr_db=0, frames=1000, **cases["near"]).rows
    assert [row["case"] for row in result.rows] == ["near", "near", "far", "far"]
    assert own_numbers(result.rows[0], "case", "alpha") == near
    omamrc.save_scenario(scenario, tmp_path / "s.toml")
    assert omamrc.load_scenario(tmp_path / "s.toml") == scenario
    for kind in ("json", "csv"):
        result.select(case="far").save(tmp_path / f"r.{kind}")
        assert omamrc.load_result(tmp_path / f"r.{kind}").rows == result.rows[2:]
    (tmp_path / "typed.toml").write_text("[[vary.case]]\nrates.2 = 2\nseed = 4\n[[vary.case]]\nR = 3\n")
    typed = omamrc.load_scenario(tmp_path / "typed.toml", seed=1)
    assert typed == omamrc.Scenario(seed=1, vary={"case": [{"rates.2": 2}, {"rates": 3}]})


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"case": [{"alpha": 1}], "alpha": [1, 2]}, "alpha is varied by itself"),
        ({"case": [{"snr_db": 1}]}, "cannot set snr_db"),
        ({"case": [1, 2]}, "expected a list of tables"),
        ({"case": [{}, {"rates": -1}]}, "at case = 2: rates: must be positive"),
    ],
)
def test_a_faulty_case_is_named(vary, message):
    with pytest.raises(omamrc.InputError, match=message):
        omamrc.Scenario(vary=vary)


def test_the_average_prints_saves_plots_and_gives_readings(drops, tmp_path):
    assert drops.select(case=7).select(case=7).rows[0]["case"] == 7
    each = [row["throughput"] for row in drops.select(strategy="a", snr_db=0).rows]
    mean, rare = drops.across("case"), drops.across("case", quantile=0.05)
    assert (mean.rows[0]["throughput"], mean.rows[0]["frames"]) == (pytest.approx(np.mean(each)), 50_000)
    assert (rare.rows[0]["throughput"], rare.rows[0]["throughput_low"]) == (np.quantile(each, 0.05), 0)
    assert "case" not in str(mean) and mean.rows[5]["shortfall"] == 0
    assert mean.snr_for("a", "throughput", 0.8).value < rare.snr_for("a", "throughput", 0.8).value
    for kind in ("json", "csv"):
        rare.save(tmp_path / f"r.{kind}")
        assert omamrc.load_result(tmp_path / f"r.{kind}").rows == rare.rows
    assert omamrc.load_result(DATA / "averaged_v1.json").rows[0]["throughput"] == pytest.approx(
        np.mean(each), rel=0.01
    )
    assert len(omamrc.plot(mean).axes[0].lines) == 2
    for call, message in (
        (lambda: mean.select(snr_db=0).difference("a", "$b$"), "across does not keep"),
        (lambda: omamrc.merge([tmp_path / "r.json"]), "across does not keep"),
        (lambda: omamrc.merge([drops]), "varies seed"),
        (lambda: omamrc.load_scenario(tmp_path / "r.json"), "only the rows of across"),
        (lambda: mean.across("case"), "is not varied"),
        (lambda: drops.across("case", 5), "between 0 and 1"),
        (lambda: drops.select(case=1).across("case"), "two or more values"),
    ):
        with pytest.raises(omamrc.InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("spread_db", [0.01, 4])
@pytest.mark.parametrize("is_shared", [False, True])
def test_the_intervals_hold_with_own_seeds_and_with_shared_draws(is_shared, spread_db):
    """Each drop is one link whose SNR is log-normal. Every row of `snr_db` is another experiment."""
    warnings.filterwarnings("ignore", ".*carry the mean")  # they hold even where they are flagged
    generator = np.random.default_rng(0)
    experiments, count, frames = 400, 30, 300

    def limits(normal):
        return 10 ** (-(8 + spread_db * normal) / 10)

    gains = generator.exponential(size=(experiments, 1 if is_shared else count, frames))
    outages = (gains < limits(generator.normal(size=(experiments, count, 1)))).mean(axis=-1)
    errors = 1.96 * np.sqrt((outages * (1 - outages) + 1 / frames) / frames)
    key = "case" if is_shared else "seed"
    rows = [
        {"strategy": "a", "snr_db": at, key: case, "outage_s1": value}
        | {"outage_s1_low": value - errors[at, case], "outage_s1_high": value + errors[at, case]}
        for (at, case), value in np.ndenumerate(outages)
    ]
    population = -np.expm1(-limits(generator.normal(size=10**6)))
    for quantile, truth in ((None, population.mean()), (0.5, np.median(population))):
        curve = omamrc.Result(rows).across(key, quantile).curve("a")
        assert np.mean((curve["outage_s1_low"] <= truth) & (truth <= curve["outage_s1_high"])) >= 0.93
        if quantile is None:
            assert (
                np.mean(curve["outage_s1_high"] - curve["outage_s1_low"])
                < 1.4 * 3.92 * curve["outage_s1"].std()
            )


def test_cases_that_share_their_draws_keep_the_error_of_those(drops):
    def width(cases):
        [row] = run(**ONE_LINK, snr_db=0, frames=2000, vary={"case": cases}).across("case").rows
        return row["common_outage_high"] - row["common_outage_low"]

    alone = 3.92 * (np.exp(-1) * (1 - np.exp(-1)) / 2000) ** 0.5
    assert width([{}] * 25) == pytest.approx(alone, rel=0.05)
    assert width([{"seed": seed} for seed in range(25)]) == pytest.approx(alone / 5, rel=0.5)


def test_a_name_with_an_equals_sign_can_get_a_label():
    result = run(**ONE_LINK, snr_db="0,5", frames=100, vary={"rates": {"R = 1": 1, "R = 2": 2}})
    figure = omamrc.plot(result, labels={"R = 1": "slow", "R = 2": "fast"})
    assert [text.get_text() for text in figure.legends[0].texts] == ["slow", "fast"]


def test_a_distribution_is_drawn_with_a_users_labels(drops, tmp_path):
    some = drops.select(snr_db=0)
    figure = omamrc.plot(some, tmp_path / "cdf.png", cdf="case", labels={"a": r"$\eta_1$"})
    x, y = figure.axes[0].lines[0].get_data()
    assert list(x[1:]) == sorted(row["throughput"] for row in some.rows[:25])
    np.testing.assert_allclose(y, np.arange(26) / 25)
    texts = [(text.get_text(), text.get_parse_math()) for text in figure.legends[0].texts]
    assert texts == [(r"$\eta_1$", True), ("$b$", False)]
    figure = omamrc.plot(drops, cdf="case", labels={"0 dB": r"$\gamma_0$"})
    assert [text.get_text() for text in figure.legends[0].texts[:3]] == [
        r"$\gamma_0$, a",
        r"$\gamma_0$, \$b\$",
        "5 dB, a",
    ]
    for options, message in (
        ({"labels": {"c": "d"}}, "no curve is named 'c'"),
        ({"labels": {"a": r"$\nothing$"}}, "cannot be rendered"),
        ({"cdf": "case", "x": "snr_db"}, "takes no x"),
    ):
        with pytest.raises(omamrc.InputError, match=message):
            omamrc.plot(some, **options)


def test_no_column_of_a_user_takes_the_place_of_the_cases(drops):
    with pytest.raises(omamrc.InputError, match="case is already a column"):
        drops.derive(case=lambda row: row["throughput"])
    clashing = omamrc.protocol(lambda frame: frame.state.outcome(case=1.0))
    with pytest.raises(omamrc.InputError, match="also the column of a varied key"):
        run(**ONE_LINK | {"strategies": [clashing]}, vary={"case": [{}]})


def rows_of_drops(outages, frames=10**9):
    """Rows as a long run gives them, with a seed for each run of the drops."""
    return [
        {"strategy": "a", "snr_db": float(run), "case": case, "status": "ok"}
        | {"common_outage": outage, "common_outage_low": outage, "common_outage_high": outage + 3.7 / frames}
        for run, drops in enumerate(outages)
        for case, outage in enumerate(drops.tolist())
    ]


@pytest.mark.parametrize(("spread_db", "drops"), [(8, 100), (8, 30), (4, 100), (2, 100)])
def test_a_mean_that_a_few_drops_carry_is_flagged(spread_db, drops):
    # An outage of diversity order 2 at 30 dB is log-normal over such drops.
    sigma = 2 * spread_db * np.log(10) / 10
    outages = 1e-6 * np.exp(sigma * np.random.default_rng(0).normal(size=(200, drops)))
    with pytest.warns(omamrc.SimulationWarning, match="a few values of case carry the mean of common_outage"):
        curve = omamrc.Result(rows_of_drops(outages)).across("case").curve("a")
    truth = 1e-6 * np.exp(sigma**2 / 2)
    is_missed = (truth < curve["common_outage_low"]) | (curve["common_outage_high"] < truth)
    assert np.mean(is_missed & (curve["status"] == "ok")) <= 0.08
    assert spread_db > 2 or np.mean(curve["status"] == "ok") > 0.85


@pytest.mark.filterwarnings("error")
def test_neither_a_quantile_nor_the_noise_of_few_frames_is_flagged():
    lone = np.array([[1e-3, *[0] * 19]])
    assert omamrc.Result(rows_of_drops(lone)).across("case", quantile=0.5).rows[0]["status"] == "ok"
    assert omamrc.Result(rows_of_drops(lone, frames=1000)).across("case").rows[0]["status"] == "ok"


def test_a_mean_compares_each_stream_a_few_times():
    class Stream(int):
        comparisons = 0
        __hash__ = int.__hash__

        def __eq__(self, other):
            Stream.comparisons += 1
            return int(self) == int(other)

    mean_of(np.ones((1000, 3)), [Stream(at // 2) for at in range(1000)])
    assert 0 < Stream.comparisons <= 1000


def test_the_warning_names_the_uneven_columns_of_every_row():
    rows = rows_of_drops(np.array([[0.5] * 20, [0.5, *[0.001] * 19]]))
    for row in rows:
        row |= dict.fromkeys(
            ("gain", "gain_low", "gain_high"), 1.0 + 999 * ((row["snr_db"], row["case"]) == (0, 0))
        )
    with pytest.warns(omamrc.SimulationWarning, match="and 1 more rows.*the mean of gain, common_outage,"):
        omamrc.Result(rows).across("case")
