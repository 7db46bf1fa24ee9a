"""Result files, figures, and the samples of every released format."""

import csv
import json
import shutil

import numpy as np
import pandas
import pytest
import scipy.io
from support import DATA, random_channels, run

import omamrc_jax as omamrc

AWKWARD = ["=1+1", "_first $x_1$, 'best'", "a;=2", "'-x"]


def close_to(value):
    return value if isinstance(value, str) else pytest.approx(value, rel=1e-9)


@pytest.fixture(scope="module")
def result():
    return run(strategies="strategy1,strategy3", snr_db="-inf,-3,0.1,30", frames=3001)


@pytest.mark.parametrize("name", ["result.csv", "result.json"])
def test_results_come_back_exactly(tmp_path, result, name):
    result.save(tmp_path / name)
    assert omamrc.load_result(tmp_path / name).rows == result.rows


def test_json_is_strict_and_enough_to_rerun(tmp_path, result):
    result.save(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert {"jax", "omamrc_jax"} <= set(document["versions"])
    assert omamrc.simulate(omamrc.load_scenario(tmp_path / "result.json")).rows == result.rows


def test_sorting_the_keys_of_a_json_result_does_not_swap_its_strategies(tmp_path):
    path, result = tmp_path / "result.json", run(strategies="strategy3,strategy1", snr_db=0, frames=1000)
    result.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert omamrc.load_result(path).rows == result.rows


def test_pandas_and_matlab_read_the_same_numbers(tmp_path, result):
    for name in ("result.csv", "result.mat"):
        result.save(tmp_path / name)
    table = pandas.read_csv(tmp_path / "result.csv")
    variables = scipy.io.loadmat(tmp_path / "result.mat", squeeze_me=True)
    for column in result.rows[0]:
        assert variables[column].tolist() == [row[column] for row in result.rows]
        assert table[column].tolist() == [close_to(row[column]) for row in result.rows]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_csv_saved_by_a_spreadsheet(tmp_path, result, encoding):
    result.save(tmp_path / "result.csv")
    text = (
        (tmp_path / "result.csv").read_text().replace(",", ";").replace(".", ",").replace(";3001;", ";3.001;")
    )
    (tmp_path / "saved.csv").write_bytes(f"Résultats\n{text};;;\n".replace("\n", "\r\n").encode(encoding))
    assert omamrc.load_result(tmp_path / "saved.csv").rows == result.rows


def test_names_are_never_formulas_and_are_shown_as_typed(tmp_path):
    result = run(strategies=dict.fromkeys(AWKWARD, "strategy2"), snr_db="0,1", frames=100)
    result.save(tmp_path / "result.csv")
    with (tmp_path / "result.csv").open() as file:
        assert not [row for row in csv.DictReader(file) if "=" in (row["strategy"][0], row["compare_to"][0])]
    figure = omamrc.plot(omamrc.load_result(tmp_path / "result.csv"), tmp_path / "figure.svg")
    texts = figure.legends[0].get_texts()
    assert [text.get_text() for text in texts] == AWKWARD
    assert not any(text.get_parse_math() for text in texts)


def test_outage_is_on_a_log_axis_without_its_zeros(result):
    [axes] = omamrc.plot(result, metric="common_outage").axes
    measured = result.curve("strategy1")["common_outage"]
    assert (axes.get_yscale(), measured[-1]) == ("log", 0)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [*measured[1:-1], np.nan])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("result_v1.json", lambda text: text[:900], "not a whole result"),
        (
            "result_v1.json",
            lambda text: text.replace('"format_version": 1', '"format_version": 2'),
            "upgrade",
        ),
        ("result_v1.json", lambda text: text.replace('"frames": [', '"frames": [1', 1), "damaged"),
        ("result_v1.csv", lambda text: text[:-40], "line 5 has"),
        ("result_v1.csv", lambda text: text.replace(",0.", ",x", 1), "line 2, column throughput"),
        ("result_v1.csv", lambda text: "a,b\n1,2\n", "no header line"),
    ],
)
def test_damaged_results_are_refused(tmp_path, name, damage, message):
    (tmp_path / name).write_text(damage((DATA / name).read_text()))
    with pytest.raises(omamrc.InputError, match=message):
        omamrc.load_result(tmp_path / name)


def test_version_1_results_open_whole():
    stored = json.loads((DATA / "result_v1.json").read_text())["rows"]
    for name in ("result_v1.json", "result_v1.csv", "checkpoint_v1.json"):
        assert omamrc.load_result(DATA / name).rows == [
            {key: close_to(row[key]) for key in row} for row in stored
        ]
    variables = scipy.io.loadmat(DATA / "result_v1.mat", squeeze_me=True)
    assert variables["throughput"].tolist() == [row["throughput"] for row in stored]


def test_a_version_1_checkpoint_resumes_its_version_1_scenario(tmp_path):
    scenario = omamrc.load_scenario(DATA / "scenario_v1.toml", frames=3000)
    resumed = omamrc.simulate(scenario, checkpoint=shutil.copy(DATA / "checkpoint_v1.json", tmp_path))
    assert resumed.rows == omamrc.simulate(scenario).rows


def test_a_version_1_policy_decides_as_it_did():
    trace = omamrc.replay(random_channels(0, 300, 3, 3), strategy=DATA / "policy_v1.npz")
    assert trace.nodes.tolist() == json.loads((DATA / "policy_v1_nodes.json").read_text())
