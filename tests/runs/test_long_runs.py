"""The same numbers on any devices and across interruptions, and stopping at a precision."""

import ipaddress
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from support import COMMAND, command, environment, own_numbers, posix_only, run, then_exhaustive

import omamrc_jax as omamrc
from omamrc_jax._runs import cluster, simulation
from omamrc_jax._runs.counting import Counting
from omamrc_jax._scenario.keys import HELP
from omamrc_jax._xla import devices

KEYS = {"strategies": "strategy1,strategy3", "snr_db": "-2,3", "frames": 150_001, "seed": 4}
FLAGS = "run --strategies strategy1,strategy3 --snr-db -2,3 --seed 4"


@pytest.mark.parametrize("extra", [{}, {"precision": 0.003}, {"rate_choices": "1,2", "planning_frames": 100}])
def test_other_points_and_strategies_change_nothing(extra):
    alone = run(**KEYS | extra | {"strategies": "strategy3", "snr_db": 3}).rows[0]
    crowd = run(**KEYS | extra | {"snr_db": "-15:0.5:3"}).rows[-1]
    assert own_numbers(crowd) == alone


def test_seeds_use_all_their_bits():
    throughputs = {run(**KEYS | {"seed": seed}).rows[0]["throughput"] for seed in (1, 2**32 + 1, 2**63 + 1)}
    assert len(throughputs) == 3


@pytest.mark.slow
def test_devices_and_jax_settings_change_nothing(tmp_path):
    variables = {"JAX_NUM_CPU_DEVICES": "3", "JAX_DEFAULT_PRNG_IMPL": "rbg", "JAX_ENABLE_X64": "1"}
    done = command(f"{FLAGS} --frames 150001 --precision 0.003 --out three.json", tmp_path, **variables)
    assert done.returncode == 0, done.stderr
    assert omamrc.load_result(tmp_path / "three.json").rows == run(**KEYS, precision=0.003).rows


@pytest.fixture
def on_loopback():
    """The variables for processes that talk to each other. Gloo listens on the address of the host's name."""
    addresses = {found[4][0] for found in socket.getaddrinfo(socket.gethostname(), None)}
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        pytest.skip("the host name is not a loopback address")
    variables = environment(JAX_NUM_CPU_DEVICES="1", JAX_PLATFORMS="cpu")
    with jax.default_device("cpu"):
        yield {name: value for name, value in variables.items() if "proxy" not in name.lower()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"), then_exhaustive([("sampling", "importance"), ("chain_length", 40)])
)
def test_two_processes_give_the_numbers_of_one(tmp_path, on_loopback, key, value):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    keys = KEYS | {"strategies": "strategy1", key: value, "frames": 50_001}
    omamrc.simulate(omamrc.Scenario(**keys | {"frames": 4096}), checkpoint=tmp_path / "kept.json")
    line = "run --snr-db -2,3 --seed 4 --strategies strategy1"
    line += f" --{key} {value} --frames 50001"
    line += " --checkpoint kept.json --out both.json"
    line += f" --coordinator 127.0.0.1:{port} --num-processes 2 --process-id"
    (tmp_path / "elsewhere").mkdir()
    processes = [
        subprocess.Popen([*COMMAND, *line.split(), str(index)], cwd=folder, env=on_loopback)
        for index, folder in enumerate([tmp_path, tmp_path / "elsewhere"])
    ]
    try:
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert omamrc.load_result(tmp_path / "both.json").rows == run(**keys).rows
    assert not list((tmp_path / "elsewhere").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    then_exhaustive(
        [
            "mpirun.openmpi --allow-run-as-root --oversubscribe --bind-to none --mca oob_tcp_if_include lo",
            "mpirun.mpich -launcher fork -iface lo",
        ]
    ),
)
def test_mpirun_gives_the_numbers_of_one_process(tmp_path, on_loopback, launcher):
    if not shutil.which(launcher.split()[0]):
        pytest.skip("needs Debian's openmpi-bin and mpich")
    line = f"{FLAGS} --frames 150001 --distributed --out both.json"
    done = subprocess.run(
        [*launcher.split(), "-n", "2", *COMMAND, *line.split()],
        cwd=tmp_path,
        env=on_loopback,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0 and "process 1 of 2, at 127.0.0.1" in done.stderr
    assert omamrc.load_result(tmp_path / "both.json").rows == run(**KEYS).rows


@pytest.mark.parametrize(
    ("own", "expected"), [({}, (2, 0)), ({"PMI_RANK": "3", "PMI_SIZE": "8"}, (8, 3))], ids=["srun", "mpich"]
)
def test_mpirun_inside_slurm_is_not_taken_for_srun(monkeypatch, own, expected):
    for name, value in (
        {"SLURM_STEP_NODELIST": "a,b", "SLURM_NTASKS": "2", "SLURM_PROCID": "0"} | own
    ).items():
        monkeypatch.setenv(name, value)
    assert cluster.find_place("127.0.0.1:1234", None, None)[1:3] == expected


@pytest.mark.skipif(sys.platform != "linux", reason="JAX has GPUs only there")
@pytest.mark.parametrize(
    ("host", "others_here", "variables", "cards"),
    [
        ("localhost", [], {}, "3"),
        ("node0", [], {}, "all"),
        ("node0", [2], {}, "1"),
        ("node0", [4, 5], {"CUDA_VISIBLE_DEVICES": "4,5,6"}, "0"),
        ("node0", [2], {"JAX_LOCAL_DEVICE_IDS": "2,3"}, "all"),
        ("localhost", [], {"CUDA_VISIBLE_DEVICES": "3"}, "all"),
    ],
)
def test_processes_that_share_a_host_take_a_card_each(monkeypatch, host, others_here, variables, cards):
    def initialize(*_, local_device_ids, **__):
        chosen["jax_cuda_visible_devices"] = "all" if local_device_ids is None else str(local_device_ids)

    chosen, address = {}, f"{host}:{os.getpid() % 60_000 + 1}"
    for name in ("CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"):
        monkeypatch.setenv(name, variables[name]) if name in variables else monkeypatch.delenv(name, False)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(jax.config, "update", chosen.__setitem__)
    monkeypatch.setattr(cluster, "_announcements", [])
    for other in others_here:
        cluster._announce(cluster.find_place(address, 6, other))
    cluster.join(cluster.find_place(address, 6, 3))
    for announcement in cluster._announcements:
        announcement.close()
    assert chosen["jax_cuda_visible_devices"] == cards and set(chosen) <= set(jax.config.values)


@pytest.mark.slow
def test_a_failed_join_ends_in_a_line_of_ours(tmp_path, on_loopback):
    script = (
        "import omamrc_jax._runs.cluster as c, omamrc_jax._cli.cli as cli; c.JOIN_SECONDS = 2; cli.main()"
    )
    with socket.create_server(("127.0.0.1", 0)) as taken:
        line = f"run --coordinator 127.0.0.1:{taken.getsockname()[1]} --num-processes 2 --process-id".split()
        for index, cause in enumerate(["could not join: .*in use", "could not join in 2 s"]):
            program = [sys.executable, "-c", script, *line, str(index)]
            done = subprocess.run(program, env=on_loopback, capture_output=True, text=True, timeout=100)
            assert done.returncode == 2 and re.search(f"process {index} of 2.* {cause}", done.stderr)


@pytest.mark.parametrize(
    ("difference", "message"), [([1, 0], "number of devices"), ([0, 1], "differ in their")]
)
def test_processes_that_disagree_are_refused(monkeypatch, difference, message):
    monkeypatch.setattr(devices, "gather", lambda mine: np.stack([mine, mine + difference]))
    with pytest.raises(omamrc.InputError, match=message):
        run(**KEYS)


def test_each_row_stops_at_the_precision_or_says_why_not():
    hopeless, hard, easy, eventless = run(
        strategies="strategy1", snr_db="-100,-5,5,100", precision=0.005, frames=1e6
    ).rows
    for row in (hard, easy):
        assert row["stopped"] == "precision"
        assert 0.003 < (row["throughput_high"] - row["throughput"]) / row["throughput"] <= 0.005
    assert easy["frames"] < hard["frames"] < 1e6
    assert [(row["stopped"], row["frames"]) for row in (hopeless, eventless)] == [("frames", 1e6)] * 2


@pytest.mark.parametrize("extra", [{}, {"precision": 0.003}, {"rate_choices": "1,2"}])
def test_raising_frames_extends_a_checkpoint(tmp_path, extra):
    for frames in (10_007, 41_000, KEYS["frames"]):
        scenario = omamrc.Scenario(**KEYS | extra | {"frames": frames})
        resumed = omamrc.simulate(scenario, checkpoint=tmp_path / "kept.json")
    assert resumed.rows == run(**KEYS | extra).rows


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 5}, "seed is 4 there and 5 here"),
        ({"rates": [1, 1, 2]}, "rates is 1,1,1 there and 1,1,2 here"),
        ({"strategies": {"strategy1": "strategy2", "strategy3": "strategy3"}}, "strategies"),
        ({"frames": 10}, "already holds 150,001"),
    ],
)
def test_a_checkpoint_of_another_scenario_is_refused_and_kept(tmp_path, change, message):
    path = tmp_path / "kept.json"
    omamrc.simulate(omamrc.Scenario(**KEYS), checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(omamrc.InputError, match=message):
        omamrc.simulate(omamrc.Scenario(**KEYS | change), checkpoint=path)
    assert path.read_bytes() == before


OTHER_VALUES = [
    {"sources": 2, "relays": 1, "max_rounds": 2, "alpha": 0.25, "rates": 2, "snr_db": 1, "seed": 5},
    {"strategies": "strategy2", "links": {"source_relay": 3}, "power_db": 1, "vary": "alpha=1,2"},
    {"details": True, "precision": 0.1, "sampling": "importance", "harq": "single-user", "shadowing_db": 2},
    {"rate_choices": "1,2", "adaptation": "per-source", "rate_search": "full", "planning_frames": 500},
    {"rate_choices": "1,2", "max_outage": 0.5, "min_rate": 1},
    {"modulation": "qpsk", "snr_gap_db": 1, "blocklength": 99, "block_error": 0.1},
    {"fading": "rician", "rician_k": 1, "time_correlation": 0.5, "csi": "noisy", "csi_correlation": 0.5},
    {"fading": "nakagami", "nakagami_m": 2},
    {"fading": lambda key, shape, gain: gain * omamrc.rayleigh(key, shape), "parameters": {"gain": 1.0}},
    {"channels": np.random.default_rng(0).exponential(size=(500, 6, 4))},
    {"chain_length": 5, "warm_up": 1, "frame_correlation": 0.5},
    {
        "source_positions": "0;1;2",
        "relay_positions": "3;4;5",
        "destination_position": 6,
        "path_loss_exponent": 2,
    },
]


def test_a_checkpoint_refuses_another_value_of_any_key_that_moves_a_count(tmp_path):
    assert set(HELP) - set().union(*OTHER_VALUES) == {"frames", "compare_to"}
    keys, path = KEYS | {"frames": 500}, tmp_path / "kept.json"
    omamrc.simulate(omamrc.Scenario(**keys), checkpoint=path)
    for change in OTHER_VALUES:
        with pytest.raises(omamrc.InputError, match="another scenario") as error:
            omamrc.simulate(omamrc.Scenario(**keys | change), checkpoint=path)
        assert set(re.findall(r"[:;] (\w+) is ", str(error.value))) >= set(change)


@pytest.mark.slow
def test_a_checkpoint_knows_a_function_by_what_it_does(tmp_path):
    def simulate(node):
        scenario = omamrc.Scenario(
            sources=1, relays=1, max_rounds=1, frames=9, strategies={"mine": lambda _: node}
        )
        return omamrc.simulate(scenario, checkpoint=tmp_path / "kept.json")

    assert simulate(0).rows == omamrc.load_result(tmp_path / "kept.json").rows
    with pytest.raises(omamrc.InputError, match="the content of strategy mine"):
        simulate(1)


@pytest.mark.slow
def test_a_checkpoint_and_merge_know_a_callback_by_its_answers(tmp_path):
    def simulate(choose, seed=0):
        def strategy(known):
            node = jax.ShapeDtypeStruct((), np.int32)
            return jax.pure_callback(
                lambda links: np.int32(choose(links, -1)), node, known.direct, vmap_method="expand_dims"
            )

        scenario = omamrc.Scenario(
            M=1, L=1, T_max=1, snr_db=0, frames=999, seed=seed, strategies={"mine": strategy}
        )
        return omamrc.simulate(scenario, checkpoint=tmp_path / f"{seed}.json")

    best, worst = simulate(np.argmax), simulate(np.argmin, seed=1)
    assert best.rows[0]["throughput"] > worst.rows[0]["throughput"]
    for mix in (lambda: simulate(np.argmin), lambda: omamrc.merge([best, worst])):
        with pytest.raises(omamrc.InputError, match="the content of strategy mine"):
            mix()


def test_simulate_saves_on_sigterm_before_the_programs_own_handler_runs(tmp_path, monkeypatch):
    def advance_and_be_stopped(self, points):
        advance(self, points)
        if any(points[0].frames):
            signal.raise_signal(signal.SIGTERM)

    def own_handler(*_):
        saved.append(omamrc.load_result(tmp_path / "kept.json").rows)
        raise SystemExit

    saved, advance, before = [], Counting._advance, signal.signal(signal.SIGTERM, own_handler)
    monkeypatch.setattr(Counting, "_advance", advance_and_be_stopped)
    monkeypatch.setattr(
        simulation, "time", SimpleNamespace(monotonic=iter([0, *[-1] * 99]).__next__)
    )  # no save falls due
    try:
        with pytest.raises(SystemExit):
            omamrc.simulate(omamrc.Scenario(**KEYS | {"frames": 1e12}), checkpoint=tmp_path / "kept.json")
    finally:
        assert signal.signal(signal.SIGTERM, before) is own_handler
    assert {row["stopped"] for row in saved[0]} == {"interrupted"}


@posix_only
@pytest.mark.parametrize("stop", then_exhaustive(["SIGINT", "SIGKILL", "SIGTERM"], 2))
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_numbers(tmp_path, stop):
    def counted():
        points = json.loads(kept.read_text(encoding="utf-8"))["points"] if kept.exists() else []
        return points[0]["frames"][0] if points else 0

    stop = getattr(signal, stop)
    kept, out = tmp_path / "kept.json", tmp_path / "out.csv"
    out.write_text("an earlier result", encoding="utf-8")
    line = f"{FLAGS} --frames 1e12 --checkpoint kept.json --out out.csv"
    process = subprocess.Popen([*COMMAND, *line.split()], cwd=tmp_path, env=environment())
    try:
        deadline = time.monotonic() + 120
        while not counted() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(timeout=60) == (-stop if stop == signal.SIGKILL else 128 + stop)
    finally:
        process.kill()
    assert counted() > 0
    assert out.read_text(encoding="utf-8") == "an earlier result"
    if stop != signal.SIGKILL:
        assert {row["stopped"] for row in omamrc.load_result(tmp_path / "out.partial.csv").rows} == {
            "interrupted"
        }
    scenario = omamrc.Scenario(**KEYS | {"frames": counted() + 100_003})
    assert omamrc.simulate(scenario, checkpoint=kept).rows == omamrc.simulate(scenario).rows


@posix_only
def test_ctrl_c_while_jax_is_still_loading(tmp_path):
    variables = environment(PYTHONPROFILEIMPORTTIME="1")
    line = [*COMMAND, "run", "--frames", "1e12"]
    with subprocess.Popen(line, cwd=tmp_path, env=variables, stderr=subprocess.PIPE, text=True) as process:
        try:
            next(imported for imported in process.stderr if "jax._src" in imported)
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=60)[1]
            assert process.returncode == 130
        finally:
            process.kill()


@posix_only
@pytest.mark.slow
def test_a_full_disk_keeps_the_old_files_and_prints_the_numbers(tmp_path):
    omamrc.simulate(omamrc.Scenario(**KEYS), checkpoint=tmp_path / "kept.json").save(tmp_path / "out.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    cramped = ["sh", "-c", 'ulimit -f 1 && exec "$@"', "sh", *COMMAND]
    done = command(
        f"{FLAGS} --frames 2e5 --checkpoint kept.json --out out.csv",
        tmp_path,
        program=cramped,
        PYTHONDONTWRITEBYTECODE="1",
    )
    assert done.returncode == 2
    assert "out.csv: cannot be written" in done.stderr and "200,000" in done.stdout
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
