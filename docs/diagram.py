"""The README's diagram of the network and of one frame.

python docs/diagram.py
"""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "0.45"
SOURCES = {"$s_1$": (0.6, 3.0), "$s_2$": (0.6, 2.0), "$s_3$": (0.6, 1.0)}
RELAYS = {"$r_1$": (2.6, 3.35), "$r_2$": (2.6, 0.65)}
DESTINATION = (4.7, 2.0)
ROUNDS = ("$r_2$", "$s_1$", "")  # who sends; the last round is not needed
ALPHA = 0.7

Point = tuple[float, float]


def arrow(axes: Axes, start: Point, end: Point, colour: str, style: str = "-|>", gap: float = 15) -> None:
    line = FancyArrowPatch(
        start, end, arrowstyle=style, mutation_scale=9, shrinkA=gap, shrinkB=gap, color=colour, linewidth=0.9
    )
    axes.add_patch(line)


def label(axes: Axes, x: float, y: float, text: str, colour: str = "black", size: float = 9) -> None:
    axes.text(x, y, text, ha="center", va="center", color=colour, fontsize=size)


def draw_network(axes: Axes) -> None:
    label(axes, 2.6, 4.3, "The network: every link fades", size=11)
    for source in SOURCES.values():
        for receiver in (*RELAYS.values(), DESTINATION):
            arrow(axes, source, receiver, BLUE)
    for relay in RELAYS.values():
        arrow(axes, relay, DESTINATION, ORANGE)
    first, second = RELAYS.values()
    arrow(axes, first, second, ORANGE, "<|-|>")
    for nodes, colour in ((SOURCES, BLUE), (RELAYS, ORANGE), ({"$d$": DESTINATION}, GREEN)):
        for name, centre in nodes.items():
            axes.add_patch(Circle(centre, 0.28, color=colour))
            label(axes, *centre, name, "white", 12)
    label(axes, 0.6, 0.1, "M sources", BLUE)
    label(axes, 2.6, 0.1, "L relays", ORANGE)
    label(axes, 4.7, 1.35, "destination", GREEN)


def draw_slot(axes: Axes, left: float, width: float, sender: str) -> None:
    colour = BLUE if sender in SOURCES else ORANGE if sender else "white"
    edge = {"edgecolor": "white"} if sender else {"edgecolor": GREY, "linestyle": "--"}
    axes.add_patch(Rectangle((left, 1.9), width, 0.7, facecolor=colour, **edge))  # type: ignore[arg-type]
    label(
        axes, left + width / 2, 2.25, sender or "not\nused", "white" if sender else GREY, 12 if sender else 8
    )


def draw_frame(axes: Axes, left: float) -> None:
    middle = left + len(SOURCES)
    right = middle + ALPHA * len(ROUNDS)
    label(axes, (left + right) / 2, 4.3, "One frame, in time", size=11)
    for slot, sender in enumerate(SOURCES):
        draw_slot(axes, left + slot, 1, sender)
    for round_, sender in enumerate(ROUNDS):
        start = middle + ALPHA * round_
        draw_slot(axes, start, ALPHA, sender)
        arrow(axes, (start, 1.35), (start, 1.85), GREEN, gap=0)
        label(axes, start, 1.18, "NACK" if sender else "ACK", GREEN, 8)
    for start, end, text in (
        (left, middle, "Phase 1\nEach source sends once."),
        (middle, right, "Up to $T_{max}$ rounds,\neach of length α"),
    ):
        arrow(axes, (start, 2.85), (end, 2.85), GREY, "<->", gap=1)
        label(axes, (start + end) / 2, 3.3, text)
    feedback = (
        "Feedback: while the destination lacks a message,\nit schedules one source or relay to retransmit."
    )
    label(axes, (left + right) / 2, 0.5, feedback, GREEN)


if __name__ == "__main__":
    figure = Figure(figsize=(8.2, 3.35))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.2, 11.4), ylim=(-0.15, 4.6), aspect="equal")
    axes.set_axis_off()
    draw_network(axes)
    draw_frame(axes, left=6)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/diagram.png", dpi=170)
