"""This module traces a user's function, and checks that one trace can serve all frames."""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .._errors import InputError, first_line
from .._xla.frames_last import equations_of
from .blame import code_of, generator_states, makes_a_generator, place_of

Parameters: TypeAlias = tuple[Array | np.ndarray, ...]

_TRACES = 8  # that must agree, as a generator made inside the function may repeat a small number
_KEEPS_STATE = (
    "changes from call to call, as a counter would. Frames are independent, and all are played by one "
    "trace of it, so it can remember nothing; for the rounds of this frame, read known.round and "
    "known.past_nodes"
)
_steady: set[tuple[object, str]] = set()  # the code and the digest of each function whose traces have agreed


# JAX keeps the trace of a loop's body or a jitted helper, with the globals that it read at the time.
_anew = jax.make_user_context(None)
_trace_numbers = count()


@dataclass(frozen=True, eq=False)
class Traced:
    """This is what a user's function did when it was traced. Kernels play it, and never the function."""

    jaxpr: ClosedJaxpr
    structure: PyTree  # of its result

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        assert list(map(jnp.shape, leaves)) == [given.shape for given in self.jaxpr.in_avals]
        return jax.tree.unflatten(self.structure, jaxpr_as_fun(self.jaxpr)(*leaves))


def constants(part: PyTree) -> Iterator[np.ndarray]:
    """Give the arrays that a traced function closes over, which its text leaves out."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from constants(item)
    elif hasattr(part, "eqns"):
        jaxpr = getattr(part, "jaxpr", part)
        operands = [*jaxpr.outvars, *(operand for equation in part.eqns for operand in equation.invars)]
        literals = [operand.val for operand in operands if isinstance(operand, Literal)]
        for value in (*getattr(part, "consts", ()), *literals):
            if not isinstance(value, jax.core.Tracer):
                is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
                yield np.asarray(jax.random.key_data(value) if is_key else value)
        yield from constants([list(equation.params.values()) for equation in part.eqns])


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return f" (it {_KEEPS_STATE})"
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return " (use jax.numpy, and jnp.where in place of if)"
    if re.search("'Knowledge' object has no attribute '(state|snr|information)'", str(error)):
        return " (a function of a whole frame needs @protocol)"
    return ""


def _trace(subject: str, original: object, function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Trace `function`, which calls the user's `original`, anew: even the parts whose traces JAX has kept."""
    try:
        with jax.disable_jit(False), _anew(next(_trace_numbers)):
            jaxpr, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)
        return Traced(jaxpr, jax.tree.structure(shapes))
    except InputError as error:
        joint = " " if str(error).startswith("must ") else ": "
        raise type(error)(f"{subject}{joint}{error}{place_of(original, error)}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {first_line(error)}{place_of(original, error)}"
        raise InputError(f"{subject} cannot be traced by JAX{_advice(error)}: {cause}") from error


def digest(text: str, arrays: PyTree) -> str:
    content = b"".join(np.asarray(each).tobytes() for each in arrays)
    return hashlib.sha256(text.encode() + content).hexdigest()[:16]


def steady_trace(
    subject: str, remedy: str, original: object, function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Traced, str]:
    """Give the trace of `function` and its digest, and refuse an `original` that changes between calls."""

    def traced() -> tuple[Traced, str]:
        trace = _trace(subject, original, function, *arguments)
        text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(trace.jaxpr))
        if any(isinstance(constant, jax.Ref) for constant in trace.jaxpr.consts):
            raise InputError(f"{subject} {_KEEPS_STATE}{place_of(original)}")
        return trace, digest(text, constants(trace.jaxpr))

    before = generator_states(original)
    trace, found = traced()
    identity = (code_of(original), found)
    changes = identity not in _steady and any(traced()[1] != found for _ in range(_TRACES - 1))
    if generator_states(original) != before or (changes and makes_a_generator(original)):
        raise InputError(
            f"{subject} draws from NumPy's or Python's generator. It is traced once, so every frame would "
            f"reuse the same numbers; {remedy}{place_of(original)}"
        )
    if changes:
        raise InputError(f"{subject} {_KEEPS_STATE}{place_of(original)}")
    _steady.add(identity)
    return trace, found


def host_calls(traced: Traced) -> set[str]:
    """Name the primitives through which a traced function leaves the compiled program."""
    names = {equation.primitive.name for equation in equations_of(traced.jaxpr.jaxpr)}
    return {name for name in names if re.search("callback|debug|ffi|custom_call", name)}


def largest_array(traced: Traced) -> int:
    return max(
        (getattr(name.aval, "size", 1) for each in equations_of(traced.jaxpr.jaxpr) for name in each.outvars),
        default=1,
    )


class Split(NamedTuple):
    """A split takes some values out of a user's pytree, so that kernels can get them as arguments.

    Attributes:
        parameters: The values, in 32 bits.
        rebuilt: Gives the user's function with other values in their place.
    """

    parameters: Parameters
    rebuilt: Callable[[Parameters], Callable[..., PyTree]]


def _is_numeric_array(leaf: object) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.floating)
    return is_array and np.dtype(getattr(leaf.dtype, "str", "O")).kind in "biuf"  # type: ignore[attr-defined]


def splits(function: Callable[..., PyTree]) -> Iterator[Split]:
    """Take out of a pytree its arrays and floats, then only its arrays, and then nothing."""
    leaves, structure = jax.tree.flatten(function)
    arrays = [at for at, leaf in enumerate(leaves) if _is_numeric_array(leaf)]
    floats = [at for at, leaf in enumerate(leaves) if type(leaf) is float]

    def rebuilt(places: tuple[int, ...], parameters: Parameters) -> Callable[..., PyTree]:
        if not places:
            return function
        given = dict(zip(places, parameters, strict=True))
        return jax.tree.unflatten(structure, [given.get(at, leaf) for at, leaf in enumerate(leaves)])

    for places in dict.fromkeys([(*arrays, *floats), tuple(arrays), ()]):
        values = [np.asarray(leaves[at]) for at in places]
        narrowed = [value.astype(f"{value.dtype.kind}4") if value.itemsize > 4 else value for value in values]
        yield Split(tuple(narrowed), partial(rebuilt, places))
