"""The three types of retransmission under Strategy 1, with link adaptation.

python examples/retransmissions.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

scenario = omamrc.Scenario(
    strategies="strategy1",
    snr_db="-10:1:15",
    rate_choices="0.125:0.125:1, 1.25:0.25:6",
    frames=sys.argv[1] if sys.argv[1:] else 1e6,
)
results = {harq: omamrc.simulate(scenario.replace(harq=harq)) for harq in ("joint", "single-user", "chase")}

Path("figures").mkdir(exist_ok=True)
omamrc.plot(results, *(f"figures/retransmissions.{kind}" for kind in ("png", "pdf", "csv")))
