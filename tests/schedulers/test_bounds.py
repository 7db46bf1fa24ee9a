"""The bounds that spare the search, against every schedule of the literal reference."""

import jax
import numpy as np
import pytest
from literal import Frame
from support import members, random_channels

import omamrc_jax as omamrc
from omamrc_jax._model.frame import play_frame
from omamrc_jax._schedulers import bounds


@pytest.mark.parametrize("grid", [False, True])
def test_no_schedule_beats_a_bound(grid):
    def bounded(information):
        start = omamrc.start(information, [1, 1.5])
        final = play_frame(start, bounds.greedy)
        return bounds.soonest(start), bounds.is_optimal(start, final), final.rounds, final.decoded

    channels = random_channels(4, 120, 2, 1, grid=grid)
    soonest, is_optimal, rounds, decoded = jax.device_get(jax.jit(jax.vmap(bounded))(channels))
    tight = 0
    for at, channel in enumerate(channels):
        frames = [Frame.start(channel, [1, 1.5], 0.5, limit) for limit in range(4)]
        reached = [frozenset().union(*(end.held[-1] for end in frame.endings())) for frame in frames]
        fewest = [sum(source not in sources for sources in reached) for source in range(2)]
        assert (soonest[at] <= fewest).all()
        tight += soonest[at].tolist() == fewest
        best = {(len(end.sent), end.held[-1]) for end in frames[-1].optimal_endings()}
        assert not is_optimal[at] or best == {(rounds[at], members(decoded[at]))}
    assert tight > len(channels) / 2 and 0.5 < np.mean(is_optimal) < 1
