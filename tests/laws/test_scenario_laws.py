"""Laws 1 to 3, as far as a scenario shows them. Nothing is simulated, so every key gets many examples."""

from itertools import product

import numpy as np
import pandas
import pytest
import tomli_w
from arbitrary import (
    ARGUMENT_NAMES,
    BASE,
    COUNTS,
    NAMES,
    VARIABLE,
    completed,
    folder,
    grid_keys,
    links,
    scenario_keys,
    shaped,
    single_run,
    values,
)
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from support import scenario_of_command

import omamrc_jax as omamrc
from omamrc_jax._scenario.changes import PARTS, place_of
from omamrc_jax._scenario.links import link_values
from omamrc_jax._scenario.scenario import variants
from omamrc_jax._scenario.spelling import K_IN_DB

each_key = pytest.mark.parametrize("key", VARIABLE)
few = settings(max_examples=5)


def runs(scenario):
    return [variant.scenario for variant in variants(scenario)]


def as_flag(value):
    if isinstance(value, dict):
        return ",".join(f"{entry}={each}" for entry, each in value.items()).replace(" ", "")
    if not isinstance(value, list):
        return str(value)
    return (";" if isinstance(value[0], list) else ",").join(map(as_flag, value))


def from_toml(keys, flags=""):
    with folder() as here:
        (here / "s.toml").write_text(tomli_w.dumps(keys), encoding="utf-8")
        return scenario_of_command(f"run s.toml {flags}", here)


@each_key
@few
@given(data=st.data())
def test_a_grid_is_its_single_runs_in_any_order_and_as_cases(key, data):
    other = data.draw(st.sampled_from([each for each in VARIABLE if each != key]))
    keys = data.draw(grid_keys(key, other))
    vary = keys["vary"]
    combinations = [dict(zip(vary, each, strict=True)) for each in product(*vary.values())]
    singles = [single_run(keys, each) for each in combinations]
    assert runs(omamrc.Scenario(**keys)) == singles
    swapped = runs(omamrc.Scenario(**keys | {"vary": dict(reversed(vary.items()))}))
    assert [swapped[at] for at in (0, 2, 1, 3)] == singles
    assert runs(omamrc.Scenario(**keys | {"vary": {"case": combinations}})) == singles


@each_key
@few
@given(data=st.data())
def test_python_toml_flags_and_arrays_spell_the_same_scenario(key, data):
    keys = data.draw(scenario_keys(key))
    scenario = omamrc.Scenario(**keys)
    assert from_toml(keys) == scenario
    value = keys[key]
    if isinstance(value, dict):
        # A flag keeps the entries that it does not name.
        in_file = keys | {key: dict.fromkeys(value, 1)}
        value = {entry: np.array(each) if np.size(each) > 1 else each for entry, each in value.items()}
    else:
        in_file = keys | {key: data.draw(values(key))}
        value = np.array(value)
    assert from_toml(in_file, f"--{key} {as_flag(keys[key])}") == scenario
    assert omamrc.Scenario(**keys | {key: value}) == scenario
    if isinstance(keys[key], list):
        assert omamrc.Scenario(**keys | {key: pandas.DataFrame(keys[key])}) == scenario


@each_key
@few
@given(data=st.data())
def test_a_grid_is_the_same_in_a_file_and_as_an_array(key, data):
    keys = data.draw(grid_keys(key))
    scenario = omamrc.Scenario(**keys)
    listed = keys["vary"][key]
    with folder() as here:
        omamrc.save_scenario(scenario, here / "s.toml")
        assert omamrc.load_scenario(here / "s.toml") == from_toml(keys) == scenario
    if len(set(map(np.shape, listed))) == 1 and not any(isinstance(each, dict) for each in listed):
        assert runs(omamrc.Scenario(**keys | {"vary": {key: np.array(listed)}})) == runs(scenario)
        cases = pandas.DataFrame({key: listed})
        assert runs(omamrc.Scenario(**keys | {"vary": {"case": cases}})) == runs(scenario)


@pytest.mark.parametrize("name", list(PARTS))
@few
@given(data=st.data())
def test_naming_a_part_keeps_the_other_parts(name, data):
    key, _, entry = name.partition(".")
    whole = data.draw(shaped(st.sampled_from([0.5, 1.0]), PARTS[name]) if entry else values(key))
    assume(isinstance(whole, list))
    indices = [data.draw(st.integers(1, COUNTS[unit])) for unit in PARTS[name]]
    changed = np.array(whole)
    changed[tuple(np.subtract(indices, 1))] = 0.75
    others = data.draw(links("rician_k" if key == K_IN_DB else key)) if entry else None
    before, after = (others | {entry: each} if entry else each for each in (whole, changed.tolist()))
    keys = completed(data.draw, BASE | {key: before})
    expected = omamrc.Scenario(**keys | {key: after})

    def is_expected(scenario):
        [found] = runs(scenario)
        if not entry:
            return found == expected
        # One number and a list of that number are the same entry.
        own = place_of(key)[0]
        return dict(found) | {own: None} == dict(expected) | {own: None} and np.array_equal(
            link_values(found, own), link_values(expected, own)
        )

    dotted = ".".join(map(str, [name, *indices]))
    nested = 0.75
    for part in reversed(dotted.split(".")):
        nested = {part: nested}
    for vary in ({dotted: [0.75]}, {"case": [{dotted: 0.75}]}, {"case": [nested]}):
        assert is_expected(omamrc.Scenario(**keys, vary=vary))
        assert is_expected(from_toml(keys | {"vary": vary}))
    # The whole is set first, wherever it stands.
    coarse = {name: whole}
    for vary in ({"case": [{dotted: 0.75}], name: [whole]}, {dotted: [0.75], "case": [coarse]}):
        assert is_expected(omamrc.Scenario(**keys, vary=vary))
    for vary in ({dotted: [0.75], "case": [nested]}, {"case": [nested | {dotted.upper(): 0.5}]}):
        with pytest.raises(omamrc.InputError, match="set it too|both set"):
            omamrc.Scenario(**keys, vary=vary)


@given(links(), links(), *[st.dictionaries(ARGUMENT_NAMES, st.integers(0, 9), min_size=1, max_size=3)] * 2)
@settings(max_examples=25)
def test_flags_keep_the_parts_that_they_do_not_name_and_replace_does_not(old_links, new_links, old, new):
    keys = BASE | {"links": old_links, "parameters": old}
    flag = ",".join(f"{name}={value}" for name, value in new.items())
    assert from_toml(keys, f"--parameters {flag}").parameters == old | new
    assert from_toml(keys, f"--parameters {flag.replace(',', ' --parameters ')}").parameters == old | new
    assert from_toml(keys, "--parameters none").parameters is None
    scenario = omamrc.Scenario(**keys)
    with folder() as here:
        omamrc.save_scenario(scenario, here / "s.toml")
        loaded = omamrc.load_scenario(here / "s.toml", links=new_links)
    assert loaded == omamrc.Scenario(**keys | {"links": old_links | new_links})
    changes = {"links": new_links, "parameters": new}
    assert scenario.replace(**changes) == omamrc.Scenario(**keys | changes)


@given(st.lists(NAMES, min_size=2, max_size=3, unique=True), st.sampled_from(["case", "alpha", "strategies"]))
@settings(max_examples=100)
def test_any_name_survives_a_scenario_file(names, place):
    named = {
        "case": {"vary": {"case": {name: {"seed": at} for at, name in enumerate(names)}}},
        "alpha": {"vary": {"alpha": {name: 1 + at for at, name in enumerate(names)}}},
        "strategies": {"strategies": dict.fromkeys(names, "strategy2"), "vary": {"compare_to": names}},
    }
    if place == "strategies" and not all(name.strip() and name.isprintable() for name in names):
        reject()
    scenario = omamrc.Scenario(**BASE | named[place])
    assert [next(iter(variant.columns.values())) for variant in variants(scenario)] == names
    with folder() as here:
        omamrc.save_scenario(scenario, here / "s.toml")
        assert omamrc.load_scenario(here / "s.toml") == scenario


@pytest.mark.parametrize(
    "vary",
    [
        {"rician_k": [1], "rician_k_db": [3]},
        {"destination_position.x": [1], "destination_position.1": [2]},
        {"case": [{"R": 1, "rates": 2}]},
        {"case": [{"rician_k_db": 1}], "rician_k": [2]},
    ],
)
def test_two_spellings_of_one_place_collide(vary):
    with pytest.raises(omamrc.InputError, match="set it too|both set"):
        omamrc.Scenario(fading="rician", vary=vary)


def test_a_flag_ends_the_files_grid_over_any_spelling_of_its_key(tmp_path):
    keys = {"fading": "rician", "vary": {"rician_k_db": [0, 3]}}
    assert from_toml(keys, "--rician-k 5") == omamrc.Scenario(fading="rician", rician_k=5)
    (tmp_path / "s.toml").write_text(tomli_w.dumps(keys), encoding="utf-8")
    with pytest.warns(omamrc.SimulationWarning, match="rician_k_db no longer varies"):
        omamrc.load_scenario(tmp_path / "s.toml", rician_k=None, fading="rayleigh", vary="alpha=1,2")


@pytest.mark.parametrize(
    "vary", [{"links.relay_destination": [-20, 0]}, {"case": [{"links": {"relay_destination": -20}}, {}]}]
)
def test_a_part_that_is_named_over_a_file_stops_being_varied(tmp_path, vary):
    omamrc.save_scenario(omamrc.Scenario(links={"source_relay": 3}, vary=vary), tmp_path / "s.toml")
    scenario = omamrc.load_scenario(tmp_path / "s.toml", links={"relay_destination": 20})
    assert {(run.links.source_relay, run.links.relay_destination) for run in runs(scenario)} == {(3, 20)}
