"""The working tree against an earlier commit: Strategy 1, one SNR, some chains, and `omamrc figures`.

python benchmarks/against_release.py COMMIT [--only TEXT]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import click
import timing

import omamrc_jax as omamrc

ROOT = Path(__file__).parents[1]
SPEED = """
import sys, time, omamrc_jax as omamrc
sys.path.append({folder!r})
from chains import with_memory
scenario = omamrc.Scenario({keys})
seconds = []
for _ in range(3):
    began = time.perf_counter()
    omamrc.simulate(scenario)
    seconds.append(time.perf_counter() - began)
print(len(scenario.snr_db) * scenario.frames / min(seconds))
"""
WORK = {
    "strategy1": "strategies='strategy1', frames=3e6",
    "strategy1 at 0 dB": "strategies='strategy1', frames=1e7, snr_db=0",
    "Rician at 0 dB": "strategies='strategy1', frames=5e6, snr_db=0, fading='rician', rician_k=3",
    "Nakagami at 0 dB": "strategies='strategy1', frames=2e6, snr_db=0, fading='nakagami', nakagami_m=2",
    "learned at 0 dB": "strategies='learned', frames=2e6, snr_db=0",
    "a memory, in chains of 1,000": "strategies=[with_memory], chain_length=1000, frames=1024e3",
    "the same at 0 dB": "strategies=[with_memory], chain_length=1000, frames=8192e3, snr_db=0",
    "a memory, in chains of 150": "strategies=[with_memory], chain_length=150, frames=6e5",
    "a memory, in chains of 20": "strategies=[with_memory], chain_length=20, frames=4e5",
    "five strategies, in chains of 1,000": "chain_length=1000, frames=512e3, frame_correlation=0.9",
    "strategy1, in chains of 1,000": "strategies='strategy1', chain_length=1000, frames=2048e3",
}


@click.command()
@click.argument("commit")
@click.option("--only", default="", help="Only the rows that contain this text, such as 0 dB or figures.")
def main(commit: str, only: str) -> None:
    timing.hold_to_avx2()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
        trees = {commit: Path(folder), "this tree": ROOT}  # Python takes the package from its working folder

        def speeds(keys: str) -> list[float]:
            command = [sys.executable, "-c", SPEED.format(folder=str(ROOT / "benchmarks"), keys=keys)]
            return [float(subprocess.check_output(command, cwd=tree)) for tree in trees.values()]

        for name, keys in (row for row in WORK.items() if only in row[0]):
            theirs, ours = map(max, zip(*(speeds(keys) for _ in range(3)), strict=True))
            print(f"{name}: {ours:.3g} frames/s, {ours / theirs:.2f} times {commit}", flush=True)
        if only not in "omamrc figures":
            return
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
