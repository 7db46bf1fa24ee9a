"""Labels along a horizontal axis that do not print over each other."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from .style import Picture

_GAP = 0.4  # between two labels, in heights of a line


def _overlap(axes: Axes) -> bool:
    axes.figure.figure.draw_without_rendering()
    labels = [label for label in axes.get_xticklabels() if label.get_text()]
    gap = _GAP * max((float(label.get_fontsize()) for label in labels), default=0) * axes.figure.dpi / 72
    return any(
        left.x1 + gap > right.x0 for left, right in pairwise(each.get_window_extent() for each in labels)
    )


def part_ticks(axes: Axes) -> None:
    """Turn the labels upright if they overlap, and if that is not enough, leave some out."""
    if not _overlap(axes):
        return
    axes.tick_params("x", labelrotation=90)
    places = axes.get_xticks()
    texts = [label.get_text() for label in axes.get_xticklabels()]
    figure = axes.figure
    if isinstance(figure, Picture):  # ours grows, so that its panels keep their height
        height = max(label.get_window_extent().height for label in axes.get_xticklabels())
        figure.set_figheight(figure.get_figheight() + height / figure.dpi)
    step = 1
    while _overlap(axes):
        step += 1 + step // 2
        axes.set_xticks(places[::step], texts[::step], parse_math=False)


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """Put these names at 0, 1, 2 and so on."""
    axes.set_xticks(range(len(names)), names, parse_math=False)
    axes.set_xlim(-0.5, len(names) - 0.5)
    part_ticks(axes)


def log_ticks(axes: Axes) -> None:
    """Label a log axis at a few round numbers, where matplotlib would label too many between two decades."""
    low, high = axes.get_xlim()
    decades = np.log10(high / low)
    axis = axes.xaxis
    axis.set_minor_formatter(NullFormatter())
    if decades < 1:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(formatter := ScalarFormatter(useOffset=False, useMathText=True))
        formatter.set_powerlimits((-3, 3))
    elif decades < 2:
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
