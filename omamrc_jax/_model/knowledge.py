"""What the destination knows when it schedules, which is the whole input of a strategy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from .._errors import InputError
from . import sets
from .arguments import check_shape, checked
from .channel import links_carrying
from .decoding import PerSource, Receiver
from .network import Harq, Network, Setting
from .sets import EMPTY, Scalar, SourceSet

Node: TypeAlias = Int[Array, ""]
Rank: TypeAlias = tuple[Scalar, Scalar, Node]  # a node's score, its direct link, and its index

_NOBODY = (np.float32(-np.inf), np.float32(-np.inf), np.int32(0))


def _ranks_higher(first: Rank, second: Rank) -> Rank:
    (score, direct, node) = first
    (rival_score, rival_direct, rival) = second
    wins_tie = (direct > rival_direct) | ((direct == rival_direct) & (node < rival))
    wins = (score > rival_score) | ((score == rival_score) & wins_tie)
    return jax.tree.map(partial(jax.lax.select, wins), first, second)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Knowledge:
    """One frame as the destination sees it before a round, and the whole input of a strategy.

    Nodes are numbered sources first (0..M−1), then relays. Receivers are the relays, then the
    destination. The fading of links that end at a relay is not in here, so no strategy can use it.

    Attributes:
        round: The number of rounds played so far.
        past_nodes: The node of each round, and −1 for those to come.

    Examples:
        >>> known = omamrc.start([[2, 0.75], [0, 0.25]]).known  # one source, and a relay that has it
        >>> known.direct.tolist(), known.holds.tolist()
        ([0.75, 0.25], [[True], [True]])
    """

    round: Int[Array, ""]
    past_nodes: Int[Array, " T_max"]

    # The model's own storage. Strategies read it through the properties below, which are stable.
    network: Network = field(metadata={"static": True})
    setting: Setting
    destination: Receiver
    told: Float[Array, " M+L"]
    held: UInt32[Array, " M+L"]
    held_before: UInt32[Array, "T_max M+L"]
    coded_before: UInt32[Array, " T_max"]
    random_bits: UInt32[Array, " 2"]
    needs: Float[Array, " M"] | None = None

    protocol = property(lambda self: self.network)  # its released name

    @property
    def direct(self) -> Float[Array, " M+L"]:
        """I[a,d] in the coming round, in bits per channel use, as the scheduler is told it."""
        return self.network.bits(self.told)

    @property
    def holds(self) -> Bool[Array, "M+L M"]:
        """Each node's decoding set. A source holds itself."""
        return sets.to_flags(self.held, self.network.sources)

    @property
    def decoded(self) -> Bool[Array, " M"]:
        """The destination's decoding set."""
        return sets.to_flags(self.destination.decoded, self.network.sources)

    @property
    def useful(self) -> Bool[Array, " M+L"]:
        """Whether each node holds a source that the destination lacks."""
        return ~sets.within(self.held, self.destination.decoded)

    @property
    def decoded_after(self) -> Float[Array, " M+L"]:
        """The number of sources that the destination would have after each node's transmission.

        Where a round carries one source drawn at random, this is the mean over that draw.
        """

        def count(coded: SourceSet, link: Scalar) -> Scalar:
            after = self.destination.hear(coded, self.alpha * link, self.thresholds)
            return sets.size(after.decoded, self.network.sources).astype(jnp.float32)

        return self._over_nodes(count)

    @property
    def sets_after(self) -> Bool[Array, "M+L M"]:
        """The destination's decoding set after each node's transmission, by the links as told.

        It is refused where a round carries one of several sources, drawn at random.
        """
        sources = self.network.sources
        if self.harq != "joint" and sources > 1:
            raise InputError(
                f"sets_after: with harq = {self.harq} a round carries a source drawn at random, so its set "
                "is not known; use decoded_after, or after_round"
            )

        def after(coded: SourceSet, link: Scalar) -> SourceSet:
            return self.destination.hear(coded, self.alpha * link, self.thresholds).decoded

        return sets.to_flags(jax.vmap(after)(self.held, self.told), sources)

    @property
    def max_rounds(self) -> int:
        """The most rounds in a frame, T_max."""
        return self.network.max_rounds

    @property
    def harq(self) -> Harq:
        """The type of retransmission."""
        return self.network.harq

    @property
    def past_coded(self) -> Bool[Array, "T_max M"]:
        """The sources that each round carried."""
        return sets.to_flags(self.coded_before, self.network.sources)

    @property
    def past_holds(self) -> Bool[Array, "T_max M+L M"]:
        """`holds` as it was before each round played, and False for the rounds to come."""
        return sets.to_flags(self.held_before, self.network.sources)

    @property
    def key(self) -> PRNGKeyArray:
        """A fresh random key for each round of each frame."""
        return jax.random.fold_in(jax.random.wrap_key_data(self.random_bits, impl="threefry2x32"), self.round)

    @property
    def rates(self) -> Float[Array, " M"]:
        """The rates R of the sources, in bits per channel use."""
        return self.setting.rates

    @property
    def thresholds(self) -> Float[Array, " M"]:
        """The information that the destination needs of each source: its rate, or its `needs`."""
        return self.rates if self.needs is None else self.needs

    @property
    def alpha(self) -> Scalar:
        """The length α of a round, as a share of a first transmission."""
        return self.setting.alpha

    @property
    def mean_snr(self) -> Float[Array, "M+L L+1"]:
        """Each link's average SNR as a ratio (not in dB), after any SNR gap."""
        return self.setting.mean_snr

    def replace(
        self, *, holds: Bool[ArrayLike, "M+L M"] | None = None, direct: Float[ArrayLike, " M+L"] | None = None
    ) -> Knowledge:
        """Return what a strategy would know if the destination had been told something else than the truth.

        Args:
            holds: The decoding sets that the nodes reported.
            direct: The direct links' information as it was reported, in bits per channel use.

        Returns:
            Knowledge in which `useful`, `decoded_after` and `best` follow the reports.

        Raises:
            InputError: If an argument has the wrong shape.

        Examples:
            >>> known = omamrc.start([[2, 0.25], [0, 2]]).known
            >>> int(omamrc.strategy1(known.replace(holds=[[True], [False]])))  # the relay seems to lack it
            0
        """
        network = self.network
        known = self
        if holds is not None:
            flags = checked("holds", holds, bool, (network.nodes, network.sources), "(M+L, M)")
            known = replace(known, held=sets.from_flags(flags))
        if direct is not None:
            bits = checked("direct", direct, float, (network.nodes,), "(M+L,)")
            links = links_carrying(network, jnp.maximum(bits, 0))
            if network.harq == "chase":  # the way back to an SNR rounds
                links = jnp.where(bits == self.direct, self.told, links)
            known = replace(known, told=links)
        return known

    def surplus(self, members: Bool[Array, "*sets M"]) -> Float[Array, "*sets"]:
        """Return the destination's surplus f(X) − f(decoded) for sets X of sources, in bits per channel use.

        Args:
            members: A boolean for each source, on the last axis.

        Returns:
            A number for each set. It is −∞ unless the set holds all that is decoded.
        """
        members = jnp.asarray(members, bool)
        sources = self.network.sources
        check_shape("members", members.shape[-1:] == (sources,), f"a last axis of M = {sources}", members)
        destination = self.destination
        wanted = sets.from_flags(members)
        if isinstance(destination, PerSource):
            surplus = sets.total(
                jnp.minimum(destination.bits(destination.gathered) - self.thresholds, 0), wanted
            )
        else:
            surplus = destination.surplus(wanted) - destination.surplus(destination.decoded)
        return jnp.where(sets.within(destination.decoded, wanted), surplus, -jnp.inf)

    def after_round(self, value: Callable[[Bool[Array, " M"], Scalar], Scalar]) -> Float[Array, " M+L"]:
        """Evaluate a function of what each node's round would bring.

        Args:
            value: A function of the sources that a node would send, and of the information that would add.

        Returns:
            Its value for each node. Where a round carries one source drawn at random, it is the mean over
            that draw.
        """

        def of_link(coded: SourceSet, link: Scalar) -> Scalar:
            gain = self.alpha * link
            if self.harq == "chase" and isinstance(self.destination, PerSource):
                so_far = sets.total(self.destination.gathered, coded)
                gain = self.network.bits(so_far + gain) - self.network.bits(so_far)
            return value(sets.to_flags(coded, self.network.sources), gain)

        return self._over_nodes(of_link)

    def best(self, scores: Float[Array, " M+L"], among: Bool[Array, " M+L"] | None = None) -> Node:
        """Choose the node of highest score. Ties go to the highest I[a,d], and then to the lowest index.

        Args:
            scores: A number for each node.
            among: A boolean for each node, which names the candidates; by default the useful nodes.

        Returns:
            The node, or −1 if a candidate's score is NaN, which the simulator reports as an error.

        Raises:
            InputError: If an argument has the wrong shape.
        """
        shape = (self.network.nodes,)
        scores = checked("scores", scores, float, shape, "(M+L,)")
        among = (
            self.useful
            if among is None
            else checked("among", jnp.asarray(among, bool), bool, shape, "(M+L,)")
        )
        scores = jnp.where(among, scores, -jnp.inf)
        ranking = (scores, jnp.where(among, self.direct, -1), np.arange(len(scores), dtype=np.int32))
        _, _, node = jax.lax.reduce(ranking, _NOBODY, _ranks_higher, (0,))
        return jnp.where(jnp.isnan(scores).any(), -1, node)

    def _over_nodes(self, value: Callable[[SourceSet, Scalar], Scalar]) -> Float[Array, " M+L"]:
        if self.harq == "joint":
            return jax.vmap(value)(self.held, self.told)
        singletons = sets.singletons(self.network.sources)
        now = value(jnp.asarray(EMPTY), jnp.asarray(np.float32(0)))

        # Averaging the changes keeps nodes that change nothing exactly tied.
        def mean(choices: SourceSet, link: Scalar) -> Scalar:
            changes = jax.vmap(value, (0, None))(singletons, link) - now
            return now + sets.total(changes, choices) / jnp.maximum(sets.size(choices), 1).astype(jnp.float32)

        return jax.vmap(mean)(self.held & ~self.destination.decoded, self.told)


Strategy: TypeAlias = Callable[[Knowledge], Node]
