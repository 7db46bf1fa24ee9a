"""The paper's second result: slow link adaptation, over Reference 1's fixed-rate curves.

python examples/link_adaptation.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

RATES = [0.5, 1, 1.5, 2, 2.5, 3, 3.5]
scenario = omamrc.Scenario(snr_db="-10:1:20", frames=sys.argv[1] if sys.argv[1:] else 1e6)
adapted = omamrc.simulate(scenario.replace(rate_choices=RATES))
fixed = {
    f"Ref. 1, R = {r}": omamrc.simulate(scenario.replace(rates=r, strategies="reference1")) for r in RATES
}

Path("figures").mkdir(exist_ok=True)
omamrc.plot(adapted, *(f"figures/link_adaptation.{kind}" for kind in ("png", "pdf", "csv")), dotted=fixed)
