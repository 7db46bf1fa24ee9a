"""The result of `replay`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._errors import InputError


class Trace(NamedTuple):
    """What happened in each frame of a `replay`. Nodes are numbered sources first, then relays.

    Attributes:
        nodes: The node of each round, and −1 once the frame has ended.
        rounds: The rounds played. Under `jit`, it is −1 where the strategy named no valid node.
        decoded: The destination's decoding set in the end.
        coded: The sources that each round carried.
        decoding_sets: The sets of each node and then the destination, after phase 1 and after each round.

    Examples:
        >>> omamrc.replay([[[0.75]]]).rounds.tolist()
        [1]
    """

    nodes: Int[Any, "frames T_max"]
    rounds: Int[Any, " frames"]
    decoded: Bool[Any, "frames M"]
    coded: Bool[Any, "frames T_max M"]
    decoding_sets: Bool[Any, "frames T_max+1 M+L+1 M"]

    def story(self, frame: int = 0) -> str:
        """Tell one frame round by round, with sources s1, s2, .. and relays r1, r2, .. counted from 1.

        Args:
            frame: The index of the frame.

        Returns:
            A few lines of text.

        Raises:
            InputError: If there is no such frame.

        Examples:
            >>> omamrc.replay([[[0.75]]]).story().splitlines()[-1]
            'After 1 round the destination has every source.'
        """
        if not -len(self.rounds) <= frame < len(self.rounds):
            raise InputError(f"frame: must be below {len(self.rounds)}, got {frame}")
        if self.rounds[frame] < 0:
            return "The strategy named a node that does not exist."
        held = np.asarray(self.decoding_sets[frame])
        sources = self.decoded.shape[1]
        names = [f"s{source + 1}" for source in range(sources)]
        names += [f"r{relay + 1}" for relay in range(held.shape[1] - sources - 1)] + ["the destination"]

        def listed(members: Any) -> str:
            return ", ".join(names[source] for source in np.flatnonzero(members)) or "nothing"

        lines = ["Phase 1: each source transmits once."]
        lines += [f"  {names[node]} decodes {listed(held[0, node])}" for node in range(sources, len(names))]
        rounds = int(self.rounds[frame])
        for past in range(rounds):
            sender = names[self.nodes[frame, past]]
            news = held[past + 1] & ~held[past]
            lines.append(f"Round {past + 1}: {sender} sends redundancy on {listed(self.coded[frame, past])}.")
            lines += [
                f"  {names[node]} decodes {listed(news[node])} and now has {listed(held[past + 1, node])}"
                for node in np.flatnonzero(news.any(axis=1))
            ] or ["  nobody decodes anything new"]
        ending = "has every source" if held[-1, -1].all() else f"still lacks {listed(~held[-1, -1])}"
        return "\n".join([*lines, f"After {rounds} round{'s' * (rounds != 1)} the destination {ending}."])
