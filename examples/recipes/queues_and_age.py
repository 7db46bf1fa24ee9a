"""Queues and the age of information, which carry memory from one frame to the next.

python examples/recipes/queues_and_age.py [FRAMES]
"""

import sys

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure
from scipy import stats

import omamrc_jax as omamrc


def chain(frames: omamrc.Frame, arrival: float) -> jax.Array:
    """Return source 1's mean queue, and the mean age in frames of the last source, which always has news."""

    def next_frame(memory: jax.Array, frame: omamrc.Frame) -> tuple[jax.Array, jax.Array]:
        queue, age = memory
        state = frame.restart(rates=frame.rates.at[0].multiply(queue > 0))  # an empty queue sends nothing
        for _ in range(frame.max_rounds):
            state = omamrc.step(state, omamrc.strategy1(state.known))
        queue = jnp.maximum(queue - state.decoded[0], 0) + jax.random.bernoulli(frame.key, arrival)
        memory = jnp.stack([queue, jnp.where(state.decoded[-1], 1, age + 1)])
        return memory, memory

    history = jax.lax.scan(next_frame, jnp.zeros(2), frames)[1]
    return history[len(history) // 5 :].mean(axis=0)  # the first fifth still shows the empty start


def chains(scenario: omamrc.Scenario, arrival: float, count: int = 32) -> jax.Array:
    """Run independent chains, whose spread gives the interval. The axes are (chains, SNRs, 2)."""
    if scenario.channels is not None:
        raise omamrc.InputError("channels: every chain would play the same samples")

    def at_every_snr(key: jax.Array) -> jax.Array:
        return jax.vmap(chain, (0, None))(
            omamrc.draw_frames(key, scenario, scenario.frames // count), arrival
        )

    return jax.jit(jax.vmap(at_every_snr))(jax.random.split(jax.random.key(scenario.seed), count))


if __name__ == "__main__":
    scenario = omamrc.Scenario(snr_db="-3:1:5", frames=sys.argv[1] if sys.argv[1:] else 1e5)
    means = chains(scenario, arrival=0.3)
    figure = Figure(figsize=(4, 3), layout="constrained")
    axes = figure.subplots()
    for label, values in zip(
        ("Queue of source 1 (messages)", "Age of source 3 (frames)"), means.T, strict=True
    ):
        axes.plot(scenario.snr_db, values.mean(axis=1), "o-", label=label)
        axes.fill_between(
            scenario.snr_db, *stats.ttest_1samp(values, 0, axis=1).confidence_interval(), alpha=0.2
        )
    axes.set(xlabel="Average SNR (dB)", ylabel="Mean")
    axes.legend()
    figure.savefig("queues_and_age.png", dpi=200)
