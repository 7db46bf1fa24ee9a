"""Playing a user's own channels, frame by frame."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from .. import _names as names
from .._engine.job import Player
from .._engine.rounds import play_round
from .._engine.shapes import frames_within_budget
from .._errors import InputError
from .._files import PathLike
from .._model import sets
from .._model.channel import given_channel
from .._model.draws import GROUP
from .._model.frame import INVALID, State, phase_one
from .._model.knowledge import Node, Strategy
from .._model.network import Protocol, Setting, self_links
from .._results.trace import Trace
from .._scenario.scenario import Scenario
from .._schedulers.search import UpperBound, search
from .._xla import devices
from .._xla.compilation import tuned_jit
from .assembly import assemble


def _play(
    protocol: Protocol,
    player: Player,
    setting: Setting,
    information: Float[Array, "*slots M+L L+1"],
    told: Float[Array, "T_max M+L"] | None,
    source_draws: Float[Array, " T_max"],
    ticket: UInt32[Array, " 2"],
) -> Trace:
    first = final = phase_one(
        protocol, setting, given_channel(protocol, information, told, source_draws, ticket)
    )
    sequence = search(first) if isinstance(player, UpperBound) else None

    def choose(state: State) -> Node:
        return state.now(sequence) if isinstance(player, UpperBound) else player(state.known)  # type: ignore[arg-type]

    def one_round(state: State, round_: Int[Array, ""]) -> tuple[State, UInt32[Array, " L+1"]]:
        after = play_round(choose, state, round_)
        return after, jnp.asarray(after.receivers.decoded)

    at_receivers = jnp.asarray(first.receivers.decoded)[None]
    if protocol.max_rounds:
        final, later = jax.lax.scan(one_round, first, jnp.arange(protocol.max_rounds, dtype=jnp.int32))
        at_receivers = jnp.concatenate([at_receivers, later])
    at_sources = jnp.broadcast_to(sets.singletons(protocol.sources), (len(at_receivers), protocol.sources))
    held, coded = (
        sets.to_flags(each, protocol.sources)
        for each in (jnp.hstack([at_sources, at_receivers]), final.coded)
    )
    return Trace(final.nodes, final.rounds, final.decoded, coded, held)


def _batched(protocol: Protocol, player: Player, setting: Setting, inputs: tuple[Any, ...]) -> Trace:
    play, most = partial(_play, protocol, player, setting), frames_within_budget(protocol, player)
    if len(inputs[0]) <= most:
        return jax.vmap(play)(*inputs)
    return jax.lax.map(lambda frame: play(*frame), inputs, batch_size=most)


@lru_cache(maxsize=64)
def _compiled(protocol: Protocol, player: Player) -> Any:
    return tuned_jit(partial(_batched, protocol, player))


def _in_pieces(protocol: Protocol, player: Player, setting: Setting, inputs: tuple[Any, ...]) -> Trace:
    """Pieces of one size bound the memory, and any number of frames shares one compilation."""
    frames = len(inputs[0])
    piece = min(GROUP if devices.platform() == "cpu" else 2**16, frames_within_budget(protocol, player))

    def play(first: int) -> Trace:
        def cut(part: np.ndarray) -> np.ndarray:
            return np.pad(
                part[first : first + piece],
                [(0, max(first + piece - frames, 0))] + [(0, 0)] * (part.ndim - 1),
            )

        return jax.device_get(_compiled(protocol, player)(setting, jax.tree.map(cut, inputs)))

    pieces = [play(0), *devices.in_order(play, range(piece, frames, piece), len(devices.workers()))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:frames], *pieces)


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _as_floats(argument: str, values: Any) -> Any:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        with np.errstate(over="ignore"):
            return (jnp if _is_traced(values) else np).asarray(values, np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{argument}: expected an array of real numbers") from None


def _checked(argument: str, values: Any, shape: tuple[int, ...], most: float = np.inf) -> Any:
    values = _as_floats(argument, values)
    if values.shape != shape:
        raise InputError(f"{argument}: expected the shape {shape}, got {values.shape}")
    if not _is_traced(values) and not np.all(fits := (values >= 0) & (values <= most)):
        above = f", above {most:g}" if most < np.inf else ""
        raise InputError(f"{argument}: entry {np.argwhere(~fits)[0].tolist()} is negative{above} or NaN")
    return values


def _checked_information(information: Any) -> Any:
    """As float32, with each relay's entry to itself set to 0."""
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


def replay(
    information: Float[ArrayLike, "frames *slots M+L L+1"],
    rates: Float[ArrayLike, " M"] | list[float] = 1.0,
    alpha: float = 0.5,
    max_rounds: int = 3,
    strategy: str | Strategy | PathLike = "strategy1",
    *,
    harq: str = "joint",
    seed: int = 0,
    source_draws: Float[ArrayLike, "frames T_max"] | None = None,
    snr_db: float = 0.0,
    links: dict[str, Any] | None = None,
    told: Float[ArrayLike, "frames T_max M+L"] | None = None,
) -> Trace:
    """Play frames whose mutual informations are given, in bits per channel use.

    `information[frame, a, b]` is the link from node a (sources, then relays) to receiver b (relays,
    then the destination). With a second axis of T_max + 1, phase 1 and each round have their own.
    `told` is what the scheduler hears of the direct links before each round, by default the truth.

    `seed` gives `known.key`, breaks the upper bound's ties, and draws the source that a
    `single-user` or `chase` round carries, unless `source_draws` in [0, 1) gives its rank among the
    candidates. `chase` assumes Gaussian inputs and α = 1. `snr_db` and `links` are the average SNRs
    that the strategy is told; of the built-in ones, only learned policies read them.

    It works under `jax.jit` and `jax.vmap` of `information`, `rates` and `alpha`, whose values then
    go unchecked. A frame in which the strategy names no valid node then has `rounds` = −1.

    >>> trace = replay([[[0.75]]], rates=[1], alpha=0.5, max_rounds=3)
    >>> trace.nodes.tolist(), trace.decoded.tolist()
    ([[0, -1, -1]], [[True]])
    """
    table = _checked_information(information)
    frames, *slots, nodes, receivers = table.shape
    keys = {"rates": rates, "alpha": alpha} if names.match(str(harq), ["chase"]) is None else {"rates": rates}
    traced = {key: value for key, value in keys.items() if _is_traced(value)}
    scenario = Scenario(
        **{key: value for key, value in keys.items() if key not in traced},
        **{"sources": nodes - receivers + 1, "relays": receivers - 1, "max_rounds": max_rounds},
        **{"strategies": [strategy], "harq": harq, "seed": seed, "snr_db": [snr_db], "links": links},
    )
    if slots not in ([], [scenario.max_rounds + 1]):
        raise InputError(
            f"information: a second axis needs max_rounds + 1 = {scenario.max_rounds + 1} entries, "
            f"for phase 1 and each round, and has {slots[0]}; of draw_information's SNR points, pass one"
        )
    assembly = assemble(scenario)
    protocol, [(name, player)], [(mean_snr, round_length)] = (
        assembly.network.protocol,
        assembly.players.items(),
        assembly.conditions,
    )
    setting = Setting(
        jnp.broadcast_to(jnp.asarray(traced.get("rates", scenario.rates), jnp.float32), (scenario.sources,)),
        jnp.asarray(traced.get("alpha", round_length), jnp.float32),
        jnp.asarray(mean_snr, jnp.float32),
    )
    ticket_generator, source_generator = np.random.default_rng(scenario.seed).spawn(2)
    each_round = (frames, scenario.max_rounds)
    inputs = (
        table,
        None if told is None else _checked("told", told, (*each_round, nodes)),
        source_generator.random(each_round, np.float32)
        if source_draws is None
        else _checked("source_draws", source_draws, each_round, 1),
        ticket_generator.integers(2**32, size=(frames, 2), dtype=np.uint32),
    )
    if _is_traced((setting, inputs, jnp.zeros(1))):
        return _batched(protocol, player, setting, inputs)
    trace = _in_pieces(protocol, player, setting, inputs)
    invalid = trace.rounds == INVALID
    if invalid.any():
        raise InputError(
            f"strategy: {name} chose an invalid node, or gave a NaN score, in frame {invalid.argmax()}; "
            f"the nodes are 0 to {nodes - 1}"
        )
    return trace
