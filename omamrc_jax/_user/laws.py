"""A user's fading law or information law, traced and checked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._errors import InputError, warn
from .._model.sampling.draws import GENERATOR, GROUP
from .._scenario.links import self_links
from .._scenario.parameters import Values
from .._xla.keys import NOT_KEYED
from .blame import place_of
from .functions import UserFunction
from .parameters import Parametrised, parametrised
from .soundness import Survey, draws_from_its_key, survey
from .tracing import Parameters, Subject, Traced

_SNRS = np.r_[0, np.logspace(-10, 12, 221)].astype(np.float32)  # at which an information law is tried
_applications: ContextVar[list[UserFunction]] = ContextVar("the information laws that were applied")


@dataclass(frozen=True, kw_only=True)
class UserFading(UserFunction):
    """A user's fading law.

    Attributes:
        odd_power: Its mean power on some link, if that is surely not 1.
    """

    odd_power: float | None = field(default=None, metadata=NOT_KEYED)

    def __call__(
        self, *arguments: PyTree, parameters: Parameters | None = None
    ) -> Float[Array, "M+L L+1 frames"]:
        key, (nodes, receivers, _) = arguments
        unused = self_links(nodes, nodes - receivers + 1)
        return jnp.where(
            unused[..., None], 0, jnp.asarray(self.trace(parameters or self.parameters, key), jnp.float32)
        )


@dataclass(frozen=True, kw_only=True)
class UserInformation(UserFunction):
    """A user's information law, which is given one link at a time, as it was promised."""

    def __call__(self, *arguments: PyTree) -> Float[Array, "*shape"]:
        _applications.get([]).append(self)
        return jnp.vectorize(lambda snr: jnp.asarray(self.trace(self.parameters, snr), jnp.float32))(
            *arguments
        )


@contextmanager
def noting_applications() -> Iterator[list[UserFunction]]:
    """Yield a list that grows whenever the code inside applies a user's information law."""
    applied: list[UserFunction] = []
    token = _applications.set(applied)
    try:
        yield applied
    finally:
        _applications.reset(token)


def _check_sample(subject: Subject, sample: Float[np.ndarray, "..."], used: Bool[np.ndarray, "..."]) -> None:
    if sample.shape != used.shape:
        raise InputError(subject.says(f"returned shape {sample.shape} where {used.shape} is needed"))
    values = sample[used]
    if np.iscomplexobj(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(subject.says("returned values that are negative, complex, infinite or NaN"))


@lru_cache(maxsize=64)
def _kept_survey(fingerprint: str, frames: int) -> list[Survey]:
    """Return the list in which a law's survey is kept, since taking it needs a compilation."""
    return []


@lru_cache(maxsize=64)
def _kept_trace(digest: str) -> list[Traced]:
    """Return the list in which a law's trace is kept, since trying a new one compiles its calls again."""
    return []


def _earliest(traced: Parametrised) -> Parametrised:
    """Take the first trace of this process that computes the same."""
    if not traced.trace.is_transparent:
        return traced
    kept = _kept_trace(traced.trace.digest)
    kept[:] = kept or [traced.trace]
    return traced._replace(trace=kept[0])


def _fading_subject(law: object) -> Subject:
    remedy = "draw with jax.random from the key it is given, or pass measured gains as channels"
    return Subject("fading: the function", remedy, law)


def _trial_gains(function: UserFunction, seed: int = 0) -> Float[np.ndarray, "..."]:
    with jax.ensure_compile_time_eval():  # the caller may be under `jit`
        return np.asarray(function.trace.silent(function.parameters, jax.random.key(seed, impl=GENERATOR)))


def user_fading(law: Callable[..., PyTree], links: tuple[int, ...], values: Values) -> UserFading:
    """Trace a user's fading law, for a table of `links` of this shape."""

    def gains(_: PyTree, key: PRNGKeyArray, /, **values: float) -> Array:
        return jnp.asarray(law(key, (*links, GROUP), **values))

    key = jax.eval_shape(lambda: jax.random.key(0, impl=GENERATOR))
    traced = _earliest(parametrised(_fading_subject(law), gains, values, (), key))
    return UserFading.of(traced, place_of(law), _trial_gains)


def checked_fading(
    law: object, unused: Bool[np.ndarray, "M+L L+1"], function: UserFading, frames: int
) -> UserFading:
    """Check a law at its parameters, on so many `frames`. It may give anything on the `unused` links."""
    subject = _fading_subject(law)
    shape = (*unused.shape, GROUP)
    trace = function.trace
    parameters = function.parameters
    first, second = (_trial_gains(function, seed) for seed in range(2))
    _check_sample(subject, first, np.broadcast_to(~unused[..., None], shape))
    first = first[~unused]
    second = second[~unused]
    # A link that differs between frames but not between keys, or a table with an entry for each frame.
    is_frozen = np.any((first == second).all(axis=-1) & (first != first[:, :1]).any(axis=-1))
    if is_frozen or any(
        table.shape == shape and np.any(table != table[..., :1]) for table in (*trace.constants, *parameters)
    ):
        raise InputError(
            subject.says(f"would repeat the same {GROUP} frames for the whole run; {subject.remedy}")
        )
    draws_from_its_key(subject, trace.graph, [*[False] * len(parameters), True])

    if not (kept := _kept_survey(function.fingerprint, frames)):
        kept.append(survey(function, ~unused, frames))
    [found] = kept
    if not found.is_valid:
        raise InputError(subject.says("returned values that are negative, infinite or NaN"))
    if found.inflation > 1:
        warn(
            subject.says(
                f"shares its draws between frames, so the intervals may be "
                f"{found.inflation**0.5:.1f} times too narrow, or more; the last axis of its shape is the "
                "frames, and each needs its own draw"
            )
        )
    return replace(function, odd_power=found.odd_power)


def _information_subject(law: object) -> Subject:
    return Subject("modulation: the function", "put what is random in fading, drawn from its key", law)


def _trial_bits(function: UserFunction) -> Float[np.ndarray, "..."]:
    with jax.ensure_compile_time_eval():
        return np.asarray(
            jax.vmap(lambda snr: function.trace.silent(function.parameters, snr))(jnp.asarray(_SNRS))
        )


def user_information(law: Callable[..., PyTree], values: Values, bakes: bool) -> UserInformation:
    """Trace a user's law of the mutual information at an SNR. With `bakes`, it gets no arguments."""

    def bits(_: PyTree, snr: Float[Array, ""], /, **values: float) -> Array:
        return jnp.asarray(law(snr, **values))

    traced = _earliest(parametrised(_information_subject(law), bits, values, (), _SNRS[0], bakes=bakes))
    return UserInformation.of(traced, place_of(law), _trial_bits)


def checked_information(law: object, function: UserInformation) -> UserInformation:
    """Check a law at its present parameters."""
    subject = _information_subject(law)
    sample = _trial_bits(function)
    _check_sample(subject, sample, np.ones(_SNRS.shape, bool))
    draws_from_its_key(subject, function.trace.graph, [False] * (1 + len(function.parameters)))
    bits = sample.astype(float)
    if (falls := bits < 0.99 * np.maximum.accumulate(bits) - 1e-6).any():
        warn(
            subject.says(
                f"falls as the SNR rises, near {10 * np.log10(_SNRS[falls.argmax()]):.0f} dB; it must give "
                "bits per channel use, and not an error rate"
            )
        )
    return function
