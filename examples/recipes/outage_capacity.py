"""The ε-outage capacity: the highest rate whose outage is at most ε.

`max_outage` is something else: it picks the rate of the best throughput among those within ε.

python examples/recipes/outage_capacity.py [FRAMES]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import omamrc_jax as omamrc

RATES = np.geomspace(0.02, 10, 120)


def outage_capacity(scenario: omamrc.Scenario, epsilon: float) -> np.ndarray:
    """Return the capacity and the ends of its 95% interval at each SNR.

    They are NaN where the capacity lies outside `RATES`, or where the frames are too few to show ε.
    """
    if scenario.vary or scenario.rate_choices or len(scenario.strategies) > 1:
        raise omamrc.InputError("scenario: needs one strategy, and neither vary nor rate_choices")
    result = omamrc.simulate(scenario.replace(vary={"rates": RATES}))
    [strategy] = result.strategies

    def crossing(snr_db: float, column: str) -> float:
        outages = np.maximum.accumulate(result.select(snr_db=snr_db).curve(strategy)[column])
        return float(np.interp(epsilon, outages, RATES, left=np.nan, right=np.nan))

    columns = ("common_outage", "common_outage_high", "common_outage_low")  # a higher outage allows less rate
    table = np.array([[crossing(snr_db, column) for snr_db in scenario.snr_db] for column in columns])
    return np.where(np.isnan(table[1]), np.nan, table)


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies="strategy1", snr_db="0:4:20", frames=sys.argv[1] if sys.argv[1:] else 2e5
    )
    figure = Figure(figsize=(4.5, 3.5), layout="constrained")
    axes = figure.subplots()
    for relays in (0, 3):
        capacity, low, high = outage_capacity(scenario.replace(relays=relays), epsilon=0.01)
        axes.plot(scenario.snr_db, capacity, "o-", label=f"L = {relays}")
        axes.fill_between(scenario.snr_db, low, high, alpha=0.2)
    axes.set(xlabel="Average SNR (dB)", ylabel="1%-outage capacity (bit/channel use)")
    axes.legend()
    figure.savefig("outage_capacity.png", dpi=200)
