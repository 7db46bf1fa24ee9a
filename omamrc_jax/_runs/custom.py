"""A user's own strategy, fading law or information law, checked and fingerprinted."""

import hashlib
import inspect
import pickle
import random
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import InputError, first_line
from .._model.draws import GENERATOR, GROUP
from .._model.frame import start
from .._model.knowledge import Knowledge, Node
from .._model.network import Protocol

_TRACES = 8  # that must agree, as a generator made inside the function may repeat a small number
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


@dataclass(frozen=True)
class Custom:
    """Equal only while it is the same function and still traces to the same program.

    A function that reads a global can change between runs, and must then be compiled again.
    """

    function: Callable[..., Any] = field(compare=False)
    identity: int
    fingerprint: str

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _constants(part: Any) -> Iterator[np.ndarray]:
    """The arrays that a traced function closes over, which its text leaves out."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif hasattr(part, "eqns"):
        jaxpr = getattr(part, "jaxpr", part)
        operands = [*jaxpr.outvars, *(operand for equation in part.eqns for operand in equation.invars)]
        literals = [operand.val for operand in operands if isinstance(operand, Literal)]
        for value in (*getattr(part, "consts", ()), *literals):
            if not isinstance(value, jax.core.Tracer):
                is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
                yield np.asarray(jax.random.key_data(value) if is_key else value)
        yield from _constants([list(equation.params.values()) for equation in part.eqns])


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


def _trace(subject: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with jax.disable_jit(False):
            return jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    except InputError:
        raise
    except Exception as error:
        advice = ""
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            advice = " (use jax.numpy, and jnp.where in place of if)"
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise InputError(f"{subject} cannot be traced by JAX{advice}: {cause}") from error


def _fingerprint(
    subject: str, remedy: str, original: Any, function: Callable[..., Any], *arguments: Any
) -> str:
    """It is traced once for all frames, so a number drawn outside JAX would be the same in all of them."""

    def digest() -> str:
        traced = _trace(subject, function, *arguments)
        text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(traced))
        return hashlib.sha256(
            text.encode() + b"".join(each.tobytes() for each in _constants(traced))
        ).hexdigest()[:16]

    before = _random_state(original)
    digests = {digest() for _ in range(_TRACES)}
    if len(digests) > 1 or _random_state(original) != before:
        raise InputError(
            f"{subject} draws from NumPy's or Python's generator, or changes from call to call. It is "
            f"traced once, so every frame would reuse the same numbers; {remedy}"
        )
    return digests.pop()


def _check_sample(subject: str, sample: Float[Array | np.ndarray, "..."], used: Any) -> None:
    if np.shape(sample) != np.shape(used):
        raise InputError(f"{subject} returned shape {np.shape(sample)} where {np.shape(used)} is needed")
    values = np.asarray(sample)[used]
    if np.iscomplexobj(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{subject} returned values that are negative, complex, infinite or NaN")


def _example_knowledge(protocol: Protocol) -> Knowledge:
    information = np.ones((protocol.nodes, protocol.relays + 1), np.float32)

    def known() -> Knowledge:
        return start(
            information, max_rounds=protocol.max_rounds, harq=protocol.harq, key=jax.random.key(0)
        ).known

    return jax.eval_shape(known)


def custom_strategy(name: str, strategy: Callable[..., Any], protocol: Protocol) -> Custom:
    def checked(known: Knowledge) -> Node:
        node = strategy(known)
        is_number = isinstance(node, int | np.generic | np.ndarray | jax.Array)
        if not is_number or jnp.shape(node) != () or not jnp.issubdtype(jnp.result_type(node), jnp.integer):
            found = f"{jnp.result_type(node)}{list(jnp.shape(node))}" if is_number else type(node).__name__
            raise InputError(f"strategies: {name} must return one integer, the node; it returned {found}")
        return jnp.asarray(node).astype(jnp.int32)

    fingerprint = ""
    if protocol.max_rounds:
        remedy = "draw with jax.random from known.key"
        fingerprint = _fingerprint(
            f"strategies: {name}", remedy, strategy, checked, _example_knowledge(protocol)
        )
    return Custom(checked, id(strategy), fingerprint)


def reads_mean_snr(strategy: Callable[..., Any], protocol: Protocol) -> bool:
    known = _example_knowledge(protocol)
    jaxpr = jax.make_jaxpr(lambda known: strategy(known))(known).jaxpr
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(known)]
    [table] = [name for name, path in zip(jaxpr.invars, paths, strict=True) if path.endswith("mean_snr")]
    return _is_read(jaxpr, table)


def _is_read(jaxpr: Any, variable: Any) -> bool:
    for equation in jaxpr.eqns:
        for place in (place for place, operand in enumerate(equation.invars) if operand is variable):
            inner = equation.params["jaxpr"].jaxpr if equation.primitive.name in ("jit", "pjit") else None
            if inner is None or _is_read(inner, inner.invars[place]):
                return True
    return any(result is variable for result in jaxpr.outvars)


def custom_fading(law: Callable[..., Any], unused: np.ndarray) -> Custom:
    """`unused` marks each relay's link to itself, where the law may give anything."""
    subject, shape = "fading: the function", (*unused.shape, GROUP)
    remedy = "draw with jax.random from the key it is given, or pass measured gains as channels"
    with jax.ensure_compile_time_eval():  # the caller may be under `jit`
        keys = [jax.random.key(seed, impl=GENERATOR) for seed in range(2)]
    fingerprint = _fingerprint(subject, remedy, law, lambda key: law(key, shape), keys[0])
    with jax.ensure_compile_time_eval():
        first, second = (np.asarray(law(key, shape)) for key in keys)
    _check_sample(subject, first, np.broadcast_to(~unused[..., None], shape))
    first, second = first[~unused], second[~unused]
    # A link that differs between frames but not between keys, or a table with an entry for each frame.
    is_frozen = np.any((first == second).all(axis=-1) & (first != first[:, :1]).any(axis=-1))
    tables = _constants(_trace(subject, lambda key: law(key, shape), keys[0]))
    if is_frozen or any(table.shape == shape and np.any(table != table[..., :1]) for table in tables):
        raise InputError(f"{subject} would repeat the same {GROUP} frames for the whole run; {remedy}")

    def gains(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "M+L L+1 frames"]:
        return jnp.where(unused[..., None], 0, jnp.asarray(law(key, shape), jnp.float32))

    return Custom(gains, id(law), fingerprint)


def custom_information(law: Callable[..., Any]) -> Custom:
    subject = "modulation: the function"
    snr = np.r_[0, np.logspace(-10, 12, 221)].astype(np.float32)
    _trace(subject, law, snr[0])
    fingerprint = _fingerprint(subject, "put what is random in fading, drawn from its key", law, law, snr)
    with jax.ensure_compile_time_eval():
        _check_sample(subject, law(jnp.asarray(snr)), np.ones(snr.shape, bool))
    # One link at a time, since the function was only promised a single SNR.
    return Custom(jnp.vectorize(lambda snr: jnp.asarray(law(snr), jnp.float32)), id(law), fingerprint)
