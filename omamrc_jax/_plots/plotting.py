"""`plot`, the one way to a figure of results, slopes or a design."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import InputError, warn
from .._files import FIGURE_SUFFIXES, PathLike, check_writable
from .._results.design import Design
from .._results.formats.result_csv import write_csv
from .._results.result import Result, schema_of
from .._results.search_report import SearchReport
from .._results.slopes import Slopes, slopes_schema
from .candidates import draw_candidates
from .curves import Chart
from .distributions import draw_cdf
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
    cdf: str | None = None,
    labels: Mapping[Any, str] | None = None,
) -> Figure:
    """Draw one column with its 95% band. Slopes give a heat map, and a design its candidates or its nodes.

    Args:
        results: A result or its path, a list of them, a mapping from labels to them, the slopes from
            `sensitivity`, or the design that `optimize` reports.
        *out: Files to write: PNG, PDF, SVG, EPS, or CSV for the rows that are drawn.
        metric: The column to draw. Probabilities get a log axis.
        x: The column on the horizontal axis. By default it is the SNR if that varies, and else the varied
            key with the most values. Other keys get a curve for each value. With chains, `frame` draws
            their history.
        x_label: The title of that axis.
        dotted: Labels and results to draw as faint curves. Their rows go to `NAME_dotted.csv`.
        ratio_to: The label of a curve. The lower panel then shows ratios to it, in place of shortfalls.
        guides: Diversity orders, each drawn as a line of that slope.
        ax: Your own matplotlib axes, on which the main panel is then drawn.
        cdf: A varied key, such as `case`. The figure then shows the distribution of `metric` over its values.
        labels: Texts for the legend, in which mathematics between dollar signs is rendered. The key of each
            is a curve's label, or a part of one: a strategy's name, or a varied value.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If a column does not exist or has nothing to draw, or a file cannot be written.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db="0:5:30", frames=1e4)
        >>> figure = omamrc.plot(omamrc.simulate(scenario), "outage.pdf", metric="common_outage")
    """
    for path in out:
        check_writable(path, FIGURE_SUFFIXES if isinstance(results, Design) else (*FIGURE_SUFFIXES, ".csv"))
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: expected one matplotlib Axes, got {type(ax).__name__}")
    if cdf is not None and (x or dotted or ratio_to or len(guides)):
        raise InputError(
            "cdf: puts the metric on the horizontal axis, so it takes no x, dotted, ratio_to or guides"
        )
    if isinstance(results, Design | Slopes) and (cdf or labels):
        raise InputError("cdf, labels: only apply to the curves of a result")
    if isinstance(results, Design | Slopes) and (x or x_label or dotted or ratio_to or len(guides)):
        warn("x, x_label, dotted, ratio_to, guides: only apply to the curves of a result, and are not used")
    elif ax is not None and ratio_to:
        warn("ratio_to: is not used, since ax holds only the main panel")
    table = Result([])
    faint = gathered(dotted or {}, x)
    with matplotlib.rc_context(STYLE):
        if isinstance(results, SearchReport):
            figure = draw_candidates(results, ax)
        elif isinstance(results, Design):
            figure = map_design(results, ax)
        elif isinstance(results, Slopes):
            figure = map_slopes(results, metric, ax)
            table = Result(results.rows, None, slopes_schema(results))
        elif cdf is not None:
            table = gathered(results)
            figure = draw_cdf(table.rows, schema_of(table), metric, cdf, labels, x_label, ax)
        else:
            table = gathered(results, x)
            chart = Chart(table.rows, schema_of(table), metric, x, faint, ratio_to, labels)
            if ax is None:
                figure = chart.figure(x_label, guides)
            else:
                add_legend(ax, chart.draw(ax, x_label, guides))
                chart.set_ticks(ax)
                figure = ax.figure.figure
        if unsettled := sum(row.get("status") == "unsettled" for row in table.rows):
            warn(f"plot: {unsettled} of these rows are unsettled, so they may not show long-run means")
        for path in map(Path, out):
            if path.suffix.lower() != ".csv":
                write_figure(figure, path)
                continue
            write_csv(table.rows, schema_of(table), path)
            if faint.rows:
                write_csv(faint.rows, schema_of(faint), path.with_stem(f"{path.stem}_dotted"))
    return figure
