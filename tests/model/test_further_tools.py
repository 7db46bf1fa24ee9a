"""First transmissions of unequal length, `sets_after`, and policies that a protocol calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from literal import Frame
from scipy import integrate, stats
from support import (
    DATA,
    SMALL,
    assert_proportion,
    members,
    own_numbers,
    random_channels,
    run,
    then_exhaustive,
)

import omamrc_jax as omamrc

pytestmark = pytest.mark.usefixtures("as_users_run")


@omamrc.protocol
def unequal(frame):
    return frame.restart(lengths=jnp.array([2, 0.5])).outcome()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"modulation": "qpsk"}, {"blocklength": 4, "harq": "single-user"}], ids=str
)
def test_a_first_transmission_gathers_its_length_times_the_information(keys):
    [row] = run(sources=2, relays=0, max_rounds=0, snr_db=5, frames=1e5, strategies=[unequal], **keys).rows
    if "modulation" in keys:  # half a slot of QPSK carries less than one bit
        assert row["outage_s2"] > 0.9 > 0.2 > row["outage_s1"]
        return
    for source, length in ((1, 2), (2, 0.5)):

        def fails(gain, length=length):
            snr = 10**0.5 * gain
            deviation = np.log2(np.e) * np.sqrt(length * (1 - (1 + snr) ** -2) / keys.get("blocklength", 1e9))
            return np.exp(-gain) * stats.norm.sf((length * np.log2(1 + snr) - 1) / deviation)

        truth = integrate.quad(fails, 1e-9, 30, points=[(2 ** (1 / length) - 1) / 10**0.5])[0]
        assert_proportion(row[f"outage_s{source}"], truth, 1e5)
    assert row["throughput"] == pytest.approx((2 - row["outage_s1"] - row["outage_s2"]) / 2.5)


@pytest.mark.slow
def test_lengths_are_checked():
    with pytest.raises(omamrc.InputError, match="lengths: a Chase round"):
        run(**SMALL | {"strategies": [unequal]}, harq="chase")
    frames = omamrc.draw_frames(jax.random.key(0), omamrc.Scenario(**SMALL, snr_db=0), 1)
    frame = jax.tree.map(lambda leaf: leaf[0, 0], frames)
    rounds = jax.jit(jax.vmap(lambda length: frame.restart(lengths=length).rounds))(
        jnp.array([1, -1, jnp.nan, jnp.inf])
    )
    assert rounds.tolist() == [0, -1, -1, -1]


@pytest.mark.slow
@pytest.mark.parametrize("sources", [3, 5])
def test_sets_after_are_what_each_node_would_deliver(sources):
    def sets(information):
        return omamrc.step(omamrc.start(information), 1).known.sets_after

    channels = random_channels(0, 40, sources, 2)
    for information, found in zip(channels, np.asarray(jax.jit(jax.vmap(sets))(channels)), strict=True):
        frame = Frame.start(information, [1] * sources, 0.5, 3)
        if frame.has_ended or (frame := frame.transmit(1)).has_ended:
            continue
        for node, flags in enumerate(found):
            assert members(~flags) == frame.transmit(node).missing
    with pytest.raises(omamrc.InputError, match="drawn at random"):
        _ = omamrc.start(channels[0], harq="chase", key=jax.random.key(0)).known.sets_after


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was trained")
@pytest.mark.parametrize("is_a_file", then_exhaustive([True, False]))
def test_a_protocol_that_calls_a_policy_gets_the_counts_of_the_strategy(is_a_file):
    def calling(policy):
        @omamrc.protocol
        def play(frame):
            state = frame.state
            for _ in range(frame.max_rounds):
                state = omamrc.step(state, policy(state.known))
            return state.outcome()

        return play

    path = DATA / "policy_v2.npz"
    given, policy = (path, omamrc.load_policy(path)) if is_a_file else (omamrc.learned, omamrc.learned)
    schemes = {"a": given, "b": calling(policy)}
    result = run(**SMALL | {"strategies": schemes}, max_rounds=2, snr_db=-2)
    theirs, ours = (own_numbers(row, "strategy") for row in result.rows)
    assert theirs == ours and (is_a_file or result.scenario.strategies["a"] == "learned")
    with pytest.raises(omamrc.InputError, match="a policy plans on what a node will send"):
        run(**SMALL | {"strategies": [schemes["b"]]}, harq="chase")
