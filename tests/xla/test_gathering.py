import jax
import jax.numpy as jnp
import numpy as np
import pytest

from omamrc_jax._xla.gathering import over_flagged, take_frames


@jax.jit
def visits(flags):
    def visit(indices, carry):
        return carry[0].at[indices].set(True), carry[1] + 1

    return over_flagged(flags, 16, visit, (jnp.zeros(len(flags), bool), 0))


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 1])
def test_just_the_flagged_frames_are_visited_in_the_fewest_chunks(share):
    flags = np.random.default_rng(0).random(32 * 21) < share
    visited, chunks = visits(flags)
    assert (visited.tolist(), chunks) == (flags.tolist(), -(-flags.sum() // 16))


@pytest.mark.parametrize("middle", [(), (2, 3), (0,)])
def test_taking_frames_is_indexing(middle):
    array = np.random.default_rng(0).random((4, *middle, 5), np.float32)
    rows, frames = np.int32([3, 0, 3]), np.int32([4, 1, 0])
    expected = np.stack([array[row, ..., frame] for row, frame in zip(rows, frames, strict=True)], axis=-1)
    np.testing.assert_array_equal(take_frames(jnp.asarray(array), rows, frames), expected, strict=True)
