"""SciPy's differential evolution, which judges a whole generation in one call."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from ..._errors import InputError

Population = Float[np.ndarray, "members numbers"]  # in the unit cube


def spread_out(members: int, numbers: int, generator: np.random.Generator) -> Population:
    """Return points that fill the unit cube evenly."""
    return qmc.Sobol(numbers, rng=generator).random_base2((members - 1).bit_length())[:members]


def evolve(
    rank: Callable[[Population], Float[np.ndarray, " members"]],
    first: Population,
    generations: int,
    generator: np.random.Generator,
    is_done: Callable[[Population], bool] = lambda _: False,
) -> Float[np.ndarray, " numbers"]:
    """Return the point of the least `rank` that the descendants of a `first` population reach."""
    try:
        found = differential_evolution(
            lambda members: rank(members.T),
            [(0, 1)] * first.shape[1],
            strategy="randtobest1bin",
            maxiter=generations,
            tol=0,
            mutation=(0.4, 0.9),
            recombination=0.9,
            rng=generator,
            callback=lambda intermediate_result: is_done(intermediate_result.population),
            polish=False,
            init=first,
            updating="deferred",
            vectorized=True,
        )
    except RuntimeError as error:  # SciPy takes any ValueError for a fault in how it is called
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from error.__cause__.__cause__
        raise
    return found.x
