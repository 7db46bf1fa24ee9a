"""The fixed shape of a frame (`Network`), and what a sweep varies (`Setting`)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from jaxtyping import Array, Float

from .decoding import PerSource, Rates, Receiver, joint_receiver, prefers_rounds
from .information import InformationLaw, gaussian_information
from .sets import Scalar

Harq: TypeAlias = Literal["joint", "single-user", "chase"]


class Setting(NamedTuple):
    """The numbers of one point. They are traced, so changing them compiles nothing."""

    rates: Rates
    alpha: Scalar
    mean_snr: Float[Array, "M+L L+1"]
    unit_snr: Float[Array, "M+L L+1"] | None = None  # of a gain of 1, where the gains' mean is not 1
    # Importance sampling alone needs these.
    law_parameter: Float[Array, "M+L L+1"] | None = None  # K or m
    shadowing_deviation: Float[Array, "M+L L+1"] | None = None  # of the logarithm of a link's shadowing

    def for_users(self) -> Setting:
        """Drop what only some runs have, and no user's function needs, so that one trace serves all."""
        return Setting(self.rates, self.alpha, self.mean_snr)


@dataclass(frozen=True)
class Network:
    """The facts about a frame that a kernel is compiled for.

    A *link* is what a receiver adds up: mutual information, or the SNR under Chase combining.
    """

    sources: int
    relays: int
    max_rounds: int
    harq: Harq = "joint"
    information: InformationLaw = gaussian_information

    @property
    def nodes(self) -> int:
        return self.sources + self.relays

    @property
    def decode_size(self) -> int:
        """The number of candidate sets in one decode."""
        if self.harq != "joint":
            return self.sources
        if prefers_rounds(self.sources, self.max_rounds):
            return 2**self.max_rounds + self.sources
        return 2**self.sources

    @property
    def decode_cost(self) -> int:
        """A rough count of the arithmetic operations in one decode."""
        if self.harq != "joint":
            return 6 * self.sources + 20
        if prefers_rounds(self.sources, self.max_rounds):
            unions = max(1, 2**self.max_rounds // max(1, self.max_rounds))
            return unions * (2 * self.sources + 4 * self.max_rounds + 10)
        return 2**self.sources * (5 if self.sources <= 4 else 20)

    def link(self, snr: Float[Array, "*links"]) -> Float[Array, "*links"]:
        return snr if self.harq == "chase" else self.information(snr)

    def bits(self, link: Float[Array, "*links"]) -> Float[Array, "*links"]:
        return self.information(link) if self.harq == "chase" else link

    def listen(self, first: Float[Array, " M"], rates: Rates) -> Receiver:
        """Return a receiver after phase 1, given its links from the sources."""
        if self.harq == "joint":
            return joint_receiver(first, rates, self.max_rounds)
        return PerSource.start(first, rates, self.bits)
