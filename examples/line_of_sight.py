"""Opportunistic relaying with a drone that has a line of sight, and a relay on the ground that has none.

python examples/line_of_sight.py [FRAMES]
"""

import sys
from pathlib import Path

import numpy as np
from scipy import stats

import omamrc_jax as omamrc

RATE = 2
DRONE_K = (0, 3, 6, 10)


def closed_form(snr_db: np.ndarray, drone_k: float) -> np.ndarray:
    """Return the chance that each relay loses one of its two hops."""
    least_gain = (2**RATE - 1) / 10 ** (snr_db / 10)
    hops = [stats.ncx2.cdf(2 * (k + 1) * least_gain, 2, 2 * k) for k in (drone_k, 0)]
    return np.prod([hop * (2 - hop) for hop in hops], axis=0)


if __name__ == "__main__":
    # The drone is relay 1. The links that a table leaves out have K = 0, which is Rayleigh fading.
    tables = {f"K = {k}": {"source_relay": [k, 0], "relay_destination": [k, 0]} for k in DRONE_K}
    scenario = omamrc.Scenario(
        sources=1,
        relays=2,
        max_rounds=1,
        alpha=1,
        rates=RATE,
        links={"source_destination": -np.inf},
        fading="rician",
        vary={"rician_k": tables},
        strategies="strategy2",
        snr_db="5:2.5:40",
        sampling="importance",
        frames=sys.argv[1] if sys.argv[1:] else 1e6,
    )
    result = omamrc.simulate(scenario)

    Path("figures").mkdir(exist_ok=True)
    result.save("figures/line_of_sight.csv")
    figure = omamrc.plot(result, metric="common_outage", labels={name: name for name in tables})
    [axes] = figure.axes
    snr_db = np.array(scenario.snr_db)
    for name, k in zip(tables, DRONE_K, strict=True):
        formula = closed_form(snr_db, k)
        [circles] = axes.plot(snr_db, formula, "ko", markersize=7, markeredgewidth=0.5, fillstyle="none")
        simulated = result.select(rician_k=name).curve("strategy2")["common_outage"]
        print(f"{name}: at most {abs(simulated / formula - 1).max():.1%} from the closed form")
    axes.legend([circles], ["Closed form"], loc="lower left", fontsize=7)
    for kind in ("png", "pdf"):
        figure.savefig(f"figures/line_of_sight.{kind}", dpi=300)
