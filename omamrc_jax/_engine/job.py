"""What the engine is asked to simulate, in numbers and functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._model.channel import LinkModel
from .._model.fading import FadingLaw
from .._model.knowledge import Strategy
from .._model.network import Protocol
from .._schedulers.search import UpperBound

Player: TypeAlias = Strategy | UpperBound
Rates: TypeAlias = tuple[float, ...]
# A user's own power gains, given the stream, the first frame's number and how many frames.
Samples: TypeAlias = Callable[[int, int, int], Float[np.ndarray, "slots M+L L+1 frames"]]


@dataclass(frozen=True)
class Network:
    """All that is fixed when a strategy's kernel is compiled."""

    protocol: Protocol
    links: LinkModel = LinkModel()
    changing: bool = False  # whether each round has its own fading
    importance: bool = False
    details: bool = False

    @property
    def slots(self) -> int:
        return self.protocol.max_rounds + 1 if self.changing else 1

    @property
    def tells_truth(self) -> bool:
        """Whether the scheduler knows what each node's round would bring the destination."""
        return self.links == LinkModel()


@dataclass(frozen=True)
class Randomness:
    """Where a run's frames come from."""

    seed: int
    fading: FadingLaw
    time_correlation: float = 1.0
    csi_correlation: float = 1.0
    samples: Samples | None = None  # in place of `fading`


class Conditions(NamedTuple):
    """A point whose rates may still be open."""

    mean_snr: Float[np.ndarray, "M+L L+1"]
    alpha: float


class Point(NamedTuple):
    """Average SNRs, α, and each player's rates; None for one that sits this point out."""

    mean_snr: Float[np.ndarray, "M+L L+1"]
    alpha: float
    rates: Sequence[Rates | None]
