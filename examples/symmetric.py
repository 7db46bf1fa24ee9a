"""The paper's first result: the five strategies on equal links, at R = 1.

python examples/symmetric.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

result = omamrc.simulate(omamrc.Scenario(frames=sys.argv[1] if sys.argv[1:] else 1e6))

Path("figures").mkdir(exist_ok=True)
omamrc.plot(result, "figures/symmetric.png", "figures/symmetric.pdf", "figures/symmetric.csv")
