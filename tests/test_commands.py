"""The command line, and the examples, as a user runs them."""

import re
import runpy
import sys

import pytest
from support import DATA, ROOT, command

import omamrc_jax as omamrc


def test_help_does_not_load_jax(tmp_path):
    done = command("run --help", tmp_path, PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0 and "--max-rounds" in done.stdout
    assert not re.search(r"\| +(jax|numpy|matplotlib)$", done.stderr, re.MULTILINE)
    assert re.search(r"\| +click$", done.stderr, re.MULTILINE)


def test_run_then_plot(tmp_path):
    line = f"run {DATA / 'scenario_v1.toml'} --snr-db -15:15:15 --frames 1e3"
    printed, written = command(line, tmp_path), command(f"{line} --out a.csv --out a.json", tmp_path)
    assert (printed.returncode, printed.stderr, written.returncode) == (0, "", 0)
    result = omamrc.load_result(tmp_path / "a.csv")
    assert printed.stdout == f"{result}\n"
    assert result.curve("strategy1")["snr_db"].tolist() == [-15, 0, 15]
    assert command("plot a.json", tmp_path).returncode == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --max-round 3", "--max-rounds"),
        ("run --rates 1,-2,1 --out a.csv", "rates: must be positive"),
        ("run missing.toml", "missing.toml: cannot be read"),
        ("run --frames 1e14 --out no/a.csv", "the folder no does not exist"),
        ("run --frames 1e14 --out a.xlsx", ".csv, .json, .mat"),
        ("run --process-id 0", "give all three"),
        ("figures --frames many", "frames: expected a number"),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, line, message):
    done = command(line, tmp_path)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1 and message in done.stderr
    assert not list(tmp_path.iterdir())


def run_example(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [name, "2000"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_figures_and_their_examples_agree(tmp_path, monkeypatch):
    done = command("figures --frames 2000 --out made/here", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for name in ("symmetric", "link_adaptation", "asymmetric"):
        run_example(name, tmp_path, monkeypatch)
        assert (tmp_path / f"made/here/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"made/here/{name}.csv").read_text() == (
            tmp_path / f"figures/{name}.csv"
        ).read_text()


def test_examples_use_only_the_public_names():
    for example in (ROOT / "examples").glob("*.py"):
        used = set(re.findall(r"\bomamrc(?:_jax)?\.(\w+)", example.read_text()))
        assert used and used <= set(omamrc.__all__)
    assert all(getattr(omamrc, name) for name in omamrc.__all__)


def test_the_readmes_python_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    exec(code, {})
    assert "strategy1" in capsys.readouterr().out
