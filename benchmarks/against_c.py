"""Frames per second through `simulate`, as ratios to frame_loop.c in the same run, both on all cores.

python benchmarks/against_c.py [--seconds S] [--only TEXT]
"""

import os
import platform
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import click
import jax
from timing import calibrate, compile_seconds, speed_of

import omamrc_jax as omamrc

SWEEP = "-15:1:15"
# strategy, sources, relays, max_rounds, snr_db
WORK = [
    ("strategy1", 3, 3, 3, SWEEP),
    ("strategy2", 3, 3, 3, SWEEP),
    ("strategy3", 3, 3, 3, SWEEP),
    ("reference1", 3, 3, 3, SWEEP),
    ("strategy1", 3, 3, 3, "0"),
    ("upper-bound", 3, 3, 3, SWEEP),
    ("upper-bound", 4, 3, 4, SWEEP),
    ("strategy1", 8, 4, 6, SWEEP),
    ("strategy1", 16, 4, 6, SWEEP),
]
REPEATS = 3


def build_baseline(folder: str) -> Path:
    program, source = Path(folder) / "frame_loop", Path(__file__).with_name("frame_loop.c")
    command = [os.environ.get("CC", "cc"), "-O3", "-march=native", "-fopenmp", source, "-o", program, "-lm"]
    try:
        subprocess.run(list(map(str, command)), check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise click.ClickException(f"the baseline needs a C compiler with OpenMP; set CC: {error}") from None
    return program


def baseline_speed(program: Path, scenario: omamrc.Scenario, frames: int) -> float:
    network = (scenario.sources, scenario.relays, scenario.max_rounds, scenario.alpha, scenario.rates[0])
    command = (program, *scenario.strategies, *network, frames, *scenario.snr_db)
    output = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout
    return float(output.rsplit(",", 1)[1])


@click.command()
@click.option("--seconds", default=2.0, show_default=True, help="Length of each timed run.")
@click.option("--only", default="", help="Only the rows that contain this text.")
def main(seconds: float, only: str) -> None:
    omamrc.simulate(omamrc.Scenario(max_rounds=0, frames=1, strategies="strategy2"))  # starts JAX
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()},",
        jax.device_count(),
        jax.default_backend(),
    )
    print(f"{'work':<44}{'C frames/s':>12}{'ours':>12}{'ratio':>9}{'compile s':>11}")
    with tempfile.TemporaryDirectory() as folder:
        program = build_baseline(folder)
        for strategy, sources, relays, rounds, snr_db in WORK:
            label = f"{strategy} ({sources},{relays},1) T_max {rounds}, {snr_db} dB"
            if only not in label:
                continue
            scenario = omamrc.Scenario(
                strategies=strategy, sources=sources, relays=relays, max_rounds=rounds, snr_db=snr_db
            )
            compiling, sized = compile_seconds(scenario), calibrate(scenario, seconds)
            # Whole shares for every core, however slow the baseline is.
            frames = 8 * (os.cpu_count() or 1)
            for _ in range(2):
                wanted = baseline_speed(program, scenario, frames) * seconds / len(scenario.snr_db)
                frames *= max(1, round(wanted / frames))
            # In turns, so that a busy machine slows both.
            runs = [(baseline_speed(program, scenario, frames), speed_of(sized)) for _ in range(REPEATS)]
            theirs, ours = map(median, zip(*runs, strict=True))
            print(f"{label:<44}{theirs:12.3g}{ours:12.3g}{ours / theirs:9.1f}{compiling:11.1f}", flush=True)


if __name__ == "__main__":
    main()
