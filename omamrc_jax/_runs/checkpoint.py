"""Resuming from a checkpoint, and refusing one that would mix two experiments."""

import signal
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import FrameType

from .._errors import InputError, warn
from .._files import PathLike, check_writable, discard_scratch_files, expanded, read_text
from .._results.identity import CONTENT, differences, joint_versions, warn_of_callbacks
from .._results.record import STRATEGY, Record
from .._results.result_json import parse_record
from .cluster import on_leader

_MAY_CHANGE = ("frames", "compare_to")
_TRACING = ("omamrc_jax", "jax")  # a function's fingerprint depends on these versions


def read_checkpoint(path: PathLike) -> Record | None:
    def read() -> str:
        check_writable(path)
        return read_text(path) if expanded(path).exists() else ""

    text = on_leader(read)
    return parse_record(text, path) if text else None


def _assumed_unit_power(saved: Record) -> bool:
    is_early = saved.versions.get("omamrc_jax", "").startswith(("0.1.", "0.2."))
    if not is_early or "channels" not in saved.fingerprints:
        return False
    is_told = any(cell.scenario.csi in ("noisy", "average") for cell in saved.cells)
    may_ask = any(name.startswith(STRATEGY) for name in saved.fingerprints)
    return is_told or may_ask


def resume(path: PathLike, saved: Record, fresh: Record, functions: Collection[str]) -> Record:
    """`fresh` with the counts of `saved`. `functions` names the fingerprints that are of Python functions."""
    if saved.merged_seeds:
        raise InputError(
            f"checkpoint: {path} is a merged result, which cannot be resumed; merge a new run into it"
        )
    changes, unknown = differences(saved, fresh, _MAY_CHANGE), []
    if any(saved.versions.get(name, "").split(", ")[-1] != fresh.versions[name] for name in _TRACING):
        unknown = [
            name for name in functions if name in saved.fingerprints and changes.pop(f"{CONTENT}{name}", "")
        ]
    if changes:
        raise InputError(f"checkpoint: {path} is from another scenario: {'; '.join(changes.values())}")
    for cell in replace(fresh, points=saved.points).cells:
        if (counted := max(cell.counts.frames)) > cell.scenario.frames:
            raise InputError(
                f"frames: {path} already holds {counted:,} frames a point, and cannot give fewer"
            )
    warn_of_callbacks(f"checkpoint: {path}", fresh)
    if _assumed_unit_power(saved):
        warn(
            f"checkpoint: {path} was begun before version 0.3, which told schedulers that channels have unit "
            "power; unless yours do, its counts are wrong, so start anew"
        )
    if unknown:
        warn(
            f"checkpoint: {path} is from another version of omamrc_jax or JAX, so the function in "
            f"{', '.join(unknown)} cannot be compared; it is taken to be the same"
        )
    return replace(fresh, points=saved.points, versions=joint_versions([saved.versions, fresh.versions]))


@contextmanager
def saved_on_sigterm(save: Callable[[], None]) -> Iterator[None]:
    """SIGTERM first saves, and then does what it would have done. Only the main thread can listen for it."""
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
