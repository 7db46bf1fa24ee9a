"""Joining the processes of a run that spans several hosts."""

import os
import zlib
from collections.abc import Callable
from importlib.util import find_spec

import jax
import numpy as np

from .._errors import InputError, first_line
from .._xla import devices

_JOIN_SECONDS = 300


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`. With no address given, JAX reads Slurm's or Open MPI's variables."""
    explicit = [value is not None for value in (coordinator, processes, process_id)]
    if any(explicit) and not all(explicit):
        raise InputError(
            "--coordinator, --num-processes and --process-id: give all three, or only --distributed"
        )
    bind = None
    if coordinator is not None and processes is not None and process_id is not None:
        host, _, port = coordinator.rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise InputError(f"--coordinator: expected HOST:PORT, got {coordinator!r}")
        if not 0 <= process_id < processes:
            raise InputError(f"--process-id: must be from 0 to {processes - 1}, got {process_id}")
        # JAX would listen on every interface, even for a run that stays on this machine.
        bind = coordinator if host in ("localhost", "[::1]") or host.startswith("127.") else None
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate" if all(explicit) else _launcher(),
            coordinator_bind_address=bind,
            initialization_timeout=_JOIN_SECONDS,
        )
    except (ValueError, RuntimeError, KeyError) as error:
        raise InputError(f"--distributed: the processes could not join: {first_line(error)}") from None


def _launcher() -> str:
    """Named, since JAX's own search goes on to ask cloud metadata servers."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        # Open MPI 5 no longer sets the variable from which JAX reads the address.
        return "ompi" if "OMPI_MCA_orte_hnp_uri" in os.environ else _through_mpi4py()
    if "SLURM_STEP_NODELIST" in os.environ:
        return "slurm"
    if "PMI_SIZE" in os.environ:
        return _through_mpi4py()
    raise InputError(
        "--distributed: neither srun nor mpirun started this process; "
        "give --coordinator, --num-processes and --process-id"
    )


def _through_mpi4py() -> str:
    if find_spec("mpi4py") is None:
        raise InputError(
            "--distributed: this MPI needs the package mpi4py; install it, or give --coordinator"
        )
    return "mpi4py"


def check_agreement(run: str) -> None:
    """The processes add up their counts, so all must do the same run, in shares of the same size."""
    mine = np.array([len(devices.workers()), zlib.crc32(run.encode())], np.int64)
    sizes, digests = devices.gather(mine).T
    if len(set(sizes)) > 1:
        raise InputError(
            f"--distributed: every process needs the same number of devices or cores, got {sizes.tolist()}"
        )
    if len(set(digests)) > 1:
        raise InputError("--distributed: the processes differ in their scenario, policies, flags or versions")


def on_leader(action: Callable[[], str | None]) -> str:
    """Run `action` in the first process. All processes get its text, or its `InputError`."""
    reply = ""
    if devices.is_leader():
        try:
            reply = "+" + (action() or "")
        except InputError as error:
            reply = f"-{error}"
    reply = devices.from_leader(reply)
    if reply.startswith("-"):
        raise InputError(reply[1:])
    return reply[1:]
