"""What several test files share."""

import io
import os
import runpy
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from playing import playing
from scipy import stats

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._cli import cli
from omamrc_jax._model.sampling.draws import GROUP, Stream

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs the signals, forks or devices of POSIX")
ONLINE = ["strategy1", "strategy2", "strategy3", "reference1", "strategy1-literal"]
SIGMAS = 4.5  # a right value fails about once in 150,000 checks
ONE_LINK = {"sources": 1, "relays": 0, "max_rounds": 0, "strategies": "strategy2"}
SMALL = {"sources": 2, "relays": 2, "strategies": "strategy1", "frames": 3001}
COMMAND = [sys.executable, "-m", "omamrc_jax"]


def run(**keys):
    return omamrc.simulate(omamrc.Scenario(**keys))


def by_program(program, **keys):
    with playing(program):
        return run(**keys).rows


def standard_error(row, column):
    return (row[f"{column}_high"] - row[f"{column}_low"]) / (2 * 1.96)


def assert_proportion(measured, truth, frames):
    assert abs(measured - truth) <= SIGMAS * np.sqrt(truth * (1 - truth) / frames) + 1 / frames


def environment(**variables):
    """As a user's: no JAX variable but those given."""
    return {name: value for name, value in os.environ.items() if not name.startswith("JAX_")} | variables


def command(line, folder, *, program=COMMAND, **variables):
    return subprocess.run(
        [*program, *line.split()],
        cwd=folder,
        env=environment(**variables),
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=240,
    )


def script(text, folder, **variables):
    """Run Python in a process of its own, which may import the tests' modules."""
    (folder / "script.py").write_text(text, encoding="utf-8")
    paths = os.pathsep.join(filter(None, [str(DATA.parent), os.environ.get("PYTHONPATH")]))
    return command("script.py", folder, program=[sys.executable], PYTHONPATH=paths, **variables)


def in_process(line, folder):
    """As `command`, for a test in which the process is not the point."""
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(action="default"),
        chdir(folder),
        redirect_stdout(io.StringIO()) as printed,
        redirect_stderr(io.StringIO()) as errors,
    ):
        patch.setattr(sys, "argv", ["omamrc", *line.split()])
        status = cli.run_command()
    return subprocess.CompletedProcess(line, status, printed.getvalue(), errors.getvalue())


def scenario_of_command(line, folder):
    """The scenario that `omamrc run` would simulate."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("omamrc_jax._cli.commands.Simulation", simulation := Mock(side_effect=InterruptedError))
        with suppress(InterruptedError):
            raise omamrc.InputError(in_process(line, folder).stderr)
    return simulation.call_args.args[0]


def draws_of(scenario):
    """The run's own, with the frames first."""
    randomness, room = assemble(scenario).randomness, -(-scenario.frames // GROUP) * GROUP
    if scenario.chain_length:
        return _draws_of_chains(randomness, scenario.frames // scenario.chain_length)
    inputs = randomness.inputs(Stream.REPORT, 0, scenario.frames, room)
    drawn = jax.jit(lambda inputs: randomness.sampler.draw(inputs, 0, room))(inputs)
    return jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), -1, 0)[: scenario.frames], drawn)


def _draws_of_chains(randomness, count):
    """Those of the counted frames of up to 256 chains, step by step."""
    shape, sampler, inputs, *_ = randomness.chains(randomness.sampler, keeps_history=False)
    steps = range(1 + shape.span)
    inputs, last, drawn = (
        inputs(Stream.REPORT, range(GROUP), steps, len(steps)),
        np.zeros(sampler.carry_shape(GROUP), "f4"),
        [],
    )
    step = jax.jit(sampler.step)
    for number in steps:
        draws, last = step(inputs, np.int32(number), last)
        drawn.append(jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), -1, 0)[:count], draws))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *drawn[-shape.length :])


def random_channels(seed, frames, sources, relays, *, grid=False):
    """Mutual informations over a spread of SNRs; on a grid they are full of exact ties."""
    generator = np.random.default_rng(seed)
    snr = 10 ** generator.uniform(-0.4, 0.7, (frames, 1, 1))
    information = np.log2(1 + snr * generator.exponential(size=(frames, sources + relays, relays + 1)))
    return (np.round(information * 4) / 4 if grid else information).astype(np.float32)


def members(flags):
    return frozenset(np.flatnonzero(flags).tolist())


def example(name):
    """An example's names, without running its main part."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def nearly(rows, rel, abs=None):
    return [
        {name: cell if isinstance(cell, str) else pytest.approx(cell, rel, abs) for name, cell in row.items()}
        for row in rows
    ]


def own_numbers(row, *others):
    """A row without the columns that depend on what else was run."""
    return {
        column: value
        for column, value in row.items()
        if "shortfall" not in column and column not in ("compare_to", *others)
    }


def assert_covers(hits, most=0.98):
    """Near 95%: a discrete count cannot be exact, so up to `most` passes."""
    low, high = stats.binomtest(int(sum(hits)), len(hits)).proportion_ci(0.9999)
    assert high >= 0.95 and low <= most


def _marked(cases, mark):
    return [pytest.param(*(case if isinstance(case, tuple) else (case,)), marks=mark) for case in cases]


def first_is_quick(cases):
    """The same parameters, of which `make test` runs only the first."""
    return [cases[0], *_marked(cases[1:], pytest.mark.slow)]


def exhaustive(cases):
    """The same parameters, which only `make test-full` runs."""
    return _marked(cases, pytest.mark.exhaustive)


def then_exhaustive(cases, first=1):
    """The same parameters, of which only `make test-full` runs more than the `first` so many."""
    return [*cases[:first], *exhaustive(cases[first:])]
