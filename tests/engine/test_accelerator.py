"""How the gpu program sizes, shares and survives its work. It runs on the CPU here."""

import sys

import jax
import numpy as np
import pytest
from playing import playing
from support import SMALL, by_program, nearly, run, script, then_exhaustive

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._engine import counter, dispatching, traffic
from omamrc_jax._xla import devices

T4, A100 = "Tesla T4", "NVIDIA A100-SXM4-80GB"


@pytest.mark.parametrize(
    ("card", "frames", "strategies", "is_long"),
    [
        (T4, 31e6, None, False),
        (A100, 601e7, None, True),  # examples/high_resolution.py
        # One strategy saves 2.7 kB a frame, which repays 15 s from 1.3e9 frames on a T4, 8.5e9 on an A100.
        (T4, 1e9, "strategy1", False),
        (T4, 3e9, "strategy1", True),
        (A100, 3e9, "strategy1", False),
        (A100, 2e10, "strategy1", True),
    ],
)
def test_a_job_is_long_by_its_size_and_its_card(card, frames, strategies, is_long):
    workload = assemble(omamrc.Scenario(**{"strategies": strategies} if strategies else {})).workload()
    assert traffic.repays_fusion(workload.scorers, frames, devices.bytes_a_second(card)) == is_long


def test_a_card_is_known_by_a_whole_word_of_its_name():
    kinds = (T4, A100, "NVIDIA A10", "NVIDIA L40S", "NVIDIA RTX A1000", "cpu")
    assert [devices.bytes_a_second(kind) / 0.75e9 for kind in kinds] == [320, 2039, 600, 864, 320, 320]


def dispatches_of(monkeypatch, processes=1, **keys):
    """The frames of each dispatch of the last process, with no kernel built."""
    assembly = assemble(scenario := omamrc.Scenario(**keys))
    rates = [[(1.0,) * scenario.sources] * len(scenario.strategies)] * len(scenario.snr_db)
    lengths = []
    with playing("gpu"), monkeypatch.context() as patch:
        counting = counter.Counter(assembly.workload())
        patch.setattr(jax, "process_count", lambda: processes)
        patch.setattr(jax, "process_index", lambda: processes - 1)
        patch.setattr(dispatching, "compiled", lambda specs, *_, **__: specs)
        patch.setattr(dispatching.Dispatcher, "find_offsets", lambda *_: None)
        patch.setattr(dispatching.Dispatcher, "dispatch", lambda _, __, frames: lengths.append(frames.stop))
        patch.setattr(counter, "_padded", lambda *_: None)
        patch.setattr(counter.Counter, "_added", lambda *_: None)
        list(counting.count(assembly.points(np.arange(len(rates)), rates), 0, 0, scenario.frames))
    return lengths


@pytest.mark.parametrize(
    ("keys", "bytes_a_frame"),
    [  # from the compiler's counts in docs/performance.md, for a frame at all 31 SNRs
        ({}, 560e3),
        ({"sources": 4, "max_rounds": 4, "strategies": "upper-bound"}, 1330e3),
    ],
)
def test_a_dispatch_lasts_about_a_second_on_a_t4(monkeypatch, keys, bytes_a_frame):
    longest = max(dispatches_of(monkeypatch, frames=1e7, **keys))
    assert 0.3 < longest * bytes_a_frame / devices.bytes_a_second(T4) < 2


def test_a_dispatch_of_the_largest_search_has_few_frames(monkeypatch):
    keys = {"sources": 4, "relays": 4, "max_rounds": 6, "strategies": "upper-bound", "frames": 1e4}
    assert max(dispatches_of(monkeypatch, **keys)) <= 1024


def test_the_last_of_16_processes_gets_its_share_of_real_sums(monkeypatch):
    frames = sum(dispatches_of(monkeypatch, 16, frames=1e7, sampling="importance", strategies="strategy1"))
    assert 0.5 < frames / (1e7 / 16) < 1.1


@pytest.mark.exhaustive
def test_real_sums_do_not_depend_on_the_dispatches_or_the_memory(monkeypatch):
    keys = SMALL | {"sampling": "importance", "snr_db": "0,20", "frames": 100_001}
    whole = by_program("gpu", **keys)
    monkeypatch.setattr(devices, "bandwidth", lambda: 1.0)  # a dispatch for each block
    monkeypatch.setattr("omamrc_jax._engine.traffic._SECONDS_TO_FUSE", np.inf)
    assert by_program("gpu", **keys) == whole
    monkeypatch.setattr(devices, "free_memory", lambda: 2**28)
    assert by_program("gpu", **keys) == whole


@omamrc.protocol
def timed(frame):
    return omamrc.step(frame.state, omamrc.strategy2(frame.state.known)).outcome(snr=frame.snr[0, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "is_long"),
    then_exhaustive(
        [
            (
                {"strategies": "upper-bound,learned", "relays": 4, "max_rounds": 3, "rate_choices": "1,2"},
                True,
            ),
            ({"strategies": ["strategy1", timed], "sources": 9, "max_rounds": 6, "precision": 0.02}, False),
            ({"strategies": "upper-bound", "relays": 4, "sampling": "importance"}, False),
            ({"strategies": "upper-bound", "relays": 4, "details": True, "blocklength": 30}, False),
        ],
        2,
    ),
)
def test_gathered_frames_give_the_plain_numbers(monkeypatch, no_fallback, keys, is_long):
    keys = SMALL | {"snr_db": "-4,2,20", "frames": 5001} | keys
    keys |= {"planning_frames": 300} if "rate_choices" in keys else {}
    monkeypatch.setattr(counter, "repays_fusion", lambda *_: is_long)
    with playing("gpu") as methods:
        gathered = run(**keys).rows
    assert {(method.gathers, method.fuses) for method in methods} == {(True, is_long)}
    # One frame more or less would move a mean by 2e-4 of itself, or more.
    assert gathered == nearly(by_program("plain", **keys), 1e-5)


CRAMPED = """
import logging, resource, omamrc_jax as omamrc
from omamrc_jax._xla import devices

logging.basicConfig(format="%(message)s")
devices.free_memory = lambda: 2**33
scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db=0, frames=50_000)
roomy = omamrc.simulate(scenario).rows
with open("/proc/self/statm") as sizes:
    in_use = int(sizes.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29, resource.RLIM_INFINITY))
print(omamrc.simulate(scenario).rows == roomy)
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_run_goes_on_when_real_memory_runs_out(tmp_path):
    done = script(CRAMPED, tmp_path, JAX_PLATFORMS="cpu", OMAMRC_PROGRAM="gpu")
    assert done.stdout == "True\n", done.stderr
    assert "Fallback to kernels of half the size" in done.stderr
