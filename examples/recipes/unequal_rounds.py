"""Rounds of unequal length, with the same total.

python examples/recipes/unequal_rounds.py [FRAMES]
"""

import sys
from functools import partial

import omamrc_jax as omamrc


@omamrc.protocol
def with_lengths(frame: omamrc.Frame, lengths: tuple[float, ...]) -> omamrc.Outcome:
    """Play Strategy 2 in rounds of these lengths, each a share of a first transmission."""
    if len(lengths) != frame.max_rounds:
        raise omamrc.InputError(f"max_rounds: must be {len(lengths)}, the number of lengths")
    state = frame.state
    for length in lengths:
        # Strategy 2 reads only the links. Strategy 1 would expect a round of length α.
        state = omamrc.step(state, omamrc.strategy2(state.known), length=length)
    return state.outcome()


if __name__ == "__main__":
    choices = {"Equal": (0.5, 0.5, 0.5), "Short first": (0.25, 0.5, 0.75), "Long first": (0.75, 0.5, 0.25)}
    schemes = {name: partial(with_lengths, lengths=lengths) for name, lengths in choices.items()}
    scenario = omamrc.Scenario(
        strategies=schemes, snr_db="-6:1:12", frames=sys.argv[1] if sys.argv[1:] else 2e5
    )
    omamrc.plot(omamrc.simulate(scenario), "unequal_rounds.png", ratio_to="Equal")
