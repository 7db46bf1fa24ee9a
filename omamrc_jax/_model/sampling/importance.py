"""Importance sampling, for outages too rare to wait for.

A frame *fades* some links: it multiplies the density of their gain g by e^(−λg), with a λ that makes them
about as likely as not to fail. `mixture.py` says which links those are, and `aiming.py` how far they fall.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..channel import Draws
from ..network import Setting
from .aiming import Aim, Fade, fitted_aim, rayleigh_aim
from .draws import Sampler
from .fading import Nakagami, Rician
from .mixture import UNFADED, Mixture, fitted_mixture, rayleigh_mixture

_LEAST_DEVIATION = 1e-6  # of a shadowing that is steered


def _plan(sampler: Sampler, setting: Setting) -> tuple[Rician | Nakagami, Aim, Mixture]:
    network = sampler.network
    if setting.law_parameter is None:  # Rayleigh's law is Nakagami's with m = 1
        return Nakagami(jnp.float32(1)), rayleigh_aim(network, setting), rayleigh_mixture(network)
    law = cast(type[Rician | Nakagami], sampler.fading)(setting.law_parameter)
    return law, fitted_aim(network, law, setting), fitted_mixture(network)


def tilt(sampler: Sampler, setting: Setting, draws: Draws) -> tuple[Draws, Float[Array, ""]]:
    """Return one frame's draws under the mixture, and the log of their likelihood ratio."""
    assert draws.mixture is not None
    law, aim, mixture = _plan(sampler, setting)
    levels = mixture.levels(aim.second_hop, draws.mixture)
    is_faded = levels != UNFADED
    fades = [Fade(*of_level) for of_level in zip(*aim.fade, strict=True)]
    fade = fades[0]
    for level, other in enumerate(fades[1:], start=1):
        fade = jax.tree.map(partial(jnp.where, levels == level), other, fade)

    normal = None  # the Z of the shadowing
    if (sigma := setting.shadowing_deviation) is not None and draws.shadowing is not None:
        is_steered = sigma > _LEAST_DEVIATION
        normal = draws.shadowing / jnp.where(is_steered, sigma, 1)
        normal = jnp.where(is_faded, fade.spread * normal - fade.shade, normal)
        draws = draws._replace(shadowing=jnp.where(is_steered, sigma * normal, draws.shadowing))
    unit_snr = sampler.links.unit_snr(setting, draws)

    def scale(fade: Fade) -> Float[Array, "M+L L+1"]:
        return law.scale_for(jnp.clip(fade.snr / unit_snr, 1e-30, 1))  # 1 where the link is weak already

    gains = draws.gains[0]
    gains = jnp.where(is_faded, law.faded(scale(fade), gains, draws.scattering), gains)

    def log_ratio(fade: Fade) -> Float[Array, "M+L L+1"]:
        """Return each link's log density when faded, relative to its true density."""
        ratio = law.log_ratio(scale(fade), gains)
        if normal is not None:
            drawn = (normal + fade.shade) / fade.spread
            ratio += jnp.where(is_steered, (normal - drawn) * (normal + drawn) / 2 - jnp.log(fade.spread), 0)
        return jnp.maximum(ratio, -1e30)

    log_density = mixture.log_density(aim.second_hop, list(map(log_ratio, fades)))
    return draws._replace(gains=gains[None], mixture=None, scattering=None), -log_density
