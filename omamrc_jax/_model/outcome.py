"""The outcome of a frame."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import ArrayLike, Bool, Float, Int


class Outcome(NamedTuple):
    """How one frame ended. The throughput is E[Σ rates·decoded] / E[slots].

    Attributes:
        decoded: A boolean for each source, at the destination.
        rounds: An integer from 0 to T_max.
        slots: The frame's length; by default M + α·rounds.
        rates: What each message is worth; by default the scenario's rates.
        extras: Names and numbers, whose means get the columns `name`, `name_low` and `name_high`.
            A boolean is a probability. A vector of n gives the columns `name_1` to `name_n`.

    Examples:
        >>> omamrc.Outcome([True, False], rounds=3, extras={"gave_up": False}).rounds
        3
    """

    decoded: Bool[ArrayLike, " M"]
    rounds: Int[ArrayLike, ""]
    slots: Float[ArrayLike, ""] | None = None
    rates: Float[ArrayLike, " M"] | None = None
    extras: Mapping[str, ArrayLike] = {}
