"""Policy iteration for the learned scheduler.

Each iteration plays frames with the current policy, and fits the network to prefer the tries that
scored best. The improvement spreads backwards from the last round.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from .._assembly.randomness import Randomness
from .._model.network import Setting
from .._schedulers.costs import running_a_policy
from .._schedulers.features import NODE_FEATURES, PAIR_FEATURES
from .._schedulers.policy import Policy, Weights, scores
from .._xla import devices
from .._xla.barrier import materialize
from .._xla.compilation import tuned_jit
from .rollouts import Examples, Rollouts

# Work is sized by operation counts and not by the clock, so that a seed always gives the same policy.
_ROLLOUT_OPERATIONS = 1.6e12
_FIT_OPERATIONS = 4e11
_MEMORY_FLOATS = 3e8  # of examples kept between iterations, at an effort of 1
_ITERATIONS = 12
_BATCH = 512
_STEPS_AT_ONCE = 8
_LEARNING_RATE = 1e-2


class TrainingNetwork(NamedTuple):
    """One size of network to learn from."""

    randomness: Randomness
    draw_setting: Callable[[np.random.Generator], Setting]
    share: float = 1.0  # of the frames and of the optimiser's steps


def iterations_for(effort: float) -> int:
    return max(2, round(_ITERATIONS * effort**0.5))


def loss(weights: Weights, batch: Examples, sharpness: Float[Array, ""]) -> Float[Array, ""]:
    """Blend a convex loss, which ranks the nodes by mean score, into the expected regret by `sharpness`."""
    candidates = batch.inputs.candidates
    frames_last = materialize(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), batch.inputs))
    logits = jnp.where(candidates, scores(weights, frames_last).T, -1e9)
    log_chances = jax.nn.log_softmax(logits)
    merits = jnp.where(candidates, batch.regrets.max(axis=1, keepdims=True) - batch.regrets, 0)
    convex = -(merits * log_chances).sum(axis=1).mean()
    regret = (jnp.exp(log_chances) * batch.regrets).sum(axis=1).mean()
    return (1 - sharpness) * convex + sharpness * regret


@jax.numpy_dtype_promotion("standard")  # optax needs it, whatever the user has set
def fitted(optimiser: PyTree, carry: PyTree, batches: Examples, sharpness: Float[Array, ""]) -> PyTree:
    """Take a step for each of the `batches`. The `carry` holds the weights and the optimiser's state."""

    def step(carry: PyTree, batch: Examples) -> tuple[PyTree, None]:
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights, batch, sharpness), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    return jax.lax.scan(step, carry, batches)[0]


def _newest(capacity: int, *leaves: np.ndarray) -> np.ndarray:
    room = capacity - np.cumsum([0, *map(len, leaves[:-1])])
    return np.concatenate([leaf[: max(left, 0)] for leaf, left in zip(leaves, room, strict=True)])


def learn(networks: Sequence[TrainingNetwork], policy: Policy, effort: float, seed: int) -> Iterator[Weights]:
    """Improve `policy`, and yield its weights after each iteration."""
    generator = np.random.default_rng(seed)
    iterations = iterations_for(effort)
    all_rollouts = [Rollouts(training.randomness, policy) for training in networks]
    sizes = [training.randomness.sampler.network for training in networks]
    shares = np.array([training.share for training in networks]) / sum(
        training.share for training in networks
    )

    rollout_cost = shares @ [
        (2 + each.nodes * (each.max_rounds - 1) / 2) * running_a_policy(each) for each in sizes
    ]
    fit_cost = shares @ [each.nodes * (2500 + 500 * each.relays) for each in sizes]
    floats = shares @ [each.nodes * (NODE_FEATURES + each.relays * PAIR_FEATURES) for each in sizes]
    frames = effort * _ROLLOUT_OPERATIONS / (iterations * rollout_cost)
    visits = max(1, round(effort * _FIT_OPERATIONS / (iterations * _BATCH * _STEPS_AT_ONCE * fit_cost)))
    capacity = _MEMORY_FLOATS * min(max(effort, 1), 4) / floats

    steps = iterations * visits * _STEPS_AT_ONCE
    rate = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, min(20, steps // 2), steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))
    fit = tuned_jit(partial(fitted, optimiser), on_one_core=False)
    carry = (policy.weights, optimiser.init(policy.weights))
    memory: dict[int, Examples] = {}
    for iteration in range(iterations):
        weights = jax.device_put(carry[0])
        for index, (training, rollouts) in enumerate(zip(networks, all_rollouts, strict=True)):
            blocks = max(1, round(frames * shares[index] / rollouts.frames))
            rounds = generator.integers(policy.foresight.open_rounds(sizes[index].max_rounds), size=blocks)
            tasks = [
                partial(
                    rollouts.examples,
                    weights,
                    training.draw_setting(generator),
                    round_,
                    iteration * blocks + block,
                )
                for block, round_ in enumerate(rounds.tolist())
            ]
            fresh = devices.in_order(lambda task: task(), tasks, devices.threads())
            if kept := [each for each in (*fresh, memory.get(index)) if each and len(each.regrets)]:
                memory[index] = jax.tree.map(partial(_newest, int(capacity * shares[index])), *kept)
        sharpness = np.float32(iteration >= iterations / 3)
        filled = list(memory)
        visited = []
        if filled:
            visited = generator.choice(filled, visits, p=shares[filled] / shares[filled].sum()).tolist()
        for index in visited:
            picks = generator.integers(len(memory[index].regrets), size=(_STEPS_AT_ONCE, _BATCH))
            batches = jax.tree.map(partial(np.take, indices=picks, axis=0), memory[index])
            carry = fit(jax.block_until_ready(carry), batches, sharpness)
        yield jax.device_get(carry[0])
