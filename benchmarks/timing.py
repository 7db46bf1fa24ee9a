"""Timers of `simulate` and of the command, with compilation apart."""

import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

import omamrc_jax as omamrc

os.environ["OMAMRC_CACHE"] = "off"  # so that compile times are cold ones
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the commands need their share of a GPU
warnings.simplefilter("ignore", omamrc.SimulationWarning)  # the estimates are not used

TUNED_FRAMES = 2**16  # at each of 31 points, so many repay a tuned kernel for any user's function


def hold_to_avx2() -> bool:
    """Hold JAX to what most x86 laptops have. It must come before the first computation."""
    if is_x86 := platform.machine().lower() in ("x86_64", "amd64"):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2"
    return is_x86


def start_up() -> str:
    """Start JAX, so that no row pays for that, and describe the setting."""
    from omamrc_jax._xla import devices

    omamrc.simulate(omamrc.Scenario(max_rounds=0, frames=1, strategies="strategy2"), progress=False)
    setting = f"JAX {version('jax')} on {devices.description()}, Python {platform.python_version()}"
    return f"{setting} {os.environ.get('XLA_FLAGS', '').strip()}"


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds_for(scenario: omamrc.Scenario) -> float:
    return seconds_of(lambda: omamrc.simulate(scenario, progress=False))


def process_seconds(
    command: Sequence[str],
    cache: str = "off",
    output: int | None = subprocess.DEVNULL,
    folder: Path | None = None,
) -> float:
    """Time a process from its start to its end."""
    variables = os.environ | {"OMAMRC_CACHE": cache}
    return seconds_of(lambda: subprocess.run(command, check=True, stdout=output, env=variables, cwd=folder))


def command_seconds(line: str, cache: str, folder: Path | None = None) -> float:
    return process_seconds([sys.executable, "-m", "omamrc_jax", *line.split()], cache, folder=folder)


def compile_seconds(scenario: omamrc.Scenario) -> float:
    return seconds_for(scenario.replace(frames=1, snr_db=100))


def speed_of(scenario: omamrc.Scenario) -> float:
    return scenario.frames * len(scenario.snr_db) / seconds_for(scenario)


def calibrate(scenario: omamrc.Scenario, seconds: float, least: int = 4096) -> omamrc.Scenario:
    """Give the scenario frames for about `seconds` after any tracing, and at `least` so many."""
    tracing = min(seconds_for(scenario.replace(frames=1)) for _ in range(2))
    scenario = scenario.replace(frames=least)
    # Each size is timed twice, or one busy moment would end the search early.
    while (taken := min(seconds_for(scenario) for _ in range(2)) - tracing) < seconds / 5:
        scenario = scenario.replace(frames=scenario.frames * 4)
    return scenario.replace(frames=max(least, round(scenario.frames * seconds / taken)))
