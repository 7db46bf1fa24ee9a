"""The best scheduler that knows only what the destination knows, for T_max = 3, and the gap it closes.

python examples/optimum.py [FRAMES]

Given what was sent, the relays learn independently of each other and of the direct links. So one table
for each relay gives the chance of its next decoding set, and the best node follows by averaging
over those sets, backwards from the last round. A frame scores decoded − η·α·rounds.
"""

import math
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import omamrc_jax as omamrc

RATE, ALPHA = 1.0, 0.5
TABLE_SAMPLES = 20_000
BATCH = 64


def messages(sources: int, relays: int) -> tuple[Int[np.ndarray, " messages"], Int[np.ndarray, " messages"]]:
    """List the sender and the set of every possible round: each source itself, then each relay's 2^M sets."""
    relay, members = np.divmod(np.arange(relays << sources), 1 << sources)
    return np.r_[:sources, sources + relay], np.r_[1 << np.arange(sources), members]


def set_number(flags: Array) -> Int[Array, "..."]:
    """Return the row of `subset_matrix` that holds these flags."""
    return jnp.asarray(sum(flags[..., at].astype(jnp.int32) << at for at in range(flags.shape[-1])))


@partial(jax.jit, static_argnums=1)
def sets_learnt(links: Float[Array, "samples M+L"], sources: int) -> Int[Array, "samples messages messages"]:
    """Sample a relay's sets after phase 1 and after each of two messages, as three digits in base 2^M."""
    senders, members = (jnp.asarray(part) for part in messages(sources, links.shape[1] - sources))

    def history(links: Array, first: Array, second: Array) -> Array:
        heard = jnp.stack([first, second])
        coded, gathered = omamrc.subset_matrix(sources)[members[heard]], ALPHA * links[senders[heard]]
        sets = [set_number(omamrc.decode(links[:sources], RATE, coded[:t], gathered[:t])) for t in range(3)]
        return (sets[0] << 2 * sources) + (sets[1] << sources) + sets[2]

    each = jnp.arange(len(senders))
    all_pairs = jax.vmap(jax.vmap(history, (None, None, 0)), (None, 0, None))
    return jax.lax.map(lambda links: all_pairs(links, each, each), links, batch_size=BATCH)


def learning_table(
    links: Float[Array, "samples M+L"], sources: int
) -> Float[np.ndarray, "S0 first second S1 S2"]:
    """From samples of a relay's links: the chance of its next two sets, given its first and two messages."""
    histories, count = np.asarray(sets_learnt(links, sources)), 1 << sources
    seen = np.array([np.bincount(pair, minlength=count**3) for pair in histories.reshape(len(links), -1).T])
    seen = seen.reshape(*histories.shape[1:], count, count, count).transpose(2, 0, 1, 3, 4)
    learns_nothing = np.eye(count)[:, None, None, :, None] * np.eye(count)
    seen = seen + 1e-9 * learns_nothing  # for a history that was never seen
    return (seen / seen.sum(axis=(3, 4), keepdims=True)).astype(np.float32)


def plan(
    known: omamrc.Knowledge, tables: Float[Array, "L S0 first second S1 S2"], price: float
) -> tuple[Float[Array, " M+L"], Float[Array, "M+L M+L *sets"]]:
    """Return the mean score of each first node, and of each second one given the relays' new sets."""
    sources, relays = len(known.rates), len(tables)
    count, (senders, members) = 1 << sources, messages(sources, relays)
    held = set_number(known.holds[sources:])
    first = jnp.append(jnp.arange(sources), sources + count * jnp.arange(relays) + held)  # by each node

    # The destination decodes the largest set of most surplus, and a message adds to the sets that hold it.
    surplus = known.surplus(omamrc.subset_matrix(sources))
    adds = jnp.where(members[None] & ~np.arange(count)[:, None] == 0, ALPHA * known.direct[senders][None], 0)
    after_one = surplus[:, None] + adds[:, first]
    after_two = after_one[:, :, None] + adds[:, None]

    def decoded(surpluses: Any) -> Array:
        best, size = surpluses[0], jnp.int32(0)
        for members in sorted(range(1, count), key=int.bit_count):
            size = jnp.where(surpluses[members] >= best, members.bit_count(), size)
            best = jnp.maximum(best, surpluses[members])
        return size

    # The last round takes the best message there is. Its mean is Σ_k P(some node reaches k sources).
    # Python's `sum` is several times faster here than a reduction over so short an axis.
    last = decoded([after_two[at, :, :, None] + adds[at][None, None] for at in range(count)])
    short = (last[None] < np.arange(1, sources + 1, dtype=np.int32)[:, None, None, None]).astype(jnp.float32)
    chances = [tables[relay, held[relay]][first] for relay in range(relays)]
    next_set = [chance[:, 0].sum(axis=-1) for chance in chances]

    def relay_short(relay: int) -> Float[Array, "M first second S1"]:
        own = short[..., sources + count * relay :][..., :count]
        joint = jnp.einsum("fsab,kfsb->kfsa", chances[relay], own, precision="highest")
        return joint / jnp.maximum(next_set[relay], 1e-30)[None, :, None]

    relays_short = list(map(relay_short, range(relays)))
    grid = np.indices((count,) * relays, sparse=True)  # an axis for each relay's set after round 1
    sources_short, ends_in_two = short[..., :sources].min(axis=-1), decoded(after_two) == sources

    def score_of(second: Int[np.ndarray, "*sets"]) -> Float[Array, "M+L *sets"]:
        all_short = math.prod(each[:, :, second, sets] for each, sets in zip(relays_short, grid, strict=True))
        in_three = sources - sum(sources_short[:, :, second] * all_short) - 3 * price
        return jnp.where(ends_in_two[:, second], sources - 2 * price, in_three)

    seconds = [np.full((1,) * relays, source) for source in range(sources)]
    seconds += [sources + count * relay + sets for relay, sets in enumerate(grid)]
    second_scores = jnp.stack(list(map(score_of, seconds)), axis=1)
    weights = math.prod(each[:, sets] for each, sets in zip(next_set, grid, strict=True))
    first_scores = (weights * second_scores.max(axis=1)).reshape(len(first), -1).sum(axis=1)
    return jnp.where(decoded(after_one) == sources, sources - price, first_scores), second_scores


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
def play(information: Float[Array, "M+L L+1"], tables: Array, price: float) -> Int[Array, " 2"]:
    """Return the sources decoded and the rounds used."""
    state = omamrc.start(information, RATE, ALPHA, max_rounds=3)
    first_scores, second_scores = plan(state.known, tables, price)
    state = omamrc.step(state, first_scores.argmax())
    relays_sets = set_number(state.known.holds[len(state.decoded) :])
    state = omamrc.step(state, second_scores[first_scores.argmax(), :, *relays_sets].argmax())
    state = omamrc.step(state, omamrc.strategy1(state.known))
    return jnp.stack([state.decoded.sum(), state.rounds])


def throughput(outcomes: Int[np.ndarray, "frames 2"], sources: int) -> Float[np.ndarray, " frames"]:
    """Each frame's share in the normalized throughput: these have its mean and its variance."""
    decoded, slots = outcomes[:, 0], sources + ALPHA * outcomes[:, 1]
    value = decoded.sum() / slots.sum()
    return value + (decoded - value * slots) / slots.mean()


def gain_and_gap(key: Array, scenario: omamrc.Scenario) -> Float[np.ndarray, "2 frames"]:
    """At one SNR, over the best of Strategies 1 to 3: the optimum's gain, and the upper bound's."""
    sources, (table_key, frame_key) = scenario.sources, jax.random.split(key)
    [samples] = omamrc.draw_information(table_key, scenario, TABLE_SAMPLES)
    tables = jnp.stack([learning_table(samples[:, :, relay], sources) for relay in range(scenario.relays)])
    information = np.asarray(omamrc.draw_information(frame_key, scenario, scenario.frames)[0])

    def outcomes(strategy: str) -> Int[np.ndarray, "frames 2"]:
        trace = omamrc.replay(information, RATE, ALPHA, 3, strategy)
        return np.stack([trace.decoded.sum(axis=1), trace.rounds], axis=1)

    ours, *others = (outcomes(name) for name in ("strategy1", "strategy2", "strategy3", "upper-bound"))
    *papers, bound = (throughput(each, sources) for each in (ours, *others))
    best = max(papers, key=np.mean)
    # Strategy 1 is optimal where it ends within one round, and where not even the bound decodes more.
    has_hope = others[-1][:, 0] > (information[:, :sources, -1] >= RATE).sum(axis=1)
    hard = np.flatnonzero((ours[:, 1] > 1) & has_hope)
    for frames in np.resize(hard, (-(-len(hard) // BATCH), BATCH)):
        ours[frames] = play(information[frames], tables, ALPHA * best.mean())
    return np.stack([throughput(ours, sources) - best, bound - best])


def share(points: Float[np.ndarray, "points 2 frames"]) -> dict[str, float]:
    """Σ gain / Σ gap over independent points, with its 95% interval."""
    gain, gap = points.sum(axis=0)
    value = gain.mean() / gap.mean()
    reach = 1.96 * (gain - value * gap).std() / len(gap) ** 0.5 / gap.mean()
    return {"gap_closed": value, "gap_closed_low": value - reach, "gap_closed_high": value + reach}


if __name__ == "__main__":
    scenario = omamrc.Scenario(snr_db="-6:1:6", frames=sys.argv[1] if sys.argv[1:] else 2e5)
    points, rows = [], []
    for number, snr_db in enumerate(scenario.snr_db):
        points.append(gain_and_gap(jax.random.key(number), scenario.replace(snr_db=snr_db)))
        rows.append({"strategy": "Causal optimum", "snr_db": snr_db} | share(points[-1][None]))
        print(f"{snr_db:3g} dB: {rows[-1]['gap_closed']:.1%}", flush=True)
    value, low, high = share(np.array(points)).values()
    print(f"The optimum closes {value:.1%} of the gap (95% interval {low:.1%} to {high:.1%})")
    Path("figures").mkdir(exist_ok=True)
    omamrc.Result(rows).save("figures/optimum.csv")
