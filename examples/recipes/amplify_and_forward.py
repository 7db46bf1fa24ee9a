"""Amplify-and-forward (AF) against decode-and-forward (DF), over two hops with no direct link.

python examples/recipes/amplify_and_forward.py [FRAMES]
"""

import sys

import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol
def amplifying(frame: omamrc.Frame) -> omamrc.Outcome:
    """Let the one relay repeat what it heard from the one source, noise and all.

    Do not `step` the relay. A relay sends only what it has decoded, so that would also ask for a first hop
    that decodes. AF makes one link of the two hops, so play it as a round of the source with that SNR.
    """
    if frame.snr.shape[1:] != (2, 2):
        raise omamrc.InputError("sources, relays: this recipe has one of each")
    first = frame.snr[0, 0, 0]
    second = frame.snr[1, 1, -1]
    end_to_end = first * second / (first + second + 1)
    return omamrc.step(frame.state, 0, snr=jnp.array([0, end_to_end])).outcome()


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies={"AF": amplifying, "DF": "strategy1"},
        sources=1,
        relays=1,
        max_rounds=1,
        harq="chase",  # so that a round lasts a slot, and its SNR adds to that of any direct link
        links={"source_destination": "-inf"},
        snr_db="0:2:24",
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
    )
    omamrc.plot(omamrc.simulate(scenario), "amplify_and_forward.png", metric="common_outage")
