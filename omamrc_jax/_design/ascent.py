"""Gradient ascent of the throughput, over the relays' positions and the nodes' powers."""

from dataclasses import replace

import jax
import numpy as np
import optax

from .. import _names as names
from .._engine.counter import Counter
from .._engine.interface import Points
from .._errors import InputError, parsed
from .._model.sampling.draws import Stream
from .._results.design import FEWEST_FRESH_FRAMES, Design
from .._results.measures import Measures
from .._runs.progress import progress_bar
from .._scenario import parsing
from .._scenario.keys import per_source, round_length
from .._scenario.scenario import Scenario, check_is_single
from .._statistics.estimates import Estimate
from .placement import Placement, Space, extent
from .sensitivity import SlopeMeter

_POSITIONS = "relay_positions"
_POWERS = "power_db"
_STEPS = 200
_STEP_FRAMES = 2**16  # at an effort of 1
_CHOOSING_FRAMES = 32 * _STEP_FRAMES
_STRIDE = 0.04  # of the network's extent, at first
_STRIDE_DB = 0.6
_NEAREST = 0.1  # of the network's extent, unless stated
_AS_GOOD = 5e-4  # within this share of the best, the climb from the design given is preferred


def parts_of(over: object) -> set[str]:
    """Read what an ascent is to change."""
    typed = parsed("over", parsing.items, over)
    try:
        return {names.resolve(part, (_POSITIONS, _POWERS, "both")) for part in typed}
    except ValueError as error:
        advice = "any other key needs a range or choices, as in alpha=0.1..1 or rates=1,2"
        raise InputError(f"over: {error}{'' if str(error).endswith('?') else ';'} {advice}") from None


def _space(scenario: Scenario, parts: set[str], min_distance: object) -> Space:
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


@jax.numpy_dtype_promotion("standard")  # optax needs it, whatever the user has set
def _ascend(
    meter: SlopeMeter, space: Space, starts: int, frames: int, progress: bool
) -> list[list[Placement]]:
    """Return the design of each start after each step. Every step has fresh frames."""
    generator = np.random.default_rng(space.scenario.seed)
    history = [space.starts(starts, generator)]
    strides = Placement(
        *np.array([_STRIDE * extent(space.scenario) if space.min_distance else 0, _STRIDE_DB])
    )
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS), b1=0.8, b2=0.95, eps=1e-12)
    update = jax.jit(optimiser.update)
    state = optimiser.init(jax.tree.map(np.float32, history[0]))
    with progress_bar(progress, "optimizing", _STEPS, unit=" steps") as bar:
        for step in range(_STEPS):
            layouts = history[-1]
            moments = meter.measure(
                list(map(space.scenario_of, layouts)),
                Stream.DESIGN,
                step * frames,
                (step + 1) * frames,
            )
            slopes = moments.throughput_slopes()[0].reshape(
                starts, *meter.assembly.settings.mean_snr.shape[1:]
            )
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


def _compare(meter: SlopeMeter, given: Scenario, found: Scenario, frames: int) -> list[Estimate]:
    """Return the throughput before and after, and their paired difference, on the same frames."""
    [scheme], [before], [after] = (
        meter.assembly.schemes.values(),
        *(meter.points([each]).settings for each in (given, found)),
    )
    pair = replace(meter.assembly, schemes={"given": scheme, "found": scheme})
    tally = Counter(pair.workload()).total(
        Points([before, after], np.ones((2, 1), bool)), Stream.REPORT, 0, frames
    )
    rates = np.array([per_source(given, given.rates)])
    alpha = np.array([round_length(given)])
    old, new = (Measures(tally, pair.features, scheme, rates, alpha) for scheme in range(2))
    return [
        each.at(0) for each in (old.mean("throughput"), new.mean("throughput"), new.minus(old, "throughput"))
    ]


def ascended(
    scenario: Scenario,
    parts: set[str],
    strategy: str | None,
    min_distance: float | str | None,
    starts: int,
    effort: float,
    progress: bool,
) -> Design:
    """Climb from several starts, and compare the best end with the design given."""
    check_is_single(scenario, "optimize")
    space = _space(scenario, parts, min_distance)
    frames = max(1024, round(_STEP_FRAMES * effort))
    meter = SlopeMeter(scenario, strategy, "optimize")
    history = _ascend(meter, space, starts, frames, progress)

    ends = list(map(space.scenario_of, history[-1]))
    used = _STEPS * frames
    reached = np.divide(*meter.measure(ends, Stream.DESIGN, used, used + _CHOOSING_FRAMES).totals())
    winner = int(np.argmax(reached >= (1 - _AS_GOOD) * reached.max()))
    found = ends[winner]
    fresh = max(scenario.frames, FEWEST_FRESH_FRAMES)
    before, after, gain = _compare(meter, scenario, found, fresh)
    is_allowed = not space.min_distance or space.closest(space.given.relays) >= space.min_distance
    if gain.high < 0 and not is_allowed:
        raise InputError(
            f"min_distance: the relays given are nearer than {space.min_distance:g} to some node, "
            "and every design found that keeps that distance is worse; lower it"
        )
    if gain.value <= 0 and is_allowed:
        found = scenario
        after = before
        gain = Estimate(0.0, 0.0, 0.0)
    path = (
        np.array([layouts[winner].relays for layouts in history])
        if space.min_distance and found is not scenario
        else None
    )
    return Design(scenario, found, meter.strategy, fresh, before, after, gain, space.min_distance, path)
