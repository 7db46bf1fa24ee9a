"""Look-ahead, learned and user-written strategies."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import DATA, ONLINE, command, random_channels, run

import omamrc_jax as omamrc

PAPER = ["strategy1", "strategy2", "strategy3"]


def test_the_gap_closed_on_the_papers_network():
    result = run(
        strategies=[*PAPER, "upper-bound", "lookahead", "learned"], snr_db="-6:1:6", frames=1e5, seed=77
    )
    assert result.gap_closed("learned")[0].low >= 0.75
    assert result.gap_closed("lookahead")[0].low >= 0.30
    curves = {name: result.curve(name)["normalized_throughput"] for name in result.strategies}
    best = np.max([curves[name] for name in PAPER], axis=0)
    expected = (curves["learned"] - best).sum() / (curves["upper-bound"] - best).sum()
    assert result.gap_closed("learned")[0].value == pytest.approx(expected)


def test_learned_is_nowhere_significantly_below_the_paper():
    result = run(strategies=[*PAPER, "reference1", "learned"], frames=5e4, seed=78)
    for rival in [*PAPER, "reference1"]:
        assert np.all(result.difference("learned", rival, "normalized_throughput")["difference_high"] >= 0)


@pytest.mark.parametrize("strategy", [*ONLINE, "lookahead", "learned"])
def test_hidden_fading_never_changes_a_decision(strategy):
    information = random_channels(8, 3000, 3, 3)
    shaken = information.copy()
    shaken[..., :-1] *= np.random.default_rng(9).uniform(0.7, 1.4, shaken[..., :-1].shape)
    first, second = (omamrc.replay(channels, strategy=strategy) for channels in (information, shaken))
    same_sets = np.all(first.decoding_sets == second.decoding_sets, axis=(2, 3))
    same_so_far = np.logical_and.accumulate(same_sets, axis=1)[:, :-1]
    assert np.sum(same_so_far & (first.nodes >= 0), axis=0).min() > 100
    np.testing.assert_array_equal(first.nodes[same_so_far], second.nodes[same_so_far])


def test_a_users_strategy_sees_what_the_built_in_ones_see():
    def my_strategy3(known):
        return known.best(known.direct * known.holds.sum(axis=1).astype(jnp.float32))

    strategies = {"mine": my_strategy3, "theirs": omamrc.strategy3}
    mine, theirs = run(strategies=strategies, snr_db=0, frames=20_000).rows
    assert (mine["strategy"], mine["throughput"]) == ("mine", theirs["throughput"])


def test_a_strategy_can_read_the_past():
    def next_node(known):
        return jnp.where(known.round == 0, 1, known.past_nodes[known.round - 1] + known.past_coded.sum() + 1)

    assert omamrc.replay(np.zeros((1, 6, 4)), strategy=next_node).nodes.tolist() == [[1, 3, 5]]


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


def test_train_writes_a_policy_that_beats_the_paper(tmp_path):
    network = "--sources 2 --relays 2 --snr-db -2:2:2 --frames 1e5"
    done = command(f"train {network} --effort 0.03 --out mine.npz", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Gap closed" in done.stdout
    strategies = [*PAPER, "upper-bound", tmp_path / "mine.npz"]
    result = run(sources=2, relays=2, snr_db="-2:2:2", frames=1e5, seed=5, strategies=strategies)
    assert result.gap_closed("mine")[0].low > 0.5


def test_a_policy_for_another_network_is_refused_and_other_rates_warn():
    with pytest.raises(omamrc.InputError, match="learned was trained for relays = 3, not 2"):
        run(strategies="learned", relays=2)
    with pytest.warns(omamrc.SimulationWarning, match="other rates"):
        run(strategies="learned", rates=2, frames=10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"score": np.full((32, 1), np.nan)}, "score is not a finite array"),
        ({"score": np.array([print], object)}, "is not a policy"),
    ],
)
def test_damaged_policies_are_refused(tmp_path, change, message):
    np.savez(tmp_path / "policy.npz", **dict(np.load(DATA / "policy_v1.npz")) | change)
    with pytest.raises(omamrc.InputError, match=message):
        run(strategies=tmp_path / "policy.npz")
