"""Common outage far below the reach of plain sampling.

python examples/rare_outages.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

scenario = omamrc.Scenario(
    strategies="strategy1",
    snr_db="0:2.5:30",
    sampling="importance",
    frames=sys.argv[1] if sys.argv[1:] else 6e5,
)
results = {f"L = {relays}": omamrc.simulate(scenario.replace(relays=relays)) for relays in range(4)}

Path("figures").mkdir(exist_ok=True)
omamrc.plot(
    results, *(f"figures/rare_outages.{kind}" for kind in ("png", "pdf", "csv")), metric="common_outage"
)
