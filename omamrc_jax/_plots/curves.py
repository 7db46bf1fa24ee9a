"""Curves of a column against the SNR or a varied key, with their intervals."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .. import _names as names
from .._errors import InputError, parsed
from .._results.columns import Kind, Row, header_of, joint_kind, shown
from .._results.result import Result, schema_of
from .._results.schema import Schema
from .._schedulers.catalogue import BOUND
from .labels import relabelled
from .series import FAMILIES, Series, split, title, x_column
from .style import WIDTH, Picture, add_legend, legend_columns
from .ticks import name_ticks, part_ticks

Points = Float[np.ndarray, "4 points"]  # x, value, low, high

_LABELS = {
    "throughput": "Throughput (bit/channel use)",
    "normalized_throughput": "Normalized throughput (messages/slot)",
    "mean_rounds": "Mean rounds per frame",
    "common_outage": "Common outage probability",
    r"outage_s(\d+)": r"Outage probability of source \1",
    r"rate_s(\d+)": r"Rate of source \1 (bit/channel use)",
    "rounds": "Share of frames that take T rounds",
    "sends": "Mean transmissions per frame",
    "energy_per_bit": "Energy per delivered bit",
    "gap_closed": "Share of the gap to the bound closed",
    "snr_db": "Average SNR (dB)",
    "sources": "Sources M",
    "relays": "Relays L",
    "max_rounds": "Most rounds in a frame",
    "alpha": "Length of a round, α",
    "rates": "Rate (bit/channel use)",
    "time_correlation": "Correlation from round to round, ρ",
    "frame_correlation": "Correlation from frame to frame, ρ",
    "frame": "Frame of the chain",
    "warm_up": "Frames of warm-up",
    r"parameters\.(.+)": r"\1",
    r"(source|relay)_positions\.(\d+)\.([xyz])": r"\3 of \1 \2",
}
_SHORTFALLS = {
    "throughput": ("shortfall", "bit/channel use"),
    "normalized_throughput": ("normalized_shortfall", "messages/slot"),
}
_LINEAR_BELOW = 1e-3  # on the axis of shortfalls
_FAINT: Any = {"color": "0.35", "linestyle": ":", "linewidth": 0.8, "zorder": 1}


def axis_label(column: str) -> str:
    return next(
        (re.sub(name, text, column) for name, text in _LABELS.items() if re.fullmatch(name, column)), column
    )


def checked_metric(rows: Sequence[Row], schema: Schema, metric: str) -> str:
    header = header_of(rows)
    if metric in (*FAMILIES, "energy_per_bit") and "rounds_0" not in header and metric not in header:
        raise InputError(f"metric: {metric} needs a run with details = true")
    drawable = [*(name for name in header if schema.by_name[name].kind != Kind.TEXT), *FAMILIES]
    drawable += [re.sub("_s?1$", "", column.name) for column in schema.added]
    return parsed("metric", names.resolve, metric, drawable) if rows else metric


def kind_of(series: Sequence[Series], schema: Schema) -> Kind:
    """Return the kind of an axis that shows all these curves."""
    drawn = (each for each in series if any(each.column in row for row in each.rows))
    return joint_kind(schema.kind_in(each.rows, each.column) for each in drawn)


def _draw(axes: Axes, points: Points, look: dict[str, Any], stagger: int = 0) -> Line2D:
    """Draw one curve and its band. An absent number leaves a gap, and so does a zero on a log axis."""
    x, value, low, high = points
    if axes.get_yscale() == "log":
        value, low, high = (np.where(value > 0, numbers, np.nan) for numbers in (value, low, high))
    if look["linestyle"]:  # nothing lies between two names
        axes.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
    known = np.pad(np.isfinite(value), 1)
    lone = known[1:-1] & (~(known[:-2] | known[2:]) | (look["linestyle"] == ""))
    # Staggered markers keep curves that overlap apart.
    step = max(1, len(x) // 8)
    first = stagger * max(1, step // 5) % step
    marked = lone | ((np.arange(len(x)) % step == first) & bool(look.get("marker")))
    style: Any = {
        "linewidth": 1,
        "markersize": 3.5,
        "markerfacecolor": "white",
        "markeredgewidth": 0.8,
    } | look
    if lone.any():  # it has no band, and no line to be seen by
        errors = np.abs([value - low, high - value])[:, lone]
        axes.errorbar(x[lone], value[lone], errors, fmt="none", color=look["color"], capsize=2, linewidth=0.8)
        style |= {} if look.get("marker") else {"marker": "*", "markersize": 5}
    return axes.plot(x, value, markevery=marked.tolist() or None, **style)[0]


def _span(labels: list[str]) -> str:
    """Join the labels from 'R = 1' up to 'R = 3' as 'R = 1 to 3'."""
    shared = os.path.commonprefix([labels[0], labels[-1]]).rfind(" ") + 1
    return f"{labels[0]} to {labels[-1][shared:]}" if labels[1:] else labels[0]


@dataclass
class Chart:
    """One metric of some rows. Its faults show on construction, before anything is drawn.

    Attributes:
        rows: The rows to draw.
        schema: Their schema.
        metric: The column on the vertical axis, or the stem of several.
        x: The column on the horizontal axis; None picks one.
        dotted: Rows to draw faintly behind the others.
        ratio_to: The label of the curve that a lower panel divides by, if any.
        labels: A user's own texts for the legend.
    """

    rows: Sequence[Row]
    schema: Schema
    metric: str
    x: Any
    dotted: Result
    ratio_to: str | None
    labels: Mapping[object, str] | None = None

    def __post_init__(self) -> None:
        self.metric = checked_metric(self.rows, self.schema, self.metric)
        self.x = x_column(self.rows, self.schema, self.x)
        self.series = split(self.rows, self.schema, self.x, self.metric)
        self._labels = relabelled([each.label for each in self.series], self.labels)
        self._kind = kind_of(self.series, self.schema)
        self._positions = list(dict.fromkeys(row[self.x] for row in self.rows if self.x in row))
        self._is_named = any(isinstance(position, str) for position in self._positions)
        is_text = any(isinstance(row.get(self.metric), str) for row in self.rows)
        values = np.concatenate([[], *(self._points(each)[1] for each in self.series if not is_text)])
        if not np.isfinite(values).any():
            raise InputError(f"metric: no row has a number for {self.metric} at a finite {self.x}")
        if self._kind.is_like_an_outage and np.nanmax(values) <= 0:
            raise InputError(
                f"metric: {self.metric} is 0 everywhere, so off a log axis; try sampling = importance"
            )
        by_label = {each.label: each for each in self.series}
        self._reference = (
            None
            if self.ratio_to is None
            else by_label[parsed("ratio_to", names.resolve, str(self.ratio_to), by_label)]
        )

    def _points(self, series: Series, column: str | None = None) -> Points:
        column = column or series.column
        rows = [row for row in series.rows if self.x in row]
        x = [self._positions.index(row[self.x]) if self._is_named else row[self.x] for row in rows]
        table = np.array(
            [x, *([row.get(f"{column}{end}", np.nan) for row in rows] for end in ("", "_low", "_high"))],
            float,
        )
        table = table[:, np.isfinite(table[0])]
        return table[:, np.argsort(table[0], kind="stable")]

    def _look(self, series: Series) -> dict[str, Any]:
        return series.look | ({"linestyle": ""} if self._is_named else {})

    def draw(self, axes: Axes, x_label: str | None, guides: Sequence[float]) -> list[tuple[Line2D, str]]:
        """Draw the main panel, and give the entries of its legend."""
        is_log = self._kind.is_logarithmic
        axes.set(
            ylabel=axis_label(self.metric),
            yscale="log" if is_log else "linear",
            xlabel=x_label or axis_label(self.x),
        )
        legend = [
            (_draw(axes, self._points(each), self._look(each), at), self._labels[at])
            for at, each in enumerate(self.series)
        ]
        for line, label in legend:
            line.set_label(label)
        faint = split(self.dotted.rows, schema_of(self.dotted), self.x, self.metric)
        if lines := [_draw(axes, self._points(each), _FAINT) for each in faint]:
            legend.append((lines[0], _span([each.label for each in faint])))
        for order in guides:
            self._draw_guide(axes, order)
        return legend

    def set_ticks(self, axes: Axes) -> None:
        """Label the horizontal axis. This comes last, since the labels must fit the figure's layout."""
        if self._is_named:
            name_ticks(axes, list(map(shown, self._positions)))
            return
        positions = np.sort([position for position in self._positions if np.isfinite(position)])
        if (
            self.x != "snr_db"
            and 3 < len(positions) <= 12
            and positions[0] > 0
            and np.all(positions[1:] >= 2 * positions[:-1])
        ):
            axes.set_xscale("log")
            axes.set_xticks(positions, map(shown, positions))
            axes.set_xticks([], minor=True)
            part_ticks(axes)
        elif self.schema.by_name[self.x].kind == Kind.INTEGER:
            axes.locator_params("x", integer=True)

    def _draw_guide(self, axes: Axes, order: float) -> None:
        """Draw a line of this diversity order, just above the end of the curve that comes nearest to it."""
        curves = [points[:2, points[1] > 0] for points in map(self._points, self.series)]
        if (
            self.x != "snr_db"
            or not self._kind.is_like_an_outage
            or not (curves := [each for each in curves if each.shape[1] > 1])
        ):
            raise InputError("guides: need an outage at two or more SNRs")
        snr_db, outage = min(
            curves,
            key=lambda each: abs(10 * np.log10(each[1, -2] / each[1, -1]) / np.ptp(each[0, -2:]) - order),
        )
        ends = np.array([snr_db[-1] - np.ptp(snr_db) / 4, snr_db[-1]])
        heights = 5 * outage[-1] * 10 ** (order * (ends[1] - ends) / 10)
        axes.plot(ends, heights, **_FAINT)
        middle = (ends.mean(), heights.prod() ** 0.5)
        axes.annotate(
            f"slope {order:g}", middle, (2, 2), textcoords="offset points", color=_FAINT["color"], fontsize=6
        )

    def _draw_ratios(self, axes: Axes, reference: Series) -> None:
        """Draw each curve over `reference`. To be safe, each end of a band is set against its other end."""
        base = {x: ends for x, *ends in self._points(reference).T}
        axes.set_ylabel(f"Ratio to\n{reference.label}", parse_math=False)
        for at, each in enumerate(self.series):
            x, value, low, high = self._points(each)
            theirs = np.reshape([base.get(position, [np.nan] * 3) for position in x], (-1, 3)).T
            theirs = np.where(theirs > 0, theirs, np.nan)[[0, 0, 0] if each is reference else [0, 2, 1]]
            _draw(axes, np.array([x, *np.array([value, low, high]) / theirs]), self._look(each), at)

    def _draw_shortfalls(self, axes: Axes, baseline: str) -> None:
        column, unit = _SHORTFALLS[self.metric]
        axes.set_ylabel(
            f"Shortfall from {'the bound' if baseline == BOUND else title(baseline)}\n({unit})",
            parse_math=False,
        )
        others = [
            (at, each, self._points(each, column))
            for at, each in enumerate(self.series)
            if each.rows[0]["strategy"] != baseline
        ]
        values = np.concatenate([[], *(points[1] for *_, points in others)])
        values = values[np.isfinite(values)]
        sizes = np.maximum(values, _LINEAR_BELOW)
        spans_decades = sizes.max(initial=0) > 30 * sizes.min(initial=1)
        # On a log axis, a curve that crosses 0 would fall off a cliff.
        if spans_decades and values.min(initial=0) > -_LINEAR_BELOW:
            axes.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.5)
        for at, each, points in others:
            _draw(axes, points, self._look(each), at)

    def figure(self, x_label: str | None, guides: Sequence[float]) -> Figure:
        """Draw the whole figure, with a lower panel of ratios if asked, or else of any shortfalls."""
        shortfall = _SHORTFALLS.get(self.metric, ("",))[0]
        is_plain = len(self.series) == len({row["strategy"] for row in self.rows})
        compared = [
            row
            for row in self.rows
            if is_plain and shortfall in row and "compare_to" in row and "curve" not in row
        ]
        labels = self._labels
        height = (4.3 if compared or self._reference else 2.8) + 0.14 * -(
            -len(labels) // legend_columns(labels)
        )
        figure = Picture(figsize=(WIDTH, height), layout="constrained")
        panels = (
            figure.subplots(2, sharex=True, height_ratios=(3, 2))
            if compared or self._reference
            else [figure.subplots()]
        )
        add_legend(figure, self.draw(panels[0], x_label, guides))
        if self._reference:
            self._draw_ratios(panels[1], self._reference)
        elif compared:
            self._draw_shortfalls(panels[1], compared[0]["compare_to"])
        if panels[-1] is not panels[0]:
            panels[1].set_xlabel(panels[0].get_xlabel())
            panels[0].set_xlabel("")
        self.set_ticks(panels[-1])
        return figure
