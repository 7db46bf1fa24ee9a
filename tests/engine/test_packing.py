"""Scores packed into bits, against NumPy's own products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from omamrc_jax._engine.interface import Score
from omamrc_jax._engine.packing import Packing


@pytest.mark.parametrize("maxima", [(3, 1, 1), (0, 64, 1), (64,) * 5, (1,) * 31, (1,) * 32], ids=len)
def test_counting_bits_gives_the_exact_products_of_two_scorers(maxima):
    generator, packing = np.random.default_rng(0), Packing(maxima)
    int_features = generator.integers(np.add(maxima, 1)[:, None], size=(2, len(maxima), 64), dtype=np.int32)
    flags, counted = generator.random((2, 64)) < 0.3, generator.random(64) < 0.8

    @jax.jit
    def count(flags, int_features):
        pack = jax.vmap(lambda flag, numbers: packing.pack(Score(flag, list(numbers))), -1, -1)
        words = [pack(*scorer) for scorer in zip(flags, int_features, strict=True)]
        return packing.int_features(words[1]), packing.count_bits(
            jnp.concatenate(words), jnp.asarray(counted)
        )

    unpacked, pairs = count(flags, int_features)
    sums, flagged = packing.products(np.asarray(pairs)[None], counted.sum())
    features = np.vstack([np.ones(64, int), *int_features])[:, counted]
    np.testing.assert_array_equal(unpacked, int_features[1])
    np.testing.assert_array_equal(sums[0], features @ features.T)
    np.testing.assert_array_equal(flagged[0], flags[:, counted].sum(axis=1))
