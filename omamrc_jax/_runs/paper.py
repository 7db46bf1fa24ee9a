"""The paper's three results, run and drawn."""

from collections.abc import Iterator
from pathlib import Path

from .._files import check_writable, make_folder
from .._plots.plotting import plot
from .._results.formats.scenario_files import load_scenario
from .._scenario.scenario import Scenario
from .simulation import simulate

_ASYMMETRIC = Path(__file__).parents[1] / "_data" / "asymmetric.toml"


def write_figures(folder: Path, frames: int | str) -> Iterator[list[Path]]:
    """Run each of the paper's results, and yield its files once they are written."""
    symmetric = Scenario(frames=frames)
    make_folder(folder)
    first, second, third = (
        [folder / f"{name}.{kind}" for kind in ("png", "pdf", "csv")]
        for name in ("symmetric", "link_adaptation", "asymmetric")
    )
    for path in (*first, *second, *third):
        check_writable(path)

    plot(simulate(symmetric), *first)
    yield first

    adaptive = symmetric.replace(rate_choices="0.5:0.5:3.5", snr_db="-10:1:20")
    fixed = adaptive.replace(
        rate_choices=None, strategies="reference1", vary={"rates": adaptive.rate_choices}
    )
    plot(simulate(adaptive), *second, dotted={"Ref. 1": simulate(fixed)})
    yield second

    plot(simulate(load_scenario(_ASYMMETRIC, frames=frames)), *third, x_label="Δγ, added to every link (dB)")
    yield third
