"""A real code from its table of block error rates, with incremental redundancy and Chase combining.

python examples/recipes/bler_table.py [FRAMES]
"""

import sys

import jax.numpy as jnp
import numpy as np

import omamrc_jax as omamrc

# Put the table of your own code, at the scenario's rate, here. This one is min(1, 90.2514·exp(−3.4998·SNR)).
TABLE_SNR = 10 ** (np.array([1.094, 2, 3, 4, 5, 6, 7, 8, 9]) / 10)
TABLE_BLER = np.array([1, 0.352, 8.37e-2, 1.372e-2, 1.409e-3, 8.02e-5, 2.18e-6, 2.32e-8, 7.62e-11])


@omamrc.protocol
def real_code(frame: omamrc.Frame) -> omamrc.Outcome:
    """Let each receiver need a random SNR θ of each source, where P(θ > SNR) is the BLER at that SNR.

    The BLER is 1 below the table's SNRs. Above them it keeps its last value, as an error floor.
    """
    snr, bler = np.array(sorted(zip(TABLE_SNR, TABLE_BLER, strict=True)), float).T
    if snr[0] < 0 or bler[0] > 1 or bler[-1] < 0 or (np.diff(bler) > 0).any():
        raise omamrc.InputError(
            "the table needs linear SNRs, and BLERs from 1 to 0 that never rise with them"
        )
    depths = -np.log(np.maximum(bler, 1e-30))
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
