"""A user's own strategy, fading law or information law, checked and fingerprinted."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

from .._errors import InputError, first_line
from .._model.frame import Frame, make_channel
from .._model.knowledge import Knowledge, Node
from .._model.protocol import Protocol, Setting
from .draws import GENERATOR, GROUP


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


def _constants(part: Any) -> Iterator[bytes]:
    """The arrays that a traced function closes over, which JAX 0.12 leaves out of its text."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif hasattr(part, "eqns"):
        operands = [*part.outvars, *(operand for equation in part.eqns for operand in equation.invars)]
        literals = [operand.val for operand in operands if isinstance(operand, Literal)]
        for value in (*getattr(part, "consts", ()), *literals):
            is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
        yield from _constants([list(equation.params.values()) for equation in part.eqns])


def _fingerprint(subject: str, function: Callable[..., Any], *arguments: Any) -> str:
    try:
        traced = jax.jit(lambda *inputs: function(*inputs)).trace(*arguments)
        program = traced.lower().as_text()
    except InputError:
        raise
    except Exception as error:
        advice = ""
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            advice = " (use jax.numpy, and jnp.where in place of if)"
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise InputError(f"{subject} cannot be traced by JAX{advice}: {cause}") from error
    return hashlib.sha256(program.encode() + b"".join(_constants(traced.jaxpr))).hexdigest()[:16]


def _check_sample(subject: str, sample: Float[Array, "..."], shape: tuple[int, ...]) -> None:
    if np.shape(sample) != shape:
        raise InputError(f"{subject} returned shape {np.shape(sample)} where {shape} is needed")
    values = np.asarray(sample)
    if np.iscomplexobj(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{subject} returned values that are negative, complex, infinite or NaN")


def custom_strategy(name: str, strategy: Callable[..., Any], protocol: Protocol) -> Custom:
    def checked(known: Knowledge) -> Node:
        node = strategy(known)
        is_number = isinstance(node, int | np.generic | np.ndarray | jax.Array)
        if not is_number or jnp.shape(node) != () or not jnp.issubdtype(jnp.result_type(node), jnp.integer):
            found = f"{jnp.result_type(node)}{list(jnp.shape(node))}" if is_number else type(node).__name__
            raise InputError(f"strategies: {name} must return one integer, the node; it returned {found}")
        return jnp.asarray(node).astype(jnp.int32)

    def decide(setting: Setting, links: Array, round_: Array) -> Node:
        draws = jnp.zeros(protocol.max_rounds, jnp.float32)
        frame = Frame(protocol, setting, make_channel(protocol, lambda link: link, (links,), draws))
        return checked(frame.knowledge(frame.start(), round_))

    links = np.ones((protocol.nodes, protocol.relays + 1), np.float32)
    setting = Setting(jnp.ones(protocol.sources, jnp.float32), jnp.float32(1), jnp.asarray(links))
    fingerprint = ""
    if protocol.max_rounds:
        fingerprint = _fingerprint(f"strategies: {name}", decide, setting, links, np.int32(0))
    return Custom(checked, id(strategy), fingerprint)


def custom_fading(law: Callable[..., Any], nodes: int, receivers: int) -> Custom:
    subject, shape = "fading: the function", (nodes, receivers, GROUP)
    key = jax.random.key(0, impl=GENERATOR)
    fingerprint = _fingerprint(subject, lambda key: law(key, shape), key)
    _check_sample(subject, law(key, shape), shape)
    return Custom(law, id(law), fingerprint)


def custom_information(law: Callable[..., Any]) -> Custom:
    subject = "modulation: the function"
    snr = jnp.asarray(np.r_[0, np.logspace(-10, 12, 221)], jnp.float32)
    _fingerprint(subject, law, snr[0])
    fingerprint = _fingerprint(subject, law, snr)
    _check_sample(subject, law(snr), snr.shape)
    return Custom(lambda snr: jnp.asarray(law(snr), jnp.float32), id(law), fingerprint)
