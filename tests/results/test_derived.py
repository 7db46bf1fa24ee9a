"""Vectors of extras, derived columns, and paired differences of any column."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored import TWO_LINKS, measuring, stored
from support import DATA, ONE_LINK, SIGMAS, SMALL, assert_covers, assert_proportion, run, standard_error

import omamrc_jax as omamrc

ENDS = ("", "_low", "_high")
SUCCESSES = np.exp([-1, -(10**0.6)])


def jain(row):
    shares = np.array([1 - row["outage_s1"], 1 - row["outage_s2"]])
    return shares.sum() ** 2 / (2 * (shares**2).sum())


FUNCTIONS = {"jain": jain, "gain_if_decoded": lambda row: row["gain_1"] / row["got_1"]}
TRUTHS = {"jain": SUCCESSES.sum() ** 2 / (2 * (SUCCESSES**2).sum()), "gain_if_decoded": 2}  # no memory


@pytest.fixture(scope="module")
def result():
    return stored("vectors")


def test_a_vector_gives_numbered_columns_that_are_drawn_together(result):
    row = result.rows[0]
    assert [row["got_1"], row["got_2"]] == pytest.approx([1 - row["outage_s1"], 1 - row["outage_s2"]])
    [axes] = omamrc.plot(result, metric="got").axes
    assert [line.get_label() for line in axes.lines] == ["measuring, got 1", "measuring, got 2"]


def test_a_derived_column_is_like_any_other(result, tmp_path):
    derived = result.derive(**FUNCTIONS, doubled=lambda row: 2 * row["jain"])
    row = derived.rows[0]
    for name, truth in TRUTHS.items():
        assert abs(row[name] - truth) <= SIGMAS * standard_error(row, name) < 0.1 * truth
    assert [row[f"doubled{end}"] for end in ENDS] == pytest.approx([2 * row[f"jain{end}"] for end in ENDS])
    assert (
        "gain_if_decoded" not in derived.rows[-1] and "jain" not in result.rows[0] and "jain" in str(derived)
    )
    for kind in ("csv", "json"):
        derived.save(tmp_path / f"result.{kind}")
        loaded = omamrc.load_result(tmp_path / f"result.{kind}")
        assert loaded.rows == derived.rows
    assert loaded.select(snr_db=3).difference("measuring", "strategy2", "jain")[
        "difference"
    ] == pytest.approx([0])
    assert 0 < loaded.snr_for("measuring", "jain", 0.7).value < 6
    assert omamrc.plot(loaded, metric="jain").axes[0].lines[0].get_ydata()[0] == row["jain"]
    with pytest.warns(omamrc.SimulationWarning, match="call derive on the merged result"):
        assert "jain" not in omamrc.merge([derived]).rows[0]


def test_the_interval_uses_the_joint_counts(result):
    derived = result.derive(
        same=lambda row: jnp.float32(row["throughput"]), nothing=lambda row: row["got_1"] + row["outage_s1"]
    )
    row = derived.rows[0]
    assert [row[f"same{end}"] for end in ENDS] == pytest.approx(
        [row[f"throughput{end}"] for end in ENDS], rel=1e-4
    )
    assert row["nothing"] == pytest.approx(1) and standard_error(row, "nothing") < 5 / row["frames"]


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"throughput": jain}, "one of our own columns"),
        ({"got_1": jain}, "already a column"),
        ({"x": lambda row: row["thruput"]}, "no row has thruput; did you mean throughput"),
        ({"x": lambda row: row["throughput_low"]}, "an end of an interval"),
        ({"x": lambda row: [1, 2]}, "one number"),
        ({"x": lambda row: 1 / row["mean_rounds"]}, "finite in no row"),
    ],
)
def test_a_faulty_function_is_named(result, functions, message):
    with pytest.raises(omamrc.InputError, match=f"derive: .*{message}"):
        result.derive(**functions)


@pytest.mark.slow
def test_derived_intervals_cover_over_seeds():
    rows = (
        run(**TWO_LINKS, strategies=[measuring], frames=3000, vary={"seed": range(300)})
        .derive(**FUNCTIONS)
        .rows
    )
    for name, truth in TRUTHS.items():
        assert_covers([row[f"{name}_low"] <= truth <= row[f"{name}_high"] for row in rows], most=0.99)


def test_a_rare_outage_keeps_its_interval_when_it_is_derived_from():
    result = stored("rare").select(snr_db=90)
    [row] = result.derive(billionths=lambda row: 1e9 * row["common_outage"]).rows
    assert standard_error(row, "billionths") == pytest.approx(
        1e9 * standard_error(row, "common_outage"), rel=0.05
    )


@pytest.mark.slow
def test_any_measured_column_has_a_paired_difference():
    result = run(**SMALL | {"strategies": "strategy1,strategy2"}, snr_db=0, details=True)
    first, second = result.rows
    for column in (
        "outage_s2",
        "common_outage",
        "rounds_1",
        "sends_s1",
        "energy_per_bit",
        "shortfall",
        "rate_s1",
    ):
        paired = result.difference("strategy1", "strategy2", column)
        assert paired["difference"] == pytest.approx([first[column] - second[column]], abs=1e-12)
        assert (
            column == "rate_s1"
            or 0
            < standard_error(paired, "difference")
            < sum(standard_error(row, column) for row in result.rows) * 1.01
        )


def scaled(power, key, shape):
    return jax.numpy.full(shape, power)


def test_two_laws_from_one_factory_can_be_named(tmp_path):
    laws = {"weak": partial(scaled, 0.5), "strong": partial(scaled, 2.0)}
    with pytest.raises(omamrc.InputError, match="name functions with a dict"):
        omamrc.Scenario(vary={"fading": list(laws.values())})
    run(**ONE_LINK, snr_db=0, frames=9, vary={"fading": laws}).save(tmp_path / "result.json")
    rows = omamrc.load_result(tmp_path / "result.json").rows
    assert {row["fading"]: row["common_outage"] for row in rows} == {"weak": 1, "strong": 0}


@pytest.mark.parametrize("kind", ["json", "csv"])
def test_the_sample_of_a_derived_result_opens(kind):
    """It is one link at R = 1, with `success` derived as 1 − outage."""
    for row in omamrc.load_result(DATA / f"result_v4_derived.{kind}").rows:
        assert row["success"] == pytest.approx(1 - row["common_outage"])
        assert row["success_low"] == pytest.approx(1 - row["common_outage_high"], abs=1e-3)
        assert_proportion(row["success"], np.exp(-(10 ** (-row["snr_db"] / 10))), row["frames"])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_function_that_is_far_from_linear_covers_its_values_across_the_intervals(result):
    [row, *_] = result.derive(
        rounded=lambda row: round(row["throughput"], 3), doubled=lambda row: 2 * row["rounded"]
    ).rows
    assert row["rounded_low"] <= round(row["throughput_low"], 3) < row["rounded"]
    assert row["rounded"] < round(row["throughput_high"], 3) <= row["rounded_high"]
    assert standard_error(row, "rounded") < 1.5 * standard_error(row, "throughput")
    assert row["doubled_high"] >= 2 * row["rounded_high"] - 1e-12

    unseen = run(**TWO_LINKS | {"snr_db": 80}, strategies={"a": "strategy2", "b": "strategy2"}, frames=1000)
    both = unseen.derive(both=lambda row: row["outage_s1"] * row["outage_s2"])
    row = both.rows[0]
    assert row["both_high"] == pytest.approx(row["outage_s1_high"] * row["outage_s2_high"])
    assert both.difference("a", "b", "both")["difference_high"][0] >= row["both_high"]


def test_a_tiny_outage_that_rounding_hides_gets_an_interval_or_a_warning():
    def of_100(row):
        return 1 - (1 - row["common_outage"]) ** 100

    result = stored("rare")
    with pytest.warns(omamrc.SimulationWarning, match="rounding.* snr_db = 180$"):
        [row] = result.derive(any_lost=of_100).select(snr_db=130).rows
    expected = 100 * standard_error(row, "common_outage")
    assert standard_error(row, "any_lost") == pytest.approx(expected, rel=0.15, abs=0)


def test_a_function_with_a_pole_in_the_interval_warns(result):
    near = result.rows[0]["throughput"] + 1e-3
    with pytest.warns(omamrc.SimulationWarning, match="not finite across the intervals"):
        result.derive(inverse=lambda row: 1 / (row["throughput"] - near))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["json", "csv"])
def test_a_derived_outage_is_read_and_drawn_as_an_outage(tmp_path, kind):
    run(**ONE_LINK, snr_db="0:10:30", frames=1e5).derive(
        copy=lambda row: row["outage_s1"],
        percent=lambda row: 100 * row["outage_s1"],
        unlike=lambda row: 1 - row["outage_s1"],
    ).save(tmp_path / f"result.{kind}")
    result = omamrc.load_result(tmp_path / f"result.{kind}")
    for name, factor in (("copy", 1), ("percent", 100)):
        found = result.snr_for("strategy2", name, factor * 0.03)
        assert found.value == pytest.approx(result.snr_for("strategy2", "outage_s1", 0.03).value)
        assert found.low < -10 * np.log10(-np.log(0.97)) < found.high
        assert result.diversity_order("strategy2", name, (10, 20)).value == pytest.approx(1, abs=0.1)
    scales = [omamrc.plot(result, metric=name).axes[0].get_yscale() for name in ("copy", "percent", "unlike")]
    assert scales == ["log", "log", "linear"]


@pytest.mark.slow
def test_a_derived_difference_is_paired_where_rows_stopped_apart():
    keys = TWO_LINKS | {"power_db": 0}
    faint = omamrc.protocol(lambda frame: frame.restart(rates=2).outcome())
    result = run(**keys | {"strategies": {"a": faint, "b": "strategy2"}}, precision=0.02, frames=1e6)
    assert result.rows[0]["frames"] > result.rows[1]["frames"]
    ours = result.derive(tripled=lambda row: 3 * row["throughput"]).difference("a", "b", "tripled")
    for end in ENDS:
        assert ours[f"difference{end}"] == pytest.approx(3 * result.difference("a", "b")[f"difference{end}"])


def test_a_users_own_key_error_is_reported_as_one(result):
    for table in ({0.0: 1}, {}):
        with pytest.raises(omamrc.InputError, match="derive: x: KeyError: [03].0"):
            result.derive(x=lambda row, table=table: table[row["snr_db"]] * row["throughput"])
    assert "x" in result.derive(x=lambda row: dict(row)["got_1"]).rows[0]
    with pytest.warns(omamrc.SimulationWarning, match="none of the selected rows .* lack got_1"):
        result.select(strategy="strategy2").derive(x=lambda row: row["got_1"])


def test_deriving_again_replaces_the_column(result):
    twice = result.derive(x=lambda row: row["throughput"]).derive(x=lambda row: row["got_1"])
    assert twice.rows == result.derive(x=lambda row: row["got_1"]).rows


def test_resuming_says_that_a_derived_column_is_lost(tmp_path):
    result = run(**ONE_LINK, snr_db=0, frames=100)
    result.derive(x=lambda row: row["throughput"]).save(tmp_path / "result.json")
    with pytest.warns(omamrc.SimulationWarning, match="the derived columns x are left out"):
        omamrc.simulate(result.scenario.replace(frames=200), checkpoint=tmp_path / "result.json")
