"""Where importance sampling aims: how far each link is faded, and which hop of a relay is cut.

Nothing here can bias an estimate, as the weights follow any aim. A poor aim only widens the intervals.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..network import Network, Setting
from .fading import Nakagami, Rician

CUT_LEVELS = 3
CROWD_LEVELS = 2

_SNR_GRID = (10 ** np.linspace(-12, 30, 1681)).astype(np.float32)
_SHADES = np.linspace(-5, 15, 41, dtype=np.float32)  # standard deviations of the shadowing, into the shade
_LEAST_CHANCE = 0.05  # of either hop, since the chances behind it are rough


class Fade(NamedTuple):
    """The law of each link when it is faded.

    Attributes:
        snr: Its mean SNR, shadowing included.
        shade: The mean of its shadowing's Z, with the sign changed.
        spread: The standard deviation of that Z.
    """

    snr: Float[Array, "*levels M+L #L+1"]
    shade: Float[Array, "*levels M+L L+1"]
    spread: Float[Array, "*levels M+L L+1"]


class Aim(NamedTuple):
    """The aim at each level of depth.

    Attributes:
        fade: The law of the faded links.
        second_hop: The chance that a cut of a source fades a relay's link to the destination, and not the
            source's link to that relay.
    """

    fade: Fade
    second_hop: Float[Array, "*levels M L"]


def _failing_snr(network: Network, bits: Float[Array, " M+L"]) -> Float[Array, "M+L 1"]:
    """Return the greatest SNR that carries less than so many `bits`."""
    too_weak = network.information(jnp.asarray(_SNR_GRID))[None] < bits[:, None]
    return jnp.max(jnp.where(too_weak, _SNR_GRID[None], _SNR_GRID[0]), axis=1, keepdims=True)


def _failing_at_once(network: Network, setting: Setting) -> Float[Array, "M+L 1"]:
    """Return the SNR below which a node's links bring no message in one slot, or in all rounds if shorter."""
    share = jnp.minimum(1, setting.alpha * max(network.max_rounds, 1))
    of_relays = jnp.full(network.relays, setting.rates.max() / share)
    return _failing_snr(network, jnp.concatenate([setting.rates, of_relays]))


def _failing_throughout(network: Network, setting: Setting) -> Float[Array, "M+L L+1"]:
    """Return the SNR below which a link brings no message, even with all the rounds that it can have."""
    rates = setting.rates
    rounds = network.max_rounds
    in_time_to_relay = rates / (1 + setting.alpha * max(rounds - 1, 0))
    direct = rates / (1 + setting.alpha * rounds)
    gathered = jnp.minimum(direct, network.information(setting.mean_snr[: network.sources, -1]))
    of_relays = jnp.full(network.relays, (rates - gathered).min() / (setting.alpha * max(rounds, 1)))
    to_relay, to_destination = (
        _failing_snr(network, jnp.concatenate([bits, of_relays])) for bits in (in_time_to_relay, direct)
    )
    return jnp.concatenate([jnp.repeat(to_relay, network.relays, axis=1), to_destination], axis=1)


def _failing_in_a_crowd(network: Network, setting: Setting) -> Float[Array, "M+L 1"]:
    """Return the SNR below which a relay cannot bring several messages, or a source is near useless."""
    rounds = max(network.max_rounds, 1)
    crowd = min(network.sources, max(rounds, 2))
    of_relays = jnp.full(network.relays, crowd * setting.rates.max() / (setting.alpha * rounds))
    of_sources = setting.rates / (1 + setting.alpha * rounds) / 4
    return _failing_snr(network, jnp.concatenate([of_sources, of_relays]))


def rayleigh_aim(network: Network, setting: Setting) -> Aim:
    """Aim under Rayleigh fading. Its gains spread so widely that one level is enough at usual rates."""
    snr = _failing_at_once(network, setting) / 2
    shade = jnp.zeros_like(setting.mean_snr)
    if (sigma := setting.shadowing_deviation) is not None:  # a link that fails lies this far into the shade
        shade = jnp.clip(jnp.log(setting.mean_snr / snr) / jnp.where(sigma > 0, sigma, 1), 0, sigma)
    even = jnp.full((1, network.sources, network.relays), 0.5, jnp.float32)
    return Aim(Fade(snr[None], shade[None], jnp.ones_like(shade)[None]), even)


def _log_chance(law: Rician | Nakagami, gain: Float[Array, "M+L L+1"]) -> Float[Array, "M+L L+1"]:
    """Return Chernoff's bound on the logarithm of the chance that each link falls to this `gain`."""
    gain = jnp.clip(gain, 1e-30, 1)
    return -law.log_ratio(law.scale_for(gain), gain)


def _at_level(law: Rician | Nakagami, setting: Setting, failing: Float[Array, "M+L L+1"]) -> Aim:
    """Aim at the links that fail at these SNRs."""
    snr = failing * law.equivalent_m / (law.equivalent_m + 1)  # the mean of a link that fails
    gain = snr / setting.mean_snr
    shade, spread = jnp.zeros_like(gain), jnp.ones_like(gain)
    if (sigma := setting.shadowing_deviation) is None:
        log_chance = _log_chance(law, gain)
    else:  # match the mean and the spread of the shade in which a link lies when it fails
        shades = _SHADES[:, None, None]
        needed = gain[None] * jnp.exp(jnp.minimum(sigma[None] * shades, 80))  # of the fast fading
        joint = jax.vmap(partial(_log_chance, law))(needed) - shades**2 / 2
        log_chance = jax.nn.logsumexp(joint, axis=0)
        given_failure = jax.nn.softmax(joint, axis=0)
        shade = (given_failure * shades).sum(axis=0)
        spread = jnp.sqrt(jnp.maximum((given_failure * (shades - shade[None]) ** 2).sum(axis=0), 1))
    sources = len(setting.rates)
    second_hop = jax.nn.sigmoid(log_chance[None, sources:, -1] - log_chance[:sources, :-1])
    return Aim(Fade(snr, shade, spread), jnp.clip(second_hop, _LEAST_CHANCE, 1 - _LEAST_CHANCE))


def fitted_aim(network: Network, law: Rician | Nakagami, setting: Setting) -> Aim:
    """Aim under a law whose gains may spread little, so that one level could miss a link's threshold.

    The `CUT_LEVELS` run from the SNR at which a link fails at once down to that at which it fails throughout.
    The `CROWD_LEVELS` follow, and run from the first to that at which it fails in a crowd.
    """
    at_once = _failing_at_once(network, setting)
    down = _failing_throughout(network, setting) / at_once
    crowded = jnp.broadcast_to(_failing_in_a_crowd(network, setting) / at_once, down.shape)
    factors = [down**step for step in np.linspace(0, 1, CUT_LEVELS).tolist()]
    factors += [crowded**step for step in np.linspace(0, 1, CROWD_LEVELS + 1)[1:].tolist()]
    return jax.vmap(lambda factor: _at_level(law, setting, at_once * factor))(jnp.stack(factors))
