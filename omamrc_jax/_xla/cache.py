"""Compiled kernels on disk.

Each is one file, written whole and with no lock, so any number of jobs may share the folder.
"""

import hashlib
import logging
import os
import pickle
import stat
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib
import numpy as np
from platformdirs import user_cache_path

from .._errors import InputError, warn
from .._files import expanded, replacing
from .devices import Device, processor

_log = logging.getLogger(__name__)

_MOST_BYTES = 2**29
_SOFTWARE = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
_INERT = ("log", "explain", "cache", "traceback", "disable_jit", "default_device")  # parts of settings' names


def file_key(description: str, devices: Sequence[Device]) -> str:
    """Return a digest of a kernel's description, the software, JAX's settings and the hardware."""
    settings = {
        name: value for name, value in jax.config.values.items() if not any(map(name.__contains__, _INERT))
    }
    hardware = [(each.id, each.device_kind, each.client.platform_version) for each in devices]
    made_by = (
        description,
        _SOFTWARE,
        sorted(settings.items()),
        os.environ.get("XLA_FLAGS"),
        hardware,
        processor(),
    )
    return hashlib.sha256(repr(made_by).encode()).hexdigest()[:40]


def _is_private(status: os.stat_result) -> bool:
    """Say whether only this user can write to a file or folder. Windows has no such modes to check."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off or cannot be trusted with executable code."""
    choice = os.environ.get("OMAMRC_CACHE", "")
    if choice.lower() in ("off", "0", "false") or jax.process_count() > 1:
        return None
    path = expanded(choice) if choice else user_cache_path("omamrc_jax")
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except OSError as error:
        _log.info("The cache of kernels is off, as its folder cannot be made: %s", error)
        return None
    warn(
        f"{path}: others may write to this folder, so it is not used as the cache of kernels; "
        "use chmod 700, or name a folder of your own in OMAMRC_CACHE"
    )
    return None


def _file(folder: Path, key: str) -> Path:
    return folder / f"jit_omamrc_{key}-cache"


def load(folder: Path, key: str, devices: Sequence[Device]) -> jax.stages.Compiled | None:
    """Return the kernel that is filed under `key`, or None if it must be compiled."""
    path = _file(folder, key)
    if not path.exists():
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load  # a later JAX may lack it

        with path.open("rb") as stream:
            if not _is_private(os.fstat(stream.fileno())):
                raise PermissionError("others may write to it")
            code, given, returned = pickle.loads(zlib.decompress(stream.read()))  # zlib has a checksum
        with suppress(OSError):
            path.touch()
        return deserialize_and_load(code, given, returned, devices[0].client, devices)
    except Exception as error:
        _log.info("%s is compiled again, as it cannot be loaded: %r", path, error)
        return None


def save(folder: Path, key: str, kernel: jax.stages.Compiled) -> None:
    """File `kernel` under `key`, and make room by deleting the files that were used least lately."""
    path = _file(folder, key)
    try:
        from jax.experimental.serialize_executable import serialize

        content = zlib.compress(pickle.dumps(serialize(kernel)), 1)
    except Exception as error:
        _log.info("A kernel is not kept on disk, as JAX cannot serialise it: %r", error)
        return
    try:
        with replacing(path, or_beside=False) as stream:
            stream.write(content)
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        warn(f"{folder}: the cache of kernels {cause}; --no-cache turns it off")
    with suppress(OSError):  # another job may be doing the same
        path.chmod(0o600)
        files = {each: each.stat() for each in folder.glob("jit_omamrc_*")}
        kept_bytes = 0
        for file in sorted(files, key=lambda each: -files[each].st_mtime):
            kept_bytes += files[file].st_size
            if kept_bytes > _MOST_BYTES:
                file.unlink()
