"""How much each link matters, as slopes in the links' average SNRs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .. import _names as names
from .._assembly.assembler import assemble
from .._engine.counter import Counter
from .._engine.interface import Points
from .._errors import InputError
from .._model.sampling.draws import Stream
from .._results.slopes import METRICS, Slopes
from .._runs.progress import progress_bar
from .._scenario.keys import per_source, round_length
from .._scenario.links import fading_changes, link_values
from .._scenario.scenario import Scenario, check_is_single, chosen_strategy
from .._xla import devices
from .moments import Moments, moment_sums


def _check_unbiased(scenario: Scenario) -> None:
    """Refuse a scenario in which a link's average SNR acts other than through that link's one gain."""
    if scenario.fading not in ("rayleigh", "nakagami"):
        raise InputError("fading: slopes need rayleigh or nakagami fading, whose score is known")
    if scenario.channels is not None:
        raise InputError("channels: slopes need a known fading law")
    if fading_changes(scenario):
        raise InputError("time_correlation: slopes need fading that is frozen for the frame")
    if scenario.csi in ("noisy", "average"):
        raise InputError(
            f"csi: with {scenario.csi} CSI what the scheduler is told depends on the average SNRs, "
            "which would bias the slopes"
        )
    if scenario.rate_choices:
        raise InputError("rate_choices: slopes are taken at fixed rates; give rates")
    if scenario.sampling != "plain":
        raise InputError("sampling: slopes need plain sampling")
    if scenario.precision:
        raise InputError("precision: slopes are measured on a fixed number of frames; leave it out")


class SlopeMeter:
    """A meter of one strategy's slopes, on the scenario's network with any average SNRs."""

    def __init__(self, scenario: Scenario, strategy: str | None, purpose: str) -> None:
        check_is_single(scenario, purpose)
        _check_unbiased(scenario)
        name = chosen_strategy(scenario, strategy, purpose)
        if names.is_protocol(scenario.strategies[name]):
            raise InputError(
                f"strategies: {name} is a protocol, which may read the average SNRs and so bias the slopes; "
                "vary the links instead"
            )
        self.strategy = name
        self.scenario = scenario.replace(
            strategies={name: scenario.strategies[name]}, compare_to=None, details=False
        )
        self.assembly = assemble(self.scenario)
        if self.assembly.schemes[name].reads_mean_snr:
            raise InputError(
                f"strategies: {name} reads the average SNRs, which would bias the slopes; "
                "use one that does not, such as strategy1 or lookahead"
            )
        self._counter = Counter(self.assembly.workload()._replace(float_sums=moment_sums))

    def points(self, designs: Sequence[Scenario]) -> Points:
        each = [self.assembly.randomness.settings(design) for design in designs]
        settings = jax.tree.map(lambda *parts: np.concatenate(parts), *each)
        return Points([settings], np.ones((1, len(settings.alpha)), bool))

    def measure(
        self,
        designs: Sequence[Scenario],
        stream: Stream,
        start: int,
        stop: int,
        tick: Callable[[int], object] = bool,
    ) -> Moments:
        """Add up the moments of all `designs` on the same frames."""
        sums: Any = self._counter.total(self.points(designs), stream, start, stop, tick).products
        return Moments(
            sums,
            per_source(self.scenario, self.scenario.rates),
            round_length(self.scenario),
            self.scenario.max_rounds,
            link_values(self.scenario, "nakagami_m").ravel(),
        )


@devices.own_settings()
def sensitivity(scenario: Scenario, strategy: str | None = None, *, progress: bool = True) -> Slopes:
    """Measure the slopes of the throughput and of the common outage in each link's average SNR, per dB.

    Args:
        scenario: The network and its SNRs.
        strategy: The strategy to measure; by default the scenario's first.
        progress: Whether to show a progress bar.

    Returns:
        A dict of arrays of shape (SNR points, M+L, L+1): `throughput` and `common_outage`, each also with
        `_low` and `_high`, the ends of its 95% interval. It prints as a table, and `plot` draws it.

    Raises:
        InputError: If the scenario or the strategy would bias the slopes.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db="0:5:30", frames=1e4)
        >>> omamrc.sensitivity(scenario)["throughput"].shape
        (7, 1, 1)
    """
    meter = SlopeMeter(scenario, strategy, "sensitivity")
    total = scenario.frames * len(scenario.snr_db)
    with progress_bar(progress, "measuring", total, unit=" frames", unit_scale=True) as bar:
        moments = meter.measure(
            [scenario], Stream.REPORT, 0, scenario.frames, lambda done: bar.update(done - bar.n)
        )
    is_live = meter.assembly.settings.mean_snr > 0
    arrays = {"snr_db": np.array(scenario.snr_db)}
    for metric, found in zip(METRICS, (moments.throughput_slopes(), moments.outage_slopes()), strict=True):
        slope, reach = np.where(is_live, found.reshape(2, *is_live.shape), 0)
        arrays |= {metric: slope, f"{metric}_low": slope - reach, f"{metric}_high": slope + reach}
    return Slopes(meter.strategy, arrays)
