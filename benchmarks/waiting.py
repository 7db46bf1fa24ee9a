"""The time that is not spent on frames: start-up, a new protocol, and sweeps of many kinds.

python benchmarks/waiting.py
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import timing

import omamrc_jax as omamrc

PEAK_MEMORY = """
import resource, sys, time, omamrc_jax as omamrc
omamrc.simulate(omamrc.Scenario(frames=1))
began = time.perf_counter()
result = omamrc.simulate(omamrc.Scenario(snr_db=[30 * at / {0} - 15 for at in range({0})], frames=256))
played = time.perf_counter()
result.save(sys.argv[1])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
saving = time.perf_counter() - played
print(f"{0:,} points: {{played - began:.1f}} s, {{saving:.1f}} s to save, {{peak:.0f}} MB")
"""

AFTER_AN_EDIT = """
import sys, jax, omamrc_jax as omamrc
from user_protocols import PROTOCOLS
play = PROTOCOLS["interferer"]
scenario = omamrc.Scenario(strategies=[play], snr_db="-5:1:5", frames=20_000)
if sys.argv[1] == "ours":
    omamrc.simulate(scenario, progress=False)
else:
    def means(key):
        outcomes = jax.vmap(jax.vmap(play))(omamrc.draw_frames(key, scenario, scenario.frames))
        return jax.tree.map(lambda leaf: leaf.mean(axis=1), outcomes)
    jax.block_until_ready(jax.jit(means)(jax.random.key(0)))
"""

PARAMETER_SWEEP = """
import sys, omamrc_jax as omamrc
@omamrc.protocol
def play(frame, inr_db):
    state = frame.restart(snr=frame.snr / (1 + 10 ** (inr_db / 10) * omamrc.rayleigh(frame.key, (4,))))
    for _ in range(frame.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    return state.outcome()
vary = {"parameters.inr_db": [0.1 * at for at in range(int(sys.argv[1]))]}
omamrc.simulate(omamrc.Scenario(strategies=[play], snr_db=10, frames=1e3, vary=vary), progress=False)
"""


def report(what: str, seconds: float, against: str, theirs: float) -> None:
    print(f"{what:<50}{seconds:7.2f} s{seconds / theirs:7.2f} of {against} ({theirs:.2f} s)", flush=True)


def dense_sweeps(folder: Path) -> None:
    timing.compile_seconds(omamrc.Scenario())
    dense = omamrc.Scenario(snr_db="-15:0.01:15", frames=256)
    file = folder / "dense.json"
    default = partial(report, against="the default run", theirs=timing.seconds_for(omamrc.Scenario()))
    default("3,001 points of 256 frames", timing.seconds_for(dense))
    result = omamrc.simulate(dense)
    saving = timing.seconds_of(lambda: result.save(file))
    default("saving and loading them", saving + timing.seconds_of(lambda: omamrc.load_result(file)))

    for name, keys, is_kept in (
        ("", {}, False),
        (", precision", {"precision": 1e-4}, False),
        (", checkpoint", {}, True),
    ):

        def seconds(scenario: omamrc.Scenario, is_kept: bool = is_kept) -> float:
            file.unlink(missing_ok=True)
            run = partial(omamrc.simulate, scenario, checkpoint=file if is_kept else None, progress=False)
            return timing.seconds_of(run) / len(scenario.snr_db)

        sparse = omamrc.Scenario(frames=1e5, **keys)
        before, ours, after = map(seconds, (sparse, sparse.replace(snr_db=dense.snr_db), sparse))
        print(f"3,001 points of 100,000 frames{name}: {(before + after) / 2 / ours:.2f} of the speed of 31")


def start_up(folder: Path) -> None:
    cache = str(folder)
    bare = [sys.executable, "-c", "import jax; jax.jit(lambda x: x + 1)(1.0)"]
    timing.command_seconds("run --frames 1", cache)
    pairs = [
        (timing.command_seconds("run --frames 1e4", cache), timing.process_seconds(bare)) for _ in range(7)
    ]
    ours, theirs = map(median, zip(*pairs, strict=True))
    report("omamrc run --frames 1e4, with a full cache", ours, "starting JAX", theirs)
    for points in (1000, 3000, 10_000):
        timing.process_seconds(
            [sys.executable, "-c", PEAK_MEMORY.format(points), f"{cache}/r.json"], cache, None
        )


def after_an_edit() -> None:
    """Time a small run of a new protocol in a new process, with the cache off."""

    def seconds(way: str) -> float:
        return timing.process_seconds(
            [sys.executable, "-c", AFTER_AN_EDIT, way], folder=Path(__file__).parent
        )

    ours, bare = map(median, zip(*((seconds("ours"), seconds("bare")) for _ in range(3)), strict=True))
    report("a new protocol, 20,000 frames at 11 SNRs", ours, "a bare jit(vmap)", bare)


def parameter_sweep() -> None:
    """Time a new process for two values of a protocol's parameter, and for 200."""

    def seconds(count: int) -> float:
        return timing.process_seconds([sys.executable, "-c", PARAMETER_SWEEP, str(count)])

    two, many = map(median, zip(*((seconds(2), seconds(200)) for _ in range(3)), strict=True))
    report("200 values of a parameter", many, "two", two)


def random_drops() -> None:
    generator = np.random.default_rng(0)
    one = omamrc.Scenario(
        strategies="strategy1",
        snr_db=0,
        destination_position=[0, 0],
        path_loss_exponent=3,
        **_drop(generator),
    )
    timing.seconds_for(one.replace(frames=1e5, snr_db="0,10"))
    whole = median(timing.seconds_for(one.replace(frames=2e7)) for _ in range(3))
    for name, has_seeds in (("shared draws", False), ("their own seeds", True)):
        cases = [_drop(generator) | {"seed": number * has_seeds} for number in range(200)]
        drops = one.replace(frames=1e5, vary={"case": cases})
        report(
            f"200 drops with {name}",
            median(timing.seconds_for(drops) for _ in range(3)),
            "their frames in one run",
            whole,
        )


def _drop(generator: np.random.Generator) -> dict[str, object]:
    return {f"{kind}_positions": generator.uniform(0.3, 1, (3, 2)) for kind in ("source", "relay")}


if __name__ == "__main__":
    timing.hold_to_avx2()
    print(timing.start_up())
    with tempfile.TemporaryDirectory() as name:
        after_an_edit()
        parameter_sweep()
        random_drops()
        start_up(Path(name))
        dense_sweeps(Path(name))
