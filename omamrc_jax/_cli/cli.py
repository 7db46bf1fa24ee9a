"""The flags of the `omamrc` command, and its reports of errors. `commands` does the work."""

import gc
import os
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .._errors import InputError
from . import output
from .flags import Command, scenario_flags
from .interruption import Stopped, exit_now, in_background, watch_signals

_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 110}


def _commands() -> Any:
    """Import the commands, late, since JAX takes longer to load than `--help` may."""
    return in_background(lambda: import_module(".commands", __package__))


def _turn_cache_off(_context: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if wanted:
        os.environ["OMAMRC_CACHE"] = "off"


_cache_flag = click.option(
    "--no-cache",
    is_flag=True,
    expose_value=False,
    callback=_turn_cache_off,
    help="Neither read nor write the cache of compiled kernels.",
)
_results_flag = click.option(
    "--out", multiple=True, type=Path, help="Write a .csv, .json, .mat or .tex file; may be repeated."
)
_effort_flag = click.option(
    "--effort",
    default="1",
    show_default=True,
    metavar="X",
    help="Multiplies the work; 2 takes about twice as long.",
)


@click.group(context_settings=_SETTINGS)
@click.version_option(__version__, prog_name="omamrc")
def omamrc() -> None:
    """Simulate cooperative HARQ scheduling in a multi-source multi-relay network."""


@omamrc.command(cls=Command)
@scenario_flags
@_results_flag
@click.option("--checkpoint", type=Path, help="Save the progress in this file, and resume from it.")
@click.option("--distributed", is_flag=True, help="Join the other processes started by srun or mpirun.")
@click.option("--coordinator", metavar="HOST:PORT", help="The address of process 0, in a run of several.")
@click.option(
    "--num-processes",
    type=click.IntRange(min=1),
    metavar="N",
    help="Without srun or mpirun: the number of processes.",
)
@click.option(
    "--process-id", type=int, metavar="I", help="Without srun or mpirun: this one's number, from 0."
)
@_cache_flag
def run(
    scenario: Path | None,
    out: tuple[Path, ...],
    checkpoint: Path | None,
    distributed: bool,
    coordinator: str | None,
    num_processes: int | None,
    process_id: int | None,
    **flags: object,
) -> None:
    """Simulate a scenario, and print or save the result.

    SCENARIO is a TOML file, or a JSON result to run again. Flags override it, and lists take commas.
    """
    address = (coordinator, num_processes, process_id)
    if coordinator and not distributed and num_processes is None:
        raise InputError(
            "--coordinator, --num-processes and --process-id: give all three, or add --distributed"
        )
    cluster = address if distributed or any(part is not None for part in address) else None
    _commands().run(scenario, flags, out, checkpoint, cluster)


@omamrc.command(cls=Command)
@click.argument("results", metavar="RESULT...", nargs=-1, required=True, type=Path)
@click.option(
    "--out", multiple=True, type=Path, help="Write a .png, .pdf, .svg or .eps file.  [RESULT as .png]"
)
@click.option(
    "--metric", default="throughput", show_default=True, help="The column to draw; outages get a log axis."
)
@click.option(
    "--x",
    metavar="KEY",
    help="The horizontal axis; frame draws the history of chains.  [the SNR if it varies, else a varied key]",
)
def plot(results: tuple[Path, ...], out: tuple[Path, ...], metric: str, x: str | None) -> None:
    """Draw one or more results (.csv or .json)."""
    in_background(partial(_commands().draw, results, out, metric, x))


@omamrc.command(cls=Command)
@click.argument("result", type=Path)
@click.option("--metric", help="The column to read.  [throughput; common_outage for --diversity]")
@click.option("--at", metavar="VALUES", help="Give the SNR at which the metric reaches each value.")
@click.option(
    "--over",
    metavar="CURVE",
    help="With --at: give the gain in dB over this curve, such as reference1 or relays=0.",
)
@click.option("--diversity", is_flag=True, help="Give the diversity order.")
@click.option(
    "--between", metavar="DB,DB", help="Measure the diversity order between these two SNRs.  [the top 5 dB]"
)
def read(result: Path, **flags: object) -> None:
    """Read SNRs, gains in dB and diversity orders off a result."""
    in_background(partial(_commands().read, result, **flags))


@omamrc.command(cls=Command)
@click.argument("results", metavar="RESULT...", nargs=-1, required=True, type=Path)
@_results_flag
def merge(results: tuple[Path, ...], out: tuple[Path, ...]) -> None:
    """Pool JSON results that differ only in seed and frames."""
    in_background(partial(_commands().pool, results, out))


@omamrc.command(cls=Command)
@click.option("--frames", default="1e6", show_default=True, metavar="N", help="Frames at each SNR.")
@click.option(
    "--out", default="figures", show_default=True, type=Path, metavar="DIR", help="The folder to write to."
)
@_cache_flag
def figures(frames: str, out: Path) -> None:
    """Write the paper's three results as PNG, PDF and CSV."""
    in_background(partial(_commands().figures, out, frames))


@omamrc.command(cls=Command)
@click.option("--out", required=True, type=Path, help="The policy file to write (.npz).")
@_effort_flag
@click.option(
    "--any-network",
    is_flag=True,
    help="Train on many random networks, and not on the scenario; this made the strategy learned.",
)
@scenario_flags
@_cache_flag
def train(scenario: Path | None, out: Path, effort: str, any_network: bool, **flags: object) -> None:
    """Train a scheduler for a scenario, and evaluate it.

    The evaluation uses new frames, and --frames sets how many.
    """
    in_background(partial(_commands().train_and_evaluate, scenario, flags, out, effort, any_network))


@omamrc.command(cls=Command)
@click.option(
    "--out",
    multiple=True,
    type=Path,
    help="A .csv, .mat or .tex table, or a .png, .pdf, .svg or .eps heat map.",
)
@click.option(
    "--metric",
    default="throughput",
    show_default=True,
    help="What the heat map shows: throughput or common_outage.",
)
@scenario_flags
@_cache_flag
def sensitivity(scenario: Path | None, out: tuple[Path, ...], metric: str, **flags: object) -> None:
    """Measure how throughput and outage change with each link's SNR.

    It measures the first strategy of the scenario.
    """
    in_background(partial(_commands().measure_slopes, scenario, flags, out, metric))


@omamrc.command(cls=Command)
@click.option(
    "--over",
    multiple=True,
    metavar="KEY=VALUES",
    help="What to change: a range such as alpha=0.1..1, or choices such as rates=1,2; may be repeated. "
    "Or relay_positions, power_db or both, for a gradient ascent of the throughput.  [relay_positions]",
)
@click.option(
    "--maximize", metavar="COLUMN", help="A column, or a function of a row as mine.py:name.  [throughput]"
)
@click.option("--minimize", metavar="COLUMN", help="The same, to be made small.")
@click.option(
    "--limit",
    "limits",
    multiple=True,
    metavar="COLUMN=VALUE",
    help="The greatest allowed value, as in outage_s1=0.01; or least..greatest, where one may be left out. "
    "May be repeated.",
)
@click.option(
    "--out",
    multiple=True,
    type=Path,
    help="The .toml scenario to write, or a .png, .pdf, .svg or .eps figure.",
)
@click.option(
    "--min-distance",
    metavar="D",
    help="In an ascent: the least distance from a relay to any other node.  "
    "[the smaller of the present one and a tenth of the sources' mean distance to the destination]",
)
@click.option(
    "--starts",
    default=8,
    show_default=True,
    metavar="N",
    help="How widely to look: the number of ascents, or a search's population for each number.",
)
@_effort_flag
@scenario_flags
@_cache_flag
def optimize(
    scenario: Path | None,
    over: tuple[str, ...],
    maximize: str | None,
    minimize: str | None,
    limits: tuple[str, ...],
    out: tuple[Path, ...],
    min_distance: str | None,
    starts: int,
    effort: str,
    **flags: object,
) -> None:
    """Find the numbers that give the best value of a column, within some limits.

    The scenario must have one SNR. --frames sets the fewest new frames that compare the old and new designs.
    """
    options = {
        "over": over,
        "maximize": maximize,
        "minimize": minimize,
        "limits": limits,
        "min_distance": min_distance,
        "starts": starts,
        "effort": effort,
    }
    in_background(partial(_commands().design, scenario, flags, out, options))


@omamrc.command(cls=Command)
@click.argument("kinds", metavar="[KIND]...", nargs=-1)
@_cache_flag
def check(kinds: tuple[str, ...]) -> int:
    """Test that this device computes the right numbers, and time it.

    Each kind of work is compared with the plain program on the CPU. That takes up to five minutes, and the
    output is what a bug report needs. Name some kinds, as they are printed, to try only those.
    """
    from .._checking.report import check_device, stop_workers  # with no JAX, so the cards stay free

    try:
        return 0 if in_background(partial(check_device, kinds, output.say)) else 1
    finally:
        stop_workers()


def run_command() -> int:
    """Run the command that the arguments name, and give its exit status."""
    warnings.showwarning = lambda message, *_, **__: output.one_line("warning", message)
    try:
        status = omamrc.main(standalone_mode=False) or 0
        if output.failures:
            raise InputError(f"the output could not be printed: {output.failures[0].strerror}")
    except click.exceptions.NoArgsIsHelpError as error:
        output.say(error.format_message())
        return 0
    except (click.ClickException, InputError) as error:
        output.one_line("error", error.format_message() if isinstance(error, click.ClickException) else error)
        return 2
    except Stopped as stop:
        return stop.status
    return status


def main() -> None:
    output.tolerate_any_character()
    watch_signals()
    gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
    if status := run_command():
        exit_now(status)
    gc.freeze()  # or leaving would take a last, slow collection
