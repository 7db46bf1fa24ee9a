"""The bytes that the `gpu` program would move on a card. Nothing runs on a GPU.

XLA's GPU compiler gives the bytes of one pass of each loop. The passes come from a real run of the same
program on the CPU, so all 10^6 frames take some minutes. With `--played`, fewer are played, and the
frames of each loop are scaled up before they are divided into passes.

python benchmarks/gpu.py [--card NAME] [--job short|long] [--played N] [KEY=VALUE ...]
"""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import DEFAULT, patch

import cards
import click
import jax
import jax.numpy as jnp
import numpy as np
import traffic

import omamrc_jax as omamrc
from omamrc_jax._engine import counter, dispatching, kernels, tallying
from omamrc_jax._engine.interface import Job
from omamrc_jax._engine.sizes import POINTS
from omamrc_jax._engine.traffic import is_worth_gathering
from omamrc_jax._xla import compilation, devices

LAUNCH_SECONDS = 4e-6  # both are rules of thumb
WAIT_SECONDS = 15e-6
PLAIN_FRAMES = 2**18
JOBS = {"short": None, "long": Job(POINTS, 10**6, np.inf)}  # what the engine is told to expect


class Row(NamedTuple):
    """What one kernel does in a whole run."""

    name: str
    total: traffic.Pass
    waits: int
    spilled: int
    compile_seconds: float


def plain_vmap(card: str) -> jax.stages.Lowered:
    """Lower Strategy 1 at one SNR, as the manual's building blocks have it."""

    def play(information: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = omamrc.start(information)
        for _ in range(3):
            state = omamrc.step(state, omamrc.strategy1(state.known))
        return state.decoded, state.rounds

    def totals(snr: jax.Array, gains: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.tree.map(jnp.sum, jax.vmap(play, -1)(omamrc.mutual_information(snr * gains)))

    there = jax.sharding.SingleDeviceSharding(cards.device(card))
    shapes = [jax.ShapeDtypeStruct(shape, "f4", sharding=there) for shape in ((), (6, 4, PLAIN_FRAMES))]
    return jax.jit(totals).lower(*shapes)


@contextmanager
def noting_gathered(note: Callable[[str, int, int], None], names: dict[int, str]) -> Iterator[None]:
    """Have each gathering loop call `note(scheme, stage, frames)` as it runs."""
    played_again = kernels._played_again
    over_flagged = kernels.over_flagged

    def noting_stage(signature: Any, play: Any, stage: Any, *others: Any) -> jax.Array:
        def noting_loop(flags: jax.Array, *arguments: Any) -> Any:
            jax.debug.callback(partial(note, names[id(stage.play)], stage.operations), flags.sum())
            return over_flagged(flags, *arguments)

        with patch.object(kernels, "over_flagged", noting_loop):
            return played_again(signature, play, stage, *others)

    with patch.object(kernels, "_played_again", noting_stage):
        yield


def gathered_frames(scenario: omamrc.Scenario, frames: int) -> dict[str, list[float]]:
    """Run the `gpu` program on the CPU, and give the points at which each stage gathers a mean frame."""
    workload, points = cards.job_of(scenario)
    gathers = [is_worth_gathering(scorer) for scorer in workload.scorers]
    if not any(gathers):
        return {}
    points = points._replace(playing=points.playing & np.c_[gathers])  # the others need not play
    found: dict[str, dict[int, int]] = defaultdict(lambda: defaultdict(int))

    def note(name: str, stage: int, count: int) -> None:
        found[name][stage] += int(count)

    names = {
        id(stage.play): name
        for name, scorer in zip(workload.names, workload.scorers, strict=True)
        for stage in scorer.tuning.stages
    }
    with patch.dict("os.environ", OMAMRC_PROGRAM="gpu", OMAMRC_CACHE="off"), noting_gathered(note, names):
        counter.Counter(workload).total(points, 0, 0, frames)
    return {name: [stages[each] / frames for each in sorted(stages)] for name, stages in found.items()}


def lowered_with_widths(
    spec: compilation.KernelSpec, card: str
) -> tuple[jax.stages.Lowered, list[int], list[int]]:
    """Lower a kernel, and give the blocks of a pass of its table, and the frames of each gathering pass."""
    blocks = []
    frames = []
    over_table = kernels.over_table
    over_flagged = kernels.over_flagged

    def noting_table(body: Any, start: Any, merge: Any, columns: Any, width: int, data: Any) -> Any:
        blocks.append(width)
        return over_table(body, start, merge, columns, width, data)

    def noting_flagged(flags: jax.Array, size: int, *others: Any) -> Any:
        frames.append(size)
        return over_flagged(flags, size, *others)

    with ExitStack() as stack:
        for module in (kernels, tallying):
            stack.enter_context(patch.object(module, "over_table", noting_table))
        stack.enter_context(patch.object(kernels, "over_flagged", noting_flagged))
        return compilation.lowered(spec.build(*spec.arguments), [cards.device(card)]), blocks, frames


def compiled_for(card: str, program: jax.stages.Lowered) -> tuple[traffic.Pass, int, float]:
    """Return the counts of one call, the bytes that a thread spills, and the CPU seconds of compiling."""
    with tempfile.TemporaryDirectory() as dump:
        began = time.process_time()
        executable = program.compile({"xla_dump_to": dump})
        seconds = time.process_time() - began
        return traffic.count(executable), cards.spilled_bytes(Path(dump), card), seconds


def dispatch_lengths(scenario: omamrc.Scenario, card: str, job: str) -> list[int]:
    """Return the frames of each launch that the engine makes on this card."""
    lengths = []

    def dispatch(_: object, __: object, frames: dispatching.FrameRange) -> None:
        lengths.append(frames.stop - frames.start)

    workload, points = cards.job_of(scenario)
    with (
        cards.in_place_of_a_run(card, lambda specs, *_, **__: specs),
        patch.multiple(
            dispatching.Dispatcher, dispatch=dispatch, find_offsets=DEFAULT, verify_against_plain=DEFAULT
        ),
        patch.object(counter.Counter, "_added"),
        patch.object(counter, "_padded"),
    ):
        list(counter.Counter(workload, JOBS[job]).count(points, 0, 0, scenario.frames))
    return lengths


def rows_of(
    scenario: omamrc.Scenario, card: str, job: str, gathered: dict[str, list[float]]
) -> Iterator[Row]:
    """Count every kernel over all the launches of a run."""
    workload, points = cards.job_of(scenario)
    sizes, specs = cards.kernels(workload, points, card, JOBS[job])
    lengths = dispatch_lengths(scenario, card, job)
    for spec in specs:
        names = [
            name
            for name, each in zip(workload.names, workload.scorers, strict=True)
            if each in spec.arguments
        ]
        is_draw = spec.build is kernels.draw_kernel
        [name] = names or ["draws" if is_draw else "counting"]
        program, table_widths, gathering_widths = lowered_with_widths(spec, card)
        call, spilled, seconds = compiled_for(card, program)
        total = traffic.Pass()
        waits = 0
        for frames in lengths:
            blocks = ceil(frames / sizes.block)
            # A table before the last prepares each block once, for all points.
            items: list[float] = [blocks] * len(table_widths)
            items[-1:] = [each * (1 if is_draw else len(scenario.snr_db)) for each in items[-1:]]
            items += [frames * share for share in gathered.get(name, [])]
            total = total.plus(call)
            for body, count, width in zip(call.waiting, items, table_widths + gathering_widths, strict=True):
                total = total.plus(body, ceil(count / width))
                waits += ceil(count / width) + 1
        yield Row(name, total, waits, spilled, seconds)


def report(scenario: omamrc.Scenario, card: str, job: str, gathered: dict[str, list[float]]) -> None:
    print(f"\n{card}, {job} job, in {len(dispatch_lengths(scenario, card, job))} launches of the engine")
    print(f"{'kernel':<14}  launches   waits   GB read  GB written  bytes spilled  compile s")
    rows = []
    for row in rows_of(scenario, card, job, gathered):
        rows.append(row)
        counts = f"{row.total.launches:10,}{row.waits:8,}"
        counts += f"{row.total.read / 1e9:10.1f}{row.total.written / 1e9:12.1f}"
        print(f"{row.name:<14}{counts}{row.spilled:15,}{row.compile_seconds:11.1f}", flush=True)

    moved = sum(row.total.read + row.total.written for row in rows)
    overhead = sum(LAUNCH_SECONDS * row.total.launches + WAIT_SECONDS * row.waits for row in rows)
    seconds = moved / devices.bytes_a_second(card) + overhead
    frames = scenario.frames * len(scenario.snr_db) * len(scenario.strategies)
    compiling = sum(row.compile_seconds for row in rows) / compiled_for(card, plain_vmap(card))[2]
    print(f"All move {moved / 1e9:.0f} GB, and compile in {compiling:.1f} times the time of plain vmap.")
    print(f"Estimate: {frames / seconds:.2g} frames/s; launches and waits take {overhead / seconds:.0%}.")


@click.command()
@click.argument("keys", nargs=-1)
@click.option("--card", "names", multiple=True, type=click.Choice(list(cards.CARDS)), default=("T4", "A100"))
@click.option("--job", "jobs", multiple=True, type=click.Choice(list(JOBS)), default=tuple(JOBS))
@click.option("--played", type=float, help="The frames to play on the CPU.  [all]")
def main(keys: tuple[str, ...], names: tuple[str, ...], jobs: tuple[str, ...], played: float | None) -> None:
    if not cards.COMPILER.is_dir():
        raise click.ClickException("XLA's GPU compiler is missing; run: make .venv/cuda")
    scenario = omamrc.Scenario(**dict(key.split("=") for key in keys))
    if scenario.vary or scenario.rate_choices or len(scenario.snr_db) > POINTS:
        raise click.ClickException(f"only one sweep of up to {POINTS} SNRs can be counted")
    print(f"JAX {jax.__version__}: {scenario.frames:,} frames at each of {len(scenario.snr_db)} SNRs")
    gathered = gathered_frames(scenario, int(played or scenario.frames))
    for name, stages in gathered.items():
        print(f"The stages of {name} gather", *(f"{each / len(scenario.snr_db):.1%}" for each in stages))
    for card in names:
        plain_vmap(card).compile()  # so that no row pays for starting the compiler
        for job in jobs:
            report(scenario, card, job, gathered)


if __name__ == "__main__":
    main()
