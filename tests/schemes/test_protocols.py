"""A user's own protocol and metrics."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from playing import playing
from scipy import special
from support import (
    DATA,
    ONE_LINK,
    SIGMAS,
    SMALL,
    assert_covers,
    by_program,
    example,
    in_process,
    nearly,
    own_numbers,
    run,
    standard_error,
    then_exhaustive,
)

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._engine.counter import Counter
from omamrc_jax._model.sampling.draws import Stream
from omamrc_jax._xla import devices

pytestmark = pytest.mark.usefixtures("as_users_run")
OWN, VALIDATION = example("protocols"), example("validation")


@omamrc.protocol
def measuring(frame):
    """One link, with all three kinds of real number. Its gain g is exponential."""
    gain = frame.snr[0, 0, 0]
    extras = {"gain": gain, "rare": jnp.where(gain > 5, gain, 0)}
    return omamrc.Outcome(jnp.ones(1, bool), 0, 1 + gain, frame.information[0, :, 0], extras)


MEASURING = ONE_LINK | {"strategies": ["strategy2", measuring], "snr_db": 0}
TRUTHS = {"gain": 1, "rare": 6 * np.exp(-5), "throughput": np.e * special.exp1(1) / np.log(2) / 2}


@pytest.fixture(scope="module")
def delays():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        keys = {"strategies": ["strategy1", OWN.with_delays], "snr_db": "-5:5:20"}
        return run(**SMALL | keys, vary="alpha=0.5,1").derive(
            delay_s1=OWN.delay_of(1), delay_s2=OWN.delay_of(2)
        )


@pytest.mark.slow
def test_the_papers_frame_restated_gives_the_built_ins_counts(delays):
    built_in, restated = (
        [row for row in delays.rows if row["strategy"] == name] for name in delays.strategies
    )
    for theirs, ours in zip(built_in, restated, strict=True):
        assert own_numbers(theirs, "strategy").items() < ours.items()
        assert (
            1 <= ours["delay_s1"] <= 2 + 3 * ours["alpha"] and 2 <= ours["delay_s2"] <= 2 + 3 * ours["alpha"]
        )
    assert not delays.difference(*delays.strategies)["difference"].any()
    assert delays.gain_db("with_delays, alpha=1", "strategy1, alpha=1", "throughput", 0.5).value == 0


@pytest.mark.slow
def test_any_extra_is_drawn(delays):
    part = delays.select(alpha=1)
    [line] = omamrc.plot(part, metric="delay_s2").axes[0].lines
    assert line.get_ydata().tolist() == part.curve("with_delays")["delay_s2"].tolist()
    assert len(omamrc.plot(part, metric="delay").axes[0].lines) == 2


@pytest.mark.slow
@pytest.mark.parametrize("case", VALIDATION.PROTOCOL_CASES, ids=lambda case: case.setting)
def test_the_example_protocols_have_their_closed_forms(case):
    published = [0.5599, 0.07333, 0.091849, 0.095163, 0.8603]
    assert case.value == pytest.approx(published[VALIDATION.PROTOCOL_CASES.index(case)], rel=1e-4)
    [row] = run(**VALIDATION.SHARED | case.keys).rows
    assert abs(row[case.metric] - case.value) <= SIGMAS * standard_error(row, case.metric) < 0.02 * case.value


@pytest.mark.exhaustive
def test_the_example_protocols_on_the_papers_network():
    result = run(strategies=["strategy1", "upper-bound", *OWN.PROTOCOLS.items()], snr_db="-10,0")
    low, middle = ({row["strategy"]: row for row in result.select(snr_db=at).rows} for at in (-10, 0))
    # From a separate simulator, on 200,000 frames.
    trial = {
        "Giving up": 0.591,
        "Sending together": 0.617,
        "Picking the subset": 0.583,
        "Sources that relay": 0.566,
    }
    assert {name: middle[name]["throughput"] for name in trial} == pytest.approx(trial, abs=0.003)
    assert low["Giving up"]["common_outage"] == low["strategy1"]["common_outage"]
    assert low["Giving up"]["throughput_low"] > 1.4 * low["upper-bound"]["throughput_high"]


def test_step_sends_only_the_chosen_sources_over_the_given_links():
    start = omamrc.start([[1, 0.5], [1, 0.25], [0, 1]], alpha=0.5)  # the relay holds both
    assert not omamrc.step(start, 2).decoded.any()
    assert omamrc.step(start, 2, coded=[True, False]).decoded.tolist() == [True, False]
    assert omamrc.step(start, 2, information=[0, 2.5]).decoded.all()
    assert not omamrc.step(start, 0, coded=[False, True], information=[9, 9]).decoded.any()
    assert omamrc.step(start, 0, information=[0, jnp.nan]).rounds == -1
    with pytest.raises(omamrc.InputError, match=r"coded: expected booleans of shape \(2,\)"):
        omamrc.step(start, 2, coded=[0, 1])


@pytest.mark.slow
def test_a_frame_shows_its_links_and_has_its_own_key(cpu_program):
    @omamrc.protocol
    def looking(frame):
        assert frame.snr.shape == frame.information.shape == (frame.max_rounds + 1, 4, 3)
        extras = {
            "error": jnp.abs(frame.bits(frame.snr) - frame.information).max(),
            "uniform": jax.random.uniform(frame.key),
            "later": frame.snr[2, 3, -1] * (frame.snr[2, 3, -1] != frame.snr[0, 3, -1]),
        }
        return omamrc.Outcome(frame.state.decoded, 0, extras=extras)

    keys = {
        "strategies": [looking],
        "snr_db": 10,
        "modulation": "qpsk",
        "time_correlation": 0,
        "harq": "chase",
    }
    [row] = run(**SMALL | keys).rows
    assert row["error"] < 1e-6
    for name, truth in (("uniform", 0.5), ("later", 10)):
        assert abs(row[name] - truth) <= SIGMAS * standard_error(row, name) < 0.2 * truth


@pytest.mark.slow
def test_no_shortcut_skips_a_protocols_frames(cpu_program):
    contrary = omamrc.protocol(lambda frame: omamrc.Outcome(~frame.state.decoded, 0))
    usual, ours = run(**ONE_LINK | {"strategies": {"usual": "strategy2", "ours": contrary}}, snr_db=20).rows
    assert ours["common_outage"] == pytest.approx(1 - usual["common_outage"], abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("frames", [600, 2000])
def test_the_intervals_of_real_numbers_cover(frames):
    rows = run(**MEASURING, frames=frames, vary={"seed": range(300)}).curve("measuring")
    for name, truth in TRUTHS.items():
        hits = (rows[f"{name}_low"] <= truth) & (truth <= rows[f"{name}_high"])
        assert_covers(hits, most=1 if name == "rare" or frames < 1000 else 0.99)


@pytest.mark.filterwarnings("ignore:.*importance weights")
@pytest.mark.parametrize("keys", [{}, {"sampling": "importance"}, {"precision": 0.005}], ids=str)
@pytest.mark.parametrize("program", then_exhaustive(["cpu", "gpu"]))
@pytest.mark.slow
def test_real_numbers_depend_on_neither_workers_nor_interruptions(tmp_path, monkeypatch, keys, program):
    monkeypatch.setattr(devices, "free_memory", lambda: 2**27)
    scenario = omamrc.Scenario(**MEASURING | keys, frames=300_001)
    rows = by_program(program, **MEASURING | keys, frames=300_001)
    for name, truth in TRUTHS.items():
        assert abs(rows[1][name] - truth) <= SIGMAS * standard_error(rows[1], name)
    for cores, frames in ((1, 1001), (3, 70_001), (5, 300_001)):
        monkeypatch.setattr(devices, "cpu_count", lambda cores=cores: cores)
        with playing(program):
            resumed = omamrc.simulate(scenario.replace(frames=frames), checkpoint=tmp_path / "kept.json")
    assert resumed.rows == rows


@pytest.mark.slow
def test_real_sums_keep_their_precision_after_10_to_the_10_frames():
    assembly = assemble(omamrc.Scenario(**MEASURING))
    counter, points = Counter(assembly.workload()), assembly.points(np.arange(1), [[(1.0,)] * 2])
    little = counter.total(points, Stream.REPORT, 10**10, 10**10 + 10_000)
    much = type(little)(little.counts * 10**6, little.products * 10**6, little.extrema, little.offsets)
    *_, (_, both) = counter.count(points, Stream.REPORT, 10**10, 10**10 + 10_000, much)
    np.testing.assert_allclose(both.products - much.products, little.products, rtol=1e-8)


@pytest.mark.slow
def test_link_adaptation_weighs_a_protocols_own_slots():
    @omamrc.protocol
    def slower_when_fast(frame):
        return omamrc.Outcome(frame.state.decoded, 0, slots=frame.rates[0] ** 2)

    keys = ONE_LINK | {"strategies": ["strategy2", slower_when_fast], "snr_db": 30, "frames": 1000}
    assert [row["rate_s1"] for row in run(**keys, rate_choices="1,2").rows] == [2, 1]


@pytest.mark.slow
def test_merging_channels_and_a_paired_extra():
    parts = [run(**MEASURING, frames=frames, seed=frames) for frames in (1000, 3000)]
    assert omamrc.merge(parts).rows[1]["gain"] == pytest.approx(
        np.average([part.rows[1]["gain"] for part in parts], weights=[1, 3])
    )
    gains = np.random.default_rng(0).exponential(size=(500, 1, 1))
    result = run(**MEASURING | {"strategies": {"a": measuring, "b": measuring}}, channels=gains)
    assert result.rows[0]["gain"] == pytest.approx(gains.mean())
    assert result.difference("a", "b", "gain")["difference"].tolist() == [0]


@pytest.mark.slow
def test_the_files_keep_an_extra_that_only_some_rows_have(tmp_path):
    result = run(**MEASURING, frames=99)
    for kind in ("csv", "json", "mat"):
        result.save(tmp_path / f"result.{kind}")
    assert omamrc.load_result(tmp_path / "result.csv").rows == result.rows
    assert omamrc.load_result(tmp_path / "result.json").rows == result.rows
    variables = scipy.io.loadmat(tmp_path / "result.mat", squeeze_me=True)
    np.testing.assert_array_equal(variables["gain_high"], [np.nan, result.rows[1]["gain_high"]])


@pytest.mark.filterwarnings("ignore:.*cannot be compared")
def test_a_version_3_checkpoint_resumes(tmp_path):
    scenario = omamrc.Scenario(**MEASURING | {"snr_db": "0,5"}, frames=9001)
    resumed = omamrc.simulate(scenario, checkpoint=shutil.copy(DATA / "checkpoint_v3.json", tmp_path))
    assert resumed.rows == nearly(omamrc.simulate(scenario).rows, 1e-5)


def failing(frame, value):
    """`value` in the frames that fail, and else 1."""
    return jnp.where(frame.state.decoded[0], 1, value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda frame: {"decoded": jnp.ones(2, bool)}, r"decoded: expected booleans of shape \(1,\)"),
        (lambda frame: {"decoded": jnp.ones(1)}, "decoded: expected booleans"),
        (lambda frame: {"rounds": 0.0}, "rounds: expected one integer"),
        (lambda frame: {"rounds": failing(frame, 2) - 1}, "rounds: must be from 0 to 0"),
        (lambda frame: {"rounds": failing(frame, 0) - 1}, "rounds: must be from 0 to 0"),
        (lambda frame: {"slots": failing(frame, 0)}, "slots: must be positive, got 0"),
        (lambda frame: {"slots": failing(frame, jnp.nan)}, "slots: is NaN"),
        (lambda frame: {"rates": 1}, "rates: expected real numbers of shape"),
        (lambda frame: {"rates": failing(frame, -1)[None]}, "rates: must not be negative"),
        (lambda frame: {"extras": {"delay": failing(frame, jnp.inf)}}, "extras: delay: is NaN or infinite"),
        (lambda frame: {"extras": {"delay": frame.snr}}, "extras: delay: expected a number or a vector"),
        (lambda frame: {"extras": {"a": frame.rates, "a_1": 1}}, "extras: two of them give the column a_1"),
        (lambda frame: {"extras": {"throughput": 1}}, "extras: throughput is the name of one of our own"),
        (lambda frame: {"extras": {"delay_low": 1}}, "extras: delay_low is the name"),
        (lambda frame: {"extras": {"a,b": 1}}, "extras: 'a,b' cannot name a column"),
    ],
)
def test_a_faulty_outcome_is_named(parts, message):
    faulty = omamrc.protocol(lambda frame: omamrc.Outcome(frame.state.decoded, 0)._replace(**parts(frame)))
    with pytest.raises(omamrc.InputError, match=f"strategies: faulty: {message}"):
        run(**ONE_LINK | {"strategies": {"faulty": faulty}}, snr_db=0, frames=100)


@pytest.mark.slow
@pytest.mark.parametrize("program", then_exhaustive(["cpu", "gpu"]))
@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (lambda known: known.best(jnp.where(known.direct < 0.1, jnp.nan, 1)), "NaN score"),
        (omamrc.protocol(lambda frame: omamrc.step(frame.state, 5).outcome()), "invalid node"),
        (omamrc.protocol(lambda frame: frame.state.outcome(delay=failing(frame, jnp.nan))), "delay: is NaN"),
    ],
)
def test_a_tuned_program_finds_a_fault_in_some_frames(program, faulty, message):
    with playing(program), pytest.raises(omamrc.InputError, match=message):
        run(**ONE_LINK | {"strategies": [faulty], "max_rounds": 1}, snr_db=0, frames=100)


def test_what_cannot_apply_to_a_protocol_is_refused():
    scenario = omamrc.Scenario(**ONE_LINK | {"strategies": [measuring]})
    for attempt, message in (
        (lambda: omamrc.sensitivity(scenario), "is a protocol"),
        (lambda: omamrc.replay(np.ones((1, 1, 1)), strategy=measuring), "has no trace"),
        (lambda: run(strategies=[lambda frame: frame.state]), "needs @protocol"),
        (lambda: run(strategies=[omamrc.protocol(lambda frame: frame.state)]), "must return an Outcome"),
    ):
        with pytest.raises(omamrc.InputError, match=message):
            attempt()


def test_only_the_flag_runs_a_users_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pathlib, omamrc_jax as omamrc\n"
        "pathlib.Path('ran').touch()\n"
        "hasty = omamrc.protocol(lambda frame: omamrc.Outcome(frame.state.decoded, 0, slots=0.5))\n",
        encoding="utf-8",
    )
    (tmp_path / "scenario.toml").write_text('strategies = "mine.py:hasty"', encoding="utf-8")
    for line in ("run scenario.toml", "run --vary strategies=mine.py:hasty"):
        assert in_process(line, tmp_path).returncode == 2 and not (tmp_path / "ran").exists()
    line = "run -M 1 -L 0 --T-max 0 --snr-db 0 --frames 100 --out a.json --strategies strategy2,mine.py:"
    assert "choose from hasty" in in_process(f"{line}hastie", tmp_path).stderr
    assert in_process(f"{line}hasty", tmp_path).returncode == 0
    usual, ours = omamrc.load_result(tmp_path / "a.json").rows
    assert (ours["strategy"], ours["throughput"]) == ("hasty", pytest.approx(2 * usual["throughput"]))
    (tmp_path / "ran").unlink()
    assert "was made with a Python function" in in_process("run a.json", tmp_path).stderr
    assert not (tmp_path / "ran").exists()


def by_start(frame):
    return omamrc.step(omamrc.start(frame.information), 0).outcome()


def by_bits(frame):
    return omamrc.step(frame.state, 0, information=frame.bits(frame.snr[1, 0])).outcome()


def by_shannon(frame):
    return omamrc.step(frame.state, 0, information=omamrc.mutual_information(frame.snr[1, 0])).outcome()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("function", "keys"),
    [
        (by_start, {"harq": "chase"}),
        (by_start, {"csi": "average"}),
        (by_start, {"blocklength": 9}),
        (by_bits, {"blocklength": 9}),
        (by_shannon, {"modulation": "qpsk"}),
    ],
)
def test_a_protocol_that_loses_a_setting_warns(function, keys):
    scenario = omamrc.Scenario(sources=1, relays=0, strategies=[omamrc.protocol(function)])
    assemble(scenario)
    with pytest.warns(omamrc.SimulationWarning, match=f"loses the scenario's {next(iter(keys))}"):
        assemble(scenario.replace(**keys))


@pytest.mark.slow
def test_an_invalid_node_is_an_error_of_the_run():
    astray = omamrc.protocol(lambda frame: omamrc.step(frame.state, 5).outcome())
    with pytest.raises(omamrc.InputError, match="invalid node"):
        run(**ONE_LINK | {"strategies": [astray], "max_rounds": 1}, snr_db=0, frames=100)


@pytest.mark.slow
def test_sources_that_relay_keeps_chase_combining():
    keys = {"relays": 1, "harq": "chase", "strategies": [OWN.sources_that_relay]}
    [row] = run(**VALIDATION.SHARED | keys).rows
    assert abs(row["common_outage"] - (1 - np.exp(-3 / 20))) <= SIGMAS * standard_error(row, "common_outage")


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "keys",
    [
        {"blocklength": 20, "csi": "noisy", "csi_correlation": 0.5},
        {"harq": "chase", "modulation": "16qam", "csi": "average"},
        {"harq": "single-user", "shadowing_db": 4, "time_correlation": 0, "csi": "outdated"},
    ],
    ids=str,
)
def test_with_no_relay_to_help_the_examples_are_strategy_1_under_any_option(keys):
    """Reading the true fading, or dropping an option, would move their counts."""
    dead = {"source_relay": "-inf"}
    schemes = ["strategy1", OWN.sending_together, OWN.sources_that_relay]
    rows = run(
        sources=2, relays=2, max_rounds=2, snr_db=0, frames=2e4, links=dead, strategies=schemes[:2], **keys
    ).rows
    assert own_numbers(rows[0], "strategy") == own_numbers(rows[1], "strategy")
    theirs, ours = run(
        sources=1, relays=1, max_rounds=2, snr_db=0, frames=2e4, links=dead, strategies=schemes[::2], **keys
    ).rows
    assert own_numbers(theirs, "strategy") == own_numbers(ours, "strategy")
    with pytest.raises(omamrc.InputError, match="csi: .* must be perfect"):
        run(strategies=[OWN.rates_for_each_frame], **keys)


@pytest.mark.slow
@pytest.mark.parametrize("program", then_exhaustive(["cpu", "plain"]))
def test_a_rate_equal_to_its_links_information_never_fails(program):
    keys = SMALL | {"strategies": [OWN.rates_for_each_frame], "frames": 1e5}
    [row] = by_program(program, **keys, snr_db=1, modulation="16qam")
    assert row["mean_rounds"] == 0
