"""Grids, readings, details and merging."""

import numpy as np
import pytest
from scipy import special
from support import ONE_LINK, SIGMAS, assert_covers, assert_proportion, in_process, run, standard_error

import omamrc_jax as omamrc

SMALL = {"sources": 2, "relays": 2, "strategies": "strategy1,strategy3", "snr_db": "0,4", "frames": 5001}
PLACES = {
    "source_positions": "0,0; 0,1",
    "relay_positions": "1,0; 1,1",
    "destination_position": "2,0",
    "path_loss_exponent": 2,
}


@pytest.mark.parametrize(
    ("base", "name", "values", "single"),
    [
        ({}, "alpha", [0.25, 1], lambda value: {"alpha": value}),
        ({"precision": 0.02, "frames": 1e5}, "alpha", [0.25, 1], lambda value: {"alpha": value}),
        ({"rate_choices": "1,2", "planning_frames": 500}, "seed", [1, 2], lambda value: {"seed": value}),
        pytest.param({}, "max_rounds", [3, 1], lambda value: {"max_rounds": value}, marks=pytest.mark.slow),
        ({"rates": 0.5}, "rates.2", [1, 2], lambda value: {"rates": [0.5, value]}),
        ({}, "links.relay_destination", [-np.inf, 3], lambda value: {"links": {"relay_destination": value}}),
        (
            {},
            "links.source_relay.2.1",
            [9, 3],
            lambda value: {"links": {"source_relay": [[0, 0], [value, 0]]}},
        ),
        (PLACES, "relay_positions.1.x", [0.5, 1.5], lambda value: {"relay_positions": [[value, 0], [1, 1]]}),
    ],
)
def test_a_row_of_a_grid_equals_that_of_the_single_run(tmp_path, base, name, values, single):
    result = run(**SMALL | base, vary={name: values})
    for value in values:
        expected = [row | {name: value} for row in run(**SMALL | base | single(value)).rows]
        assert result.select({name: value}).rows == expected
    for file in ("grid.csv", "grid.json"):
        result.save(tmp_path / file)
        assert omamrc.load_result(tmp_path / file).rows == result.rows


@pytest.mark.slow
def test_one_checkpoint_covers_the_grid(tmp_path):
    scenario = omamrc.Scenario(**SMALL, vary=["alpha=0.25:0.25:0.5", "T_max=3,1"])
    omamrc.simulate(scenario.replace(frames=100), checkpoint=tmp_path / "kept.json")
    result = omamrc.simulate(scenario, checkpoint=tmp_path / "kept.json")
    assert result.rows == omamrc.simulate(scenario).rows and len(result.rows) == 16
    part, alone = result.select(alpha=0.5, max_rounds=3), run(**SMALL)
    np.testing.assert_array_equal(
        *(each.difference(*alone.strategies)["difference_low"] for each in (part, alone))
    )
    with pytest.raises(omamrc.InputError, match="vary is alpha=0.25,0.5,max_rounds=3,1 there"):
        omamrc.simulate(scenario.replace(vary="alpha=0.25,0.5"), checkpoint=tmp_path / "kept.json")
    assert scenario.replace(alpha=2).vary == {"max_rounds": (3, 1)}


@pytest.mark.slow
def test_a_parameter_of_one_choice_stays_out_of_the_others():
    rayleigh, rician = run(**ONE_LINK, snr_db=0, rician_k=4, vary="fading=Rayleigh,rician", frames=1000).rows
    assert rayleigh == run(**ONE_LINK, snr_db=0, frames=1000).rows[0] | {"fading": "rayleigh"}
    assert rician["common_outage"] != rayleigh["common_outage"]


def snr_for_outage(outage):
    return -10 * np.log10(-np.log1p(-outage))


@pytest.mark.parametrize(("snr_db", "frames", "widest"), [("-3:1:25", 20_000, 1.5), ("-5:5:25", 1e7, 1.5)])
def test_readings_hold_the_closed_form_on_a_fine_and_on_a_coarse_sweep(snr_db, frames, widest):
    result = run(**ONE_LINK, snr_db=snr_db, frames=frames)
    for metric, value, outage in (
        ("common_outage", 0.02, 0.02),
        ("outage", 0.4, 0.4),
        ("throughput", 0.7, 0.3),
    ):
        found = result.snr_for("strategy2", metric, value)
        assert found.low < snr_for_outage(outage) < found.high < found.low + widest
    order = result.diversity_order("strategy2", between=(10, 20))
    assert order.low < np.log10(np.expm1(-0.1) / np.expm1(-0.01)) < order.high < order.low + 0.2


@pytest.mark.parametrize("step", [1, 2, 3, 5, 10])
@pytest.mark.parametrize("branches", [1, 3])
def test_the_interval_of_a_reading_covers_the_error_of_interpolating(step, branches):
    def truth(snr_db):
        outage = special.gammainc(branches, branches / 10 ** (snr_db / 10))
        return {"common_outage": outage, "throughput": 1 - outage}

    rows = [{"strategy": "a", "snr_db": at, "rate_s1": 1} | truth(at) for at in range(-10, 21, step)]
    result = omamrc.Result(
        row | {f"{name}_{end}": row[name] for name in truth(0) for end in ("low", "high")} for row in rows
    )
    for snr_db in np.linspace(-2.9, 7.9, 25):
        for metric, value in truth(snr_db).items():
            found = result.snr_for("a", metric, value)
            assert found.low - 1e-9 <= snr_db <= found.high + 1e-9 <= found.low + step**2


@pytest.mark.slow
def test_the_interval_of_a_reading_is_honest():
    found = [
        run(**ONE_LINK, snr_db="4:1:14", frames=2000, seed=seed).snr_for("strategy2", "outage", 0.1)
        for seed in range(200)
    ]
    assert_covers([each.low <= snr_for_outage(0.1) <= each.high for each in found])


def test_the_gain_in_db_of_a_stronger_link():
    grid = run(**ONE_LINK, snr_db="0:1:15", frames=1e6, vary="power_db=0,3")
    curves = [("power_db=3", "power_db=0"), ({"power_db": 3}, grid.select(power_db=0))]
    gains = [grid.gain_db(*pair, "throughput", 0.8) for pair in curves]
    result = omamrc.Result(row | {"strategy": f"at {row.pop('power_db'):g}"} for row in grid.rows)
    gain = result.gain_db("at 3", "at 0", "throughput", 0.8)
    assert gain.low < 3 < gain.high < gain.low + 0.2 and gain.value == pytest.approx(3, abs=1e-3)
    assert gains == [gain, gain]


def test_a_reading_allows_for_the_kink_at_a_change_of_rate():
    rates, fine = np.array([[1], [3], [6]]), np.linspace(-10, 25, 3501)
    truth = (rates * np.exp(-(2**rates - 1) / 10 ** (fine / 10))).max(axis=0)
    result = run(**ONE_LINK, rate_choices=[1, 3, 6], snr_db="-10:5:25", frames=1e6)
    for value in (0.844, *np.linspace(0.1, 4.8, 48)):
        found = result.snr_for("strategy2", "throughput", value)
        assert found.low <= np.interp(value, truth, fine) <= found.high


@pytest.mark.parametrize("cell", ["", "nan"])
def test_a_reading_tells_of_a_row_without_its_number(tmp_path, cell):
    result = run(**ONE_LINK, snr_db="0:2:10", frames=1000)
    result.save(tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text(encoding="utf-8")
    (tmp_path / "a.csv").write_text(
        text.replace(f",{result.rows[2]['throughput']},", f",{cell},", 1), encoding="utf-8"
    )
    assert "no throughput with an interval at 4 dB" in in_process("read a.csv --at 0.7", tmp_path).stderr


def test_readings_outside_the_simulated_range_say_so():
    result = run(**ONE_LINK, snr_db="0,10,20,80", frames=1000)
    for read in (
        lambda: result.snr_for("strategy2", "throughput", 0.01),
        lambda: result.snr_for("strategy2", "common_outage", 1e-6),
        lambda: result.diversity_order("strategy2", between=(20, 80)),
    ):
        with pytest.raises(omamrc.InputError, match="outside the simulated range"):
            read()
    assert result.snr_for("strategy2", "throughput", result.rows[0]["throughput"] + 1e-4).low == -np.inf
    with pytest.raises(omamrc.InputError, match=r"select\(alpha"):
        run(**ONE_LINK, frames=10, vary="alpha=1,2").snr_for("strategy2", "throughput", 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_details_of_one_source_alone(sampling):
    # After t rounds it has (1 + t/2)·I, and its power of 3 dB makes up for the SNR.
    keys = ONE_LINK | {"max_rounds": 2, "snr_db": -3, "power_db": 3, "details": True, "sampling": sampling}
    [row] = run(**keys, frames=2e5).rows
    fails = -np.expm1(-(2 ** (1 / np.array([1, 1.5, 2])) - 1))
    energy = 10**0.3 * (1 + (fails[0] + fails[1]) / 2) / (1 - fails[2])
    expected = {"rounds_0": 1 - fails[0], "rounds_1": fails[0] - fails[1], "rounds_2": fails[1]}
    for column, truth in (expected | {"sends_s1": 1 + fails[0] + fails[1], "energy_per_bit": energy}).items():
        assert abs(row[column] - truth) <= SIGMAS * standard_error(row, column) <= 0.03 * truth


@pytest.mark.slow
def test_the_energys_interval_is_honest_and_details_change_no_other_number():
    keys = SMALL | {"strategies": "strategy1", "snr_db": -2, "power_db": [0, 3, -6, 6], "details": True}
    [truth] = run(**keys | {"frames": 5e6}, seed=999).rows
    rows = [run(**keys | {"frames": 1000}, seed=seed).rows[0] for seed in range(300)]
    assert_covers(
        [row["energy_per_bit_low"] <= truth["energy_per_bit"] <= row["energy_per_bit_high"] for row in rows]
    )
    assert run(**keys | {"frames": 1000, "details": False}).rows[0].items() < rows[0].items()


def test_merging_pools_the_counts(tmp_path):
    parts = [
        run(**SMALL | {"frames": frames}, seed=frames, vary="alpha=0.5,1") for frames in (1000, 3000, 500)
    ]
    omamrc.merge(parts[:2]).save(tmp_path / "two.json")
    merged = omamrc.merge([tmp_path / "two.json", parts[2]])
    for row, *rows in zip(merged.rows, *(part.rows for part in parts), strict=True):
        assert (row["frames"], row["stopped"]) == (4500, "frames")
        assert row["mean_rounds"] == pytest.approx(
            sum(each["mean_rounds"] * each["frames"] for each in rows) / 4500
        )
    with pytest.raises(omamrc.InputError, match="both have seed 3000"):
        omamrc.merge([tmp_path / "two.json", parts[1]])
    with pytest.raises(omamrc.InputError, match="merged result"):
        omamrc.simulate(merged.scenario, checkpoint=tmp_path / "two.json")


def test_merging_rows_that_stopped_apart(tmp_path):
    keys = {"strategies": "strategy1,reference1", "snr_db": -3, "precision": 0.02}
    parts = [run(**keys, seed=seed) for seed in range(3)]
    omamrc.merge(parts).save(tmp_path / "merged.json")
    first, second = omamrc.load_result(tmp_path / "merged.json").rows
    assert first["frames"] == sum(part.rows[0]["frames"] for part in parts) < second["frames"]
    assert abs(second["shortfall"] - (0.3418 - 0.1554)) <= SIGMAS * standard_error(
        second, "shortfall"
    )  # the C baseline's


def test_merging_refuses_other_experiments():
    with pytest.raises(omamrc.InputError, match="alpha is 1 there and 0.5 here"):
        omamrc.merge([run(**SMALL), run(**SMALL, alpha=1, seed=1)])
    planned = [
        run(**ONE_LINK, rate_choices="1:0.1:3", planning_frames=10, frames=10, seed=seed) for seed in (0, 1)
    ]
    with pytest.raises(omamrc.InputError, match="chose other rates"):
        omamrc.merge(planned)
    with pytest.raises(omamrc.InputError, match="given channels"):
        omamrc.merge(run(**ONE_LINK, channels=np.ones((5, 1, 1)), seed=seed) for seed in (0, 1))


def test_a_merged_outage_has_the_closed_form():
    [row] = omamrc.merge(run(**ONE_LINK, snr_db=0, frames=1e4, seed=seed) for seed in range(20)).rows
    assert_proportion(row["common_outage"], -np.expm1(-1), 2e5)


@pytest.mark.parametrize(
    "grid",
    [
        {"links": {"near": {"source_destination": 100}, "far": {"source_destination": -100}}},
        {"rates": {"near": [1e-6], "far": [100]}},
    ],
)
def test_a_table_names_the_values_of_any_key(tmp_path, grid):
    result = run(**ONE_LINK, snr_db=0, frames=100, vary=grid)
    [key] = grid
    assert {row[key]: row["common_outage"] for row in result.rows} == {"near": 0, "far": 1}
    omamrc.save_scenario(result.scenario, tmp_path / "scenario.toml")
    assert omamrc.load_scenario(tmp_path / "scenario.toml") == result.scenario
    for kind in ("json", "csv"):
        result.save(tmp_path / f"result.{kind}")
        assert omamrc.load_result(tmp_path / f"result.{kind}").select({key: "far"}).rows == result.rows[1:]
