"""`omamrc check` passes on a sound device, and fails on a wrong program."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import COMMAND, command, environment, in_process, posix_only

from omamrc_jax._checking import cases, report
from omamrc_jax._checking.kinds import KINDS

# Each worker runs this as it starts. It spoils all programs but the plain one.
FAULTS = """
import os, signal, sys

if os.environ.get("OMAMRC_PROGRAM") != "plain" and "time" in sys.orig_argv:
    kind = sys.orig_argv[-1]
    if kind == "upper-bound":
        os.kill(os.getpid(), signal.SIGSEGV)
    if kind == "learned":
        raise SystemExit("no kernel image is available")
    if kind == "long-job":  # one frame in 128 loses its score
        from omamrc_jax._engine.programs import BlockPlay
        BlockPlay.packed = lambda *given, right=BlockPlay.packed: right(*given).at[:, ::128].set(0)
    if kind == "training":
        import optax
        optax.apply_updates = lambda weights, updates: weights
"""


def verdicts(printed):
    return dict(re.findall(rf"^({'|'.join(KINDS)}) +(.*)", printed, re.MULTILINE))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinds", "program"),
    [
        ("protocol chains training", "gpu"),
        pytest.param("", "", marks=pytest.mark.exhaustive),
        pytest.param("", "gpu", marks=pytest.mark.exhaustive),
    ],
)
def test_a_sound_device_passes_and_is_described(tmp_path, kinds, program):
    done = command(f"check {kinds}", tmp_path, OMAMRC_PROGRAM=program, JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stdout + done.stderr
    found = verdicts(done.stdout)
    assert list(found) == (kinds.split() or list(KINDS))
    assert all(re.match(r"ok +[\d.e+]+ frames/s", each) for each in found.values())
    for line in (
        "device: cpu",
        f"program: {program or 'cpu'}",
        "jaxlib: ",
        "JAX found no GPU",
        "settings: JAX_",
    ):
        assert f"\n{line}" in f"\n{done.stdout}"


@pytest.mark.slow
@posix_only
def test_it_fails_on_a_wrong_program_or_a_crash_and_goes_on(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(FAULTS)
    paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    line = "check upper-bound learned long-job training importance --no-cache"
    done = command(line, tmp_path, PYTHONPATH=paths)
    found = list(verdicts(done.stdout).values())
    assert done.returncode == 1, done.stdout + done.stderr
    assert found[:2] == ["FAILED  crashed with SIGSEGV", "FAILED  stopped with an error"]
    assert all(re.match(r"FAILED  [\d,]+ of [\d,]+ numbers differ", each) for each in found[2:4]), found
    assert found[4].startswith("ok")
    assert "no kernel image is available" in done.stdout and "and should be" in done.stdout
    assert "Do not trust this device for: upper-bound, learned, long-job, training." in done.stdout


def test_a_kind_that_hangs_is_stopped_and_the_next_is_tried(monkeypatch):
    monkeypatch.setattr(report, "_described", lambda _: {"device": "gpu"})
    monkeypatch.setattr(report, "_SECONDS", 0)
    monkeypatch.setattr(report, "_LEAST_SECONDS", 0.01)
    lines = []
    assert not report.check_device(["chains", "learned"], lines.append)
    assert ["ran out of time" in each for each in verdicts("\n".join(lines)).values()] == [True, True]


def test_nan_never_agrees():
    assert report._differences({"x": [float("nan"), 1]}, {"x": [0, 1]}) == ["x is nan, and should be 0"]


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_each_kind_is_a_short_scenario(kind):
    assert cases._scenario(kind).frames <= 2**16


def test_an_unknown_kind_is_refused(tmp_path):
    done = in_process("check chain-of-frames", tmp_path)
    assert done.returncode == 2 and "kind" in done.stderr and "chains" in done.stderr


@pytest.mark.slow
def test_a_bad_setting_is_refused_and_not_blamed_on_the_device(tmp_path):
    done = command("check", tmp_path, OMAMRC_PROGRAM="fast")
    assert (done.returncode, done.stdout) == (2, "") and "OMAMRC_PROGRAM: expected" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_stop_leaves_no_worker_behind(tmp_path):
    hanging = "import os, sys, time\nif 'describe' in sys.orig_argv:\n"
    hanging += "    open('new', 'w').write(str(os.getpid())); os.rename('new', 'worker'); time.sleep(60)"
    (tmp_path / "sitecustomize.py").write_text(hanging)
    with subprocess.Popen(
        [*COMMAND, "check"], cwd=tmp_path, env=environment(PYTHONPATH=str(tmp_path))
    ) as check:
        while not (tmp_path / "worker").exists() and check.poll() is None:
            time.sleep(0.05)
        check.terminate()
    assert check.returncode == 143
    time.sleep(0.5)
    status = Path("/proc", (tmp_path / "worker").read_text(), "status")
    assert not status.exists() or "zombie" in status.read_text()
