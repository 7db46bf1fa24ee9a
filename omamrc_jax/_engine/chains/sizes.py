"""The sizes of the kernels of chains, whose block is one step of some chains."""

from dataclasses import replace

from ..._xla import devices
from ..interface import Job, Workload
from ..sizes import (
    POINTS,
    SMALLEST_BLOCK,
    Sizes,
    divided_up,
    frames_between_waits,
    frames_within,
    power_of_two,
)

_ROOMS = (1, 4, 16, POINTS)  # for points; they are few, so that another sweep seldom compiles again
_SHORT_CHAIN = 32  # steps, which do not repay the calls for a narrow block
_CPU_STEPS = 128  # in one call
_CARD_STEPS = 32  # in one call, which plays them all, even past the end of the chains
_WAVE_FRAMES = 2**22  # for each thread, which take under a second
_FULL_CARD = 2**18  # chains at once, summed over the points: a thread for each on the largest cards
_MOST_SUMS_BYTES = 2**29  # of one dispatch
# The host watches the memories, and holds several copies of them.
_CPU_MEMORY_BYTES = 2**23  # of one dispatch
_CARD_MEMORY_BYTES = 2**27
_ALL_MEMORY_BYTES = 2**28  # of all threads


def _memory_bytes(workload: Workload) -> int:
    """Count the bytes in the memories of one chain at one point, or 1 if it has none."""
    return sum(4 * scorer.memory.words for scorer in workload.scorers if scorer.memory) or 1


def threads_for(workload: Workload, sizes: Sizes) -> int:
    """Count the dispatches that one process plays side by side."""
    fitting = _ALL_MEMORY_BYTES // (SMALLEST_BLOCK * _memory_bytes(workload))
    return 1 if sizes.is_wide else max(1, min(devices.threads(), fitting))


def dispatches_a_thread(workload: Workload, sizes: Sizes) -> int:
    """Count the dispatches that a thread takes before all wait for each other. Brief ones come several."""
    assert workload.chains
    chains = sizes.block * sizes.points
    most = min(_WAVE_FRAMES / workload.chains.shape.span, _CPU_MEMORY_BYTES / _memory_bytes(workload))
    return 1 if sizes.is_wide else power_of_two(most / chains, 1, 8)


def points_at_once(points: int, dispatches: int, threads: int) -> int:
    """Count the points of a batch. The threads share the points if the dispatches are too few for them."""
    return divided_up(points, divided_up(threads, dispatches))


def _most_chains(workload: Workload, sizes: Sizes) -> float:
    """Return the most chains that one device should take at once, summed over the points."""
    assert workload.chains
    scorers = workload.scorers
    words = sum(1 + len(workload.maxima) + 4 * scorer.float_features for scorer in scorers)
    limits = [
        _MOST_SUMS_BYTES / (4 * words * len(workload.chains.shape.segments)),
        (_CARD_MEMORY_BYTES if sizes.is_wide else _CPU_MEMORY_BYTES) / _memory_bytes(workload),
    ]
    if sizes.workspace:
        limits += [_FULL_CARD, frames_between_waits(workload)]
        limits += [
            frames_within(sizes.workspace, workload.sampler.size + scorer.tuning.largest_array)
            for scorer in scorers
            if scorer.memory
        ]
    return min(limits)


def chain_sizes(workload: Workload, sizes: Sizes, job: Job | None, processes: int, cards: int) -> Sizes:
    """Shape the kernels for a job of chains.

    Args:
        workload: What is played.
        sizes: Those that suit its independent frames, of which no more are kept at once.
        job: How much is played.
        processes: The processes that share the chains.
        cards: The devices of each process that share a dispatch.
    """
    assert workload.chains
    shape = workload.chains.shape
    is_short = shape.span <= _SHORT_CHAIN
    own_chains = divided_up(job.frames, shape.length * processes * cards) if job else SMALLEST_BLOCK
    if sizes.is_wide:
        steps = _CARD_STEPS // 4 if is_short else _CARD_STEPS
        block = power_of_two(2 * own_chains - 1, SMALLEST_BLOCK, sizes.frames // 8)
    else:
        steps = _SHORT_CHAIN if is_short else _CPU_STEPS
        block = sizes.block if is_short and workload.is_pure else SMALLEST_BLOCK

    dispatches = max(1, divided_up(own_chains, block))
    wanted = points_at_once(job.points if job else POINTS, dispatches, threads_for(workload, sizes))
    most = _most_chains(workload, sizes)
    room = next(room for room in _ROOMS if room >= min(wanted, POINTS))
    points = power_of_two(most / SMALLEST_BLOCK, 1, room)
    block = power_of_two(most / points, SMALLEST_BLOCK, block)
    return replace(sizes, block=block, blocks=max(1, min(sizes.frames // block, steps)), points=points)


def halved(sizes: Sizes) -> Sizes:
    """Return the sizes that need half the memory: first for fewer chains, and then for fewer steps."""
    smaller = sizes.halved()
    if sizes.block == SMALLEST_BLOCK:
        return smaller
    return replace(smaller, block=sizes.block // 2, blocks=sizes.blocks)
