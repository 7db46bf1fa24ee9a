"""The paper's third result: unequal links and rates.

python examples/asymmetric.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

path = Path(__file__).with_name("asymmetric.toml")
result = omamrc.simulate(omamrc.load_scenario(path, frames=sys.argv[1] if sys.argv[1:] else 1e6))

Path("figures").mkdir(exist_ok=True)
files = [f"figures/asymmetric.{kind}" for kind in ("png", "pdf", "csv")]
omamrc.plot(result, *files, x_label="Δγ, added to every link (dB)")
