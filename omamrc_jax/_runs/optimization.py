"""Gradient ascent on the throughput, over the relays' positions and the nodes' powers."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Float
from scipy.special import stdtrit

from .. import _names as names
from .._engine.job import Conditions
from .._errors import InputError, parsed
from .._model.draws import Stream
from .._results.design import Design
from .._scenario import parsing
from .._scenario.keys import round_length
from .._scenario.links import mean_snr
from .._scenario.scenario import Scenario, check_is_single
from .._statistics.estimates import Estimate
from .moments import Moments
from .placement import Layout, Space, extent
from .progress import progress_bar
from .sensitivity import Gauge, gauge_for
from .training import checked_effort

_POSITIONS, _POWERS = "relay_positions", "power_db"
_STEPS = 200
_STEP_FRAMES = 2**16  # at an effort of 1
_CHOOSING_FRAMES = 32 * _STEP_FRAMES
_STRIDE = 0.04  # of the network's extent, at first
_STRIDE_DB = 0.6
_NEAREST = 0.1  # of the network's extent, unless stated
_AS_GOOD = 5e-4  # within this share of the best, the climb from the design given is preferred
_BATCHES = 64
_FEWEST_FRAMES = 2**16  # of the final comparison


def _space(scenario: Scenario, over: Any, min_distance: Any) -> Space:
    parts = {
        parsed("over", names.resolve, part, (_POSITIONS, _POWERS, "both"))
        for part in parsed("over", parsing.items, over)
    }
    if len(scenario.snr_db) != 1:
        raise InputError(f"snr_db: a design is for one SNR, and this scenario has {len(scenario.snr_db)}")
    if max(scenario.power_db) == -np.inf or scenario.snr_db[0] == -np.inf:
        raise InputError("power_db, snr_db: nothing is sent, so there is nothing to improve")
    if parts == {_POWERS}:
        if min_distance is not None:
            raise InputError(f"min_distance: only applies over {_POSITIONS}")
        return Space(scenario, None, True)
    if not scenario.relay_positions:
        raise InputError(f"{_POSITIONS}: the scenario needs links from geometry, with at least one relay")
    if min_distance is None:
        min_distance = min(
            _NEAREST * extent(scenario), Space(scenario, 1, False).closest(np.array(scenario.relay_positions))
        )
    if not 0 < (min_distance := parsed("min_distance", parsing.number, min_distance)) < np.inf:
        raise InputError(
            f"min_distance: must be positive, as the path-loss law diverges at 0; got {min_distance:g}"
        )
    return Space(scenario, min_distance, parts != {_POSITIONS})


def _measure(gauge: Gauge, designs: Sequence[Scenario], stream: Stream, start: int, stop: int) -> Moments:
    """All designs on the same frames."""
    conditions = [Conditions(mean_snr(design)[0], round_length(design)) for design in designs]
    *_, moments = gauge.counter.count(conditions, stream, start, stop)
    return moments


@jax.numpy_dtype_promotion("standard")  # optax needs it, whatever the user has set
def _ascend(gauge: Gauge, space: Space, starts: int, frames: int, progress: bool) -> list[list[Layout]]:
    """The design of each start after each step. Every step has fresh frames."""
    generator = np.random.default_rng(space.scenario.seed)
    history = [space.starts(starts, generator)]
    strides = Layout(*np.array([_STRIDE * extent(space.scenario) if space.min_distance else 0, _STRIDE_DB]))
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS), b1=0.8, b2=0.95, eps=1e-12)
    update, state = jax.jit(optimiser.update), optimiser.init(jax.tree.map(np.float32, history[0]))
    with progress_bar(progress, "optimizing", _STEPS, unit=" steps") as bar:
        for step in range(_STEPS):
            layouts = history[-1]
            moments = _measure(
                gauge,
                list(map(space.scenario_of, layouts)),
                Stream.DESIGN,
                step * frames,
                (step + 1) * frames,
            )
            slopes = moments.throughput_slopes()[0].reshape(starts, *gauge.conditions[0].mean_snr.shape)
            gradients = jax.tree.map(np.float32, list(map(space.gradient, layouts, slopes)))
            descents, state = jax.device_get(update(gradients, state))
            moved = (
                jax.tree.map(lambda at, stride, down: at - stride * down, *parts)
                for parts in zip(layouts, [strides] * starts, descents, strict=True)
            )
            history.append([space.allowed(layout, generator) for layout in moved])
            bar.set_postfix_str(f"throughput {np.divide(*moments.totals()).max():.4f}", refresh=False)
            bar.update()
    return history


def _compare(
    gauge: Gauge, given: Scenario, found: Scenario, frames: int
) -> tuple[Estimate, Estimate, Estimate]:
    """Before, after and the gain, with intervals from the spread between batches of frames."""
    edges = np.linspace(0, frames, _BATCHES + 1).astype(int).tolist()
    bits, slots = np.stack(
        [_measure(gauge, [given, found], Stream.REPORT, *span).totals() for span in pairwise(edges)], axis=-1
    )
    values = bits.sum(axis=1) / slots.sum(axis=1)
    effects = (bits - values[:, None] * slots) / slots.mean(axis=1, keepdims=True)

    def estimate(weights: Float[np.ndarray, " 2"]) -> Estimate:
        value, reach = (
            weights @ values,
            stdtrit(_BATCHES - 1, 0.975) * np.std(weights @ effects, ddof=1) / _BATCHES**0.5,
        )
        reach += 4 * max(given.rates) / frames  # for a few unseen frames
        return Estimate(float(value), float(value - reach), float(value + reach))

    before, after, gain = map(estimate, np.array([[1, 0], [0, 1], [-1, 1]]))
    return before, after, gain


def optimize(
    scenario: Scenario,
    over: str | Sequence[str] = _POSITIONS,
    *,
    strategy: str | None = None,
    min_distance: float | str | None = None,
    starts: int = 8,
    effort: float | str = 1.0,
    progress: bool = True,
    report: Callable[[Design], object] | None = print,
) -> Scenario:
    """The scenario with the `relay_positions`, the `power_db`, or both that give the most throughput.

    The scenario has one SNR. The sum of the linear powers stays fixed, and each relay stays
    `min_distance` from every other node: by default a tenth of the sources' mean distance to the
    destination. `effort` scales the frames of each step. If nothing better is found, the scenario
    given is returned.

    `report` gets the outcome, which prints as a comparison on fresh frames and which `plot` draws as a map.
    """
    check_is_single(scenario, "optimize")
    space, frames = (
        _space(scenario, over, min_distance),
        max(1024, round(_STEP_FRAMES * checked_effort(effort))),
    )
    if not isinstance(starts, int | np.integer) or not 1 <= starts <= 256:
        raise InputError(f"starts: expected a whole number from 1 to 256, got {names.brief(starts)}")
    gauge = gauge_for(scenario, strategy, "optimize")
    history = _ascend(gauge, space, starts, frames, progress)

    ends, used = list(map(space.scenario_of, history[-1])), _STEPS * frames
    reached = np.divide(*_measure(gauge, ends, Stream.DESIGN, used, used + _CHOOSING_FRAMES).totals())
    winner = int(np.argmax(reached >= (1 - _AS_GOOD) * reached.max()))
    found, fresh = ends[winner], max(scenario.frames, _FEWEST_FRAMES)
    before, after, gain = _compare(gauge, scenario, found, fresh)
    is_allowed = not space.min_distance or space.closest(space.given.relays) >= space.min_distance
    if gain.high < 0 and not is_allowed:
        raise InputError(
            f"min_distance: the relays given are nearer than {space.min_distance:g} to some node, "
            "and every design found that keeps that distance is worse; lower it"
        )
    if gain.value <= 0 and is_allowed:
        found, after, gain = scenario, before, Estimate(0.0, 0.0, 0.0)
    path = (
        np.array([layouts[winner].relays for layouts in history])
        if space.min_distance and found is not scenario
        else None
    )
    if report:
        report(Design(scenario, found, gauge.strategy, fresh, before, after, gain, space.min_distance, path))
    return found
