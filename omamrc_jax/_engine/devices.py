"""The devices and processes that share a run."""

import os
from contextlib import suppress
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Shaped

AXIS = "devices"


def claim_cores() -> None:
    """Ask JAX for one CPU device per core, unless it has started or the user has chosen."""
    chosen = jax.config.values["jax_num_cpu_devices"] >= 0
    if chosen or "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(RuntimeError):  # raised once JAX has started
        jax.config.update("jax_num_cpu_devices", cores or 1)


@cache
def local_mesh() -> Mesh:
    claim_cores()
    return Mesh(np.array(jax.local_devices()), (AXIS,))


def platform() -> str:
    return str(local_mesh().devices[0].platform)


def replicate(tree: Any) -> Any:
    """A copy of `tree` on every local device."""
    return jax.device_put(tree, NamedSharding(local_mesh(), PartitionSpec()))


def is_leader() -> bool:
    """Whether this process is the one that prints and writes files."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def gather(local: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "processes *shape"]:
    """Every process's array, sent as bytes so that JAX does not narrow 64-bit numbers."""
    if jax.process_count() == 1:
        return local[None]
    shared = multihost_utils.process_allgather(np.ascontiguousarray(local).ravel().view(np.uint8))
    return np.ascontiguousarray(shared).view(local.dtype).reshape(-1, *local.shape)


def from_leader(text: str) -> str:
    """The leader's `text`, on every process."""
    data = np.frombuffer(text.encode() or b"\0", np.uint8)
    lengths = gather(np.array([len(data)], np.int64))
    padded = np.pad(data, (0, lengths.max() - len(data)))
    return gather(padded)[0].tobytes().rstrip(b"\0").decode()
