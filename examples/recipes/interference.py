"""Co-channel interference, against the interference-to-noise ratio (INR).

python examples/recipes/interference.py [FRAMES]
"""

import sys

import omamrc_jax as omamrc


@omamrc.protocol
def with_an_interferer(frame: omamrc.Frame, inr_db: float) -> omamrc.Outcome:
    """Give each receiver one Rayleigh interferer for the whole frame, which it takes as noise."""
    interference = 10 ** (inr_db / 10) * omamrc.rayleigh(frame.key, frame.snr.shape[-1:])
    state = frame.restart(snr=frame.snr / (1 + interference), told=frame.told / (1 + interference[-1]))
    for _ in range(frame.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    return state.outcome()


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies=[with_an_interferer],
        snr_db="5,10,15",
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
        vary={"parameters.inr_db": "-10:2.5:20"},
    )
    omamrc.plot(omamrc.simulate(scenario), "interference.png", x="inr_db", x_label="Mean INR (dB)")
