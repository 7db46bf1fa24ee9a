"""The working tree against an earlier commit: Strategy 1 on the paper's network, and `omamrc figures`.

python benchmarks/against_release.py COMMIT
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import click
import timing

import omamrc_jax as omamrc

ROOT = Path(__file__).parents[1]
SPEED = """
import time, omamrc_jax as omamrc
for frames in (1, 3e6):
    began = time.perf_counter()
    omamrc.simulate(omamrc.Scenario(strategies="strategy1", frames=frames))
print(31 * frames / (time.perf_counter() - began))
"""


@click.command()
@click.argument("commit")
def main(commit: str) -> None:
    timing.hold_to_avx2()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
        trees = {commit: Path(folder), "this tree": ROOT}  # Python takes the package from its working folder

        def speed(tree: Path) -> float:
            return float(subprocess.check_output([sys.executable, "-c", SPEED], cwd=tree))

        theirs, ours = map(median, zip(*(map(speed, trees.values()) for _ in range(3)), strict=True))
        print(f"strategy1: {ours:.3g} frames/s, {ours / theirs:.2f} times {commit}", flush=True)
        for cache in ("an empty", "a full"):
            theirs, ours = (
                timing.command_seconds(f"figures --out {folder}/made{at}", f"{folder}/cache{at}", tree)
                for at, tree in enumerate(trees.values())
            )
            print(
                f"omamrc figures, with {cache} cache: {ours:.0f} s, {ours / theirs:.2f} of {commit}",
                flush=True,
            )
        for old in Path(folder, "made0").glob("*.csv"):
            pairs = zip(
                *(omamrc.load_result(old.parents[1] / at / old.name).rows for at in ("made0", "made1")),
                strict=True,
            )
            counted = ("mean_rounds", "outage_s1", "outage_s2", "outage_s3", "rate_s1")
            moved = [max(abs(a[name] - b[name]) * a["frames"] for name in counted) for a, b in pairs]
            print(f"{old.name}: {sum(map(bool, moved))} rows differ, by {max(moved):.0f} frames at most")


if __name__ == "__main__":
    main()
