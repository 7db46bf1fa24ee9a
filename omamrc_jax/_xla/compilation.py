"""Compiling kernels in the caller's JAX context, and keeping them in memory and on disk.

On disk, a kernel is filed under its lowered program, which every process lowers for itself. Only a
kernel with no user's code is filed under its recipe, and so skips the tracing, and only while the
package's source is provably what was loaded.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, lru_cache, wraps
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._source import loaded_source_digest
from . import cache as disk
from .devices import platform

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA's CPU backend drops optimisation barriers before it fuses, which would undo `store`, and
    # its emitter for small loops cannot handle those that remain. Each core has its own blocks, so
    # splitting a loop between the cores would only make them wait.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
}

_building = threading.RLock()


class Kernel(NamedTuple):
    """`function(own, common)`, and the shapes of its arguments.

    Once compiled, it takes `own` and gives its results with each device's in turn along the first axis.
    """

    function: Callable[[Any, Any], Any]
    own: Any
    common: Any
    has_float64: bool = False
    # Given the executable, the recipe of another kernel to take its place if it has turned out badly.
    instead: Callable[[Any], Recipe | None] = lambda _: None


class Recipe(NamedTuple):
    """How to make a kernel: `build(*arguments)`. Its `repr` must say all that the kernel depends on."""

    build: Callable[..., Kernel]
    arguments: tuple[Any, ...]
    has_user_code: bool = False


def array(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def with_axes(tree: Any, *sizes: int) -> Any:
    """The shapes of a stack of such trees; with no `sizes`, those of the tree itself."""
    return jax.tree.map(lambda leaf: array(leaf.dtype, *sizes, *leaf.shape), tree)


def side_by_side(tree: Any, devices: int) -> Any:
    """The shapes in which a compiled kernel takes its own arguments."""
    return jax.tree.map(lambda leaf: array(leaf.dtype, devices * prod(leaf.shape[:1]), *leaf.shape[1:]), tree)


@cache
def _options(platform: str) -> dict[str, Any]:
    """Tuning options. They only buy speed, so a JAX that refuses them runs on."""
    if platform != "cpu":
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
    return jax.disable_jit(False)(
        jax.jit(function, compiler_options=_options(platform()) if on_one_core else None)
    )


def shardings(devices: Sequence[Any]) -> tuple[Any, Any]:
    """Of a kernel's own arguments, and of its common ones."""
    if len(devices) == 1:
        return (jax.sharding.make_single_device_sharding(devices[0]),) * 2
    mesh = Mesh(np.array(devices), "devices")
    return NamedSharding(mesh, PartitionSpec("devices")), NamedSharding(mesh, PartitionSpec())


def lowered(kernel: Kernel, devices: Sequence[Any]) -> Any:
    """One program for all the devices."""

    @wraps(kernel.function)
    def function(own: Any, common: Any) -> Any:
        return kernel.function(
            jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), own, kernel.own), common
        )

    def placed(tree: Any, sharding: Any) -> Any:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), tree
        )

    apart, together = shardings(devices)
    if len(devices) > 1:
        specs = (apart.spec, together.spec)
        function = jax.shard_map(
            function, mesh=apart.mesh, in_specs=specs, out_specs=apart.spec, check_vma=False
        )
    with jax.disable_jit(False), jax.enable_x64(True) if kernel.has_float64 else nullcontext():
        jitted = jax.jit(function, out_shardings=apart, compiler_options=_options(devices[0].platform))
        return jitted.lower(
            placed(side_by_side(kernel.own, len(devices)), apart), placed(kernel.common, together)
        )


@lru_cache(maxsize=256)
def _slot(key: str) -> list[Any]:
    """Give the list in which an executable is kept in memory, beside the objects that its recipe names."""
    return []


def _described(recipe: Recipe) -> str:
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(recipe))


class _Order:
    """One kernel on its way from its recipe to its executable."""

    def __init__(
        self, recipe: Recipe, devices: Sequence[jax.Device], source: str | None, folder: Path | None
    ) -> None:
        self._recipe = recipe
        self._devices = devices
        self._folder = folder
        self._description = _described(recipe)
        self._key = disk.key_of(f"{source} {self._description}", devices)
        self._slot = _slot(self._key) if source else []
        self._may_skip_tracing = source is not None and not recipe.has_user_code
        self._compiling: tuple[Kernel, Future[jax.stages.Compiled]] | None = None

    def _load(self) -> None:
        if not self._slot and self._folder and (found := disk.load(self._folder, self._key, self._devices)):
            self._slot += [found, self._recipe]

    def load_by_recipe(self) -> None:
        """Take the kernel from the disk with no tracing, if that is safe."""
        if self._may_skip_tracing:
            self._load()

    def start(self, pool: ThreadPoolExecutor) -> None:
        """Lower the kernel unless it is at hand, and have `pool` compile it unless the disk has it."""
        if self._slot:
            return
        kernel = self._recipe.build(*self._recipe.arguments)
        program = lowered(kernel, self._devices)
        if not self._may_skip_tracing:
            self._key = disk.key_of(f"{self._description} {program.as_text()}", self._devices)
            self._load()
        if not self._slot:
            self._compiling = kernel, pool.submit(program.compile)

    def finish(self) -> jax.stages.Compiled:
        """Give the executable, and keep it."""
        if self._compiling and not self._slot:
            kernel, future = self._compiling
            executable = future.result()
            if other := kernel.instead(executable):
                # That verdict may be due to a busy machine, so it does not outlast this process.
                [executable] = compiled([other], self._devices, on_disk=self._folder is not None)
            elif self._folder:
                disk.save(self._folder, self._key, executable)
            self._slot += [executable, self._recipe]
        return self._slot[0]


def compiled(
    recipes: Sequence[Recipe], devices: Sequence[jax.Device], *, on_disk: bool
) -> list[jax.stages.Compiled]:
    """Give the executable of each recipe, from memory, from the disk or from the compiler."""
    source = loaded_source_digest()
    folder = disk.folder() if on_disk else None
    with _building, jax.disable_jit(False):
        distinct = {_described(recipe): recipe for recipe in recipes}
        orders = {text: _Order(recipe, devices, source, folder) for text, recipe in distinct.items()}
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(_Order.load_by_recipe, orders.values()))
            for order in orders.values():
                order.start(pool)  # compiling releases the interpreter, so the next is traced meanwhile
        return [orders[_described(recipe)].finish() for recipe in recipes]
