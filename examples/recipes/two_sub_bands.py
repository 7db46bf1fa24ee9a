"""Two sub-bands in each round, so that two nodes can send at once.

python examples/recipes/two_sub_bands.py [FRAMES]
"""

import sys

import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol
def in_sub_bands(frame: omamrc.Frame, bands: int = 2) -> omamrc.Outcome:
    """Play `bands` steps as one round. Each has that share of the band, and so of the channel uses.

    The scenario's `alpha` and `max_rounds` are therefore those of the steps, and not of the rounds.
    """
    if frame.max_rounds % bands:
        raise omamrc.InputError(f"max_rounds: counts the sub-bands of all rounds, so {bands} must divide it")
    state = frame.state
    for _ in range(frame.max_rounds // bands):
        known = state.known  # all are chosen before any is heard
        among = known.useful
        for _ in range(bands):
            node = known.best(known.decoded_after, among=among)
            others = among & (jnp.arange(len(among)) != node)
            among = jnp.where(others.any(), others, among)
            state = omamrc.step(state, node, coded=known.holds[node])
    rounds = -(-state.rounds // bands)  # a round that has begun is paid in full
    return omamrc.Outcome(state.decoded, rounds, slots=len(frame.rates) + rounds * bands * frame.alpha)


if __name__ == "__main__":
    cases = {
        "One band": {"parameters.bands": 1, "alpha": 0.5, "max_rounds": 2},
        "Two sub-bands": {"parameters.bands": 2, "alpha": 0.25, "max_rounds": 4},
    }
    frames = sys.argv[1] if sys.argv[1:] else 2e5
    scenario = omamrc.Scenario(
        strategies=[in_sub_bands], snr_db="-6:1:12", frames=frames, vary={"case": cases}
    )
    omamrc.plot(omamrc.simulate(scenario), "two_sub_bands.png", ratio_to="One band")
