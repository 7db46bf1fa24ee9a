"""Sets of sources as 32-bit masks: bit s stands for source s."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

SourceSet: TypeAlias = UInt32[Array, ""] | np.uint32
Scalar: TypeAlias = Float[Array, ""]

MAX_SOURCES = 32
EMPTY = np.uint32(0)


def everyone(sources: int) -> np.uint32:
    return np.uint32((1 << sources) - 1)


def singletons(sources: int) -> UInt32[np.ndarray, " sources"]:
    return np.uint32(1) << np.arange(sources, dtype=np.uint32)


def nonempty_subsets(sources: int) -> UInt32[np.ndarray, " subsets"]:
    """In rising order, so that every set comes after its subsets."""
    return np.arange(1, 1 << sources, dtype=np.uint32)


def size(members: SourceSet) -> Int[Array, ""]:
    return jax.lax.population_count(members).astype(jnp.int32)


def within(inner: SourceSet, outer: SourceSet) -> Bool[Array, ""]:
    return jnp.equal(inner & ~outer, EMPTY)


def meets(first: SourceSet, second: SourceSet) -> Bool[Array, ""]:
    return jnp.not_equal(first & second, EMPTY)


def total(values: Sequence[Scalar], members: SourceSet) -> Scalar:
    """Σ values[s] over the members. A set known at compile time costs only its additions."""
    pairs = zip(singletons(len(values)), values, strict=True)
    result = jnp.float32(0)
    if isinstance(members, np.uint32):
        terms = [value for source, value in pairs if source & members]
        return sum(terms[1:], terms[0]) if terms else result
    for source, value in pairs:
        result = jnp.where(meets(source, members), result + value, result)
    return result


def from_flags(flags: Sequence[Bool[Array, ""]]) -> SourceSet:
    members: SourceSet = EMPTY
    for source, flag in zip(singletons(len(flags)), flags, strict=True):
        members = members | jnp.where(flag, source, EMPTY)
    return members


def to_flags(members: UInt32[Array, "*batch"] | np.uint32, sources: int) -> Bool[Array, "*batch M"]:
    masks = jnp.asarray(members)[..., None]
    return masks & jnp.broadcast_to(singletons(sources), (*masks.shape[:-1], sources)) != 0


def draw_member(members: SourceSet, uniform: Scalar, sources: int) -> SourceSet:
    """The member of rank ⌊uniform · size⌋ as a singleton; empty if there is none."""
    count = size(members)
    rank = jnp.minimum((uniform * count.astype(jnp.float32)).astype(jnp.int32), count - 1)
    for skipped in range(sources - 1):
        members = jnp.where(skipped < rank, members & (members - np.uint32(1)), members)
    return members & (~members + np.uint32(1))
