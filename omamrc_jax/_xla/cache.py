"""Compiled kernels on disk, so that a new process neither traces nor compiles them.

Each is one file, written whole and with no lock, so any number of jobs may share the folder.
"""

import hashlib
import os
import pickle
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from platformdirs import user_cache_path

from .._errors import InputError, warn
from .._files import expanded, replacing
from .devices import processor

_MOST_BYTES = 2**29
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOFTWARE = (
    hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest(),
    sys.version,
    jax.__version__,
    jaxlib.__version__,
    np.__version__,
)
_INERT = ("log", "explain", "cache", "traceback", "disable_jit", "default_device")  # parts of settings' names


def key_of(description: str, devices: Sequence[Any]) -> str:
    """A digest of all that makes a kernel: its description, the software, JAX's settings and the hardware."""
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


def _path(key: str) -> Path | None:
    choice = os.environ.get("OMAMRC_CACHE", "")
    if choice.lower() in ("off", "0", "false") or jax.process_count() > 1:
        return None
    folder = expanded(choice) if choice else user_cache_path("omamrc_jax")
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # It holds executable code, so nobody else's will do.
        if not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid():
            return folder / f"jit_omamrc_{key}-cache"
    return None


def load(key: str, devices: Sequence[Any]) -> Any | None:
    if path := _path(key):
        with suppress(Exception):  # a file that is absent or damaged is made again
            code, given, returned = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib has a checksum
            with suppress(OSError):
                path.touch()
            return deserialize_and_load(code, given, returned, devices[0].client, devices)
    return None


def save(key: str, kernel: Any) -> None:
    if not (path := _path(key)):
        return
    try:
        with replacing(path, or_beside=False) as stream:
            stream.write(zlib.compress(pickle.dumps(serialize(kernel)), 1))
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        warn(f"{path.parent}: the cache of kernels {cause}; --no-cache turns it off")
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # JAX cannot keep this one
        return
    with suppress(OSError):  # another job may be doing the same
        files, kept = {each: each.stat() for each in path.parent.glob("jit_omamrc_*")}, 0
        for file in sorted(files, key=lambda each: -files[each].st_mtime):
            if (kept := kept + files[file].st_size) > _MOST_BYTES:
                file.unlink()
