"""Errors in the feedback: a NACK that is read as an ACK, and wrong reports of decoding sets.

python examples/recipes/feedback_errors.py [FRAMES]
"""

import sys

import jax

import omamrc_jax as omamrc


def happens(key: jax.Array, chance: float, shape: tuple[int, ...] = ()) -> jax.Array:
    """Draw events of this chance. The default mode would round a chance below 10^-7 up."""
    return jax.random.bernoulli(key, float(chance), shape, mode="high")


@omamrc.protocol
def with_errors(frame: omamrc.Frame, missed_nack: float = 0.0, wrong_report: float = 0.0) -> omamrc.Outcome:
    """End the frame at a missed NACK, and flip each bit of a relay's report, with these chances."""
    state = frame.state
    goes_on = jax.numpy.array(True)
    for key in jax.random.split(frame.key, frame.max_rounds):
        nack_key, report_key = jax.random.split(key)
        goes_on &= ~happens(nack_key, missed_nack)
        holds = state.known.holds
        flips = happens(report_key, wrong_report, holds.shape).at[: len(frame.rates)].set(False)
        node = omamrc.strategy1(state.known.replace(holds=holds ^ flips))
        state = omamrc.step(state, node, when=goes_on)  # a relay sends only what it really holds
    return state.outcome()


if __name__ == "__main__":
    cases = {
        "No errors": {},
        "1% missed NACKs": {"parameters.missed_nack": 0.01},
        "10% wrong bits": {"parameters.wrong_report": 0.1},
    }
    scenario = omamrc.Scenario(
        strategies=[with_errors],
        parameters={"missed_nack": 0.0, "wrong_report": 0.0},
        snr_db="-4:1:8",
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
        vary={"case": cases},
    )
    omamrc.plot(omamrc.simulate(scenario), "feedback_errors.png", metric="common_outage")
