"""Many sizes against frame_loop.c, to find the slowest. It fails if a row is below its floor.

python benchmarks/scans.py fusion|search [--only TEXT] [--edge]
"""

import tempfile
from collections.abc import Iterator
from itertools import count, product

import baseline
import click
import jax
import timing
from against_c import Work, compare

from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._engine.packing import Packing
from omamrc_jax._schedulers.catalogue import BUILT_IN
from omamrc_jax._xla.frames_last import shared
from omamrc_jax._xla.fusion import fused

FLOORS = {"fusion": 1, "search": 3}
UNLIKE_C = ("lookahead", "learned")  # shown against C's search, which does other work, so they have no floor


def is_fused(work: Work) -> bool:
    """Whether the first function that plays a frame becomes one loop."""
    assembly = assemble(work.scenario())
    workload = assembly.workload()
    setting = jax.tree.map(lambda part: part[0], assembly.settings)
    play = (
        workload.scorers[0].tuning.shortcuts[0].play
        if workload.scorers[0].tuning.shortcuts
        else workload.scorers[0].tuning.play
    )

    def words(inputs: object, setting: object) -> jax.Array | None:
        draws = workload.sampler.draw(inputs, 0, 256)
        return fused(lambda *given: Packing(workload.maxima).pack(play((), *given)), shared(setting), draws)

    return jax.eval_shape(words, workload.inputs(0, 0, 0, 0), setting) is not None


def fusable(name: str, rounds: int, edge: bool) -> Iterator[Work]:
    """Each size that is fused, and the next in M and in L. `edge` leaves out the smaller L."""
    outside = 9  # the fewest relays that are not fused, which falls as the sources grow
    for sources in count(1):
        while outside and not is_fused(Work(name, sources, outside - 1, rounds)):
            outside -= 1
        yield from (
            Work(name, sources, relays, rounds) for relays in range(max(outside - 1, 0) * edge, outside + 1)
        )
        if not outside or sources == 8:
            return


@click.command()
@click.argument("scan", type=click.Choice(list(FLOORS)))
@click.option("--seconds", default=0.1, show_default=True, help="Length of each timed run.")
@click.option("--only", multiple=True, help="Only these strategies.")
@click.option("--rounds", multiple=True, type=int, help="Only these T_max.")
@click.option("--edge", is_flag=True, help="Of the fused sizes, only the largest.")
def main(scan: str, seconds: float, only: tuple[str, ...], rounds: tuple[int, ...], edge: bool) -> None:
    architecture = "x86-64-v3" if timing.hold_to_avx2() else "native"
    print(timing.start_up())
    works = (
        (Work("upper-bound", *size) for size in product(range(1, 5), range(6), rounds or range(2, 5)))
        if scan == "search"
        else (
            work for pair in product(only or BUILT_IN, rounds or range(1, 7)) for work in fusable(*pair, edge)
        )
    )
    with tempfile.TemporaryDirectory() as folder:
        program = baseline.build(folder, architecture)
        ratios = {work: compare(program, work, seconds) for work in works}
    ratios = {work: ratio for work, ratio in ratios.items() if work.strategy not in UNLIKE_C} or ratios
    slowest = min(ratios, key=ratios.__getitem__)
    print(f"The slowest of {len(ratios)} is {slowest}, at {ratios[slowest]:.1f} times C.")
    if ratios[slowest] < FLOORS[scan]:
        raise click.ClickException(f"that is below the floor of {FLOORS[scan]}")


if __name__ == "__main__":
    main()
