"""Compiling kernels: traced in the caller's JAX context, and then kept in memory and on disk."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, lru_cache, wraps
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import cache as disk
from .devices import platform

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA's CPU backend drops optimisation barriers before it fuses, which would undo `store`, and
    # its emitter for small loops cannot handle those that remain. Each core has its own blocks, so
    # splitting a loop between the cores would only make them wait.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
}

_building = threading.Lock()


class Kernel(NamedTuple):
    """`function(own, common)`, and the shapes of its arguments.

    Once compiled, it takes `own` and gives its results with each device's in turn along the first axis.
    """

    function: Callable[[Any, Any], Any]
    own: Any
    common: Any
    has_float64: bool = False
    # Given the executable, another kernel to take its place if it has turned out badly.
    instead: Callable[[Any], Kernel | None] = lambda _: None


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
    """Where an executable is kept in memory, beside the objects that its description names."""
    return []


def compiled(recipes: Sequence[tuple[Any, ...]], devices: Sequence[Any], *, on_disk: bool) -> list[Any]:
    """The executable of each (build, *description), where `build(*description)` is a `Kernel`.

    The `repr` of a recipe must say all that its kernel depends on.
    """
    keys = [disk.key_of(re.sub(" at 0x[0-9a-fA-F]+", "", repr(recipe)), devices) for recipe in recipes]
    with _building, ThreadPoolExecutor(3) as pool, jax.disable_jit(False):
        slots, pending = {key: _slot(key) for key in keys}, {}
        missing = {key: recipe for key, recipe in zip(keys, recipes, strict=True) if not slots[key]}
        found = {key: pool.submit(disk.load, key, devices) for key in missing if on_disk}
        for key, (build, *description) in missing.items():
            if on_disk and found[key].result():
                slots[key] += [found[key].result(), description]
            else:  # compiling releases the interpreter, so the next is traced meanwhile
                kernel = build(*description)
                pending[key] = kernel, pool.submit(lowered(kernel, devices).compile)
        pool.shutdown()
        for key, (kernel, future) in pending.items():
            other = kernel.instead(future.result())
            slots[key] += [lowered(other, devices).compile() if other else future.result(), missing[key]]
            if on_disk:
                disk.save(key, slots[key][0])
        return [slots[key][0] for key in keys]
