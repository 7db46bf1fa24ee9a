"""Jain's index of fairness, and the energy efficiency, as functions of a row's columns.

python examples/recipes/fairness_and_energy.py [FRAMES]
"""

import sys
from collections.abc import Mapping

from matplotlib.figure import Figure

import omamrc_jax as omamrc


def own_throughputs(row: Mapping[str, float]) -> list[float]:
    """Split the throughput among the sources, by the rate that each delivers.

    A protocol's own rates are related to its failures, so its rows have the columns `bits_s1`, ..
    """
    sources = [source for source in range(1, 33) if f"outage_s{source}" in row]
    if "bits_s1" in row:
        delivered = [row[f"bits_s{source}"] for source in sources]
    else:
        delivered = [row[f"rate_s{source}"] * (1 - row[f"outage_s{source}"]) for source in sources]
    return [row["throughput"] * bits / sum(delivered) for bits in delivered]


def jain(row: Mapping[str, float]) -> float:
    """Return Jain's index, which is 1 when all sources have the same throughput."""
    shares = own_throughputs(row)
    return sum(shares) ** 2 / (len(shares) * sum(share**2 for share in shares))


def efficiency(row: Mapping[str, float]) -> float:
    """Return the bits for each unit of energy, where `snr_db` counts as transmit power over a noise of 1."""
    return 1 / (row["energy_per_bit"] * 10 ** (row["snr_db"] / 10))


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies="strategy1,strategy2,reference1",
        power_db="6,0,-6,0,0,0",
        snr_db="-10:1:10",
        details=True,
        frames=sys.argv[1] if sys.argv[1:] else 2e5,
    )
    result = omamrc.simulate(scenario).derive(fairness=jain, bits_per_energy=efficiency)
    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, metric in zip(figure.subplots(1, 2), ("fairness", "bits_per_energy"), strict=True):
        omamrc.plot(result, metric=metric, ax=axes)
    figure.savefig("fairness_and_energy.png", dpi=200)
