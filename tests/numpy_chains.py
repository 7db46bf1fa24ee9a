"""Chains that NumPy plays, and their measures as a run on one link would give them."""

import numpy as np
from support import ONE_LINK

import omamrc_jax as omamrc
from omamrc_jax._results.measures import Features, Measures
from omamrc_jax._statistics.chains import ChainTally
from omamrc_jax._statistics.counts import Traits
from omamrc_jax._statistics.segments import Segments


def segments(steps, shape):
    """The sums and the extrema of what `steps` yields: each scheme's outage, and an extra."""
    sums, extrema = [], []
    for segment in shape.segments:
        total, greatest = 0, -np.inf
        for _, step in zip(segment, steps, strict=False):
            total = total + np.array(step, float)
            greatest = np.maximum(greatest, [-step[-1].min(axis=-1), step[-1].max(axis=-1)])
        sums.append(total)
        extrema.append(greatest)
    return np.array(sums), np.array(extrema)


def measured(steps, has_memory=True, **keys):
    """Each scheme's measures. A step is of shape (runs, chains), and each run gives a row."""
    features = Features.of(omamrc.Scenario(**ONE_LINK, frames=10**9, **keys))
    sums, extrema = segments(steps, features.chain_shape)
    *outages, extra = sums.swapaxes(0, 1)
    whole = np.stack([each for lost in outages for each in (0 * lost, lost, lost)], axis=2).astype(np.int32)
    chains = Segments(features.chain_shape, whole, extra[:, :, None])
    tally = ChainTally.of(chains, extrema.swapaxes(1, 2)[..., None], tested=chains)
    features = features._replace(float_features=(("extra",), ()), traits=(Traits(has_memory=has_memory),) * 2)
    runs = extra.shape[1]
    return [Measures(tally, features, at, np.ones((runs, 1)), np.ones(runs)) for at in range(len(outages))]


def covers(estimate, truth):
    return (estimate.low <= truth) & (truth <= estimate.high)


def queue(load, size):
    """A queue that a frame serves with the chance 1/2, and that starts empty."""
    generator = np.random.default_rng(1)
    length = np.zeros(size, np.int32)
    while True:
        served, arrival = generator.random((2, *size), np.float32)
        length = np.maximum(length - (served < 0.5), 0) + (arrival < load / 2)
        yield served >= 0.5, length


def queues_mean(load):
    """By the balance of that birth-and-death chain."""
    return load * (2 - load) / (2 * (1 - load))
