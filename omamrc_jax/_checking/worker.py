"""One task of `omamrc check`, in a process of its own, so that a crash spares the other tasks.

It is started as `python -m omamrc_jax._checking.worker TASK [KIND]`, and its last line is its reply, in JSON.
"""

import json
import sys
import time
import warnings
from importlib import metadata
from typing import Any

from .._errors import InputError, SimulationWarning
from .._runs.simulation import versions
from .._xla import devices
from .cases import case_of


def _description() -> dict[str, str]:
    device = devices.local()[0]
    plugins = {each.name: each.version for each in metadata.distributions() if each.name.startswith("jax-")}
    found = {"device": devices.description(), **versions(), **plugins}
    if devices.platform() == "cpu":
        return found
    driver = " ".join(device.client.platform_version.split())
    return found | {"driver": driver, "free memory": f"{devices.free_memory() / 2**30:.1f} GiB"}


def _played(kind: str, is_timed: bool) -> dict[str, Any]:
    # Our cases give no warning, unless a tuned kernel differs from the plain one.
    warnings.simplefilter("error", SimulationWarning)
    began = time.perf_counter()
    case = case_of(kind)
    reply = {"numbers": case.numbers(), "seconds": time.perf_counter() - began}
    if is_timed:
        sys.stdin.read()  # which ends once the CPU is free
        warnings.simplefilter("ignore", SimulationWarning)
        reply["speed"] = case.speed()
    return reply


def _reply(task: str, kind: str = "") -> dict[str, Any]:
    if task != "describe":
        return _played(kind, is_timed=task == "time")
    try:
        return _description()
    except InputError as error:  # a setting of the user's
        return {"refusal": str(error)}


if __name__ == "__main__":
    print("\n" + json.dumps(_reply(*sys.argv[1:])))
