"""Strategy 1 with link adaptation, for each input alphabet.

python examples/modulations.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

scenario = omamrc.Scenario(
    strategies="strategy1",
    snr_db="-10:1:40",
    rate_choices="0.125:0.125:2, 2.25:0.25:14",
    planning_frames=2e4,
    frames=sys.argv[1] if sys.argv[1:] else 1e6,
)
names = ["Gaussian", "256-QAM", "64-QAM", "16-QAM", "8-PSK", "QPSK", "BPSK"]
results = {name: omamrc.simulate(scenario.replace(modulation=name)) for name in names}

Path("figures").mkdir(exist_ok=True)
omamrc.plot(results, *(f"figures/modulations.{kind}" for kind in ("png", "pdf", "csv")))
