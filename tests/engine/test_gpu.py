"""Every kind of program through XLA's GPU compiler. Nothing runs on a GPU."""

import json
import re
import subprocess
import sys

import pytest
from support import ROOT, environment, then_exhaustive

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="the compiler needs Linux"),
]

RUNS = {"papers-five": 7, "planners": 4, "importance": 4, "changing": 3, "slopes": 3, "fused": 3}
PROGRAMS = RUNS | {"chains": 6, "replay": 1, "training": 5, "gym": 2}
CARDS = ("T4", "A100", "H100")
# Where `make test-slow` compiles each kind. `make test-full` adds the other networks and cards.
SAMPLED = {
    "papers-five": ("paper", "T4"),
    "planners": ("paper", "A100"),
    "importance": ("paper", "H100"),
    "changing": ("large", "T4"),
    "slopes": ("large", "A100"),
    "fused": ("paper", "H100"),
    "chains": ("paper", "T4"),
    "replay": ("paper", "A100"),
    "training": ("paper", "H100"),
    "gym": ("large", "H100"),
}


def compilations():
    for kind in PROGRAMS:
        yield (kind, *SAMPLED[kind])
        for network in ("paper", "large"):
            others = ",".join(card for card in CARDS if (network, card) != SAMPLED[kind])
            yield pytest.param(kind, network, others, marks=pytest.mark.exhaustive)


@pytest.mark.parametrize(("kind", "network", "cards"), list(compilations()))
def test_it_compiles_fits_the_card_and_keeps_its_precision(kind, network, cards):
    line = [
        sys.executable,
        ROOT / "tests" / "engine" / "compile_for_gpu.py",
        kind,
        network,
        *cards.split(","),
    ]
    done = subprocess.run(line, env=environment(), capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, f"make test-slow installs the compiler\n{done.stderr[-3000:]}"
    for card in cards.split(","):
        programs = [each for each in json.loads(done.stdout) if each["card"] == card]
        assert len(programs) == PROGRAMS[kind]
        if (kind, network) == ("fused", "paper"):  # a frame of the large network is too long to fuse
            assert "fused loop" in [each["name"] for each in programs]
        assert [each["rough"] for each in programs if each["rough"]] == []
        # Two dispatches are under way, in the three quarters of the memory that JAX claims.
        assert (
            0
            < 2 * (sum(each["output"] for each in programs) + max(each["scratch"] for each in programs))
            < 0.75
        )
        for each in programs if kind in RUNS else ():
            # A fused loop writes one word for each frame, so its frames must fill the card several times.
            least = 4 * each["threads"] if each["name"] == "fused loop" else 2**22
            assert each["waits"], each
            assert all(widest >= least or moved >= 4e8 for widest, moved in each["waits"]), each
        if kind == "chains":  # only the strategy's kernel waits, and its pass holds all steps of a call
            assert sorted((each["name"], len(each["waits"])) for each in programs) == [
                ("play_kernel", 1),
                *[("steps", 0)] * 5,
            ]


def benchmark(line):
    script, *arguments = line.split()
    line = [sys.executable, ROOT / "benchmarks" / script, *arguments]
    done = subprocess.run(line, env=environment(), capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize(
    ("job", "least", "most"),
    then_exhaustive(
        [  # at least, each strategy reads the 24 gains of each frame at each point
            ("--card T4 --job long --played 256 strategies=strategy2", 3, 150 / 5),
            ("--card T4 --job long --played 4096", 5 * 3, 150),
            (
                "--card A100 --job short --played 1024 sources=4 max_rounds=4 strategies=upper-bound",
                3,
                6700 / 4,
            ),
        ]
    ),
)
def test_a_million_frames_move_few_bytes(job, least, most):
    [moved] = re.findall(r"All move (\d+) GB", benchmark(f"gpu.py {job}"))
    assert least < int(moved) <= most
