"""Relays that harvest energy, and can transmit only while their batteries hold some.

python examples/recipes/relay_battery.py [FRAMES]
"""

import sys

import jax
import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol(memory=lambda frame: jnp.zeros(frame.snr.shape[-1] - 1, int))  # a battery for each relay
def with_batteries(
    frame: omamrc.Frame, battery: jax.Array, harvest: float = 0.1, capacity: int = 4
) -> tuple[omamrc.Outcome, jax.Array]:
    """Let each battery gain a unit with the chance `harvest` before a frame, and lose one in each round."""
    state = frame.state
    sources = len(frame.rates)
    battery = jnp.minimum(battery + jax.random.bernoulli(frame.key, harvest, battery.shape), capacity)
    for _ in range(frame.max_rounds):
        known = state.known
        can_send = jnp.concatenate([jnp.ones(sources, bool), battery > 0])
        node = known.best(known.decoded_after, among=known.useful & can_send)
        battery -= ~state.done & (node == sources + jnp.arange(len(battery)))
        state = omamrc.step(state, node)
    return state.outcome(charge=battery.sum()), battery


if __name__ == "__main__":
    schemes = {"Mains power": "strategy1", "Harvested power": with_batteries}
    frames = sys.argv[1] if sys.argv[1:] else 2e5
    scenario = omamrc.Scenario(
        strategies=schemes, snr_db="-6:1:8", frames=frames, chain_length=150, warm_up=300
    )
    omamrc.plot(omamrc.simulate(scenario), "relay_battery.png")
