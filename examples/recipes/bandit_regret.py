"""A bandit that learns the best rate of one link from its ACKs, and its regret.

python examples/recipes/bandit_regret.py [FRAMES]
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np

import omamrc_jax as omamrc

RATES = np.array([0.5, 1.5, 2.5, 4.0, 5.5])


@omamrc.protocol(memory={"tries": np.zeros(len(RATES)), "successes": np.zeros(len(RATES))})
def upper_confidence(frame: omamrc.Frame, memory: dict) -> tuple[omamrc.Outcome, dict]:
    """Try each rate once. Then take the rate whose throughput may be highest, by Hoeffding's bound."""
    tries = memory["tries"]
    doubt = jnp.sqrt(jnp.log(1 + tries.sum()) / (2 * tries))
    hopes = jnp.where(tries > 0, RATES * jnp.minimum(memory["successes"] / tries + doubt, 1), jnp.inf)
    is_chosen = jnp.arange(len(RATES)) == jnp.argmax(hopes)
    state = frame.restart(rates=jnp.where(is_chosen, RATES, 0).sum())
    memory = {"tries": tries + is_chosen, "successes": memory["successes"] + (is_chosen & state.decoded[0])}
    return state.outcome(), memory


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*may not be long-run means")  # a bandit never stops learning
    scenario = omamrc.Scenario(
        strategies={"Best fixed rate": "strategy1", "Bandit": upper_confidence},
        compare_to="Best fixed rate",
        sources=1,
        relays=0,
        max_rounds=0,
        snr_db=10,
        rates=2.5,
        frames=sys.argv[1] if sys.argv[1:] else 2e6,
        chain_length=1000,
        warm_up=0,
    )
    # The shortfall in the lower panel is the regret of one frame.
    omamrc.plot(omamrc.simulate(scenario).history(), "bandit_regret.png")
