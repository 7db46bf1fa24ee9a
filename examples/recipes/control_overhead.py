"""The overhead of the control exchange, with the relays polled always or only when needed.

python examples/recipes/control_overhead.py [FRAMES]
"""

import sys

import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol
def with_overhead(frame: omamrc.Frame, grant: float, poll: float, always: bool) -> omamrc.Outcome:
    """Spend `grant` slots before each round, and `poll` more when the relays report their decoding sets."""
    state = frame.state
    overhead = jnp.float32(0)
    for _ in range(frame.max_rounds):
        known = state.known
        unpolled = known.replace(holds=known.holds.at[len(frame.rates) :].set(False))
        # The relays are not needed if a source alone can end the frame.
        polls = always | (unpolled.decoded_after.max() < len(frame.rates))
        node = jnp.where(polls, omamrc.strategy1(known), omamrc.strategy1(unpolled))
        overhead += jnp.where(state.done, 0, grant + poll * polls)
        state = omamrc.step(state, node)
    return state.outcome()._replace(slots=state.slots + overhead)


if __name__ == "__main__":
    cases = {
        "Free control": {"parameters": {"grant": 0.0, "poll": 0.0}},
        "Polled always": {},
        "Polled when needed": {"parameters.always": False},
    }
    scenario = omamrc.Scenario(
        strategies=[with_overhead],
        parameters={"grant": 0.05, "poll": 0.25, "always": True},
        snr_db="-6:1:12",
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
        vary={"case": cases},
    )
    omamrc.plot(omamrc.simulate(scenario), "control_overhead.png")
