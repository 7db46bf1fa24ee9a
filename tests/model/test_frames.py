"""Single frames, against the literal rule."""

import json
from collections import Counter

import chex
import jax
import numpy as np
import pytest
from literal import Frame
from scipy import stats
from support import DATA, ONLINE, exhaustive, first_is_quick, members, random_channels

import omamrc_jax as omamrc

CASES = json.loads((DATA / "frames.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "case",
    [*first_is_quick(CASES[:2]), *exhaustive(CASES[2:])],
    ids=lambda case: f"{len(case['rates'])}-sources",
)
def test_reference_frames(case):
    for strategy, expected in case["expected"].items():
        trace = omamrc.replay(case["information"], case["rates"], case["alpha"], case["max_rounds"], strategy)
        for nodes, rounds, decoded, frame in zip(*trace[:3], expected, strict=True):
            if strategy == "upper-bound":
                assert rounds == frame["rounds"]
                assert sorted(members(decoded)) in frame["decoded_any_of"]
            else:
                assert nodes.tolist() == frame["nodes"] + [-1] * (case["max_rounds"] - rounds)
                assert sorted(members(decoded)) == frame["decoded"]


def assert_same_frames(information, rates, alpha, rounds, strategy, harq="joint", told=None):
    draws = np.random.default_rng(5).random((len(information), rounds), np.float32)
    trace = omamrc.replay(
        information, rates, alpha, rounds, strategy, harq=harq, source_draws=draws, told=told
    )
    assert rounds == 0 or trace.rounds.any()
    for index, channel in enumerate(information):
        frame = Frame.start(
            channel, rates, alpha, rounds, harq, draws[index], None if told is None else told[index]
        )
        played = trace.nodes[index, : trace.rounds[index]].tolist()
        if strategy == "upper-bound":
            assert played in [[node for node, _ in ending.sent] for ending in frame.optimal_endings()]
            history = [frame]
            for node in played:
                history.append(history[-1].transmit(node))
        else:
            history = frame.play(strategy)
        coded = map(members, trace.coded[index])
        assert tuple(zip(played, coded, strict=False)) == history[-1].sent
        assert len(played) == len(history[-1].sent)
        for sets, state in zip(trace.decoding_sets[index], history, strict=False):
            assert tuple(map(members, sets[len(rates) :])) == state.held
        assert members(trace.decoded[index]) == history[-1].held[-1]


def with_and_without_ties(frames, sources, relays):
    return np.concatenate([random_channels(1, frames, sources, relays, grid=grid) for grid in (False, True)])


@pytest.mark.parametrize(
    ("rates", "relays", "rounds", "alpha", "strategies"),
    [
        ([1, 1.5, 0.5], 3, 3, 0.5, [*ONLINE, "round-robin"]),
        ([2], 0, 4, 0.25, ["strategy1", "upper-bound"]),
        ([1, 1], 1, 0, 0.5, ["strategy1", "upper-bound", "lookahead"]),
        ([2, 3], 5, 9, 0.25, ["strategy1"]),
        ([1, 2, 1, 1.5, 1], 2, 5, 0.75, ["strategy1", "reference1"]),  # over the 2^M sets
        ([1, 1.5, 1, 1, 0.75, 1.25], 2, 5, 1, ["strategy1", "strategy3"]),  # over the 2^t sets
    ],
)
@pytest.mark.slow
def test_online_strategies_follow_the_inequalities(rates, relays, rounds, alpha, strategies):
    for strategy in strategies:
        assert_same_frames(with_and_without_ties(60, len(rates), relays), rates, alpha, rounds, strategy)


@pytest.mark.parametrize("strategy", ["upper-bound", "lookahead"])
@pytest.mark.slow
def test_searches_follow_the_inequalities(strategy):
    assert_same_frames(with_and_without_ties(25, 3, 3), [1, 1.5, 0.5], 0.5, 3, strategy)


@pytest.mark.parametrize("harq", ["single-user", "chase"])
@pytest.mark.parametrize("strategy", ["strategy1", "strategy3", "reference1", "upper-bound"])
@pytest.mark.slow
def test_other_retransmissions_follow_their_rules(harq, strategy):
    alpha, frames = 1 if harq == "chase" else 0.5, 40 if strategy == "upper-bound" else 200
    assert_same_frames(random_channels(2, frames, 3, 2), [1, 1.5, 0.75], alpha, 3, strategy, harq)


@pytest.mark.parametrize(
    ("strategy", "harq"),
    [
        *((name, "joint") for name in ("strategy1", "strategy3", "reference1", "lookahead", "upper-bound")),
        ("strategy1", "chase"),
        ("reference1", "single-user"),
    ],
)
@pytest.mark.slow
def test_a_channel_for_each_round_and_a_misled_scheduler_follow_the_rules(strategy, harq):
    information = random_channels(6, 4 * 60, 2, 2, grid=harq == "joint").reshape(60, 4, 4, 3)
    outdated = information[:, :-1, :, -1]
    assert_same_frames(information, [1.5, 2], 1 if harq == "chase" else 0.5, 3, strategy, harq, outdated)


@pytest.mark.exhaustive
def test_no_strategy_beats_the_upper_bound_on_any_frame():
    information = with_and_without_ties(5000, 3, 3)
    bound = omamrc.replay(information, [1, 1.5, 0.5], strategy="upper-bound")
    for strategy in [*ONLINE, "lookahead", "learned"]:
        trace = omamrc.replay(information, [1, 1.5, 0.5], strategy=strategy)
        assert np.all(trace.decoded.sum(axis=1) <= bound.decoded.sum(axis=1))
        assert np.all(trace.rounds >= bound.rounds)
        assert np.any(trace.rounds > bound.rounds)


def test_the_upper_bound_breaks_ties_uniformly():
    channel = np.zeros((6, 4))
    channel[:3, -1] = 0.75, 0.5, 0.45  # needing 1, 2 and 3 rounds
    optimal = Frame.start(channel, [1, 1, 1], 0.5, 3).optimal_endings()
    trace = omamrc.replay(np.tile(channel, (6000, 1, 1)), strategy="upper-bound", seed=3)
    seen = Counter(map(tuple, trace.nodes.tolist()))
    assert set(seen) == {tuple(node for node, _ in ending.sent) for ending in optimal}
    assert len(seen) > 1
    assert stats.chisquare(list(seen.values())).pvalue > 1e-4


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_replay_with_traced_rates_and_alpha(self):
        information = random_channels(3, 20, 2, 1)
        trace = self.variant(lambda *inputs: omamrc.replay(*inputs, 2))(information, np.float32([1, 2]), 0.75)
        for index, channel in enumerate(information):
            final = Frame.start(channel, [1, 2], 0.75, 2).play("strategy1")[-1]
            assert (members(trace.decoded[index]), trace.rounds[index]) == (final.held[-1], len(final.sent))

    @pytest.mark.slow
    def test_replay_under_vmap_and_with_jit_disabled(self):
        information = random_channels(3, 20, 2, 1)
        mapped = jax.vmap(lambda part: omamrc.replay(part, max_rounds=2))(information.reshape(2, 10, 3, 2))
        with jax.disable_jit():
            eager = omamrc.replay(information, max_rounds=2)
        np.testing.assert_array_equal(mapped.nodes.reshape(20, 2), eager.nodes)


def test_a_huge_link_does_not_swamp_a_narrow_margin():
    channel = np.zeros((1, 6, 4))
    channel[0, :3, -1] = np.inf, 1e9, 0.39999
    assert omamrc.replay(channel).decoded.tolist() == [[True, True, False]]
    channel[0, 2, -1] = 0.40001
    assert omamrc.replay(channel).decoded.tolist() == [[True, True, True]]


@pytest.mark.parametrize(("harq", "alpha"), [("single-user", 0.5), ("chase", 1)])
def test_rounds_that_bring_exactly_the_rate_are_enough(harq, alpha):
    """Phase 1 and two rounds bring 1 + 1/2 + 1/2 bits, or under Chase combining an SNR of 1 + 1 + 1."""
    trace = omamrc.replay([[[1]], [[0.999]]], 2, alpha, 2, "strategy2", harq=harq)
    assert (trace.rounds.tolist(), trace.decoded.tolist()) == ([2, 2], [[True], [False]])


def test_a_relays_link_to_itself_is_ignored():
    information = random_channels(4, 200, 3, 3)
    expected = omamrc.replay(information)
    information[:, [3, 4, 5], [0, 1, 2]] = np.nan
    chex.assert_trees_all_equal(omamrc.replay(information), expected)


def test_story():
    channel = np.zeros((1, 6, 4))
    channel[0, :2, 0] = 2
    channel[0, 2:4, -1] = 1, 4
    assert omamrc.replay(channel).story(0).splitlines()[1:] == [
        "  r1 decodes s1, s2",
        "  r2 decodes nothing",
        "  r3 decodes nothing",
        "  the destination decodes s3",
        "Round 1: r1 sends redundancy on s1, s2.",
        "  the destination decodes s1, s2 and now has s1, s2, s3",
        "After 1 round the destination has every source.",
    ]


@pytest.mark.parametrize(
    ("information", "message"),
    [
        (np.ones((6, 4)), "shape"),
        (np.ones((1, 3, 4)), "shape"),
        (-np.ones((1, 6, 4)), "negative"),
        ("x", "real"),
        (np.ones((5, 3, 6, 4)), r"max_rounds \+ 1 = 4"),
    ],
)
def test_replay_refuses_bad_channels(information, message):
    with pytest.raises(omamrc.InputError, match=f"information: .*{message}"):
        omamrc.replay(information)
