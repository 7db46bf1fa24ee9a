"""One frame: phase 1, and then scheduled rounds. The rules of the protocol stand here, once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from .._errors import InputError
from . import sets
from .arguments import broadcast, check_shape, checked
from .channel import Channel, LinkModel, given_channel, given_links, given_snr
from .decoding import Rates, Receiver
from .information import gaussian_information
from .knowledge import Knowledge, Node
from .network import Harq, Network, Setting
from .outcome import Outcome
from .sets import EMPTY, Scalar, SourceSet
from .usage import Start, concrete, usage

INVALID = -1  # in `rounds`, once a node was scheduled that does not exist


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """One frame between two rounds. It is a pytree, which `start` makes and `step` advances.

    Read its `known`, `done`, `rounds`, `slots` and `decoded`. Its other fields are the model's own storage,
    and hold what no scheduler may see.

    Attributes:
        rounds: The rounds played. After a node that does not exist it is −1, the frame is done, and
            nothing is decoded.

    Examples:
        >>> state = omamrc.start([[0.75]], rates=1)
        >>> bool(state.done), int(state.rounds), state.decoded.tolist()
        (False, 0, [False])
    """

    rounds: Int[Array, ""]

    # The model's own storage, which holds what no scheduler may see.
    network: Network = field(metadata={"static": True})
    setting: Setting
    channel: Channel
    receivers: Receiver  # with a leading axis: the relays, then the destination
    nodes: Int[Array, " T_max"]
    coded: UInt32[Array, " T_max"]
    held_before: UInt32[Array, "T_max M+L+1"]  # by each node and then the destination, before each round
    given_rounds: Int[Array, ""]  # the rounds that were given a length other than α
    given_slots: Scalar  # the length of those rounds, and of phase 1
    needs: Float[Array, "M L+1"] | None = None  # what each receiver needs of each source, if not its rate
    links: LinkModel = field(default=LinkModel(), metadata={"static": True})

    protocol = property(lambda self: self.network)  # its released name

    @property
    def missing(self) -> SourceSet:
        return ~self.receivers.decoded[..., -1] & sets.everyone(self.network.sources)

    @property
    def decoded(self) -> Bool[Array, " M"]:
        """The destination's decoding set."""
        return ~sets.to_flags(self.missing, self.network.sources) & (self.rounds != INVALID)[..., None]

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether the frame has ended, in success or in failure."""
        return (self.missing == EMPTY) | (self.rounds == self.network.max_rounds) | (self.rounds == INVALID)

    @property
    def slots(self) -> Scalar:
        """The frame's length so far: that of phase 1, which is M by default, and of each round played."""
        return self.given_slots + self.setting.alpha * (self.rounds - self.given_rounds).astype(jnp.float32)

    def outcome(self, /, **extras: ArrayLike) -> Outcome:
        """Say how the frame ended, as a protocol must.

        Args:
            **extras: Numbers, booleans or vectors to measure, as in `Outcome`.

        Returns:
            The state's decoding set, rounds, slots and rates. After an invalid node the rounds are −1 and
            the slots are NaN, which `simulate` reports as an error.

        Examples:
            >>> float(omamrc.step(omamrc.start([[0.75]]), 0).outcome().slots)
            1.5
        """
        slots = jnp.where(self.rounds == INVALID, jnp.nan, self.slots)
        return Outcome(self.decoded, self.rounds, slots, self.setting.rates, extras)

    @property
    def held(self) -> UInt32[Array, " M+L"]:
        """Each node's decoding set. A source holds itself."""
        return jnp.concatenate([sets.singletons(self.network.sources), self.receivers.decoded[:-1]])

    @property
    def held_by_all(self) -> UInt32[Array, " M+L+1"]:
        """The decoding sets of each node, and then of the destination."""
        return jnp.concatenate([sets.singletons(self.network.sources), self.receivers.decoded])

    @property
    def destination(self) -> Receiver:
        return jax.tree.map(lambda leaf: leaf[-1], self.receivers)

    @property
    def known(self) -> Knowledge:
        """What the destination knows before the next round."""
        if self.rounds.ndim:  # a batch of frames, outside the `vmap` that made it
            return jax.vmap(lambda state: state.known)(self)
        return Knowledge(
            round=self.rounds,
            past_nodes=self.nodes,
            network=self.network,
            setting=self.setting,
            destination=self.destination,
            told=self.now(self.channel.told),
            held=self.held,
            held_before=self.held_before[:, :-1],
            coded_before=self.coded,
            random_bits=self.channel.random_bits,
            needs=None if self.needs is None else self.needs[:, -1],
        )

    def now(self, per_round: Array) -> Array:
        """Return the entry for the coming round, of an array with one for each round or one for all."""
        return (
            per_round[0] if len(per_round) == 1 else per_round[jnp.minimum(self.rounds, len(per_round) - 1)]
        )


Choice: TypeAlias = Callable[[State], Node]


def play_frame(start: State, choose: Choice) -> State:
    """Play the paper's protocol to the end of the frame whose phase 1 left `start`.

    In each of T_max rounds the destination chooses a node, which transmits. JAX needs a loop of fixed
    length, so once the frame has ended, `step` leaves it as it is.
    """

    def play_round(state: State, _: None) -> tuple[State, None]:
        return step(state, choose(state)), None

    rounds = start.network.max_rounds
    return jax.lax.scan(play_round, start, length=rounds)[0] if rounds else start


def phase_one(
    network: Network, setting: Setting, channel: Channel, needs: Float[Array, "M L+1"] | None = None
) -> State:
    """Play phase 1, in which each source transmits once and every receiver listens."""
    rounds = network.max_rounds
    listen = jax.vmap(network.listen, (1, None if needs is None else 1))
    return State(
        rounds=jnp.int32(0),
        network=network,
        setting=setting,
        channel=channel,
        receivers=listen(channel.first[: network.sources], setting.rates if needs is None else needs),
        nodes=jnp.full(rounds, -1, jnp.int32),
        coded=jnp.zeros(rounds, jnp.uint32),
        held_before=jnp.zeros((rounds, network.nodes + 1), jnp.uint32),
        given_rounds=jnp.int32(0),
        given_slots=jnp.float32(network.sources),
        needs=needs,
    )


def coded_set(state: State, held: SourceSet) -> SourceSet:
    """Return what a node sends redundancy on: all that it holds, or one source of those that are missing."""
    if state.network.harq == "joint":
        return held
    uniform = state.now(state.channel.source_draws)
    return sets.draw_member(held & state.missing, uniform, state.network.sources)


def hear_round(
    state: State, coded: SourceSet, links: Float[Array, " L+1"], length: Scalar | None = None
) -> Receiver:
    """Return every receiver after it has heard a round on `coded` over its link, by default of length α."""
    length = state.setting.alpha if length is None else length
    needs = state.setting.rates if state.needs is None else state.needs

    def hear(receiver: Receiver, link: Scalar, needs: Rates) -> Receiver:
        return receiver.hear(coded, length * link, needs)

    return jax.vmap(hear, (0, 0, None if state.needs is None else 1))(state.receivers, links, needs)


class _Round(NamedTuple):
    """A round as the options of `step` have changed it.

    Attributes:
        held: The sources that the sender may code.
        links: Each receiver's link.
        length: Its length, if that is not α.
        sends: Whether it is played, which needs every number that the caller gave to be valid.
    """

    held: SourceSet
    links: Float[Array, " L+1"]
    length: Scalar | None
    sends: Bool[Array, ""]


def _links_of_round(
    state: State,
    sender: UInt32[Array, ""],
    information: Float[ArrayLike, " L+1"] | None,
    snr: Float[ArrayLike, " L+1"] | None,
    length: Scalar | None,
) -> tuple[Float[Array, " L+1"], Bool[Array, ""] | bool]:
    """Return each receiver's link in the coming round, and whether all that the caller gave is valid."""
    network = state.network
    packets = state.channel.packets
    shape = (network.relays + 1,)
    if information is not None:
        if snr is not None:
            raise InputError("information, snr: each stands for the round's links, so give only one")
        if network.harq == "chase" and network.information is not gaussian_information:
            raise InputError("information: Chase combining adds SNRs, so with this modulation give snr")
        usage().gave_information = True
        bits = checked("information", information, float, shape, "(L+1,)")
        return given_links(network, jnp.where(bits >= 0, bits, 0)), (bits >= 0).all()

    is_valid: Bool[Array, ""] | bool = True
    if snr is not None:
        given = checked("snr", snr, float, shape, "(L+1,)")
        is_valid = (given >= 0).all()
        round_snr = given_snr(given)
    elif packets is not None and length is not None:  # a packet of another length has another spread
        round_snr = state.now(packets.snr[-network.max_rounds :])[sender]
    else:
        return state.now(state.channel.later)[sender], is_valid
    links = network.link(round_snr)
    if packets is not None:
        length = state.setting.alpha if length is None else jnp.maximum(length, 1e-30)
        links = state.links.density(network, links, round_snr, state.now(packets.noise[1:])[sender], length)
    return links, is_valid


def _round_of(
    state: State,
    node: Node,
    running: Bool[Array, ""],
    coded: Bool[ArrayLike, " M"] | None,
    information: Float[ArrayLike, " L+1"] | None,
    snr: Float[ArrayLike, " L+1"] | None,
    length: Float[ArrayLike, ""] | None,
) -> _Round:
    """Check and apply the options of `step`. Without any, a node sends all it holds over its own links."""
    network = state.network
    sends = running & (node >= 0) & (node < network.nodes)
    slots = None
    if length is not None:
        if network.harq == "chase":
            raise InputError("length: a Chase round repeats a first transmission, so it lasts a full slot")
        slots = checked("length", length, float, ())
        sends &= (slots >= 0) & (slots < jnp.inf)
    sender = node.astype(jnp.uint32)  # so that no index counts from the end
    held = state.held[sender]
    if coded is not None:
        held &= sets.from_flags(checked("coded", coded, bool, (network.sources,)))
    links, is_valid = _links_of_round(state, sender, information, snr, slots)
    return _Round(held, links, slots, sends & is_valid)


def _counted(state: State, running: Bool[Array, ""], node: Node, round_: _Round, sent: SourceSet) -> State:
    """Add a round to the frame's length and history. A frame that could not play its round is invalid."""
    sends = round_.sends
    if round_.length is not None:
        given_slots = state.given_slots + jnp.where(sends, round_.length, 0)
        given_rounds = state.given_rounds + sends.astype(jnp.int32)
        state = replace(state, given_rounds=given_rounds, given_slots=given_slots)
    this_round = sends & (np.arange(state.network.max_rounds, dtype=np.int32) == state.rounds)
    return replace(
        state,
        rounds=jnp.where(sends, state.rounds + 1, jnp.where(running, INVALID, state.rounds)),
        nodes=jnp.where(this_round, node, state.nodes),
        coded=jnp.where(this_round, sent, state.coded),
        held_before=jnp.where(this_round[:, None], state.held_by_all[None], state.held_before),
    )


def step(
    state: State,
    node: Node | int,
    *,
    coded: Bool[ArrayLike, " M"] | None = None,
    information: Float[ArrayLike, " L+1"] | None = None,
    snr: Float[ArrayLike, " L+1"] | None = None,
    length: Float[ArrayLike, ""] | None = None,
    when: Bool[ArrayLike, ""] = True,
) -> State:
    """Play one round in which `node` transmits.

    A frame that has ended stays as it is, so a round past T_max does nothing. A node that holds nothing
    sends nothing, whatever its links.

    A negative or NaN number in `information`, `snr` or `length` ends the frame as a node that does not
    exist would, with `rounds` of −1.

    Args:
        state: The frame before the round.
        node: The sender. Sources are 0 to M−1, and the relays follow.
        coded: A boolean for each source. The node then sends only these, of the sources that it holds.
        information: What each receiver's link carries, in bits per channel use, in place of the node's
            own links. Neither the modulation nor the noise of short packets is applied to it.
        snr: Each receiver's linear SNR, in place of the node's own links. All the frame's options apply.
        length: The length of this round, in place of α.
        when: Where it is false, no round is played and the state stays as it is.

    Returns:
        The frame after the round.

    Raises:
        InputError: If an argument has the wrong shape, or cannot be used with the frame's options.

    Examples:
        >>> state = omamrc.step(omamrc.start([[0.75]], rates=1, alpha=0.5), 0)
        >>> bool(state.done), int(state.rounds), state.decoded.tolist()
        (True, 1, [True])
    """
    check_shape("state", state.rounds.ndim == 0, "one frame, so use jax.vmap for many", state.rounds)
    node = checked("node", node, int, ())
    if state.network.max_rounds == 0:
        return state
    running = ~state.done & checked("when", when, bool, ())
    round_ = _round_of(state, node, running, coded, information, snr, length)

    # The paper's rule: the node sends redundancy on the sources that it holds, and every receiver hears it.
    sent = jnp.where(round_.sends, coded_set(state, round_.held), EMPTY)
    receivers = hear_round(state, sent, round_.links, round_.length)

    if when is not True:  # even an empty round would take a place in a receiver's memory
        receivers = jax.tree.map(partial(jnp.where, round_.sends), receivers, state.receivers)
    return replace(_counted(state, running, node, round_, sent), receivers=receivers)


def start(
    information: Float[ArrayLike, "M+L L+1"] | Float[ArrayLike, "T_max+1 M+L L+1"],
    rates: Float[ArrayLike, " M"] = 1.0,
    alpha: Float[ArrayLike, ""] = 0.5,
    max_rounds: int = 3,
    *,
    harq: Harq = "joint",
    told: Float[ArrayLike, "T_max M+L"] | None = None,
    mean_snr: Float[ArrayLike, "M+L L+1"] = 1.0,
    key: PRNGKeyArray | None = None,
) -> State:
    """Play phase 1 of one frame, in which each source transmits once. Use `jax.vmap` for many frames.

    Args:
        information: Entry [a, b] is the mutual information from node a to receiver b, in bits per channel
            use. With a leading axis, entry 0 is phase 1 and entry t is round t.
        rates: The rate R of each source, or one for all.
        alpha: The length α of a round, as a share of a first transmission.
        max_rounds: The most rounds, T_max.
        harq: The type of retransmission, as in a scenario.
        told: What the scheduler hears of the direct links before each round; by default the truth.
        mean_snr: The linear average SNRs that the scheduler is told.
        key: Gives `known.key`, and the source that a `single-user` or `chase` round carries. Give each
            frame its own if you use those.

    Returns:
        The frame after phase 1.

    Raises:
        InputError: If an argument has the wrong shape, or `harq` is unknown or needs a `key`.

    Examples:
        >>> omamrc.start([[1.5], [0.5]], rates=1).decoded.tolist()
        [True, False]
    """
    if harq not in get_args(Harq):
        raise InputError(f"harq: expected one of {', '.join(get_args(Harq))}, got {harq!r}")
    if key is None and harq != "joint":
        raise InputError(f"key: is needed with harq = {harq}, to draw the source that a round carries")
    information = jnp.asarray(information, jnp.float32)
    wanted = "an array of rank 2 or 3, of shape (M+L, L+1) or (T_max+1, M+L, L+1)"
    check_shape("information", information.ndim in (2, 3), f"{wanted}; use jax.vmap for many", information)
    nodes, receivers = information.shape[-2:]
    check_shape(
        "information", 1 <= nodes - receivers + 1 <= 32, f"{wanted}, with M from 1 to 32", information
    )
    network = Network(nodes - receivers + 1, receivers - 1, max_rounds, harq)
    setting = Setting(
        broadcast("rates", rates, (network.sources,), "(M,)"),
        broadcast("alpha", 1 if harq == "chase" else alpha, ()),
        broadcast("mean_snr", mean_snr, (nodes, receivers), "(M+L, L+1)"),
    )
    usage().starts.append(Start(harq, told is not None, max_rounds, concrete(rates), concrete(alpha)))
    words = (
        jnp.zeros(max_rounds + 2, jnp.uint32)
        if key is None
        else jax.random.bits(key, (max_rounds + 2,), "u4")
    )
    source_draws = (words[2:] >> 8).astype(jnp.float32) * 2.0**-24
    return phase_one(network, setting, given_channel(network, information, told, source_draws, words[:2]))
