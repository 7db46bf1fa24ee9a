"""A destination with several antennas and maximum-ratio combining, written as a fading law.

python examples/recipes/multiple_antennas.py [FRAMES]
"""

import sys

import jax

import omamrc_jax as omamrc


def combined(key: jax.Array, shape: tuple[int, int, int], antennas: int) -> jax.Array:
    """Draw power gains of the `shape` (M+L senders, L+1 receivers, frames).

    The last receiver is the destination, where the antennas' gains add. Each relay has one antenna.
    The mean gain is then not 1, which matters only for noisy and average CSI and `known.mean_snr`.
    """
    gains = omamrc.rayleigh(key, (antennas, *shape))
    return gains[0].at[:, -1].set(gains[:, :, -1].sum(axis=0))


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies="strategy1",
        snr_db="-10:1:6",
        fading=combined,
        vary={"parameters.antennas": [1, 2, 4]},
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
    )
    omamrc.plot(omamrc.simulate(scenario), "multiple_antennas.png", metric="common_outage")
