"""The watch over one scorer's memories, which the host keeps between the calls of its kernel."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, UInt32

from ..interface import Faults, Memories, Memory
from ..sizes import POINTS


class Watch:
    """A watch over the `counted` chains of a dispatch, at the points where their scorer is `playing`.

    Attributes:
        faults: What it has found, at each point of the batch.
    """

    def __init__(
        self,
        memory: Memory,
        first: UInt32[Array, "devices*POINTS words chains"],
        playing: Bool[np.ndarray, " points"],
        counted: slice,
    ) -> None:
        self._memory = memory
        self._counted = counted
        self._rows = np.flatnonzero(playing) + np.arange(0, len(first), POINTS)[:, None]  # of each device
        self._latest = first
        self._first = self._before = self._after = self._on_host(first)
        self._steps = 0
        self._playing = playing
        self.faults: Faults = {}

    def _on_host(self, memories: UInt32[Array, "devices*POINTS words chains"]) -> Memories:
        return np.concatenate(np.asarray(memories)[self._rows], axis=-1)

    def _note(self, faults: Faults) -> None:
        for fault, where in faults.items():
            if where.any():
                self.faults.setdefault(fault, np.zeros_like(self._playing))[self._playing] |= where

    def see(self, memories: UInt32[Array, "devices*POINTS words chains"], steps: int) -> None:
        """Take in the memories after so many further `steps`."""
        self._latest = memories
        self._before, self._after = self._after, self._on_host(memories)
        self._steps = steps
        seen = (each[..., self._counted] for each in (self._first, self._before, self._after))
        self._note(self._memory.inspect(*seen))

    def probe(self, play: Callable[[np.ndarray], Array]) -> None:
        """Look for what rounding loses in the latest memories. `play` takes memories `PROBED_STEPS` on."""

        def played(memories: Memories) -> Memories:
            given = np.array(self._latest)
            given[self._rows] = np.split(memories, len(self._rows), axis=-1)
            return self._on_host(play(given))

        self._note(self._memory.probe(self._before, self._after, self._steps, played))
