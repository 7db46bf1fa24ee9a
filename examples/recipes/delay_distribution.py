"""The distribution of the delay, and a percentile of it.

python examples/recipes/delay_distribution.py [FRAMES]
"""

import sys
from collections.abc import Mapping
from math import inf

import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol
def with_tail(frame: omamrc.Frame) -> omamrc.Outcome:
    """Measure `late_k`: whether source 1 is still missing after k transmissions, phase 1 being the first."""
    state = frame.state
    late = [~state.decoded[0]]
    for _ in range(frame.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
        late.append(~state.decoded[0])
    return state.outcome(late=jnp.stack(late))


def percentile(row: Mapping[str, float], share: float, end: str = "") -> float:
    """Return the rounds within which this share of messages arrives. `end` may be "_low" or "_high"."""
    rounds = range(sum(column.startswith("late_") and column.endswith("_low") for column in row))
    return next((used for used in rounds if row[f"late_{used + 1}{end}"] <= 1 - share), inf)


if __name__ == "__main__":
    result = omamrc.simulate(
        omamrc.Scenario(strategies=[with_tail], snr_db="-4:2:10", frames=sys.argv[1] if sys.argv[1:] else 2e5)
    )
    for row in result.rows:
        value, low, high = (percentile(row, 0.99, end) for end in ("", "_low", "_high"))
        reading = f"99% arrive within {value} rounds [{low}, {high}]" if value < inf else "over 1% are lost"
        print(f"{row['snr_db']:g} dB: {reading}")
    figure = omamrc.plot(result, metric="late")
    figure.axes[0].set_ylabel("Chance of missing after k transmissions")
    figure.savefig("delay_distribution.png", dpi=200)
