"""A user's fading law or information law, traced and checked."""

from collections.abc import Callable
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
from .lifting import Lifter
from .soundness import Survey, draws_from_its_key, survey
from .tracing import Parameters, Subject, Traced

_SNRS = np.r_[0, np.logspace(-10, 12, 221)].astype(np.float32)  # at which an information law is tried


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
        return jnp.vectorize(lambda snr: jnp.asarray(self.trace(self.parameters, snr), jnp.float32))(
            *arguments
        )


def _check_sample(subject: Subject, sample: Float[np.ndarray, "..."], used: Bool[np.ndarray, "..."]) -> None:
    if sample.shape != used.shape:
        raise InputError(subject.says(f"returned shape {sample.shape} where {used.shape} is needed"))
    values = sample[used]
    if np.iscomplexobj(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(subject.says("returned values that are negative, complex, infinite or NaN"))


@lru_cache(maxsize=64)
def _kept_survey(fingerprint: str) -> list[Survey]:
    """Return the list in which a law's survey is kept, since taking it needs a compilation."""
    return []


@lru_cache(maxsize=64)
def _kept_trace(digest: str) -> list[Traced]:
    """Return the list in which a law's trace is kept, since trying a new one compiles its calls again."""
    return []


def _earliest(trace: Traced) -> Traced:
    """Return the first trace of this process that computes the same."""
    if not trace.is_transparent:
        return trace
    kept = _kept_trace(trace.digest)
    kept[:] = kept or [trace]
    return kept[0]


def user_fading(
    law: Callable[..., PyTree], unused: Bool[np.ndarray, "M+L L+1"], lifter: Lifter, values: Values
) -> UserFading:
    """Check a user's fading law. It may give anything on the `unused` links, from a relay to itself."""
    remedy = "draw with jax.random from the key it is given, or pass measured gains as channels"
    subject = Subject("fading: the function", remedy, law)
    shape = (*unused.shape, GROUP)
    with jax.ensure_compile_time_eval():  # the caller may be under `jit`
        keys = [jax.random.key(seed, impl=GENERATOR) for seed in range(2)]

    def gains(_: PyTree, key: PRNGKeyArray, /, **values: float) -> Array:
        return jnp.asarray(law(key, shape, **values))

    trace, parameters = lifter.trace(subject, gains, values, (), keys[0])
    trace = _earliest(trace)
    with jax.ensure_compile_time_eval():
        first, second = (np.asarray(trace(parameters, key)) for key in keys)
    _check_sample(subject, first, np.broadcast_to(~unused[..., None], shape))
    first = first[~unused]
    second = second[~unused]
    # A link that differs between frames but not between keys, or a table with an entry for each frame.
    is_frozen = np.any((first == second).all(axis=-1) & (first != first[:, :1]).any(axis=-1))
    if is_frozen or any(
        table.shape == shape and np.any(table != table[..., :1]) for table in (*trace.constants, *parameters)
    ):
        raise InputError(subject.says(f"would repeat the same {GROUP} frames for the whole run; {remedy}"))
    draws_from_its_key(subject, trace.graph, [*[False] * len(parameters), True])

    function = UserFading.of(trace, parameters, place_of(law), lambda _: first)
    if not (kept := _kept_survey(function.fingerprint)):
        kept.append(survey(function, ~unused))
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


def user_information(law: Callable[..., PyTree], lifter: Lifter, values: Values) -> UserInformation:
    """Check a user's law of the mutual information at an SNR."""
    subject = Subject("modulation: the function", "put what is random in fading, drawn from its key", law)
    trace, parameters = lifter.trace(
        subject, lambda _, snr, /, **values: jnp.asarray(law(snr, **values)), values, (), _SNRS[0]
    )
    trace = _earliest(trace)
    with jax.ensure_compile_time_eval():
        sample = np.asarray(jax.vmap(lambda snr: trace(parameters, snr))(jnp.asarray(_SNRS)))
    _check_sample(subject, sample, np.ones(_SNRS.shape, bool))
    draws_from_its_key(subject, trace.graph, [False] * (1 + len(parameters)))
    bits = sample.astype(float)
    if (falls := bits < 0.99 * np.maximum.accumulate(bits) - 1e-6).any():
        warn(
            subject.says(
                f"falls as the SNR rises, near {10 * np.log10(_SNRS[falls.argmax()]):.0f} dB; it must give "
                "bits per channel use, and not an error rate"
            )
        )
    return UserInformation.of(trace, parameters, place_of(law), lambda _: sample)
