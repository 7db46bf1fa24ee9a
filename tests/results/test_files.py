"""Result files, figures, and the samples of every released format."""

import csv
import json
import os
import pickle
import shutil
import subprocess
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.io
from stored import SCENARIOS, stored
from support import DATA, ROOT, command, first_is_quick, nearly, random_channels, run

import omamrc_jax as omamrc
from omamrc_jax import _files
from omamrc_jax._schedulers.pretrained import shipped_policy

AWKWARD = ["=1+1", "_first $x_1$, 'best'", "a;=2", "'-x"]


@pytest.fixture(scope="module")
def result():
    return stored("paper")


@pytest.mark.parametrize("name", first_is_quick(list(SCENARIOS)))
def test_a_fresh_result_comes_back_exactly_and_is_the_stored_one(as_users_run, tmp_path, name):
    result = run(**SCENARIOS[name])
    for path in (tmp_path / "result.csv", tmp_path / "result.json"):
        result.save(path)
        assert omamrc.load_result(path).rows == result.rows
    # Another JAX may round two or three frames to the other side of a threshold.
    assert result.rows == nearly(stored(name).rows, 1e-3, abs=4 / result.rows[0]["frames"])


def test_json_is_strict_and_enough_to_rerun(tmp_path):
    result = run(**SCENARIOS["paper"])
    result.save(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)
    assert {"jax", "omamrc_jax"} <= set(document["versions"])
    assert omamrc.simulate(omamrc.load_scenario(tmp_path / "result.json")).rows == result.rows


def test_sorting_the_keys_of_a_json_result_does_not_swap_its_strategies(tmp_path):
    path, result = tmp_path / "result.json", run(strategies="strategy3,strategy1", snr_db=0, frames=1000)
    result.save(path)
    path.write_text(
        json.dumps(json.loads(path.read_text(encoding="utf-8")), sort_keys=True), encoding="utf-8"
    )
    assert omamrc.load_result(path).rows == result.rows


def test_pandas_and_matlab_read_the_same_numbers(tmp_path, result):
    for name in ("result.csv", "result.mat"):
        result.save(tmp_path / name)
    table = pandas.read_csv(tmp_path / "result.csv")
    variables = scipy.io.loadmat(tmp_path / "result.mat", squeeze_me=True)
    for column in result.rows[0]:
        assert variables[column].tolist() == [row[column] for row in result.rows]
    assert table.drop(columns="format_version").to_dict("records") == nearly(result.rows, 1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_csv_saved_by_a_spreadsheet(tmp_path, result, encoding):
    result.save(tmp_path / "result.csv")
    text = (
        (tmp_path / "result.csv")
        .read_text(encoding="utf-8")
        .replace(",", ";")
        .replace(".", ",")
        .replace(";3001;", ";3.001;")
    )
    (tmp_path / "saved.csv").write_bytes(f"Résultats\n{text};;;\n".replace("\n", "\r\n").encode(encoding))
    assert omamrc.load_result(tmp_path / "saved.csv").rows == result.rows


@pytest.mark.slow
def test_names_are_never_formulas_and_are_shown_as_typed(tmp_path):
    result = run(strategies=dict.fromkeys(AWKWARD, "strategy2"), snr_db="0,1", frames=100)
    result.save(tmp_path / "result.csv")
    with (tmp_path / "result.csv").open(encoding="utf-8") as file:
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
            lambda text: text.replace('"format_version": 1', '"format_version": 99'),
            "upgrade",
        ),
        ("result_v1.json", lambda text: text.replace('"frames": [', '"frames": [1', 1), "damaged"),
        ("result_v1.csv", lambda text: text[:-40], "line 5 has"),
        ("result_v1.csv", lambda text: text.replace(",0.", ",x", 1), "line 2, column throughput"),
        (
            "result_v1.csv",
            lambda text: text.replace("snr_db,frames", "snr_db,outage_s9"),
            "line 2.*not a probability",
        ),
        ("result_v1.csv", lambda text: "a,b\n1,2\n", "no header line"),
    ],
)
def test_damaged_results_are_refused(tmp_path, name, damage, message):
    (tmp_path / name).write_text(damage((DATA / name).read_text(encoding="utf-8")), encoding="utf-8")
    with pytest.raises(omamrc.InputError, match=message):
        omamrc.load_result(tmp_path / name)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_results_of_every_version_open_whole(version):
    rows = json.loads((DATA / f"result_v{version}.json").read_text(encoding="utf-8"))["rows"]
    for name in (f"result_v{version}.json", f"result_v{version}.csv", f"checkpoint_v{version}.json"):
        assert omamrc.load_result(DATA / name).rows == nearly(rows, 1e-9)
    if version < 4:  # the MAT file has no version 4
        variables = scipy.io.loadmat(DATA / f"result_v{version}.mat", squeeze_me=True)
        assert variables["throughput"].tolist() == [row["throughput"] for row in rows]


def test_a_version_1_checkpoint_resumes_its_version_1_scenario(tmp_path):
    scenario = omamrc.load_scenario(DATA / "scenario_v1.toml", frames=3000)
    resumed = omamrc.simulate(scenario, checkpoint=shutil.copy(DATA / "checkpoint_v1.json", tmp_path))
    assert resumed.rows == omamrc.simulate(scenario).rows


def most_news(known):
    news = (known.holds & ~known.decoded[None]).sum(axis=1).astype(jnp.float32)
    return known.best(news * known.direct)


@pytest.mark.slow
def test_a_version_1_checkpoint_resumes_with_its_own_weights_and_a_function(tmp_path):
    scenario = omamrc.Scenario(strategies=["learned", most_news], snr_db=0, seed=3, frames=3000)
    path = shutil.copy(DATA / "checkpoint_v1_functions.json", tmp_path)
    with pytest.warns(omamrc.SimulationWarning, match="most_news cannot be compared"):
        omamrc.simulate(scenario, checkpoint=path)
    with warnings.catch_warnings(action="error"):
        resumed = omamrc.simulate(scenario.replace(frames=5000), checkpoint=path)
    released = omamrc.load_result(DATA / "result_v1_functions.csv").rows
    assert resumed.rows == nearly(released, 1e-9)


@pytest.mark.parametrize(
    "case", first_is_quick(json.loads((DATA / "released_rows.json").read_text(encoding="utf-8")))
)
def test_a_seed_draws_the_channels_that_it_always_did(case):
    for row, released in zip(run(**case["keys"]).rows, case["rows"], strict=True):
        # Another JAX may round two or three frames to the other side of a threshold.
        assert {column: row[column] for column in released} == pytest.approx(released, abs=4 / row["frames"])


@pytest.mark.filterwarnings("ignore:policy_v2 was trained")
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_the_policies_of_every_version_decide_as_they_did(version):
    trace = omamrc.replay(random_channels(0, 300, 3, 3), strategy=DATA / f"policy_v{version}.npz")
    assert trace.nodes.tolist() == json.loads(
        (DATA / f"policy_v{version}_nodes.json").read_text(encoding="utf-8")
    )


def test_no_field_holds_a_comma(tmp_path):
    result = run(
        strategies={"a, b": "strategy2"}, snr_db=0, frames=100, vary={"rates": [[1, 2, 3], [1, 1, 1]]}
    )
    omamrc.plot({"c, d": result}, tmp_path / "result.csv")
    for path in (tmp_path / "result.csv", *(ROOT / "figures").glob("*.csv")):
        text = path.read_text(encoding="utf-8")
        assert len({line.count(",") for line in text.splitlines()}) == 1 and '"' not in text
    assert omamrc.load_result(tmp_path / "result.csv").rows == [
        row | {"curve": "c, d"} for row in result.rows
    ]


def test_a_csv_with_reversed_columns_a_totals_row_or_a_repeated_column(tmp_path):
    result = run(strategies="strategy1", rates=[3, 2, 1], snr_db="-3:3", frames=100)
    table, path = pandas.DataFrame(result.rows), tmp_path / "saved.csv"
    table.iloc[:, ::-1].to_csv(path, index=False)
    assert str(omamrc.load_result(path)) == str(result) and " 3,2,1 " in str(result)
    totals = table.sum(numeric_only=True).to_dict() | {"strategy": "Total"}
    pandas.DataFrame([*result.rows, totals]).to_csv(path, index=False)
    with pytest.warns(omamrc.SimulationWarning, match="line 9 .*totals"):
        assert omamrc.load_result(path).rows == result.rows
    pandas.concat([table, table["throughput"]], axis=1).to_csv(path, index=False)
    with pytest.warns(omamrc.SimulationWarning, match="throughput comes more than once"):
        assert omamrc.load_result(path).rows == result.rows


def test_numpy_numbers_in_the_rows_are_saved_as_numbers(tmp_path):
    result, path = run(strategies="strategy1", snr_db=0, frames=100), tmp_path / "result.csv"
    result.rows[0] |= {"snr_db": np.float64(-8.01), "frames": np.int64(7), "rate_s1": jnp.float32(2)}
    result.save(path)
    assert omamrc.load_result(path).rows == result.rows and "np." not in path.read_text(encoding="utf-8")
    path.write_text(
        path.read_text(encoding="utf-8").replace("-8.01", "np.float64(-8.01)"), encoding="utf-8"
    )  # as version 1 wrote it
    assert omamrc.load_result(path).rows == result.rows
    with pytest.warns(omamrc.SimulationWarning, match="only .csv and .mat keep changes"):
        result.save(tmp_path / "result.json")


def test_our_mat_files_vectors_are_scenario_values(tmp_path):
    run(strategies="strategy1,strategy3", snr_db=2, frames=100).save(tmp_path / "result.mat")
    saved = scipy.io.loadmat(tmp_path / "result.mat")
    scenario = omamrc.Scenario(
        snr_db=saved["snr_db"], strategies=saved["strategy"], frames=saved["frames"][:1]
    )
    assert scenario == omamrc.Scenario(strategies="strategy1,strategy3", snr_db=2, frames=100)


def test_scipy_reads_any_name_from_a_mat_file(tmp_path):
    rows = [{"strategy": name, "snr_db": 0} for name in ("η-réseau 网", "", "📡")]
    omamrc.Result(rows).save(tmp_path / "r.mat")
    names = ["".join(cell) for cell in scipy.io.loadmat(tmp_path / "r.mat")["strategy"][:, 0]]
    assert names == ["η-réseau 网", "", "\\U0001f4e1"]


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octave_opens_a_mat_file_with_any_name(tmp_path):
    run(strategies={"η-réseau 网": "strategy2"}, snr_db=2, frames=100, vary="rates.2=1,2").save(
        tmp_path / "r.mat"
    )
    script = "r = load('r.mat'); printf('%s|%g', r.strategy{2}, r.rates_2(2))"
    done = subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True, timeout=60)
    assert done.stdout.decode(errors="replace") == "η-réseau 网|2"


@pytest.mark.parametrize(
    ("ends", "printed"),
    [
        ((4.54e-5, 4.53e-5, 4.55e-5), "4.540e-05  [4.530e-05, 4.550e-05]"),
        ((0.9999991, 0.9999985, 0.9999996), "0.9999991  [0.9999985, 0.9999996]"),
        ((0.5, 0.4, 0.6), "0.50000  [0.40000, 0.60000]"),
    ],
)
def test_the_table_has_the_digits_that_the_interval_needs(ends, printed):
    row = dict(zip(("throughput", "throughput_low", "throughput_high"), ends, strict=True))
    assert printed in str(omamrc.Result([{"strategy": "a", "snr_db": 0} | row]))


def test_a_spreadsheets_brackets_are_a_minus(tmp_path):
    (tmp_path / "saved.csv").write_text(
        "strategy,snr_db,throughput\na,(4),0.5\na,(2.5),0.6\n", encoding="utf-8"
    )
    assert omamrc.load_result(tmp_path / "saved.csv").curve("a")["snr_db"].tolist() == [-4, -2.5]


@pytest.mark.filterwarnings("error")
def test_a_locked_file_is_tried_again_and_then_written_beside(tmp_path, monkeypatch, result):
    def as_windows_does(source, target):
        if target.name == "result.csv" and next(locks, False):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    path, replace, locks = tmp_path / "result.csv", os.replace, iter([True] * 7)
    monkeypatch.setattr(os, "replace", as_windows_does)
    monkeypatch.setattr(_files.time, "sleep", bool)
    path.write_text("open in Excel", encoding="utf-8")
    with pytest.warns(omamrc.SimulationWarning, match="is locked.*result.1.csv was written"):
        result.save(path)
    assert path.read_text(encoding="utf-8") == "open in Excel"
    result.save(path)
    assert [omamrc.load_result(each).rows for each in tmp_path.iterdir()] == [result.rows] * 2


def test_the_linear_algebra_of_another_cpu_moves_no_digit(tmp_path):
    script = "import sys, omamrc_jax as omamrc; print(omamrc.load_result(sys.argv[1]).rows)"
    older = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": "X86_V3 AVX2 FMA3"}
    done = command(str(DATA / "result_v2.json"), tmp_path, program=[sys.executable, "-c", script], **older)
    assert done.stdout == f"{omamrc.load_result(DATA / 'result_v2.json').rows}\n"


def test_the_pickles_of_version_0_3_open(tmp_path):
    old = pickle.loads((DATA / "objects_v0_3.pickle").read_bytes())
    old["result"].save(tmp_path / "result.json")
    assert omamrc.load_result(tmp_path / "result.json").rows == old["result"].select(snr_db=0).rows
    assert "0.48805" in str(old["result"]) and old["result"].scenario == old["scenario"]
    assert "s1->r1" in str(old["slopes"]) and "paired" in str(old["design"])
    assert old["trace"].story().endswith("has every source.") and old["outcome"].rounds == 0
    assert old["policy"].fingerprint == shipped_policy().fingerprint
