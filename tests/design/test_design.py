"""Slopes, and designs climbed with them."""

import re

import numpy as np
import pytest
from scipy import stats
from support import ONE_LINK, SIGMAS, assert_covers, first_is_quick, run, standard_error

import omamrc_jax as omamrc

LINE = {
    **{"sources": 1, "relays": 1, "max_rounds": 1, "rates": 2, "snr_db": 0, "strategies": "strategy2"},
    **{
        "source_positions": "0,0",
        "relay_positions": "1.2,0.7",
        "destination_position": "1,0",
        "path_loss_exponent": 3,
    },
}


@pytest.mark.parametrize(
    ("keys", "m"), first_is_quick([({}, 1), ({"fading": "nakagami", "nakagami_m": 2.7}, 2.7)])
)
def test_the_slope_of_one_link_has_its_closed_form(keys, m):
    slopes = omamrc.sensitivity(omamrc.Scenario(**ONE_LINK | keys, rates=2, snr_db="-5,5,15"))
    threshold = m * 3 / 10 ** (slopes["snr_db"] / 10)
    fall = np.log(10) / 10 * threshold * stats.gamma.pdf(threshold, m)
    for metric, truth in (("throughput", 2 * fall), ("common_outage", -fall)):
        assert np.all(
            np.abs(slopes[metric].ravel() - truth) <= SIGMAS * standard_error(slopes, metric).ravel()
        )
        assert standard_error(slopes, metric)[1] < 0.01 * abs(truth[1])


@pytest.mark.slow
def test_every_links_slope_agrees_with_finite_differences():
    links = {"source_relay": [[3], [-1]], "source_destination": [-2, 1], "relay_destination": 4}
    scenario = omamrc.Scenario(
        sources=2, relays=1, rates=[1, 1.5], links=links, snr_db=0, strategies="strategy1", frames=4e6
    )
    slopes = omamrc.sensitivity(scenario)
    assert slopes["throughput"].shape == (1, 3, 2) and slopes["throughput_high"][0, 2, 0] == 0
    for name, level, place in [
        ("source_relay.1.1", 3, (0, 0, 0)),
        ("source_relay.2.1", -1, (0, 1, 0)),
        ("source_destination.1", -2, (0, 0, 1)),
        ("source_destination.2", 1, (0, 1, 1)),
        ("relay_destination", 4, (0, 2, 1)),
    ]:
        low, high = omamrc.simulate(scenario.replace(vary={f"links.{name}": [level - 0.5, level + 0.5]})).rows
        for metric in ("throughput", "common_outage"):
            error = standard_error(slopes, metric)[place] + standard_error(low, metric)
            assert abs(high[metric] - low[metric] - slopes[metric][place]) <= SIGMAS * error


@pytest.mark.slow
def test_the_slopes_intervals_are_honest():
    scenario = omamrc.Scenario(**LINE, frames=4000)
    truth = omamrc.sensitivity(scenario.replace(frames=2e7, seed=999))
    found = [omamrc.sensitivity(scenario.replace(seed=seed)) for seed in range(400)]
    for metric in ("throughput", "common_outage"):
        for place in ((0, 0, 1), (0, 1, 1)):
            assert_covers(
                [
                    each[f"{metric}_low"][place] <= truth[metric][place] <= each[f"{metric}_high"][place]
                    for each in found
                ]
            )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"strategies": "learned"}, "learned reads the average SNRs"),
        ({"strategies": [lambda known: known.best(known.mean_snr[:, -1])]}, "reads the average SNRs"),
        ({"strategies": [lambda known: 5]}, "invalid node"),
        ({"fading": "rician", "rician_k": 1}, "fading: "),
        ({"time_correlation": 0.5}, "time_correlation: "),
        ({"csi": "average"}, "csi: "),
        ({"sampling": "importance"}, "sampling: "),
        ({"rate_choices": "1,2"}, "rate_choices: "),
        ({"vary": "alpha=1,2"}, "vary: "),
    ],
)
@pytest.mark.slow
def test_a_slope_that_would_be_biased_is_refused(keys, message):
    for measure in (omamrc.sensitivity, omamrc.optimize):
        with pytest.raises(omamrc.InputError, match=message):
            measure(omamrc.Scenario(**LINE | keys))


def best_of(grid, **keys):
    return max(row["throughput"] for row in run(**LINE | keys, vary=grid).rows)


@pytest.mark.slow
def test_one_relay_lands_within_half_a_percent_of_a_grid_search():
    reports = []
    best = omamrc.optimize(omamrc.Scenario(**LINE), effort=0.2, report=reports.append)
    [row], [report] = omamrc.simulate(best).rows, reports
    assert row["throughput"] >= 0.995 * best_of(
        {"relay_positions.1.x": "0.1:0.02:0.9", "relay_positions.1.y": "0,0.05"}
    )
    assert report.after.value == pytest.approx(row["throughput"]) and report.gain.low > 0
    assert report.before.value == pytest.approx(run(**LINE).rows[0]["throughput"])
    assert np.linalg.norm(report.path[:, 0, None] - [[0, 0], [1, 0]], axis=-1).min() >= 0.1


@pytest.mark.slow
def test_the_power_split_lands_within_half_a_percent_of_a_grid_search():
    keys = {"relay_positions": "0.7,0"}
    best = omamrc.optimize(omamrc.Scenario(**LINE | keys), "power_db", effort=0.2, report=None)
    assert np.sum(10 ** (np.array(best.power_db) / 10)) == pytest.approx(2) and best.relay_positions == (
        (0.7, 0),
    )
    splits = [10 * np.log10([share, 2 - share]) for share in np.arange(0.02, 2, 0.02)]
    assert omamrc.simulate(best).rows[0]["throughput"] >= 0.995 * best_of({"power_db": splits}, **keys)


@pytest.mark.exhaustive
def test_a_stated_distance_is_kept_and_a_design_never_gets_worse():
    scenario = omamrc.Scenario(**LINE)
    [place] = omamrc.optimize(scenario, min_distance=0.7, effort=0.05, report=None).relay_positions
    assert 0.7 <= np.linalg.norm(np.subtract(place, [[0, 0], [1, 0]]), axis=1).min() < 0.72
    perfect = scenario.replace(snr_db=100)
    assert omamrc.optimize(perfect, "both", effort=0.01, report=None) is perfect
    with pytest.raises(omamrc.InputError, match="min_distance: .*is worse"):
        omamrc.optimize(scenario.replace(relay_positions="0.5,0"), min_distance=2, effort=0.01)
    with pytest.raises(omamrc.InputError, match="snr_db: a design is for one SNR"):
        omamrc.optimize(scenario.replace(snr_db="0,1"))


@pytest.mark.slow
def test_map_coordinates_are_printed_whole():
    corner, reports = np.array([5_411_010, 512_345]), []
    places = {
        "source_positions": [corner],
        "relay_positions": [corner + 1],
        "destination_position": corner + [1, 0],
    }
    best = omamrc.optimize(omamrc.Scenario(**LINE | places), effort=0.02, report=reports.append)
    [printed] = re.findall(r"5411010\.\d+", str(reports[0]))
    assert float(printed) == pytest.approx(best.relay_positions[0][0], abs=1e-3)
