"""The work of each command, once its flags are parsed."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._assembly.policy_files import save_policy
from .._design.sensitivity import sensitivity
from .._errors import InputError, parsed
from .._files import FIGURE_SUFFIXES, check_writable, expanded, written_as
from .._names import resolve
from .._results.design import Design
from .._results.formats.scenario_files import load_scenario, write_scenario
from .._results.merging import merge
from .._results.result import RESULT_SUFFIXES, Result, load_result
from .._results.slopes import METRICS, SLOPE_SUFFIXES
from .._runs import cluster
from .._runs.simulation import Simulation
from .._scenario.scenario import Scenario, check_is_single, overridden, under_strategy1
from .._scenario.spelling import TAKE_TABLES
from .flags import NONE, joined_table
from .interruption import Stopped, in_background, watch_signals
from .output import is_watched, say
from .reading import readings_table
from .user_code import function_or_name, names_code, with_functions

Flags = Mapping[str, Any]


def _scenario(path: Path | None, flags: Flags) -> Scenario:
    given = {
        key: None if value in (*NONE, ("none",)) else value
        for key, value in flags.items()
        if value not in (None, ())
    }
    if given.get("parameters"):
        given["parameters"] = ",".join(flags["parameters"])
    given |= {key: joined_table(key, flags[key]) for key in TAKE_TABLES if given.get(key)}
    if names_code(flags.get("strategies")):
        given["strategies"] = with_functions(flags["strategies"])
    return load_scenario(path, **given) if path else overridden({}, given)


def _check_outputs(out: Sequence[Path], suffixes: Sequence[str]) -> None:
    for file in out:
        check_writable(file, suffixes)


def _announce(paths: Sequence[Path]) -> None:
    say(f"wrote {', '.join(str(written_as(path)) for path in paths)}")


def _deliver(
    summary: object, out: Sequence[Path], save: Callable[[Path], object], *, always: bool = False
) -> None:
    """Write the files before any printing. If one cannot be written, the numbers still reach the screen."""
    written = []
    failures = []
    for path in out:
        try:
            save(path)
            written.append(path)
        except Exception as error:  # even a fault of ours must not cost the other files
            failures.append(error)
    if failures or always or not out:
        say(summary)
    for path in written:
        _announce([path])
    if failures:
        raise failures[0]


def _plot(*arguments: Any, **options: Any) -> None:
    from .._plots.plotting import plot  # `run` does not wait for matplotlib

    plot(*arguments, **options)


def _join(place: cluster.Place) -> None:
    advice = "all must start together, reach that address, and have their own id and the same count"
    say(f"joining as {place}; {advice}", err=True)  # as JAX may abort with no word that helps
    try:
        in_background(lambda: cluster.join(place), cluster.JOIN_SECONDS)
    except TimeoutError:
        raise InputError(
            f"--distributed: {place} could not join in {cluster.JOIN_SECONDS} s; {advice}"
        ) from None
    watch_signals()  # JAX has just taken SIGTERM for itself


def run(
    path: Path | None,
    flags: Flags,
    out: Sequence[Path],
    checkpoint: Path | None,
    address: tuple[str | None, int | None, int | None] | None,
) -> None:
    if checkpoint and expanded(checkpoint).resolve() in [
        expanded(file).resolve() for file in out if file.suffix.lower() != ".json"
    ]:
        raise InputError(f"checkpoint: {checkpoint} is also the output; give it a file of its own")
    # A user's code may start JAX, which must join first.
    early = None if names_code(flags.get("strategies")) else _scenario(path, flags)
    if address:
        _join(cluster.find_place(*address))
    scenario = early or in_background(lambda: _scenario(path, flags))

    in_background(lambda: cluster.on_leader(lambda: _check_outputs(out, RESULT_SUFFIXES)))
    simulation = in_background(lambda: Simulation(scenario, checkpoint))
    if simulation.is_leader and (out or is_watched() or not simulation.device.startswith("cpu")):
        say(f"running on {simulation.device}", err=not out)  # a piped table stays alone
    try:
        result = in_background(lambda: simulation.run(progress=True))
    except Stopped:
        if simulation.is_leader:
            _keep_partial(simulation, out, checkpoint)
        raise
    if simulation.is_leader:
        _deliver(result, out, result.save)
    if simulation.checkpoint_error:
        raise simulation.checkpoint_error


def _keep_partial(simulation: Simulation, out: Sequence[Path], checkpoint: Path | None) -> None:
    simulation.save_checkpoint()
    result = simulation.result()
    advice = f"; the same command resumes from {checkpoint}" if checkpoint else ""
    say(f"\nstopped{advice if simulation.record.points else ''}", err=True)
    if result.rows:  # an unfinished result never replaces an earlier one
        partial = [
            file.with_stem(f"{file.stem}.partial") if expanded(file).exists() else file for file in out
        ]
        _deliver(result, partial, result.save)


def draw(paths: Sequence[Path], out: Sequence[Path], metric: str, x: str | None) -> None:
    out = out or [paths[0].parent / f"{paths[0].stem}.png"]
    _check_outputs(out, FIGURE_SUFFIXES)
    _plot(paths, *out, metric=metric, x=x)
    _announce(out)


def read(path: Path, **flags: Any) -> None:
    say(readings_table(load_result(path), **flags))


def pool(paths: Sequence[Path], out: Sequence[Path]) -> None:
    _check_outputs(out, RESULT_SUFFIXES)
    result: Result = merge(paths)
    _deliver(result, out, result.save)


def figures(folder: Path, frames: str) -> None:
    from .._runs.paper import write_figures

    for paths in write_figures(folder, frames):
        _announce(paths)


def train_and_evaluate(path: Path | None, flags: Flags, out: Path, effort: str, any_network: bool) -> None:
    from .._training.evaluation import evaluation
    from .._training.training import train, train_for_any_network  # `run` does not wait for optax

    scenario = _scenario(path, flags)
    check_is_single(scenario, "train")
    check_writable(out, (".npz",))
    scenario = under_strategy1(scenario, "train")
    policy = (
        train_for_any_network(effort=effort, seed=scenario.seed)
        if any_network
        else train(scenario, effort=effort)
    )
    save_policy(policy, out)
    _announce([out])
    say(evaluation(scenario, policy))


def measure_slopes(path: Path | None, flags: Flags, out: Sequence[Path], metric: str) -> None:
    scenario = _scenario(path, flags)
    _check_outputs(out, (*SLOPE_SUFFIXES, *FIGURE_SUFFIXES))
    metric = parsed("metric", resolve, metric, METRICS)
    slopes = sensitivity(scenario)
    _deliver(
        slopes,
        out,
        lambda file: (
            slopes.save(file) if file.suffix.lower() in SLOPE_SUFFIXES else _plot(slopes, file, metric=metric)
        ),
    )


def design(path: Path | None, flags: Flags, out: Sequence[Path], options: Flags) -> None:
    from .._design.optimization import optimize
    from .._design.search.goals import limit_of_text
    from .._design.search.space import is_table

    goals: dict[str, Any] = {key: function_or_name(key, options[key]) for key in ("maximize", "minimize")}
    limits = map(limit_of_text, options["limits"])
    goals["limits"] = [(function_or_name("limits", subject), bounds) for subject, bounds in limits]
    scenario = _scenario(path, flags)
    is_search = is_table(options["over"])
    over = options["over"] if is_search else ",".join(options["over"]) or "relay_positions"
    has_figure = is_search or scenario.source_positions
    _check_outputs(out, (".toml", *(FIGURE_SUFFIXES if has_figure else ())))
    reports: list[Design] = []
    best = optimize(scenario, **{**options, **goals, "over": over}, report=reports.append)

    def save(file: Path) -> None:
        return write_scenario(best, file) if file.suffix.lower() == ".toml" else _plot(reports[0], file)

    _deliver(reports[0], out, save, always=True)
