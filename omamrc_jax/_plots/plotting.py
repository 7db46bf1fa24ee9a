"""`plot`: the one way to a figure, of results, slopes or a design."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import InputError
from .._files import FIGURE_SUFFIXES, PathLike, check_writable
from .._results.design import Design
from .._results.formats.result_csv import write_csv
from .._results.result import Result, kinds_of
from .._results.slopes import Slopes
from .curves import Chart
from .maps import map_design, map_slopes
from .series import gathered
from .style import STYLE, add_legend, write_figure


def plot(
    results: Result
    | PathLike
    | Sequence[Result | PathLike]
    | Mapping[Any, Result | PathLike]
    | Slopes
    | Design,
    *out: PathLike,
    metric: str = "throughput",
    x: str | None = None,
    x_label: str | None = None,
    dotted: Mapping[Any, Result] | None = None,
    ratio_to: str | None = None,
    guides: Sequence[float] = (),
    ax: Axes | None = None,
) -> Figure:
    """Draw the column `metric` with its 95% band, and write each `out`: PNG, PDF, SVG, EPS or CSV.

    `results` is a result or its path, a list of them, or a mapping from labels to them. `x` is the SNR
    if that varies, else the varied key with the most values; other keys get a curve for each value.
    `x_label` names that axis. Outages are on a log axis, and `guides` adds lines of those diversity orders.

    One sweep of several strategies gets a lower panel of shortfalls, and `ratio_to` puts there the
    ratios to the curve of that label. `dotted` adds faint curves, whose rows go to `NAME_dotted.csv`.
    `ax` draws the main panel on your own axes.

    The slopes from `sensitivity` give a heat map, and a design from `optimize` a map of the nodes.
    """
    for path in out:
        check_writable(path, FIGURE_SUFFIXES if isinstance(results, Design) else (*FIGURE_SUFFIXES, ".csv"))
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: expected one matplotlib Axes, got {type(ax).__name__}")
    table = Result([])
    faint = gathered(dotted or {})
    with matplotlib.rc_context(STYLE):
        if isinstance(results, Design):
            figure = map_design(results, ax)
        elif isinstance(results, Slopes):
            figure = map_slopes(results, metric, ax)
            table = Result(results.rows)
        else:
            table = gathered(results)
            chart = Chart(table.rows, kinds_of(table), metric, x, faint.rows, ratio_to)
            if ax is None:
                figure = chart.figure(x_label, guides)
            else:
                add_legend(ax, chart.draw(ax, x_label, guides))
                figure = ax.figure.figure
        for path in map(Path, out):
            if path.suffix.lower() != ".csv":
                write_figure(figure, path)
                continue
            write_csv(table.rows, path, kinds_of(table))
            if faint.rows:
                write_csv(faint.rows, path.with_stem(f"{path.stem}_dotted"), kinds_of(faint))
    return figure
