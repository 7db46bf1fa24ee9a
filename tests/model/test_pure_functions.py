"""Each pure function of the model and the schedulers, with and without `jit`, on a frame worked by hand."""

from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized
from scipy import stats
from shapes import checked_shapes

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._model import channel, decoding, frame, information, sets
from omamrc_jax._model.network import Network, Setting
from omamrc_jax._model.sampling import fading, importance
from omamrc_jax._schedulers import bounds, features, lookahead, policy, search, strategies
from omamrc_jax._schedulers.pretrained import shipped_policy
from omamrc_jax._schemes.rounds import play_round

# Two sources of rate 1, and a relay that has both. The destination lacks 0.25 of one and 0.5 of the other.
LINKS = np.float32([[2, 0.75], [1, 0.5], [0, 1.5]])
f4, i4, u4 = np.float32, np.int32, np.uint32
ONES, KEY = np.ones(2, f4), jax.random.key(0)


def start(links):
    return omamrc.start(links, max_rounds=2)


def heard(receiver, links):
    return receiver.hear(u4(1), links[0, 1] / 2, ONES).decoded


def told(csi, links):
    draws = channel.Draws(
        jnp.stack([0 * links, 0 * links + 1, 0 * links + 3]), np.zeros(0, f4), np.zeros(2, u4)
    )
    setting = Setting(ONES, f4(0.5), np.full((3, 2), 1, f4))
    return channel.LinkModel(csi).channel(Network(2, 1, 2), setting, draws).told[:, 0]


CASES = {
    "size": (lambda _: sets.size(jnp.array([0, 5, 7], u4), 3), i4([0, 2, 3])),
    "within": (lambda _: sets.within(jnp.array([1, 2], u4), u4(5)), [True, False]),
    "meets": (lambda _: sets.meets(jnp.array([1, 2], u4), u4(5)), [True, False]),
    "to_flags": (lambda _: sets.to_flags(jnp.array(2, u4), 2), [False, True]),
    "from_flags": (lambda links: sets.from_flags(links[:, 0] >= 1), u4(3)),
    "total": (lambda links: sets.total(links[:2, 1], jnp.array([0, 2, 3], u4)), f4([0, 0.5, 1.25])),
    "draw_member": (lambda links: sets.draw_member(jnp.array(5, u4), links[0, 1], 3), u4(4)),
    "horner": (lambda links: information.horner(np.array([1, 2, 3]), links[0, 0]), f4(17)),
    "gaussian_information": (
        lambda links: information.gaussian_information(links[:, 0]),
        np.log2(f4([3, 2, 1])),
    ),
    "dispersion": (lambda links: information.Modulation().dispersion(links[1, 0]), f4(0.75 / np.log(2) ** 2)),
    "exponential_from_bits": (
        lambda _: fading.exponential_from_bits(jnp.array(2**30, u4), jnp.array(0, u4)),
        -np.log(f4(0.75)),
    ),
    "drifted": (lambda links: fading.drifted(links, f4(1), KEY), LINKS),
    "later_gains": (
        lambda links: fading.later_gains(fading.rayleigh, links, KEY, KEY, 2, f4(1)),
        [LINKS] * 2,
    ),
    "given_links": (lambda links: channel.given_links(Network(2, 1, 2, "chase"), links[:, 0]), f4([3, 1, 0])),
    "perfect_csi": (lambda links: told("perfect", links), f4([1, 2])),
    "outdated_csi": (lambda links: told("outdated", links), f4([0, 1])),
    "over_sources": (lambda links: heard(decoding.OverSources.start(links[:2, 1], ONES), links), u4(1)),
    "over_rounds": (lambda links: heard(decoding.OverRounds.start(links[:2, 1], ONES, 2), links), u4(1)),
    "per_source": (lambda links: heard(decoding.PerSource.start(links[:2, 1], ONES, jnp.abs), links), u4(1)),
    "coded_set": (lambda links: frame.coded_set(start(links), start(links).held[2]), u4(3)),
    "broadcast": (lambda links: frame.hear_round(start(links), u4(1), links[0]).decoded, u4([3, 1])),
    "play_round": (
        lambda links: play_round(start(links), lambda _: i4(1), jnp.int32(0)).nodes,
        i4([1, -1]),
    ),
    "useful": (lambda links: omamrc.step(start(links), 0).known.useful, [False, True, True]),
    "decoded_after": (lambda links: start(links).known.decoded_after, f4([1, 0, 2])),
    "surplus": (
        lambda links: start(links).known.surplus(omamrc.subset_matrix(2)),
        f4([0, -0.25, -0.5, -0.75]),
    ),
    "after_round": (lambda links: start(links).known.after_round(lambda _, gain: gain), LINKS[:, 1] / 2),
    "best": (lambda links: start(links).known.best(f4([1, 1, 0])), i4(0)),
    **{
        strategy.__name__: (lambda links, strategy=strategy: strategy(start(links).known), i4(2))
        for strategy in (
            omamrc.strategy1,
            omamrc.strategy1_literal,
            omamrc.strategy2,
            omamrc.strategy3,
            omamrc.reference1,
            omamrc.lookahead,
        )
    },
    "round_robin": (lambda links: strategies.round_robin(omamrc.step(start(links), 0).known), i4(1)),
    "random": (lambda links: strategies.random(start(links * f4([[0, 2], [0, 1], [0, 1]])).known), i4(1)),
    "greedy": (lambda links: bounds.greedy(start(links)), i4(2)),
    "soonest": (lambda links: bounds.soonest(start(links)), i4([1, 1])),
    "may_gain": (lambda links: bounds.may_gain(start(links), jnp.array([3, 3], i4)), False),
    "is_optimal": (lambda links: bounds.is_optimal(start(links), omamrc.step(start(links), 2)), True),
    "search": (lambda links: search.search(start(links))[0], i4(2)),
    "fewest_rounds": (lambda links: search.fewest_rounds(start(links), 2), i4(1)),
    "plan_values": (lambda links: lookahead.plan_values(start(links).known, 2), f4([2, 2, 3])),
    "features": (lambda links: features.features(start(links).known, 2).candidates, [False, False, True]),
    "untrained_scores": (
        lambda links: policy.scores(
            policy.untrained_weights(np.random.default_rng(0)), features.features(start(links).known, 2)
        ),
        f4([-1, -1, 0]),
    ),
    "policy": (lambda links: shipped_policy()(start(links).known), i4(2)),
}


class Cases(parameterized.TestCase):
    def check(self, function, expected):
        found = self.variant(function)(jnp.asarray(LINKS))
        chex.assert_trees_all_equal_shapes_and_dtypes(found, np.asarray(expected))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


class TestCompiled(Cases):
    @chex.variants(with_jit=True)
    @parameterized.named_parameters((name, *case) for name, case in CASES.items())
    def test_value(self, function, expected):
        self.check(function, expected)


@pytest.mark.exhaustive
class TestOneOperationAtATime(Cases):
    @chex.variants(without_jit=True, with_device=True)
    @parameterized.named_parameters((name, *case) for name, case in CASES.items())
    def test_value(self, function, expected):
        self.check(function, expected)


@pytest.mark.slow
class TestDraws(parameterized.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.named_parameters(
        ("normal", lambda key, shape: fading.complex_normal(key, shape)[1], stats.norm(0, 0.5**0.5)),
        ("rician", fading.Rician(f4(2)), stats.ncx2(2, 4, scale=1 / 6)),
        ("nakagami", fading.Nakagami(f4(2)), stats.gamma(2, scale=0.5)),
    )
    def test_a_law_has_its_distribution(self, law, distribution):
        gains = self.variant(lambda key: law(key, (4, 2500)))(KEY)
        chex.assert_shape(gains, (4, 2500))
        chex.assert_type(gains, f4)
        assert stats.kstest(np.ravel(gains), distribution.cdf).pvalue > 1e-4

    @chex.variants(with_jit=True, without_jit=True)
    def test_importance_weights_have_mean_1(self):
        assembly = assemble(omamrc.Scenario(M=2, L=1, snr_db=10, sampling="importance"))
        sampler, setting = assembly.randomness.sampler, jax.tree.map(lambda part: part[0], assembly.settings)
        draws = self.variant(lambda inputs: sampler.draw(inputs, 0, 4096))(assembly.randomness.inputs(0))
        tilt = jax.vmap(lambda one: importance.tilt(sampler, setting, one)[1], -1)
        weights = np.exp(self.variant(tilt)(draws))
        assert abs(weights.mean() - 1) < 4.5 * weights.std() / 64 and weights.max() < 10.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"strategies": "strategy1,strategy3,reference1,upper-bound,learned,round-robin,random"},
        {"sources": 5, "strategies": "reference1,lookahead", "sampling": "importance", "shadowing_db": 3},
        {"harq": "chase", "strategies": "reference1", "time_correlation": 0.5, "csi": "outdated"},
        {
            "strategies": "strategy2",
            "blocklength": 9,
            "modulation": "qpsk",
            "csi": "noisy",
            "csi_correlation": 0.5,
        },
    ],
    ids=lambda keys: keys["strategies"],
)
def test_every_array_has_the_shape_and_type_of_its_annotation(keys):
    assembly = assemble(omamrc.Scenario(**{"sources": 2, "relays": 3, "max_rounds": 4, "snr_db": 0} | keys))
    sampler, setting = assembly.randomness.sampler, jax.tree.map(lambda part: part[0], assembly.settings)

    def play(inputs, setting):
        draws = jax.tree.map(lambda leaf: leaf[..., 0], sampler.draw(inputs, 0, 256))
        for scheme in assembly.schemes.values():
            scorer = scheme.scorer(skips_frames=True)
            tilted = scorer.reweigh(setting, draws)[0] if scorer.reweigh else draws
            scorer.define((), setting, tilted)
            for step in scorer.tuning.stages:
                step.play((), setting, tilted)

    with checked_shapes(assembly.network.sources, 3, 4) as called:
        jax.eval_shape(play, assembly.randomness.inputs(0), setting)
    assert {"step", "Knowledge.best", "LinkModel.channel"} <= called


@pytest.mark.slow
def test_an_array_that_misfits_its_annotation_is_caught():
    state = start(LINKS)
    with pytest.raises(AssertionError, match=r"hear_round: nodes \(3,\)"), checked_shapes(2, 1, 2):
        frame.hear_round(replace(state, nodes=jnp.zeros(3, i4)), u4(1), jnp.ones(2))


def test_other_rates_and_links_trace_nothing_again():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def play(links, rates, alpha):
        state = omamrc.start(links, rates, alpha)
        return omamrc.step(state, omamrc.strategy1(state.known)).decoded.sum()

    assert [play(LINKS, f4([rate, rate]), f4(alpha)) for rate, alpha in ((1, 0.5), (1, 0.4), (2, 0.4))] == [
        2,
        1,
        0,
    ]
