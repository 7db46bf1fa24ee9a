"""The C programs, built and timed: frame_loop.c is the baseline, and vector_limit.c a second yardstick."""

import os
import subprocess
from pathlib import Path

import click
from user_protocols import PROTOCOLS

import omamrc_jax as omamrc

# The baseline has the paper's five. Each other strategy is held to the one whose work is most like its own.
NEAREST = {
    **dict.fromkeys(("strategy1-literal", *PROTOCOLS), "strategy1"),
    **dict.fromkeys(("random", "round-robin"), "strategy2"),
    **dict.fromkeys(("lookahead", "learned"), "upper-bound"),
}


def build(folder: str, architecture: str, name: str = "frame_loop", *definitions: str) -> Path:
    program = Path(folder) / name
    source = Path(__file__).with_name(f"{name}.c")
    flags = ["-O3", f"-march={architecture}", "-fopenmp", *definitions]
    try:
        subprocess.run(
            [os.environ.get("CC", "cc"), *flags, str(source), "-o", str(program), "-lm"], check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        raise click.ClickException(f"the baseline needs a C compiler with OpenMP; set CC: {error}") from None
    return program


def build_limit(folder: str, scenario: omamrc.Scenario) -> Path:
    sizes = (f"-DM={scenario.sources}", f"-DL={scenario.relays}", f"-DT={scenario.max_rounds}")
    return build(folder, "x86-64-v3", "vector_limit", *sizes)


def limit_speed(program: Path, scenario: omamrc.Scenario) -> float:
    return _printed_speed(program, scenario.frames, *scenario.snr_db)


def _printed_speed(*command: object) -> float:
    output = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout
    return float(output.rsplit(",", 1)[1])


def speed(program: Path, scenario: omamrc.Scenario) -> float:
    """Return the frames a second, by its own clock."""
    network = (scenario.sources, scenario.relays, scenario.max_rounds, scenario.alpha, scenario.rates[0])
    [name] = scenario.strategies
    return _printed_speed(program, NEAREST.get(name, name), *network, scenario.frames, *scenario.snr_db)


def calibrate(program: Path, scenario: omamrc.Scenario, seconds: float) -> omamrc.Scenario:
    """Give the scenario frames for about `seconds`, in whole shares for every core."""
    frames = 8 * (os.cpu_count() or 1)
    for share in (0.02, 0.1, 1):
        # The best of two, or a slow start of its threads would leave the baseline too few frames.
        fastest = max(speed(program, scenario.replace(frames=frames)) for _ in range(2))
        frames *= max(1, round(fastest * share * seconds / len(scenario.snr_db) / frames))
    return scenario.replace(frames=frames)
