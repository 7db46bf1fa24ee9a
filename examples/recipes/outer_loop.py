"""Outer-loop rate control, and the curve along which it learns.

python examples/recipes/outer_loop.py [FRAMES]
"""

import sys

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
    # A chain of one counted frame shows the loop just after its warm-up.
    scenario = omamrc.Scenario(
        strategies={"Outer loop": outer_loop},
        snr_db=10,
        frames=sys.argv[1] if sys.argv[1:] else 2e4,
        chain_length=1,
        vary={"warm_up": "0:50:600"},
    )
    omamrc.plot(omamrc.simulate(scenario), "outer_loop.png", x="warm_up", metric="outage_s1")
