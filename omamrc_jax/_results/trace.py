"""What `replay` returns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._errors import InputError


class Trace(NamedTuple):
    """What happened in each frame. Nodes are numbered sources first, then relays."""

    nodes: Int[Any, "frames T_max"]  # −1 once the frame has ended
    rounds: Int[Any, " frames"]  # under `jit`, −1 where the strategy named a node that does not exist
    decoded: Bool[Any, "frames M"]  # at the destination, in the end
    coded: Bool[Any, "frames T_max M"]  # the sources that each round carried
    # After phase 1 and after each round, for each node and then the destination.
    decoding_sets: Bool[Any, "frames T_max+1 M+L+1 M"]

    def story(self, frame: int = 0) -> str:
        """One frame told round by round, with sources s1.. and relays r1.. counted from 1."""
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
