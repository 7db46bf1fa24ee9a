"""Rounds of unequal length, with the same total.

python examples/recipes/unequal_rounds.py [FRAMES]
"""

import sys

import numpy as np

import omamrc_jax as omamrc


@omamrc.protocol
def with_lengths(frame: omamrc.Frame, growth: float) -> omamrc.Outcome:
    """Play Strategy 2 in rounds that are each `growth` times as long as the last, and α long on average."""
    lengths = growth ** np.arange(frame.max_rounds, dtype=float)
    state = frame.state
    for share in lengths / lengths.mean():
        # Strategy 2 reads only the links. Strategy 1 would expect a round of length α.
        state = omamrc.step(state, omamrc.strategy2(state.known), length=share * frame.alpha)
    return state.outcome()


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies=[with_lengths],
        snr_db="-6:1:12",
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
        vary={"parameters.growth": {"Equal": 1.0, "Short first": 2.0, "Long first": 0.5}},
    )
    omamrc.plot(omamrc.simulate(scenario), "unequal_rounds.png", ratio_to="Equal")
