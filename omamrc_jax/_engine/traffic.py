"""Estimates of the bytes that an accelerator moves, which set its speed.

The estimates are fitted to the compiler's counts (benchmarks/gpu.py). They size the work, and choose how
it is compiled. No clock has a say, so the same job on the same kind of card runs the same kernels.
"""

from collections.abc import Sequence

from .interface import Scorer

_BYTES_OF_ANY_FRAME = 1500  # and then about one for each operation
_WORTH_GATHERING = 5000  # operations a frame; also about the most that can be fused
_FUSED_SHARE = 0.1  # of the bytes of an unfused frame
_UNSURE_SHARE = 0.25  # of the frames, after a shortcut
_SECONDS_TO_FUSE = 20  # of compiling a run's kernels side by side


def stage_bytes(operations: int, fuses: bool = False) -> float:
    """Estimate the bytes that a frame of so many operations reads and writes."""
    return (_BYTES_OF_ANY_FRAME + operations) * (_FUSED_SHARE if fuses and _is_cheap(operations) else 1)


def _is_cheap(operations: int) -> bool:
    return operations < _WORTH_GATHERING


def is_worth_gathering(scorer: Scorer) -> bool:
    """Say whether a frame costs much more than finding it and copying its draws."""
    return not _is_cheap(scorer.tuning.operations)


def frame_bytes(scorer: Scorer, gathers: bool, fuses: bool) -> float:
    """Estimate the mean bytes of one frame at one point."""
    if not gathers or not scorer.tuning.shortcuts:
        return stage_bytes(scorer.tuning.operations, fuses)
    return stage_bytes(scorer.tuning.shortcuts[0].operations, fuses) + _UNSURE_SHARE * stage_bytes(
        scorer.tuning.operations
    )


def repays_fusion(scorers: Sequence[Scorer], frames: float, bytes_a_second: float) -> bool:
    """Say whether fusing saves more time than it takes to compile, for `frames` summed over the points."""
    saved = sum(
        frame_bytes(scorer, is_worth_gathering(scorer), False)
        - frame_bytes(scorer, is_worth_gathering(scorer), True)
        for scorer in scorers
    )
    return frames * saved > _SECONDS_TO_FUSE * bytes_a_second
