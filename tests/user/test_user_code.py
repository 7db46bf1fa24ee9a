"""A user's own code and files give the right number, a warning, or an error that says where to look."""

import gzip
import itertools
import os
import pickle
import py_compile
import shutil
import subprocess
from functools import partial

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from support import ONE_LINK, in_process

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble

pytestmark = [pytest.mark.usefixtures("as_users_run"), pytest.mark.filterwarnings("error")]
PAIR = {"sources": 1, "relays": 1, "max_rounds": 1, "snr_db": 0, "strategies": "strategy2"}


def check(**keys):
    """All that a run checks before it compiles a kernel."""
    return assemble(omamrc.Scenario(**PAIR | keys))


def by_lot(key_of, known):
    return known.best(jax.random.uniform(key_of(known), (2,)))


def in_a_loop(key_of, known):
    def draw(key, _):
        key, fresh = jax.random.split(key)
        return key, omamrc.rayleigh(fresh, ())

    return known.best(jax.lax.scan(draw, key_of(known), length=2)[1])


FIXED = jax.random.key(3)


@pytest.mark.parametrize("strategy", [by_lot, in_a_loop])
def test_a_fixed_key_warns_and_the_frames_own_does_not(strategy):
    for key_of in (
        lambda _: jax.random.key(0),
        lambda _: jax.random.PRNGKey(0),
        lambda known: jax.random.fold_in(FIXED, known.round),
    ):
        with pytest.warns(
            omamrc.SimulationWarning, match=r"fixed key.*known.key \(.*test_user_code.py, line"
        ):
            check(strategies=[partial(strategy, key_of)])
    check(strategies=[partial(strategy, lambda known: known.key)])
    check(strategies=[partial(strategy, lambda known: jax.random.fold_in(FIXED, jax.random.bits(known.key)))])


def shadowed(per_frame, key, shape):
    shade = jax.random.normal(jax.random.fold_in(key, 1), shape if per_frame else (*shape[:-1], 1))
    return omamrc.rayleigh(key, shape) * jnp.exp(shade / 2 - 1 / 8)


def four_antennas(key, shape):
    return omamrc.rayleigh(key, (4, *shape)).sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("doubtful", "sound", "message"),
    [
        (
            {"fading": partial(shadowed, False)},
            {"fading": partial(shadowed, True), "csi": "average"},
            "shares",
        ),
        ({"fading": four_antennas, "csi": "average"}, {"fading": four_antennas}, "mean power of about 4 "),
        ({"fading": four_antennas, "strategies": "learned"}, {"strategies": "learned"}, "mean power"),
        ({"modulation": lambda snr: jnp.exp(-snr)}, {"modulation": jnp.tanh}, "falls as the SNR rises"),
    ],
)
def test_a_doubtful_law_warns_and_a_sound_one_does_not(doubtful, sound, message):
    with pytest.warns(omamrc.SimulationWarning, match=message):
        check(**doubtful)
    check(**sound)


@omamrc.protocol
def losing_a_nack(frame):
    after = omamrc.step(frame.state, 0)
    is_lost = jax.random.uniform(frame.key) < 1e-7
    return omamrc.Outcome(jnp.where(is_lost, frame.state.decoded, after.decoded), after.rounds)


@pytest.mark.slow
def test_importance_sampling_claims_nothing_below_what_a_users_draws_may_hide():
    scenario = omamrc.Scenario(**PAIR | {"strategies": [losing_a_nack]}, sampling="importance", frames=2e4)
    assert omamrc.simulate(scenario).rows[0]["status"] == "ok"
    with pytest.warns(omamrc.SimulationWarning, match="cannot steer the random numbers"):
        [row] = omamrc.simulate(scenario.replace(snr_db=70)).rows
    assert row["status"] == "unreliable" and row["common_outage_high"] > 3.7 / 2e4


def test_a_counter_hears_how_to_remember():
    turns = itertools.cycle([0, 1])
    with pytest.raises(omamrc.InputError, match=r"can remember nothing.*protocol\(memory=\)") as caught:
        check(strategies=[lambda known: next(turns)])
    assert "key" not in str(caught.value)
    with pytest.raises(omamrc.InputError, match="draw with jax.random"):
        check(strategies=[lambda known: known.best(np.random.default_rng().random(2))])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda known: known.best(jnp.ones(3)), r"scores: .* shape \(M\+L,\) = \(2,\), got .*\(3,\)"),
        (lambda known: known.best(known.direct, among=known.decoded), r"among: .*\(2,\)"),
        (lambda known: omamrc.start(jnp.ones((2, 2, 2))), r"information: .*T_max\+1 = 4"),
        (lambda known: omamrc.start(jnp.ones((2, 2)), rates=[1, 2]), r"rates: .*\(M,\) = \(1,\)"),
        (lambda known: omamrc.decode([[1.0]], 1, [], []), r"first: .*\(M,\)"),
    ],
)
def test_a_wrong_shape_names_the_argument_and_the_line(call, message):
    with pytest.raises(AssertionError, match=message):
        call(omamrc.start(jnp.ones((2, 2))).known)
    with pytest.raises(omamrc.InputError, match=f"{message}.*py, line {call.__code__.co_firstlineno}\\)"):
        check(strategies=[call])


MINE = """import omamrc_jax as omamrc, params

@omamrc.protocol
def pick(frame):
    from late import LATE
    return omamrc.Outcome(frame.state.decoded, 0, extras={"value": params.VALUE + LATE})

def faulty(known):
    scores = known.direct
    return known.bst(scores)
"""


@pytest.mark.slow
def test_each_file_has_its_own_neighbours_as_they_are_now(tmp_path):
    for value, folder in enumerate((tmp_path / "a", tmp_path / "b"), start=1):
        folder.mkdir()
        for name, text in (("mine", MINE), ("params", "VALUE = 7"), ("late", f"LATE = {value}0")):
            (folder / f"{name}.py").write_text(text, encoding="utf-8")
        os.utime(folder / "params.py", (1, 1))
        py_compile.compile(folder / "params.py")
        (folder / "params.py").write_text(f"VALUE = {value}", encoding="utf-8")
        os.utime(folder / "params.py", (1, 1))
    line = "run -M 1 -L 0 --T-max 1 --snr-db 0 --frames 9 --out r.json --strategies a/mine.py:"
    assert in_process(f"{line}pick,b/mine.py:pick", tmp_path).stderr == ""
    rows = omamrc.load_result(tmp_path / "r.json").rows
    assert {row["strategy"]: row["value"] for row in rows} == {"a/mine.py:pick": 11, "b/mine.py:pick": 22}
    assert "mine.py, line 10)" in in_process(f"{line}faulty", tmp_path).stderr


def hasty(frame, slots=0.5):
    return omamrc.Outcome(frame.state.decoded, 0, slots)


@pytest.mark.parametrize(
    "protocol", [losing_a_nack, omamrc.protocol(hasty), omamrc.protocol(partial(hasty, slots=2.0))]
)
def test_a_protocol_can_be_pickled(protocol):
    scenario = omamrc.Scenario(**PAIR | {"strategies": [protocol]})
    copied = pickle.loads(pickle.dumps(scenario))
    assert assemble(copied).schemes == assemble(scenario).schemes


@pytest.mark.slow
def test_a_pickled_environment_goes_on_as_the_original():
    environment = gymnasium.make("omamrc_jax.gym:Omamrc-v0", scenario=omamrc.Scenario(M=1, L=1, snr_db=-9))
    environment.reset(seed=0)
    copied = pickle.loads(pickle.dumps(environment))
    np.testing.assert_equal([copied.step(0), copied.reset()], [environment.step(0), environment.reset()])


def played(path):
    samples = assemble(omamrc.Scenario(**ONE_LINK | {"relays": 1}, channels=path)).randomness.samples
    return samples.read(0, samples.total).squeeze().tolist()


GAINS = np.arange(1, 13).reshape(3, 2, 2, order="F") * [[1, 1], [0, 1]]


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
@pytest.mark.parametrize("kind", ["-text", "-v7", "-zip", "-hdf5"])
def test_one_set_of_variables_gives_one_result_in_every_format(tmp_path, kind):
    script = f"""g = reshape(1:12, 3, 2, 2); los.H = g; nlos.H = 2 * g; channels = int16(g); H = 3 * g;
        mask = g > 4; runs(1).x = 'a'; runs(2).H = {{1, 2}}; runs(2).channels = g; cells = {{'a', g}};
        save {kind} two.mat los nlos; save {kind} whole.mat channels H; save {kind} masked.mat g mask;
        save {kind} array.mat runs H; save {kind} cell.mat cells; save -binary binary.mat g"""
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True, timeout=60)
    for name in ("whole", "masked", "array", "cell"):
        assert played(tmp_path / f"{name}.mat") == GAINS.tolist(), name
    for name, message in (("two", r"los.H \(3, 2, 2\), nlos.H"), ("binary", "-binary format.*'-v7'")):
        with pytest.raises(omamrc.InputError, match=message):
            played(tmp_path / f"{name}.mat")


def test_a_dict_beside_the_samples_and_a_zipped_file(tmp_path):
    np.savez(tmp_path / "h.npz", gains=GAINS, notes={"site": "roof"})
    scipy.io.savemat(tmp_path / "h.mat", {"gains": GAINS})
    (tmp_path / "z.mat").write_bytes(gzip.compress((tmp_path / "h.mat").read_bytes()))
    assert played(tmp_path / "h.npz") == played(tmp_path / "z.mat") == GAINS.tolist()
