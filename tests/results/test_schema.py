"""The files that state a schema, those that lack one, and the tables for MATLAB and LaTeX."""

import json
import pickle
import re
import shutil

import numpy as np
import pandas
import pytest
import scipy.io
from stored import stored
from support import DATA, in_process, nearly

import omamrc_jax as omamrc

pytestmark = pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning")
KEY = "parameters.λ"


@pytest.fixture(scope="module")
def result():
    """Cases NA and 1.10 with their own seeds, a parameter λ, a boolean extra and a derived column."""
    return omamrc.load_result(DATA / "result_v6.json")


def loaded(tmp_path, text):
    (tmp_path / "edited.csv").write_text(text, encoding="utf-8")
    return omamrc.load_result(tmp_path / "edited.csv")


def width(row):
    return row["throughput_high"] - row["throughput_low"]


def test_the_samples_of_version_6_open_whole(result):
    rows = json.loads((DATA / "result_v6.json").read_bytes())["rows"]
    copy = omamrc.load_result(DATA / "result_v6.csv")
    assert result.rows == nearly(rows, 1e-9) and copy.rows == rows
    assert copy.across("case").rows == nearly(result.across("case").rows, 1e-9)
    assert omamrc.load_result(DATA / "averaged_v2.json").rows == nearly(result.across(KEY).rows, 1e-9)
    counted = [{name: cell for name, cell in row.items() if "twice" not in name} for row in rows]
    assert omamrc.load_result(DATA / "checkpoint_v6.json").rows == nearly(counted, 1e-9)
    variables = scipy.io.loadmat(DATA / "result_v6.mat", squeeze_me=True)
    assert variables["case_"].tolist() == variables["case"].tolist() == [row["case"] for row in rows]
    assert variables["parameters_u03bb"].tolist() == [row[KEY] for row in rows]


def test_the_pickles_of_version_0_5_keep_their_weights_and_their_kinds():
    old = pickle.loads((DATA / "objects_v0_5.pickle").read_bytes())
    rare = old["rare"]
    again = rare.derive(twice=lambda row: 2 * row["outage_s1"])
    assert again.rows == nearly(rare.rows, 1e-9)
    assert again.rows[-1]["outage_s1"] == pytest.approx(1e-6, rel=0.3)
    assert omamrc.plot(rare, metric="twice").axes[0].get_yscale() == "log"
    assert "seed" in str(old["mean"])


def test_an_old_cases_links_keep_their_meaning(tmp_path):
    """Before version 6 they set the other links to 0 dB, so the same text is another experiment now."""
    path = shutil.copy(DATA / "checkpoint_v5_links.json", tmp_path)
    old = omamrc.load_result(path)
    assert omamrc.simulate(old.scenario).rows == nearly(old.rows, 1e-9, abs=4 / 640)
    omamrc.simulate(old.scenario, checkpoint=path)
    with pytest.raises(omamrc.InputError, match="at case = 1, links.source_destination is"):
        retyped = old.scenario.replace(vary={"case": [{"links": {"relay_destination": 5}}]})
        omamrc.simulate(retyped, checkpoint=path)


def test_any_rows_of_a_csv_state_their_schema(result, tmp_path):
    header, *lines = (DATA / "result_v6.csv").read_text(encoding="utf-8").splitlines()
    part = loaded(tmp_path, "\n".join([header.upper().replace("Λ", "λ"), *lines[:3:-1]]))
    assert part.rows == nearly(result.rows[:3:-1], 1e-9)
    assert part.diversity_order({KEY: 1}, "twice", (0, 10)) == pytest.approx(
        result.diversity_order({KEY: 1, "case": "1.10"}, "twice", (0, 10))
    )


def test_rows_with_no_schema_get_the_right_guess(result, tmp_path):
    pandas.DataFrame(result.rows).to_csv(tmp_path / "rows.csv", index=False)
    for each in (omamrc.Result(result.rows), omamrc.load_result(tmp_path / "rows.csv")):
        assert each.rows == result.rows
        assert list(map(width, each.across(KEY).rows)) == list(map(width, result.across(KEY).rows))
        # Nothing says that the cases have their own seeds, so they may share their draws.
        assert width(each.across("case").rows[0]) > width(result.across("case").rows[0])
    twins = [{"strategy": "a", "snr_db": 0, "parameters.x": x, "parameters.x_low": x} for x in (1, 2)]
    assert str(omamrc.Result(twins)).split()[:3] == ["strategy", "parameters.x", "parameters.x_low"]


@pytest.mark.parametrize("version", [5, 6])
def test_an_odd_space_or_accent_in_one_cell_makes_no_second_case(tmp_path, version):
    lines = [
        f"a,{at},{name},{version}"
        for at, name in enumerate(["très loin", "très\u00a0loin", "tre\u0300s loin\u200b"])
    ]
    rows = loaded(tmp_path, "\n".join(["strategy,snr_db,case,format_version", *lines])).rows
    assert [row["case"] for row in rows] == ["très loin"] * 3


def test_a_users_edits_of_the_rows_are_saved_and_move_no_interval(result, tmp_path):
    edited = result.select()
    edited.rows = [row | {"strategy": "mine", "my note": "5", "cost, €": 2} for row in result.rows]
    edited.rows[0]["my note"] = 7
    edited.save(tmp_path / "edited.csv")
    for each in (edited, omamrc.load_result(tmp_path / "edited.csv")):
        assert each.rows == edited.rows and "cost, €" in str(each)
        assert list(map(width, each.across("case").rows)) == list(map(width, result.across("case").rows))


def test_a_derived_column_has_a_slope_only_where_it_falls():
    derived = stored("grid").select(rates=1, power_db=0)
    derived = derived.derive(floor=lambda row: 0.5 + row["outage_s1"], rise=lambda row: 1 - row["outage_s1"])
    first, _, last = derived.curve("strategy2")["floor"]
    assert derived.diversity_order("strategy2", "floor", (0, 10)).value == pytest.approx(
        np.log10(first / last)
    )
    assert omamrc.plot(derived, metric="floor").axes[0].get_yscale() == "linear"
    with pytest.raises(omamrc.InputError, match="needs an outage or a column like one"):
        derived.diversity_order("strategy2", "rise", (0, 10))


def test_a_mat_file_has_a_valid_name_of_its_own_for_each_column(tmp_path):
    names = [
        "rates.2",
        "rates_2",
        "parameters." + "x" * 70,
        "parameters." + "x" * 71,
        "_2 b",
        "schema",
        "end",
    ]
    row = {"strategy": "a", "snr_db": 0, "seed": 2**64 - 1} | {name: at for at, name in enumerate(names)}
    omamrc.Result([row]).save(tmp_path / "r.mat")
    variables = scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)
    stated = {each["name"]: each["variable"] for each in json.loads(variables["schema_"])["columns"]}
    assert {name: variables[variable] for name, variable in stated.items()} == row
    assert all(re.fullmatch(r"[A-Za-z]\w{,62}", each, re.ASCII) for each in stated.values())
    assert (stated["rates_2"], stated["end"]) == ("rates_2", "end_")


def test_the_latex_table_is_the_printed_one(result, tmp_path):
    result.save(tmp_path / "t.tex")
    begin, *lines, end = (tmp_path / "t.tex").read_text(encoding="ascii").splitlines()
    head, *body = (line.removesuffix(r" \\").split(" & ") for line in lines if line != r"\hline")
    assert (begin, end) == (rf"\begin{{tabular}}{{ll{'r' * (len(head) - 2)}}}", r"\end{tabular}")
    assert head[2:4] == [r"parameters.\ensuremath{\lambda}", r"snr\_db"] and r"95\% interval" in head
    for cells, row in zip(body, result.rows, strict=True):
        at = head.index("common outage")
        numbers = re.findall(r"([\d.]+)\\times10\^\{(-?\d+)\}", " ".join(cells[at : at + 2]))
        assert cells[1] == row["case"]
        assert [float(f"{digits}e{power}") for digits, power in numbers] == pytest.approx(
            [row[f"common_outage{end}"] for end in ("", "_low", "_high")], rel=5e-3
        )
    with pytest.raises(omamrc.InputError, match="is for LaTeX"):
        omamrc.load_result(tmp_path / "t.tex")


def test_names_stay_text_in_latex(tmp_path):
    omamrc.Result([{"strategy": r"[a]_$x^2$ & 5% \b--", "snr_db": -np.inf, "case": "-1e-03"}]).save(
        tmp_path / "t.tex"
    )
    assert (tmp_path / "t.tex").read_text(encoding="ascii").splitlines()[4] == (
        r"{}[a]\_\$x\textasciicircum{}2\$ \& 5\% \textbackslash{}b-{}- & -1e-03 & $-\infty$ \\"
    )


def test_the_command_writes_every_file_that_it_can(tmp_path, monkeypatch):
    line = "run --strategies strategy1 --snr-db 0 --frames 100 --out a.mat --out a.tex"
    monkeypatch.setattr("omamrc_jax._results.result.write_mat", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        in_process(line, tmp_path)
    assert "strategy1 & $0$" in (tmp_path / "a.tex").read_text(encoding="ascii")
