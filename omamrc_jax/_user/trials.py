"""The fixed frames on which a user's strategy or protocol is traced and tried."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._errors import InputError, first_line
from .._model.channel import Draws
from .._model.frame import phase_one
from .._model.knowledge import Knowledge
from .._model.network import Setting
from .._model.protocol import Frame, protocol_frame
from .._model.sampling.draws import DrawInputs, Sampler
from .._xla.printing import silently
from .tracing import Subject

_FRAMES = 1024


def _frames(sampler: Sampler) -> Frame:
    """Draw fixed frames with the very shapes of the run's, at SNRs from −10 to 10 dB."""
    network = sampler.network
    links = sampler.links
    half = np.float32(0.5)
    inputs = DrawInputs(np.zeros(4, np.uint32), half, half, shadowing_deviation=half)
    plain = replace(sampler, importance=False).canonical
    draws = replace(plain, has_random_bits=True).draw(inputs, 0, _FRAMES)

    def frame(snr: Float[Array, ""], draws: Draws) -> Frame:
        mean_snr = jnp.full((network.nodes, network.relays + 1), snr)
        setting = Setting(jnp.ones(network.sources, jnp.float32), jnp.float32(0.5), mean_snr)
        return protocol_frame(
            phase_one(network, setting, links.channel(network, setting, draws)), links, draws
        )

    return jax.vmap(frame, (0, -1))(jnp.logspace(-1, 1, _FRAMES, dtype=jnp.float32), draws)


@lru_cache(maxsize=64)
def shapes(sampler: Sampler) -> tuple[Frame, Knowledge]:
    """Find the shapes of what a protocol and a strategy are called with."""

    def first() -> tuple[Frame, Knowledge]:
        frame = jax.tree.map(lambda leaf: leaf[0], _frames(sampler))
        return frame, frame.state.known

    return jax.eval_shape(first)


def answers(subject: Subject, sampler: Sampler, play: Callable[[Frame], PyTree]) -> PyTree:
    """Return what `play` makes of each of the fixed frames."""
    try:
        return jax.device_get(jax.jit(lambda: jax.vmap(silently(play))(_frames(sampler))).lower().compile()())
    except Exception as error:
        raise InputError(subject.says(f"cannot be run on many frames: {first_line(error)}")) from error


def is_field(tree: PyTree, name: str) -> list[bool]:
    """Say, for each array of `tree`, whether it is the field of this name."""
    return [jax.tree_util.keystr(path).endswith(f".{name}") for path, _ in jax.tree.leaves_with_path(tree)]
