"""The share of runs whose status is ok while their interval misses the long-run mean, on one link.

python benchmarks/settling.py
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import omamrc_jax as omamrc

RUNS = 200
ARRIVAL = 0.45
LOADS = np.array([0.5, 0.8, 0.9, 0.95])
SHAPES = [(10, 250), (50, None), (150, 0), (150, 400), (500, None), (1000, None), (150, 1500)]


@omamrc.protocol(memory=0)
def queue(frame: omamrc.Frame, length: jax.Array) -> tuple[omamrc.Outcome, jax.Array]:
    length = jnp.maximum(length - frame.state.decoded[0], 0) + jax.random.bernoulli(frame.key, ARRIVAL)
    return frame.state.outcome(length=length), length


@omamrc.protocol(memory=2.0)
def outer_loop(frame: omamrc.Frame, rate: jax.Array) -> tuple[omamrc.Outcome, jax.Array]:
    state = frame.restart(rates=rate)
    return state.outcome(), jnp.maximum(rate + jnp.where(state.decoded[0], 0.002, -0.018), 0)


@omamrc.protocol(memory=0)
def battery(frame: omamrc.Frame, charge: jax.Array) -> tuple[omamrc.Outcome, jax.Array]:
    charge = jnp.clip(charge + jax.random.randint(frame.key, (), -1, 2), 0, 20)
    return frame.state.outcome(charge=charge), charge


def print_shares(protocol: object, column: str, snr_db: np.ndarray, truths: np.ndarray) -> None:
    """Print the greatest share over the shapes and the SNRs, for each number of chains."""
    for chains in (16, 64, 256):
        cases = [
            {"chain_length": length, "warm_up": first, "frames": chains * length} for length, first in SHAPES
        ]
        shares = []
        for case in cases:
            scenario = omamrc.Scenario(
                M=1,
                L=0,
                T_max=0,
                strategies={"it": protocol},
                snr_db=snr_db,
                vary={"seed": range(RUNS)},
                **case,
            )
            curve = omamrc.simulate(scenario, progress=False).curve("it")
            truth = np.tile(truths, RUNS)
            is_missed = (truth < curve[f"{column}_low"]) | (curve[f"{column}_high"] < truth)
            shares.append((is_missed & (curve["status"] == "ok")).reshape(RUNS, -1).mean(axis=0).max())
        print(f"{column}, {chains} chains: {max(shares):.0%} at most, of {np.round(shares, 2)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", omamrc.SimulationWarning)
    service = ARRIVAL / LOADS
    print_shares(
        queue, "length", -10 * np.log10(-np.log(service)), ARRIVAL * (1 - ARRIVAL) / (service - ARRIVAL)
    )
    print_shares(outer_loop, "common_outage", np.array([10.0]), np.array([0.1]))
    print_shares(battery, "charge", np.array([10.0]), np.array([10.0]))
