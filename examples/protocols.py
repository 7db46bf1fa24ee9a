"""Five protocols that leave the paper's, each a function from a frame to its outcome. Copy one.

python examples/protocols.py [FRAMES]
omamrc run --strategies strategy1,examples/protocols.py:giving_up
"""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import jax.numpy as jnp

import omamrc_jax as omamrc


def under_strategy1(state: omamrc.State) -> omamrc.State:
    """Play all the rounds of a frame as the paper does."""
    for _ in range(state.known.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    return state


@omamrc.protocol
def giving_up(frame: omamrc.Frame) -> omamrc.Outcome:
    """End the frame once no larger set could be decoded, even if the best link had every round left."""
    state = frame.state
    sets = omamrc.subset_matrix(len(frame.rates))
    for left in range(frame.max_rounds, 0, -1):
        known = state.known
        is_larger = (sets & ~known.decoded[None]).any(axis=1)
        is_in_reach = known.surplus(sets) + left * frame.alpha * known.direct.max() >= 0
        state = omamrc.step(state, omamrc.strategy1(known), when=(is_larger & is_in_reach).any())
    return state.outcome()


@omamrc.protocol
def sending_together(frame: omamrc.Frame) -> omamrc.Outcome:
    """Let all nodes that hold one missing source send it, so that their SNRs add at each receiver."""
    state = frame.state
    sources = len(frame.rates)
    for told, snr in zip(frame.told, frame.snr[1:], strict=True):
        known = state.known
        # The choice rests on what the scheduler is told. Source s stands for all who hold s.
        expected = frame.bits(jnp.where(known.holds, told[:, None], 0).sum(axis=0))
        together = known.replace(direct=known.direct.at[:sources].set(expected))
        is_missing_source = known.useful.at[sources:].set(False)
        source = together.best(together.decoded_after, among=is_missing_source)
        state = omamrc.step(state, source, snr=jnp.where(known.holds[:, source, None], snr, 0).sum(axis=0))
    return state.outcome()


@omamrc.protocol
def picking_the_subset(frame: omamrc.Frame) -> omamrc.Outcome:
    """Ask a node for just the largest set of sources that its round would deliver."""
    state = frame.state
    if state.known.harq != "joint":
        raise omamrc.InputError("harq: only a joint round can carry a set of sources")
    sets = omamrc.subset_matrix(len(frame.rates))
    for _ in range(frame.max_rounds):
        known = state.known
        wanted = sets & ~known.decoded[None]
        can_send = ~(wanted[None] & ~known.holds[:, None]).any(axis=2)  # (M+L, 2^M)
        is_enough = known.surplus(sets)[None] + frame.alpha * known.direct[:, None] >= 0
        gains = jnp.where(can_send & is_enough, wanted.sum(axis=1)[None], 0)
        node = known.best(gains.max(axis=1))
        state = omamrc.step(state, node, coded=sets[gains[node].argmax()] | (gains[node].max() == 0))
    return state.outcome()


@omamrc.protocol
def sources_that_relay(frame: omamrc.Frame) -> omamrc.Outcome:
    """Let relay i stand for source i listening, so that it has that source's message and its links."""
    sources = len(frame.rates)
    if frame.snr.shape[1] != 2 * sources:
        raise omamrc.InputError("relays: must equal sources, since each relay stands for one source")
    senders = jnp.arange(2 * sources) % sources
    needs = jnp.where(jnp.eye(sources, sources + 1, dtype=bool), 0, frame.rates[:, None])
    state = frame.restart(needs=needs, snr=frame.snr[:, senders], told=frame.told[:, senders])
    return under_strategy1(state).outcome()


@omamrc.protocol
def rates_for_each_frame(frame: omamrc.Frame) -> omamrc.Outcome:
    """Let each source send at the rate that its direct link carries. Only a short packet can then fail."""
    if frame.csi != "perfect":
        raise omamrc.InputError("csi: each source must know its direct link exactly, so it must be perfect")
    rates = frame.bits(frame.snr[0, : len(frame.rates), -1])
    return under_strategy1(frame.restart(rates=rates)).outcome()


@omamrc.protocol
def with_delays(frame: omamrc.Frame) -> omamrc.Outcome:
    """Play Strategy 1, and count the slots until each message is delivered. A lost one counts 0."""
    state = frame.state
    waits = jnp.arange(1.0, len(frame.rates) + 1)  # source s ends its first transmission after s slots
    for _ in range(frame.max_rounds):
        after = omamrc.step(state, omamrc.strategy1(state.known))
        waits = jnp.where(state.decoded, waits, after.slots)
        state = after
    return state.outcome(wait=jnp.where(state.decoded, waits, 0))


def delay_of(source: int) -> Callable[[Mapping[str, float]], float]:
    """Return the function of a row that is the mean delay of this source's delivered messages."""
    return lambda row: row[f"wait_{source}"] / (1 - row[f"outage_s{source}"])


PROTOCOLS = {
    "Giving up": giving_up,
    "Sending together": sending_together,
    "Picking the subset": picking_the_subset,
    "Sources that relay": sources_that_relay,
    "Rates for each frame": rates_for_each_frame,
}

if __name__ == "__main__":
    scenario = omamrc.Scenario(snr_db="-10:1:6", frames=sys.argv[1] if sys.argv[1:] else 1e6)
    *fixed_rates, own_rates = PROTOCOLS.items()  # the last lies so far above that it needs its own figure
    Path("figures").mkdir(exist_ok=True)
    for name, protocols in (("protocols", fixed_rates), ("frame_rates", [own_rates])):
        result = omamrc.simulate(scenario.replace(strategies=["strategy1", "upper-bound", *protocols]))
        omamrc.plot(
            result, *(f"figures/{name}.{kind}" for kind in ("png", "pdf", "csv")), ratio_to="Strategy 1"
        )
        for snr_db in (-10, 0):
            print(result.select(snr_db=snr_db))

    waits = omamrc.simulate(scenario.replace(strategies=[with_delays], snr_db="-10:1:20"))
    delays = waits.derive(**{f"delay_s{source}": delay_of(source) for source in (1, 2, 3)})
    figure = omamrc.plot(delays, "figures/delays.csv", metric="delay")
    figure.axes[0].set_ylabel("Mean delay of delivered messages (slots)")
    for kind in ("png", "pdf"):
        figure.savefig(f"figures/delays.{kind}", dpi=300)
