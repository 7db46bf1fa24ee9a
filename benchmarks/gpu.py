"""What XLA's GPU compiler makes of the default run, and how fast the host can feed a card.

python benchmarks/gpu.py [--card NAME] [--fused]      # nothing runs on a GPU
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import Mock, patch

import cards
import click
import jax
import jax.numpy as jnp
import numpy as np

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembly import assemble
from omamrc_jax._engine import kernels, tallying
from omamrc_jax._xla.compilation import Recipe, lowered

SCENARIO = omamrc.Scenario()
CELLS = SCENARIO.frames * len(SCENARIO.snr_db)
PLAIN_FRAMES = 2**18


def plain_vmap(card: str) -> Any:
    """Strategy 1 at one SNR, as the manual's building blocks have it."""

    def play(information: jax.Array) -> Any:
        state = omamrc.start(information)
        for _ in range(SCENARIO.max_rounds):
            state = omamrc.step(state, omamrc.strategy1(state.known))
        return state.decoded, state.rounds

    def totals(snr: jax.Array, gains: jax.Array) -> Any:
        return jax.tree.map(jnp.sum, jax.vmap(play, -1)(omamrc.mutual_information(snr * gains)))

    there = jax.sharding.SingleDeviceSharding(cards.device(card))
    return jax.jit(totals).lower(
        *(jax.ShapeDtypeStruct(shape, "f4", sharding=there) for shape in ((), (6, 4, PLAIN_FRAMES)))
    )


def report(name: str, program: Any, card: str, passes: int) -> float:
    """Print a row, and give the CPU seconds of compiling."""
    with tempfile.TemporaryDirectory() as dump:
        began = time.process_time()
        executable = program.compile({"xla_dump_to": dump})
        seconds = time.process_time() - began
        spilled = cards.spilled_bytes(Path(dump), card)
    whole = cards.read(executable)
    [each_pass] = whole.waiting or [whole]
    total = (whole if whole.waiting else cards.Pass()).plus(each_pass, passes)
    waits = passes + 1 if whole.waiting else 0
    print(
        f"{name:<14}{total.launches:10,}{waits:7,}{total.written / 1e9:12.1f}{spilled:15,}{seconds:11.1f}",
        flush=True,
    )
    return seconds


def host_ceiling(card: str, frames: int = 10**10) -> float:
    """Frames a second through `simulate`, each strategy's counted, with kernels that return at once."""

    def at_once(build: Callable[..., Any], *description: Any) -> Callable[..., Any]:
        kernel = build(*description)
        is_read = build is tallying.Tallying.kernel
        shapes = jax.eval_shape(kernel.function, kernel.own, kernel.common) if is_read else None
        results = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return lambda *_: results

    with cards.in_place_of_a_run(
        card,
        lambda recipes, *_, **__: jax.tree.map(
            lambda each: at_once(each.build, *each.arguments),
            recipes,
            is_leaf=lambda each: isinstance(each, Recipe),
        ),
    ):
        began = time.perf_counter()
        rows = omamrc.simulate(SCENARIO.replace(frames=frames), progress=False).rows
        return len(rows) * frames / (time.perf_counter() - began)


@click.command()
@click.option("--card", type=click.Choice(list(cards.CARDS)), default="A100", show_default=True)
@click.option("--fused", is_flag=True, help="The kernels of a workload long enough to repay fusion.")
def main(card: str, fused: bool) -> None:
    if not cards.COMPILER.is_dir():
        raise click.ClickException("XLA's GPU compiler is missing; run: make .venv/cuda")
    assembly = assemble(SCENARIO)
    places = np.arange(len(SCENARIO.snr_db))
    workload = assembly.workload()
    points = assembly.points(places, [[(1.0,) * 3] * len(SCENARIO.strategies)] * len(places))
    shape, recipes = cards.kernels(workload, points, card, np.inf if fused else 0)
    plain_vmap(card).compile()  # so that no row pays for starting the compiler

    print(f"{card}, JAX {jax.__version__}: {SCENARIO.frames:,} frames at each of {len(places)} SNRs")
    print(
        f"{'kernel':<14}{'launches':>10}{'waits':>7}{'GB written':>12}{'bytes spilled':>15}{'compile s':>11}"
    )
    plain = report("plain vmap", plain_vmap(card), card, -(-CELLS // PLAIN_FRAMES))
    ours = 0.0
    for build, description, _ in recipes:
        loop = Mock(wraps=kernels.over_table)
        with patch.object(kernels, "over_table", loop), patch.object(tallying, "over_table", loop):
            program = lowered(build(*description), [cards.device(card)])
        games = [
            name for name, game in zip(workload.names, workload.scorers, strict=True) if game in description
        ]
        cells = -(-SCENARIO.frames // shape.block) * (1 if build is kernels.draw_kernel else len(places))
        name = games[0] if games else build.__name__.removesuffix("_kernel")
        ours += report(
            name, program, card, -(-cells // (loop.call_args.kwargs.get("width") or loop.call_args.args[4]))
        )
    print(f"All compile in {ours / plain:.1f} times the time of plain vmap.")
    print(f"The host can feed {host_ceiling(card):.2g} frames/s.")


if __name__ == "__main__":
    main()
