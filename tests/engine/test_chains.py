"""Chains in `simulate`: memory, correlated fading, traces, and the sharing of their work."""

import json
import pickle
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from playing import playing
from scipy import integrate, stats
from stored import aging
from support import (
    DATA,
    ONE_LINK,
    SIGMAS,
    by_program,
    command,
    first_is_quick,
    nearly,
    own_numbers,
    run,
    script,
    standard_error,
    then_exhaustive,
)

import omamrc_jax as omamrc
from omamrc_jax._runs.simulation import Simulation
from omamrc_jax._xla import devices

pytestmark = [
    pytest.mark.usefixtures("as_users_run"),
    pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning"),
]


def linked(protocol, **keys):
    return omamrc.Scenario(**ONE_LINK | {"strategies": [protocol], "snr_db": 0} | keys)


AGING = {"strategies": ["strategy2", aging], "snr_db": "0,10", "chain_length": 41, "frame_correlation": 0.8}
AGING = ONE_LINK | AGING | {"frames": 30_000, "warm_up": 60}


def assert_near(row, column, truth):
    assert abs(row[column] - truth) <= SIGMAS * standard_error(row, column) < 0.2 * truth


def test_a_trace_is_cut_into_consecutive_chains_as_a_loop_would():
    gains = np.random.default_rng(0).exponential(size=20 * 48 + 30)
    age = np.zeros(20)
    ages = []
    for is_lost in gains[: 20 * 48].reshape(20, 48).T < 1:
        ages.append(age)
        age = np.where(is_lost, age + 0.5, 0)
    means = np.mean(ages[7:], axis=0)
    [row] = omamrc.simulate(linked(aging, channels=gains, chain_length=41, warm_up=7)).rows
    assert (row["frames"], row["age"]) == (20 * 41, pytest.approx(means.mean(), rel=1e-12))
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    assert 1 <= (row["age_high"] - row["age_low"]) / (high - low) < 1.3


@pytest.mark.slow
def test_correlated_samples_suggest_a_length_and_all_of_them_count():
    gains = np.random.default_rng(0).exponential(size=4000).repeat(10)
    with pytest.warns(omamrc.SimulationWarning, match=r"not independent.*chain_length = [2-9]00;"):
        run(**ONE_LINK, snr_db=0, channels=gains)
    with pytest.warns(omamrc.SimulationWarning, match="chain_length: the channels stay correlated"):
        run(**ONE_LINK, snr_db=0, channels=gains, chain_length=40)
    [row] = run(**ONE_LINK, snr_db=0, channels=gains, chain_length=400).rows
    assert (row["frames"], row["common_outage"]) == (len(gains), pytest.approx(np.mean(gains < 1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"frames": 1000},
        {"frames": 6000},
        {"chain_length": 20, "warm_up": 200},
        {"chain_length": 20, "strategies": [aging]},
        {"rate_choices": [1, 2], "planning_frames": 3000},
    ],
)
def test_the_length_that_a_warning_advises_is_accepted_and_ends_it(keys):
    gains = np.random.default_rng(0).exponential(size=600).repeat(10)
    keys = ONE_LINK | {"snr_db": 0, "channels": gains} | keys
    with pytest.warns(omamrc.SimulationWarning) as caught:
        run(**keys)
    advised = re.findall(r"(\w+) = (\d+)", str(caught[0].message))
    assert "chain_length" in dict(advised)
    assert run(**keys | dict(advised)).rows[0]["status"] == "ok"


def test_no_length_is_advised_where_none_would_help():
    gains = np.random.default_rng(0).exponential(size=60).repeat(100)
    with pytest.raises(omamrc.SimulationWarning, match="give more samples"):
        run(**ONE_LINK, snr_db=0, channels=gains, chain_length=375)


def two_failures(correlation):
    spread = (1 - correlation**2) / 2
    return integrate.quad(
        lambda g: np.exp(-g) * stats.ncx2.cdf(1 / spread, 2, correlation**2 * g / spread), 0, 1
    )[0]


@pytest.mark.parametrize(
    ("keys", "correlation"),
    first_is_quick(
        [
            ({}, 0.8),
            ({"max_rounds": 2, "time_correlation": 0.9}, 0.8 * 0.9**2),
            ({"max_rounds": 2, "time_correlation": 0.9, "fading": "rician", "rician_k": 0}, 0.8 * 0.9**2),
            ({"frame_correlation": 0}, 0),
        ]
    ),
)
def test_two_frames_running_fail_as_the_closed_form_says(keys, correlation):
    row = run(**AGING | keys | {"frames": 2e5}).rows[2]
    assert row["frames"] == 200_039 and row["status"] == "ok"
    assert_near(row, "again", two_failures(correlation))
    assert_near(row, "common_outage", 1 - np.exp(-1))


@pytest.mark.slow
def test_a_chain_starts_from_the_stationary_law_and_keeps_its_own_key(cpu_program):
    @omamrc.protocol(memory=lambda frame: {"place": jax.random.uniform(frame.key), "key": frame.key, "z": 1j})
    def placed(frame, memory):
        extras = {"place": memory["place"], "same": memory["place"] == jax.random.uniform(memory["key"])}
        return frame.state.outcome(**extras, one=abs(memory["z"])), memory | {"z": memory["z"] * 1j}

    keys = {"fading": "rician", "rician_k": 2, "frame_correlation": 0.999, "chain_length": 2, "frames": 1e5}
    keys["warm_up"] = 0
    [row] = omamrc.simulate(linked(placed, **keys)).rows
    assert_near(row, "common_outage", stats.ncx2.cdf(6, 2, 4))
    assert_near(row, "place", 0.5)
    assert standard_error(row, "place") == pytest.approx((12 * 5e4) ** -0.5, rel=0.02)
    assert (row["same"], row["one"]) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("program", ["cpu", "gpu"])
def test_all_schemes_meet_the_same_fading_in_every_program(program):
    @omamrc.protocol(memory=np.zeros(2, np.int8))
    def restated(frame, losses):
        state = omamrc.step(frame.state, omamrc.strategy1(frame.state.known))
        return state.outcome(noise=jax.random.uniform(frame.key) + losses[0]), ~state.decoded

    keys = AGING | {
        "sources": 2,
        "relays": 1,
        "max_rounds": 1,
        "chain_length": 9,
        "warm_up": 20,
        "frames": 2700,
    }
    keys["strategies"] = ["strategy1", "upper-bound", restated]
    rows = {each: by_program(each, **keys) for each in (program, "plain")}
    assert rows[program] == nearly(rows["plain"], 1e-6)
    assert [row["throughput"] for row in rows[program]] == [
        row["throughput"] for row in rows["plain"][:2]
    ] * 3


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", then_exhaustive(["-5:1:5", 0]))
def test_steps_that_play_as_one_block_keep_the_history(snr_db):
    keys = {"sources": 2, "relays": 2, "strategies": "strategy2,upper-bound", "snr_db": snr_db}
    keys |= {"chain_length": 131, "warm_up": 10, "frames": 131 * 20, "frame_correlation": 0.5}
    histories = {}
    for program in ("plain", "cpu"):
        with playing(program):
            histories[program] = run(**keys).history().rows
    assert histories["cpu"] == histories["plain"]


@pytest.mark.parametrize("keys", first_is_quick([{}, {"precision": 0.005}]), ids=str)
def test_the_numbers_depend_on_neither_workers_nor_interruptions(tmp_path, monkeypatch, keys):
    scenario = omamrc.Scenario(**AGING | keys | {"frames": 50_000})
    rows = omamrc.simulate(scenario).rows
    for cores, frames in ((1, 1001), (3, 2 * 256 * 41), (2, 30_000), (7, 50_000)):
        monkeypatch.setattr(devices, "cpu_count", lambda cores=cores: cores)
        resumed = omamrc.simulate(scenario.replace(frames=frames), checkpoint=tmp_path / "kept.json")
    assert resumed.rows == rows
    assert [row["stopped"] for row in rows] == ["frames", "precision" if keys else "frames"] * 2
    [alone] = omamrc.simulate(scenario.replace(strategies=[aging], snr_db=0)).rows
    assert own_numbers(alone) == own_numbers(rows[2])


def test_a_result_of_chains_is_an_ordinary_one(tmp_path):
    first, second = (run(**AGING, seed=seed) for seed in (0, 1))
    for kind in ("json", "csv"):
        first.save(tmp_path / f"chains.{kind}")
        assert omamrc.load_result(tmp_path / f"chains.{kind}").rows == first.rows
        assert omamrc.load_result(DATA / f"result_v5.{kind}").rows == nearly(first.rows, 0.05)
    assert json.loads((tmp_path / "chains.json").read_text())["format_version"] == 6
    merged = omamrc.merge([tmp_path / "chains.json", second]).derive(twice=lambda row: 2 * row["age"]).rows[2]
    assert (merged["frames"], merged["stopped"]) == (2 * 30_012, "frames")
    assert merged["twice"] == pytest.approx(first.rows[2]["age"] + second.rows[2]["age"])
    assert standard_error(merged, "twice") == pytest.approx(
        2**0.5 * standard_error(first.rows[2], "age"), rel=0.2
    )
    assert pickle.loads(pickle.dumps(first)).rows == first.rows


def test_a_saved_checkpoint_and_scenario_of_chains_open(tmp_path):
    scenario = omamrc.load_scenario(DATA / "scenario_v2.toml")
    (tmp_path / "kept.json").write_bytes((DATA / "checkpoint_v5.json").read_bytes())
    resumed = omamrc.simulate(scenario.replace(frames=20_000), checkpoint=tmp_path / "kept.json")
    assert resumed.rows == nearly(omamrc.simulate(scenario.replace(frames=20_000)).rows, 0.01)


@pytest.mark.slow
def test_a_long_chain_loses_no_digits_and_shows_its_progress(monkeypatch):
    @omamrc.protocol(memory=0)
    def counting(frame, count):
        return frame.state.outcome(large=2.0**20 + count % 2 / 8), count + 1

    monkeypatch.setattr("omamrc_jax._engine.chains.counter._TURN_SECONDS", 0.01)
    simulation = Simulation(linked(counting, chain_length=100_000, frames=16e5))
    shown = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, more: shown.append(more))
    [row] = simulation.run(progress=False).rows
    assert (row["large"], row["status"]) == (2**20 + 1 / 16, "ok")
    assert len({each for each in shown if 0 < each < 16e5}) > 3


@pytest.mark.slow
def test_what_has_not_settled_is_flagged():
    @omamrc.protocol(memory=100)
    def draining(frame, queue):
        return frame.state.outcome(queue=queue), jnp.maximum(queue - 3 * frame.state.decoded[0], 0) + 1

    with pytest.warns(
        omamrc.SimulationWarning, match="draining at -10 dB, warm_up = 0 and 2 more.*Raise warm_up"
    ):
        result = omamrc.simulate(
            linked(draining, snr_db="-10,10", chain_length=200, frames=6400, vary={"warm_up": [0, 600]})
        )
    assert [row["status"] for row in result.rows] == ["unsettled"] * 3 + ["ok"]
    with pytest.raises(omamrc.SimulationWarning, match="queue is unsettled at -10 dB, so this reading"):
        result.snr_for({"warm_up": 600}, "queue", 50)
    with pytest.raises(omamrc.SimulationWarning, match="3 of these rows are unsettled"):
        omamrc.plot(result)


@pytest.mark.slow
def test_few_chains_are_tested_with_their_whole_group_and_only_once(tmp_path):
    @omamrc.protocol(memory=0)
    def busy(frame, queue):
        queue = jnp.maximum(queue - frame.state.decoded[0], 0) + jax.random.bernoulli(frame.key, 0.35)
        return frame.state.outcome(queue=queue), queue

    def contrasts(path):
        return json.loads(path.read_bytes())["points"][0]["tallies"][0]["contrasts"]

    scenario = linked(busy, chain_length=200, frames=16 * 200)
    with pytest.warns(omamrc.SimulationWarning, match="still show how they began"):
        result = omamrc.simulate(scenario.replace(vary={"seed": range(10)}))
        omamrc.simulate(scenario).save(tmp_path / "few.json")
        before = contrasts(tmp_path / "few.json")
        omamrc.simulate(scenario.replace(frames=100 * 200), checkpoint=tmp_path / "few.json")
    assert {row["status"] for row in result.rows} == {"unsettled"}
    assert before == contrasts(tmp_path / "few.json") and before[0][0] == 256


@pytest.mark.slow
def test_the_advice_for_a_cycle_and_for_short_chains_helps():
    def round_robin(frame, turn):
        return frame.state.outcome(
            share=turn % 3 == 0, served=(turn % 3 == 0) & frame.state.decoded[0]
        ), turn + 1

    def rows(memory=0, **keys):
        return omamrc.simulate(linked(omamrc.protocol(round_robin, memory=memory), frames=2e5, **keys)).rows

    with pytest.raises(omamrc.SimulationWarning, match="goes up and down.*multiple of the cycle's length"):
        rows(chain_length=100)
    with pytest.raises(omamrc.SimulationWarning, match="too short to show.*Give a warm_up"):
        rows(chain_length=3)
    anywhere = rows(lambda frame: jax.random.randint(frame.key, (), 0, 3), chain_length=100)
    for [row] in (rows(chain_length=99), rows(chain_length=6, warm_up=30), anywhere):
        assert row["status"] == "ok"
        assert_near(row, "served", np.exp(-1) / 3)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"frame_correlation": 0.99}, {"strategies": [aging]}])
def test_an_outage_that_chains_never_meet_is_within_its_limit(keys):
    keys = ONE_LINK | {"snr_db": 70, "chain_length": 3000, "frames": 48_000, "max_outage": 0.01} | keys
    [row] = run(**keys, rate_choices=[1, 2, 22]).rows
    assert (row["status"], row["rate_s1"]) == ("ok", 2)


@pytest.mark.slow
def test_too_few_planning_chains_get_a_warning_whose_number_ends_it():
    keys = ONE_LINK | {"snr_db": 70, "chain_length": 300, "frames": 4800, "frame_correlation": 0.9999}
    keys |= {"max_outage": 0.01, "rate_choices": [1, 2, 22]}
    with pytest.warns(omamrc.SimulationWarning, match="bursts of 300 frames.*planning_frames to 300000 "):
        assert run(**keys, planning_frames=4800).rows[0]["rate_s1"] == 2
    assert run(**keys, planning_frames=300_000).rows[0]["rate_s1"] == 2


@pytest.mark.slow
def test_rates_are_planned_on_enough_chains_to_come_near_their_limit():
    rates = np.log2(1 - 100 * np.log1p(-np.array([0.001, 0.007, 0.013])))
    keys = {"chain_length": 3000, "frame_correlation": 0.99, "frames": 48_000, "max_outage": 0.01}
    result = run(**ONE_LINK, **keys, snr_db=20, rate_choices=rates, vary={"seed": range(8)})
    assert [row["rate_s1"] for row in result.rows] == pytest.approx([rates[1]] * 8)


@pytest.mark.slow
def test_link_adaptation_and_the_command_line_take_chains(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import omamrc_jax as omamrc\n"
        "@omamrc.protocol(memory=False)\n"
        "def again(frame, lost): return frame.state.outcome(before=lost), ~frame.state.done\n"
    )
    line = "run --M 1 --L 0 --T-max 0 --snr-db 10 --strategies mine.py:again --rate-choices 1,2.5,6"
    done = command(f"{line} --chain-length 50 --frame-correlation 0.5 --frames 2e4 --out r.json", tmp_path)
    assert done.returncode == 0, done.stderr
    [row] = omamrc.load_result(tmp_path / "r.json").rows
    assert row["rate_s1"] == 2.5
    assert_near(row, "throughput", 2.5 * np.exp((1 - 2**2.5) / 10))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"chain_length": None, "warm_up": None, "frame_correlation": 0},
            "aging has a memory, so it needs chain_length",
        ),
        (
            {"chain_length": None, "warm_up": None, "strategies": "strategy2"},
            "frame_correlation: needs chain_length",
        ),
        ({"sampling": "importance"}, "weights each frame by itself"),
        ({"frames": 320}, "8 chains of 41.*raise frames to 656, or lower chain_length to 20"),
        ({"fading": "nakagami", "nakagami_m": 2}, "frame_correlation: needs a Gaussian gain"),
        ({"channels": np.ones(10**4)}, "frame_correlation: cannot be applied to channels"),
        ({"channels": np.ones(800), "frame_correlation": 0}, "make 7 chains.*at most 50 together"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(omamrc.InputError, match=message):
        run(**AGING | keys)


def test_only_simulate_plays_chains():
    scenario = omamrc.Scenario(snr_db=0, chain_length=10, strategies="strategy1")
    drawing = partial(omamrc.draw_frames, jax.random.key(0), frames=1)
    for call in (omamrc.sensitivity, omamrc.train, drawing):
        with pytest.raises(omamrc.InputError, match="only simulate plays chains"):
            call(scenario)


@pytest.mark.parametrize(
    ("memory", "play", "message"),
    [
        (0, lambda frame, _: frame.state.outcome(), "must return its Outcome and its memory"),
        (0, lambda frame, _: (frame.state.outcome(), frame.rates), r"began as \(\) and came back as \(1,\)"),
        ({"a": 0}, lambda frame, _: (frame.state.outcome(), {"b": 0}), "must keep its structure.*'a'.*'b'"),
        (0, lambda frame, _: (frame.state.outcome(), None), "must keep its structure"),
        (["text"], lambda frame, old: (frame.state.outcome(), old), r"memory\[0\]: expected a number"),
        (None, lambda frame: (frame.state.outcome(), 0), r"marked by @protocol\(memory=\)"),
    ],
)
def test_a_faulty_memory_is_refused_at_its_line(memory, play, message):
    with pytest.raises(
        omamrc.InputError, match=f"{message}.*test_chains.py, line {play.__code__.co_firstlineno}"
    ):
        omamrc.simulate(linked(omamrc.protocol(play, memory=memory), chain_length=5))


def test_an_extra_may_still_have_the_name_of_a_newer_key(tmp_path):
    result = omamrc.Result(
        [{"strategy": "a", "snr_db": 0.0, "Warm_up": 1, "Warm_up_low": 0, "Warm_up_high": 2}]
    )
    result.save(tmp_path / "old.csv")
    assert omamrc.load_result(tmp_path / "old.csv").rows == result.rows
    derived = run(**ONE_LINK, snr_db=0, frames=100).derive(warm_up=lambda row: row["throughput"])
    assert derived.rows[0]["warm_up"] == derived.rows[0]["throughput"]


THREE_DEVICES = """
import runpy, omamrc_jax as omamrc
from playing import playing

with playing("gpu"):
    omamrc.simulate(omamrc.Scenario(**runpy.run_path({!r})["AGING"] | dict(frames=40_000))).save("three.json")
"""


@pytest.mark.slow
def test_several_devices_give_the_numbers_of_one(tmp_path):
    done = script(THREE_DEVICES.format(__file__), tmp_path, JAX_NUM_CPU_DEVICES="3", JAX_ENABLE_X64="1")
    assert done.returncode == 0, done.stderr
    three, one = omamrc.load_result(tmp_path / "three.json"), run(**AGING | {"frames": 40_000})
    assert three.rows + three.history().rows == nearly(one.rows + one.history().rows, 1e-9)


def test_a_key_that_all_chains_start_with_gets_a_warning():
    @omamrc.protocol(memory=jax.random.key(0))
    def shared(frame, key):
        key, fresh = jax.random.split(key)
        return frame.state.outcome(noise=jax.random.uniform(fresh)), key

    with pytest.raises(omamrc.SimulationWarning, match="draws from a fixed key"):
        omamrc.simulate(linked(shared, chain_length=5))
