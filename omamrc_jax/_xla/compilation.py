"""How kernels are compiled, and where JAX's persistent cache keeps them."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

from .._files import expanded

_CACHE_BYTES = 2**29
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA's CPU backend drops optimisation barriers before it fuses, which would undo `store`, and
    # its emitter for small loops cannot handle those that remain. Each core has its own blocks, so
    # splitting a loop between the cores would only make them wait.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
}

_building = threading.Lock()
_tracing = threading.Lock()  # threads that trace together only delay each other's compilation


@cache
def _options() -> dict[str, Any]:
    """Tuning options for this platform. They only buy speed, so a JAX that refuses them runs on."""
    if jax.default_backend() != "cpu":
        return {}
    probe = jax.jit(jax.lax.optimization_barrier, compiler_options=_CPU_OPTIONS)
    try:
        with jax.disable_jit(False):
            probe.lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def tuned_jit(function: Callable[..., Any], *, on_one_core: bool = True) -> Callable[..., Any]:
    """`jax.jit` with the tuning options, even under JAX_DISABLE_JIT. It must be the outermost `jit`."""
    jitted = jax.jit(function, compiler_options=_options() if on_one_core else None)

    def call(*arguments: Any) -> Any:
        with jax.disable_jit(False):
            return jitted(*arguments)

    return call


def _cache_folder() -> Path | None:
    choice = os.environ.get("OMAMRC_CACHE", "")
    if choice.lower() in ("off", "0", "false") or jax.process_count() > 1:
        return None
    folder = expanded(choice) if choice else user_cache_path("omamrc_jax")
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # It holds executable code, so nobody else's will do.
        if not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid():
            return folder
    return None


@contextmanager
def _kept_on_disk() -> Iterator[None]:
    """Point JAX's cache at our folder for a while, so that the user's own settings stay theirs."""
    folder = _cache_folder()
    ours = {
        "jax_compilation_cache_dir": folder and str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_compilation_cache_max_size": _CACHE_BYTES,
    }

    def configure(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    theirs = {name: jax.config.values[name] for name in ours}
    configure(ours)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", ".*persistent compilation cache")
            yield
    finally:
        configure(theirs)
    for warning in caught:
        if "persistent compilation cache" not in str(warning.message):
            warnings.warn(warning.message, stacklevel=1)
        elif folder and "reading" in str(warning.message):  # JAX never replaces a damaged entry
            for path in folder.glob("jit_omamrc_*"):
                with suppress(OSError):
                    path.unlink()


@lru_cache(maxsize=256)
def _slot(*description: Any) -> list[Any]:
    """Where the executable of this description is kept in memory."""
    return []


def _compile(device: Any, build: Callable[..., Any], *description: Any) -> Any:
    with _tracing, jax.disable_jit(False):
        function, arguments = build(*description)
        sharding = jax.sharding.make_single_device_sharding(device)
        placed = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments
        )
        lowered = jax.jit(function, compiler_options=_options()).lower(*placed)
    return lowered.compile()


def compiled(jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """The executable of each (device, build, *description), where `build(*description)` is a program."""
    with _building:
        slots = [_slot(*job) for job in jobs]
        if missing := {job: slot for job, slot in zip(jobs, slots, strict=True) if not slot}:
            _options()
            # Compiling releases the interpreter, so one kernel is traced while another compiles.
            with _kept_on_disk(), ThreadPoolExecutor(3) as pool:
                for slot, kernel in zip(
                    missing.values(), pool.map(lambda job: _compile(*job), missing), strict=True
                ):
                    slot.append(kernel)
        return [slot[0] for slot in slots]
