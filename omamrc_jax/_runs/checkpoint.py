"""Resuming from a checkpoint, unless that would mix two experiments."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import FrameType

from .._errors import InputError, warn
from .._files import PathLike, check_writable, discard_scratch_files, expanded, read_text
from .._results.formats.result_json import parse_json, parse_record
from .._results.identity import (
    differences,
    incomparable,
    joint_versions,
    warn_of_callbacks,
    warn_of_incomparable,
)
from .._results.record import STRATEGY, Record
from .._scenario.chains import counted_frames
from .._statistics.counts import PointCounts
from .cluster import on_leader

_MAY_CHANGE = ("frames", "compare_to")


def read_checkpoint(path: PathLike) -> Record | None:
    def read() -> str:
        check_writable(path)
        return read_text(path) if expanded(path).exists() else ""

    text = on_leader(read)
    return parse_record(parse_json(text, path), path) if text else None


def _assumed_unit_power(saved: Record) -> bool:
    is_early = saved.versions.get("omamrc_jax", "").startswith(("0.1.", "0.2."))
    if not is_early or "channels" not in saved.fingerprints:
        return False
    is_told = any(point.scenario.csi in ("noisy", "average") for point in saved.grid)
    may_ask = any(name.startswith(STRATEGY) for name in saved.fingerprints)
    return is_told or may_ask


def resume(path: PathLike, saved: Record, fresh: Record, blanks: Sequence[PointCounts]) -> Record:
    """Return `fresh` with the counts of `saved`. `blanks` says what the run measures at each point."""
    if saved.merged_seeds:
        raise InputError(
            f"checkpoint: {path} is a merged result, which cannot be resumed; merge a new run into it"
        )
    if saved.is_history:
        raise InputError(f"checkpoint: {path} is a history, which cannot be resumed; give the result itself")
    if changes := differences(saved, fresh, _MAY_CHANGE):
        raise InputError(f"checkpoint: {path} is from another scenario: {'; '.join(changes)}")
    for point in replace(fresh, points=saved.points).grid:
        if (counted := max(point.counts.frames)) > counted_frames(point.scenario):
            raise InputError(
                f"frames: {path} already holds {counted:,} frames a point, and cannot give fewer"
            )
    warn_of_callbacks(f"checkpoint: {path}", fresh)
    if _assumed_unit_power(saved):
        warn(
            f"checkpoint: {path} was begun before version 0.3, which told schedulers that channels have unit "
            "power; unless yours do, its counts are wrong, so start anew"
        )
    warn_of_incomparable(f"checkpoint: {path}", incomparable(saved, fresh))
    pairs = list(zip(saved.points, blanks, strict=False))
    for counts, blank in pairs:
        if list(map(sorted, counts.float_features)) != list(map(sorted, blank.float_features)):
            raise InputError(
                f"checkpoint: {path} is from another scenario: a protocol measures "
                f"{counts.float_features} there and {blank.float_features} here"
            )
    if derived := saved.derived_columns:
        warn(f"checkpoint: {path}: the derived columns {', '.join(derived)} are left out; call derive again")
    points = tuple(point.aligned_with(blank) for point, blank in pairs)
    return replace(fresh, points=points, versions=joint_versions([saved.versions, fresh.versions]))


@contextmanager
def saved_on_sigterm(save: Callable[[], None]) -> Iterator[None]:
    """Make SIGTERM save first, and then do what it would have done. It works in the main thread."""
    before = signal.getsignal(signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread() or before in (None, signal.SIG_IGN):
        yield
        return

    def handle(number: int, frame: FrameType | None) -> None:
        save()
        if callable(before):
            before(number, frame)
        else:
            discard_scratch_files()
            signal.signal(number, before)
            signal.raise_signal(number)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
