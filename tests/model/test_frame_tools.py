"""The tools of a protocol, on frames from `draw_frames`, against the literal reference."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from literal import Frame, information_density
from scipy import stats
from support import members

import omamrc_jax as omamrc

FRAMES = 150
slow = partial(pytest.param, marks=pytest.mark.slow)


def drawn(**keys):
    scenario = omamrc.Scenario(**{"sources": 2, "relays": 1, "snr_db": 0} | keys)
    return jax.tree.map(lambda leaf: leaf[0], omamrc.draw_frames(jax.random.key(0), scenario, FRAMES))


def one(**keys):
    return jax.tree.map(lambda leaf: leaf[0], drawn(**keys))


@pytest.mark.parametrize(
    "keys",
    [
        {"time_correlation": 0.5},
        slow({"sources": 5}),  # whose receivers keep a list of rounds
        slow({"harq": "single-user"}),
        slow({"harq": "chase"}),
        slow({"blocklength": 20}),
    ],
    ids=str,
)
@pytest.mark.parametrize("changed", ["rates", "needs"])
def test_rates_needs_and_lengths_follow_the_literal_reference(keys, changed):
    frames, generator = drawn(**keys), np.random.default_rng(1)
    sources, harq = keys.get("sources", 2), keys.get("harq", "joint")
    shape = (FRAMES, sources) if changed == "rates" else (FRAMES, sources, 2)
    values = np.float32(generator.choice([0, 0.5, 1, 1.75], shape))
    lengths = np.float32(generator.choice([1] if harq == "chase" else [0.25, 0.5, 1.5], (FRAMES, 3)))

    @jax.jit
    @jax.vmap
    def play(frame, value, lengths):
        def one_round(state, length):
            state = omamrc.step(state, 0, when=jnp.array(False))
            node = omamrc.strategy2(state.known)
            return omamrc.step(state, node, length=None if harq == "chase" else length), None

        return jax.lax.scan(one_round, frame.restart(**{changed: value}), lengths)[0].outcome()

    outcomes, frames = jax.device_get((play(frames, values, lengths), frames))
    information = frames.information
    if "blocklength" in keys:
        shares = np.c_[np.ones(FRAMES), lengths][..., None, None]
        information = np.vectorize(information_density)(
            frames.snr, frames.state.channel.packets.noise, 20, shares
        )
    for at in range(FRAMES):
        rates, needs = (values[at].tolist(), None) if changed == "rates" else ([1] * sources, values[at])
        told, draws = np.log2(1 + frames.told[at]), frames.state.channel.source_draws[at]
        end = Frame.start(information[at], rates, 0.5, 3, harq, draws, told, needs, lengths[at]).play(
            "strategy2"
        )[-1]
        assert (members(outcomes.decoded[at]), outcomes.rounds[at]) == (end.held[-1], len(end.sent))
        assert outcomes.slots[at] == sources + lengths[at, : len(end.sent)].sum()
        assert outcomes.rates[at].tolist() == rates


@pytest.mark.slow
def test_a_scheduler_foresees_by_the_destinations_needs():
    frame = one(sources=1, relays=0, harq="single-user")
    state = jax.jit(lambda: frame.restart(needs=[[1.4]], snr=jnp.ones_like(frame.snr)))()
    assert (state.known.decoded_after.tolist(), state.known.rates.tolist()) == ([1], [1])
    assert state.known.surplus([True]) == pytest.approx(-0.4)


@pytest.mark.slow
@pytest.mark.parametrize("csi", ["perfect", "outdated"])
def test_what_is_told_follows_other_snrs(csi):
    frame = one(csi=csi)
    snr = np.broadcast_to(np.float32([0, 1, 3, 7])[:, None, None], frame.snr.shape)
    assert frame.restart() is frame.state and frame.csi == csi
    assert frame.restart(snr=snr).known.direct.tolist() == [csi == "perfect"] * 3
    assert frame.restart(told=snr[1:, :, 0] + 2).known.direct.tolist() == [2] * 3


@pytest.mark.slow
def test_what_cannot_keep_an_option_is_refused():
    frame = one(csi="average", harq="chase", modulation="qpsk")
    for attempt, message in (
        (lambda: frame.restart(snr=frame.snr), "told: is needed with snr, since average CSI"),
        (lambda: frame.restart(needs=frame.rates), r"needs: .*\(M, L\+1\)"),
        (lambda: omamrc.step(frame.state, 0, length=0.5), "length: a Chase round"),
        (lambda: omamrc.step(frame.state, 0, information=jnp.ones(2)), "give snr"),
        (lambda: drawn(rate_choices="1,2"), "rate_choices: draw_frames chooses no rates"),
    ):
        with pytest.raises(omamrc.InputError, match=message):
            attempt()
    reported = np.float32([0.5, 1, 1.9])
    np.testing.assert_allclose(frame.state.known.replace(direct=reported).direct, reported, rtol=1e-4)


@pytest.mark.slow
def test_an_invalid_node_or_number_is_no_outage():
    frame = one(snr_db=-99)

    @jax.jit
    def outcomes():
        states = [
            omamrc.step(frame.state, 7),
            omamrc.step(frame.state, 0, snr=jnp.array([1, jnp.nan])),
            omamrc.step(frame.state, 0, length=-1),
            frame.restart(rates=-1),
        ]
        return [state.outcome()[1:3] for state in states], omamrc.step(frame.state, 7, when=jnp.array(False))

    invalid, skipped = outcomes()
    assert all(rounds == -1 and np.isnan(slots) for rounds, slots in invalid)
    chex.assert_trees_all_equal(skipped, frame.state)


@pytest.mark.slow
def test_frames_are_drawn_under_jit_and_vmap_each_from_its_own_key():
    scenario = omamrc.Scenario(M=1, L=0, snr_db="0,10", csi="noisy", csi_correlation=0, sampling="plain")
    draw = jax.jit(jax.vmap(lambda key: omamrc.draw_frames(key, scenario, 500)))
    frames = draw(jax.random.split(jax.random.key(0), 4))
    assert frames.snr.shape == (4, 2, 500, 4, 1, 1) and frames.told.shape == (4, 2, 500, 3, 1)
    np.testing.assert_allclose(frames.snr[:, 1], 10 * frames.snr[:, 0], rtol=1e-6)
    gains = np.concatenate([frames.snr[:, 0, :, 0].ravel(), frames.told[:, 0].ravel()])
    assert len(np.unique(gains)) > 0.99 * len(gains) and stats.kstest(gains, "expon").pvalue > 1e-4
