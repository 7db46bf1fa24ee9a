"""Frames per second through `simulate`, as ratios to frame_loop.c in the same run, both on all cores.

python benchmarks/against_c.py [--seconds S] [--only TEXT] [--native] [--figure FILE]
"""

import tempfile
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

import baseline
import click
import numpy as np
import timing
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from user_protocols import PROTOCOLS

import omamrc_jax as omamrc


class Work(NamedTuple):
    strategy: str
    sources: int
    relays: int
    max_rounds: int
    snr_db: str = "-15:1:15"

    def __str__(self) -> str:
        return f"{self.strategy} ({self.sources},{self.relays},1) T_max {self.max_rounds}, {self.snr_db} dB"

    def scenario(self) -> omamrc.Scenario:
        keys = self._asdict()
        name = keys.pop("strategy")
        return omamrc.Scenario(strategies={name: PROTOCOLS.get(name, name)}, **keys)


STRATEGIES = ("strategy1", "strategy2")
SOURCES = (1, 2, 3, 4, 5, 6, 8)
RELAYS = (1, 3, 5, 8)
GRID = [Work(name, M, L, max(3, L)) for name, L, M in product(STRATEGIES, RELAYS, SOURCES)]
USERS = [Work(name, 3, 3, 3) for name in PROTOCOLS]
BY_HAND = [Work("strategy1", size, size, size) for size in (3, 5)]
OTHERS = [
    *(Work(name, 3, 3, 3) for name in ("strategy3", "reference1", "upper-bound")),
    Work("reference1", 4, 2, 3),
    *(Work("upper-bound", *size) for size in ((1, 3, 3), (2, 2, 3), (3, 5, 3), (2, 5, 4), (4, 3, 4))),
    *(Work("strategy1", size, size, size, snr_db) for size in (3, 5) for snr_db in ("0", "10")),
    Work("strategy1", 3, 3, 3, "20"),
    *(Work("strategy1", sources, 4, 6) for sources in (8, 16)),
]
THROUGH_THE_COMMAND = Work("strategy1", 3, 3, 3)
REPEATS = 3


def report(label: object, theirs: float, ours: float, compiling: str = "") -> float:
    print(f"{label!s:<60}{theirs:12.3g}{ours:12.3g}{ours / theirs:9.2f}{compiling:>11}", flush=True)
    return ours / theirs


def compare(program: Path, work: Work, seconds: float) -> float:
    scenario = work.scenario()
    is_users = work.strategy in PROTOCOLS
    compiling = (
        timing.seconds_for(scenario.replace(frames=timing.TUNED_FRAMES))
        if is_users
        else timing.compile_seconds(scenario)
    )
    for_c = baseline.calibrate(program, scenario, seconds)
    # Every run traces a user's function anew, which a short one would mostly measure.
    for_us = (
        timing.calibrate(scenario, max(seconds, 4), timing.TUNED_FRAMES)
        if is_users
        else timing.calibrate(scenario, seconds)
    )
    # In turns, so that a busy machine slows both.
    runs = [(baseline.speed(program, for_c), timing.speed_of(for_us)) for _ in range(REPEATS)]
    theirs, ours = map(median, zip(*runs, strict=True))
    return report(work, theirs, ours, f"{compiling:.1f}")


def compare_with_the_limit(folder: str, work: Work, seconds: float) -> None:
    """Time Strategy 1 against vector_limit.c, which is vectorised by hand for this one size."""
    scenario = timing.calibrate(work.scenario(), seconds)
    program = baseline.build_limit(folder, scenario)
    runs = [(baseline.limit_speed(program, scenario), timing.speed_of(scenario)) for _ in range(2 * REPEATS)]
    theirs, ours = map(median, zip(*runs, strict=True))
    report(f"{work}, against vector_limit.c", theirs, ours)


def compare_the_command(program: Path, seconds: float, cache: str) -> None:
    """Time a long run with a full cache, start-up included."""
    scenario = timing.calibrate(THROUGH_THE_COMMAND.scenario(), seconds)
    line = f"run --strategies {THROUGH_THE_COMMAND.strategy} --frames"
    timing.command_seconds(f"{line} 1", cache)
    taken = timing.command_seconds(f"{line} {20 * scenario.frames}", cache)
    theirs = baseline.speed(program, baseline.calibrate(program, scenario, 3 * seconds))
    report(
        f"omamrc run, the paper's network, {taken:.0f} s",
        theirs,
        20 * scenario.frames * len(scenario.snr_db) / taken,
    )


def print_grid(ratios: np.ndarray) -> None:
    for name, table in zip(STRATEGIES, ratios, strict=True):
        print(f"\n{name:<10}", *(f"{f'M = {sources}':>7}" for sources in SOURCES))
        for relays, row in zip(RELAYS, table, strict=True):
            print(f"{f'L = {relays}':<10}", *(f"{ratio:7.1f}" for ratio in row))
    print(
        f"\nFrom {ratios.min():.1f} to {ratios.max():.1f}; geometric mean {geometric_mean(ratios.flat):.1f}"
    )


def draw_grid(ratios: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    scale = LogNorm(1, ratios.max())
    for number, (axes, table) in enumerate(zip(figure.subplots(1, 2), ratios, strict=True), start=1):
        image = axes.imshow(table, cmap="Blues", norm=scale, aspect="auto")
        axes.set(title=f"Strategy {number}", xlabel="Sources M", ylabel="Relays L")
        axes.set_xticks(range(len(SOURCES)), map(str, SOURCES))
        axes.set_yticks(range(len(RELAYS)), map(str, RELAYS))
        for (row, column), ratio in np.ndenumerate(table):
            colour = "white" if scale(ratio) > 0.6 else "black"
            axes.text(column, row, f"{ratio:.1f}", ha="center", va="center", color=colour)
    ticks = [tick for tick in (1, 3, 10, 30, 100) if tick <= ratios.max()]
    figure.colorbar(image, ticks=ticks, format="%g", label="Times as fast as C").minorticks_off()
    figure.savefig(path, dpi=200)


@click.command()
@click.option("--seconds", default=1.0, show_default=True, help="Length of each timed run.")
@click.option(
    "--only", default="", help="Only the rows that contain this text, such as protocol or vector_limit."
)
@click.option("--native", is_flag=True, help="Use all of this CPU's instructions, and not only AVX2.")
@click.option("--figure", type=Path, help="Draw the grid as a heat map in this file.")
def main(seconds: float, only: str, native: bool, figure: Path | None) -> None:
    architecture = "x86-64-v3" if not native and timing.hold_to_avx2() else "native"
    print(timing.start_up())
    print(f"{'work':<60}{'C frames/s':>12}{'ours':>12}{'ratio':>9}{'compile s':>11}")
    with tempfile.TemporaryDirectory() as folder:
        program = baseline.build(folder, architecture)
        ratios = {work: compare(program, work, seconds) for work in (*GRID, *OTHERS) if only in str(work)}
        ratios |= {work: compare(program, work, seconds) for work in USERS if only in f"protocol {work}"}
        if only in "vector_limit" and architecture != "native":
            for work in BY_HAND:
                compare_with_the_limit(folder, work, seconds)
        if only in "omamrc run":
            compare_the_command(program, seconds, folder)
    if set(USERS) <= set(ratios):
        print(f"\nThe protocols' geometric mean is {geometric_mean(ratios[work] for work in USERS):.1f}")
    if set(GRID) <= set(ratios):
        grid = np.reshape([ratios[work] for work in GRID], (len(STRATEGIES), len(RELAYS), len(SOURCES)))
        print_grid(grid)
        if figure:
            draw_grid(grid, figure)


if __name__ == "__main__":
    main()
