"""What larger networks and each option cost, and how long whole commands take.

python benchmarks/scaling.py
"""

import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import timing

import omamrc_jax as omamrc

# strategy, sources, relays, max_rounds, snr_db
SIZES = [
    *(("strategy1", *size, "-15:1:15") for size in ((3, 3, 8), (3, 3, 32), (3, 8, 3), (8, 3, 3), (32, 3, 3))),
    ("strategy1", 32, 8, 8, "0"),
    ("upper-bound", 4, 4, 6, "0"),
    ("lookahead", 3, 3, 3, "-15:1:15"),
    ("learned", 3, 3, 3, "-15:1:15"),
]
OPTIONS: list[dict[str, Any]] = [
    {"modulation": "64qam"},
    {"sampling": "importance"},
    {"fading": "rician", "rician_k": 3},
    {"rician_k": {"relay_destination": 3}},
    {"rician_k": {"relay_destination": 3}, "sampling": "importance"},
    {"fading": "nakagami", "nakagami_m": 2},
    {"nakagami_m": {"relay_destination": 2}},
    {"time_correlation": 0.9},
    {"time_correlation": 0.9, "csi": "outdated"},
    {"blocklength": 100},
    {"details": True},
]
PLAIN = omamrc.Scenario(strategies="strategy1")


def sizes() -> None:
    print(f"{'work':<58}{'frames/s':>10}{'compile s':>11}")
    for name, sources, relays, rounds, snr_db in SIZES:
        scenario = omamrc.Scenario(
            strategies=name, sources=sources, relays=relays, max_rounds=rounds, snr_db=snr_db
        )
        label = f"{name} ({sources},{relays},1) T_max {rounds}, {snr_db} dB"
        compiling = timing.compile_seconds(scenario)
        print(
            f"{label:<58}{timing.speed_of(timing.calibrate(scenario, 2)):10.2g}{compiling:11.1f}", flush=True
        )


def options() -> None:
    print(f"\n{'times a plain run of strategy1':<58}{'sweep':>10}{'0 dB':>11}")
    timing.compile_seconds(PLAIN)
    plain = [timing.calibrate(scenario, 0.5) for scenario in (PLAIN, PLAIN.replace(snr_db=0))]

    def row(label: object, run: Any, **keys: Any) -> None:
        run(PLAIN.replace(frames=1, **keys), progress=False)

        def ratio(scenario: omamrc.Scenario) -> float:
            return timing.seconds_of(
                lambda: run(scenario.replace(**keys), progress=False)
            ) / timing.seconds_for(scenario)

        sweep, point = (median(ratio(scenario) for _ in range(3)) for scenario in plain)
        print(f"{label!s:<58}{sweep:10.1f}{point:11.1f}", flush=True)

    for keys in OPTIONS:
        row(keys, omamrc.simulate, **keys)
    row("sensitivity", omamrc.sensitivity)


def environment(frames: int = 4096, steps: int = 200) -> None:
    from omamrc_jax.gym import OmamrcVectorEnv

    episodes = OmamrcVectorEnv(frames)
    episodes.reset(seed=0)

    def play(steps: int) -> None:
        for _ in range(steps):
            episodes.step(np.argmax(episodes.action_masks(), axis=1))

    play(1)
    speed = frames * steps / timing.seconds_of(lambda: play(steps))
    print(f"\nGymnasium, {frames} frames at once: {speed:.2g} steps/s")


def commands() -> None:
    design = Path(__file__).parents[1] / "examples" / "design.toml"
    print(f"\n{'seconds for omamrc':<58}{'empty cache':>11}{'again':>10}")
    for line in ("run", "optimize {design} --over both"):
        with tempfile.TemporaryDirectory() as folder:
            first, again = (timing.command_seconds(line.format(design=design), folder) for _ in range(2))
        print(f"{line:<58}{first:11.1f}{again:10.1f}", flush=True)


if __name__ == "__main__":
    timing.hold_to_avx2()
    print(timing.start_up())
    for part in (sizes, options, environment, commands):
        part()
