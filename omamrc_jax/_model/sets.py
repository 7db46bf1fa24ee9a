"""Sets of sources as 32-bit masks, in which bit s stands for source s."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

SourceSet: TypeAlias = UInt32[Any, "*#sets"]  # of JAX or of NumPy
Scalar: TypeAlias = Float[Array, ""]

EMPTY = np.uint32(0)


def everyone(sources: int) -> np.uint32:
    return np.uint32((1 << sources) - 1)


def singletons(sources: int) -> UInt32[np.ndarray, " sources"]:
    return np.uint32(1) << np.arange(sources, dtype=np.uint32)


def subsets(sources: int) -> UInt32[np.ndarray, " subsets"]:
    return np.arange(1 << sources, dtype=np.uint32)


def subset_matrix(sources: int) -> Bool[Array, "2**M M"]:
    """List every set of sources.

    Args:
        sources: The number of sources, M.

    Returns:
        2^M rows of M booleans. Row k holds the bits of k.

    Examples:
        >>> omamrc.subset_matrix(2).astype(int).tolist()
        [[0, 0], [1, 0], [0, 1], [1, 1]]
    """
    return jnp.asarray(subsets(sources)[:, None] & singletons(sources) != 0)


def size(members: SourceSet, sources: int = 32) -> Int[Array, "*sets"]:
    """Count the members. For a few `sources`, Legendre's x − ⌊x/2⌋ − ⌊x/4⌋ − … is the cheaper way."""
    if sources <= 4:
        return jnp.asarray(members - sum(members >> shift for shift in range(1, sources))).astype(jnp.int32)
    return jax.lax.population_count(members).astype(jnp.int32)


def within(inner: SourceSet, outer: SourceSet) -> Bool[Array, "*#sets"]:
    return jnp.equal(inner & ~outer, EMPTY)


def meets(first: SourceSet, second: SourceSet) -> Bool[Array, "*#sets"]:
    return jnp.not_equal(first & second, EMPTY)


def to_flags(members: SourceSet, sources: int) -> Bool[Array, "*sets sources"]:
    return meets(members[..., None], np.expand_dims(singletons(sources), tuple(range(members.ndim))))


def from_flags(flags: Bool[Array, "*sets M"]) -> UInt32[Array, "*sets"]:
    bits = np.broadcast_to(singletons(flags.shape[-1]), flags.shape)
    return jnp.where(flags, bits, EMPTY).sum(axis=-1, dtype=jnp.uint32)


def total(values: Float[Array, " M"], members: SourceSet) -> Float[Array, "*sets"]:
    """Return Σ values[s] over the members of each set."""
    flags = to_flags(members, len(values))
    return jnp.where(flags, jnp.broadcast_to(values, flags.shape), 0).sum(axis=-1)


def draw_member(members: SourceSet, uniform: Scalar, sources: int) -> SourceSet:
    """Return the member of rank ⌊uniform · size⌋ as a singleton; empty if there is none."""
    count = size(members)
    rank = jnp.minimum((uniform * count.astype(jnp.float32)).astype(jnp.int32), count - 1)
    below = size(members & (singletons(sources) - np.uint32(1)))
    return members & from_flags(below == rank)
