"""A real code from its table of block error rates, with incremental redundancy and Chase combining.

python examples/recipes/bler_table.py [FRAMES]
"""

import sys

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import omamrc_jax as omamrc

# Put the table of your own code here. It must be for the scenario's rate, and its SNRs linear, not in dB.
# This one is min(1, 90.2514·exp(−3.4998·SNR)).
TABLE_SNR = 10 ** (np.array([1.094, 2, 3, 4, 5, 6, 7, 8, 9]) / 10)
TABLE_BLER = np.array([1, 0.352, 8.37e-2, 1.372e-2, 1.409e-3, 8.02e-5, 2.18e-6, 2.32e-8, 7.62e-11])
BLOCKS = 10_000  # The blocks sent at each SNR. This matters only if the table ends in 0.


def falling_curve(table_snr: np.ndarray, table_bler: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the SNRs and −ln(BLER) of a curve that never rises, from a measured table."""
    snr, measured = np.array(sorted(zip(table_snr, table_bler, strict=True)), float).T
    if not (snr.min() >= 0 and measured.min() >= 0 and 0 < measured.max() <= 1):
        raise omamrc.InputError("the table needs SNRs of 0 or more, and BLERs from 1 to 0")
    # Where the table rises by chance, the entries are replaced by their mean.
    bler = optimize.isotonic_regression(measured, increasing=False).x
    if abs(bler - measured).max() > 0.05:
        raise omamrc.InputError("the table needs SNRs, and BLERs that fall with them")
    seen, depths = snr[bler > 0], -np.log(bler[bler > 0])
    if bler[-1] > 0:
        return seen, depths

    # A 0 says only that the BLER is below about 1/BLOCKS. So the curve falls at least that far.
    slopes = np.diff(depths) / np.diff(seen)
    to_the_zero = max(np.log(BLOCKS) - depths[-1], 1) / (snr[len(seen)] - seen[-1])
    slope = max([*slopes[slopes > 0][-1:], to_the_zero])
    further = 100  # in −ln(BLER), which no frame reaches
    return np.append(seen, seen[-1] + further / slope), np.append(depths, depths[-1] + further)


@omamrc.protocol
def real_code(frame: omamrc.Frame) -> omamrc.Outcome:
    """Let each receiver need a random SNR θ of each source, where P(θ > SNR) is the BLER at that SNR.

    The BLER is 1 below the table's SNRs. Above them, a last value other than 0 stays as an error floor.
    """
    snr, depths = falling_curve(TABLE_SNR, TABLE_BLER)
    depth = omamrc.rayleigh(frame.key, (len(frame.rates), frame.snr.shape[-1]))  # −ln of a uniform number
    needs = frame.bits(jnp.interp(depth, depths, snr))
    state = frame.restart(needs=jnp.where(depth > depths[-1], jnp.inf, needs))
    for _ in range(frame.max_rounds):
        # Strategy 1 would read the destination's θ, which no real scheduler knows.
        state = omamrc.step(state, omamrc.strategy2(state.known))
    return state.outcome()


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies={"ideal code": "strategy2", "real code": real_code},
        snr_db="-8:1:12",
        vary={"harq": "joint,chase"},
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
    )
    omamrc.plot(omamrc.simulate(scenario), "bler_table.png")
