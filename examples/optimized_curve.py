"""The best rates and round length at each SNR under an outage limit, beside a design that stays fixed.

python examples/optimized_curve.py [FRAMES]
"""

import sys
from pathlib import Path

import omamrc_jax as omamrc

network = omamrc.load_scenario(
    Path(__file__).with_name("asymmetric.toml"),
    strategies="strategy1",
    snr_db="0:2.5:15",
    frames=sys.argv[1] if sys.argv[1:] else 1e6,
)
over = {"rates.1": (0.1, 10), "rates.2": (0.1, 10), "rates.3": (0.1, 10), "alpha": (0.1, 2)}
limits = {"common_outage": 0.05}
reports: list = []
designs = [
    omamrc.optimize(network.replace(snr_db=snr_db), over, limits=limits, report=reports.append)
    for snr_db in network.snr_db
]
print(*reports, sep="\n\n")

# The search saw none of the frames that `simulate` plays, so this curve is not biased upward.
rows = [row for design in designs for row in omamrc.simulate(design).rows]
results = {
    "Best at each SNR": omamrc.Result(rows),
    "Best at 0 dB, then fixed": omamrc.simulate(designs[0].replace(snr_db=network.snr_db)),
}
Path("figures").mkdir(exist_ok=True)
files = [f"figures/optimized_curve.{kind}" for kind in ("png", "pdf", "csv")]
omamrc.plot(results, *files, x_label="Δγ, added to every link (dB)")
omamrc.plot(reports[0], "figures/candidates.png")
