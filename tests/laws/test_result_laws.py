"""The seven laws of docs/code.md, on real runs."""

import json
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from arbitrary import (
    ARGUMENT_NAMES,
    BASE,
    COLUMN_NAMES,
    NAMES,
    VARIABLE,
    channel_file,
    completed,
    folder,
    grid_keys,
    links,
    scenario_keys,
    single_run,
)
from hypothesis import Phase, assume, example, given, reject, settings
from hypothesis import strategies as st
from support import ONE_LINK, by_program, nearly, own_numbers, run

import omamrc_jax as omamrc
from omamrc_jax._scenario.keys import PER_LINK
from omamrc_jax._xla import devices

pytestmark = [
    pytest.mark.usefixtures("as_users_run"),
    pytest.mark.filterwarnings("ignore::omamrc_jax.SimulationWarning"),
]
LINK = ONE_LINK | {"snr_db": [0, 5, 10, 15], "frames": 1000}
QUICK_KEYS = ("rates", "rate_choices", "seed", "frames", "compare_to")  # which share their kernels


def examples(count):
    """An example may compile, so a failing one is not made smaller."""
    return settings(max_examples=count, phases=[Phase.explicit, Phase.generate])


def answer(ask, *arguments):
    """What a question gives, which may be its refusal."""
    try:
        return ask(*arguments)
    except omamrc.InputError:
        return "refused"


def readings(result, curve, columns=("throughput", "common_outage")):
    """The SNR at the middle of each column's range, and its slope."""
    found = []
    for column in columns:
        ends = result.curve(curve).get(column, np.zeros(1))[[0, -1]]
        found += [
            answer(result.snr_for, curve, column, np.nan_to_num(ends.mean())),
            answer(result.diversity_order, curve, column, result.curve(curve)["snr_db"][:2]),
        ]
    return repr(found)  # in which NaN equals NaN


def copies(result, kinds=("json", "csv")):
    with folder() as here:
        for kind in kinds:
            result.save(here / f"r.{kind}")
        return [omamrc.load_result(here / f"r.{kind}") for kind in kinds]


def assert_survives_its_files(result, keys, columns=("throughput", "common_outage")):
    """Its rows, its table, the readings of each curve, and its means over each key stay as they are."""

    def answers(result):
        curves = {tuple((name, row[name]) for name in ("strategy", *keys)): None for row in result.rows}
        means = [answer(lambda key: result.across(key).rows, key) for key in keys]
        return [result.rows, str(result), means, [readings(result, dict(each), columns) for each in curves]]

    expected = answers(result)
    for loaded in copies(result):
        assert answers(loaded) == expected


@pytest.mark.parametrize(
    "key", [pytest.param(key, marks=() if key in QUICK_KEYS else pytest.mark.slow) for key in VARIABLE]
)
@examples(2)
@given(data=st.data())
def test_a_varied_key_obeys_the_laws_of_grids_files_neighbours_and_stopping(key, data):
    assert_obeys_the_laws(data.draw(grid_keys(key)), key)


@pytest.mark.slow
@pytest.mark.parametrize("key", [key for key in PER_LINK if key != "links"])
@examples(1)
@given(data=st.data())
def test_a_varied_table_obeys_them_too(key, data):
    tables = [data.draw(links(key)) | {"source_destination": each} for each in ([0.5, 1], [1, 0.75])]
    assert_obeys_the_laws(completed(data.draw, BASE | {"vary": {key: tables}}), key)


def assert_obeys_the_laws(keys, key):
    listed = keys["vary"][key]
    singles = [single_run(keys, {key: value}) for value in listed]
    try:
        alone = list(map(omamrc.simulate, singles))
    except omamrc.InputError:  # too few planning frames, for one
        reject()

    for name, vary in ((key, listed), ("case", [{key: value} for value in listed])):
        result = omamrc.simulate(omamrc.Scenario(**keys | {"vary": {name: vary}}))
        labels = list(dict.fromkeys(row[name] for row in result.rows))
        for label, single in zip(labels, alone, strict=True):
            part = result.select({name: label})
            assert [single.rows[at] | {name: label} for at in range(len(single.rows))] == part.rows
            assert readings(result, {"strategy": "a", name: label}) == readings(single, "a")
            assert copies(part, ["json"])[0].rows == part.rows
            if single.scenario.chain_length:
                expected = [row | {name: label} for row in single.history().rows]
                assert result.history().select({name: label}).rows == expected
                assert copies(part, ["json"])[0].history().rows == expected
                assert all(each.rows == expected for each in copies(part.history()))
        assert_survives_its_files(result, [name])

    lone = omamrc.simulate(singles[0].replace(strategies="strategy2", compare_to=None, snr_db=3))
    [row] = alone[0].select(strategy="b", snr_db=3).rows
    assert own_numbers(lone.rows[0], "strategy") == own_numbers(row, "strategy")

    with folder() as here:
        resumed = partial(omamrc.simulate, checkpoint=here / "kept.json")
        resumed(
            singles[0].replace(frames=singles[0].frames * 9 // 10 if not singles[0].chain_length else 640)
        )
        assert resumed(singles[0]).rows == alone[0].rows
        if key not in ("frames", "compare_to") and alone[0].rows != alone[1].rows:
            assert answer(resumed, singles[1]) == "refused"


@examples(12)
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True), st.sampled_from(["case", "rates", "strategy"]))
@example(["NA", "1.1", "1.10"], "case")
@example(["10%", "a b", "a\u00a0b"], "case")
@example(["NA", "python:f", "a.npz"], "strategy")
def test_no_name_of_a_row_changes_a_number(names, column):
    def result_with(names):
        if column == "strategy":
            return run(**LINK | {"strategies": dict.fromkeys(names, "strategy2")})
        cases = [{"rates": rate} if column == "case" else rate for rate in (1, 2, 3)]
        return run(**LINK, vary={column: dict(zip(names, cases, strict=True))})

    assume(column != "strategy" or all(name.strip() and name.isprintable() for name in names))
    assume(column != "rates" or not all(name.strip().lower()[:1] in tuple("xyz0123456789") for name in names))
    result, plain = result_with(names), result_with("pqr")
    for name, letter in zip(names, "pqr", strict=True):
        for each in (result, *copies(result)):
            rows = each.select({column: name}).rows
            assert {row[column] for row in rows} == {name}
            assert [own_numbers(row, column) for row in rows] == [
                own_numbers(row, column) for row in plain.select({column: letter}).rows
            ]
    assert_survives_its_files(result, [column] * (column != "strategy"))


def measuring(arguments, extras):
    """A protocol with two arguments and two extras, under any names."""
    code = f"""lambda frame, /, {", ".join(arguments)}: frame.restart(rates={" + ".join(arguments)})"""
    restart = eval(code)

    def play(frame, /, **values):
        state = restart(frame, **values)
        return state.outcome(**dict(zip(extras, (~state.decoded[0], -frame.snr[0, 0, 0]), strict=True)))

    play.__wrapped__ = restart
    return omamrc.protocol(play)


@examples(4)
@given(
    *[
        st.lists(each, min_size=count, max_size=count, unique=True)
        for each, count in ((ARGUMENT_NAMES, 2), (COLUMN_NAMES, 3))
    ]
)
@example(["rate", "rate_low"], ["parameters_rate", "schema", "end"])
@example(["λ", "self"], ["Lost", "lost", "row_schema"])
@pytest.mark.slow
def test_no_name_of_a_column_changes_a_number(arguments, columns):
    def result_with(arguments, columns):
        vary = {f"parameters.{name}": [0.25, 0.5] for name in arguments}
        result = run(**LINK | {"strategies": {"f": measuring(arguments, columns[:2])}}, vary=vary)
        return result.derive(**{columns[2]: lambda row: row[columns[0]] * row[next(iter(vary))]}), list(vary)

    def cells(result):
        return [list(row.values()) for row in result.rows]

    result, keys = result_with(arguments, columns)
    plain, plain_keys = result_with(["p", "q"], ["u", "v", "w"])
    assert cells(result) == cells(plain)
    assert [line.split() for line in str(result).splitlines()[1:]] == [
        line.split() for line in str(plain).splitlines()[1:]
    ]
    for key, plain_key in zip(keys, plain_keys, strict=True):
        assert cells(result.across(key)) == cells(plain.across(plain_key))
    assert_survives_its_files(result, keys, columns)

    with folder() as here:
        result.save(here / "r.mat")
        variables = scipy.io.loadmat(here / "r.mat", squeeze_me=True)
    stated = variables["schema_" if "schema" in columns else "schema"]
    held = {each["name"]: variables[each["variable"]].tolist() for each in json.loads(stated)["columns"]}
    assert all(held[name] == [row[name] for row in result.rows] for name in (*keys, *columns))


@pytest.mark.parametrize("key", [pytest.param(key, marks=pytest.mark.exhaustive) for key in VARIABLE])
@examples(1)
@given(data=st.data())
def test_a_history_under_any_key_is_that_of_its_single_runs(key, data):
    keys = {"chain_length": 5, "warm_up": 3} | data.draw(grid_keys(key))
    result = answer(lambda: run(**keys))
    if result != "refused":
        singles = [omamrc.simulate(single_run(keys, {key: value})) for value in keys["vary"][key]]
        history = result.history()
        for label, single in zip(dict.fromkeys(row[key] for row in history.rows), singles, strict=True):
            assert history.select({key: label}).rows == [row | {key: label} for row in single.history().rows]
        assert_survives_its_files(history, [key, "frame"])


FORMULAS = [
    lambda row: 1 - row["normalized_throughput"],
    lambda row: 1 - row["throughput"] / row["rate_s1"],
    lambda row: 1 - row["outage_s1"],
    lambda row: row["outage_s1"] ** 0.5,
    lambda row: 0.1 + row["outage_s1"],
    lambda row: 10 ** (-row["snr_db"] / 10),
]


@examples(6)
@given(st.sampled_from(FORMULAS), st.sets(st.sampled_from([-10, 10, 20, 30]), min_size=1))
@example(FORMULAS[0], {30})
def test_a_derived_column_does_not_depend_on_the_other_snrs(formula, others):
    def facts(snr_db):
        result = run(**LINK | {"snr_db": sorted(snr_db)}).derive(mine=formula)
        return [
            (answer(each.diversity_order, "strategy2", "mine", (0, 5)), axis_of(each))
            for each in (result, *copies(result))
        ]

    def axis_of(result):
        return omamrc.plot(result, metric="mine").axes[0].get_yscale()

    assert len({*facts({0, 5}), *facts({0, 5, *others})}) == 1


@pytest.mark.slow
@examples(6)
@given(st.lists(st.sampled_from(["flag", "number", "own_rates", "strategy2"]), min_size=2, unique=True))
@example(["flag", "number", "own_rates"])
def test_a_curves_readings_depend_on_neither_its_neighbours_nor_a_file(names):
    schemes = {
        "flag": omamrc.protocol(lambda frame: frame.state.outcome(lost=~frame.state.decoded[0])),
        "number": omamrc.protocol(lambda frame: frame.state.outcome(lost=1.0 - frame.state.decoded[0])),
        "own_rates": omamrc.protocol(
            lambda frame: frame.restart(rates=frame.told.size + frame.snr.max() ** 0.5 / 2).outcome()
        ),
        "strategy2": "strategy2",
    }
    columns = ("throughput", "lost")
    together = run(**LINK | {"strategies": {name: schemes[name] for name in names}})
    for name in names:
        alone = run(**LINK | {"strategies": {name: schemes[name]}})
        assert readings(together, name, columns) == readings(alone, name, columns)
    assert_survives_its_files(together, [], columns)


@examples(4)
@given(st.permutations([{}, {"rate_choices": [1, 3]}, {"rates": 2}]))
def test_a_case_that_adapts_its_rates_reads_as_its_single_run(cases):
    keys = LINK | {"snr_db": "0:5:25"}
    result = run(**keys, vary={"case": cases})
    for number, case in enumerate(cases, start=1):
        assert readings(result, {"case": number}) == readings(run(**keys, **case), "strategy2")


@examples(4)
@given(st.booleans(), st.booleans())
@example(True, False)
@pytest.mark.slow
def test_a_mean_keeps_the_error_that_its_members_share(is_measured, by_cases):
    keys = BASE | ({"channels": channel_file(0)} if is_measured else {})
    seeds = {"case": [{"seed": seed} for seed in range(16)]} if by_cases else {"seed": range(16)}
    result = run(**keys, vary=seeds)
    assert_survives_its_files(result, list(seeds))
    one, mean = result.rows[0], result.across(*seeds).rows[0]
    ratio = (mean["throughput_high"] - mean["throughput_low"]) / (
        one["throughput_high"] - one["throughput_low"]
    )
    assert ratio == pytest.approx(1) if is_measured else 1 / 4.1 < ratio < 1 / 2


@examples(3)
@given(st.integers(0, 2**32))
def test_the_order_of_two_means_does_not_narrow_their_interval(seed):
    drops = [{"power_db": power} for power in np.random.default_rng(seed).normal(0, 4, 12)]
    result = run(**LINK | {"snr_db": 0}, vary={"case": drops, "seed": range(6)})
    halfway = result.across("case")
    right = result.across("seed").across("case").rows[0]
    for each in (halfway, *copies(halfway)):
        [row] = each.across("seed").rows
        assert row["throughput"] == pytest.approx(right["throughput"])
        widths = [each["throughput_high"] - each["throughput_low"] for each in (row, right)]
        assert 0.95 < widths[0] / widths[1] < 1.2


@examples(5)
@given(st.lists(st.sampled_from([0.1, 0.3, 0.6, 0.9]), min_size=2, max_size=2, unique=True), st.booleans())
@example([0.3, 0.6], True)
@pytest.mark.slow
def test_an_edit_that_changes_any_row_stops_a_resume_and_a_merge(thresholds, branches):
    def simulate(threshold, seed=0, checkpoint=None):
        def play(frame, load):
            is_busy = bool(load > threshold) if branches else load > threshold
            return frame.restart(rates=jnp.where(is_busy, 2, 1)).outcome()

        keys = LINK | {"strategies": [omamrc.protocol(play)], "vary": {"parameters.load": [0.2, 0.5, 0.8]}}
        return omamrc.simulate(omamrc.Scenario(**keys, seed=seed), checkpoint=checkpoint)

    with folder() as here:
        old = simulate(thresholds[0], checkpoint=here / "kept.json")
        assert simulate(thresholds[0], checkpoint=here / "kept.json").rows == old.rows
        assert answer(simulate, thresholds[1], 0, here / "kept.json") == "refused"
    assert answer(omamrc.merge, [old, simulate(thresholds[1], seed=1)]) == "refused"
    assert omamrc.merge([old, simulate(thresholds[0], seed=1)]).rows[0]["frames"] == 2000


SETTINGS = {
    "threefry_partitionable": False,
    "default_prng_impl": "rbg",
    "enable_x64": True,
    "disable_jit": True,
    "default_matmul_precision": "bfloat16",
}


def coin(known, bias):
    return jax.random.bernoulli(known.key, bias * jnp.float32(1)).astype(jnp.int32)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * bool(at)) for at, name in enumerate(SETTINGS)]
)
@examples(2)
@given(seed=st.integers(0, 2**64 - 1))
def test_no_setting_of_jax_changes_a_seeds_counts(name, seed):
    keys = BASE | {"strategies": [coin], "parameters": {"bias": 0.25}, "harq": "single-user", "seed": seed}
    expected = run(**keys).rows
    with getattr(jax, name)(SETTINGS[name]), warnings.catch_warnings(action="error"):
        assert run(**keys).rows == expected


@examples(3)
@given(data=st.data(), threads=st.integers(1, 5), program=st.sampled_from(["plain", "gpu"]))
@pytest.mark.slow
def test_neither_the_workers_nor_the_program_change_a_count(data, threads, program):
    keys = data.draw(st.sampled_from(VARIABLE).flatmap(scenario_keys)) | {"frames": 1900}
    expected = answer(lambda: by_program("cpu", **keys))
    assume(expected != "refused")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "threads", lambda: threads)
        assert by_program("cpu", **keys) == expected
    assert by_program(program, **keys) == nearly(expected, 1e-5, abs=4 / 1900)
