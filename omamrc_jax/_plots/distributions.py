"""The empirical distribution of a column over the values of a varied key."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import InputError, parsed, warn
from .._results.columns import Row, column_named
from .._results.schema import Schema
from .curves import axis_label, checked_metric, kind_of
from .labels import relabelled
from .series import split
from .style import WIDTH, Picture, add_legend, legend_columns
from .ticks import log_ticks


def draw_cdf(
    rows: Sequence[Row],
    schema: Schema,
    metric: str,
    key: str,
    labels: Mapping[object, str] | None,
    x_label: str | None,
    ax: Axes | None,
) -> Figure:
    """Draw a staircase for each strategy, and for each value of the other keys."""
    if not schema.varied:
        raise InputError(f"cdf: {key} is not varied in this result, and nor is any other key")
    key = parsed("cdf", column_named, key, schema.varied)
    metric = checked_metric(rows, schema, metric)
    series = split(rows, schema, key, metric)
    samples = [np.sort([row[each.column] for row in each.rows if each.column in row]) for each in series]
    if not any(map(len, samples)):
        raise InputError(f"metric: no row has a number for {metric}")
    texts = relabelled([each.label for each in series], labels)

    height = 2.8 + 0.14 * -(-len(texts) // legend_columns(texts))
    axes = ax or Picture(figsize=(WIDTH, height), layout="constrained").subplots()
    legend = []
    for each, values, text in zip(series, samples, texts, strict=True):
        if len(values) < len(each.rows):
            warn(f"cdf: {each.label} leaves out {len(each.rows) - len(values)} rows that have no {metric}")
        if len(values):
            look: Any = each.look | {"marker": ""}
            legend.append((axes.ecdf(values, label=text, linewidth=1, **look), text))
    is_log = kind_of(series, schema).is_logarithmic and np.concatenate(samples).max() > 0
    axes.set(
        xlabel=x_label or axis_label(metric),
        ylabel="Cumulative distribution",
        xscale="log" if is_log else "linear",
    )
    if is_log:
        log_ticks(axes)
    figure = axes.figure.figure
    add_legend(ax or figure, legend)
    return figure
