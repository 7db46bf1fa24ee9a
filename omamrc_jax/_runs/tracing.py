"""What tracing a user's function tells of it: a fingerprint, and whether one trace serves all frames."""

import hashlib
import inspect
import pickle
import random
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from .._errors import InputError, first_line
from .._xla.lanes import equations_of

_TRACES = 8  # that must agree, as a generator made inside the function may repeat a small number
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_steady: set[tuple[Any, str]] = set()  # the code and the digest of each function whose traces have agreed


# JAX keeps the trace of a loop's body or a jitted helper, with the globals that it read at the time.
_anew = jax.make_user_context(None)
_trace_numbers = count()


class Trace(NamedTuple):
    """What a user's function did when it was traced. Kernels play this, and never the function."""

    jaxpr: ClosedJaxpr
    structure: PyTreeDef  # of its result

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        assert list(map(jnp.shape, leaves)) == [given.shape for given in self.jaxpr.in_avals]
        return jax.tree.unflatten(self.structure, jaxpr_as_fun(self.jaxpr)(*leaves))


def constants(part: Any) -> Iterator[np.ndarray]:
    """The arrays that a traced function closes over, which its text leaves out."""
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


def _generators(value: Any, depth: int = 3) -> Iterator[Any]:
    """NumPy's and Python's generators that a function can reach through its variables."""
    if isinstance(value, _GENERATORS):
        yield value
    elif depth and not inspect.ismodule(value) and not inspect.isclass(value):
        reachable = [getattr(value, "__self__", None), *getattr(value, "__dict__", {}).values()]
        if isinstance(value, partial):
            reachable += [value.func, *value.args, *value.keywords.values()]
        with suppress(TypeError, ValueError):
            variables = inspect.getclosurevars(value)
            reachable += [
                *variables.nonlocals.values(),
                *variables.globals.values(),
                *(value.__defaults__ or ()),
            ]
        for item in reachable:
            yield from _generators(item, depth - 1)


def _random_state(function: Callable[..., Any]) -> bytes:
    own = [each for each in _generators(function) if not isinstance(each, random.SystemRandom)]
    return pickle.dumps((random.getstate(), np.random.get_state(), own))


def trace(subject: str, function: Callable[..., Any], *arguments: Any) -> Trace:
    """Trace `function` anew, even the parts of it whose traces JAX has kept."""
    try:
        with jax.disable_jit(False), _anew(next(_trace_numbers)):
            jaxpr, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)
        return Trace(jaxpr, jax.tree.structure(shapes))
    except InputError:
        raise
    except Exception as error:
        advice = ""
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            advice = " (use jax.numpy, and jnp.where in place of if)"
        if "'Knowledge' object has no attribute" in str(error) and re.search(
            "'(state|snr|information)'", str(error)
        ):
            advice = " (a function of a whole frame needs @protocol)"
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise InputError(f"{subject} cannot be traced by JAX{advice}: {cause}") from error


def digest(text: str, arrays: Any) -> str:
    content = b"".join(np.asarray(each).tobytes() for each in arrays)
    return hashlib.sha256(text.encode() + content).hexdigest()[:16]


def _code(function: Any) -> Any:
    return (
        _code(function.func)
        if isinstance(function, partial)
        else getattr(function, "__code__", type(function))
    )


def steady_trace(
    subject: str, remedy: str, original: Any, function: Callable[..., Any], *arguments: Any
) -> tuple[Trace, str]:
    """The program and its digest. A number drawn outside JAX would be the same in all frames."""

    def digest_of(traced: Trace) -> str:
        return digest(re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(traced.jaxpr)), constants(traced.jaxpr))

    before, traced = _random_state(original), trace(subject, function, *arguments)
    seen = (_code(original), digest_of(traced))
    others = (
        ()
        if seen in _steady
        else (digest_of(trace(subject, function, *arguments)) for _ in range(_TRACES - 1))
    )
    if any(other != seen[1] for other in others) or _random_state(original) != before:
        raise InputError(
            f"{subject} draws from NumPy's or Python's generator, or changes from call to call. It is "
            f"traced once, so every frame would reuse the same numbers; {remedy}"
        )
    _steady.add(seen)
    return traced, seen[1]


def host_calls(traced: Trace) -> set[str]:
    """The primitives through which it leaves the compiled program."""
    names = {equation.primitive.name for equation in equations_of(traced.jaxpr.jaxpr)}
    return {name for name in names if re.search("callback|debug|ffi|custom_call", name)}


def largest_array(traced: Trace) -> int:
    return max(
        (getattr(name.aval, "size", 1) for each in equations_of(traced.jaxpr.jaxpr) for name in each.outvars),
        default=1,
    )


def splits(function: Any) -> Iterator[tuple[tuple[Any, ...], Callable[[Any], Any]]]:
    """A pytree's arrays and floats, its arrays, and nothing: each with a way to put them back."""
    leaves, structure = jax.tree.flatten(function)
    arrays = [
        at
        for at, leaf in enumerate(leaves)
        if isinstance(leaf, jax.Array | np.ndarray | np.floating)
        and np.dtype(getattr(leaf.dtype, "str", "O")).kind in "biuf"
    ]
    floats = [at for at, leaf in enumerate(leaves) if type(leaf) is float]

    def rebuilt(places: tuple[int, ...], parameters: Any) -> Any:
        given = dict(zip(places, parameters, strict=True))
        return (
            jax.tree.unflatten(structure, [given.get(at, leaf) for at, leaf in enumerate(leaves)])
            if places
            else function
        )

    for places in dict.fromkeys([(*arrays, *floats), tuple(arrays), ()]):
        values = [np.asarray(leaves[at]) for at in places]
        yield (
            tuple(each.astype(f"{each.dtype.kind}4" if each.itemsize > 4 else each.dtype) for each in values),
            partial(rebuilt, places),
        )
