"""The figures that are not curves: the slopes as a heat map, and a design on a map."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _names as names
from .._errors import InputError, parsed
from .._results.design import Design
from .._results.slopes import METRICS, Slopes
from .._scenario.links import powers_db
from .style import COLOURS, WIDTH, Picture, add_legend

_MOST_PANELS = 6
_MOST_LABELLED = 6  # receivers


def map_slopes(slopes: Slopes, metric: str, ax: Axes | None) -> Figure:
    """Draw a panel for each SNR, or for a few of them. A slope whose interval holds 0 is in brackets."""
    metric = parsed("metric", names.resolve, metric, METRICS)
    points = len(slopes["snr_db"])
    if ax and points > 1:
        raise InputError(f"ax: holds the slopes at one SNR, and these have {points}")
    chosen = np.linspace(0, points - 1, min(points, _MOST_PANELS)).round().astype(int)
    columns = min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    size = (WIDTH * (1 + 0.7 * (columns - 1)), rows * min(1.2 + 0.25 * len(slopes.senders), 6))
    figure = ax.figure.figure if ax else Picture(figsize=size, layout="constrained")
    panels = [ax] if ax else [figure.add_subplot(rows, columns, at + 1) for at in range(len(chosen))]
    reach = np.abs(slopes[metric][chosen]).max() or 1
    unit = 10.0 ** (np.floor(np.log10(reach)) - 1)
    for axes, point in zip(panels, chosen, strict=True):
        values = np.ma.masked_array(slopes[metric][point] / unit, slopes.unused)
        image = axes.imshow(values, cmap="RdBu", vmin=-reach / unit, vmax=reach / unit, aspect="auto")
        axes.set_xticks(range(len(slopes.receivers)), slopes.receivers)
        axes.set_yticks(range(len(slopes.senders)), slopes.senders)
        axes.set(xlabel="Receiver", ylabel="Sender", title=f"{slopes['snr_db'][point]:g} dB")
        axes.grid(False)
        if len(slopes.receivers) > _MOST_LABELLED:
            continue
        is_clear = slopes[f"{metric}_low"][point] * slopes[f"{metric}_high"][point] > 0
        for a, b in np.argwhere(~slopes.unused):
            text = f"{values[a, b]:z.1f}" if is_clear[a, b] else f"({values[a, b]:z.1f})"
            colour = "white" if abs(values[a, b]) > 0.6 * reach / unit else "black"
            axes.text(b, a, text, ha="center", va="center", color=colour, fontsize=7)
    figure.colorbar(image, ax=panels, label=f"Slope of {metric.replace('_', ' ')} ({unit:g} per dB)")
    return figure


def _label_node(
    axes: Axes, text: str, place: Float[np.ndarray, " 2"], nodes: Float[np.ndarray, "N 2"]
) -> None:
    """Put a label above or below a node, and to one side if need be, away from the nearest nodes."""
    offsets = place - nodes
    right, up = (offsets / np.maximum(np.hypot(*offsets.T), 1e-9)[:, None] ** 3).sum(axis=0)
    is_inside = nodes[:, 0].min() < place[0] < nodes[:, 0].max()
    side = "center" if not is_inside or abs(right) < abs(up) else "left" if right > 0 else "right"
    axes.annotate(
        text,
        tuple(place),
        (0, 4 if up >= 0 else -5),
        textcoords="offset points",
        ha=side,
        va="bottom" if up >= 0 else "top",
        fontsize=6.5,
    )


def map_design(design: Design, ax: Axes | None) -> Figure:
    """Draw the nodes as seen from above, each labelled with its power if the powers were changed."""
    scenario = design.scenario
    if scenario.source_positions is None:
        raise InputError("results: this design has no positions to draw")

    def flat(positions: object) -> np.ndarray:
        places = np.reshape(np.array(positions or (), float), (-1, len(scenario.destination_position or ())))
        return np.pad(places, [(0, 0), (0, 1)])[:, :2]

    figure = ax.figure.figure if ax else Picture(figsize=(WIDTH, 3.1), layout="constrained")
    axes = ax or figure.subplots()
    sources = flat(scenario.source_positions)
    relays = flat(scenario.relay_positions)
    marks = [
        ("Sources", sources, "s", COLOURS[0]),
        ("Destination", flat(scenario.destination_position), "D", "black"),
        ("Relays as given", flat(design.given.relay_positions), "x", "0.5"),
        ("Relays as designed", relays, "o", COLOURS[1]),
    ]
    legend = [
        (axes.plot(*at.T, marker, color=colour, markersize=5, zorder=3)[0], label)
        for label, at, marker, colour in marks
    ]
    if design.path is not None:
        paths = [
            axes.plot(*flat(path.tolist()).T, color=COLOURS[1], linewidth=0.8, alpha=0.6)
            for path in design.path.swapaxes(0, 1)
        ]
        axes.plot(*flat(design.path[0].tolist()).T, ".", color=COLOURS[1], markersize=3)
        legend.append((paths[0][0], "Paths from the best start"))
    nodes = np.vstack([sources, relays, flat(scenario.destination_position)])
    labels = [*(f"s{at + 1}" for at in range(len(sources))), *(f"r{at + 1}" for at in range(len(relays)))]
    for label, place, power in zip(labels, [*sources, *relays], powers_db(scenario), strict=True):
        text = f"{label}: {power:+.1f} dB" if scenario.power_db != design.given.power_db else label
        _label_node(axes, text, place, nodes)
    axes.set(xlabel="x", ylabel="y")
    axes.set_aspect("equal", adjustable="datalim")
    room = 0.08 * np.ptp(nodes, axis=0).max()  # for the labels; an equal aspect would undo `margins`
    axes.update_datalim([nodes.min(axis=0) - room, nodes.max(axis=0) + room])
    axes.autoscale_view()
    add_legend(ax or figure, legend)
    return figure
