"""The watch over one scorer's memories, which the host keeps between the calls of its kernel."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, UInt32

from ..._statistics.chains import CHAIN_GROUP
from ..interface import Faults, Memories, Memory


class Watch:
    """A watch over the `counted` chains of a dispatch, at the points where their scorer is `playing`.

    Each device's memories have `room` for so many points.

    Attributes:
        faults: What it has found, at each point of the batch.
    """

    def __init__(
        self,
        memory: Memory,
        first: UInt32[Array, "devices*room words chains"],
        room: int,
        playing: Bool[np.ndarray, " points"],
        counted: slice,
    ) -> None:
        self._memory = memory
        self._counted = counted
        self._rows = np.flatnonzero(playing) + np.arange(0, len(first), room)[:, None]  # of each device
        self._latest = first
        self._first = self._before = self._after = self._on_host(first)
        self._steps = 0
        self._playing = playing
        self.faults: Faults = {}

    def _on_host(self, memories: UInt32[Array, "devices*room words chains"]) -> Memories:
        whole = np.asarray(memories)
        return whole if self._rows.shape == (1, len(whole)) else np.concatenate(whole[self._rows], axis=-1)

    def _note(self, faults: Faults) -> None:
        for fault, where in faults.items():
            if where.any():
                self.faults.setdefault(fault, np.zeros_like(self._playing))[self._playing] |= where

    def see(self, memories: UInt32[Array, "devices*room words chains"], steps: int) -> None:
        """Take in the memories after so many further `steps`."""
        self._latest = memories
        self._before, self._after = self._after, self._on_host(memories)
        self._steps = steps
        seen = (each[..., self._counted] for each in (self._first, self._before, self._after))
        self._note(self._memory.inspect(*seen))

    def probe(self, play: Callable[[np.ndarray], Array]) -> None:
        """Look for what rounding loses in the latest memories. `play` takes memories `PROBED_STEPS` on.

        It looks at the first group of chains, which is the same whatever the devices.
        """
        group = (..., slice(CHAIN_GROUP))

        def played(memories: Memories) -> Memories:
            given = np.array(self._latest)
            given[self._rows[0], :, :CHAIN_GROUP] = memories
            return self._on_host(play(given))[group]

        self._note(self._memory.probe(self._before[group], self._after[group], self._steps, played))
