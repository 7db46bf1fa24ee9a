"""The key `parameters`."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import (
    ONE_LINK,
    SMALL,
    assert_proportion,
    by_program,
    in_process,
    own_numbers,
    run,
    then_exhaustive,
)

import omamrc_jax as omamrc

pytestmark = pytest.mark.usefixtures("as_users_run")
LINK = ONE_LINK | {"snr_db": 0, "frames": 20_000}


@omamrc.protocol
def attenuated(frame, loss_db, copies=1, tiny=1e-12):
    """It needs plain Python values: for a shape, and for digits that float32 lacks."""
    state = frame.restart(snr=frame.snr / 10 ** (loss_db / 10))
    return state.outcome(copies=jnp.ones(copies).sum(), rest=1e12 * ((1 + tiny) - 1), high=loss_db > 4)


@pytest.mark.slow
def test_each_row_is_that_of_the_plain_value_and_another_float_compiles_nothing(compilations):
    first = run(**LINK | {"strategies": [attenuated]}, vary={"parameters.loss_db": [1.0, 2.5]})
    compilations.clear()
    rows = first.rows + run(**LINK | {"strategies": [attenuated]}, vary="parameters.loss_db=0:1.5:3").rows
    assert not compilations and [row["parameters.loss_db"] for row in rows] == [1, 2.5, 0, 1.5, 3]
    for row in rows:
        assert_proportion(
            row["common_outage"], -math.expm1(-(10 ** (row["parameters.loss_db"] / 10))), 20_000
        )
    [plain] = run(**LINK | {"strategies": [partial(attenuated, loss_db=3.0)]}).rows
    assert own_numbers(rows[-1], "parameters.loss_db") == plain


@pytest.mark.slow
def test_a_value_may_be_a_shape_or_decide_a_branch():
    vary = {"parameters": {"copies": "1:2", "loss_db": "0:5:5"}}
    rows = run(**LINK | {"strategies": [attenuated]}, parameters={"tiny": 3e-12}, vary=vary).rows
    assert [(row["copies"], row["high"]) for row in rows] == [(1, 0), (1, 1), (2, 0), (2, 1)]
    assert [row["rest"] for row in rows] == pytest.approx([3] * 4, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("program", then_exhaustive(["cpu", "gpu"]))
def test_laws_strategies_and_memories_take_them_too(compilations, program):
    def fading(key, shape, antennas, gain):
        return gain * omamrc.rayleigh(key, (antennas, *shape)).sum(axis=0)

    def modulation(snr, *, share):
        return share * jnp.log2(1 + snr)

    def strategy(known, share):
        return known.best(known.direct * share)

    @omamrc.protocol(memory=lambda frame, gain: 2 * gain)
    def protocol(frame, memory):
        return frame.state.outcome(first=memory), memory

    def check(gain, share):
        schemes = ["strategy2", strategy, jax.tree_util.Partial(protocol)]
        keys = {"max_rounds": 1, "alpha": 1e-9, "strategies": schemes, "chain_length": 40}
        parameters = {"antennas": 2, "gain": gain, "share": share}
        rows = by_program(program, **LINK | keys, fading=fading, modulation=modulation, parameters=parameters)
        for row in rows:
            assert_proportion(
                row["common_outage"], special.gammainc(2, (2 ** (1 / share) - 1) / gain), 20_000
            )
        assert rows[2]["first"] == 2 * gain

    check(0.5, 0.9)
    compilations.clear()
    check(1.5, 0.6)
    assert not compilations


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*importance weights")
def test_a_law_keeps_its_value_under_importance_sampling_and_in_a_callback():
    def modulation(snr, share):
        return share * jnp.log2(1 + snr)

    def hidden(known, node):
        return jax.pure_callback(lambda _: np.int32(node), known.round, known.round, vmap_method="sequential")

    for row in run(**LINK, modulation=modulation, sampling="importance", vary="parameters.share=0.5,1").rows:
        truth = -math.expm1(1 - 2 ** (1 / row["parameters.share"]))
        assert (
            abs(row["common_outage"] - truth)
            < 2.3 * (row["common_outage_high"] - row["common_outage_low"]) / 2 + 1e-3
        )
    keys = SMALL | {"strategies": [hidden], "frames": 50, "snr_db": -20, "details": True}
    rows = run(**keys, vary="parameters.node=0,1").rows
    assert [(row["sends_s1"], row["sends_s2"]) for row in rows] == [(4, 1), (1, 4)]


@pytest.mark.slow
def test_files_plots_and_checkpoints_treat_it_as_any_key(tmp_path):
    keys = LINK | {"strategies": [attenuated], "snr_db": "0:5:20", "vary": {"parameters.loss_db": [1.0, 2.5]}}
    result = omamrc.simulate(omamrc.Scenario(**keys), checkpoint=tmp_path / "kept.json")
    for kind in ("json", "csv"):
        result.save(tmp_path / f"r.{kind}")
        loaded = omamrc.load_result(tmp_path / f"r.{kind}")
        assert (
            loaded.select({"parameters.loss_db": 2.5}).rows
            == result.select(loss_db=2.5).rows
            == result.rows[5:]
        )
    _, low, high = result.gain_db("parameters.loss_db=1", "loss_db=2.5", "throughput", 0.7)
    assert low < 1.5 < high
    assert [text.get_text() for text in omamrc.plot(result).legends[0].texts] == [
        "loss_db = 1",
        "loss_db = 2.5",
    ]
    with pytest.raises(omamrc.InputError, match="another scenario: .*parameters"):
        omamrc.simulate(omamrc.Scenario(**keys, parameters={"copies": 1}), checkpoint=tmp_path / "kept.json")


@pytest.mark.slow
def test_a_file_and_the_flags_give_them(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import omamrc_jax as omamrc\n"
        "@omamrc.protocol\n"
        "def f(frame, N, shift): return frame.state.outcome(count=len(range(N)) + shift)\n"
    )
    scenario = omamrc.Scenario(**LINK, parameters={"shift": 0.5}, vary={"parameters.N": [1, 2]})
    omamrc.save_scenario(scenario, tmp_path / "s.toml")
    assert omamrc.load_scenario(tmp_path / "s.toml") == scenario
    for flags, counts in (("", [1.5, 2.5]), ("--parameters shift=1 --vary parameters.N=2:3", [3, 4])):
        done = in_process(f"run s.toml --strategies mine.py:f {flags} --out r.csv", tmp_path)
        assert done.returncode == 0, done.stderr
        rows = omamrc.load_result(tmp_path / "r.csv").rows
        assert [row["count"] for row in rows] == counts and rows[0]["parameters.N"] < rows[1]["parameters.N"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vary": {"inr_db": [1, 2]}}, "write parameters.inr_db"),
        ({"parameters": {"loss_db": 1, "copy": 2}}, "argument named copy; .*copies"),
        ({"parameters": {"loss_db": 1, "frame": 2}}, "argument named frame"),
        ({"parameters": {"loss_db": "much"}}, "parameters: loss_db: expected a number"),
        ({"parameters": {"a b": 1}}, "cannot be the name of an argument"),
        ({"vary": {"parameters": [1, 2]}}, "name one of them"),
        ({}, "the key parameters gives your own arguments their values"),
    ],
)
def test_faults_are_named(keys, message):
    with pytest.raises(omamrc.InputError, match=message):
        run(**LINK | {"strategies": [attenuated]} | keys)
