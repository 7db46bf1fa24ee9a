"""Results that the tests of tables and plots start from, so that those tests compile nothing.

`python tests/stored.py` writes them again, which is needed only after a change to one of these scenarios.
"""

import jax.numpy as jnp
from support import DATA, ONE_LINK

import omamrc_jax as omamrc

TWO_LINKS = {"sources": 2, "relays": 0, "max_rounds": 0, "power_db": [0, -6], "snr_db": 0}


@omamrc.protocol
def measuring(frame):
    gains = frame.snr[0, :, 0]
    return frame.state.outcome(got=frame.state.decoded, gain=jnp.where(frame.state.decoded, gains, 0))


@omamrc.protocol
def awkward(frame):
    gain, lost = frame.snr[0, 0, 0], ~frame.state.decoded[0]
    extras = {"frames_lost": -gain, "rate_surplus": gain - 9, "outage_margin": gain - 9, "Lost": lost}
    extras |= {"event": 1.0 * lost, "lifted": 1e6 + lost, "tiny": 1e-9}
    return omamrc.Outcome(frame.state.decoded, 0, extras=extras)


@omamrc.protocol(memory=0)
def aging(frame, age):
    """Its memory starts as an integer, and comes back as a float."""
    is_lost = ~frame.state.decoded[0]
    return frame.state.outcome(age=age, again=is_lost & (age > 0)), jnp.where(is_lost, age + 0.5, 0)


SCENARIOS = {
    "paper": {"strategies": "strategy1,strategy3", "snr_db": "-inf,-3,0.1,30", "frames": 3001},
    "grid": ONE_LINK
    | {"snr_db": "0,5,10", "frames": 1000, "details": True, "vary": {"rates": [1, 2], "power_db": "0:3"}},
    "vectors": TWO_LINKS | {"strategies": [measuring, "strategy2"], "snr_db": "0,3,6", "frames": 2e4},
    "awkward": ONE_LINK | {"strategies": [awkward, "strategy2"], "snr_db": "0,25,30", "frames": 3e5},
    "chains": ONE_LINK
    | {
        "strategies": ["strategy2", aging],
        "snr_db": "0,10",
        "chain_length": 41,
        "warm_up": 150,
        "frames": 1e4,
    },
    "rare": ONE_LINK | {"snr_db": "90,130,180", "sampling": "importance", "frames": 2e4},
}


def stored(name):
    return omamrc.load_result(DATA / "stored" / f"{name}.json")


if __name__ == "__main__":
    for name, keys in SCENARIOS.items():
        omamrc.simulate(omamrc.Scenario(**keys)).save(DATA / "stored" / f"{name}.json")
