"""Timing `simulate`, with compilation apart."""

import os
import time
import warnings

import omamrc_jax as omamrc

os.environ["OMAMRC_CACHE"] = "off"  # so that compile times are cold ones
warnings.simplefilter("ignore", omamrc.SimulationWarning)  # the estimates are not used


def seconds_for(scenario: omamrc.Scenario) -> float:
    start = time.perf_counter()
    omamrc.simulate(scenario, progress=False)
    return time.perf_counter() - start


def compile_seconds(scenario: omamrc.Scenario) -> float:
    return seconds_for(scenario.replace(frames=1, snr_db=100))


def speed_of(scenario: omamrc.Scenario) -> float:
    return scenario.frames * len(scenario.snr_db) / seconds_for(scenario)


def calibrate(scenario: omamrc.Scenario, seconds: float) -> omamrc.Scenario:
    """The scenario with enough frames to run for about `seconds`."""
    scenario = scenario.replace(frames=4096)
    while (taken := seconds_for(scenario)) < seconds / 4:
        scenario = scenario.replace(frames=scenario.frames * 4)
    return scenario.replace(frames=max(4096, round(scenario.frames * seconds / taken)))
