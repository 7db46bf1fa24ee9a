"""`optimize`, which takes the method that suits what is to be changed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _names as names
from .._errors import InputError, parsed
from .._results.analysis.derived import RowFunction
from .._results.design import Design
from .._runs.progress import progress_bar
from .._scenario import parsing
from .._scenario.scenario import Scenario, check_is_single, chosen_strategy, without_idle_inheritance
from .._xla import devices
from .search.goals import Goals
from .search.judge import Judge
from .search.reporting import report_on
from .search.space import Space, is_table
from .search.stages import Search
from .search.verdict import verdict_on


def _searched(
    scenario: Scenario,
    over: object,
    goals: Goals,
    strategy: str | None,
    starts: int,
    effort: float,
    progress: bool,
) -> Design:
    if scenario.vary:
        raise InputError("vary: optimize takes one network, not a grid; call it once for each value")
    scenario = without_idle_inheritance(scenario)
    strategy = chosen_strategy(scenario, strategy, "optimize")
    judge = Judge(Space(scenario, over, strategy), strategy, goals)
    with progress_bar(progress, "optimizing", None, unit=" frames", unit_scale=True) as bar:
        judge.tick = bar.update

        def announce(stage: str) -> None:
            bar.set_description_str(f"optimizing, {stage}")

        search = Search(judge, starts, effort, announce)
        trials = search.run()
        announce("checking on fresh frames")
        verdict = verdict_on(judge, trials, search.frames)
    return report_on(judge, trials, verdict, search.is_settled, scenario)


@devices.own_settings()
def optimize(
    scenario: Scenario,
    over: str | Sequence[str] | Mapping[str, Any] = "relay_positions",
    *,
    maximize: str | RowFunction | None = None,
    minimize: str | RowFunction | None = None,
    limits: Mapping[Any, Any] | Sequence[Any] | str | None = None,
    strategy: str | None = None,
    min_distance: float | str | None = None,
    starts: int = 8,
    effort: float | str = 1.0,
    progress: bool = True,
    report: Callable[[Design], object] | None = print,
) -> Scenario:
    """Find the numbers of a scenario that give the best value of a column, within some limits.

    Args:
        scenario: The design to start from, at one SNR.
        over: A table of up to 12 names that `vary` takes. A tuple (low, high), or the text `low..high`, is a
            range of real numbers, and anything else is a set of choices. Or else `relay_positions`,
            `power_db` or `both`, for a gradient ascent of the throughput with the sum of the powers fixed.
        maximize: A column, or a function of a row as in `Result.derive`. By default it is the throughput.
        minimize: The same, to be made small.
        limits: For each column or function of a row, its greatest allowed value, or (least, greatest) with
            None for an open end. Its whole interval keeps within these on the frames of the report.
        strategy: The strategy or protocol to design for; by default the scenario's first.
        min_distance: In an ascent, the least distance from a relay to any other node. By default it is a
            tenth of the sources' mean distance to the destination, or the present least if that is smaller.
        starts: How widely to look: the number of ascents, or a search's population for each number.
        effort: Scales the frames of each step.
        progress: Whether to show a progress bar.
        report: Is called with the design, which prints as a comparison on fresh frames, and which `plot`
            draws.

    Returns:
        The best scenario found. The one given stands if it is among the candidates, and none is better.

    Raises:
        InputError: If an argument is wrong, no candidate keeps the limits, or an ascent would be biased.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, snr_db=10, strategies="strategy2", frames=1e5)
        >>> best = omamrc.optimize(scenario, {"rates": (0.5, 6)}, effort=0.1, report=None)
        >>> round(2 * best.rates[0]) / 2
        2.5
    """
    check_is_single(scenario)
    goals = Goals.read(maximize, minimize, limits)
    factor = parsed("effort", parsing.effort, effort)
    if not isinstance(starts, int | np.integer) or not 1 <= starts <= 256:
        raise InputError(f"starts: expected a whole number from 1 to 256, got {names.brief(starts)}")
    if is_table(over):
        if min_distance is not None:
            raise InputError(
                "min_distance: only applies over relay_positions; keep a range away from the nodes"
            )
        design = _searched(scenario, over, goals, strategy, int(starts), factor, progress)
    else:
        from .ascent import ascended, parts_of  # a search does not wait for optax

        parts = parts_of(over)
        if (
            goals.bounds
            or goals.sign > 0
            or not names.match(goals.subjects[0].name, ["throughput"])
            or callable(maximize)
        ):
            raise InputError(
                "over: the ascent over all positions or powers raises only the throughput, with no limits; "
                "for other goals give each number its range, as in relay_positions.1.x=0.1..0.9"
            )
        design = ascended(scenario, parts, strategy, min_distance, starts, factor, progress)
    if report:
        report(design)
    return design.scenario
