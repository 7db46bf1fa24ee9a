"""Readings off a curve: the SNR at which it reaches a value, and its slope.

The points of a curve share their draws, so every interval here adds up the worst cases. That holds
at any correlation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import InputError, parsed, warn
from ..._names import resolve
from ..._statistics.estimates import Estimate
from ..columns import Kind, Role, Row, header_of, numbered
from ..schema import Schema

_SLOPE_SPAN_DB = 5
_ENOUGH_FOR_A_SLOPE = 1.5  # the top of an outage's interval over its bottom

Points = Float[np.ndarray, " points"]


class OutOfRange(InputError):
    """A reading whose answer lies outside the simulated SNRs."""


class Band(NamedTuple):
    """One column of one curve with its interval, by rising SNR."""

    title: str
    snr_db: Points
    value: Points
    low: Points
    high: Points
    kind: Kind
    regime: Int[np.ndarray, " points"]  # rises with each change of rates, which puts a kink in the curve
    ceiling: Points  # that the curve tends to at these rates; NaN if that is not known
    is_unsettled: Bool[np.ndarray, " points"]

    @property
    def is_chance(self) -> bool:
        """Whether it is read on a log scale."""
        return self.kind.is_chance or self.kind.is_like_an_outage


def band_of(rows: Sequence[Row], schema: Schema, metric: str) -> Band:
    """Return the band of `metric` along the rows of one curve."""
    columns = header_of(rows)
    measured = [name for name in schema.with_role(Role.ESTIMATE) if f"{name}_low" in columns]
    metric = parsed("metric", resolve, metric, measured, {"outage": "common_outage"})
    names = ("snr_db", metric, f"{metric}_low", f"{metric}_high", *numbered(columns, "rate_s"))
    table = np.array([[row.get(name, np.nan) for name in names] for row in rows], float)
    is_whole = np.isfinite(table[:, :4]).all(axis=1)
    if gaps := [f"{snr_db:g}" for snr_db in table[~is_whole, 0] if np.isfinite(snr_db)]:
        warn(
            f"{rows[0]['strategy']} has no {metric} with an interval at {', '.join(gaps[:5])}"
            f"{', ..' * bool(gaps[5:])} dB, so the reading leaves out what happens there"
        )
    table = table[is_whole]
    if len(np.unique(table[:, 0])) < len(table):
        keys = [key for key in schema.varied if len({row.get(key) for row in rows}) > 1]
        advice = f"; pick one with select({keys[0]}=...)" if keys else ""
        raise InputError(f"{rows[0]['strategy']} has several rows at one SNR{advice}")
    table = table[np.argsort(table[:, 0])]
    (snr_db, value, low, high) = table.T[:4]
    rates = table[:, 4:]
    adapts = not schema.has_mean_rates(rows)
    regime = np.cumsum(np.diff(rates, axis=0, prepend=rates[:1]).any(axis=1)) * adapts
    kind = schema.kind_in(rows, metric)
    if kind == Kind.DECAYING:  # it has no known ceiling, and its linear interval may reach below 0
        low = np.maximum(low, 0)
    ceiling = np.full(len(table), 1 if kind.is_chance or metric == "normalized_throughput" else np.nan)
    if metric == "throughput" and rates.size:
        ceiling = rates.mean(axis=1)
    unsettled = [row["snr_db"] for row in rows if row.get("status") == "unsettled"]
    return Band(
        f"{rows[0]['strategy']}'s {metric}",
        snr_db,
        value,
        low,
        high,
        kind,
        regime,
        ceiling,
        np.isin(snr_db, unsettled),
    )


def _warn_of_unsettled(band: Band, used: Sequence[int]) -> None:
    if snrs := [f"{band.snr_db[at]:g}" for at in sorted(set(used)) if band.is_unsettled[at]]:
        warn(
            f"{band.title} is unsettled at {', '.join(snrs)} dB, so this reading may not hold in the long run"
        )


@np.errstate(all="ignore")
def _crossings(band: Band, curve: Points, target: float, rising: int, direction: int = 1) -> list[float]:
    """Find where `curve` first reaches `target`, going up or down the SNRs, and where else that may be.

    The estimate is by the parabolas through a third point. Fading makes a curve log-concave, and its
    distance from its ceiling too, so the truth lies between the chords of those two logarithms.
    """
    snr_db, curve, regime, ceiling = (
        each[::direction] for each in (band.snr_db, curve, band.regime, band.ceiling)
    )
    excess = rising * direction * (np.log(curve) - np.log(target) if band.is_chance else curve - target)
    after = int(np.argmax(excess >= 0))
    if excess[after] == 0:
        return [snr_db[after]]
    two = slice(after - 1, after + 1)
    left, right = snr_db[two]
    if not np.isfinite(excess[two]).all():
        return [(left + right) / 2, left, right]
    heights = (excess, np.log(curve / target), np.log((ceiling - curve) / (ceiling - target)))
    chord, *others = (left + (right - left) / (1 - each[after] / each[after - 1]) for each in heights)
    curved = []
    for first in (after - 2, after - 1):
        three = slice(first, first + 3)
        if 0 <= first <= len(snr_db) - 3 and np.isfinite(excess[three]).all() and not np.ptp(regime[three]):
            roots = np.roots(np.polyfit(snr_db[three] - left, excess[three], 2)).real + left
            curved.append(np.clip(roots[np.argmin(np.abs(roots - chord))], *sorted((left, right))))
    if not curved:  # no third point has the same rates
        return [chord, left, right]
    best = np.mean(curved)
    return [best, chord, 2 * best - chord, *curved, *filter(np.isfinite, others)]


def snr_for(band: Band, target: float) -> Estimate:
    """Estimate the SNR at which a band reaches `target`. An end outside the simulated SNRs is infinite."""
    if len(band.snr_db) < 2 or not band.value.min() <= target <= band.value.max():
        spans = "has fewer than two SNRs"
        if len(band.snr_db) > 1:
            spans = (
                f"goes from {band.value.min():.4g} to {band.value.max():.4g} "
                f"between {band.snr_db[0]:g} and {band.snr_db[-1]:g} dB"
            )
        raise OutOfRange(f"value: {target:g} is outside the simulated range: {band.title} {spans}")
    rising = 1 if band.value[0] < target or (band.value[0] == target and band.value[-1] >= target) else -1
    if band.is_chance and not (target > 0 and band.value[np.argmax(rising * (band.value - target) >= 0)] > 0):
        least = band.value[band.value > 0].min(initial=1)
        raise OutOfRange(
            f"value: {target:g} is outside the simulated range: {band.title} was never seen "
            f"below {least:.3g}; raise frames, or use sampling = importance"
        )
    best, worst = (band.high, band.low)[::rising]
    value, *others = _crossings(band, band.value, target, rising)
    after = max(int(np.searchsorted(band.snr_db, value)), 1)
    _warn_of_unsettled(band, [after - 1, after])
    low = -np.inf if rising * (best[0] - target) > 0 else min(_crossings(band, best, target, rising))
    high = value if rising * (worst[-1] - target) >= 0 else np.inf
    if high < np.inf and rising * (worst[0] - target) <= 0:
        high = max(_crossings(band, worst, target, rising, direction=-1))
    return Estimate(float(value), float(min(low, value, *others)), float(max(high, value, *others)))


def difference(first: Estimate, second: Estimate) -> Estimate:
    return Estimate(first.value - second.value, first.low - second.high, first.high - second.low)


def top_span(band: Band) -> tuple[float, float]:
    """Return the highest few dB over which an outage is known well."""
    clear = band.snr_db[(band.high < _ENOUGH_FOR_A_SLOPE * band.low) & (band.value != 1)]
    if len(clear) < 2:
        raise OutOfRange(
            f"the diversity order is outside the simulated range: {band.title} is known well at fewer "
            "than two SNRs; add SNRs, raise frames, or use sampling = importance"
        )
    return clear[clear <= max(clear[-1] - _SLOPE_SPAN_DB, clear[0])][-1], clear[-1]


def diversity_order(band: Band, between: Sequence[float] | None) -> Estimate:
    """Return the fall of log10(outage) per 10 dB."""
    refusal = InputError(f"metric: a diversity order needs an outage or a column like one, not {band.title}")
    if not (band.is_chance or band.kind == Kind.FORMULA):
        raise refusal
    between = top_span(band) if between is None else between
    if len(between) != 2 or between[0] == between[1]:
        raise InputError("between: expected two different SNRs")
    seen = band.snr_db[band.low > 0]
    if absent := [snr_db for snr_db in between if not np.isclose(seen, snr_db).any()]:
        raise OutOfRange(
            f"between: {absent[0]:g} dB is outside the simulated range: {band.title} was seen at "
            f"{', '.join(f'{snr_db:g}' for snr_db in seen) or 'no'} dB"
        )
    ends = [int(np.argmin(np.abs(band.snr_db - snr_db))) for snr_db in sorted(between)]
    if not band.is_chance and band.value[ends[0]] <= band.value[ends[1]]:
        raise refusal
    if np.ptp(band.regime[ends]):
        warn(
            f"{band.title} is at other rates at {between[0]:g} and {between[1]:g} dB, "
            "so its slope is no diversity order"
        )
    _warn_of_unsettled(band, ends)
    near, far = (Estimate(*np.log10([band.value[at], band.low[at], band.high[at]])) for at in ends)
    return Estimate(*(float(10 * fall / np.ptp(band.snr_db[ends])) for fall in difference(near, far)))
