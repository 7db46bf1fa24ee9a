"""The command line, and the examples, as a user runs them."""

import json
import re
import runpy
import subprocess
import sys
from functools import partial

import jax
import nbclient
import nbformat
import pytest
from support import COMMAND, DATA, ROOT, command, environment, in_process, posix_only

import omamrc_jax as omamrc


def test_help_does_not_load_jax(tmp_path):
    done = command("run --help", tmp_path, PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0 and "--max-rounds" in done.stdout
    assert not re.search(r"\| +(jax|numpy|matplotlib)$", done.stderr, re.MULTILINE)
    assert re.search(r"\| +click$", done.stderr, re.MULTILINE)


def test_run_then_plot(tmp_path):
    line = f"run {DATA / 'scenario_v1.toml'} --snr-db -15:15:15 --frames 1e3"
    printed, written = in_process(line, tmp_path), in_process(f"{line} --out a.csv --out a.json", tmp_path)
    assert (printed.returncode, written.returncode) == (0, 0)
    device = json.loads((tmp_path / "a.json").read_text(encoding="utf-8"))["versions"]["device"]
    assert device.startswith(jax.default_backend()) and f"running on {device}" in written.stdout
    result = omamrc.load_result(tmp_path / "a.csv")
    assert printed.stdout == f"{result}\n"
    assert result.curve("strategy1")["snr_db"].tolist() == [-15, 0, 15]
    assert in_process("plot a.json", tmp_path).returncode == 0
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
        ("run --snr-db 0 5", "write --snr-db 0,5"),
        ("run --snr-db [-5 0 5] --frames 10", "write --snr-db -5,0,5"),
        ("run --gamma 3", "give snr_db"),
        ("run --distributed", "neither srun nor mpirun"),
        ("figures --frames many", "frames: expected a number"),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, line, message):
    done = in_process(line, tmp_path)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1 and message in done.stderr
    assert not list(tmp_path.iterdir())


SMALL = "run -M 1 --L 0 --T_max 0 --strategies strategy2 --gamma-db 0,5 --frames 1000"


@posix_only
@pytest.mark.slow
def test_files_are_written_whatever_happens_to_the_output(tmp_path):
    variables = {
        "PYTHONIOENCODING": "cp1252",
        "JAX_DISABLE_JIT": "1",
        "HOME": str(tmp_path),
        "OMAMRC_CACHE": "~/kc",
    }
    done = command(f"{SMALL} --seed 1 --seed 2 --out η.csv --out ~tmp.json", tmp_path, **variables)
    assert (done.returncode, done.stderr) == (0, "warning: --seed is given twice; the last one counts\n")
    line = [*COMMAND, *f"{SMALL} --seed 2 --out a.csv --out b.csv".split()]
    with subprocess.Popen(line, cwd=tmp_path, env=environment(), stdout=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.wait(timeout=200) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "b.csv", "kc", "~tmp.json", "η.csv"]
    assert omamrc.load_result(tmp_path / "~tmp.json").rows == omamrc.load_result(tmp_path / "b.csv").rows


@posix_only
@pytest.mark.slow
def test_a_forked_child_is_refused_and_does_not_hang(tmp_path):
    (tmp_path / "pool.py").write_text(
        "import multiprocessing, omamrc_jax as omamrc\n"
        "scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies='strategy2', frames=10)\n"
        "omamrc.simulate(scenario)\n"
        "multiprocessing.get_context('fork').Pool(1).map(omamrc.simulate, [scenario])\n",
        encoding="utf-8",
    )
    assert re.search("InputError.*spawn", command("pool.py", tmp_path, program=[sys.executable]).stderr)


@pytest.mark.slow
def test_a_study_from_the_command_line(tmp_path):
    line = (
        "run -M 1 -L 0 --T-max 0 --strategies strategy2 --snr-db 0:2:20 --vary R=1,2 --details --frames 1e5"
    )
    for seed in (1, 2):
        assert in_process(f"{line} --seed {seed} --out {seed}.json", tmp_path).returncode == 0
    assert in_process("merge 1.json 2.json --out both.csv", tmp_path).returncode == 0
    assert {row["frames"] for row in omamrc.load_result(tmp_path / "both.csv").rows} == {200_000}
    table = in_process(
        "read both.csv --metric outage --at 0.1,1e-9 --diversity", tmp_path
    ).stdout.splitlines()
    assert [bool(re.search(r" (9\.[78]|14\.[56])\d* \[", line)) for line in table[1:]] == [True, False] * 2
    assert "outside the simulated range" in table[2] and table[1].endswith(" 14,20")
    gains = in_process("read both.csv --metric outage --at 0.1 --over rates=2", tmp_path).stdout.splitlines()
    assert re.search(r" 4\.[678]\d* \[", gains[1])  # 2^R − 1 is 3 times as high
    assert in_process("plot both.csv --x rates --metric energy_per_bit", tmp_path).returncode == 0


@pytest.mark.slow
def test_slopes_and_a_design_from_the_command_line(tmp_path):
    network = "-M 1 -L 1 --T-max 1 --snr-db 0 --strategies strategy2 --frames 1e5"
    done = in_process(f"sensitivity {network} --out a.csv --out a.png", tmp_path)
    assert (
        done.returncode,
        done.stderr,
        len((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()),
    ) == (0, "", 4)
    network += (
        " --source-positions 0,0 --relay-positions 1,1 --destination-position 1,0 --path-loss-exponent 3"
    )
    done = in_process(f"optimize {network} --effort 0.05 --out best.toml --out map.png", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    [row] = omamrc.simulate(omamrc.load_scenario(tmp_path / "best.toml")).rows
    assert float(re.search(r"after +(\S+)", done.stdout)[1]) == pytest.approx(row["throughput"], abs=1e-4)


@pytest.mark.slow
def test_the_tutorial_runs_in_a_fresh_kernel_and_shows_its_results(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", 4)
    saved = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in saved) == 2
    assert not any(output.get("name") == "stderr" for output in saved)  # which may hold a path
    nbclient.execute(notebook, cwd=tmp_path, timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert (kinds.count("image/png"), kinds.count("text/html")) == (2, 3)
    assert any("simulating" in output.get("text", "") for output in outputs)


def run_example(name, folder, monkeypatch, frames=2000):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [name, str(frames)])
    with jax.numpy_dtype_promotion("standard"):  # as users run
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
def test_figures_and_their_examples_agree(tmp_path, monkeypatch):
    monkeypatch.setattr("omamrc_jax._assembly.rate_plans._PLANNING_FRAMES", 2000)
    done = in_process("figures --frames 2000 --out made/here", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for name in ("symmetric", "link_adaptation", "asymmetric"):
        run_example(name, tmp_path, monkeypatch)
        assert (tmp_path / f"made/here/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"made/here/{name}.csv").read_text(encoding="utf-8") == (
            tmp_path / f"figures/{name}.csv"
        ).read_text(encoding="utf-8")


def test_examples_use_only_the_public_names():
    for example in (ROOT / "examples").rglob("*.py"):
        used = set(re.findall(r"\bomamrc(?:_jax)?\.(\w+)", example.read_text(encoding="utf-8")))
        assert used and used <= set(omamrc.__all__)
    assert all(getattr(omamrc, name) for name in omamrc.__all__)


@pytest.mark.slow
def test_a_policy_gradient_learns_to_beat_strategy_1(tmp_path, monkeypatch):
    result = run_example("policy_gradient", tmp_path, monkeypatch, 200_000)["result"]
    assert result.difference("trained", "strategy1")["difference_low"] > 0


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "strategy1"),
        *(
            pytest.param(f"docs/{page}.md", printed, marks=pytest.mark.slow)
            for page, printed in {
                "building-blocks": "0.58",
                "primer": "my_strategy",
                "protocols": "gave_up",
                "strategies": "by_size",
                "chains": "with_age",
                "links": "2,000,000|200,000",
                "studies": "100,000",
                "design": "worst_outage, minimised",
            }.items()
        ),
    ],
)
@pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning")
def test_the_manuals_python_runs(tmp_path, monkeypatch, capsys, as_users_run, page, printed):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    wholes = [block for block in blocks if "import omamrc_jax" in block]
    for whole, expected in zip(wholes, printed.split("|"), strict=True):
        exec(whole, {})
        assert expected in capsys.readouterr().out


RUN_ELSEWHERE = ("symmetric", "link_adaptation", "asymmetric", "policy_gradient")
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py") if path.stem not in RUN_ELSEWHERE)
# Only their files are looked at, and no other test would share their tuned kernels.
PLAIN = ("network_size", "outdated_csi", "protocols", "relay_line")
# These keys shorten a search or a grid that takes minutes. `make test-full` also runs each without them.
SHORTER = {
    "modulations": {"planning_frames": 100},
    "network_size": {"vary": {"relays": [2, 0], "sources": [1, 2]}},
    "optimum": {"snr_db": 0},
    "outdated_csi": {"strategies": "strategy1"},
    "rate_planning": {"planning_frames": 2000},
    "retransmissions": {"planning_frames": 100},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*importance weights")
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *(pytest.param(name, SHORTER.get(name, {}), id=name) for name in EXAMPLES),
        *(pytest.param(name, {}, id=f"{name}-whole", marks=pytest.mark.exhaustive) for name in SHORTER),
    ],
)
def test_every_example_runs_and_writes_its_files(tmp_path, monkeypatch, as_users_run, name, keys):
    def with_the_keys(make, *arguments, **own):
        return make(*arguments, **own | keys)

    for maker in ("Scenario", "load_scenario") if keys else ():
        monkeypatch.setattr(omamrc, maker, partial(with_the_keys, getattr(omamrc, maker)))
    # Training and designing have their own tests, and would take minutes here.
    monkeypatch.setattr(omamrc, "optimize", partial(omamrc.optimize, effort=0.05))
    monkeypatch.setattr(omamrc, "train", lambda *_, **__: "learned")
    if name in PLAIN:
        monkeypatch.setenv("OMAMRC_PROGRAM", "plain")
    run_example(name, tmp_path, monkeypatch, 20_000 if name in ("rare_outages", "line_of_sight") else 600)
    written = [path.relative_to(tmp_path) for path in tmp_path.glob("*/*")]
    assert written and all((ROOT / path).exists() and (tmp_path / path).stat().st_size for path in written)


@pytest.mark.slow
def test_training_for_any_network_with_no_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OMAMRC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("omamrc_jax._training.training._SIZES", [(2, 1, 2)])  # each size compiles anew
    line = "train --any-network --effort 1e-4 --no-cache -M 2 -L 1 --snr-db 0 --frames 2e4 --out any.npz"
    done = in_process(line, tmp_path)
    assert done.returncode == 0 and "Gap closed" in done.stdout, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["any.npz"]
