"""The processes of a run that spans several hosts."""

import os
import socket
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np

from .._errors import InputError, first_line
from .._xla import devices

JOIN_SECONDS = 300

# The variables in which each launcher gives the rank, the size, and the rank and the size on this host.
_OPEN_MPI = tuple(f"OMPI_COMM_WORLD_{name}" for name in ("RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE"))
_HYDRA = ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID", "MPI_LOCALNRANKS")  # MPICH's and Intel's
_SLURM = ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID", "")


class Place(NamedTuple):
    """The place of this process among the others."""

    coordinator: str | None  # None if `detection` is to find it
    processes: int
    process_id: int
    detection: str = "deactivate"  # named, since JAX's own search goes on to ask cloud metadata servers
    local_id: int | None = None  # its number among the processes of this host, if that is known

    def __str__(self) -> str:
        address = self.coordinator or f"the address from {self.detection}"
        return f"process {self.process_id} of {self.processes}, at {address}"


def _is_loopback(coordinator: str | None) -> bool:
    host = (coordinator or "").rpartition(":")[0]
    return host in ("localhost", "[::1]") or host.startswith("127.")


def _launcher() -> tuple[str, ...]:
    """Name the variables that describe this process's launcher.

    Inside Slurm, `mpirun` starts a proxy on each host by `srun`, whose variables then count proxies.
    """
    given = os.environ.get
    if given(_OPEN_MPI[1]):
        return _OPEN_MPI
    if given("SLURM_STEP_NODELIST") and given(_HYDRA[1]) in (None, given(_SLURM[1])):
        return _SLURM
    if given(_HYDRA[1]):
        return _HYDRA
    raise InputError(
        "--distributed: neither srun nor mpirun started this process; "
        "give --coordinator, --num-processes and --process-id"
    )


def _from_the_launcher(coordinator: str | None) -> Place:
    launcher = _launcher()
    rank, size, local_rank, local_size = (int(os.environ.get(name, -1)) for name in launcher)
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if not coordinator and local_size == size:  # all on this host, and all with this command
        job = repr(
            (sys.argv[1:], os.getcwd(), os.environ.get("PMIX_NAMESPACE"), os.environ.get("SLURM_JOB_ID"))
        )
        coordinator = (
            f"127.0.0.1:{os.environ.get('JAX_COORDINATOR_PORT') or 61440 + zlib.crc32(job.encode()) % 4096}"
        )
    # Open MPI 5 no longer sets the variable from which JAX reads the address.
    detection = (
        "slurm" if launcher is _SLURM else "ompi" if "OMPI_MCA_orte_hnp_uri" in os.environ else "mpi4py"
    )
    if not coordinator and detection == "mpi4py" and find_spec("mpi4py") is None:
        raise InputError(
            f"--distributed: as process {rank} of {size} on several hosts, this MPI needs the package "
            "mpi4py; install it, or also give --coordinator"
        )
    return Place(
        coordinator,
        size,
        rank,
        "deactivate" if coordinator else detection,
        local_rank if local_rank >= 0 else None,
    )


def find_place(coordinator: str | None, processes: int | None, process_id: int | None) -> Place:
    """Find this process's place from the flags. What they leave out comes from `srun` or `mpirun`."""
    if processes is None and process_id is None:
        place = _from_the_launcher(coordinator)
    elif coordinator is None or processes is None or process_id is None:
        raise InputError(
            "--coordinator, --num-processes and --process-id: give all three, or only --distributed"
        )
    else:
        local_id = process_id if processes > 1 and _is_loopback(coordinator) else None
        place = Place(coordinator, processes, process_id, local_id=local_id)
    host, _, port = (place.coordinator or "found:1").rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator: expected HOST:PORT, got {place.coordinator!r}")
    if not 0 <= place.process_id < place.processes:
        raise InputError(f"--process-id: must be from 0 to {place.processes - 1}, got {place.process_id}")
    return place


def _has_its_cards() -> bool:
    """Say whether the user or the launcher has chosen this process's GPUs, or has left it only one."""
    return "JAX_LOCAL_DEVICE_IDS" in os.environ or "," not in os.environ.get("CUDA_VISIBLE_DEVICES", ",")


def _name_of(place: Place, process_id: int) -> str:
    """Name a socket in Linux's abstract namespace. Only this host sees it, and it ends with its process."""
    return f"\0omamrc-{zlib.crc32(repr(place[:2]).encode())}-{process_id}"


_announcements: list[socket.socket] = []


def _announce(place: Place) -> None:
    if sys.platform == "linux":
        with suppress(OSError):  # JAX reports two processes with one id
            _announcements.append(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
            _announcements[-1].bind(_name_of(place, place.process_id))


def _on_this_host(place: Place) -> list[int]:
    """List the run's processes that have announced themselves here, and this one."""

    def is_here(process_id: int) -> bool:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as caller:
            return caller.connect_ex(_name_of(place, process_id)) == 0

    return [
        each
        for each in range(place.processes)
        if each == place.process_id or (_announcements and is_here(each))
    ]


def join(place: Place) -> None:
    """Join the other processes. Those that share a host take one GPU each.

    JAX aborts when its time runs out, so the caller gives up at `JOIN_SECONDS`.
    """
    host, _, port = (place.coordinator or "").rpartition(":")
    # JAX would listen on every interface, even for a run that stays on this machine.
    is_local = _is_loopback(place.coordinator)
    is_confined = _has_its_cards()
    try:
        if port and place.process_id == 0:  # JAX would abort at a port that is taken
            family = socket.AF_INET6 if host == "[::1]" else socket.AF_INET
            socket.create_server((host.strip("[]") if is_local else "", int(port)), family=family).close()
        _announce(place)
        jax.distributed.initialize(
            *place[:3],
            local_device_ids=None if is_confined else place.local_id,
            cluster_detection_method=place.detection,
            coordinator_bind_address=place.coordinator if is_local else None,
            initialization_timeout=2 * JOIN_SECONDS,
        )
    except (ValueError, RuntimeError, KeyError, OSError) as error:
        raise InputError(f"--distributed: {place} could not join: {first_line(error)}") from None
    # All have announced themselves by now, and JAX has not yet looked for cards.
    if place.local_id is None and not is_confined and len(neighbours := _on_this_host(place)) > 1:
        for maker in ("cuda", "rocm"):
            jax.config.update(f"jax_{maker}_visible_devices", str(neighbours.index(place.process_id)))


def check_agreement(run: str) -> None:
    """Refuse to go on unless all processes do the same run, in shares of the same size."""
    mine = np.array([devices.threads() * len(devices.local()), zlib.crc32(run.encode())], np.int64)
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
