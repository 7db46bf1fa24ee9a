"""The Gymnasium environment."""

from contextlib import closing

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import SIGMAS, run, standard_error

import omamrc_jax as omamrc

NAME = "omamrc_jax.gym:Omamrc-v0"
TINY = omamrc.Scenario(sources=2, relays=1, snr_db=0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_passes_gymnasiums_checker():
    environment = gymnasium.make(
        NAME, scenario=omamrc.Scenario(sources=2, relays=1, snr_db="-3,30")
    ).unwrapped
    check_env(environment)
    with pytest.raises(omamrc.InputError, match="action: expected a node from 0 to 2"):
        environment.step(3)


@pytest.mark.slow
def test_a_frame_that_ends_in_phase_one_takes_one_free_step():
    environment = gymnasium.make(NAME, scenario=omamrc.Scenario(sources=2, relays=1, snr_db=100))
    environment.reset(seed=0)
    assert environment.unwrapped.action_masks().all()
    _, reward, ended, _, info = environment.step(2)
    assert (reward, ended, info["rounds"], info["bits"]) == (2, True, 0, 2)


@pytest.mark.slow
def test_the_vector_form_resets_only_the_marked_frames_and_samples_under_our_masks():
    environments = gymnasium.make_vec(NAME, num_envs=50, scenario=TINY)
    before, _ = environments.reset(seed=0)
    after, _ = environments.reset(options={"reset_mask": (marked := np.arange(50) % 2 == 0)})
    assert (after["direct"] != before["direct"]).any(axis=1).tolist() == marked.tolist()
    masks = environments.action_masks()
    environments.action_space.seed(0)
    assert not masks.all() and masks[np.arange(50), environments.action_space.sample(masks)].all()
    assert environments.single_action_space.sample(np.array([False, True, False])) == 1


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_async_mode_plays_as_the_sync_one():
    def played(mode):
        with closing(gymnasium.make_vec(NAME, 2, vectorization_mode=mode, scenario=TINY)) as environments:
            environments.reset(seed=0)
            return environments.step(np.array([0, 1]))[:3]

    np.testing.assert_equal(played("sync"), played("async"))


@pytest.mark.slow
def test_strategy_1_through_the_vector_form_gives_simulates_throughput():
    frames, eta = 100_000, 0.7
    environments = gymnasium.make_vec(NAME, num_envs=frames, scenario=omamrc.Scenario(snr_db=2), eta=eta)
    observation, _ = environments.reset(seed=1)
    ended, (returns, bits, rounds) = np.zeros(frames, bool), np.zeros((3, frames))
    for _ in range(3):  # the first episode of each
        scores = 1000 * observation["decoded_after"].astype(float) + observation["direct"]
        nodes = np.where(environments.action_masks(), scores, -1).argmax(axis=1)
        is_open = observation["decoded"].min(axis=1) == 0
        assert np.all((nodes == jax.jit(jax.vmap(omamrc.strategy1))(environments.known))[is_open & ~ended])
        observation, rewards, ends, _, info = environments.step(nodes)
        assert observation in environments.observation_space
        returns += rewards * ~ended
        bits, rounds = (
            np.where(ended, old, info[name]) for old, name in ((bits, "bits"), (rounds, "rounds"))
        )
        restarted, ended = ended & (info["rounds"] == 0), ended | ends
    assert ended.all() and restarted.any()
    np.testing.assert_allclose(returns, bits - eta * 0.5 * rounds, atol=1e-5)
    [row] = run(strategies="strategy1", snr_db=2, frames=frames).rows
    assert abs(bits.sum() / (3 + 0.5 * rounds).sum() - row["throughput"]) <= SIGMAS * 2**0.5 * standard_error(
        row, "throughput"
    )
