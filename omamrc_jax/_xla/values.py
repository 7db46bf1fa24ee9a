"""A value of many frames, and what it costs XLA to compute it again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .barrier import materialize


@dataclass
class Batched:
    """One of a frame's arrays, for many frames at once.

    Attributes:
        value: The array, with a last axis of frames, or of length 1 if all frames share it.
        cost: The operations that XLA would repeat for each use of it.
        slicer: Computes one slice alone, from slices of the operands, so that the whole is never stored.
    """

    value: Any
    cost: int = 0
    slicer: Callable[[int, int], Batched] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape[:-1]

    @property
    def frames(self) -> int:
        return self.value.shape[-1]

    @property
    def is_constant(self) -> bool:
        return isinstance(self.value, np.ndarray) and self.value.dtype != object

    def materialize(self, above: int = 0) -> Batched:
        """Have XLA compute it once, in a loop of its own, if its cost is `above` so many operations."""
        if self.cost > above:
            self.value = materialize(self.value)
            self.cost = 0
            self.slicer = None
        return self

    def view(self, rearrange: Callable[[Any, Any], Any]) -> Batched:
        return Batched(rearrange(np if isinstance(self.value, np.ndarray) else jnp, self.value), self.cost)

    def part(self, axis: int, first: int, size: int = 1) -> Batched:
        if isinstance(self.value, np.ndarray):
            return Batched(self.value[(slice(None),) * axis + (slice(first, first + size),)])
        return Batched(lax.slice_in_dim(self.value, first, first + size, axis=axis), self.cost)

    def row(self, axis: int, at: int) -> Batched:
        """Return one slice along `axis`, which counts from the end. Constant axes may shrink to 1."""
        if -axis > len(self.shape) or self.shape[axis] == 1:
            return self
        return self.slicer(axis, at) if self.slicer else self.part(axis + len(self.shape), at)

    def reshaped(self, shape: Sequence[int]) -> Batched:
        return (
            self
            if self.shape == tuple(shape)
            else Batched(self.value.reshape(*shape, self.frames), self.cost)
        )

    def broadcast(self, shape: Sequence[int], frames: int) -> Batched:
        if self.value.shape == (*shape, frames):
            return self
        if isinstance(self.value, np.ndarray):
            return Batched(np.broadcast_to(self.value, (*shape, frames)))
        return Batched(as_array(self.value, (*shape, frames)), self.cost)


def constant(value: Any, dtype: Any = None) -> Batched:
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        return Batched(value[..., None])
    return Batched(np.asarray(value, dtype)[..., None])


def as_array(value: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast to `shape`. A constant is broadcast in the program, which keeps the program small."""
    if isinstance(value, np.ndarray):
        value = value[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in value.strides)]
        is_uniform = value.size and (value == value.flat[0]).all()
        value = value.flat[0] if is_uniform else np.ascontiguousarray(value)
    elif value.shape == shape:
        return value
    return lax.broadcast_in_dim(value, shape, tuple(range(len(shape) - value.ndim, len(shape))))
