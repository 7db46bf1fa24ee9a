"""What a design may change: relay positions, kept apart, and powers of a fixed sum."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._scenario.links import link_values, powers_db
from .._scenario.scenario import Scenario

_DB = 10 / np.log(10)
_FAINTEST_DB = -40  # below the mean power; a node that is off has no slope to bring it back
_PUSHES = 200
_MARGIN = 1.001  # so that rounding keeps the distance


class Placement(NamedTuple):
    """One design, or the slope of the throughput in each part of one."""

    relays: Float[np.ndarray, "L coordinates"]
    powers_db: Float[np.ndarray, " M+L"]


def extent(scenario: Scenario) -> float:
    """Return the mean distance from a source to the destination."""
    return float(
        np.linalg.norm(
            np.subtract(scenario.source_positions or 0, scenario.destination_position or 1), axis=-1
        ).mean()
    )


@dataclass(frozen=True)
class Space:
    """The set of designs that a search may visit.

    Attributes:
        scenario: The design that was given.
        min_distance: The least distance from a relay to any other node; None if the relays stay.
        moves_powers: Whether the powers may change.
    """

    scenario: Scenario
    min_distance: float | None
    moves_powers: bool

    @property
    def given(self) -> Placement:
        relays = np.array(self.scenario.relay_positions if self.min_distance else np.zeros((0, 1)))
        return Placement(relays, powers_db(self.scenario).copy())

    def _offsets(
        self, relays: Float[np.ndarray, "L coordinates"]
    ) -> tuple[np.ndarray, Float[np.ndarray, "L M+L+1"]]:
        """Give each relay's offset and distance from each node and the destination; from itself, infinite."""
        scenario = self.scenario
        offsets = relays[:, None] - np.array(
            [*(scenario.source_positions or ()), *relays, scenario.destination_position]
        )
        itself = np.eye(len(relays), offsets.shape[1], scenario.sources, dtype=bool)
        return offsets, np.where(itself, np.inf, np.linalg.norm(offsets, axis=-1))

    def closest(self, relays: Float[np.ndarray, "L coordinates"]) -> float:
        return float(self._offsets(relays)[1].min())

    def _apart(
        self, relays: Float[np.ndarray, "L coordinates"], generator: np.random.Generator
    ) -> np.ndarray:
        """Push the relays away from whatever is too near."""
        wanted = (self.min_distance or 0) * _MARGIN
        for push in range(_PUSHES):
            offsets, distances = self._offsets(relays)
            if distances.min() >= wanted:
                return relays
            lack = np.maximum(wanted * _MARGIN / np.maximum(distances, 1e-9 * wanted) - 1, 0)
            relays = relays + (lack[..., None] * offsets).sum(axis=1)
            # A relay that is wedged between two nodes needs a shake.
            relays = (
                relays
                + generator.normal(0, wanted * max(push - 10, 0) / 20, relays.shape)
                * lack.any(axis=1)[:, None]
            )
        raise InputError(f"min_distance: the relays could not be placed {self.min_distance:g} apart")

    def allowed(self, layout: Placement, generator: np.random.Generator) -> Placement:
        """Return the nearby design that keeps the distances and the sum of the powers."""
        relays, powers = (np.asarray(part, float) for part in layout)
        if not self.moves_powers:
            return Placement(self._apart(relays, generator), self.given.powers_db)
        mean = np.mean(np.exp(self.given.powers_db / _DB))
        linear = np.maximum(np.exp(powers / _DB), mean * np.exp(_FAINTEST_DB / _DB))
        return Placement(
            self._apart(relays, generator) if self.min_distance else relays,
            _DB * np.log(linear * mean / linear.mean()),
        )

    def starts(self, count: int, generator: np.random.Generator) -> list[Placement]:
        """Return the design given, then random ones with each relay between a source and the destination."""
        layouts = [self.given]
        scenario = self.scenario
        for _ in range(count - 1):
            relays = self.given.relays
            if self.min_distance:
                sources = generator.choice(np.array(scenario.source_positions), scenario.relays)
                share = generator.uniform(0.15, 0.85, (scenario.relays, 1))
                relays = sources + share * (np.array(scenario.destination_position) - sources)
                relays = relays + generator.normal(0, 0.1 * extent(scenario), relays.shape)
            layouts.append(
                Placement(
                    relays, self.given.powers_db.max() + generator.normal(0, 3, len(self.given.powers_db))
                )
            )
        return [self.allowed(layout, generator) for layout in layouts]

    def gradient(self, layout: Placement, slopes: Float[np.ndarray, "M+L L+1"]) -> Placement:
        """Turn the slopes per dB of each link into slopes in the design, by the chain rule."""
        sources = self.scenario.sources
        by_relay = np.zeros_like(layout.relays)
        if self.min_distance:
            weighted = slopes * link_values(self.scenario, "path_loss_exponent")
            square = np.pad(weighted, [(0, 1), (sources, 0)])  # between any two nodes, the destination last
            offsets, distances = self._offsets(layout.relays)
            pull = (square + square.T)[sources:-1] / distances**2
            by_relay = -_DB * (pull[..., None] * offsets).sum(axis=1)
        linear = np.exp(layout.powers_db / _DB)
        by_node = slopes.sum(axis=1)
        return Placement(by_relay, (by_node - linear / linear.sum() * by_node.sum()) * self.moves_powers)

    def scenario_of(self, layout: Placement) -> Scenario:
        changes: dict[str, Any] = {"power_db": layout.powers_db.round(8)} if self.moves_powers else {}
        if self.min_distance:
            changes["relay_positions"] = layout.relays.round(4 - int(np.floor(np.log10(self.min_distance))))
        return self.scenario.replace(**changes)
