"""The kernels laid over the local devices, compiled once and remembered."""

import re
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from .._model.fading import FadingLaw, rayleigh
from .._model.protocol import Protocol, Setting
from . import cache, devices
from .compilation import tuned_jit
from .custom import Custom
from .draws import GROUP
from .job import Player
from .kernels import POINTS, Shape, count_step, draw_step, play_step
from .outcomes import word_count

# Threads that trace together only delay each other's compilation, which does run in parallel.
_tracing = threading.Lock()


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # their shapes only


def _shared(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(devices.local_mesh(), PartitionSpec()))


def _split(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
    mesh = devices.local_mesh()
    sharding = NamedSharding(mesh, PartitionSpec(devices.AXIS))
    return jax.ShapeDtypeStruct((mesh.size, *shape), dtype, sharding=sharding)


def _on_each_device(step: Callable[..., Any], own: Any, *shared: Any) -> Program:
    """`step(own, window, *shared)`, with a leading device axis on `own`, the window and the result."""

    def on_device(own: Any, window: Int[Array, "1 2"], *shared: Any) -> Any:
        result = step(jax.tree.map(lambda leaf: leaf[0], own), window[0], *shared)
        return jax.tree.map(lambda leaf: leaf[None], result)

    split = PartitionSpec(devices.AXIS)
    specs = (split, split, *[PartitionSpec()] * len(shared))
    function = jax.shard_map(
        on_device, mesh=devices.local_mesh(), in_specs=specs, out_specs=split, check_vma=False
    )
    return Program(function, (own, _split((2,), np.int32), *shared))


def draw_program(protocol: Protocol, shape: Shape, fading: FadingLaw, importance: bool) -> Program:
    keys = _split((shape.blocks, shape.block // GROUP, 4), np.uint32)
    return _on_each_device(partial(draw_step, protocol, fading, importance, shape), keys)


@lru_cache(maxsize=16)
def _draw_shapes(protocol: Protocol, shape: Shape, importance: bool) -> Any:
    function, arguments = draw_program(protocol, shape, rayleigh, importance)
    return jax.tree.map(lambda leaf: _split(leaf.shape[1:], leaf.dtype), jax.eval_shape(function, *arguments))


def play_program(protocol: Protocol, shape: Shape, player: Player, importance: bool) -> Program:
    sizes = ((protocol.sources,), (), (protocol.nodes, protocol.relays + 1))
    settings: Any = [_shared((POINTS, *size), np.float32) for size in sizes]
    step, draws = partial(play_step, protocol, player, shape), _draw_shapes(protocol, shape, importance)
    return _on_each_device(step, draws, Setting(*settings), _shared((), np.int32))


def count_program(protocol: Protocol, shape: Shape, players: int) -> Program:
    words = (_split((shape.blocks, POINTS, shape.block), np.uint32),) * word_count(protocol)
    places, points = _shared((players, POINTS), np.int32), _shared((), np.int32)
    return _on_each_device(partial(count_step, protocol, shape), (words,) * players, places, points)


@lru_cache(maxsize=256)
def compiled(build: Callable[..., Program], *description: Any) -> Any:
    """The executable of `build(*description)`. Only the package's own code is kept on disk."""
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((build, description)))
    path = None if Custom.__name__ in text else cache.path_for(text)
    executable = cache.load(path) if path else None
    if executable is None:
        with _tracing:
            function, arguments = build(*description)
            lowered = tuned_jit(function).lower(*arguments)
        executable = lowered.compile()
        if path:
            cache.store(path, executable)
    return executable
