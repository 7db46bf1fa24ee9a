"""The paper's second result: slow link adaptation, over Reference 1's fixed-rate curves.

python examples/link_adaptation.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

RATES = "0.5:0.5:3.5"
scenario = omamrc.Scenario(snr_db="-10:1:20", frames=sys.argv[1] if sys.argv[1:] else 1e6)
adaptive = scenario.replace(rate_choices=RATES)
adapted = omamrc.simulate(adaptive)
fixed = omamrc.simulate(scenario.replace(strategies="reference1", vary={"rates": RATES}))

Path("figures").mkdir(exist_ok=True)
files = [f"figures/link_adaptation.{kind}" for kind in ("png", "pdf", "csv")]
omamrc.plot(adapted, *files, dotted={"Ref. 1": fixed})

# The curves have a kink at each change of rate, so a close reading needs a fine step.
fine = omamrc.simulate(adaptive.replace(strategies="strategy1,reference1", snr_db="-9:0.05:15"))
for throughput in (0.125, 0.25, 0.5, 1, 1.5, 2, 2.5, 3):
    snr_db = fine.snr_for("strategy1", "throughput", throughput).value
    gain, low, high = fine.gain_db("strategy1", "reference1", "throughput", throughput)
    print(f"η = {throughput} at {snr_db:.1f} dB: Strategy 1 gains {gain:.2f} dB [{low:.2f}, {high:.2f}]")
