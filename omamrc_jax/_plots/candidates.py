"""The figure of a search: the objective of each candidate, against each number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import InputError
from .._results.columns import Row, shown
from .._results.search_report import SearchReport
from .._scenario.grid import column_value
from .curves import axis_label
from .style import COLOURS, WIDTH, Picture, add_legend
from .ticks import log_ticks, name_ticks

_MOST_COLUMNS = 3
_ALLOWED: dict[str, Any] = {
    "marker": "o",
    "markersize": 2.2,
    "color": COLOURS[0],
    "markeredgewidth": 0,
    "zorder": 3,
}
_BREAKING: dict[str, Any] = {"marker": "x", "markersize": 2.5, "color": "0.6", "markeredgewidth": 0.5}
_FAULTY: dict[str, Any] = {
    "marker": "^",
    "markersize": 2.8,
    "color": COLOURS[4],
    "fillstyle": "none",
    "markeredgewidth": 0.5,
}
_BEST: dict[str, Any] = {
    "marker": "*",
    "markersize": 9,
    "color": COLOURS[1],
    "markeredgecolor": "white",
    "markeredgewidth": 0.5,
    "zorder": 4,
}


def _panel(
    axes: Axes, report: SearchReport, name: str, groups: Sequence[tuple[list[Row], dict[str, Any]]]
) -> list[Any]:
    """Draw each group of rows against one number, and return their marks."""
    cells = list(dict.fromkeys(row[name] for row in report.candidates))
    has_names = any(isinstance(cell, str) or np.isinf(cell) for cell in cells)

    def along(rows: Sequence[Row]) -> list[float]:
        return [cells.index(row[name]) if has_names else row[name] for row in rows]

    marks = [
        axes.plot(along(rows), [row["objective"] for row in rows], linestyle="", **look)[0]
        for rows, look in groups
    ]
    axes.set_xlabel(axis_label(name), parse_math=False)
    if has_names:
        name_ticks(axes, [shown(cell) for cell in cells])
    elif name in report.logarithmic:
        axes.set_xscale("log")
        log_ticks(axes)
    elif len(cells) <= 6:
        axes.set_xticks(cells)
    return marks


def draw_candidates(report: SearchReport, ax: Axes | None) -> Figure:
    """Draw a panel for each number. The star is the design found, with its objective on the fresh frames."""
    count = len(report.values)
    if ax and count > 1:
        raise InputError(f"ax: holds the candidates against one number, and this search has {count}")
    rows = [row for row in report.candidates if np.isfinite(row["objective"])]
    best = {name: column_value(value) for name, value in report.values.items()} | {
        "objective": report.after.value
    }
    listed = {
        "Allowed": ([row for row in rows if row["allowed"]], _ALLOWED),
        "Breaks a limit": ([row for row in rows if row["status"] == "ok" and not row["allowed"]], _BREAKING),
        "Not trusted": ([row for row in rows if row["status"] != "ok"], _FAULTY),
        "Best": ([best], _BEST),
    }
    groups = {label: group for label, group in listed.items() if group[0]}

    lines = -(-count // _MOST_COLUMNS)
    columns = -(-count // lines)
    size = (WIDTH * (1 + 0.5 * (columns - 1)), 0.5 + 2.2 * lines)
    figure = ax.figure.figure if ax else Picture(figsize=size, layout="constrained")
    panels = [ax or figure.add_subplot(lines, columns, 1)]
    panels += [figure.add_subplot(lines, columns, at + 1, sharey=panels[0]) for at in range(1, count)]
    if "objective" in report.logarithmic and report.after.value > 0:
        panels[0].set_yscale("log", nonpositive="mask")
    for at, (axes, name) in enumerate(zip(panels, report.values, strict=True)):
        marks = _panel(axes, report, name, list(groups.values()))
        if at % columns:
            axes.tick_params(which="both", labelleft=False)
        else:
            axes.set_ylabel(axis_label(report.objective), parse_math=False)
    add_legend(ax or figure, list(zip(marks, groups, strict=True)))
    return figure
