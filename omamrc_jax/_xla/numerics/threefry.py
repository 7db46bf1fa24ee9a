"""JAX's default random generator with its rounds unrolled, and with the frames on the last axis.

On a CPU, JAX runs the cipher as a loop that keeps each round in memory. These functions give the same bits
in one pass. The cipher is Threefry-2x32, of Salmon, Moraes, Dror and Shaw (2011).
"""

from collections.abc import Sequence
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from ..barrier import materialize
from ..graphs.graph import Equation

_NAME = "threefry2x32"
_CIPHERS = ("random_bits", "random_split", "random_fold_in")
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _cipher(
    first: UInt32[Array, "*#shape"], second: UInt32[Array, "*#shape"], counter: UInt32[Array, "*#shape"]
) -> tuple[Array, Array]:
    """Encrypt the block (0, `counter`) under the key (`first`, `second`)."""
    schedule = (first, second, first ^ second ^ _PARITY)
    left = first
    right = counter + second
    for injection in range(1, 6):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            left = left + right
            right = (right << rotation | right >> 32 - rotation) ^ left
        left = left + schedule[injection % 3]
        right = right + schedule[(injection + 1) % 3] + np.uint32(injection)
    return left, right


def _words(keys: PRNGKeyArray) -> tuple[Array, Array]:
    data = jax.random.key_data(keys)
    return materialize((data[..., 0], data[..., 1]))


def _keys(words: tuple[Array, Array]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.stack(materialize(words), axis=-1), impl=_NAME)


def key_words(keys: PRNGKeyArray) -> UInt32[Array, "*shape words"]:
    """Return the data of any keys in a form that is safe to store, with a loop for each word."""
    return jnp.stack(materialize(jnp.unstack(jax.random.key_data(keys), axis=-1)), axis=-1)


def is_other_cipher(equation: Equation) -> bool:
    """Say whether an equation runs a generator that JAX unrolls itself, and that must not be cut apart.

    Where XLA has to store such a cipher's keys, it joins their words in the cipher's own loop. It then works
    out each value anew for every use, which takes a time exponential in the rounds.
    """
    return equation.name in _CIPHERS and equation.inputs[0].dtype != jax.random.key_dtype(_NAME)


def has_rule(equation: Equation) -> bool:
    """Say whether `apply` gives the bits that JAX would."""
    if equation.name not in _CIPHERS:
        return False
    keys, *data = equation.inputs
    if keys.dtype != jax.random.key_dtype(_NAME) or not set(equation.params) <= {"shape", "bit_width"}:
        return False
    with equation.context():
        is_partitionable = jax.config.values.get("jax_threefry_partitionable", True)
    is_aligned = all(each.shape == keys.shape and each.dtype == np.uint32 for each in data)
    return is_partitionable and is_aligned and equation.params.get("bit_width", 32) == 32


def apply(equation: Equation, inputs: Sequence[Array]) -> Array:
    """Apply one of JAX's random primitives to arrays with a last axis of frames."""
    words = _words(inputs[0])
    if equation.name == "random_fold_in":
        return _keys(_cipher(*words, inputs[1]))
    shape = equation.params["shape"]
    rank = inputs[0].ndim - 1
    first, second = (jnp.expand_dims(each, range(rank, rank + len(shape))) for each in words)
    counters = jnp.arange(prod(shape), dtype=jnp.uint32).reshape(*[1] * rank, *shape, 1)
    left, right = _cipher(first, second, counters)
    return left ^ right if equation.name == "random_bits" else _keys((left, right))
