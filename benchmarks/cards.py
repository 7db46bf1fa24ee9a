"""XLA's GPU compiler with no GPU, for cards that exist only as a description.

`make test-slow` puts the compiler in the folder `cuda` of the environment, which JAX would otherwise not see.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import Mock, patch

import numpy as np

COMPILER = Path(sys.prefix) / "cuda"
sys.path.append(str(COMPILER))
os.environ["JAX_PLATFORMS"] = "cpu"


class Card(NamedTuple):
    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # on each
    shared_bytes: int
    bytes_a_second: int
    memory: int


CARDS = {
    "T4": Card((7, 5), 40, 1024, 65_536, 320 * 10**9, 15 << 30),
    "A100": Card((8, 0), 108, 2048, 167_936, 2039 * 10**9, 79 << 30),
    "H100": Card((9, 0), 132, 2048, 233_472, 3352 * 10**9, 79 << 30),
}
CLAIMED = 0.75  # the share of a card's memory that JAX takes


@cache
def device(name: str) -> Any:
    from jax.experimental import topologies

    card = CARDS[name]
    facts = {
        "core_count": card.multiprocessors,
        "threads_per_core_limit": card.threads,
        "shared_memory_per_core": card.shared_bytes,
        "shared_memory_per_block_optin": card.shared_bytes - 1024,
        "memory_bandwidth": card.bytes_a_second,
        "device_memory_size": card.memory,
        **{"threads_per_warp": 32, "threads_per_block_limit": 1024, "shared_memory_per_block": 49_152},
        **{"registers_per_core_limit": 65_536, "registers_per_block_limit": 65_536, "fpus_per_core": 64},
        **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65_535, "block_dim_limit_z": 65_535},
        **{"l2_cache_size": 40 << 20, "clock_rate_ghz": 1.41},
        "cuda_compute_capability": "{{major: {} minor: {}}}".format(*card.capability),
    }
    text = f"gpu_device_info {{{' '.join(f'{key}: {value}' for key, value in facts.items())}}} "
    text += f'platform_name: "CUDA" device_description_str: "{name}" '
    text += "dnn_version_info {major: 9 minor: 10} runtime_version {major: 12 minor: 9}"
    return topologies.get_topology_desc(name, "cuda", target_config=text, topology="1x1x1").devices[0]


def spilled_bytes(dump: Path, name: str) -> int:
    """Of all the kernels that XLA has dumped there, for each thread."""
    [ptxas] = COMPILER.rglob("ptxas")
    command = [str(ptxas), "-v", "-o", os.devnull, "-arch=sm_{}{}".format(*CARDS[name].capability)]
    logs = [
        subprocess.run([*command, file], check=True, capture_output=True, text=True)
        for file in dump.glob("*.ptx")
    ]
    return sum(int(count) for log in logs for count in re.findall(r"(\d+) bytes spill stores", log.stderr))


@contextmanager
def in_place_of_a_run(name: str, compiled: Callable[..., Any]) -> Iterator[None]:
    """Size the gpu program for this card, with `compiled` to turn its specs into kernels."""
    from omamrc_jax._engine import dispatching
    from omamrc_jax._xla import devices

    with (
        patch.dict(os.environ, OMAMRC_PROGRAM="gpu"),
        patch.object(devices, "free_memory", lambda: int(CLAIMED * CARDS[name].memory)),
        patch.object(devices, "bandwidth", lambda: devices.bytes_a_second(name)),
        patch.object(dispatching, "compiled", compiled),
    ):
        yield


def kernels(workload: Any, points: Any, name: str, job: Any = None) -> tuple[Any, list[Any]]:
    """Return the `Sizes` that the gpu program takes on this card, and the spec of each of its kernels."""
    from omamrc_jax._engine.counter import counter_of
    from omamrc_jax._xla.compilation import specs_in

    compiled = Mock(side_effect=InterruptedError)
    with in_place_of_a_run(name, compiled), suppress(InterruptedError):
        list(counter_of(workload, job).count(points, 0, 0, 0))
    specs = compiled.call_args.args[0]
    return specs["play"][0].arguments[0].sizes, specs_in({**specs, "plain": None})


def job_of(scenario: Any) -> tuple[Any, Any]:
    """Return the workload and the points of a scenario's sweep."""
    from omamrc_jax._assembly.assembler import assemble
    from omamrc_jax._scenario.keys import per_source

    assembly = assemble(scenario)
    rates = [[per_source(scenario, scenario.rates)] * len(scenario.strategies)] * len(scenario.snr_db)
    return assembly.workload(), assembly.points(np.arange(len(rates)), rates)
