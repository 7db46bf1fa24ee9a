"""The tuned kernels count what the model plays, on a CPU and in an accelerator's shapes."""

import logging
import threading

import jax
import jax.extend
import numpy as np
import pytest
from literal import information_density
from support import ONE_LINK, ONLINE, run

import omamrc_jax as omamrc
from omamrc_jax._engine import blocks, kernels, launches
from omamrc_jax._engine.counter import Counter
from omamrc_jax._engine.job import Point
from omamrc_jax._engine.outcomes import Features, Tally
from omamrc_jax._engine.shapes import MEMORY_BUDGET, Shape
from omamrc_jax._model.draws import GROUP, Drawer, Stream, correlations_of, group_keys
from omamrc_jax._runs.assembly import assemble
from omamrc_jax._xla import compilation, devices


def replayed(scenario, strategy):
    """The run's own draws at its first point, by the literal link rules and through `replay`."""
    assembly, frames = assemble(scenario), scenario.frames
    keys, randomness = group_keys(scenario.seed, Stream.REPORT, 0, frames // GROUP + 1), assembly.randomness
    block = jax.jit(
        lambda keys: Drawer(
            assembly.network, randomness.fading, correlations_of(randomness), keys
        ).all_frames()
    )
    draws = jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf, float), -1, 0)[:frames], block(keys).draws)
    [(mean_snr, alpha), *_], slots = assembly.conditions, scenario.max_rounds + 1
    snr = np.broadcast_to(draws.gains, (frames, slots, *mean_snr.shape)) * mean_snr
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


@pytest.mark.parametrize("keys", CASES.values(), ids=CASES)
def test_counts_equal_those_of_replay(keys):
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


def test_the_fused_kernel_gives_the_models_outcomes_exactly(monkeypatch):
    keys = {"strategies": "strategy1,reference1,strategy3", "rates": [1, 1.5, 0.5], "frames": 1e5}
    with_fusion, fused = run(**keys).rows, []
    monkeypatch.setattr(blocks, "is_small", lambda protocol: fused.append(protocol))
    monkeypatch.setattr(compilation, "_slot", lambda *_: [])
    assert run(**keys).rows == with_fusion and fused


def test_totals_stay_exact_past_2_to_the_32_frames():
    assembly = assemble(omamrc.Scenario(strategies="strategy1", snr_db=[-100, 0]))
    counter = Counter(assembly.network, assembly.randomness, assembly.players)
    points = [Point(*conditions, [(1.0,) * 3]) for conditions in assembly.conditions]

    def next_frames(start):
        before = np.full((6, 6), start)
        *_, tallies = counter.count(points, Stream.REPORT, [Tally(before)] * 2, start + 5001)
        return [tally.counts - before for tally in tallies]

    dead, live = next_frames(2**32 - 1)
    assert dead[0].tolist() == [5001, 3 * 5001, 5001, 5001, 5001, 5001]
    assert not np.array_equal(next_frames(2**40 + 2**32 - 1)[1], live)
    assert not np.array_equal(next_frames(2**32)[1], next_frames(0)[1])


def test_other_numbers_compile_nothing(caplog):
    run(strategies="strategy1", frames=10)
    grid = {"alpha": "1,2", "links.source_relay": "3,4", "rates.2": "1,2", "seed": "8,9", "power_db": "0,1"}
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        run(strategies="strategy1", frames=7001, snr_db="0:5:20", vary=grid)
    assert "ompil" not in caplog.text


@pytest.mark.parametrize("cores", [1, 3])
def test_a_run_has_a_thread_for_each_core_that_the_quota_allows(monkeypatch, cores):
    jax.numpy.zeros(1).block_until_ready()  # JAX has started, with one device
    expected, together, play = (
        run(strategies="strategy1", frames=2048 * cores),
        threading.Barrier(cores),
        launches.Launch.play,
    )

    def play_with_the_others(*arguments):
        together.wait(timeout=60)
        return play(*arguments)

    monkeypatch.setattr(devices, "cpu_count", lambda: cores)
    monkeypatch.setattr(launches.Launch, "play", play_with_the_others)
    assert run(strategies="strategy1", frames=2048 * cores).rows == expected.rows
    assert len(devices.workers()) == cores


def test_a_damaged_or_disabled_cache_changes_nothing(tmp_path, monkeypatch):
    hits = []

    def note(event, **_):
        hits.append(event.endswith("cache_hits"))

    def rows(cache):
        monkeypatch.setenv("OMAMRC_CACHE", cache)
        hits.clear()
        return run(**ONE_LINK, frames=1000).rows, sum(hits)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compilation, "_slot", lambda *_: [])  # as in a new process
    jax.monitoring.register_event_listener(note)
    expected, _ = rows("off")
    assert not list(tmp_path.iterdir())
    assert [rows("kept"), rows("kept")] == [(expected, 0), (expected, 3)]
    for kernel in (tmp_path / "kept").glob("*-cache"):
        kernel.write_bytes(kernel.read_bytes()[:-9])
    assert [rows("kept")[0] for _ in range(2)] == [expected] * 2
    assert rows("kept") == (expected, 3)
    assert jax.config.jax_compilation_cache_dir is None


def programs_for_a_gpu(keys):
    assembly = assemble(omamrc.Scenario(**keys))
    network, shape = assembly.network, Shape.fitting(assembly.network, "gpu")
    assert shape.block > Shape.fitting(network, "cpu").block
    return [
        kernels.draw_program(network, shape, assembly.randomness.fading, True),
        kernels.count_program(Features.of(network.protocol, network.details), shape, 2, network.importance),
        *(kernels.play_program(network, shape, player) for player in assembly.players.values()),
    ]


@pytest.mark.parametrize(
    "keys",
    [
        {"strategies": "strategy1,upper-bound,learned,random"},
        {"strategies": "strategy1", "sources": 8, "sampling": "importance", "modulation": "16qam"},
        {"strategies": "reference1", "harq": "chase", "fading": "nakagami", "nakagami_m": 2},
        {
            "strategies": "strategy2",
            "fading": "rician",
            "rician_k": 2,
            "time_correlation": 0.5,
            "blocklength": 9,
        },
    ],
    ids=["joint", "importance", "chase", "changing"],
)
def test_every_kernel_exports_for_cuda(keys):
    for function, arguments in programs_for_a_gpu(keys):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        assert "callback" not in text
        products = [line for line in text.splitlines() if "stablehlo.dot" in line]
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    "keys",
    [
        {"strategies": "strategy1,upper-bound"},
        {"strategies": "strategy1", "sources": 8, "relays": 4, "max_rounds": 8},
    ],
    ids=["paper", "large"],
)
def test_an_accelerators_blocks_give_the_same_counts_within_the_memory_budget(monkeypatch, keys):
    expected, used = run(**keys, snr_db="0,9", frames=3001).rows, []

    def noting(jobs):
        used.extend(compilation.compiled(jobs))
        return used[-len(jobs) :]

    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(launches, "compiled", noting)
    assert run(**keys, snr_db="0,9", frames=3001).rows == expected
    for memory in (kernel.memory_analysis() for kernel in used):
        assert (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
            <= MEMORY_BUDGET
        )
    assert max(kernel.memory_analysis().output_size_in_bytes for kernel in used) > MEMORY_BUDGET / 100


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
