"""A trial of a real GPU: its counts against those of the CPU, or its speed.

python benchmarks/card.py counts
python benchmarks/card.py speed
"""

import os
import sys
from contextlib import AbstractContextManager
from unittest.mock import patch

import click
import jax
import numpy as np
import timing

import omamrc_jax as omamrc
from omamrc_jax._engine import counter
from omamrc_jax._xla import devices

ON_A_THRESHOLD = 1e-4  # the share of frames that another device's rounding may move
MEANS = ("mean_rounds", "common_outage")


def as_a_job(is_long: bool) -> AbstractContextManager[object]:
    """Have a job of any size compiled as a long one, or as a short one."""
    return patch.object(counter, "repays_fusion", lambda *_: is_long)


def totals(scenario: omamrc.Scenario) -> np.ndarray:
    rows = omamrc.simulate(scenario, progress=False).rows
    return np.rint([[row[column] * row["frames"] for column in MEANS] for row in rows])


@click.group()
def main() -> None:
    """Try the card that JAX finds. With no card, the `gpu` program runs on the CPU."""
    os.environ["OMAMRC_PROGRAM"] = "gpu"
    print(f"The gpu program, on {devices.description()}")


@main.command()
@click.option("--frames", default=1e5, show_default=True)
@click.option("--strategies", default="strategy1,reference1,upper-bound,learned", show_default=True)
def counts(frames: float, strategies: str) -> None:
    """Compare the rounds and the outages of each row with those of the `cpu` program."""
    scenario = omamrc.Scenario(frames=frames, strategies=strategies)
    with jax.default_device("cpu"), patch.dict(os.environ, OMAMRC_PROGRAM="cpu"):
        expected = totals(scenario)
    allowed = max(scenario.max_rounds, ON_A_THRESHOLD * frames)
    for is_long in (False, True):
        with as_a_job(is_long):
            worst = np.abs(totals(scenario) - expected).max()
        print(f"As a {'long' if is_long else 'short'} job, the counts differ by at most {worst:.0f}.")
        if worst > allowed:
            sys.exit(f"That is more than the {allowed:.0f} that rounding explains. Do not trust this device.")
    print("The counts agree.")


@main.command()
@click.option("--seconds", default=5.0, show_default=True, help="Length of each timed run.")
@click.option("--strategies", default=",".join(omamrc.Scenario().strategies), show_default=True)
def speed(seconds: float, strategies: str) -> None:
    """Time the default sweep. A frame counts once for each SNR and strategy."""
    scenario = omamrc.Scenario(strategies=strategies)
    for is_long in (False, True):
        with as_a_job(is_long):
            compiling = timing.compile_seconds(scenario)
            measured = len(scenario.strategies) * timing.speed_of(timing.calibrate(scenario, seconds))
        print(
            f"{'Long' if is_long else 'Short'} job: {measured:.2g} frames/s, compiled in {compiling:.0f} s."
        )


if __name__ == "__main__":
    main()
