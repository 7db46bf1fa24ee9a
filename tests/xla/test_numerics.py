"""The faster forms of the draws give what the plain ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from omamrc_jax._model.sampling import fading
from omamrc_jax._model.sampling.draws import GENERATOR
from omamrc_jax._xla.compilation import tuned_jit
from omamrc_jax._xla.numerics import rejection
from omamrc_jax._xla.numerics.series import sine

KEY = jax.random.key(3, impl=GENERATOR)


def test_the_sine_keeps_its_digits_near_zero_too():
    right_angles = np.r_[np.linspace(-1, 1, 10_001), np.logspace(-30, 0, 1000)].astype(np.float32)
    expected = np.sin(np.pi / 2 * right_angles.astype(float))
    assert np.asarray(jax.jit(sine)(right_angles)) == pytest.approx(expected, rel=3e-7, abs=0)


@pytest.mark.parametrize("shape", [(6, 4, 256), (3, 3, 256), (2, 1, 256)])
def test_two_ciphers_side_by_side_draw_the_same_gains(shape):
    quick, plain = (
        tuned_jit(lambda key, law=law: law(key, shape))(KEY)
        for law in (fading.quick_rayleigh, fading.rayleigh)
    )
    np.testing.assert_array_equal(quick, plain)


def test_a_seed_keeps_its_rician_gains_in_every_round():
    def gains(key):
        first = law(key, shape)
        return first, fading.later_gains(law, first, key, key, 1, jnp.float32(0.6))[0]

    law, shape = fading.Rician(np.float32(3)), (2, 1, 256)
    power_key, phase_key = fading.split(KEY, 2)
    turn = np.asarray(jax.random.uniform(phase_key, shape), float)
    scattered = -np.sqrt(np.asarray(fading.rayleigh(power_key, shape), float)) * np.exp(-1j * np.pi * turn)
    real, imaginary = np.asarray(jax.jit(lambda: fading.complex_normal(KEY, shape))(), float)
    expected = [
        abs(3**0.5 + each) ** 2 / 4 for each in (scattered, 0.6 * scattered + 0.8 * (real + 1j * imaginary))
    ]
    np.testing.assert_allclose(tuned_jit(gains)(KEY), expected, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("m", "share"), [(0.5, 24), (2, 1000)])  # with too little room for the rejected
def test_trying_only_the_rejected_entries_again_draws_the_same_gains(monkeypatch, m, share):
    def gains():
        return tuned_jit(jax.vmap(lambda key: fading.Nakagami(np.float32(m))(key, (3, 2, 256))))(
            jax.random.split(KEY, 4)
        )

    monkeypatch.setattr(rejection, "_SHARE", share)
    quick = gains()
    monkeypatch.setattr(fading, "first_accepted", rejection.all_each_time)
    np.testing.assert_allclose(quick, gains(), rtol=1e-6)
