"""Whether a derived column falls as an outage does. Its function alone decides that, on made-up rows."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._scenario.keys import per_source
from ..._scenario.scenario import Scenario
from ..columns import Role, Row
from ..measures import of_sources
from ..schema import Schema

_COMMON = 1e-2
_RARE = 1e-6
_LEAST_FALL = 8  # between those two chances


def decays(function: Callable[[Row], float], curve: Sequence[Row], schema: Schema, single: Scenario) -> bool:
    """Say whether `function` stays above 0, and tends to 0, as all failures become rare.

    Args:
        function: Gives NaN where it has no number.
        curve: The rows of one scheme in one single run. They give the columns and the keys, and no number.
        schema: Their schema.
        single: That run.
    """
    template = {name: cell for row in curve for name, cell in row.items()}
    rates = per_source(single, single.rates)
    kinds = {
        name: schema.kind_in(curve, name) for name in schema.with_role(Role.ESTIMATE) if name in template
    }
    failures = [name for name, kind in kinds.items() if kind.is_like_an_outage]

    def at(chance: float, sign: int = 1, raised: Sequence[str] = ()) -> float:
        """Return its value where each failure has this `chance`, and each signed column this `sign`."""
        values = {name: 0.5 * (sign if kind.is_signed else 1) for name, kind in kinds.items()}
        values |= dict.fromkeys(failures, chance) | dict.fromkeys(raised, _COMMON)
        values |= {"normalized_throughput": 1 - chance, "throughput": (1 - chance) * float(np.mean(rates))}
        row = template | {"snr_db": -10 * np.log10(chance), "frames": single.frames}
        row |= zip(of_sources("rate", len(rates)), rates, strict=True)
        return function(row | {end: values[name] for name in kinds for end in schema.columns[name].names})

    return all(0 < _LEAST_FALL * at(_RARE, sign) < at(_COMMON, sign) for sign in (1, -1)) and all(
        at(_RARE, raised=[name]) > 0 for name in failures
    )
