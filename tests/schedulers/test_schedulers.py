"""Look-ahead, learned and user-written strategies."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from literal import Frame
from scipy import stats
from support import (
    DATA,
    ONLINE,
    SIGMAS,
    example,
    in_process,
    own_numbers,
    random_channels,
    run,
    standard_error,
)

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._training.evaluation import evaluation

PAPER = ["strategy1", "strategy2", "strategy3"]


@pytest.mark.slow
def test_the_gap_closed_on_the_papers_network():
    result = run(
        strategies=[*PAPER, "upper-bound", "lookahead", "learned"], snr_db="-6:1:6", frames=1e5, seed=77
    )
    assert result.gap_closed("learned")[0].high >= 0.76
    assert result.gap_closed("learned")[0].low >= 0.75
    assert result.gap_closed("lookahead")[0].low >= 0.30
    curves = {name: result.curve(name)["normalized_throughput"] for name in result.strategies}
    best = np.max([curves[name] for name in PAPER], axis=0)
    expected = (curves["learned"] - best).sum() / (curves["upper-bound"] - best).sum()
    assert result.gap_closed("learned")[0].value == pytest.approx(expected)


@pytest.mark.slow
def test_learned_is_nowhere_significantly_below_the_paper():
    result = run(strategies=[*PAPER, "reference1", "learned"], frames=5e4, seed=78)
    for rival in [*PAPER, "reference1"]:
        assert np.all(result.difference("learned", rival, "normalized_throughput")["difference_high"] >= 0)


@pytest.mark.parametrize("strategy", [*ONLINE, "lookahead", "learned", "random", "round-robin"])
@pytest.mark.slow
def test_hidden_fading_never_changes_a_decision(strategy):
    information = random_channels(8, 3000, 3, 3)
    shaken = information.copy()
    shaken[..., :-1] *= np.random.default_rng(9).uniform(0.7, 1.4, shaken[..., :-1].shape)
    first, second = (omamrc.replay(channels, strategy=strategy) for channels in (information, shaken))
    same_sets = np.all(first.decoding_sets == second.decoding_sets, axis=(2, 3))
    same_so_far = np.logical_and.accumulate(same_sets, axis=1)[:, :-1]
    assert np.sum(same_so_far & (first.nodes >= 0), axis=0).min() > 100
    np.testing.assert_array_equal(first.nodes[same_so_far], second.nodes[same_so_far])


def test_a_users_strategy_sees_what_the_built_in_ones_see(cpu_program):
    def my_strategy3(known):
        return known.best(known.direct * known.holds.sum(axis=1).astype(jnp.float32))

    strategies = {"mine": my_strategy3, "theirs": omamrc.strategy3}
    mine, theirs = run(strategies=strategies, snr_db=0, frames=20_000).rows
    assert (mine["strategy"], mine["throughput"]) == ("mine", theirs["throughput"])


def test_a_strategy_can_read_the_past():
    def next_node(known):
        return jnp.where(known.round == 0, 1, known.past_nodes[known.round - 1] + known.past_coded.sum() + 1)

    assert omamrc.replay(np.zeros((1, 6, 4)), strategy=next_node).nodes.tolist() == [[1, 3, 5]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (lambda known: 2, "invalid node.*0 to 1"),
        (lambda known: known.best(known.direct * jnp.nan), "NaN score"),
        (lambda known: 0.5, "one integer"),
        (lambda known: known.direct.argsort(), "one integer"),
        (lambda known: None, "one integer"),
        (lambda known: 0 if known.direct[0] > 1 else 1, "cannot be traced.*jnp.where"),
        (lambda known: known.overheard, "no attribute 'overheard'"),
    ],
)
def test_faulty_strategies_are_named(strategy, message):
    with pytest.raises(omamrc.InputError, match=f"faulty .*{message}"):
        run(sources=1, relays=1, max_rounds=1, strategies={"faulty": strategy}, frames=100)


@pytest.mark.slow
def test_train_writes_a_policy_that_beats_the_paper(tmp_path):
    network = "--sources 2 --relays 2 --snr-db -2:2:2 --frames 1e5"
    done = in_process(f"train {network} --effort 0.03 --out mine.npz", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Gap closed" in done.stdout
    strategies = [*PAPER, "upper-bound", tmp_path / "mine.npz"]
    result = run(sources=2, relays=2, snr_db="-2:2:2", frames=1e5, seed=5, strategies=strategies)
    assert result.gap_closed("mine")[0].low > 0.5


@pytest.mark.slow
def test_a_policy_file_runs_on_other_networks_with_a_warning():
    with pytest.warns(omamrc.SimulationWarning, match="policy_v1 was trained for relays = 3, not 0"):
        run(strategies=DATA / "policy_v1.npz", relays=0, frames=10)
    for keys in (
        {"rates": 2},
        {"snr_gap_db": 1},
        {"block_error": 0.1, "blocklength": 99},
        {"shadowing_db": 3},
    ):
        with pytest.warns(omamrc.SimulationWarning, match=f"trained with other .*{next(iter(keys))}"):
            assemble(omamrc.Scenario(strategies=DATA / "policy_v1.npz", **keys))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_learned_beats_the_paper_on_a_size_that_training_never_saw():
    links = {"source_relay": [[4, 0], [-1, 5]], "relay_destination": [3, 0], "source_destination": [-2, 1]}
    keys = {"sources": 2, "relays": 2, "rates": [1, 1.5], "alpha": 0.7, "links": links, "snr_db": "-4:2:4"}
    assert (
        run(**keys, strategies=[*PAPER, "upper-bound", "learned"], frames=1e5).gap_closed("learned")[0].low
        > 0.65
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_learned_runs_on_a_network_too_large_to_train_on():
    channel = np.zeros((1, 28, 17))
    channel[0, 2:12, -1] = 1  # the destination lacks the first two sources
    channel[0, :2, -1] = 0.5
    channel[0, 0, 3], channel[0, 12 + 3, -1] = 1, 1  # and one relay can bring each
    channel[0, 1, 7], channel[0, 12 + 7, -1] = 1, 1
    trace = omamrc.replay(channel, max_rounds=12, strategy="learned")
    assert trace.decoded.all() and sorted(trace.nodes[0, : trace.rounds[0]]) == [12 + 3, 12 + 7]
    with pytest.raises(omamrc.InputError, match="too large to train on"):
        omamrc.train(omamrc.Scenario(sources=12, relays=16, max_rounds=12))


@pytest.mark.exhaustive
def test_under_link_adaptation_the_evaluation_shows_the_rates():
    scenario = omamrc.Scenario(
        sources=2, relays=2, max_rounds=1, snr_db=3, rate_choices="0.5:0.5:3", frames=1e4
    )
    text = evaluation(scenario, omamrc.train(scenario))
    cells = re.findall(r"([\d.]+) \(R=([\d.]+)\)", text)
    assert len(cells) == 6 and text.startswith("Throughput")
    assert float(cells[4][0]) == max(float(value) for value, _ in cells)  # the upper bound's


@pytest.mark.slow
def test_random_is_uniform_and_reaches_its_published_throughput():
    [row] = run(strategies="random", snr_db=0, frames=1e6).rows
    assert abs(row["throughput"] - 0.462) <= SIGMAS * standard_error(row, "throughput") + 5e-4
    channel = np.zeros((3000, 6, 4))
    channel[:, 0, -1] = 1  # so the useful nodes are the other two sources
    nodes = omamrc.replay(channel, strategy="random").nodes
    counts = np.unique(nodes, axis=0, return_counts=True)[1]
    assert set(nodes.ravel()) == {1, 2} and len(counts) == 8 and stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.slow
def test_a_strategys_key_moves_no_other_draw(cpu_program):
    def draws_and_ignores(known):
        return jnp.where(jax.random.uniform(known.key) < 2, omamrc.strategy2(known), 0)

    keys = {"sources": 2, "relays": 2, "snr_db": 0, "frames": 5000}
    mine, _ = run(**keys, strategies={"strategy2": draws_and_ignores, "strategy1": "strategy1"}).rows
    assert own_numbers(mine) == run(**keys, strategies="strategy2").rows[0]


@pytest.mark.slow
def test_past_holds_has_the_earlier_sets():
    information = random_channels(3, 50, 3, 3)
    trace, states = omamrc.replay(information), jax.vmap(omamrc.start)(information)
    for nodes in trace.nodes.T:
        states = jax.jit(jax.vmap(omamrc.step))(states, nodes)
    expected = trace.decoding_sets[:, :-1, :-1] & (trace.nodes >= 0)[:, :, None, None]
    np.testing.assert_array_equal(states.known.past_holds, expected)


@pytest.mark.slow
def test_the_optimum_equals_brute_force_over_all_that_the_relays_may_hear():
    optimum, price = example("optimum"), 0.3
    links = random_channels(21, 4, 2, 2)  # each relay's links are one of four, independently
    tables = jnp.stack([optimum.learning_table(jnp.asarray(links[:, :, relay]), 2) for relay in range(2)])

    def best_score(worlds):
        """Of frames that the destination cannot tell apart."""
        if worlds[0].has_ended:
            return len(worlds[0].held[-1]) - price * len(worlds[0].sent)
        return max(mean_score([world.transmit(node) for world in worlds]) for node in worlds[0].nodes)

    def apart(worlds):
        return [[each for each in worlds if each.held == held] for held in {each.held for each in worlds}]

    def mean_score(worlds):
        return sum(len(part) * best_score(part) for part in apart(worlds)) / len(worlds)

    plan, compared = jax.jit(lambda table: optimum.plan(omamrc.start(table).known, tables, price)[0]), 0
    for direct in random_channels(22, 24, 2, 2)[:, :, -1] * np.float32([0.5, 0.5, 1.5, 1.5]):
        channels = [np.stack([a[:, 0], b[:, 1], direct], axis=1) for a in links for b in links]
        for worlds in apart([Frame.start(channel, [1, 1], 0.5, 3) for channel in channels]):
            if not worlds[0].has_ended:
                expected = [mean_score([world.transmit(node) for world in worlds]) for node in range(4)]
                np.testing.assert_allclose(plan(np.float32(worlds[0].information)), expected, atol=1e-5)
                compared += len(set(expected)) > 2
    assert compared > 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "format version 4"),
        ({"trust": np.array([0.5, 1.5])}, "damaged"),
        ({"format_version": "1"}, "expected a whole number"),
        ({"score": np.full((32, 1), np.nan)}, "score is not a finite array"),
        ({"score": np.array([print], object)}, "is not a policy"),
    ],
)
def test_damaged_policies_are_refused(tmp_path, change, message):
    np.savez(tmp_path / "policy.npz", **dict(np.load(DATA / "policy_v1.npz")) | change)
    with pytest.raises(omamrc.InputError, match=message):
        run(strategies=tmp_path / "policy.npz")
