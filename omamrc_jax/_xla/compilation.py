"""Compiling kernels in the caller's JAX context, and keeping them in memory and on disk.

On disk, a kernel is filed under its lowered program, which every process lowers for itself. Only a
kernel with no user's code is filed under its spec, and so skips the tracing, and only while the
package's source is provably what was loaded.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, lru_cache, wraps
from math import prod
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import PyTree
from loky import cpu_count

from .._errors import first_line
from .._source import loaded_source_digest
from . import cache as disk
from .devices import Device, platform
from .graphs.jaxprs import without_collection
from .keys import key_of

_log = logging.getLogger(__name__)

_CPU_OPTIONS: dict[str, str | int] = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA's CPU backend drops optimisation barriers before it fuses, which would undo `materialize`, and
    # its emitter for small loops cannot handle those that remain. Each core has its own blocks, so
    # splitting a loop between the cores would only make them wait.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
}

# XLA would time several kernels for an operation, and they round differently.
_GPU_OPTIONS: dict[str, str | int] = {"xla_gpu_autotune_level": 0}

_building = threading.RLock()
_at_hand: ContextVar[dict[object, dict[str, jax.stages.Compiled]]] = ContextVar("kernels at hand")


class Kernel(NamedTuple):
    """A function to compile, `function(split, common)`, with the shapes of its arguments.

    Attributes:
        function: What one device computes.
        split: The shapes of the argument that differs between devices. The executable takes it, and
            gives its results, with each device's in turn along the first axis.
        common: The shapes of the argument that all devices share.
        has_float64: Whether it needs 64-bit numbers.
        instead: Given the executable, gives the spec of another kernel if this one turned out badly.
    """

    function: Callable[[PyTree, PyTree], PyTree]
    split: PyTree
    common: PyTree
    has_float64: bool = False
    instead: Callable[[jax.stages.Compiled], KernelSpec | None] = lambda _: None


class KernelSpec(NamedTuple):
    """How to make a kernel: by `build(*arguments)`. Its key in the cache is derived from these fields.

    One that `has_user_code` is traced in every process, and found on disk by its lowered program.
    """

    build: Callable[..., Kernel]
    arguments: tuple[object, ...]
    has_user_code: bool = False


def array(dtype: DTypeLike, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def with_axes(tree: PyTree, *sizes: int) -> PyTree:
    """Return the shapes of a stack of such trees; with no `sizes`, those of the tree itself."""
    return jax.tree.map(lambda leaf: array(leaf.dtype, *sizes, *leaf.shape), tree)


def side_by_side(tree: PyTree, devices: int) -> PyTree:
    """Return the shapes in which a compiled kernel takes its split arguments."""
    return jax.tree.map(lambda leaf: array(leaf.dtype, devices * prod(leaf.shape[:1]), *leaf.shape[1:]), tree)


@cache
def _options(platform: str) -> dict[str, str | int]:
    """Return the compiler's options. No count needs them, so a JAX that refuses them runs on."""
    options = _CPU_OPTIONS if platform == "cpu" else _GPU_OPTIONS
    probe = jax.jit(jax.lax.optimization_barrier, compiler_options=options)
    try:
        with jax.disable_jit(False):
            probe.lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError as error:
        _log.warning("Fallback to XLA's default options: %s", first_line(error))
        return {}
    return options


def tuned_jit(function: Callable[..., PyTree], *, on_one_core: bool = True) -> Callable[..., PyTree]:
    """Apply `jax.jit` with the tuning options, even under JAX_DISABLE_JIT. It must be the outermost.

    Without `on_one_core`, XLA keeps its own options for a CPU, and may share a loop between the cores.
    """
    options = _options(platform()) if on_one_core or platform() != "cpu" else None
    return jax.disable_jit(False)(jax.jit(function, compiler_options=options))


def shardings(devices: Sequence[Device]) -> tuple[PyTree, PyTree]:
    """Return the sharding of a kernel's split argument, and that of its common one."""
    if len(devices) == 1:
        return (jax.sharding.make_single_device_sharding(devices[0]),) * 2
    mesh = Mesh(np.array(devices), "devices")
    return NamedSharding(mesh, PartitionSpec("devices")), NamedSharding(mesh, PartitionSpec())


def _on_each_device(
    function: Callable[..., PyTree], apart: PyTree, together: PyTree
) -> Callable[..., PyTree]:
    """Apply `jax.shard_map` with no empty operand, at which the compiler of JAX 0.11.2 crashes."""

    @wraps(function)
    def on_all(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)

        def on_one(*filled: PyTree) -> PyTree:
            given = iter(jax.tree.leaves(filled))
            own = [next(given) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
            # Without `jit`, the function's constants would become operands too.
            return jax.jit(function)(*jax.tree.unflatten(structure, own))

        specs = (apart.spec, together.spec)
        mapped = jax.shard_map(on_one, mesh=apart.mesh, in_specs=specs, out_specs=apart.spec, check_vma=False)
        return mapped(*jax.tree.map(lambda leaf: leaf if leaf.size else None, arguments))

    return on_all


def lowered(kernel: Kernel, devices: Sequence[Device]) -> jax.stages.Lowered:
    """Lower a kernel once for all the devices."""

    @wraps(kernel.function)
    def function(split: PyTree, common: PyTree) -> PyTree:
        return kernel.function(
            jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), split, kernel.split), common
        )

    def placed(tree: PyTree, sharding: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), tree
        )

    apart, together = shardings(devices)
    on_all = _on_each_device(function, apart, together) if len(devices) > 1 else function
    with jax.disable_jit(False), jax.enable_x64(True) if kernel.has_float64 else nullcontext():
        jitted = jax.jit(on_all, out_shardings=apart, compiler_options=_options(devices[0].platform))
        return jitted.lower(
            placed(side_by_side(kernel.split, len(devices)), apart), placed(kernel.common, together)
        )


@lru_cache(maxsize=256)
def _kept(key: str) -> list[PyTree]:
    """Return the list in which an executable is kept in memory, beside the objects that its spec names."""
    return []


class _Pending:
    """One kernel on its way from its spec to its executable."""

    def __init__(
        self, spec: KernelSpec, devices: Sequence[Device], source: str | None, folder: Path | None
    ) -> None:
        self._spec = spec
        self._devices = devices
        self._folder = folder
        self._description = key_of(spec)
        self._key = disk.file_key(f"{source} {self._description}", devices)
        self._kept = _kept(self._key) if source else []
        self._may_skip_tracing = source is not None and not spec.has_user_code
        self._compiling: tuple[Kernel, Future[jax.stages.Compiled]] | None = None

    def _load(self) -> None:
        if not self._kept and self._folder and (found := disk.load(self._folder, self._key, self._devices)):
            self._kept += [found, self._spec]

    def load_by_spec(self) -> None:
        """Take the kernel from the disk with no tracing, if that is safe."""
        if self._may_skip_tracing:
            self._load()

    def start(self, pool: ThreadPoolExecutor) -> None:
        """Lower the kernel unless it is at hand, and have `pool` compile it unless the disk has it."""
        if self._kept:
            return
        kernel = self._spec.build(*self._spec.arguments)
        lowering = lowered(kernel, self._devices)
        if not self._may_skip_tracing:
            self._key = disk.file_key(f"{self._description} {lowering.as_text()}", self._devices)
            self._load()
        if not self._kept:
            self._compiling = kernel, pool.submit(lowering.compile)

    def finish(self) -> jax.stages.Compiled:
        """Return the executable, and keep it."""
        if self._compiling and not self._kept:
            kernel, future = self._compiling
            executable = future.result()
            if other := kernel.instead(executable):
                # That verdict may be due to a busy machine, so it does not outlast this process.
                executable = compiled(other, self._devices, on_disk=self._folder is not None)
            elif self._folder:
                disk.save(self._folder, self._key, executable)
            self._kept += [executable, self._spec]
        return self._kept[0]


def specs_in(tree: PyTree) -> list[KernelSpec]:
    if isinstance(tree, dict):
        return [spec for part in tree.values() for spec in specs_in(part)]
    return [] if tree is None else [tree]


def compiled(specs: PyTree, devices: Sequence[Device], *, on_disk: bool) -> PyTree:
    """Return nested dicts of `specs` with an executable in place of each.

    Args:
        specs: Nested dicts of specs, or of None. They start to compile in this order.
        devices: The devices that will run each kernel together.
        on_disk: Whether the cache on disk may be used.
    """
    listed = specs_in(specs)
    names = {id(spec): key_of(spec) for spec in listed}
    found = _at_hand.get({}).setdefault(tuple(devices), {})
    if missing := {names[id(spec)]: spec for spec in listed if names[id(spec)] not in found}:
        found |= _built(missing, devices, disk.folder() if on_disk else None)
    return jax.tree.map(
        lambda spec: found[names[id(spec)]], specs, is_leaf=lambda part: isinstance(part, KernelSpec)
    )


def _built(
    specs: dict[str, KernelSpec], devices: Sequence[Device], folder: Path | None
) -> dict[str, jax.stages.Compiled]:
    source = loaded_source_digest()
    with _building, jax.disable_jit(False), without_collection():
        pending = {name: _Pending(spec, devices, source, folder) for name, spec in specs.items()}
        with ThreadPoolExecutor(max(3, cpu_count())) as pool:
            list(pool.map(_Pending.load_by_spec, pending.values()))
            for kernel in pending.values():
                kernel.start(pool)  # compiling releases the interpreter, so the next is traced meanwhile
        return {name: kernel.finish() for name, kernel in pending.items()}


@contextmanager
def kernels_at_hand() -> Iterator[None]:
    """Look for each kernel only once, as a run of hundreds of short sweeps would else mostly be looking."""
    token = _at_hand.set({})
    try:
        yield
    finally:
        _at_hand.reset(token)
