"""Outer-loop rate control, and the curve along which it learns.

python examples/recipes/outer_loop.py [FRAMES]
"""

import sys
import warnings

import jax
import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol(memory=lambda frame: frame.rates)
def outer_loop(
    frame: omamrc.Frame, rates: jax.Array, up: float = 0.005, down: float = 0.045
) -> tuple[omamrc.Outcome, jax.Array]:
    """Raise a source's rate after a success and lower it after a failure. The outage nears up/(up + down)."""
    state = frame.restart(rates=rates)
    for _ in range(frame.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    return state.outcome(), jnp.maximum(rates + jnp.where(state.decoded, up, -down), 0)


if __name__ == "__main__":
    # With no warm-up, all 20 parts of the history show the learning. We want no long-run means here.
    warnings.filterwarnings("ignore", ".*may not be long-run means")
    scenario = omamrc.Scenario(
        strategies={"Outer loop": outer_loop},
        snr_db=10,
        frames=sys.argv[1] if sys.argv[1:] else 2e6,
        chain_length=1000,
        warm_up=0,
    )
    omamrc.plot(omamrc.simulate(scenario).history(), "outer_loop.png", metric="outage_s1")
