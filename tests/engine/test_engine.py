"""The three programs count what the model plays, on any device and from any cache."""

import threading
from unittest.mock import Mock, patch

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from literal import information_density
from playing import playing
from support import (
    ONE_LINK,
    ONLINE,
    SMALL,
    by_program,
    draws_of,
    exhaustive,
    nearly,
    run,
    script,
    then_exhaustive,
)

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._engine import dispatching, kernels, packing, programs
from omamrc_jax._engine.counter import Counter
from omamrc_jax._model.sampling.draws import Stream
from omamrc_jax._schedulers.catalogue import BUILT_IN
from omamrc_jax._statistics.tally import Tally
from omamrc_jax._xla import cache, compilation, devices, frames_last
from omamrc_jax._xla.keys import key_of


def replayed(scenario, strategy):
    """The run's own draws at its first point, by the literal link rules and through `replay`."""
    settings, frames, draws = assemble(scenario).settings, scenario.frames, draws_of(scenario)
    mean_snr, alpha, times = settings.mean_snr[0], settings.alpha[0], scenario.max_rounds + 1
    snr = np.broadcast_to(draws.gains, (frames, times, *mean_snr.shape)) * mean_snr
    told = {
        "perfect": lambda: snr[:, 1:, :, -1],
        "outdated": lambda: snr[:, :-1, :, -1],
        "noisy": lambda: draws.estimates * mean_snr[:, -1],
        "average": lambda: np.broadcast_to(mean_snr[:, -1], snr[:, 1:, :, -1].shape),
    }[scenario.csi]()
    information = np.log2(1 + snr)
    if scenario.blocklength:
        shares = np.r_[1, [alpha] * scenario.max_rounds][:, None, None]
        information = np.vectorize(information_density, [float])(
            snr, draws.packet_noise, scenario.blocklength, shares
        )
    options = {"harq": scenario.harq, "snr_db": scenario.snr_db[0], "links": scenario.links}
    options |= {"source_draws": draws.source_draws if scenario.harq != "joint" else None}
    if scenario.csi == "perfect" and draws.gains.shape[1] == 1 and not scenario.blocklength:
        information = information[:, 0]
    else:
        options["told"] = np.log2(1 + told)
    return omamrc.replay(information, scenario.rates, alpha, scenario.max_rounds, strategy, **options)


PAIR = {"sources": 2, "relays": 2, "rates": [1, 1.5], "snr_db": 1, "links": {"relay_destination": [3, -2]}}
CASES = {
    "joint": {"strategies": [*ONLINE, "upper-bound", "lookahead", "learned", "round-robin"], "snr_db": 1},
    "low-snr": {"strategies": "upper-bound,learned", "snr_db": -5},
    "high-snr": {"strategies": "strategy1,upper-bound", "snr_db": 9},
    "single-user": {"strategies": "strategy1,upper-bound", "relays": 2, "harq": "single-user", "snr_db": 0},
    "chase": {"strategies": "strategy1,upper-bound", "relays": 2, "harq": "chase", "snr_db": 0},
    "32-sources": {
        "strategies": "strategy2",
        "sources": 32,
        "relays": 2,
        "rates": 1,
        "snr_db": 9,
        "frames": 1003,
    },
    "in-stages": PAIR
    | {"strategies": "strategy1", "sources": 9, "max_rounds": 7, "rates": 1, "frames": 3001},
    "details": PAIR | {"strategies": "strategy1", "details": True},
    "outdated": PAIR
    | {"strategies": "strategy1,upper-bound,learned", "time_correlation": 0.7, "csi": "outdated"},
    "noisy": PAIR
    | {"strategies": "strategy1", "time_correlation": 0.7, "csi": "noisy", "csi_correlation": 0.8},
    "average": PAIR | {"strategies": "strategy3", "csi": "average"},
    "short-packets": PAIR | {"strategies": "strategy1,upper-bound", "blocklength": 20, "frames": 3001},
}


# The test of the options holds these to the literal reference too, on fewer frames.
EXHAUSTIVE = ("chase", "outdated", "noisy", "average", "short-packets")


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param(
            keys,
            id=name,
            marks=[pytest.mark.slow] * (name != "details") + [pytest.mark.exhaustive] * (name in EXHAUSTIVE),
        )
        for name, keys in CASES.items()
    ],
)
def test_counts_equal_those_of_replay(cpu_program, keys):
    scenario = omamrc.Scenario(**{"frames": 10_007, "rates": [1, 1.5, 0.5], "seed": 7} | keys)
    for row in omamrc.simulate(scenario).rows:
        trace = replayed(scenario, row["strategy"])
        outages = [row[f"outage_s{source + 1}"] for source in range(scenario.sources)]
        assert row["frames"] == scenario.frames
        assert row["mean_rounds"] == trace.rounds.mean()
        assert row["common_outage"] == (~trace.decoded).any(axis=1).mean()
        assert sum(outages) == pytest.approx((~trace.decoded).sum(axis=1).mean(), abs=1e-12)
        if row["strategy"] != "upper-bound":  # whose ties fall differently
            assert outages == (~trace.decoded).mean(axis=0).tolist()
        if scenario.details:
            assert [row[f"rounds_{t}"] for t in range(4)] == [(trace.rounds == t).mean() for t in range(4)]
            sends = [(node < 2) + (trace.nodes == node).sum(axis=1).mean() for node in range(4)]
            assert [row[f"sends_{node}"] for node in ("s1", "s2", "r1", "r2")] == pytest.approx(sends)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        # Every point skips frames, and a few that fail have the very key at which the first one cuts.
        {"snr_db": "2,5,8", "frames": 1e5},
        pytest.param(
            {"strategies": "upper-bound", "relays": 4}, marks=pytest.mark.slow
        ),  # with a shorter search first
        *exhaustive(
            [
                {
                    "strategies": "strategy1,upper-bound",
                    "sources": 3,
                    "relays": 3,
                    "rates": [1, 1.5, 0.5],
                    "frames": 10_007,
                },
                {"strategies": "upper-bound", "relays": 3, "max_rounds": 4},
                {"strategies": "strategy2,strategy3,reference1", "sources": 3, "relays": 3},
                {"strategies": "learned,lookahead,random", "rate_choices": "1,2", "planning_frames": 300},
                {"strategies": "upper-bound,learned", "sources": 1, "relays": 4, "time_correlation": 0.5},
                {"strategies": "upper-bound", "relays": 3, "max_rounds": 4, "harq": "single-user"},
                {"strategies": "strategy1", "sources": 8, "relays": 4, "max_rounds": 8, "details": True},
                {"strategies": "strategy2", "snr_db": "-15:0.25:15", "precision": 0.01, "frames": 1e5},
            ]
        ),
    ],
)
def test_the_three_programs_give_the_same_counts(keys):
    plain, *others = (
        by_program(program, **SMALL | {"snr_db": "-16:1:16"} | keys) for program in ("plain", "cpu", "gpu")
    )
    assert others == [plain, plain]


@pytest.mark.slow
def test_the_three_programs_give_the_same_weighted_sums():
    keys = SMALL | {"sampling": "importance", "snr_db": "0,20", "frames": 20_001}
    plain, *others = (by_program(program, **keys) for program in ("plain", "cpu", "gpu"))
    assert others == [nearly(plain, 1e-4)] * 2


def test_another_program_is_refused():
    with pytest.raises(omamrc.InputError, match="OMAMRC_PROGRAM: expected plain, cpu or gpu, got 'fast'"):
        by_program("fast", **ONE_LINK)


@pytest.mark.parametrize("program", ["cpu", "gpu"])
@pytest.mark.slow
def test_a_small_frame_is_fused_and_gives_the_plain_counts(monkeypatch, request, fusions, program):
    keys = SMALL | {"frames": 50_000}
    expected = by_program("plain", **keys)
    request.getfixturevalue("forgetful")
    monkeypatch.setattr("omamrc_jax._engine.counter.repays_fusion", lambda *_: True)
    assert by_program(program, **keys) == expected
    assert fusions == [True]


@pytest.mark.slow
def test_a_fused_loop_that_turns_out_slow_is_compiled_again_unfused(monkeypatch, forgetful, cpu_program):
    def noting(scorer, method, *others):
        methods.append(method.fuses)
        return programs.BlockPlay(scorer, method, *others)

    methods = []
    monkeypatch.setattr(kernels, "BlockPlay", noting)
    monkeypatch.setattr(kernels, "SLOWEST_FRAME", -np.inf)
    [row] = run(**ONE_LINK, snr_db=-100, frames=10).rows
    assert (methods, row["common_outage"]) == ([True, False], 1)


@jax.custom_vjp
def straight_through(scores):
    return scores


straight_through.defvjp(lambda scores: (scores, None), lambda _, slope: (slope,))


def with_habits_that_need_no_effects(known):
    table = jnp.stack([known.direct, -known.direct])
    turned = jax.lax.broadcast_in_dim(table, table.shape[::-1], (1, 0))[:, 0]
    in_bytes = jax.lax.bitcast_convert_type(straight_through(turned), jnp.uint8)
    return known.best(jax.lax.bitcast_convert_type(in_bytes, jnp.float32))


def with_a_reference(known):
    scores = jax.new_ref(jnp.zeros_like(known.direct))
    scores[...] += known.direct
    return known.best(scores[...])


def with_a_print(known):
    jax.debug.print("a round")
    return omamrc.strategy2(known)


def with_a_loop_that_needs_a_useful_node(known):
    order = jnp.argsort(-known.direct)
    return order[jax.lax.while_loop(lambda at: ~known.useful[order[at]], lambda at: at + 1, 0)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "strategy",
    [with_habits_that_need_no_effects, with_a_reference, with_a_print, with_a_loop_that_needs_a_useful_node],
)
@pytest.mark.slow
def test_whatever_vmap_can_run_simulate_can(strategy):
    with playing("cpu", falls_back=strategy is with_a_print):  # which calls the host
        [row] = run(**SMALL | {"strategies": {"strategy2": strategy}, "snr_db": 0}).rows
    assert [row] == run(**SMALL | {"strategies": "strategy2", "snr_db": 0}).rows


@pytest.mark.slow
def test_a_users_function_is_held_to_the_plain_program(monkeypatch, forgetful):
    def faulty(layout, name, params, inputs, types):
        return inputs[0] if name == "rev" else rearranged(layout, name, params, inputs, types)

    def reversing(known):
        """The fault shows in less than 1% of the frames."""
        is_rare = jax.random.uniform(known.key) < 0.003
        return known.best(jnp.where(is_rare, jnp.flip(known.direct), known.direct))

    keys, rearranged = SMALL | {"strategies": [reversing]}, frames_last.Layout.rearranged
    monkeypatch.setattr(frames_last.Layout, "rearranged", faulty)
    with (
        playing("cpu", falls_back=True),
        pytest.warns(omamrc.SimulationWarning, match="reversing differs from the plain program"),
    ):
        rows = run(**keys).rows
    assert rows == by_program("plain", **keys)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*differs from the plain program")
def test_a_test_of_a_program_fails_unless_that_program_plays(monkeypatch, forgetful):
    with pytest.raises(AssertionError, match=r"played: \[\]"), playing("cpu"):
        pass
    monkeypatch.setattr(packing.Packing, "differ", lambda _, tuned, plain: tuned == plain)
    for strategy in (with_a_print, lambda known: 0):  # one is never tuned, and one is found to differ
        with pytest.raises(AssertionError, match=r"played: \['plain'\]"):
            by_program("cpu", **ONE_LINK | {"strategies": [strategy], "max_rounds": 1}, frames=9)


@pytest.mark.slow
def test_a_strategy_is_traced_in_the_callers_context():
    def noting(known):
        seen.add(jax.config.jax_default_matmul_precision)
        return omamrc.strategy2(known)

    seen = set()
    with jax.default_matmul_precision("tensorfloat32"):
        run(**SMALL | {"strategies": [noting]})
    assert seen == {"tensorfloat32"}


def test_a_users_matrix_product_keeps_all_digits_on_any_card():
    product = jax.jit(lambda known: known.holds.astype(float) @ known.rates)
    scenario = omamrc.Scenario(**SMALL | {"strategies": [lambda known: known.best(product(known))]})
    [scheme] = assemble(scenario).schemes.values()
    [dot] = [each for each in scheme.function.trace.graph.all_equations() if each.name == "dot_general"]
    assert dot.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2


@pytest.mark.parametrize("on_one_core", [True, False])
def test_a_card_picks_no_kernel_by_timing_it(monkeypatch, on_one_core):
    assert compilation._options("gpu") == {"xla_gpu_autotune_level": 0}  # so this JAX knows the option
    monkeypatch.setattr(compilation, "platform", lambda: "gpu")
    monkeypatch.setattr(jax, "jit", jit := Mock(wraps=jax.jit))
    compilation.tuned_jit(abs, on_one_core=on_one_core)
    assert jit.call_args.kwargs["compiler_options"] == {"xla_gpu_autotune_level": 0}


SEVERAL_DEVICES = """
import re, jax, omamrc_jax as omamrc
from omamrc_jax._engine.dispatching import Dispatcher
from omamrc_jax._xla import compilation
from playing import playing

def with_no_empty_operand(kernel, devices, lowered=compilation.lowered):  # at which JAX 0.11.2 crashes
    program = lowered(kernel, devices)
    operands = re.findall("manual_computation.*", program.as_text())
    assert bool(operands) == (len(devices) > 1) and not re.search("[<x]0x", "".join(operands))
    return program

compilation.lowered = with_no_empty_operand

def noting(dispatcher, *arguments, dispatch=Dispatcher.dispatch):
    used.update(device.id for device in dispatcher.devices)
    return dispatch(dispatcher, *arguments)

@omamrc.protocol
def timed(frame):
    return omamrc.Outcome(frame.state.decoded, 0, 1 + frame.snr[0, 0, 0])

Dispatcher.dispatch, used = noting, set()
scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies=["strategy2", timed], frames=40_001)
with playing("cpu"), jax.default_device(jax.devices()[2]):
    omamrc.simulate(scenario).save("one.json")
print(used)
with playing("gpu"), jax.set_mesh(jax.make_mesh((3,), ("mine",))):
    omamrc.simulate(scenario).save("all.json")
    omamrc.sensitivity(scenario.replace(strategies="strategy2", snr_db=0))
print(sorted(used))
"""


@pytest.mark.slow
def test_the_default_device_is_used_and_several_devices_share_a_program_under_any_mesh(tmp_path):
    done = script(SEVERAL_DEVICES, tmp_path, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    assert done.stdout.splitlines() == ["{2}", "[0, 1, 2]"], done.stderr
    one, shared = (omamrc.load_result(tmp_path / name).rows for name in ("one.json", "all.json"))
    assert shared == nearly(one, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [jax.errors.JaxRuntimeError, ValueError]
)  # on a first call, and on later ones
def test_a_device_that_runs_out_of_memory_goes_on_in_halves(monkeypatch, kind):
    def cramped(dispatcher, *arguments):
        memories.append(dispatcher.sizes.workspace)
        if dispatcher.sizes.workspace > memories[0] * room:
            raise kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return dispatch(dispatcher, *arguments)

    keys, dispatch, memories, room = (
        ONE_LINK | {"frames": 300_001},
        dispatching.Dispatcher.dispatch,
        [],
        1 / 4,
    )
    expected = run(**keys).rows
    monkeypatch.setattr(devices, "free_memory", lambda: 2**23)
    monkeypatch.setattr(dispatching.Dispatcher, "dispatch", cramped)
    assert by_program("gpu", **keys) == expected
    assert set(memories) == {2**21, 2**20, 2**19}
    room = 0
    with pytest.raises(omamrc.InputError, match="too little free memory"):
        by_program("gpu", **keys)


@pytest.mark.parametrize("program", ["cpu", "gpu"])
@pytest.mark.slow
def test_totals_stay_exact_past_2_to_the_32_frames(program):
    def next_frames(start):
        before = np.full((2, 5, 5), start)
        *_, (places, tally) = counter.count(points, Stream.REPORT, start, start + 5001, Tally(before))
        return (tally.counts - before)[np.argsort(places)]

    assembly = assemble(omamrc.Scenario(**SMALL | {"snr_db": [-100, 0]}))
    with playing(program):
        counter, points = Counter(assembly.workload()), assembly.points(np.arange(2), [[(1.0, 1.0)]] * 2)
        dead, live = next_frames(2**32 - 1)
    assert dead[0].tolist() == [5001, 3 * 5001, 5001, 5001, 5001]
    assert not np.array_equal(next_frames(2**40 + 2**32 - 1)[1], live)
    assert not np.array_equal(next_frames(2**32)[1], next_frames(0)[1])


@pytest.mark.parametrize("program", ["cpu", "gpu"])
@pytest.mark.slow
def test_other_numbers_compile_nothing(compilations, program):
    by_program(program, **SMALL)
    grid = {"alpha": "1,2", "links.source_relay": "3,4", "rates.2": "1,2", "seed": "8,9", "power_db": "0,1"}
    compilations.clear()
    by_program(program, **SMALL | {"frames": 7001, "snr_db": "0:5:20"}, vary=grid)
    assert not compilations


def tunable(weight, known):
    return known.best(known.direct * (1 + weight * (known.holds.sum(axis=1, dtype=jnp.float32) - 1)))


@pytest.mark.slow
def test_the_arrays_of_a_pytree_are_arguments_and_part_of_its_identity(compilations, cpu_program, tmp_path):
    def scenario(weight):
        return omamrc.Scenario(**SMALL | {"strategies": {"mine": jax.tree_util.Partial(tunable, weight)}})

    results = [omamrc.simulate(scenario(0.0), checkpoint=tmp_path / "kept.json")]
    compilations.clear()
    results.append(omamrc.simulate(scenario(1.0)))
    assert not compilations
    for result, name in zip(results, ("strategy2", "strategy3"), strict=True):
        assert result.rows == run(**SMALL | {"strategies": {"mine": name}}).rows
    with pytest.raises(omamrc.InputError, match="the content of strategy mine"):
        omamrc.simulate(scenario(1.0), checkpoint=tmp_path / "kept.json")


@pytest.mark.parametrize("cores", [1, 3])
def test_a_run_has_a_thread_for_each_core_that_the_quota_allows(monkeypatch, cores):
    def with_the_others(*arguments):
        together.wait(timeout=60)
        return dispatch(*arguments)

    keys, together, dispatch = (
        SMALL | {"frames": 2048 * cores},
        threading.Barrier(cores),
        dispatching.Dispatcher.dispatch,
    )
    with jax.default_device("cpu"):
        expected = run(**keys).rows
        monkeypatch.setattr(devices, "cpu_count", lambda: cores)
        monkeypatch.setattr(dispatching.Dispatcher, "dispatch", with_the_others)
        assert run(**keys).rows == expected and devices.threads() == cores


@pytest.mark.slow
def test_the_cache_is_never_stale_and_survives_damage(tmp_path, monkeypatch, forgetful):
    def noting(*arguments):
        traced.append(arguments)
        return lowered(*arguments)

    def kernels_traced(folder="kept"):
        monkeypatch.setenv("OMAMRC_CACHE", folder)
        traced.clear()
        assert by_program("plain", **ONE_LINK, frames=1000) == expected  # which has the fewest kernels
        return len(traced)

    traced, lowered, expected = [], compilation.lowered, by_program("plain", **ONE_LINK, frames=1000)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compilation, "lowered", noting)
    everything = kernels_traced("off")
    assert everything and not list(tmp_path.iterdir())
    assert [kernels_traced(), kernels_traced()] == [everything, 0]
    damaged = next((tmp_path / "kept").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-9])
    assert [kernels_traced(), kernels_traced()] == [1, 0]
    with jax.default_matmul_precision("highest"):
        assert kernels_traced() == everything
    monkeypatch.setattr(cache, "_SOFTWARE", (*cache._SOFTWARE, "a later release"))
    monkeypatch.setattr(cache, "_MOST_BYTES", sum(each.stat().st_size for each in damaged.parent.iterdir()))
    assert [kernels_traced(), kernels_traced()] == [everything, 0]
    assert len(list(damaged.parent.iterdir())) <= 2 * everything
    assert jax.config.jax_compilation_cache_dir is None


def loop_steps(jaxpr):
    """Sequential steps, with each loop's body counted once for each of its turns."""
    steps = 0
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while"
        inner = sum(map(loop_steps, jax.extend.core.jaxprs_in_params(equation.params)))
        steps += equation.params["length"] * (1 + inner) if equation.primitive.name == "scan" else inner
    return steps


@pytest.mark.parametrize(
    ("strategy", "sources", "relays", "rounds", "most"),
    [("strategy1", 5, 5, 5, 20), ("strategy1", 8, 4, 8, 100), ("upper-bound", 3, 3, 3, 12)],
)
def test_a_traced_replay_takes_few_sequential_steps(strategy, sources, relays, rounds, most):
    information = jax.ShapeDtypeStruct((65_536, sources + relays, relays + 1), np.float32)
    traced = jax.make_jaxpr(lambda table: omamrc.replay(table, max_rounds=rounds, strategy=strategy))(
        information
    )
    assert rounds <= loop_steps(traced.jaxpr) <= most


def specs_of(**keys):
    """The specs of the cpu program's kernels, none of which is built."""
    compiled = Mock(side_effect=InterruptedError)
    with (
        pytest.raises(InterruptedError),
        playing("cpu"),
        patch.object(dispatching, "compiled", compiled),
    ):
        run(**keys)
    specs = compiled.call_args.args[0]
    assert all(method.is_for_cpu for _, (_, _, method, _), _ in specs["play"].values())
    return specs


def trace_the_plays(**keys):
    for build, arguments, _ in specs_of(**keys)["play"].values():
        kernel = build(*arguments)
        jax.eval_shape(kernel.function, kernel.split, kernel.common)


def test_runs_with_other_links_share_the_kernel_of_the_tally():
    usual, other = (specs_of(**SMALL | keys) for keys in ({}, {"relays": 1, "csi": "average"}))
    assert key_of(usual["tally"]) == key_of(other["tally"]) and key_of(usual["draw"]) != key_of(other["draw"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    then_exhaustive(
        [
            {},
            {"sources": 2, "relays": 1, "max_rounds": 2},
            {"sources": 6, "relays": 4, "max_rounds": 4},
            {"sources": 9, "relays": 1, "max_rounds": 7, "strategies": ONLINE},
        ]
    ),
    ids=str,
)
def test_no_built_in_strategy_takes_a_fallback(no_fallback, fusions, keys):
    trace_the_plays(**{"strategies": list(BUILT_IN)} | keys)
    assert fusions  # so each was really traced


@pytest.mark.slow
def test_the_papers_strategies_are_fused(no_fallback, fusions):
    trace_the_plays(strategies=ONLINE)
    assert fusions == [True] * len(ONLINE)
