"""Queues and the age of information, which carry memory from one frame to the next.

python examples/recipes/queues_and_age.py [FRAMES]
"""

import sys

import jax
import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol(memory={"queue": 0, "age": 1})
def with_a_queue(frame: omamrc.Frame, memory: dict, arrival: float = 0.3) -> tuple[omamrc.Outcome, dict]:
    """Give source 1 a queue, and measure the age in frames of the last source, which always has news."""
    queue = memory["queue"]
    state = frame.restart(rates=frame.rates.at[0].multiply(queue > 0))  # an empty queue sends nothing
    for _ in range(frame.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    memory = {
        "queue": jnp.maximum(queue - state.decoded[0], 0) + jax.random.bernoulli(frame.key, arrival),
        "age": jnp.where(state.decoded[-1], 1, memory["age"] + 1),
    }
    return state.outcome(**memory), memory


if __name__ == "__main__":
    frames = sys.argv[1] if sys.argv[1:] else 2e5
    scenario = omamrc.Scenario(
        strategies={"Strategy 1": with_a_queue}, snr_db="-3:1:5", frames=frames, chain_length=150, warm_up=200
    )
    figure = omamrc.plot(omamrc.simulate(scenario), metric="queue")
    figure.axes[0].set_ylabel("Mean queue of source 1 (messages)")
    figure.savefig("queues_and_age.png", dpi=200)
