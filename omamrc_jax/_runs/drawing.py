"""Drawing a scenario's channels from a user's own key."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._engine.job import Network, Randomness
from .._errors import InputError, parsed
from .._model.channel import Draws
from .._model.draws import GROUP, Drawer, Stream, correlations_of
from .._model.fading import FadingLaw
from .._scenario import parsing
from .._scenario.links import mean_snr
from .._scenario.scenario import Scenario, check_is_single
from .assembly import Assembler


@partial(jax.jit, static_argnums=(1, 2, 4))
def _drawn(key: PRNGKeyArray, network: Network, fading: FadingLaw, correlations: Array, frames: int) -> Draws:
    keys = jax.random.bits(key, (-(-max(frames, 1) // GROUP), 4), jnp.uint32)
    draws = Drawer(network, fading, correlations, keys).all_frames().draws
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., :frames], -1, 0), draws)


def draw_frames(key: PRNGKeyArray, network: Network, randomness: Randomness, frames: int) -> Draws:
    """From the fading law, with the frames first."""
    with jax.disable_jit(False):
        return _drawn(key, network, randomness.fading, correlations_of(randomness), frames)


def draw_information(
    key: PRNGKeyArray, scenario: Scenario, frames: int
) -> Float[Array, "points frames *slots M+L L+1"]:
    """The mutual information of every link, in bits per channel use, at each of the scenario's SNRs.

    All SNRs share the same fading. Where that changes within a frame, an axis of T_max + 1 follows
    the frames: phase 1, then each round. With `channels`, these are the first samples and `key` is
    not used. Under `jit`, `scenario` and `frames` are static.

    >>> draw_information(jax.random.key(0), Scenario(snr_db="0,10"), 5).shape
    (2, 5, 6, 4)
    """
    check_is_single(scenario, "draw_information")
    frames = parsed("frames", parsing.whole_number, frames)
    network, randomness = Assembler().channel(scenario.replace(frames=frames))
    if network.links.blocklength:
        raise InputError(
            "blocklength: a short packet brings a random amount that the scheduler must not be told, "
            "so one table cannot stand for it; use simulate, or add block_error"
        )
    if randomness.samples:
        gains = jnp.moveaxis(randomness.samples(Stream.REPORT, 0, frames), -1, 0)
    else:
        gains = draw_frames(key, network, randomness, frames).gains
    information = network.protocol.information(
        jnp.asarray(mean_snr(scenario), jnp.float32)[:, None, None] * gains[None]
    )
    return information if network.changing else information[:, :, 0]
