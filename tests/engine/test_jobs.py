"""The work is in proportion to the job: for few points, few frames, many chains or a large memory."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from playing import playing
from stored import aging
from support import ONE_LINK, SMALL, by_program, draws_of, nearly, run, script

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._engine.chains.dispatching import ChainDispatcher
from omamrc_jax._engine.counter import counter_of
from omamrc_jax._engine.interface import Job
from omamrc_jax._xla import devices

pytestmark = pytest.mark.usefixtures("as_users_run")

CHAINS = ONE_LINK | {"strategies": ["strategy2", aging], "chain_length": 41, "warm_up": 60}
CHAINS |= {"frame_correlation": 0.8, "snr_db": 0}


@pytest.fixture
def sizes_on_cards(monkeypatch):
    """A function that gives the sizes for some chains at some points, on some cards of 16 GB."""

    def sizes(chains, points=1, cards=1):
        monkeypatch.setattr(devices, "local", lambda: jax.devices()[:1] * cards)
        return counter_of(workload, Job(points, chains * 41, 1e7)).sizes

    workload = assemble(omamrc.Scenario(**CHAINS)).workload()
    monkeypatch.setenv("OMAMRC_PROGRAM", "gpu")
    monkeypatch.setattr(devices, "free_memory", lambda: 12 << 30)
    return sizes


@pytest.mark.parametrize(
    ("chains", "cards", "each"), [(1024, 1, 1024), (1024, 4, 256), (1025, 1, 2048), (2**17, 2, 2**16)]
)
def test_chains_at_one_snr_go_in_one_wave_that_all_cards_share(sizes_on_cards, chains, cards, each):
    sizes = sizes_on_cards(chains, cards=cards)
    assert (sizes.block, sizes.points) == (each, 1)


def test_sweeps_of_any_length_share_a_few_shapes(sizes_on_cards):
    shapes = {points: sizes_on_cards(1024, points) for points in range(1, 100)}
    assert len(set(shapes.values())) == 4
    assert all(min(points, 32) <= sizes.points < 4 * points for points, sizes in shapes.items())


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"snr_db": "0,5,10", "precision": 0.02}], ids=str)
def test_chains_go_on_in_halves_when_the_memory_runs_out(monkeypatch, keys):
    def cramped(dispatcher, *arguments):
        sizes = dispatcher.sizes
        tried.append((sizes.block, sizes.blocks))
        calls = play(dispatcher, *arguments)
        yield next(calls)
        if sizes.block * sizes.blocks > 256 * 16:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return (yield from calls)

    keys, play, tried = CHAINS | {"frames": 1000 * 41} | keys, ChainDispatcher.play, []
    expected = by_program("plain", **keys)
    assert len({row["frames"] for row in expected}) > ("precision" in keys)  # so some schemes rest
    roomy = by_program("gpu", **keys)
    monkeypatch.setattr(ChainDispatcher, "play", cramped)
    assert by_program("gpu", **keys) == roomy == nearly(expected, 1e-9)
    assert list(dict.fromkeys(tried)) == [(1024, 32), (512, 32), (256, 32), (256, 16)]


LARGE_MEMORY = """
import re, pathlib, numpy as np, omamrc_jax as omamrc

@omamrc.protocol(memory=np.zeros(20_000, np.float32))
def large(frame, memory):
    memory = memory / 2 + frame.state.decoded[0]
    return frame.state.outcome(last=memory[-1]), memory

keys = dict(M=1, L=0, T_max=0, snr_db=0, chain_length=20, warm_up=200, frames=256 * 20)
print(omamrc.simulate(omamrc.Scenario(strategies=[large], **keys)).rows[0]["last"])
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_memory_of_20_megabytes_takes_under_900(tmp_path):
    done = script(LARGE_MEMORY, tmp_path, JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stderr
    mean, kilobytes = map(float, done.stdout.split())
    assert mean == pytest.approx(2 / np.e, abs=4.5 * 2 * 0.49 / (256 * 20) ** 0.5)
    assert kilobytes < 900_000


@pytest.mark.parametrize(
    "memory", [{"a": np.zeros(500_000, np.int8), "b": 0}, lambda frame: jnp.zeros((10**5, 10**4))]
)
def test_too_large_a_memory_is_refused_before_it_is_made(memory):
    large = omamrc.protocol(lambda frame, memory: (frame.state.outcome(), memory), memory=memory)
    with pytest.raises(omamrc.InputError, match=r"memory: has [\d,]+ numbers, and the limit is 500,000"):
        run(**CHAINS | {"strategies": [large]})


@pytest.mark.slow
@pytest.mark.parametrize("program", ["cpu", "gpu"])
def test_a_short_run_sends_few_frames_to_a_callback(program):
    def on_the_host(direct, useful):
        sent.append(len(direct))
        return np.where(useful, direct, -1).argmax(axis=-1).astype(np.int32)

    def calling(known):
        arguments = (on_the_host, known.round, known.direct, known.useful)
        return jax.pure_callback(*arguments, vmap_method="broadcast_all")

    keys, sent = SMALL | {"max_rounds": 1, "snr_db": "0,3", "frames": 100}, []
    with playing(program, falls_back=True):
        rows = run(**keys | {"strategies": {"strategy2": calling}}).rows
    assert sent == [1024, 256, 256]  # the trial of its answers, and a group of frames at each SNR
    assert rows == run(**keys | {"strategies": "strategy2"}).rows


@pytest.mark.parametrize("program", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_a_print_shows_each_frame_once_and_changes_no_number(capsys, program):
    def showing(frame, prints):
        snr = frame.snr[0, 0, 0]
        if prints:
            jax.debug.print("snr {}", snr)
            jax.lax.cond(snr < 1, lambda: jax.debug.print("lost"), lambda: None)
        return frame.state.outcome(snr=snr)

    def scenario(prints):
        protocol = omamrc.protocol(lambda frame: showing(frame, prints))
        return omamrc.Scenario(**ONE_LINK | {"strategies": {"mine": protocol}}, snr_db=0, frames=5)

    with playing(program, falls_back=True):
        rows = omamrc.simulate(scenario(True)).rows
    words = capsys.readouterr().out.split()
    gains = draws_of(scenario(False)).gains.ravel()
    assert [float(word) for word in words if word[0].isdigit()] == pytest.approx(gains)
    assert 0 < words.count("lost") == (gains < 1).sum() < 5
    assert rows == nearly(omamrc.simulate(scenario(False)).rows, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("program", ["cpu", "gpu"])
@pytest.mark.filterwarnings("ignore::omamrc_jax.SimulationWarning")
def test_only_the_chains_that_count_print(capsys, program):
    def first(frame):
        jax.debug.print("first")
        return 0

    @omamrc.protocol(memory=first)
    def counting(frame, count):
        jax.debug.print("{}", count)
        return frame.state.outcome(count=count), count + 1

    with playing(program, falls_back=True):
        [row] = run(**CHAINS | {"strategies": [counting], "chain_length": 2, "warm_up": 1, "frames": 34}).rows
    assert capsys.readouterr().out.split() == np.repeat(["first", "0", "1", "2"], 17).tolist()
    assert row["count"] == 1.5


@pytest.mark.slow
def test_the_checks_of_a_law_print_nothing(capsys):
    def fading(key, shape):
        gains = omamrc.rayleigh(key, shape)
        jax.debug.print("{}", gains[0, 0, 0])
        return gains

    def information(snr):
        jax.debug.print("{}", snr)
        return jnp.log2(1 + snr)

    assemble(omamrc.Scenario(**ONE_LINK, fading=fading, modulation=information))
    jax.effects_barrier()
    assert capsys.readouterr().out == ""


def test_a_replay_prints_only_its_own_frames(capsys):
    def showing(known):
        jax.debug.print("{}", known.direct[0])
        return 0

    omamrc.replay([[[0.25]], [[0.5]]], max_rounds=1, strategy=showing)
    assert capsys.readouterr().out.split() == ["0.25", "0.5"]


@pytest.mark.parametrize(
    ("strategy", "is_needed"),
    [
        (lambda known: 0, False),
        (lambda known: jax.random.randint(known.key, (), 0, 2), True),
        (lambda known: jax.debug.print("{}", jax.random.uniform(known.key)) or 0, True),
        (omamrc.protocol(lambda frame: frame.state.outcome()), False),
        (omamrc.protocol(lambda frame: frame.state.outcome(coin=jax.random.bernoulli(frame.key))), True),
    ],
)
def test_random_bits_are_drawn_only_for_code_that_may_read_them(strategy, is_needed):
    workload = assemble(omamrc.Scenario(**SMALL | {"strategies": [strategy]})).workload()
    assert workload.sampler.has_random_bits == is_needed


@pytest.mark.slow
@pytest.mark.parametrize("has_memory", [False, True])
def test_extras_and_a_memory_are_fused_and_give_the_plain_numbers(
    forgetful, fusions, no_fallback, has_memory
):
    def play(frame, memory=(1, 0.5)):
        state = omamrc.step(frame.state, omamrc.strategy1(frame.state.known))
        extras = {
            "fixed": 3,
            "rate": frame.rates[0],
            "best": state.known.direct.max() + memory[0] * memory[1],
        }
        outcome = state.outcome(**{f"my_{name}": value for name, value in extras.items()})
        return (outcome, (-state.rounds, memory[1] / 2 + state.decoded[1])) if has_memory else outcome

    keys = SMALL | {"strategies": [omamrc.protocol(play, memory=(1, 0.5) if has_memory else None)]}
    keys |= {"snr_db": "-3,3", "frames": 20_000} | (
        {"chain_length": 50, "warm_up": 100} if has_memory else {}
    )
    assert by_program("cpu", **keys) == nearly(by_program("plain", **keys), 1e-5)
    assert fusions == [True]


def test_a_protocol_that_rests_at_every_point_leaves_zeros():
    keys = CHAINS | {"frames": 30_000}
    assembly = assemble(omamrc.Scenario(**keys))
    points = assembly.points(np.arange(1), [[(1.0,), None]])
    tally = counter_of(assembly.workload(), Job(1, 30_000, 30_000)).total(points, 0, 0, 30_000)
    assert not tally.extrema.any() and not tally.history.extrema.any() and tally.counts[0, 0, 2] > 0
