"""Proportional fairness on reports that are one frame old, under fading that changes slowly.

python examples/recipes/proportional_fairness.py [FRAMES]
"""

import sys

import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol(memory=lambda frame: (jnp.ones_like(frame.rates), jnp.ones_like(frame.rates)))
def proportionally_fair(
    frame: omamrc.Frame, memory: tuple, window: float = 20
) -> tuple[omamrc.Outcome, tuple]:
    """Give the frame's one slot to the source whose last report is best against its own mean rate."""
    reported, mean = memory
    bits = frame.information[0, : len(mean), -1]
    is_chosen = jnp.arange(len(mean)) == jnp.argmax(reported / mean)
    rates = jnp.where(is_chosen, bits, 0)  # a rateless code delivers what the link carries
    outcome = omamrc.Outcome(
        jnp.ones_like(is_chosen), rounds=0, slots=1, rates=rates, extras={"share": is_chosen}
    )
    return outcome, (bits, mean + (rates - mean) / window)


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies={"Proportional fairness": proportionally_fair},
        relays=0,
        power_db=[0, -5, -10],
        snr_db=10,
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
        chain_length=150,
        warm_up=200,
        vary={"frame_correlation": "0,0.3,0.5,0.7,0.8,0.9,0.95,0.99"},
    )
    omamrc.plot(omamrc.simulate(scenario), "proportional_fairness.png", x="frame_correlation")
