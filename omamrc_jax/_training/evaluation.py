"""A trained policy's results on frames that it has not seen."""

import numpy as np

from .._assembly.assembler import Assembler
from .._errors import InputError
from .._results.columns import Row
from .._results.table import as_text, digits, rates_of
from .._runs.simulation import simulate
from .._scenario.scenario import Scenario
from .._schedulers.catalogue import BOUND, BUILT_IN, LEARNED, PAPERS_FIVE, PAPERS_OWN, POLICY
from .._schedulers.policy import Policy
from .._schemes.limits import check_size, frame_cost
from .._statistics.estimates import Estimate

_OPERATIONS = 2e12  # about a minute, unless `frames` asks for more
_DEAREST_RIVAL = 100  # times the policy's cost


def _with_rivals(scenario: Scenario, policy: Policy) -> Scenario:
    """Return the scenario of the policy and the paper's strategies, as far as those are affordable."""
    network = Assembler().randomness(scenario).sampler.network
    costs = {LEARNED: frame_cost(network, POLICY)}
    for name in PAPERS_FIVE:
        try:
            check_size(network, name, entry := BUILT_IN[name])
        except InputError:
            continue
        if name in PAPERS_OWN or frame_cost(network, entry) < _DEAREST_RIVAL * costs[LEARNED]:
            costs[name] = frame_cost(network, entry)
    frames = scenario.frames
    if "frames" not in scenario.model_fields_set:
        frames = min(
            frames, max(1000, int(round(_OPERATIONS / sum(costs.values()) / len(scenario.snr_db), -3)))
        )
    strategies = {name: name for name in costs if name != LEARNED}
    return scenario.replace(strategies=strategies | {LEARNED: policy}, compare_to=None, frames=frames)


def evaluation(scenario: Scenario, policy: Policy) -> str:
    """Return a table of the policy beside the paper's strategies, and the gap that it closes."""
    scenario = _with_rivals(scenario, policy)
    result = simulate(scenario)
    adapts = scenario.rate_choices is not None
    # Normalized throughputs compare only at the same rates.
    metric = "throughput" if adapts else "normalized_throughput"

    def cell(row: Row) -> str:
        if metric not in row:
            return row["status"]
        value, _ = digits(Estimate(*(row[f"{metric}{end}"] for end in ("", "_low", "_high"))), decimals=5)
        return f"{value} (R={rates_of(row)})" if adapts else value

    table = [
        {"snr_db": f"{snr_db:g}"}
        | {row["strategy"]: cell(row) for row in result.rows if row["snr_db"] == snr_db}
        for snr_db in scenario.snr_db
    ]
    title = "Throughput, and the rates R chosen for each strategy," if adapts else "Normalized throughput"
    lines = [f"{title} on {scenario.frames:,} frames a point that training has not seen", as_text(table)]
    if BOUND not in result.strategies:
        return "\n".join([*lines, "The upper bound is too costly for this network."])
    if scenario.adaptation == "per-source":
        lines.append(
            "The upper bound decodes the most sources; at unequal rates it need not have the most throughput."
        )
    share, low, high = result.gap_closed(LEARNED)[0]
    closed = (
        f"{share:.1%}, with a 95% interval of {low:.1%} to {high:.1%}"
        if np.isfinite(share)
        else "there is no gap"
    )
    where = ", where their rates agree" if adapts else ""
    return "\n".join(
        [*lines, f"Gap closed from the best of Strategies 1 to 3 to the upper bound{where}: {closed}"]
    )
