"""A protocol's memory: its types, its checks, and the words in which the engine carries it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, Shaped, UInt32

from .._errors import InputError
from .._model.outcome import Outcome
from .._xla.graphs.graph import is_key

IN_64_BITS = "set JAX_ENABLE_X64=1 and start it as a 64-bit NumPy number"
MOST_NUMBERS = 500_000  # which take 0.5 GB in the 256 chains that always play together


def _check_fits(name: str, given: Shaped[np.ndarray, "*shape"]) -> None:
    """Refuse numbers that JAX would change by more than a rounding, when it narrows them to 32 bits."""
    if given.dtype.kind not in "iuf":
        return
    narrow = np.dtype(jax.dtypes.canonicalize_dtype(given.dtype))
    with np.errstate(over="ignore"):
        kept = given.astype(narrow)
    lost = given[np.isinf(kept) != np.isinf(given) if given.dtype.kind == "f" else kept != given]
    if lost.size:
        raise InputError(f"{name}: {lost[0]:,} does not fit in {narrow}; use larger units, or {IN_64_BITS}")


def as_arrays(memory: PyTree) -> PyTree:
    """Return a memory with an array for each number."""
    numbers = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(memory))
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"memory: has {numbers:,} numbers, and the limit is {MOST_NUMBERS:,}; each chain has a copy, "
            "so read a table that never changes from a global instead"
        )

    def array(path: Any, leaf: object) -> Array:
        name = f"memory{jax.tree_util.keystr(path)}"
        if not isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array):
            raise InputError(f"{name}: expected a number or an array, got {type(leaf).__name__}")
        if type(leaf) in (int, float) or isinstance(leaf, np.generic | np.ndarray):
            _check_fits(name, np.asarray(leaf))
        return jnp.asarray(leaf)

    return jax.tree.map_with_path(array, memory)


def parted(returned: object) -> tuple[object, PyTree]:
    """Return the outcome and the memory that a protocol with a memory has returned."""
    if isinstance(returned, Outcome) or not isinstance(returned, tuple | list) or len(returned) != 2:
        found = "the Outcome alone" if isinstance(returned, Outcome) else type(returned).__name__
        raise InputError(
            f"must return its Outcome and its memory, as in: return outcome, memory; it returned {found}"
        )
    return returned[0], as_arrays(returned[1])


def _wider(old: jax.ShapeDtypeStruct, new: Array) -> Any:
    """Return a type that holds the numbers of both. A Python number leaves the width to the other."""
    if old.dtype == new.dtype:
        return old.dtype
    if is_key(old.dtype) or is_key(new.dtype):
        raise InputError(f"memory: came back as {new.dtype} where it was {old.dtype}")
    with jax.numpy_dtype_promotion("standard"):
        is_narrow = new.dtype.itemsize < 4  # so it may not hold the Python number
        return jnp.result_type(old.dtype if is_narrow or not old.weak_type else old, new.dtype)


def _words(leaf: Array) -> UInt32[Array, " words"]:
    if is_key(leaf.dtype):
        leaf = jax.random.key_data(leaf)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag])
    if leaf.dtype.itemsize < 4:
        leaf = leaf.astype(jnp.float32)
    if leaf.dtype.itemsize > 4:  # a cast that adds an axis fails under `vmap` with the frames last
        wide = lax.bitcast_convert_type(leaf, jnp.uint64)
        leaf = jnp.stack([wide & 2**32 - 1, wide >> 32]).astype(jnp.uint32)
    return lax.bitcast_convert_type(leaf, jnp.uint32).ravel()


def _leaf(words: UInt32[Array, " words"], like: jax.ShapeDtypeStruct) -> Array:
    dtype = like.dtype
    if is_key(dtype):
        return jax.random.wrap_key_data(words.reshape(*like.shape, -1), dtype=dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.complex(*_leaf(words, jax.ShapeDtypeStruct((2, *like.shape), np.finfo(dtype).dtype)))
    if dtype.itemsize < 4:
        return lax.bitcast_convert_type(words.reshape(like.shape), jnp.float32).astype(dtype)
    if dtype.itemsize > 4:
        low, high = words.reshape(2, -1).astype(jnp.uint64)
        words = low | high << 32
    return lax.bitcast_convert_type(words.reshape(like.shape), dtype)


@dataclass(frozen=True)
class MemoryLayout:
    """The structure of a memory, and the shape and type of each array in it."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, memory: PyTree) -> "MemoryLayout":
        leaves, structure = jax.tree.flatten(memory)
        return cls(
            structure,
            tuple(
                jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=jax.typeof(each).weak_type)
                for each in leaves
            ),
        )

    @classmethod
    def settled(cls, first: PyTree, following: Callable[[PyTree], PyTree]) -> "MemoryLayout":
        """Widen the types of the `first` memory, until the `following` one needs no wider ones."""
        layout = cls.of(first)
        memory = first
        while (wider := layout.widened(following(memory))) != layout:
            layout = wider
            memory = layout.cast(first)
        return layout

    def widened(self, memory: PyTree) -> "MemoryLayout":
        """Check a memory that came back, and return the layout that also holds its numbers."""
        found, structure = jax.tree.flatten_with_path(memory)
        if structure != self.structure:
            old, new = (str(each).removeprefix("PyTreeDef(")[:-1] for each in (self.structure, structure))
            raise InputError(f"memory: must keep its structure, but it began as {old} and came back as {new}")
        leaves = []
        for (path, leaf), like in zip(found, self.leaves, strict=True):
            if leaf.shape != like.shape:
                raise InputError(
                    f"memory{jax.tree_util.keystr(path)}: must keep its shape, but it began as {like.shape} "
                    f"and came back as {leaf.shape}; to fit the network, make it by a function of the frame"
                )
            leaves.append(jax.ShapeDtypeStruct(like.shape, _wider(like, leaf)))
        return replace(self, leaves=tuple(leaves))

    def cast(self, memory: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(memory), self.leaves, strict=True)
        leaves = [leaf if is_key(like.dtype) else jnp.asarray(leaf, like.dtype) for leaf, like in pairs]
        return jax.tree.unflatten(self.structure, leaves)

    def packed(self, memory: PyTree) -> UInt32[Array, " words"]:
        """Return a memory as words, of which the last is spare if it holds no number."""
        if self.widened(memory) != self:
            raise InputError(
                "memory: its types keep changing; start it with the types that it comes back with"
            )
        words = [_words(leaf) for leaf in jax.tree.leaves(self.cast(memory)) if leaf.size]
        return jnp.concatenate(words or [jnp.zeros(1, jnp.uint32)])

    def unpacked(self, words: UInt32[Array, " words"]) -> PyTree:
        leaves = [_leaf(words[place], like) for place, like in zip(self.places, self.leaves, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    @cached_property
    def places(self) -> list[slice]:
        """The words of each array."""
        ends = np.cumsum([0, *(jax.eval_shape(_words, like).size for like in self.leaves)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def names(self) -> list[str]:
        """The name of each array, for messages."""
        paths = jax.tree.leaves_with_path(jax.tree.unflatten(self.structure, self.leaves))
        return [f"memory{jax.tree_util.keystr(path)}" for path, _ in paths]
