"""How much of the gap to the upper bound each scheduler closes, a custom one included.

python examples/gap_closed.py [FRAMES]
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure

import omamrc_jax as omamrc


def hybrid(known: omamrc.Knowledge) -> jax.Array:
    """Strategy 2, but Strategy 1 in the last round or when some node can end the frame."""
    is_last = known.round == known.max_rounds - 1
    can_finish = known.decoded_after.max() == len(known.rates)
    return jax.numpy.where(is_last | can_finish, omamrc.strategy1(known), omamrc.strategy2(known))


scenario = omamrc.Scenario(
    strategies=["strategy1", "strategy2", "strategy3", "upper-bound", "learned", "lookahead", hybrid],
    snr_db="-6:1:6",
    frames=sys.argv[1] if sys.argv[1:] else 1e6,
    seed=2024,
)
result = omamrc.simulate(scenario)

rcParams.update({"font.size": 8, "pdf.fonttype": 42})
figure = Figure(figsize=(3.5, 2.8), layout="constrained")
axes = figure.subplots()
for name, style in (("learned", "o-"), ("lookahead", "s--"), ("hybrid", "^-.")):
    (share, low, high), curve = result.gap_closed(name)
    print(f"{name} closes {share:.1%} of the gap (95% interval {low:.1%} to {high:.1%})")
    ends = 100 * np.abs([curve[f"gap_closed_{end}"] - curve["gap_closed"] for end in ("low", "high")])
    axes.errorbar(
        curve["snr_db"], 100 * curve["gap_closed"], ends, fmt=style, lw=1, ms=3, capsize=2, label=name
    )
axes.set(xlabel="Average SNR (dB)", ylabel="Gap to the upper bound closed (%)", ylim=(None, 100))
axes.grid(color="0.88", linewidth=0.5)
figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=7)

Path("figures").mkdir(exist_ok=True)
result.save("figures/gap_closed.csv")
for kind in ("png", "pdf"):
    figure.savefig(f"figures/gap_closed.{kind}", dpi=300)
