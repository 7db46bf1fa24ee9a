"""The mechanisms that make a user's protocol fast, each held to the plain program."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ONE_LINK, ROOT, SMALL, by_program, nearly, then_exhaustive

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._engine import dispatching, programs
from omamrc_jax._user import parts

pytestmark = pytest.mark.usefixtures("as_users_run")
PROTOCOLS = runpy.run_path(str(ROOT / "benchmarks" / "user_protocols.py"))["PROTOCOLS"]


def assert_as_plain(program, function, **keys):
    keys |= {"strategies": {"own": function}, "snr_db": "-5,0,5", "frames": 3000}
    assert by_program(program, **keys) == nearly(by_program("plain", **keys), 1e-5)


def preparation_of(function, **keys):
    [scorer] = assemble(omamrc.Scenario(**keys | {"strategies": [function]})).workload().scorers
    return scorer.tuning.preparation()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "program", "keys"),
    then_exhaustive(
        [
            ("interferer", "cpu", {"sampling": "importance"}),
            ("split_in_a_scan", "cpu", {"blocklength": 50, "time_correlation": 0.5}),
            ("split_in_each_round", "gpu", {}),
            ("complex_gains", "cpu", {"modulation": "qpsk"}),
            ("sending_together", "cpu", {}),
        ],
    ),
)
@pytest.mark.filterwarnings("ignore:.*importance weights")
def test_a_tuned_protocol_gives_the_plain_numbers(monkeypatch, no_fallback, name, program, keys):
    monkeypatch.setattr("omamrc_jax._engine.counter.repays_fusion", lambda *_: True)
    assert_as_plain(program, PROTOCOLS[name], **SMALL | keys)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "drawn"), [("restated", 0), ("interferer", 2), ("split_in_a_scan", 2 * 2)])
def test_what_follows_from_the_key_alone_is_prepared(name, drawn):
    assert preparation_of(PROTOCOLS[name], sources=2, relays=1, max_rounds=2).size == drawn


def test_a_protocol_that_draws_a_great_deal_keeps_none_of_it():
    def drawing(count):
        def play(frame):
            noise = jax.random.normal(frame.key, (count,))
            return frame.state.outcome(strongest=(noise * frame.snr[0, 0, 0]).max())

        return preparation_of(omamrc.protocol(play), **ONE_LINK).size

    assert (drawing(parts._MOST_PREPARED), drawing(parts._MOST_PREPARED + 1)) == (parts._MOST_PREPARED, 0)


@pytest.mark.slow
def test_a_key_that_depends_on_the_point_is_not_shared():
    @omamrc.protocol
    def play(frame):
        early, late = jax.random.split(
            jax.random.wrap_key_data(jnp.tile(jax.random.key_data(frame.key), 2), impl="threefry4x32")
        )
        late = jax.random.fold_in(late, frame.state.decoded.sum())
        return frame.state.outcome(early=jax.random.uniform(early), late=jax.random.uniform(late))

    assert_as_plain("cpu", play, **ONE_LINK)


@pytest.mark.exhaustive
def test_a_protocol_that_draws_its_own_frames_does_not_stall():
    @omamrc.protocol
    def play(frame):
        drawn = omamrc.draw_frames(frame.key, omamrc.Scenario(**SMALL, snr_db=0), 1)
        state = jax.tree.map(lambda leaf: leaf[0, 0], drawn).state
        return omamrc.step(state, omamrc.strategy1(state.known)).outcome()

    assert_as_plain("cpu", play, **SMALL)


@pytest.mark.slow
def test_a_small_run_is_plain_and_starts_again_when_it_outgrows_that(monkeypatch, tmp_path):
    def noting(self, workload, sizes, devices, methods, *others):
        tuned.extend(method.is_tuned for method in methods)
        original(self, workload, sizes, devices, methods, *others)

    def counted(self, batch, frames):
        starts.append(frames.base + frames.start)
        return dispatch(self, batch, frames)

    tuned, starts = [], []
    original, dispatch = dispatching.Dispatcher.__init__, dispatching.Dispatcher.dispatch
    monkeypatch.setattr(dispatching.Dispatcher, "__init__", noting)
    monkeypatch.setattr(dispatching.Dispatcher, "dispatch", counted)
    monkeypatch.setattr(programs, "SMALL_RUN", 3e6)
    scenario = omamrc.Scenario(**ONE_LINK | {"strategies": [PROTOCOLS["restated"]]}, snr_db=0)
    firsts = []
    for frames in (1000, 2000, 20_000, 30_000):
        starts.clear()
        rows = omamrc.simulate(scenario.replace(frames=frames), checkpoint=tmp_path / "kept.json").rows
        firsts.append(np.min(starts))
    assert (tuned, firsts) == ([False, False, True, True], [0, 1000, 0, 20_000])
    assert rows == omamrc.simulate(scenario.replace(frames=30_000)).rows
