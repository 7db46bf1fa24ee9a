"""The report of `optimize`."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._scenario.links import powers_db
from .._scenario.scenario import Scenario
from .._statistics.estimates import Estimate
from .table import in_words

FEWEST_FRESH_FRAMES = 2**16  # on which the design given and the design found are compared


@dataclass(frozen=True)
class Design:
    """What `optimize` found. It prints as a report, and `plot` draws it as a map.

    Attributes:
        given: The scenario that the search began with.
        scenario: The best one found, or `given` itself if none was better.
        strategy: The name of the strategy that it was designed for.
        frames: The frames behind the throughputs below. The search saw none of them.
        before: The throughput of `given`.
        after: The throughput of `scenario`.
        gain: Their paired difference.
        min_distance: The least distance from a relay to any other node; None if the relays stayed.
        path: The relays' positions at each step of the climb that won.
    """

    given: Scenario
    scenario: Scenario
    strategy: str
    frames: int
    before: Estimate
    after: Estimate
    gain: Estimate
    min_distance: float | None
    path: Float[np.ndarray, "steps L coordinates"] | None

    def __str__(self) -> str:
        lines = [
            f"Throughput of {self.strategy} at {self.given.snr_db[0]:g} dB on {self.frames:,} "
            "fresh frames, with 95% intervals",
            f"  before  {in_words(self.before)}",
            f"  after   {in_words(self.after)}",
            f"  gain    {in_words(self.gain)}, paired",
        ]
        if self.scenario is self.given:
            return "\n".join([*lines, "No better design was found, so the one given stands."])
        if self.min_distance is not None:
            places = "; ".join(
                ",".join(f"{x:.15g}" for x in place) for place in self.scenario.relay_positions or ()
            )
            lines.append(f"relay_positions  {places}  (kept {self.min_distance:.3g} from every other node)")
        if self.scenario.power_db != self.given.power_db:
            lines.append(f"power_db         {','.join(f'{power:.2f}' for power in powers_db(self.scenario))}")
        return "\n".join(lines)
