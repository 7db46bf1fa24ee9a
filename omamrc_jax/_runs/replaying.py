"""Playing a user's own channels, with a record of what happens in each frame."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, UInt32

from .. import _names as names
from .._assembly.assembler import assemble
from .._engine.sizes import frames_within
from .._errors import InputError
from .._files import PathLike
from .._model import sets
from .._model.channel import given_channel
from .._model.frame import INVALID, phase_one, play_frame
from .._model.knowledge import Strategy
from .._model.network import Setting
from .._model.sampling.draws import GROUP
from .._results.trace import Trace
from .._scenario.links import self_links
from .._scenario.scenario import Scenario
from .._schemes.papers_protocol import PapersProtocol
from .._xla import devices
from .._xla.compilation import tuned_jit

_MEMORY = 2**33  # as `frames_within` counts it; one array then takes at most 1 GiB


def _play(
    scheme: PapersProtocol,
    setting: Setting,
    information: Float[Array, "*times M+L L+1"],
    told: Float[Array, "T_max M+L"] | None,
    source_draws: Float[Array, " T_max"],
    random_bits: UInt32[Array, " 2"],
) -> Trace:
    network = scheme.network
    start = phase_one(network, setting, given_channel(network, information, told, source_draws, random_bits))
    final = play_frame(start, scheme.choice(start))
    # The sets before each round that was played, and from then on those of the frame's end.
    was_played = jnp.append(final.nodes >= 0, False)[:, None]
    at_the_end = final.held_by_all[None]
    held = jnp.where(was_played, jnp.concatenate([final.held_before, at_the_end]), at_the_end)
    coded = sets.to_flags(final.coded, network.sources)
    return Trace(final.nodes, final.rounds, final.decoded, coded, sets.to_flags(held, network.sources))


def _most_frames(scheme: PapersProtocol) -> int:
    network = scheme.network
    links = (network.max_rounds + 1) * network.nodes * (network.relays + 1)
    return frames_within(_MEMORY, links + scheme.tuning(skips_frames=False).largest_array)


def _batched(scheme: PapersProtocol, setting: Setting, inputs: tuple[PyTree, ...]) -> Trace:
    play = partial(_play, scheme, setting)
    most = _most_frames(scheme)
    if len(inputs[0]) <= most:
        return jax.vmap(play)(*inputs)
    return jax.lax.map(lambda frame: play(*frame), inputs, batch_size=most)


@lru_cache(maxsize=64)
def _compiled(scheme: PapersProtocol, platform: str) -> Callable[..., Trace]:
    return tuned_jit(partial(_batched, scheme))


def _prints(scheme: PapersProtocol) -> bool:
    return any(function.trace.graph.prints for function in scheme.user_functions)


def _in_chunks(scheme: PapersProtocol, setting: Setting, inputs: tuple[PyTree, ...]) -> Trace:
    """Play chunks of one size, which bounds the memory, and lets any number of frames share a compilation."""
    platform = devices.platform()
    size = min(GROUP if platform == "cpu" else 2**16, _most_frames(scheme))
    workers = devices.threads()
    if _prints(scheme):
        size = workers = 1
    frames = len(inputs[0])
    if not frames:  # a chunk needs some frame to repeat
        inputs = jax.tree.map(lambda part: np.zeros((1, *part.shape[1:]), part.dtype), inputs)

    def play(indices: Int[np.ndarray, " size"]) -> Trace:
        chunk = jax.tree.map(lambda part: part[indices], inputs)
        return jax.device_get(_compiled(scheme, platform)(setting, chunk))

    return devices.in_chunks(play, frames, size, axis=0, workers=workers)


def _is_traced(value: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _as_floats(argument: str, values: PyTree) -> PyTree:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
        with np.errstate(over="ignore"):
            return (jnp if _is_traced(values) else np).asarray(values, np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{argument}: expected an array of real numbers") from None


def _checked(argument: str, values: PyTree, shape: tuple[int, ...], most: float = np.inf) -> PyTree:
    values = _as_floats(argument, values)
    if values.shape != shape:
        raise InputError(f"{argument}: expected the shape {shape}, got {values.shape}")
    if not _is_traced(values) and not np.all(fits := (values >= 0) & (values <= most)):
        above = f", above {most:g}" if most < np.inf else ""
        raise InputError(
            f"{argument}: entry {np.argwhere(~fits)[0].tolist()} is negative{above}, masked or NaN"
        )
    return values


def _checked_information(information: PyTree) -> PyTree:
    """Check a user's table, and give it as float32 with each relay's link to itself set to 0."""
    information = _as_floats("information", information)
    shape = information.shape
    if len(shape) not in (3, 4) or not 1 <= shape[-1] <= shape[-2]:
        raise InputError(
            f"information: expected the shape (frames, M+L, L+1) or (frames, T_max+1, M+L, L+1), got {shape}"
        )
    unused = np.expand_dims(self_links(shape[-2], shape[-2] - shape[-1] + 1), tuple(range(len(shape) - 2)))
    return _checked(
        "information", (jnp if _is_traced(information) else np).where(unused, 0, information), shape
    )


@devices.usual_draws()
def replay(
    information: Float[ArrayLike, "frames *times M+L L+1"],
    rates: Float[ArrayLike, " M"] | list[float] = 1.0,
    alpha: float = 0.5,
    max_rounds: int = 3,
    strategy: str | Strategy | PathLike = "strategy1",
    *,
    harq: str = "joint",
    seed: int = 0,
    source_draws: Float[ArrayLike, "frames T_max"] | None = None,
    snr_db: float = 0.0,
    links: dict[str, object] | None = None,
    told: Float[ArrayLike, "frames T_max M+L"] | None = None,
) -> Trace:
    """Play frames whose mutual informations are given, and record what happens in each.

    It works under `jax.jit` and `jax.vmap` of `information`, `rates` and `alpha`, whose values then go
    unchecked.

    Args:
        information: Entry [frame, a, b] is the link from node a (sources, then relays) to receiver b
            (relays, then the destination), in bits per channel use. With a second axis of T_max + 1,
            phase 1 and each round have their own.
        rates: The rate R of each source, or one for all.
        alpha: The length α of a round.
        max_rounds: The most rounds, T_max.
        strategy: A name, a function or a policy file, as in a scenario's `strategies`.
        harq: The type of retransmission. `chase` assumes Gaussian inputs and α = 1.
        seed: Gives `known.key`, the upper bound's choice among ties, and the default `source_draws`.
        source_draws: Numbers in [0, 1), which pick the source of a `single-user` or `chase` round.
        snr_db: The average SNR that the strategy is told. Of ours, only learned policies read it.
        links: The table of links that is added to `snr_db`, as in a scenario.
        told: What the scheduler hears of the direct links before each round; by default the truth.

    Returns:
        The trace of every frame.

    Raises:
        InputError: If an array has the wrong shape or a negative entry, or the strategy names no valid node.

    Examples:
        >>> trace = omamrc.replay([[[0.75]]], rates=[1], alpha=0.5, max_rounds=3)
        >>> trace.nodes.tolist(), trace.decoded.tolist()
        ([[0, -1, -1]], [[True]])
    """
    table = _checked_information(information)
    frames, *times, nodes, receivers = table.shape
    keys = {"rates": rates, "alpha": alpha} if names.match(str(harq), ["chase"]) is None else {"rates": rates}
    traced = {key: value for key, value in keys.items() if _is_traced(value)}
    scenario = Scenario(
        **{key: value for key, value in keys.items() if key not in traced},
        **{"sources": nodes - receivers + 1, "relays": receivers - 1, "max_rounds": max_rounds},
        **{"strategies": [strategy], "harq": harq, "seed": seed, "snr_db": [snr_db], "links": links},
    )
    if times not in ([], [scenario.max_rounds + 1]):
        raise InputError(
            f"information: a second axis needs max_rounds + 1 = {scenario.max_rounds + 1} entries, "
            f"for phase 1 and each round, and has {times[0]}; of draw_information's SNR points, pass one"
        )
    if names.is_protocol(strategy):
        raise InputError(
            "strategy: a protocol plays its own rounds, so it has no trace; give simulate the channels"
        )
    assembly = assemble(scenario)
    [(name, scheme)] = cast(dict[str, PapersProtocol], assembly.schemes).items()
    setting = jax.tree.map(lambda part: part[0], assembly.settings)
    for key, value in traced.items():
        setting = setting._replace(
            **{key: jnp.broadcast_to(jnp.asarray(value, jnp.float32), getattr(setting, key).shape)}
        )
    bit_generator, source_generator = np.random.default_rng(scenario.seed).spawn(2)
    each_round = (frames, scenario.max_rounds)
    inputs = (
        table,
        None if told is None else _checked("told", told, (*each_round, nodes)),
        source_generator.random(each_round, np.float32)
        if source_draws is None
        else _checked("source_draws", source_draws, each_round, 1),
        bit_generator.integers(2**32, size=(frames, 2), dtype=np.uint32),
    )
    if _is_traced((setting, inputs, jnp.zeros(1))):
        return _batched(scheme, setting, inputs)
    trace = _in_chunks(scheme, setting, inputs)
    invalid = trace.rounds == INVALID
    if invalid.any():
        raise InputError(
            f"strategy: {name} chose an invalid node, or gave a NaN score, in frame {invalid.argmax()}; "
            f"the nodes are 0 to {nodes - 1}{''.join(each.place for each in scheme.user_functions)}"
        )
    return trace
