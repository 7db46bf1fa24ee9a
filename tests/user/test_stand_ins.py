"""One trace serves many values of a parameter, and gives each of them the numbers of its plain value."""

import math
import numbers
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ONE_LINK, in_process, run

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import Assembler
from omamrc_jax._scenario.scenario import variants
from omamrc_jax._user.parameters import parametrised
from omamrc_jax._user.tracing import Subject

pytestmark = [pytest.mark.usefixtures("as_users_run"), pytest.mark.filterwarnings("error")]
LINK = ONE_LINK | {"snr_db": 0, "frames": 1000}
GAINS = np.array([0.5, 2], np.float32)
KEY = jax.random.key(0)


def guarded(x):
    try:
        return 1 / x
    except ZeroDivisionError:
        return 7.0


def overflowing(x):
    try:
        with np.errstate(over="raise"):
            return np.minimum(np.exp(x), 9.0)
    except FloatingPointError:
        return 7.0


# A function of some gains and a parameter, its values, and the traces that those need.
CASES = {
    "decibels": (lambda g, x: g * 10 ** (x / 10), [0.0, 3.0, -7.5], 1),
    "digits that float32 lacks": (lambda g, x: g * 1e12 * ((1 + x) - 1), [0.5, 3e-12], 1),
    "a tie that float32 would make": (lambda g, x: jnp.where(x > 0.3, g, 0), [0.3, 0.1 + 0.2], 2),
    "a large integer": (lambda g, x: g * (2**x / 2**40), [3, 40, 70], 1),
    "an integer that turns real": (lambda g, x: g * 10**-x, [0, 1, 2], 2),
    "numpy": (lambda g, x: g * np.sqrt(x) + np.array([1.0, 2.0]) * x, [1.0, 2.0], 1),
    "a list": (lambda g, x: g * jnp.array([x, 1 - x]), [0.25, 0.5], 1),
    "a filled array": (lambda g, x: jnp.full(2, x) * jnp.full_like(g, 1 - x), [0.25, 0.5], 1),
    "a list and a comparison": (lambda g, x: jnp.array([x]) * (g > x), [0.25, 1.0], 1),
    "a chance": (lambda g, x: g * jax.random.bernoulli(KEY, x, (2,)), [0.0, 1.0], 1),
    "a loop": (lambda g, x: jax.lax.scan(lambda c, _: (c * (1 - x), None), g, length=3)[0], [0.5, 2.0], 1),
    "a branch": (lambda g, x: g * x if x > 0.3 else g, [0.1, 0.2, 0.5, 0.8], 2),
    "a least value": (lambda g, x: g * max(x, 1.0), [0.1, 0.2, 2.0, 3.0], 2),
    "a shape": (lambda g, x: g * jnp.ones(x).sum(), [1, 2, 1], 2),
    "a floor": (lambda g, x: g * len(range(math.floor(x))), [1.2, 1.7, 2.2], 2),
    "a table": (lambda g, x: g * {1: 5.0, 2: 6.0}[x], [1, 2], 2),
    "a caught error": (lambda g, x: g * guarded(x), [0.0, 2.0, 4.0, 0.0], 2),
    "math": (lambda g, x: g * math.exp(x), [0.0, 1.0], 2),
    "a primitive": (lambda g, x: g * jax.lax.select(g[0] > 0, x, 1.0), [2.0, 3.0], 2),
    "isinstance": (lambda g, x: g * (x if isinstance(x, float) else 0.0), [0.0, 3.0], 1),
    "an abstract type": (lambda g, x: g * (x if isinstance(x, numbers.Real) else 1.0), [1.0, 3.0], 1),
    "isscalar": (lambda g, x: g * (2 if np.isscalar(x) and x > 0.5 else 1), [0.1, 0.9], 2),
    "an attribute": (lambda g, x: g * (1.0 if hasattr(x, "shape") else x), [1.0, 3.0], 1),
    "a method": (lambda g, x: g * x.is_integer(), [1.0, 1.5], 2),
    "type": (lambda g, x: g * (2 if type(x) is float and x > 0.5 else 1), [0.1, 0.9], 2),
    "a comparison's identity": (lambda g, x: g * (2 if (x > 1) is True else 1), [1, 2, 3], 2),
    "a caught overflow": (lambda g, x: g * overflowing(x), [1.0, 1e3, 2.0], 2),
    "a boolean's identity": (lambda g, x: g * (x is True), [False, True], 2),
}


@pytest.mark.parametrize(("function", "values", "expected"), CASES.values(), ids=CASES)
def test_each_value_computes_what_its_plain_value_does(function, values, expected):
    traces = []
    for value in values:
        served = [(each.trace, each.tape.arguments({"x": value})) for each in traces]
        trace, given = next((pair for pair in served if pair[1] is not None), (None, None))
        if trace is None:
            subject = Subject("", "", function)
            traces.append(parametrised(subject, lambda _, g, x: function(g, x), {"x": value}, (), GAINS))
            trace, given, _ = traces[-1]
        np.testing.assert_array_equal(trace(given, GAINS), function(jnp.asarray(GAINS), value))
    assert len(traces) == expected


def assemblies(**keys):
    return Assembler().grid([each.scenario for each in variants(omamrc.Scenario(**LINK | keys))])


def test_more_values_need_no_more_calls_and_share_their_kernels():
    def strategy(known, share, size):
        calls.append(1)
        return known.best(known.direct * share * jax.lax.select(known.round > 0, size, 1))

    @omamrc.protocol(memory=lambda frame, share: share)
    def protocol(frame, memory, share):
        calls.append(1)
        return frame.state.outcome(), memory * share

    def modulation(snr, share):
        calls.append(1)
        return share * jnp.log2(1 + snr)

    counts = []
    for values in ("0.5,1", "0.1:0.1:2"):
        calls = []
        keys = {"strategies": [strategy, protocol], "modulation": modulation, "parameters": {"size": 2}}
        found = assemblies(**keys, max_rounds=1, chain_length=2, vary={"parameters.share": values})
        counts.append(len(calls))
    assert counts[0] == counts[1]
    for name in found[0].contents:
        assert len({each.contents[name].program for each in found}) == 1
        assert len({each.contents[name].fingerprint for each in found}) == 20


def test_a_protocol_that_applies_the_information_law_follows_its_parameter():
    protocol = omamrc.protocol(lambda frame: frame.state.outcome(bits_at_1=frame.bits(1.0)))
    keys = {"strategies": [protocol], "modulation": lambda snr, share: share * snr}
    for assembly, share in zip(
        assemblies(**keys, vary="parameters.share=0.25,0.75"), (0.25, 0.75), strict=True
    ):
        assert share in [
            each.item() for each in assembly.contents["protocol <lambda>"].trace.constants if each.size == 1
        ]


def marked(frame, margin=1.0):
    return frame.state.outcome(margin=margin)


def test_a_partial_is_not_overridden_in_silence():
    keys = {"strategies": {"fixed": omamrc.protocol(partial(marked, margin=10))}}
    with pytest.warns(omamrc.SimulationWarning, match="fixed: parameters.margin overrides the margin=10"):
        assemblies(**keys, vary="parameters.margin=10,20")
    assemblies(**keys, parameters={"margin": 10})


@pytest.mark.slow
def test_keywords_get_the_parameters_that_they_read_or_hand_on():
    strategies = {
        "reads": omamrc.protocol(lambda frame, **keywords: marked(frame, keywords.get("other", 1.0))),
        "hands on": omamrc.protocol(lambda *arguments, **keywords: marked(*arguments, **keywords)),
        "fixed": omamrc.protocol(lambda frame: marked(frame, margin=10.0)),
    }
    rows = run(**LINK | {"strategies": strategies}, parameters={"margin": 2.0, "other": 3.0}).rows
    assert [row["margin"] for row in rows] == [3, 2, 10]
    with pytest.raises(omamrc.InputError, match="argument named margn"):
        run(**LINK | {"strategies": strategies}, parameters={"margn": 2.0})


@pytest.mark.slow
def test_a_flag_keeps_the_files_other_parameters_or_says_that_none_takes_them(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import omamrc_jax as omamrc\n"
        "both = omamrc.protocol(lambda frame, gain, shift=0: frame.state.outcome(margin=gain + shift))\n"
        "one = omamrc.protocol(lambda frame, gain: frame.state.outcome(margin=gain))\n"
    )
    omamrc.save_scenario(
        omamrc.Scenario(**LINK, parameters={"gain": 1.0, "shift": 10.0}), tmp_path / "s.toml"
    )
    for name, margin, kept in (("both", 13, {"gain", "shift"}), ("one", 3, {"gain"})):
        done = in_process(
            f"run s.toml --strategies mine.py:{name} --parameters gain=3.0 --out r.json", tmp_path
        )
        result = omamrc.load_result(tmp_path / "r.json")
        assert (result.rows[0]["margin"], set(result.scenario.parameters)) == (margin, kept)
        assert ("takes the file's shift" in done.stderr) == (name == "one")
    assert in_process("run s.toml --strategies mine.py:both --parameters gian=3", tmp_path).returncode == 2


def test_train_and_the_gym_say_that_they_play_no_protocol():
    from omamrc_jax import gym

    keys = {"strategies": [omamrc.protocol(marked)], "parameters": {"margin": 2}, "max_rounds": 1}
    for use in (omamrc.train, gym.OmamrcEnv):
        with pytest.warns(omamrc.SimulationWarning, match="plays the paper's protocol, and not marked"):
            use(omamrc.Scenario(**LINK | keys))


def test_a_changed_array_is_read_anew_and_jaxs_own_copy_is_left_alone():
    weights = np.array([1.0, 0.0])
    held = jax.make_jaxpr(lambda: weights)()
    weights[1] = 3

    def function(_, gains):
        return jax.jit(lambda gains: gains * weights)(gains) + jnp.asarray(weights) + jnp.minimum(weights, 9)

    trace, *_ = parametrised(Subject("", "", function), function, {}, (), GAINS)
    assert trace((), GAINS).tolist() == [2.5, 12] and held.consts[0].tolist() == [1, 0]
