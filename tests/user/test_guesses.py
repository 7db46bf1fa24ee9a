"""No number rests on a guess about a user's code."""

import itertools
import json
import random
import shutil
import sys
import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DATA, SIGMAS, command, nearly, run, standard_error, then_exhaustive

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble

pytestmark = [pytest.mark.usefixtures("as_users_run"), pytest.mark.filterwarnings("error")]
LINK = {"sources": 1, "relays": 0, "max_rounds": 1, "snr_db": 0, "frames": 2e4}
FAILS = -np.expm1(1 - 2 ** np.array([1, 1 / 1.5]))  # after phase 1, and after a round


def checked(function, **keys):
    return assemble(omamrc.Scenario(**LINK | keys, strategies={"mine": function}))


@pytest.mark.slow
def test_the_outcome_that_a_protocol_returns_is_what_counts():
    def longer(frame):
        return frame.state.outcome()._replace(slots=omamrc.step(frame.state, 0).outcome().slots)

    def no_rounds(frame):
        return omamrc.step(frame.state, 0).outcome()._replace(rounds=0)

    rows = run(**LINK, strategies=[omamrc.protocol(longer), omamrc.protocol(no_rounds)]).rows
    for row, truth in zip(rows, (1 - FAILS) / (1 + FAILS[0] / 2), strict=True):
        assert abs(row["throughput"] - truth) <= SIGMAS * standard_error(row, "throughput")


def scanned(state, **options):
    return jax.lax.scan(lambda state, _: (omamrc.step(state, 0, **options), None), state, length=1)[0]


@pytest.mark.parametrize(
    ("play", "float_features"),
    [
        (lambda frame: omamrc.step(frame.restart(snr=frame.snr / 2), 0).outcome(), ()),
        (lambda frame: scanned(frame.state).outcome(), ()),
        (lambda frame: jax.lax.while_loop(lambda s: ~s.done, scanned, frame.state).outcome(), ()),
        (lambda frame: jax.lax.cond(frame.state.done, lambda s: s, scanned, frame.state).outcome(), ()),
        (lambda frame: scanned(frame.state, length=0.3).outcome(), ("slots",)),
        (lambda frame: scanned(frame.state).outcome()._replace(rounds=1), ("slots",)),
        (
            lambda frame: jax.tree.map(lambda leaf: leaf + leaf, frame.state).outcome(),
            ("slots", "bits", "rate_s1"),
        ),
        (lambda frame: frame.restart(rates=2).outcome(), ("bits", "rate_s1")),
    ],
)
def test_slots_and_rates_are_left_out_only_where_they_are_proved_to_be_the_papers(play, float_features):
    assert checked(omamrc.protocol(play)).blank(()).float_features == (
        (float_features,) if float_features else ()
    )


WEIGHTS = np.array([1.0, 0.0])


@jax.jit
def weighted(scores):
    return scores * WEIGHTS


@pytest.mark.slow
@pytest.mark.parametrize(
    "weigh", then_exhaustive([weighted, lambda scores: scores * WEIGHTS]), ids=["jitted", "bare"]
)
def test_a_changed_array_changes_the_run_the_replay_and_the_fingerprint(cpu_program, tmp_path, weigh):
    def mine(known):
        return known.best(weigh(known.direct))

    scenario = omamrc.Scenario(**LINK | {"relays": 1}, strategies=[mine, "strategy2"])
    WEIGHTS[1] = 0
    held = jax.make_jaxpr(lambda: WEIGHTS)()  # as a user's own code may
    before = omamrc.simulate(scenario, checkpoint=tmp_path / "kept.json").rows
    assert omamrc.replay([[[2, 0.25], [0, 2]]], max_rounds=1, strategy=mine).nodes.tolist() == [[0]]
    WEIGHTS[1] = 1
    after = omamrc.simulate(scenario).rows
    assert before[0]["common_outage"] > after[0]["common_outage"] == after[1]["common_outage"]
    assert omamrc.replay([[[2, 0.25], [0, 2]]], max_rounds=1, strategy=mine).nodes.tolist() == [[1]]
    with pytest.raises(omamrc.InputError, match="the content of strategy mine"):
        omamrc.simulate(scenario, checkpoint=tmp_path / "kept.json")
    del held


FINGERPRINT = """
import omamrc_jax as omamrc
from omamrc_jax._runs.simulation import Simulation
scenario = omamrc.Scenario(M=1, L=1, strategies=[lambda known: known.best(known.direct)])
print(Simulation(scenario).record.fingerprints)
"""


@pytest.mark.slow
def test_a_fingerprint_does_not_depend_on_the_terminal(tmp_path):
    program = [sys.executable, "-c", FINGERPRINT]
    coloured = [sys.executable, "-c", f"import sys; sys.stdout.isatty = lambda: True{FINGERPRINT}"]
    printed = [command("", tmp_path, program=each, TERM="xterm").stdout for each in (program, coloured)]
    assert "strategy" in printed[0] and printed[0] == printed[1]


@omamrc.protocol
def own_rates(frame):
    return frame.restart(rates=jnp.where(frame.snr[0, 0, 0] > 1, 2.0, 0.5)).outcome()


@pytest.mark.slow
def test_a_checkpoint_from_before_the_bits_of_each_source_resumes_and_merges(tmp_path):
    scenario = omamrc.Scenario(
        **LINK | {"sources": 2, "max_rounds": 0, "frames": 5000}, strategies=[own_rates]
    )
    path = shutil.copy(DATA / "checkpoint_v4_rates.json", tmp_path)
    assert json.loads((DATA / "checkpoint_v4_rates.json").read_bytes())["versions"]["omamrc_jax"] == "0.4.0"
    [fresh] = omamrc.simulate(scenario).rows
    with pytest.warns(omamrc.SimulationWarning, match="cannot be compared"):
        resumed = omamrc.simulate(scenario, checkpoint=path)
    assert resumed.rows == nearly([{name: fresh[name] for name in fresh if "bits_s" not in name}], 1e-5)
    assert omamrc.merge([omamrc.simulate(scenario.replace(seed=1)), resumed]).rows[0]["frames"] == 10_000


def test_another_threads_draws_are_not_blamed_on_a_pure_function():
    def draw():
        np.random.random()
        random.random()

    def pure(known):
        thread = threading.Thread(target=draw)
        thread.start()
        thread.join()
        return omamrc.strategy2(known)

    checked(pure)
    for impure in (lambda _: int(np.random.random() > 2), lambda _: int(random.uniform(0, 1) > 2)):
        with pytest.raises(omamrc.InputError, match="draws from NumPy's or Python's generator"):
            checked(impure)


def test_a_counter_is_refused_after_a_steady_function_of_the_same_code():
    def taking(turns):
        return lambda known: next(turns)

    checked(taking(itertools.repeat(0)))
    with pytest.raises(omamrc.InputError, match="changes from call to call"):
        checked(taking(itertools.cycle([0, 0, 0, 1])))


def through_a_scan(key_of, frame):
    """The draw reaches the outcome only in the turn after the one that made it."""

    def play(carry, key):
        state, goes_on = carry
        return (omamrc.step(state, 0, when=goes_on), jax.random.uniform(key) > 1e-5), None

    keys = jax.random.split(key_of(frame), 2)
    return jax.lax.scan(play, (frame.state, jnp.array(True)), keys)[0][0].outcome()


def through_a_loops_test(key_of, frame):
    turns = jax.random.randint(key_of(frame), (), 0, 2)
    return jax.lax.while_loop(lambda s: ~s.done & (s.rounds < turns), scanned, frame.state).outcome()


@pytest.mark.parametrize("play", [through_a_scan, through_a_loops_test])
def test_draws_are_followed_through_loops(play):
    own = checked(
        omamrc.protocol(partial(play, lambda frame: frame.key)), max_rounds=2, sampling="importance"
    )
    assert own.blank(()).traits[0].has_unweighted_draws
    with pytest.warns(omamrc.SimulationWarning, match="fixed key"):
        checked(omamrc.protocol(partial(play, lambda _: jax.random.key(0))), max_rounds=2)


@pytest.mark.parametrize("keys", [{"rates": 3}, {"alpha": 0.25}, {"max_rounds": 4}, {"rate_choices": "1,2"}])
def test_start_warns_of_the_numbers_that_it_loses(keys):
    def whole(frame):
        return omamrc.start(frame.information[0], frame.rates, frame.alpha, frame.max_rounds).outcome()

    checked(omamrc.protocol(whole), **keys)
    with pytest.warns(omamrc.SimulationWarning, match=f"loses the scenario's {next(iter(keys))};"):
        checked(omamrc.protocol(lambda frame: omamrc.start(frame.information[0]).outcome()), **keys)


def test_a_law_that_is_seldom_invalid_is_refused():
    with pytest.raises(omamrc.InputError, match="fading: .* negative"):
        checked("strategy2", fading=lambda key, shape: 8 - omamrc.rayleigh(key, shape))
