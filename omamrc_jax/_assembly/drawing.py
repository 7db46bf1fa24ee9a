"""A scenario's channels, drawn from a user's own key."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import InputError, parsed
from .._model.channel import Draws
from .._model.frame import phase_one
from .._model.network import Setting
from .._model.protocol import Frame, protocol_frame
from .._model.sampling.draws import GROUP, DrawInputs, Sampler, Stream
from .._scenario import parsing
from .._scenario.scenario import Scenario, check_is_single
from .._xla.devices import usual_draws
from .assembler import Assembler
from .randomness import Randomness


@partial(jax.jit, static_argnums=(1, 3))
def _drawn(key: PRNGKeyArray, sampler: Sampler, inputs: DrawInputs, frames: int) -> Draws:
    draws = sampler.of_groups(inputs, jax.random.bits(key, (_groups(frames), 4), jnp.uint32))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., :frames], -1, 0), draws)


def _groups(frames: int) -> int:
    return -(-max(frames, 1) // GROUP)


def draws_from(key: PRNGKeyArray, randomness: Randomness, frames: int) -> Draws:
    """Return the draws of so many frames, with the frames on the first axis."""
    inputs = randomness.inputs(Stream.REPORT, 0, frames, _groups(frames) * GROUP)
    with jax.disable_jit(False):
        return _drawn(key, randomness.sampler, inputs, frames)


@usual_draws()
def draw_information(
    key: PRNGKeyArray, scenario: Scenario, frames: int
) -> Float[Array, "points frames *times M+L L+1"]:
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
    sampler = randomness.sampler
    if sampler.links.blocklength:
        raise InputError(
            "blocklength: a short packet brings a random amount that the scheduler must not be told, "
            "so one table cannot stand for it; use draw_frames, or add block_error"
        )

    def information(setting: Setting, draws: Draws) -> Float[Array, "*times M+L L+1"]:
        table = sampler.network.information(sampler.links.snr(setting, draws))
        return table if sampler.changing else table[0]

    of_all = jax.vmap(jax.vmap(information, (None, 0)), (0, None))
    return of_all(randomness.settings(scenario), draws_from(key, randomness, frames))


@partial(jax.jit, static_argnums=0)
def _protocol_frames(sampler: Sampler, settings: Setting, draws: Draws) -> Frame:
    def frame(setting: Setting, draws: Draws) -> Frame:
        channel = sampler.links.channel(sampler.network, setting, draws)
        return protocol_frame(phase_one(sampler.network, setting, channel), sampler.links, draws)

    return jax.vmap(jax.vmap(frame, (None, 0)), (0, None))(settings, draws)


@usual_draws()
def draw_frames(key: PRNGKeyArray, scenario: Scenario, frames: int) -> Frame:
    """Draw whole frames under all of a scenario's options, for your own `jax.lax.scan` over them.

    The frames are independent, and all SNRs share the same fading. They come from the true law, whatever
    `sampling` says. It works under `jax.jit`, and under `jax.vmap` of `key`.

    Args:
        key: A JAX random key. With `channels`, the fading is that of the first samples, whatever the key.
        scenario: The network and its options. Under `jit` it is static.
        frames: The number of frames. Under `jit` it is static.

    Returns:
        A `Frame` whose arrays have the leading axes (SNR points, frames).

    Raises:
        InputError: If the scenario has `vary` or `rate_choices`.

    Examples:
        >>> omamrc.draw_frames(jax.random.key(0), omamrc.Scenario(snr_db="0,10"), 5).state.decoded.shape
        (2, 5, 3)
    """
    check_is_single(scenario, "draw_frames")
    if scenario.rate_choices is not None:
        raise InputError(
            "rate_choices: draw_frames chooses no rates; give rates, or use frame.restart(rates=)"
        )
    frames = parsed("frames", parsing.whole_number, frames)
    assembler = Assembler()
    randomness = assembler.randomness(scenario.replace(frames=frames, sampling="plain"))
    assembler.check_power(randomness.sampler, ())
    return _protocol_frames(
        randomness.sampler.canonical, randomness.settings(scenario), draws_from(key, randomness, frames)
    )
