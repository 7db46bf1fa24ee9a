"""The history of chains: its numbers, and its life as an ordinary result."""

import json
import pickle
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from scipy import stats
from stored import aging, stored
from support import DATA, ONE_LINK, in_process, nearly, own_numbers, run

import omamrc_jax as omamrc

pytestmark = [
    pytest.mark.usefixtures("as_users_run"),
    pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning"),
]
KEYS = ONE_LINK | {"strategies": ["strategy2", aging], "snr_db": "0,10", "frame_correlation": 0.8}
KEYS |= {"chain_length": 41, "warm_up": 150, "frames": 300 * 41}


@pytest.fixture(scope="module")
def result():
    return stored("chains")


def test_each_part_has_the_means_that_a_loop_over_a_trace_gives():
    chains, warm_up, length = 300, 30, 250  # more chains than a group, and more steps than a call
    gains = np.random.default_rng(0).exponential(size=chains * (warm_up + length))
    lost = gains.reshape(chains, -1).T < 1
    ages = np.zeros(lost.shape)
    for frame in range(1, len(lost)):
        ages[frame] = np.where(lost[frame - 1], ages[frame - 1] + 0.5, 0)
    keys = {"channels": gains, "chain_length": length, "warm_up": warm_up, "snr_db": 0}
    history = run(**ONE_LINK | keys | {"strategies": ["strategy2", aging]}).history()
    ends = history.curve("aging")["frame"].tolist()
    assert (len(ends), ends[3], ends[-1]) == (24, warm_up, warm_up + length)
    for part, plain, row in zip(
        map(slice, [0, *ends], ends), history.rows[:24], history.rows[24:], strict=True
    ):
        assert (row["frames"], row["status"]) == (lost[part].size, "ok")
        assert plain["common_outage"] == row["common_outage"] == pytest.approx(lost[part].mean(), rel=1e-12)
        means = ages[part].mean(axis=0)
        assert row["age"] == pytest.approx(means.mean(), rel=1e-12)
        low, high = stats.ttest_1samp(means, 0).confidence_interval()
        assert 1 <= (row["age_high"] - row["age_low"]) / (high - low) < 1.15


def test_the_counted_parts_add_up_to_the_row(result):
    for row in result.rows:
        curve = result.history().select(snr_db=row["snr_db"]).curve(row["strategy"])
        for column in {"common_outage", "throughput", "age", "again", "shortfall"}.intersection(row):
            mean = np.average(curve[column][4:], weights=curve["frames"][4:])
            assert mean == pytest.approx(row[column], rel=1e-12)


def test_it_and_its_selections_survive_their_files(result, tmp_path):
    history = result.history()
    assert "frame" in str(history).split()[:3] and history.history().rows == history.rows
    assert result.select(snr_db=10, strategy="aging").history().rows == history.rows[-24:]
    for each in (history, history.select(frame=150), history.select(snr_db=10).select(frame=191)):
        for kind in ("json", "csv"):
            each.save(tmp_path / f"h.{kind}")
            loaded = omamrc.load_result(tmp_path / f"h.{kind}")
            assert (loaded.rows, str(loaded)) == (each.rows, str(each))
    history.save(tmp_path / "h.mat")
    assert scipy.io.loadmat(tmp_path / "h.mat")["frame"].ravel().tolist() == [
        row["frame"] for row in history.rows
    ]
    result.save(tmp_path / "r.json")
    assert omamrc.load_result(tmp_path / "r.json").history().rows == history.rows


def test_the_samples_of_its_files_open():
    for name, history in (("result", lambda each: each.history()), ("history", lambda each: each)):
        rows = history(omamrc.load_result(DATA / f"{name}_v6_chains.json")).rows
        assert rows == nearly(json.loads((DATA / "history_v6_chains.json").read_bytes())["rows"], 1e-9)


def test_it_takes_derived_columns_and_differences(result):
    history = result.history().derive(twice=lambda row: 2 * row["age"])
    row = history.rows[-1]
    assert [row[f"twice{end}"] for end in ("", "_low", "_high")] == pytest.approx(
        [2 * row[f"age{end}"] for end in ("", "_low", "_high")]
    )
    assert history.select(frame=191).derive(one=lambda row: row["twice"] / 2).rows[-1]["one"] == row["age"]
    difference = history.difference("strategy2", "aging")
    assert difference["frame"].tolist() == history.curve("aging")["frame"].tolist()
    assert not difference["difference"].any()
    with pytest.raises(omamrc.InputError, match="frame is already a column"):
        history.derive(frame=lambda row: 1)
    with pytest.warns(omamrc.SimulationWarning, match="call derive on the history"):
        result.derive(twice=lambda row: 2 * row["age"]).history()


@pytest.mark.parametrize("precision", [None, pytest.param(0.005, marks=pytest.mark.slow)])
def test_neither_neighbours_nor_stops_nor_merging_change_it(tmp_path, precision):
    scenario = omamrc.Scenario(**KEYS, precision=precision)
    whole = omamrc.simulate(scenario)
    rows = whole.history().rows
    for frames in (1000, 256 * 41, scenario.frames):
        resumed = omamrc.simulate(scenario.replace(frames=frames), checkpoint=tmp_path / "kept.json")
    assert resumed.history().rows == omamrc.load_result(tmp_path / "kept.json").history().rows == rows
    alone = omamrc.simulate(scenario.replace(strategies=[aging], snr_db=10)).history()
    assert list(map(own_numbers, alone.rows)) == list(map(own_numbers, rows[-24:]))

    assert pickle.loads(pickle.dumps(whole)).history().rows == rows

    other = omamrc.simulate(scenario.replace(seed=1))
    merged = omamrc.merge([whole, other]).history()
    assert merged.rows == omamrc.merge([whole.history(), other.history()]).rows
    curves = [each.curve("aging") for each in (whole.history(), other.history(), merged)]
    first, second, both = (curve["age"] * curve["frames"] for curve in curves)
    assert first + second == pytest.approx(both)
    with pytest.raises(omamrc.InputError, match="merge first, then call history"):
        omamrc.merge([whole, other.history()])
    whole.history().save(tmp_path / "h.json")
    with pytest.raises(omamrc.InputError, match="is a history, which cannot be resumed"):
        omamrc.simulate(scenario, checkpoint=tmp_path / "h.json")


def test_each_shape_of_a_grid_has_its_own_parts():
    cases = [{"chain_length": 3, "warm_up": 1}, {}, {"chain_length": 2}]
    history = run(**ONE_LINK, snr_db=0, frames=600, vary={"case": cases}).history()
    assert [(row["case"], row["frame"]) for row in history.rows] == [
        (1, 1),
        (1, 2),
        (1, 3),
        (1, 4),
        (3, 1),
        (3, 2),
    ]
    assert history.select(frame=4).derive(same=lambda row: row["throughput"]).rows[0]["case"] == 1


def test_a_plot_over_the_frames_draws_it(result, tmp_path):
    expected = result.history().select(snr_db=0).curve("aging")
    for figure in (omamrc.plot(result, x="frame", metric="age"), omamrc.plot(result.history(), metric="age")):
        [axes] = figure.axes
        assert axes.get_xlabel() == "Frame of the chain"
        assert axes.lines[0].get_xydata().T.tolist() == [expected["frame"].tolist(), expected["age"].tolist()]
    result.save(tmp_path / "r.json")
    result.save(tmp_path / "r.csv")
    assert in_process("plot r.json --x frame", tmp_path).returncode == 0 and (tmp_path / "r.png").exists()
    assert "a history needs the raw counts" in in_process("plot r.csv --x frame", tmp_path).stderr


@pytest.mark.slow
def test_an_extra_may_be_named_like_its_key():
    @omamrc.protocol(memory=1)
    def counting(frame, count):
        return frame.state.outcome(frame=jnp.minimum(count, 2), frame_=count < 0), count + 1

    result = run(**ONE_LINK | {"strategies": [counting]}, snr_db=0, chain_length=1, warm_up=4, frames=16)
    with pytest.warns(omamrc.SimulationWarning, match="the extra of that name is frame__"):
        rows = result.history().rows
    assert [(row["frame"], row["frame__"], row["frame_"]) for row in rows[:3]] == [
        (1, 1, 0),
        (2, 2, 0),
        (3, 2, 0),
    ]


def test_what_has_no_history_says_so(tmp_path, monkeypatch):
    with pytest.raises(omamrc.InputError, match="has no chain_length"):
        stored("paper").history()
    old = shutil.copy(DATA / "checkpoint_v5_chains.json", tmp_path)
    scenario = omamrc.load_result(old).scenario.replace(frames=20_000)
    results = [omamrc.load_result(DATA / "result_v5.json"), omamrc.simulate(scenario, checkpoint=old)]
    results += [omamrc.load_result(old), omamrc.merge([old, omamrc.simulate(scenario.replace(seed=99))])]
    assert results[1].rows == results[2].rows == nearly(omamrc.simulate(scenario).rows, 1e-9)
    rows = run(**KEYS).rows
    monkeypatch.setattr("omamrc_jax._assembly.assembler._MAX_TALLY_ENTRIES", 1000)
    results.append(run(**KEYS))
    assert results[-1].rows == rows
    for each in results:
        with pytest.raises(omamrc.InputError, match="has none, as some of its chains were played before"):
            each.history()


@pytest.mark.parametrize("field", ["counts", "weighted", "peaks"])
def test_a_damaged_history_is_refused(tmp_path, field):
    content = json.loads((DATA / "stored" / "chains.json").read_bytes())
    content["points"][0]["tallies"][0]["history"][field].pop()
    (tmp_path / "r.json").write_text(json.dumps(content))
    with pytest.raises(omamrc.InputError, match="is damaged"):
        omamrc.load_result(tmp_path / "r.json")
