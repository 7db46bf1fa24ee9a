"""Ordinary protocols of the kinds that users write, for the benchmarks. Each name is its row."""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import omamrc_jax as omamrc

INR = 0.5  # linear


def _example(file: str, name: str) -> Any:
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{file}.py"))[name]


def _under_strategy1(state: omamrc.State) -> omamrc.State:
    for _ in range(state.known.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    return state


def restated(frame: omamrc.Frame) -> omamrc.Outcome:
    return _under_strategy1(frame.state).outcome()


def five_extras(frame: omamrc.Frame) -> omamrc.Outcome:
    state = _under_strategy1(frame.state)
    return state.outcome(
        first_try=frame.state.done,
        best_link=frame.state.known.direct.max(),
        delivered=state.decoded.sum(),
        duration=state.slots,
        relayed=(state.known.past_nodes >= len(frame.rates)).sum(),
    )


def scaled_snr(frame: omamrc.Frame) -> omamrc.Outcome:
    return _under_strategy1(frame.restart(snr=0.9 * frame.snr)).outcome()


def from_snrs(frame: omamrc.Frame) -> omamrc.Outcome:
    """Pass every SNR through the tools that a protocol has."""
    state = frame.restart(snr=frame.snr, told=frame.told)
    for snr in frame.snr[1:]:
        node = omamrc.strategy1(state.known)
        state = omamrc.step(state, node, snr=snr[node])
    return state.outcome()


def interferer(frame: omamrc.Frame) -> omamrc.Outcome:
    """Give each receiver an interferer, for the whole frame."""
    interference = INR * jax.random.exponential(frame.key, frame.snr.shape[-1:])
    return _under_strategy1(frame.restart(snr=frame.snr / (1 + interference))).outcome()


def split_in_each_round(frame: omamrc.Frame) -> omamrc.Outcome:
    """Draw new interferers for phase 1 and for each round."""
    key, first = jax.random.split(frame.key)
    receivers = frame.snr.shape[-1:]
    state = frame.restart(snr=frame.snr / (1 + INR * jax.random.exponential(first, receivers)))
    for snr in frame.snr[1:]:
        key, fresh = jax.random.split(key)
        node = omamrc.strategy1(state.known)
        state = omamrc.step(state, node, snr=snr[node] / (1 + INR * jax.random.exponential(fresh, receivers)))
    return state.outcome()


def split_in_a_scan(frame: omamrc.Frame) -> omamrc.Outcome:
    """Carry the key through `lax.scan`, and draw new interferers for each round."""

    def play_round(carry: Any, snr: jax.Array) -> tuple[Any, None]:
        key, state = carry
        key, fresh = jax.random.split(key)
        node = omamrc.strategy1(state.known)
        sinr = snr[node] / (1 + INR * omamrc.rayleigh(fresh, snr.shape[-1:]))
        return (key, omamrc.step(state, node, snr=sinr)), None

    return jax.lax.scan(play_round, (frame.key, frame.state), frame.snr[1:])[0][1].outcome()


def complex_gains(frame: omamrc.Frame) -> omamrc.Outcome:
    """Draw a complex gain for every link."""
    mean_snr = frame.state.known.mean_snr
    gains = jax.random.normal(frame.key, mean_snr.shape, jnp.complex64)
    snr = jnp.broadcast_to(mean_snr * jnp.abs(gains) ** 2, frame.snr.shape)
    return _under_strategy1(frame.restart(snr=snr)).outcome()


def complex_gains_in_each_round(frame: omamrc.Frame) -> omamrc.Outcome:
    """Draw a complex gain for every link, in phase 1 and in each round."""
    real, imaginary = jax.random.normal(frame.key, (2, *frame.snr.shape)) / 2**0.5
    snr = frame.state.known.mean_snr * jnp.abs(real + 1j * imaginary) ** 2
    return _under_strategy1(frame.restart(snr=snr)).outcome()


_OWN = (
    *(restated, five_extras, scaled_snr, from_snrs, interferer),
    *(split_in_each_round, split_in_a_scan, complex_gains, complex_gains_in_each_round),
)
_SHIPPED = (
    "giving_up",
    "sending_together",
    "picking_the_subset",
    "sources_that_relay",
    "rates_for_each_frame",
)
PROTOCOLS: dict[str, Callable[..., omamrc.Outcome]] = {
    **{function.__name__: omamrc.protocol(function) for function in _OWN},
    **{name: _example("protocols", name) for name in (*_SHIPPED, "with_delays")},
    "bler_table": _example("recipes/bler_table", "real_code"),
    "control_overhead": partial(
        _example("recipes/control_overhead", "with_overhead"), grant=0.05, poll=0.25, always=False
    ),
    "delay_distribution": _example("recipes/delay_distribution", "with_tail"),
    "feedback_errors": partial(
        _example("recipes/feedback_errors", "with_errors"), missed_nack=0.01, wrong_report=0.1
    ),
    "unequal_rounds": partial(_example("recipes/unequal_rounds", "with_lengths"), growth=2.0),
}
