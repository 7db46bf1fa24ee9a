"""A kernel is always filed under what was compiled."""

import os
import py_compile
import shutil
import sys

import jax
import jax.numpy as jnp
import pytest
from support import ONE_LINK, ROOT, posix_only, run, script

import omamrc_jax as omamrc
from omamrc_jax import _source
from omamrc_jax._engine import kernels
from omamrc_jax._xla import compilation

VALUE = 1.0
KEYS = ONE_LINK | {"max_rounds": 1, "snr_db": 0, "frames": 100}


def add_the_global(total, _):
    return total + VALUE, None


@omamrc.protocol
def scanning(frame):
    total, _ = jax.lax.scan(add_the_global, jnp.float32(0), length=2)
    return omamrc.Outcome(frame.state.decoded, 0, extras={"total": total})


@jax.jit
def scaled(gains):
    return VALUE * gains


def python(text, folder):
    done = script(text, folder)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_a_global_in_a_loops_body_is_read_anew_in_every_run(cpu_program, monkeypatch):
    for value, correlation in ((1, 1), (2, 1), (3, 0), (1, 0)):
        monkeypatch.setitem(globals(), "VALUE", float(value))
        [row] = run(**KEYS | {"strategies": [scanning]}, time_correlation=correlation).rows
        assert row["total"] == 2 * value


@pytest.mark.parametrize(
    "law", [{"fading": lambda key, shape: scaled(jnp.ones(shape))}, {"modulation": scaled}], ids=list
)
@pytest.mark.slow
def test_a_global_in_a_jitted_law_is_read_anew_in_every_run(cpu_program, monkeypatch, law):
    for value, outage in ((1e9, 0), (0.0, 1)):
        monkeypatch.setitem(globals(), "VALUE", value)
        assert run(**KEYS | law).rows[0]["common_outage"] == outage


EDITING = """
import importlib, pathlib, sys, omamrc_jax as omamrc
from omamrc_jax._schedulers import strategies

def outage():
    links = {"source_destination": "-inf", "source_relay": 100, "relay_destination": 100}
    keys = {"M": 1, "L": 1, "T_max": 1, "snr_db": 0, "frames": 10, "strategies": "strategy2"}
    print(omamrc.simulate(omamrc.Scenario(**keys, links=links)).rows[0]["common_outage"])

file = pathlib.Path(strategies.__file__)
text = file.read_text(encoding="utf-8")
if "best(known.direct)" in text:
    file.write_text(text.replace("best(known.direct)", "best(-known.direct)"), encoding="utf-8")
    outage()
    importlib.reload(strategies)
outage()
"""


@pytest.mark.exhaustive
@posix_only
def test_an_edit_of_the_package_plays_exactly_when_python_has_loaded_it(tmp_path):
    shutil.copytree(ROOT / "omamrc_jax", tmp_path / "omamrc_jax")
    (tmp_path / "omamrc_jax" / ".#x.py").symlink_to("nowhere")
    assert python(EDITING, tmp_path) == ["0.0", "1.0"]  # the edit picks the source, whose link is dead
    assert python(EDITING, tmp_path) == ["1.0"]


@posix_only
def test_bytecode_that_outlived_its_source_is_noticed(tmp_path):
    file = tmp_path / "module.py"
    file.write_text("x = 1", encoding="utf-8")
    os.utime(file, (1, 1))
    os.utime(py_compile.compile(file, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP), (2, 2))
    assert not _source._has_stale_bytecode.__wrapped__(file)
    file.write_text("x = 2", encoding="utf-8")
    os.utime(file, (1, 1))
    assert _source._has_stale_bytecode.__wrapped__(file)


SOLVING = """
import jax.numpy as jnp, omamrc_jax as omamrc

def solving(known):
    return known.best(jnp.linalg.solve(jnp.eye(2), known.direct))

scenario = omamrc.Scenario(M=1, L=1, strategies=[solving, "strategy2"], snr_db=0, frames=999)
print(*omamrc.simulate(scenario).difference("solving", "strategy2")["difference"])
"""


@pytest.mark.exhaustive
def test_a_strategy_that_needs_lapack_runs_twice(tmp_path):
    assert [python(SOLVING, tmp_path) for _ in range(2)] == [["0.0"]] * 2


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """An empty cache on disk, and none in memory."""
    monkeypatch.setenv("OMAMRC_CACHE", str(tmp_path))
    monkeypatch.setattr(compilation, "_kept", lambda _: [])
    return tmp_path


@pytest.mark.slow
def test_a_busy_second_does_not_keep_the_fused_kernel_out(own_folder, monkeypatch, cpu_program):
    verdicts = [False, True]
    monkeypatch.setattr(kernels, "is_slow", lambda *_: verdicts.pop())
    rows = [run(**KEYS).rows for _ in range(3)]
    assert not verdicts and rows == rows[:1] * 3


@pytest.mark.slow
def test_a_jax_that_cannot_serialise_still_runs(own_folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert run(**KEYS).rows[0]["frames"] == 100 and not list(own_folder.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs file modes")
def test_a_folder_that_others_may_write_to_is_not_used(own_folder):
    own_folder.chmod(0o777)
    with pytest.warns(omamrc.SimulationWarning, match="others may write"):
        run(**KEYS)
    assert not list(own_folder.iterdir())
