"""This module traces, checks and fingerprints a user's strategy, protocol, fading law or information law."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._errors import InputError, first_line, warn
from .._model.channel import Draws
from .._model.draws import GENERATOR, GROUP, DrawInputs, Sampler
from .._model.frame import phase_one
from .._model.knowledge import Knowledge, Node
from .._model.network import Setting
from .._model.protocol import Frame, Outcome, protocol_frame
from .._model.sets import EMPTY, everyone
from .._model.usage import Usage, noting_usage
from .._names import is_protocol
from .._results.identity import BY_ANSWERS
from .._schedulers.policy import Policy
from .._schemes.rounds import Scheme, play_rounds
from .._xla import jaxprs
from .._xla.dataflow import digest, reads, value_numbers
from .blame import place_of
from .outcomes import checked_outcome, float_features_of
from .soundness import KeyUse, Survey, randomness_of, survey
from .tracing import (
    Parameters,
    Split,
    Traced,
    host_calls,
    splits,
    steady_trace,
)

_TRIAL_FRAMES = 1024


@dataclass(frozen=True)
class UserFunction:
    """This is a user's function, known by what it traced to, since a global that it reads may change.

    Attributes:
        function: Plays the trace. It takes `parameters`, and then the arguments of the user's function.
        kernel_key: Says all that its kernels depend on.
        fingerprint: Says that too, and the values of its parameters. Result files keep it.
        is_pure: Whether it never calls the host.
        largest_array: The entries in the largest array that it makes.
        parameters: The arrays of a pytree, which may change with no new compilation.
        float_features: The names of the real numbers in a protocol's outcome; None for any other function.
        probabilities: Those of `float_features` that are booleans.
        draws: Whether its answer depends on numbers drawn from its key.
        place: Its file and line, for messages.
        odd_power: The mean power of a fading law on some link, if that is surely not 1.
        usage: How a protocol called the building blocks.
        reads_information: Whether a protocol uses `frame.information`.
    """

    function: Callable[..., PyTree] = field(compare=False, repr=False)
    kernel_key: str
    fingerprint: str = field(repr=False)
    is_pure: bool
    largest_array: int
    parameters: Parameters = field(default=(), compare=False, repr=False)
    float_features: tuple[str, ...] | None = None
    probabilities: tuple[str, ...] = ()
    draws: bool = field(default=False, repr=False)
    place: str = field(default="", compare=False, repr=False)
    odd_power: float | None = field(default=None, repr=False)
    usage: Usage = field(default_factory=Usage, compare=False, repr=False)
    reads_information: bool = field(default=False, repr=False)

    def bound(self, parameters: Parameters) -> Callable[..., PyTree]:
        """Give the function with other values of its parameters."""
        return partial(self.function, parameters)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(self.parameters, *arguments)


def _wrapped(
    function: Callable[..., PyTree],
    trace: Traced,
    answers: Callable[[], PyTree],
    parameters: Parameters = (),
) -> UserFunction:
    """Wrap `function`, which plays `trace`. A callback is also known by its `answers` to fixed inputs."""
    calls = host_calls(trace)
    trace_digest = trace.digest
    fingerprint = digest(trace_digest, parameters) if parameters else trace_digest
    if any("debug" not in name for name in calls):
        fingerprint = BY_ANSWERS + digest(fingerprint, jax.tree.leaves(answers()))
    if calls:  # no digest shows which Python function a kernel calls, so no other run may use it
        trace_digest = f"{id(trace)} {fingerprint}"
    return UserFunction(function, trace_digest, fingerprint, not calls, trace.graph.largest_array, parameters)


def _check_draws(subject: str, remedy: str, original: object, trace: Traced, is_key: list[bool]) -> bool:
    """Warn of numbers that are drawn from a fixed key, and say whether any come from the right one."""
    found = randomness_of(trace.graph, is_key)
    if KeyUse.FIXED_KEY in found:
        warn(
            f"{subject} draws from a fixed key, so every frame gets the same numbers and the intervals "
            f"leave out their spread; {remedy}{place_of(original)}"
        )
    return KeyUse.OWN_KEY in found


@lru_cache(maxsize=64)
def _kept_survey(trace_digest: str) -> list[Survey]:
    """Give the list in which a law's survey is kept, since taking it needs a compilation."""
    return []


def _trial_frames(sampler: Sampler) -> Frame:
    """Give fixed frames with the very shapes of the run's, at SNRs from −10 to 10 dB."""
    network = sampler.network
    links = sampler.links
    inputs = DrawInputs(np.zeros(4, np.uint32), np.float32(0.5), np.float32(0.5))
    draws = replace(sampler, has_random_bits=True).draw(inputs, 0, _TRIAL_FRAMES)

    def frame(snr: Float[Array, ""], draws: Draws) -> Frame:
        mean_snr = jnp.full((network.nodes, network.relays + 1), snr)
        setting = Setting(jnp.ones(network.sources, jnp.float32), jnp.float32(0.5), mean_snr)
        return protocol_frame(
            phase_one(network, setting, links.channel(network, setting, draws)), links, draws
        )

    return jax.vmap(frame, (0, -1))(jnp.logspace(-1, 1, _TRIAL_FRAMES, dtype=jnp.float32), draws)


@lru_cache(maxsize=64)
def _shapes(sampler: Sampler) -> tuple[Frame, Knowledge]:
    """Give the shapes of what a protocol and a strategy are called with."""

    def first() -> tuple[Frame, Knowledge]:
        frame = jax.tree.map(lambda leaf: leaf[0], _trial_frames(sampler))
        return frame, frame.state.known

    return jax.eval_shape(first)


def _as_traced(given: Frame | Knowledge) -> Frame | Knowledge:
    """Leave out the one part that only some runs have, and that no user's function needs."""
    if isinstance(given, Frame):
        state = replace(given.state, setting=given.state.setting._replace(unit_snr=None))
        return replace(given, state=state)
    return replace(given, setting=given.setting._replace(unit_snr=None))


def _node(strategy: Callable[..., PyTree], known: Knowledge) -> Node:
    """Call a strategy, and check its node.

    A frame that has ended is shown as one that lacks every source, so some node is always useful.
    """
    decoded = known.destination.decoded
    shown = replace(
        known.destination, decoded=jnp.where(decoded == everyone(known.network.sources), EMPTY, decoded)
    )
    node = strategy(replace(known, destination=shown))
    is_number = isinstance(node, int | np.generic | np.ndarray | jax.Array)
    if not is_number or jnp.shape(node) != () or not jnp.issubdtype(jnp.result_type(node), jnp.integer):
        found = f"{jnp.result_type(node)}{list(jnp.shape(node))}" if is_number else type(node).__name__
        raise InputError(f"must return one integer, the node; it returned {found}")
    return jnp.asarray(node).astype(jnp.int32)


def _answers(subject: str, function: Callable[[PyTree], PyTree], sampler: Sampler, is_whole: bool) -> PyTree:
    """Give what a strategy or protocol does on the trial frames."""

    def play(frame: Frame) -> PyTree:
        if is_whole:
            return function(frame)
        return play_rounds(lambda state: function(state.known), frame.state, range(frame.max_rounds)).nodes

    try:
        return jax.device_get(jax.jit(lambda: jax.vmap(play)(_trial_frames(sampler))).lower().compile()())
    except Exception as error:
        raise InputError(f"{subject} cannot be run on many frames: {first_line(error)}") from error


def _flags_of(tree: PyTree, name: str) -> list[bool]:
    """Say, for each array of `tree`, whether it is the field of this name."""
    return [jax.tree_util.keystr(path).endswith(name) for path, _ in jax.tree.leaves_with_path(tree)]


def _traced_scheme(name: str, given: Scheme, sampler: Sampler, split: Split) -> UserFunction:
    """Trace a strategy or a protocol with one choice of which of its values are parameters."""
    is_whole = is_protocol(given)
    subject = f"strategies: {name}"
    remedy = f"draw with jax.random from {'frame' if is_whole else 'known'}.key"
    frame, known = _shapes(sampler)
    arguments = (split.parameters, frame if is_whole else known)
    calls: list[tuple[Outcome, Usage]] = []  # the trace itself forgets the order of a dict

    def checked_call(parameters: Parameters, argument: PyTree) -> PyTree:
        scheme = split.rebuilt(parameters)
        if not is_whole:
            return _node(scheme, argument)
        with noting_usage() as usage:
            outcome, papers = checked_outcome(scheme, argument)
        calls.append((outcome, usage))
        return outcome, papers

    trace = steady_trace(subject, remedy, given, checked_call, *arguments)

    def play(parameters: Parameters, argument: Frame | Knowledge) -> PyTree:
        result = trace(parameters, _as_traced(argument))
        return result[0] if is_whole else result

    place = place_of(given)
    answers = partial(_answers, f"{subject}{place}", partial(play, split.parameters), sampler, is_whole)
    draws = _check_draws(subject, remedy, given, trace, _flags_of(arguments, "random_bits"))
    function = replace(_wrapped(play, trace, answers, split.parameters), draws=draws, place=place)
    if not is_whole:
        return function
    outcome, usage = calls[0]
    float_features, probabilities = float_features_of(
        outcome, jax.tree.unflatten(trace.structure, value_numbers(trace.graph))
    )
    return replace(
        function,
        float_features=float_features,
        probabilities=probabilities,
        usage=usage,
        reads_information=reads(trace.graph, _flags_of(arguments, ".information")),
    )


def user_scheme(name: str, given: Scheme, sampler: Sampler) -> UserFunction:
    """Check a user's strategy or protocol. A pytree's arrays become parameters, so others compile nothing."""
    if not is_protocol(given) and not sampler.network.max_rounds:  # it is never called
        return UserFunction(lambda *_: jnp.int32(0), "", "", is_pure=True, largest_array=1)
    *hopeful, safest = splits(given)
    for split in hopeful:
        with suppress(InputError):  # it may need a parameter's value while it is traced
            return _traced_scheme(name, given, sampler, split)
    return _traced_scheme(name, given, sampler, safest)


def reads_mean_snr(scheme: Callable[..., PyTree], sampler: Sampler) -> bool:
    """Say whether a strategy or protocol uses the links' average SNRs."""
    if not isinstance(scheme, UserFunction):
        return isinstance(scheme, Policy)
    if not sampler.network.max_rounds:
        return False
    argument = _shapes(sampler.canonical)[scheme.float_features is None]
    return reads(jaxprs.trace(scheme, argument)[0], _flags_of(argument, "mean_snr"))


def _check_sample(
    subject: str, law: object, sample: Float[Array | np.ndarray, "..."], used: Bool[np.ndarray, "..."]
) -> None:
    if np.shape(sample) != np.shape(used):
        raise InputError(
            f"{subject} returned shape {np.shape(sample)} where {np.shape(used)} is needed{place_of(law)}"
        )
    values = np.asarray(sample)[used]
    if np.iscomplexobj(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(
            f"{subject} returned values that are negative, complex, infinite or NaN{place_of(law)}"
        )


def user_fading(law: Callable[..., PyTree], unused: Bool[np.ndarray, "M+L L+1"]) -> UserFunction:
    """Check a user's fading law. It may give anything on the `unused` links, from a relay to itself."""
    subject = "fading: the function"
    shape = (*unused.shape, GROUP)
    remedy = "draw with jax.random from the key it is given, or pass measured gains as channels"
    with jax.ensure_compile_time_eval():  # the caller may be under `jit`
        keys = [jax.random.key(seed, impl=GENERATOR) for seed in range(2)]
    trace = steady_trace(subject, remedy, law, lambda key: jnp.asarray(law(key, shape)), keys[0])
    with jax.ensure_compile_time_eval():
        first, second = (np.asarray(trace(key)) for key in keys)
    _check_sample(subject, law, first, np.broadcast_to(~unused[..., None], shape))
    first = first[~unused]
    second = second[~unused]
    # A link that differs between frames but not between keys, or a table with an entry for each frame.
    is_frozen = np.any((first == second).all(axis=-1) & (first != first[:, :1]).any(axis=-1))
    tables = trace.constants
    if is_frozen or any(table.shape == shape and np.any(table != table[..., :1]) for table in tables):
        raise InputError(
            f"{subject} would repeat the same {GROUP} frames for the whole run; {remedy}{place_of(law)}"
        )

    def gains(_: PyTree, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "M+L L+1 frames"]:
        return jnp.where(unused[..., None], 0, jnp.asarray(trace(key), jnp.float32))

    _check_draws(subject, remedy, law, trace, [True])
    function = _wrapped(gains, trace, lambda: first)
    if not (kept := _kept_survey(function.fingerprint)):
        kept.append(survey(trace, ~unused))
    if not kept[0].is_valid:
        raise InputError(f"{subject} returned values that are negative, infinite or NaN{place_of(law)}")
    if kept[0].inflation > 1:
        warn(
            f"{subject} shares its draws between frames, so the intervals may be "
            f"{kept[0].inflation ** 0.5:.1f} times too narrow, or more; the last axis of its shape is the "
            f"frames, and each needs its own draw{place_of(law)}"
        )
    return replace(function, odd_power=kept[0].odd_power, place=place_of(law))


def user_information(law: Callable[..., PyTree]) -> UserFunction:
    subject = "modulation: the function"
    remedy = "put what is random in fading, drawn from its key"
    snr = np.r_[0, np.logspace(-10, 12, 221)].astype(np.float32)
    trace = steady_trace(subject, remedy, law, lambda snr: jnp.asarray(law(snr)), snr[0])
    with jax.ensure_compile_time_eval():
        _check_sample(subject, law, sample := jax.vmap(trace)(jnp.asarray(snr)), np.ones(snr.shape, bool))
    _check_draws(subject, remedy, law, trace, [False])
    values = np.asarray(sample, float)
    highest = np.maximum.accumulate(values)
    if (falls := values < 0.99 * highest - 1e-6).any():
        warn(
            f"{subject} falls as the SNR rises, near {10 * np.log10(snr[falls.argmax()]):.0f} dB; it must "
            f"give bits per channel use, and not an error rate{place_of(law)}"
        )
    # One link at a time, since the function was only promised a single SNR.
    each = jnp.vectorize(lambda snr: jnp.asarray(trace(snr), jnp.float32))
    return _wrapped(lambda _, snr: each(snr), trace, lambda: sample)
