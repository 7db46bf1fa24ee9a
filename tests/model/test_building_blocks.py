"""The public array functions, with and without `jit`."""

from fractions import Fraction

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from literal import Frame
from scipy import special, stats
from support import members, random_channels, then_exhaustive

import omamrc_jax as omamrc

RATES = [1, 1.5, 0.5]
both_ways = chex.variants(with_jit=True, without_jit=True)


class TestBuildingBlocks(chex.TestCase):
    @both_ways
    def test_rayleigh_is_exponential(self):
        gains = self.variant(lambda key: omamrc.rayleigh(key, (100, 200)))(jax.random.key(0))
        assert gains.shape == (100, 200) and stats.kstest(np.ravel(gains), "expon").pvalue > 1e-4

    @both_ways
    def test_mutual_information(self):
        snr = np.float32([0, 0.3, 1, 1e4, -1])
        expected = np.r_[np.log2(1 + snr[:-1]), np.nan]
        np.testing.assert_allclose(self.variant(omamrc.mutual_information)(snr), expected, rtol=1e-6)
        qam = self.variant(lambda snr: omamrc.mutual_information(snr, "QAM16"))
        assert float(qam(10**0.5118)) == pytest.approx(2, abs=1e-3)  # 16-QAM's known threshold

    @both_ways
    def test_draw_information_follows_the_links(self):
        scenario = omamrc.Scenario(sources=1, relays=1, snr_db="0,10", links={"relay_destination": 7})
        draw = self.variant(lambda key: omamrc.draw_information(key, scenario, 5000))
        snr = 2 ** np.asarray(draw(jax.random.PRNGKey(1)), float) - 1
        assert snr.shape == (2, 5000, 2, 2) and not snr[:, :, 1, 0].any()
        np.testing.assert_allclose(snr[1], 10 * snr[0], rtol=1e-4)
        assert stats.kstest(snr[0, :, 1, 1] / 10**0.7, "expon").pvalue > 1e-4

    @both_ways
    def test_subset_matrix(self):
        rows = np.asarray(self.variant(lambda: omamrc.subset_matrix(4))())
        assert rows.dtype == bool and (rows @ 2 ** np.arange(4)).tolist() == list(range(16))

    @both_ways
    def test_decode_follows_the_inequalities(self):
        generator = np.random.default_rng(0)
        for sources in (3, 6):  # over sets of sources, and over unions of rounds
            first, gathered = (generator.integers(7, size=(200, size)) / 4 for size in (sources, 3))
            coded = generator.random((200, 3, sources)) < 0.4
            decode = self.variant(jax.vmap(omamrc.decode, (0, None, 0, 0)))
            for index, decoded in enumerate(np.asarray(decode(first, np.ones(sources), coded, gathered))):
                table = [[[link] for link in first[index]], *([[gain]] for gain in gathered[index])]
                frame = Frame.start(table, [1] * sources, Fraction(1), 3)
                for flags in coded[index]:
                    frame = frame.hear(0, members(flags))
                assert members(decoded) == frame.held[-1]

    @both_ways
    @pytest.mark.slow
    def test_start_and_step_play_the_literal_frame(self):
        information = random_channels(1, 60, 3, 2, grid=True)
        states = self.variant(jax.vmap(lambda table: omamrc.start(table, RATES, 0.5, 3)))(information)
        advance = self.variant(jax.vmap(lambda state: omamrc.step(state, omamrc.strategy1(state.known))))
        for _ in range(4):  # one more than there are, which must change nothing
            states = advance(states)
        assert states.done.all()
        for channel, rounds, decoded in zip(information, states.rounds, states.decoded, strict=True):
            final = Frame.start(channel, RATES, 0.5, 3).play("strategy1")[-1]
            assert (rounds, members(decoded)) == (len(final.sent), final.held[-1])

    @both_ways
    @pytest.mark.slow
    def test_best_sequence_is_optimal(self):
        information, keys = random_channels(2, 30, 3, 1), jax.random.split(jax.random.key(0), 30)
        search = jax.vmap(lambda table, key: omamrc.best_sequence(omamrc.start(table, RATES), key))
        for channel, nodes in zip(information, self.variant(search)(information, keys).tolist(), strict=True):
            optimal = [
                [node for node, _ in end.sent]
                for end in Frame.start(channel, RATES, 0.5, 3).optimal_endings()
            ]
            assert nodes[: len(optimal[0])] in optimal

    @both_ways
    @pytest.mark.slow
    def test_an_invalid_node_shows_and_stays(self):
        step, start = self.variant(omamrc.step), omamrc.start(jnp.array([[2.0], [0.9]]))
        for node in (-1, 2):
            state = step(step(start, node), 1)
            assert (bool(state.done), int(state.rounds), state.decoded.tolist()) == (True, -1, [False] * 2)


def test_an_invalid_node_shows_in_a_traced_replay():
    trace = jax.jit(lambda table: omamrc.replay(table, strategy=lambda known: 7))(
        np.float32([[[0.9]], [[2]]])
    )
    assert (trace.rounds.tolist(), trace.decoded.tolist()) == ([-1, 0], [[False], [True]])


def test_the_decoder_is_exact_to_a_hundred_thousandth_of_the_smallest_rate():
    rates, generator = np.array([0.25, 4, 1, 2]), np.random.default_rng(3)
    first = np.float32(rates * generator.random((2000, 4)))
    lacking = (rates - first).sum(axis=1, keepdims=True)
    decode = jax.vmap(lambda first, gain: omamrc.decode(first, rates, np.ones((1, 4), bool), gain))
    assert decode(first, lacking + 0.25e-5).all() and not decode(first, lacking - 0.25e-5).any()


def test_wrong_shapes_are_refused():
    with pytest.raises(AssertionError, match="shape"):
        omamrc.decode([0.5, 0.5], 1, [[True, True, True]], [1.0])
    with pytest.raises(AssertionError, match="rank"):
        omamrc.start(np.ones(4))


def test_draws_are_compiled_whole_even_outside_jit():
    """Run one operation at a time, 200,000 frames take minutes."""
    scenario = omamrc.Scenario(snr_db=0, time_correlation=0.5)
    for draw in (lambda key: omamrc.draw_information(key, scenario, 9), lambda key: omamrc.rayleigh(key, 9)):
        steps = {equation.primitive.name for equation in jax.make_jaxpr(draw)(jax.random.key(0)).eqns}
        assert "jit" in steps and not any(name.startswith("random") for name in steps)


@pytest.mark.parametrize("derivative", then_exhaustive([jax.jacrev, jax.jacfwd]))
@pytest.mark.slow
def test_the_smooth_functions_have_their_true_derivatives(derivative):
    snr = np.float32([0, 1e-3, 0.4, 1, 3, 1e4])
    slope = jax.vmap(derivative(omamrc.mutual_information))
    np.testing.assert_allclose(slope(snr), 1 / (1 + snr) / np.log(2), rtol=1e-6)
    assert derivative(derivative(omamrc.mutual_information))(1.0) == pytest.approx(-0.25 / np.log(2))

    # QPSK's is its least mean square error (Guo, Shamai and Verdú).
    noise, weights = special.roots_hermitenorm(99)
    error = 1 - np.average(np.tanh(snr[:, None] + np.sqrt(snr[:, None]) * noise), axis=1, weights=weights)
    slope = jax.vmap(derivative(lambda snr: omamrc.mutual_information(snr, "qpsk")))
    np.testing.assert_allclose(slope(snr), error / np.log(2), atol=2e-3)

    def heard(links, harq):
        known = omamrc.start(links, 2, harq=harq, key=jax.random.key(0)).known
        return jnp.stack([known.direct[0], known.surplus(jnp.ones(1, bool))])

    for harq in ("joint", "chase"):
        np.testing.assert_allclose(derivative(heard)(np.float32([[1]]), harq).ravel(), [1, 1], rtol=1e-5)
