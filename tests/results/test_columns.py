"""A column is known by its name and its declared kind, and its interval by neither offset nor unit."""

import re

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from stored import awkward, stored
from support import DATA, ONE_LINK, in_process, nearly, run

import omamrc_jax as omamrc

pytestmark = pytest.mark.usefixtures("as_users_run")
ENDS = ("", "_low", "_high")


def in_order(*names):
    def measured(frame):
        extras = {"large": 100 + frame.snr[0, 0, 0], "small": frame.snr[0, 0, 0]}
        return omamrc.Outcome(frame.state.decoded, 0, extras={name: extras[name] for name in names})

    return omamrc.Scenario(**ONE_LINK | {"strategies": [omamrc.protocol(measured)]}, snr_db=0, frames=3000)


@pytest.fixture(scope="module")
def result():
    return stored("awkward")


@pytest.mark.slow
def test_extras_in_another_order_merge_and_resume_by_name(tmp_path):
    first, second = in_order("large", "small"), in_order("small", "large")
    merged = omamrc.merge([omamrc.simulate(first), omamrc.simulate(second.replace(seed=1))])
    alike = omamrc.merge([omamrc.simulate(first.replace(seed=seed)) for seed in (0, 1)])
    assert merged.rows == nearly(alike.rows, 1e-9)
    assert merged.rows[0]["large"] - merged.rows[0]["small"] == pytest.approx(100)
    omamrc.simulate(first.replace(frames=2500), checkpoint=tmp_path / "kept.json")
    assert omamrc.simulate(second, checkpoint=tmp_path / "kept.json").rows == omamrc.simulate(second).rows


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be compared")
def test_a_version_3_result_merges_with_a_new_run_in_another_order():
    old = omamrc.load_result(DATA / "result_v3_order.json")
    new = omamrc.simulate(in_order("small", "large").replace(seed=1))
    [row] = omamrc.merge([old, new]).rows
    alike = omamrc.merge([omamrc.simulate(in_order("large", "small")), new])
    assert [row] == nearly(alike.rows, 1e-6)


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_no_name_decides_how_an_extra_is_read_or_drawn(result, tmp_path, kind):
    result.save(tmp_path / f"result.{kind}")
    loaded = omamrc.load_result(tmp_path / f"result.{kind}")
    assert loaded.rows == result.rows and loaded.rows[0]["rate_surplus"] < 0
    scales = {
        name: omamrc.plot(loaded, metric=name).axes[0].get_yscale() for name in ("outage_margin", "Lost")
    }
    assert scales == {"outage_margin": "linear", "Lost": "log"}
    order = loaded.diversity_order("awkward", "Lost", (25, 30))
    assert order == loaded.diversity_order("awkward", between=(25, 30))
    printed = in_process(f"read result.{kind} --diversity --between 25,30 --metric Lost", tmp_path).stdout
    assert f"{order.value:.2f}" in printed


@pytest.mark.filterwarnings("ignore:.*importance weights")
@pytest.mark.parametrize("sampling", ["plain", "importance"])
@pytest.mark.slow
def test_a_boolean_extra_has_the_interval_of_an_outage(sampling):
    keys = {"strategies": [awkward], "snr_db": "-99,0,45,200", "frames": 1e5, "sampling": sampling}
    for row in run(**ONE_LINK | keys).rows:
        assert [row[f"Lost{end}"] for end in ENDS] == pytest.approx(
            [row[f"common_outage{end}"] for end in ENDS], rel=1e-12, abs=0
        )


def test_an_interval_does_not_depend_on_an_offset_or_a_unit(result):
    [row] = result.select(strategy="awkward", snr_db=30).rows
    assert [row[f"lifted{end}"] - 1e6 for end in ENDS] == pytest.approx(
        [row[f"event{end}"] for end in ENDS], rel=1e-5
    )
    assert [row[f"tiny{end}"] for end in ENDS] == pytest.approx([1e-9] * 3, rel=1e-4, abs=0)


@pytest.mark.filterwarnings("ignore:.*importance weights")
@pytest.mark.slow
def test_importance_weights_add_no_noise_to_a_protocols_own_slots_and_rates():
    @omamrc.protocol
    def restated(frame):
        state = omamrc.step(frame.state, omamrc.strategy2(frame.state.known))
        return omamrc.Outcome(state.decoded, state.rounds, 1 + 0.5 * state.rounds, jnp.ones(1))

    keys = {"strategies": ["strategy2", restated], "max_rounds": 1, "sampling": "importance"}
    theirs, ours = run(**ONE_LINK | keys, snr_db=30, frames=2e4).rows
    assert ours["rate_s1"] == 1
    assert [ours[f"throughput{end}"] for end in ENDS] == pytest.approx(
        [theirs[f"throughput{end}"] for end in ENDS]
    )


def test_an_extra_stays_a_number_without_its_interval(result, tmp_path):
    table = pandas.DataFrame(result.rows).drop(columns=["frames_lost_low", "frames_lost_high"])
    table.to_csv(tmp_path / "saved.csv", index=False)
    assert omamrc.load_result(tmp_path / "saved.csv").rows[0]["frames_lost"] == result.rows[0]["frames_lost"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('a,0.5,"2,993"', 2993),
        ('a,0.5,"2,993.5"', 2993.5),
        ("a,0.5,2.993", 2.993),
        ('a,"0,5","2,993"', 2.993),
        ('a,"0,5",2.993', 2993),
    ],
)
def test_a_file_has_one_decimal_mark(tmp_path, text, value):
    (tmp_path / "saved.csv").write_text(f"strategy,snr_db,bytes\n{text}\n", encoding="utf-8")
    assert omamrc.load_result(tmp_path / "saved.csv").rows[0]["bytes"] == value


def test_a_mark_that_could_be_either_is_refused(tmp_path):
    (tmp_path / "saved.csv").write_text('strategy,snr_db,bytes\na,0.5,"0,5"\na,1,"2,993"', encoding="utf-8")
    with pytest.raises(omamrc.InputError, match="line 3, column bytes: .*decimals or thousands"):
        omamrc.load_result(tmp_path / "saved.csv")


def test_select_takes_a_strategy_and_a_rounded_zero(result, tmp_path):
    dense = run(**ONE_LINK, snr_db=np.arange(-1, 1.01, 0.05), frames=10)
    assert dense.select(snr_db=0).rows == dense.rows[20:21] and "e-16" not in str(dense)
    part = result.select(strategy="Strategy 2")
    part.save(tmp_path / "part.json")
    assert omamrc.load_result(tmp_path / "part.json").rows == part.rows == result.rows[3:]


@pytest.mark.parametrize("retyped", [str.upper, lambda header: re.sub("[_-]", " ", header).title()])
def test_an_extra_keeps_its_interval_and_kind_under_a_retyped_header(tmp_path, retyped):
    header, rows = (DATA / "result_v4.csv").read_text(encoding="utf-8").split("\n", 1)
    (tmp_path / "saved.csv").write_text(f"{retyped(header)}\n{rows}", encoding="utf-8")
    loaded = omamrc.load_result(tmp_path / "saved.csv")
    lowered = [{column.lower(): cell for column, cell in row.items()} for row in loaded.rows]
    assert lowered == omamrc.load_result(DATA / "result_v4.csv").rows
    assert omamrc.plot(loaded, metric=retyped("lost")).axes[0].get_yscale() == "log"


def test_an_interval_is_found_whatever_the_case_of_its_header(tmp_path):
    (tmp_path / "typed.csv").write_text("strategy,snr_db,delay, Delay Low, DELAY High\na,0,2,1,3\n", "utf-8")
    [row] = omamrc.load_result(tmp_path / "typed.csv").rows
    assert [row["delay"], row["delay_low"], row["delay_high"]] == [2, 1, 3]
