"""Strategy 1's throughput against the number of sources and relays, at 0 dB with T_max = 6.

python examples/network_size.py [FRAMES]
"""

import csv
import sys
from pathlib import Path

from matplotlib import rcParams
from matplotlib.figure import Figure

import omamrc_jax as omamrc

SOURCES, RELAYS = [1, 2, 4, 8, 16, 32], [8, 4, 2, 0]
scenario = omamrc.Scenario(
    strategies="strategy1", snr_db=0, max_rounds=6, frames=sys.argv[1] if sys.argv[1:] else 1e5
)

rcParams.update({"font.size": 8, "pdf.fonttype": 42})
figure = Figure(figsize=(3.5, 2.8), layout="constrained")
axes = figure.subplots()
table: list[tuple[float, ...]] = []
for relays, marker, dashes in zip(RELAYS, "os^v", ("-", "--", "-.", ":"), strict=True):
    rows = [omamrc.simulate(scenario.replace(sources=sources, relays=relays)).rows[0] for sources in SOURCES]
    value, low, high = ([row[f"throughput{end}"] for row in rows] for end in ("", "_low", "_high"))
    axes.plot(SOURCES, value, marker=marker, ls=dashes, lw=1, ms=3.5, mfc="white", label=f"L = {relays}")
    axes.fill_between(SOURCES, low, high, alpha=0.2)
    table += zip(SOURCES, [relays] * len(SOURCES), value, low, high, strict=True)
axes.set_xscale("log", base=2)
axes.set_xticks(SOURCES, map(str, SOURCES))
axes.set(xlabel="Sources M", ylabel="Throughput (bit/channel use)")
axes.grid(color="0.88", linewidth=0.5)
figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=7)

Path("figures").mkdir(exist_ok=True)
for kind in ("png", "pdf"):
    figure.savefig(f"figures/network_size.{kind}", dpi=300)
with open("figures/network_size.csv", "w", newline="") as file:
    header = ("sources", "relays", "throughput", "throughput_low", "throughput_high")
    csv.writer(file, lineterminator="\n").writerows([header, *table])
