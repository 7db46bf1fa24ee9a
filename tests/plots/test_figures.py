"""What `plot` takes, and what it draws."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure
from stored import stored
from support import ROOT

import omamrc_jax as omamrc


@pytest.fixture(scope="module")
def grid():
    return stored("grid")


def labels(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_csv_of_several_curves_is_drawn_as_several():
    figure = omamrc.plot(ROOT / "figures" / "modulations.csv")
    assert len(labels(figure)) == 7 and all(
        np.all(np.diff(line.get_xdata()) > 0) for line in figure.axes[0].lines
    )


def test_repeated_rows_warn(grid):
    with pytest.warns(omamrc.SimulationWarning, match="repeated rows"):
        omamrc.plot(omamrc.Result(grid.rows + grid.rows[:1]))


def test_lists_mappings_and_paths_are_drawn(tmp_path):
    one, two = (stored("paper").select(strategy="strategy1", snr_db=at) for at in (-3, 30))
    one.save(tmp_path / "one.csv")
    assert labels(omamrc.plot([one, two])) == ["Result 1", "Result 2"]
    assert labels(omamrc.plot({1: one, 2.5: tmp_path / "one.csv"})) == ["1", "2.5"]
    assert labels(omamrc.plot(str(tmp_path / "one.csv"))) == ["Strategy 1"]
    with pytest.raises(omamrc.InputError, match="results: expected a Result"):
        omamrc.plot([one, 3])


def test_the_axis_is_the_key_that_varies(grid):
    assert len(labels(omamrc.plot(grid))) == 8
    figure = omamrc.plot(grid.select(snr_db=5))
    assert (figure.axes[0].get_xlabel(), labels(figure)) == ("power_db", ["R = 1", "R = 2"])
    line = omamrc.plot(grid.select(snr_db=5, power_db=1), x="R").axes[0].lines[0]
    assert (
        line.get_ydata().tolist()
        == grid.select(snr_db=5, power_db=1).curve("strategy2")["throughput"].tolist()
    )


def test_no_two_curves_look_alike():
    strategies = ["strategy1", "strategy2", "strategy3", "reference1", "upper-bound", "learned", "random"]
    rows = [
        {"strategy": name, "snr_db": snr_db, "alpha": alpha, "throughput": 1}
        for name in strategies
        for alpha in range(9)
        for snr_db in (0, 1)
    ]
    lines = omamrc.plot(omamrc.Result(rows)).axes[0].lines
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == len(lines) == 63


def test_a_lone_point_has_a_marker_and_an_error_bar():
    [row] = stored("paper").select(strategy="strategy1", snr_db=-3).rows
    axes = Figure().subplots()
    assert omamrc.plot(omamrc.Result([row | {"strategy": "upper-bound"}]), ax=axes) is axes.figure
    [[bar]] = (container.lines[2][0].get_segments() for container in axes.containers)
    assert bar[:, 1] == pytest.approx([row["throughput_low"], row["throughput_high"]])
    assert (axes.lines[-1].get_marker(), axes.lines[-1].get_markevery()) == ("*", [True])


def test_ratios_guides_and_details(grid):
    part = grid.select(power_db=0)
    first, second = (part.select(rates=rate).curve("strategy2")["throughput"] for rate in (1, 2))
    np.testing.assert_allclose(
        omamrc.plot(part, ratio_to="R = 1").axes[1].lines[1].get_ydata(), second / first
    )
    guide = omamrc.plot(part, metric="common_outage", guides=[2]).axes[0].lines[-1]
    assert np.diff(np.log10(guide.get_ydata())) / np.diff(guide.get_xdata()) == pytest.approx(-0.2)
    assert labels(omamrc.plot(part.select(rates=1), metric="sends")) == ["Source 1"]
    with pytest.raises(omamrc.InputError, match="details = true"):
        omamrc.plot(stored("paper"), metric="rounds")


def test_dotted_curves_share_one_entry_of_the_legend(grid):
    faint = grid.select(power_db=0)
    figure = omamrc.plot(faint.select(rates=1), dotted={"Fixed": faint})
    assert labels(figure) == ["Strategy 2", "Fixed, R = 1 to 2"]


def test_the_shares_of_the_rounds_differ_in_grey_too():
    rows = [{"strategy": "a", "snr_db": at, "rounds_0": 0.4, "rounds_1": 0.6} for at in (0, 1)]
    lines = omamrc.plot(omamrc.Result(rows), metric="rounds").axes[0].lines
    assert len({line.get_marker() for line in lines}) == len(lines) > 1


@pytest.mark.parametrize("shortfalls", [(0.02, 0.05), (0, 0.004), (0, 0.04), (0.003, 0.099), (1e-6, 0.5)])
def test_the_axis_of_shortfalls_always_has_ticks(shortfalls):
    rows = [
        {"strategy": name, "snr_db": at, "throughput": 1, "shortfall": shortfall, "compare_to": "a"}
        for name in "ab"
        for at, shortfall in enumerate(shortfalls)
    ]
    axes = omamrc.plot(omamrc.Result(rows)).axes[1]
    low, high = axes.get_ylim()
    assert sum(low <= tick <= high for tick in axes.get_yticks()) >= 2


@pytest.mark.slow
def test_files_have_fonts_that_publishers_take_and_never_vary(grid, tmp_path):
    for name in ("first", "second"):
        figure = omamrc.plot(grid, tmp_path / f"{name}.eps", tmp_path / f"{name}.svg")
        figure.savefig(tmp_path / f"{name}.pdf")
    for kind in ("eps", "svg", "pdf"):
        assert (tmp_path / f"first.{kind}").read_bytes() == (tmp_path / f"second.{kind}").read_bytes()
    pdf, eps = ((tmp_path / f"first.{kind}").read_bytes() for kind in ("pdf", "eps"))
    assert b"/CIDFontType2" in pdf and b"/Type3" not in pdf
    assert b"/FontType 42" in eps and b"/FontType 3" not in eps


def test_the_markers_of_dense_curves_do_not_hide_each_other():
    rows = [
        {"strategy": name, "snr_db": snr_db, "throughput": 1}
        for name in ("strategy2", "strategy3")
        for snr_db in np.linspace(-15, 15, 601)
    ]
    lines = omamrc.plot(omamrc.Result(rows)).axes[0].lines
    first, second = (line.get_xdata()[line.get_markevery()][0] for line in lines)
    assert abs(first - second) > 0.5  # dB, which is about a marker's width


@pytest.mark.parametrize(("lowest", "scale"), [(0.0, "symlog"), (-0.05, "linear")])
def test_shortfalls_get_a_log_axis_only_if_none_is_negative(lowest, scale):
    rows = [
        {"strategy": name, "snr_db": snr_db, "throughput": 1 - gap, "shortfall": gap, "compare_to": "first"}
        for name, gaps in {"first": (0, 0, 0), "second": (lowest, 0.002, 0.5)}.items()
        for snr_db, gap in enumerate(gaps)
    ]
    assert omamrc.plot(omamrc.Result(rows)).axes[1].get_yscale() == scale


def tick_boxes(figure):
    """The extent of each label that the lowest horizontal axis shows, from left to right."""
    figure.draw_without_rendering()
    axes = figure.axes[-1]
    low, high = axes.get_xlim()
    shown = [each for each in axes.get_xticklabels(which="both") if low <= each.get_position()[0] <= high]
    return sorted((each.get_window_extent() for each in shown if each.get_text()), key=lambda box: box.x0)


def outages(key, values):
    ends = ("", "_low", "_high")
    rows = [
        {"strategy": "a", "snr_db": 0, "case": case} | dict.fromkeys((key + end for end in ends), value)
        for case, value in values.items()
    ]
    return omamrc.Result(rows)


@pytest.mark.parametrize("count", [2, 5, 60])
def test_the_names_of_cases_do_not_print_over_each_other(count):
    result = outages("throughput", {f"a relay at place {at}": at for at in range(count)})
    boxes = tick_boxes(omamrc.plot(result))
    assert len(boxes) >= min(count, 10) and all(left.x1 < right.x0 for left, right in pairwise(boxes))


@pytest.mark.parametrize(
    ("least", "most"), [(0.11, 0.13), (2e-3, 9e-3), (1.1e-7, 6e-7), (0.02, 0.4), (1e-9, 1)]
)
def test_the_ticks_of_an_outages_distribution_do_not_either(least, most):
    result = outages("common_outage", dict(enumerate(np.geomspace(least, most, 9))))
    boxes = tick_boxes(omamrc.plot(result, metric="common_outage", cdf="case"))
    assert len(boxes) >= 2 and all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_an_option_that_is_not_used_gets_a_warning(grid):
    with pytest.warns(omamrc.SimulationWarning, match="ratio_to: is not used"):
        omamrc.plot(grid.select(power_db=0), ratio_to="R = 1", ax=Figure().subplots())
