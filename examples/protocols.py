"""Five protocols that leave the paper's, each a function from a frame to its outcome. Copy one.

python examples/protocols.py [FRAMES]
omamrc run --strategies strategy1,examples/protocols.py:giving_up
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import omamrc_jax as omamrc


@omamrc.protocol
def giving_up(frame: Any) -> omamrc.Outcome:
    """End the frame once no larger set could be decoded, even if the best link had every round left."""
    state, sets = frame.state, omamrc.subset_matrix(len(frame.rates))
    for left in range(frame.max_rounds, 0, -1):
        known = state.known
        is_larger = (sets & ~known.decoded[None]).any(axis=1)
        has_hope = (is_larger & (known.surplus(sets) + left * frame.alpha * known.direct.max() >= 0)).any()
        state = jax.tree.map(partial(jnp.where, has_hope), omamrc.step(state, omamrc.strategy1(known)), state)
    return omamrc.Outcome(state.decoded, state.rounds)


@omamrc.protocol
def sending_together(frame: Any) -> omamrc.Outcome:
    """All nodes that hold one missing source send it, and their SNRs add at each receiver."""
    state, sources = frame.state, jnp.arange(len(frame.rates))
    for snr in frame.snr[1:]:
        known = state.known
        summed = frame.bits(jnp.where(known.holds[:, :, None], snr[:, None], 0).sum(axis=0))  # (M, L+1)
        tries = jax.vmap(lambda source, bits, now=state: omamrc.step(now, source, information=bits))(
            sources, summed
        )
        counts = jnp.where(known.decoded, -1, tries.decoded.sum(axis=1))
        source = jnp.where(counts == counts.max(), summed[:, -1], -1).argmax()
        state = omamrc.step(state, source, information=summed[source])
    return omamrc.Outcome(state.decoded, state.rounds)


@omamrc.protocol
def picking_the_subset(frame: Any) -> omamrc.Outcome:
    """Ask a node for just the largest set of sources that its round would deliver."""
    state, sets = frame.state, omamrc.subset_matrix(len(frame.rates))
    for _ in range(frame.max_rounds):
        known = state.known
        wanted = sets & ~known.decoded[None]
        can_send = ~(wanted[None] & ~known.holds[:, None]).any(axis=2)  # (M+L, 2^M)
        is_enough = known.surplus(sets)[None] + frame.alpha * known.direct[:, None] >= 0
        gains = jnp.where(can_send & is_enough, wanted.sum(axis=1)[None], 0)
        node = known.best(gains.max(axis=1))
        state = omamrc.step(state, node, coded=sets[gains[node].argmax()] | (gains[node].max() == 0))
    return omamrc.Outcome(state.decoded, state.rounds)


@omamrc.protocol
def sources_that_relay(frame: Any) -> omamrc.Outcome:
    """With as many relays as sources, relay i stands for source i listening, and so shares its links."""
    sources = len(frame.rates)
    own = jnp.where(jnp.eye(sources, sources + 1, dtype=bool)[None], jnp.inf, frame.information[:, :sources])
    state = omamrc.start(jnp.concatenate([own, own], axis=1), frame.rates, frame.alpha, frame.max_rounds)
    for _ in range(frame.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    return omamrc.Outcome(state.decoded, state.rounds)


@omamrc.protocol
def rates_for_each_frame(frame: Any) -> omamrc.Outcome:
    """Each source sends at the rate that its direct link carries, so no round is needed."""
    sources = len(frame.rates)
    return omamrc.Outcome(jnp.ones(sources, bool), rounds=0, rates=frame.information[0, :sources, -1])


@omamrc.protocol
def with_delays(frame: Any) -> omamrc.Outcome:
    """Play Strategy 1, and count the slots until each source is decoded or the frame ends."""
    state, delays = frame.state, jnp.arange(1.0, len(frame.rates) + 1)
    for round_ in range(1, frame.max_rounds + 1):
        delays = jnp.where(state.decoded, delays, len(delays) + frame.alpha * round_)
        state = omamrc.step(state, omamrc.strategy1(state.known))
    extras = {f"delay_s{source}": delay for source, delay in enumerate(delays, start=1)}
    return omamrc.Outcome(state.decoded, state.rounds, extras=extras)


PROTOCOLS = {
    "Giving up": giving_up,
    "Sending together": sending_together,
    "Picking the subset": picking_the_subset,
    "Sources that relay": sources_that_relay,
    "Rates for each frame": rates_for_each_frame,
}

if __name__ == "__main__":
    scenario = omamrc.Scenario(snr_db="-10:1:6", frames=sys.argv[1] if sys.argv[1:] else 1e6)
    result = omamrc.simulate(scenario.replace(strategies=["strategy1", "upper-bound", *PROTOCOLS.items()]))
    delays = omamrc.simulate(scenario.replace(strategies=[with_delays], snr_db="-10:1:20"))

    Path("figures").mkdir(exist_ok=True)
    kinds = ("png", "pdf", "csv")
    figure = omamrc.plot(result, "figures/protocols.csv", ratio_to="Strategy 1")
    figure.axes[1].set_ylim(0.92, 1.45)  # rates for each frame lie far above
    for kind in kinds[:2]:
        figure.savefig(f"figures/protocols.{kind}", dpi=300)
    omamrc.plot(delays, *(f"figures/delays.{kind}" for kind in kinds), metric="delay")
    for snr_db in (-10, 0):
        print(result.select(snr_db=snr_db))
