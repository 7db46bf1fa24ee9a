"""How much each link matters: slopes in the links' average SNRs."""

from typing import NamedTuple

import numpy as np

from .. import _names as names
from .._engine.job import Conditions
from .._errors import InputError, parsed, warn
from .._model.draws import Stream
from .._results.slopes import METRICS, Slopes
from .._scenario.keys import per_source
from .._scenario.scenario import Scenario, check_is_single
from .._schedulers.policy import Policy
from .assembly import assemble
from .custom import Custom, reads_mean_snr
from .moments import MomentCounter
from .progress import progress_bar
from .simulation import simulate

_CHECKED_FRAMES = 10_000


class Gauge(NamedTuple):
    """Measures one strategy's slopes."""

    strategy: str
    counter: MomentCounter
    conditions: list[Conditions]
    scale: float  # of the law's score, against Rayleigh's g − 1


def _check_unbiased(scenario: Scenario) -> None:
    """The formula needs a link's average SNR to act only through the law of that link's one gain."""
    reasons = {
        "fading: slopes need rayleigh or nakagami fading, whose score is known": scenario.fading
        not in ("rayleigh", "nakagami"),
        "channels: slopes need a known fading law": scenario.channels is not None,
        "time_correlation: slopes need fading that is frozen for the frame": scenario.time_correlation < 1,
        f"csi: with {scenario.csi} CSI what the scheduler is told depends on the average SNRs, "
        "which would bias the slopes": scenario.csi in ("noisy", "average"),
        "rate_choices: slopes are taken at fixed rates; give rates": scenario.rate_choices,
        "sampling: slopes need plain sampling": scenario.sampling != "plain",
        "precision: slopes are measured on a fixed number of frames; leave it out": scenario.precision,
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(reason)


def gauge_for(scenario: Scenario, strategy: str | None, purpose: str) -> Gauge:
    check_is_single(scenario, purpose)
    _check_unbiased(scenario)
    name = (
        next(iter(scenario.strategies))
        if strategy is None
        else parsed("strategy", names.resolve, strategy, scenario.strategies)
    )
    if strategy is None and len(scenario.strategies) > 1 and "strategies" in scenario.model_fields_set:
        warn(f"strategies: {purpose} takes one strategy, and uses the first, {name}")
    alone = scenario.replace(strategies={name: scenario.strategies[name]}, compare_to=None, details=False)
    assembly = assemble(alone)
    player, protocol = assembly.players[name], assembly.network.protocol
    if isinstance(player, Policy) or (
        isinstance(player, Custom) and protocol.max_rounds and reads_mean_snr(player, protocol)
    ):
        raise InputError(
            f"strategies: {name} reads the average SNRs, which would bias the slopes; "
            "use one that does not, such as strategy1 or lookahead"
        )
    if isinstance(player, Custom):  # only a count notices an invalid node
        simulate(alone.replace(frames=_CHECKED_FRAMES), progress=False)
    counter = MomentCounter(
        assembly.network, assembly.randomness, player, per_source(scenario, scenario.rates)
    )
    return Gauge(name, counter, assembly.conditions, scenario.nakagami_m or 1.0)


def sensitivity(scenario: Scenario, strategy: str | None = None, *, progress: bool = True) -> Slopes:
    """The slope of the throughput and of the common outage in each link's average SNR, per dB.

    Gives a dict of arrays of shape (SNR points, M+L, L+1): `throughput` and `common_outage`, each also
    with `_low` and `_high`, its 95% interval. `strategy` is by default the scenario's first.
    """
    gauge = gauge_for(scenario, strategy, "sensitivity")
    with progress_bar(progress, "measuring", scenario.frames, unit=" frames", unit_scale=True) as bar:
        for moments in gauge.counter.count(gauge.conditions, Stream.REPORT, 0, scenario.frames):
            bar.update(moments.frames - bar.n)
    is_live = np.array([each.mean_snr for each in gauge.conditions]) > 0
    arrays = {"snr_db": np.array(scenario.snr_db)}
    for metric, found in zip(METRICS, (moments.throughput_slopes(), moments.outage_slopes()), strict=True):
        slope, reach = np.where(is_live, gauge.scale * found.reshape(2, *is_live.shape), 0)
        arrays |= {metric: slope, f"{metric}_low": slope - reach, f"{metric}_high": slope + reach}
    return Slopes(gauge.strategy, arrays)
