"""Random drops of the sources and relays, and the distribution of the throughput over them.

python examples/recipes/random_drops.py [FRAMES]
"""

import sys

import numpy as np

import omamrc_jax as omamrc


def drops(count: int, sources: int = 3, relays: int = 3, seed: int = 0) -> list[dict]:
    """Drop the nodes uniformly in a ring around the destination, with the relays nearer to it."""
    generator = np.random.default_rng(seed)

    def in_a_ring(nodes: int, inner: float, outer: float) -> np.ndarray:
        radii = np.sqrt(generator.uniform(inner**2, outer**2, nodes))
        angles = generator.uniform(0, 2 * np.pi, nodes)
        return np.c_[radii * np.cos(angles), radii * np.sin(angles)]

    return [
        {"source_positions": in_a_ring(sources, 0.5, 1.5), "relay_positions": in_a_ring(relays, 0.2, 0.8)}
        for _ in range(count)
    ]


if __name__ == "__main__":
    scenario = omamrc.Scenario(
        strategies="strategy1,reference1",
        snr_db=0,
        frames=sys.argv[1] if sys.argv[1:] else 5e4,
        destination_position=[0, 0],
        path_loss_exponent=3.5,
        vary={"case": drops(200)},
    )
    result = omamrc.simulate(scenario)
    print(result.across("case"), result.across("case", quantile=0.05), sep="\n")
    omamrc.plot(result, "random_drops.png", cdf="case")
