"""What `optimize` reports."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._scenario.links import powers_db
from .._scenario.scenario import Scenario
from .._statistics.estimates import Estimate
from .table import in_words


@dataclass(frozen=True)
class Design:
    """It prints as a report, and `plot` draws it as a map. Throughputs are on frames that chose nothing."""

    given: Scenario
    scenario: Scenario  # `given` itself if nothing better was found
    strategy: str
    frames: int
    before: Estimate
    after: Estimate
    gain: Estimate  # paired
    min_distance: float | None  # between a relay and any other node
    path: Float[np.ndarray, "steps L coordinates"] | None  # of the relays, from the start that won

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
