"""Train a scheduler by policy gradient on `start` and `step`, and hand it to `simulate`.

python examples/policy_gradient.py [FRAMES]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import omamrc_jax as omamrc

scenario = omamrc.Scenario(snr_db=0, frames=sys.argv[1] if sys.argv[1:] else 1e6)
ETA, STEPS, BATCH, TRIES = 0.6, 300, 256, 8


def scores(weights: Float[Array, " 5"], known: omamrc.Knowledge) -> Float[Array, " M+L"]:
    news = (known.holds & ~known.decoded[None]).sum(axis=1, dtype=jnp.float32)
    is_last = (known.round == known.max_rounds - 1).astype(jnp.float32)
    finishes = (known.decoded_after == len(known.rates)).astype(jnp.float32)
    inputs = jnp.stack([known.direct, news, known.decoded_after, is_last * known.decoded_after, finishes])
    return jnp.where(known.useful, weights @ inputs, -1e9)


def episode(weights: Array, information: Float[Array, "M+L L+1"], key: PRNGKeyArray) -> tuple[Array, Array]:
    """Return the reward of one frame, and the log of the chance of the nodes chosen."""
    state, log_chance = omamrc.start(information), jnp.float32(0)
    for round_key in jax.random.split(key, scenario.max_rounds):
        log_chances = jax.nn.log_softmax(scores(weights, state.known))
        node = jax.random.categorical(round_key, log_chances)
        log_chance += jnp.where(state.done, 0, log_chances[node])
        state = omamrc.step(state, node)
    decoded, rounds = state.decoded.sum(dtype=jnp.float32), state.rounds.astype(jnp.float32)
    return decoded - ETA * scenario.alpha * rounds, log_chance


def loss(weights: Array, key: PRNGKeyArray) -> Float[Array, ""]:
    """REINFORCE. Each frame is tried several times, and their mean reward is the baseline."""
    draw_key, play_key = jax.random.split(key)
    [information] = omamrc.draw_information(draw_key, scenario, BATCH)
    tries = jax.vmap(jax.vmap(episode, (None, None, 0)), (None, 0, 0))
    rewards, log_chances = tries(weights, information, jax.random.split(play_key, (BATCH, TRIES)))
    return -((rewards - rewards.mean(axis=1, keepdims=True)) * log_chances).mean()


optimiser = optax.adam(0.1)


def improve(carry: Any, key: PRNGKeyArray) -> tuple[Any, None]:
    weights, memory = carry
    updates, memory = optimiser.update(jax.grad(loss)(weights, key), memory)
    return (optax.apply_updates(weights, updates), memory), None


untrained = jnp.zeros(5)
(weights, _), _ = jax.lax.scan(
    improve, (untrained, optimiser.init(untrained)), jax.random.split(jax.random.key(0), STEPS)
)


def trained(known: omamrc.Knowledge) -> Array:
    return known.best(scores(weights, known))


result = omamrc.simulate(scenario.replace(strategies=["random", "strategy1", trained]))
print(result)
