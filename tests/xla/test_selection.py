"""Gathering frames, and playing them in chunks, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from omamrc_jax._xla import compilation, devices, selection

VALUES = np.random.default_rng(0).integers(99, size=(2, 256), dtype=np.uint32)


def test_take_is_indexing_along_the_last_axis():
    chosen = np.int32([7, 0, 255, 7])
    np.testing.assert_array_equal(jax.jit(selection.take)(VALUES, chosen), VALUES[:, chosen])


@jax.jit
def doubled_where(needed):
    return selection.redo(lambda chunk: 2 * chunk, jnp.asarray(VALUES), needed, jnp.asarray(VALUES + 1), 32)


@pytest.mark.parametrize("count", [0, 1, 2, 32, 33, 77, 204, 205, 231, 256])
def test_redo_replaces_just_the_needed_frames(count):
    needed = np.random.default_rng(1).permutation(256) < count
    np.testing.assert_array_equal(doubled_where(needed), np.where(needed, 2 * VALUES, VALUES + 1))


@pytest.mark.parametrize("count", [0, 1, 64, 70])
def test_the_hosts_chunks_have_one_size_and_join_in_order(count):
    def play(indices):
        assert indices.shape == (32,)
        return VALUES[:, indices]

    np.testing.assert_array_equal(devices.in_chunks(play, count, 32, -1, workers=2), VALUES[:, :count])


def test_options_that_xla_refuses_are_logged(monkeypatch, caplog):
    assert compilation._options("cpu") == compilation._CPU_OPTIONS
    monkeypatch.setitem(compilation._CPU_OPTIONS, "xla_no_such_option", 1)
    assert compilation._options.__wrapped__("cpu") == {} and "xla_no_such_option" in caplog.text
