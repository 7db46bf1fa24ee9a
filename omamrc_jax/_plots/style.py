"""The look of every figure, which is one column wide and legible in grey."""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from .._files import PathLike, replacing

WIDTH = 3.5  # inches
STYLE: Any = {
    "font.size": 8,
    "legend.fontsize": 7,
    "axes.grid": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,
    "svg.hashsalt": "omamrc",  # or the names within a file would be random
    "legend.framealpha": 1,
    "text.usetex": False,
}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")  # Okabe and Ito's
BOUND_LOOK = {"color": "black", "marker": "", "linestyle": "-"}

_MARKERS = "os^vDP<>Xph"
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 1)), (0, (8, 2)))
MOST_LOOKS = len(COLOURS) * len(_MARKERS)


class MathText(str):
    """A text whose mathematics is rendered, where any other is shown as it is."""


class Picture(Figure):
    """A figure that a notebook shows, though pyplot knows nothing of it."""

    def savefig(self, fname: object, **options: object) -> None:
        _save(self, fname, **options)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=150)
        return stream.getvalue()


def looks(places: Sequence[tuple[int, int]]) -> Iterator[dict[str, Any]]:
    """Give each (family, member) the family's colour and the member's dashes. No two look alike."""
    taken: set[tuple[str, str]] = set()
    for family, member in places:
        shifts = product(range(family, family + len(COLOURS)), range(member, member + len(_MARKERS)))
        options = ((COLOURS[hue % len(COLOURS)], _MARKERS[shape % len(_MARKERS)]) for hue, shape in shifts)
        colour, marker = next(option for option in options if option not in taken)
        taken.add((colour, marker))
        yield {"color": colour, "marker": marker, "linestyle": _DASHES[member % len(_DASHES)]}


def legend_columns(labels: Sequence[str]) -> int:
    """Count the legend's columns, so that it has one row if that fits."""
    widths = [
        len(re.sub(r"\\[a-zA-Z]+|[${}_^]", "", each) if isinstance(each, MathText) else each)
        for each in labels
    ]
    longest = max(widths)
    if sum(width + 8 for width in widths) < 60:
        return len(labels)
    return 3 if longest <= 12 else 2 if longest <= 26 else 1


def add_legend(owner: Any, entries: Sequence[tuple[Any, str]]) -> None:
    """Put a legend above a figure, or within axes."""
    handles, labels = zip(*entries, strict=True)
    above = {
        "loc": "outside upper center",
        "ncols": legend_columns(labels),
        "frameon": False,
        "columnspacing": 1,
    }
    placeholders = ["."] * len(labels)  # matplotlib would drop a label that starts with _
    key = owner.legend(
        handles, placeholders, handlelength=2.6, **(above if isinstance(owner, Figure) else {})
    )
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=isinstance(label, MathText))


def _save(figure: Figure, target: Any, **options: Any) -> None:
    """Save with fonts that publishers take, and with no date, so that the same numbers give the same file."""
    kind = options.get("format") or Path(str(target)).suffix[1:].lower()
    if undated := {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind):
        options["metadata"] = undated | (options.get("metadata") or {})
    # PostScript has no transparency, so a band takes the colour that it has on white.
    bands: Any = [
        each
        for axes in figure.axes
        for each in axes.collections
        if each.get_alpha() and kind in ("ps", "eps")
    ]
    before = [(band.get_alpha(), to_rgb(band.get_facecolor()[0])) for band in bands]
    for band, (alpha, colour) in zip(bands, before, strict=True):
        band.set(alpha=1, color=1 - alpha * (1 - np.array(colour)))
    try:
        with matplotlib.rc_context(STYLE):
            Figure.savefig(figure, target, **options)
    finally:
        for band, (alpha, colour) in zip(bands, before, strict=True):
            band.set(alpha=alpha, color=colour)


def write_figure(figure: Figure, path: PathLike) -> None:
    content = io.BytesIO()
    kind = Path(path).suffix[1:].lower()
    _save(figure, content, format=kind, dpi=300)
    with replacing(path) as stream:
        stream.write(
            re.sub(rb"%%CreationDate: .*\n", b"", content.getvalue()) if kind == "eps" else content.getvalue()
        )
