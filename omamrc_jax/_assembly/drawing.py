"""This module draws a scenario's channels from a user's own key."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import InputError, parsed
from .._model.channel import Draws
from .._model.draws import GROUP, Drawer, DrawInputs, Stream
from .._model.network import Setting
from .._scenario import parsing
from .._scenario.scenario import Scenario, check_is_single
from .assembly import Assembler, Randomness


@partial(jax.jit, static_argnums=(1, 3))
def _drawn(key: PRNGKeyArray, drawer: Drawer, inputs: DrawInputs, frames: int) -> Draws:
    draws = drawer.of_groups(inputs, jax.random.bits(key, (_groups(frames), 4), jnp.uint32))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., :frames], -1, 0), draws)


def _groups(frames: int) -> int:
    return -(-max(frames, 1) // GROUP)


def draw_frames(key: PRNGKeyArray, randomness: Randomness, frames: int) -> Draws:
    """Give the draws of so many frames, with the frames on the first axis."""
    inputs = randomness.inputs(Stream.REPORT, 0, frames, _groups(frames) * GROUP)
    with jax.disable_jit(False):
        return _drawn(key, randomness.drawer, inputs, frames)


def draw_information(
    key: PRNGKeyArray, scenario: Scenario, frames: int
) -> Float[Array, "points frames *slots M+L L+1"]:
    """Draw the mutual information of every link, at each of a scenario's SNRs, which share the same fading.

    Args:
        key: A JAX random key. With `channels`, the first samples are taken instead.
        scenario: The links, the fading and the modulation. Under `jit` it is static.
        frames: The number of frames. Under `jit` it is static.

    Returns:
        Bits per channel use, of shape (SNR points, frames, M+L, L+1). Where the fading changes within a
        frame, an axis of T_max + 1 follows the frames: phase 1, then each round.

    Raises:
        InputError: If the scenario varies a key, or has short packets, for which one table cannot stand.

    Examples:
        >>> omamrc.draw_information(jax.random.key(0), omamrc.Scenario(snr_db="0,10"), 5).shape
        (2, 5, 6, 4)
    """
    check_is_single(scenario, "draw_information")
    frames = parsed("frames", parsing.whole_number, frames)
    randomness = Assembler().randomness(scenario.replace(frames=frames, sampling="plain"))
    drawer = randomness.drawer
    if drawer.links.blocklength:
        raise InputError(
            "blocklength: a short packet brings a random amount that the scheduler must not be told, "
            "so one table cannot stand for it; use simulate, or add block_error"
        )

    def information(setting: Setting, draws: Draws) -> Float[Array, "*slots M+L L+1"]:
        table = drawer.network.information(draws.gains * drawer.links.unit_snr(setting, draws)[None])
        return table if drawer.changing else table[0]

    of_all = jax.vmap(jax.vmap(information, (None, 0)), (0, None))
    return of_all(randomness.settings(scenario), draw_frames(key, randomness, frames))
