"""The paper's first result at every 0.05 dB. All 601 points share their draws, so the curves are smooth.

python examples/high_resolution.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

result = omamrc.simulate(omamrc.Scenario(snr_db="-15:0.05:15", frames=sys.argv[1] if sys.argv[1:] else 1e6))

Path("figures").mkdir(exist_ok=True)
omamrc.plot(result, "figures/high_resolution.png", "figures/high_resolution.pdf")
