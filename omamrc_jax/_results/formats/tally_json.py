"""A tally as the JSON result holds it."""

from typing import Any

import numpy as np
from jaxtyping import Float
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from ..._scenario.chains import chain_shape
from ..._scenario.scenario import Scenario
from ..._statistics.chains import ChainTally
from ..._statistics.tally import Tally
from ..._statistics.weights import WeightedTally
from ..._statistics.windows import Contrasts


class _History(BaseModel):
    model_config = ConfigDict(defer_build=True)

    counts: list[list[NonNegativeInt]]
    weighted: list[list[float]]
    peaks: list[list[list[float]]] | None = None
    origins: list[list[float]] | None = None


class StoredTally(BaseModel):
    model_config = ConfigDict(defer_build=True)

    counts: list[list[NonNegativeInt]]
    weighted: list[list[float]] | None
    peaks: list[list[float]] | None = None
    origins: list[float] | None = None
    drifts: list[list[float]] | None = None
    contrasts: list[list[float]] | None = None
    history: _History | None = None
    spoiled: list[NonNegativeInt] = []


def _triangles(matrices: Float[np.ndarray, "count size size"]) -> list[list[float]]:
    return matrices[:, *np.triu_indices(matrices.shape[-1])].tolist()


def _symmetric(triangles: list[list[float]], count: int, size: int) -> Float[np.ndarray, "count size size"]:
    rows, columns = np.triu_indices(size)
    matrices = np.empty((count, size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = np.reshape(triangles, (count, len(rows)))
    return matrices


def _of_reals(tally: Tally) -> dict[str, Any]:
    fields = {"peaks": tally.extrema, "origins": tally.offsets}
    return {name: array.tolist() for name, array in fields.items() if array is not None}


def tally_data(tally: Tally) -> dict[str, Any]:
    products = None if tally.products is None else tally.products.tolist()
    data = {"counts": tally.counts.tolist(), "weighted": products} | _of_reals(tally)
    if not isinstance(tally, ChainTally):
        return data
    if tally.drifts is not None:
        contrasts, halves = tally.drifts[:-1], tally.drifts[-1]
        data |= {"contrasts": _triangles(contrasts)} if contrasts.any() else {}
        data |= {"drifts": halves.tolist()} if halves.any() else {}
    if tally.spoiled is not None and tally.spoiled.any():
        data["spoiled"] = np.flatnonzero(tally.spoiled).tolist()
    if history := tally.history:
        data["history"] = {"counts": history.counts[:, 0].tolist(), "weighted": _triangles(history.sums)}
        data["history"] |= _of_reals(history)
    return data


def _reals(given: StoredTally | _History, reals: int, *rows: int) -> tuple[Any, Any]:
    """Return the extrema and the offsets."""
    if not reals:
        return None, None
    offsets = np.array(given.origins or np.zeros((*rows, reals)), float).reshape(*rows, reals)
    return np.array(given.peaks, float).reshape(*rows, 2, reals), offsets


def parse_tally(given: StoredTally, scenario: Scenario, whole: int, reals: int, is_part: bool) -> Tally:
    """Check the shapes of a tally that has so many `whole` numbers, with the 1, and so many `reals`.

    One that `is_part` of a history has only some of its chains' frames.
    """
    size = whole + reals
    shape = chain_shape(scenario)
    rows = size if scenario.sampling == "importance" or shape else reals
    counts = np.array(given.counts, np.int64).reshape(1 if shape else whole, whole)
    products = np.array(given.weighted, float).reshape(rows, size) if rows else None
    if not shape:
        kind = WeightedTally if scenario.sampling == "importance" else Tally
        return kind(counts, products, *_reals(given, reals))

    drifts = None
    if not is_part:
        drifts = np.zeros((len(Contrasts._fields) + 1, size, size))
        if given.contrasts:
            drifts[:-1] = _symmetric(given.contrasts, len(drifts) - 1, size)
        if given.drifts or not given.contrasts:
            drifts[-1] = np.array(given.drifts, float).reshape(size, size)
    history = None
    if stored := given.history:
        parts = len(shape.parts)
        history = ChainTally(
            np.array(stored.counts, np.int64).reshape(parts, 1, whole),
            _symmetric(stored.weighted, parts, size),
            *_reals(stored, reals, parts),
        )
    spoiled = np.isin(np.arange(len(scenario.strategies)), given.spoiled)
    tally = ChainTally(counts, products, *_reals(given, reals), drifts, history, spoiled)
    lengths = list(map(len, shape.parts))
    fits = tally.frames in tally.samples * np.array(lengths if is_part else [shape.length])
    if not fits or (history and (history.frames != tally.samples * np.array(lengths)).any()):
        raise ValueError("its chains do not fit its scenario")
    return tally
