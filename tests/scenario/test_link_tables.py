"""A value for each link, as it is typed, changed and saved."""

import numpy as np
import pytest
import tomli_w
from support import DATA, ONE_LINK, run, scenario_of_command

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import Assembler
from omamrc_jax._scenario.changes import value_at
from omamrc_jax._scenario.keys import PER_LINK
from omamrc_jax._scenario.links import link_table_db, link_values
from omamrc_jax._scenario.per_link import ENTRIES
from omamrc_jax._scenario.scenario import variants, warn_of_lost_entries

PAIR = {"sources": 2, "relays": 2}
PLACES = {"source_positions": "0,0; 0,3", "relay_positions": "4,0; 4,3", "destination_position": "8,0"}
# What each key needs beside it.
WITH = {
    "rician_k": {"fading": "rician"},
    "nakagami_m": {"fading": "nakagami"},
    "shadowing_db": {},
    "time_correlation": {},
    "frame_correlation": {"chain_length": 10},
    "path_loss_exponent": PLACES,
}


def table_of(scenario, key):
    """Without the relays' links to themselves."""
    table = np.broadcast_to(link_values(scenario, key), (4, 3)).copy()
    table[[2, 3], [0, 1]] = -1
    return table.tolist()


@pytest.mark.parametrize("key", WITH)
def test_each_entry_has_its_place_and_the_diagonal_is_ignored(key):
    entries = {
        "source_relay": [[0.6, 0.7], [0.8, 0.9]],
        "source_destination": [0.51, 0.52],
        "relay_relay": [[-5, 0.53], [0.54, 1e12]],
        "relay_destination": 0.55,
    }
    assert table_of(omamrc.Scenario(**PAIR, **WITH[key], **{key: entries}), key) == [
        [0.6, 0.7, 0.51],
        [0.8, 0.9, 0.52],
        [-1, 0.53, 0.55],
        [0.54, -1, 0.55],
    ]
    assert {*WITH, "links"} == set(PER_LINK)


@pytest.mark.parametrize(
    ("key", "rest"),
    {
        "rician_k": 0,
        "nakagami_m": 1,
        "shadowing_db": 0,
        "time_correlation": 1,
        "frame_correlation": 0,
    }.items(),
)
def test_an_entry_that_is_left_out(key, rest):
    scenario = omamrc.Scenario(**PAIR, **WITH[key], **{key: {"Source-Destination": 0.5}})
    assert table_of(scenario, key) == [[rest, rest, 0.5]] * 2 + [[-1, rest, rest], [rest, -1, rest]]


@pytest.mark.parametrize("key", WITH)
def test_a_table_of_equal_entries_is_played_as_its_number(key):
    number, table = (
        omamrc.Scenario(**PAIR, **WITH[key], **{key: each}) for each in (0.75, dict.fromkeys(ENTRIES, 0.75))
    )
    assert Assembler().randomness(number) == Assembler().randomness(table)
    np.testing.assert_array_equal(link_table_db(number), link_table_db(table))


def test_each_link_has_its_own_path_loss():
    exponents = {"source_relay": 2, "source_destination": [4, 3], "relay_destination": 1}
    keys = PLACES | {"sources": 2, "relays": 1, "relay_positions": "4,0", "path_loss_exponent": exponents}
    gains = [[4**-2, 8**-4], [5**-2, 73**-1.5], [0, 1 / 4]]
    np.testing.assert_allclose(10 ** (link_table_db(omamrc.Scenario(**keys)) / 10), gains)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"rician_k": {"relay_destination": [7, 2, 1]}},
            "rician_k.relay_destination: .*list of 2 .*list of 3",
        ),
        ({"rician_k": {"source_relay": [1, 2]}}, "rician_k.source_relay: .*2 rows"),
        ({"rician_k": {"relay_destination": [7, -2]}}, "rician_k.relay_destination.2: must be at least 0"),
        ({"rician_k": {"relay_destination": "many"}}, "rician_k.relay_destination: expected a number"),
        ({"rician_k": {"relay_destinaton": 1}}, "rician_k.relay_destinaton: .*mean relay_destination"),
        ({"rician_k": [7, 2]}, "rician_k: expected a number, or a table with any of source_relay"),
        ({"rician_k_db": {"source_relay": "x"}}, "rician_k_db.source_relay: expected a number"),
        ({"rician_k": {"source_relay": 1}, "fading": "rayleigh"}, "rician_k: only applies"),
        ({"rician_k": {"source_relay": 1}, "nakagami_m": {"relay_relay": 2}}, "one kind of law"),
        ({"nakagami_m": {"relay_relay": [[1, 0.4], [1, 1]]}}, "nakagami_m.relay_relay.1.2: .*at least 0.5"),
        ({"shadowing_db": {"source_relay": 31}}, "shadowing_db.source_relay: must be at most 30"),
        ({"shadowing_db": {"seed": 1}}, r"shadowing_db.seed: seed belongs above the \[shadowing_db\] line"),
        ({"time_correlation": -0.3}, "time_correlation: .*absolute value.*Jakes"),
        ({"time_correlation": {"source_relay": -0.3}}, "time_correlation.source_relay: .*absolute value"),
        ({"time_correlation": {"relay_relay": 0.5}, "sampling": "importance"}, "time_correlation = 1"),
        ({"time_correlation": {"relay_relay": 0.5}, "nakagami_m": {"relay_relay": 2}}, "Gaussian gain"),
        ({"frame_correlation": {"relay_relay": 0.5}}, "frame_correlation: needs chain_length"),
        ({"path_loss_exponent": {"source_relay": 2}, **PLACES}, "exponent.source_destination: is needed"),
        ({"vary": {"rician_k.relay_destination.3": [1]}}, "there is no part 3"),
        ({"vary": {"rician_k.source_relay": [1], "rician_k_db.source_relay": [1]}}, "both set"),
    ],
)
def test_an_error_names_the_entry(keys, message):
    with pytest.raises(omamrc.InputError, match=message):
        omamrc.Scenario(**PAIR, **keys)


def test_a_table_names_its_law_and_a_part_keeps_the_others():
    scenario = omamrc.Scenario(
        **PAIR, rician_k={"relay_destination": [7, 2]}, vary={"rician_k.source_relay": [0, 5]}
    )
    for variant, k in zip(variants(scenario), (0, 5), strict=True):
        assert variant.scenario.fading == "rician"
        assert table_of(variant.scenario, "rician_k") == [[k, k, 0]] * 2 + [[-1, 0, 7], [0, -1, 2]]
    assert scenario.replace(rician_k=3, vary=None) == omamrc.Scenario(**PAIR, fading="rician", rician_k=3)


def test_a_part_in_decibels_of_one_number_with_a_single_source():
    keys = {"sources": 1, "relays": 2, "fading": "rician", "vary": {"rician_k_db.source_relay.1.2": [10]}}
    for given, first in ((3, 3), ({"source_relay": [4, 5], "source_destination": 3}, 4)):
        [(_, single)] = variants(omamrc.Scenario(**keys, rician_k=given))
        assert link_values(single, "rician_k")[0].tolist() == [first, 10, 3]
        assert value_at(single, "rician_k_db.source_relay.1.2") == 10


@pytest.mark.parametrize(
    "flags",
    [
        "--rician-k source_relay=1,2;3,4 --rician-k relay_destination=7,2 --rician-k 5",
        "--rician-k 5 --rician-k source-relay=[[1,2],[3,4]],relay_destination=[7,2]",
        "--rician-k 5 --rician-k.source_relay 1,2;3,4 --rician-k.relay_destination=7,2",
        '--rician-k 5 --rician-k {"source_relay":[[1,2],[3,4]],"relay_destination":[7,2]}',
        "s.toml --rician-k source_relay=1,2;3,4,relay_destination=7,2",
    ],
)
def test_flags_give_a_table(tmp_path, flags):
    (tmp_path / "s.toml").write_text(tomli_w.dumps({"fading": "rician", "rician_k": 5}), encoding="utf-8")
    scenario = scenario_of_command(f"run -M 2 -L 2 {flags}", tmp_path)
    assert table_of(scenario, "rician_k") == [[1, 2, 5], [3, 4, 5], [-1, 5, 7], [5, -1, 2]]


def test_a_flag_keeps_a_files_number_even_if_that_is_0(tmp_path):
    (tmp_path / "s.toml").write_text("time_correlation = 0", encoding="utf-8")
    scenario = scenario_of_command("run s.toml -M 2 -L 2 --time-correlation relay_destination=1", tmp_path)
    assert table_of(scenario, "time_correlation") == [[0, 0, 0]] * 2 + [[-1, 0, 1], [0, -1, 1]]


@pytest.mark.parametrize(
    ("in_file", "flags"),
    [
        ({"vary": {"rician_k": [1, 10]}}, "s.toml"),
        ({"vary": {"rician_k_db": [0, 10], "rician_k.source_destination": [5, 6]}}, "s.toml"),
        ({"vary": {"case": [{"rician_k": 1}, {"rician_k": 10}]}}, "s.toml"),
        ({}, "--vary rician_k=1,10"),
    ],
)
@pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning")
def test_a_flag_for_one_entry_holds_while_the_others_vary(tmp_path, in_file, flags):
    (tmp_path / "s.toml").write_text(tomli_w.dumps(in_file), encoding="utf-8")
    scenario = scenario_of_command(f"run {flags} -M 2 -L 2 --rician-k source_destination=0,2", tmp_path)
    warn_of_lost_entries(scenario)
    for (_, single), k in zip(variants(scenario), (1, 10), strict=True):
        assert table_of(single, "rician_k") == [[k, k, 0], [k, k, 2], [-1, k, k], [k, -1, k]]


@pytest.mark.parametrize("k", [0, 2])
def test_a_table_that_varied_numbers_replace_gets_a_warning(k):
    with pytest.warns(omamrc.SimulationWarning, match="the table of rician_k is not used"):
        run(**ONE_LINK, snr_db=0, frames=10, rician_k={"source_destination": k}, vary={"rician_k_db": [3]})


def test_a_number_over_a_files_table_keeps_its_law(tmp_path):
    (tmp_path / "s.toml").write_text("nakagami_m.source_relay = 2", encoding="utf-8")
    scenario = scenario_of_command("run s.toml --nakagami-m 3", tmp_path)
    assert scenario == omamrc.Scenario(fading="nakagami", nakagami_m=3)


@pytest.mark.slow
def test_a_result_keeps_a_fading_that_its_table_does_not_imply(tmp_path):
    cases = {"clear": {"fading": "rician"}, "blocked": {"rician_k": None}}
    keys = {"fading": "rayleigh", "rician_k": {"source_destination": 5}, "vary": {"case": cases}}
    result = run(**ONE_LINK, **keys, snr_db=0, frames=100)
    result.save(tmp_path / "r.json")
    assert omamrc.load_result(tmp_path / "r.json").scenario == result.scenario


def test_a_file_with_tables_has_version_3(tmp_path):
    scenario = omamrc.Scenario(
        **PAIR,
        rician_k={"relay_destination": [7, 2]},
        path_loss_exponent={"source_relay": 2, "source_destination": 4, "relay_destination": 2},
        **PLACES,
        vary={"path_loss_exponent.relay_relay": [2, 3]},
    )
    assert omamrc.load_scenario(DATA / "scenario_v3.toml") == scenario
    for each, version in ((scenario, 3), (omamrc.Scenario(links={"source_relay": 3}), 1)):
        omamrc.save_scenario(each, tmp_path / "s.toml")
        assert (tmp_path / "s.toml").read_text(encoding="utf-8").startswith(f"format_version = {version}")
        assert omamrc.load_scenario(tmp_path / "s.toml") == each
