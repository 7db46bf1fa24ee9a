"""The check of a device: its tasks, its verdicts and its lines."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .._errors import InputError, parsed
from .._names import resolve
from .kinds import KINDS

_SECONDS = 300  # for all kinds
_LEAST_SECONDS = 20  # that each kind gets, however long the others took
_SETTINGS = ("JAX_", "XLA_", "OMAMRC_", "CUDA_VISIBLE_DEVICES", "NVIDIA_TF32_OVERRIDE")
_PLAIN_ON_THE_CPU = {"JAX_PLATFORMS": "cpu", "JAX_PLATFORM_NAME": "", "OMAMRC_PROGRAM": "plain"}
_SHOWN_LINES = 12  # of a process's own messages

Reply = dict[str, Any]

_workers: list[subprocess.Popen[bytes]] = []


class _Failure(Exception):
    """A task that gave no reply, or a wrong one. The first line says why, and any others are details."""


@contextmanager
def _started(
    task: Sequence[str], notes: list[str], variables: Mapping[str, str] = {}
) -> Iterator[Callable[[float], Reply]]:
    """Start a worker, and yield a function that waits for its reply until a deadline.

    What it has written to stderr, such as any fallback, goes to `notes`.
    """
    command = [sys.executable, "-P", "-X", "faulthandler", "-m", f"{__package__}.worker", *task]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), **variables}
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
        ) as process,
    ):

        def reply(deadline: float) -> Reply:
            try:
                printed, _ = process.communicate(timeout=deadline - time.monotonic())
            except subprocess.TimeoutExpired:
                raise _Failure("ran out of time; if this machine is slow, try this kind alone") from None
            finally:
                errors.seek(0)
                lines = [line.rstrip() for line in errors if line.strip()]
                notes.extend(lines[-_SHOWN_LINES:])
            if process.returncode < 0:
                raise _Failure(f"crashed with {signal.Signals(-process.returncode).name}")
            if process.returncode:
                raise _Failure("stopped with an error")
            return json.loads(printed.splitlines()[-1])

        _workers.append(process)
        try:
            yield reply
        finally:
            process.kill()


def stop_workers() -> None:
    """End any worker that still runs, or it would keep its card after Ctrl-C."""
    for process in _workers:
        process.kill()


def _differences(found: Mapping[str, list[float]], expected: Mapping[str, list[float]]) -> list[str]:
    """List the numbers that rounding does not explain. NaN is among them."""
    return [
        f"{name} is {found[name][0]:.6g}, and should be {value:.6g}"
        for name, (value, tolerance) in expected.items()
        if not abs(found[name][0] - value) <= tolerance
    ]


def _verdict(kind: str, deadline: float, notes: list[str]) -> str:
    """Play one kind on both sides at once, and describe it if they agree."""
    plain_notes: list[str] = []
    with (
        _started(["time", kind], notes) as on_device,
        _started(["play", kind], plain_notes, _PLAIN_ON_THE_CPU) as on_cpu,
    ):
        try:
            expected = on_cpu(deadline)["numbers"]
        except _Failure as failure:
            notes += plain_notes
            raise _Failure(f"the plain program on the CPU {failure}") from None
        found = on_device(deadline)
    if wrong := _differences(found["numbers"], expected):
        notes += wrong[:3]
        raise _Failure(f"{len(wrong):,} of {len(expected):,} numbers differ from the plain program's")
    return f"ok      {found['speed']:.1e} frames/s, after {found['seconds']:.0f} s to compile and play"


def _described(say: Callable[[str], object]) -> Reply:
    """Print the device, the software and the settings. The reply is empty if JAX does not start."""
    notes: list[str] = []
    try:
        with _started(["describe"], notes) as reply:
            found = reply(time.monotonic() + _SECONDS / 5)
    except _Failure as failure:
        say(f"device: FAILED: JAX {failure}")
        found = {}
    if "refusal" in found:
        raise InputError(found["refusal"])
    settings = [f"{name}={value}" for name, value in sorted(os.environ.items()) if name.startswith(_SETTINGS)]
    for name, value in (found | {"settings": " ".join(settings) or "none"}).items():
        say(f"{name}: {value}")
    for note in notes:
        say(f"    {note}")
    return found


def check_device(kinds: Sequence[str], say: Callable[[str], object]) -> bool:
    """Check these `kinds` of work, or else all, and say whether all agree. `say` gets each line."""
    end = time.monotonic() + _SECONDS
    chosen = list(dict.fromkeys(parsed("kind", resolve, each, list(KINDS)) for each in kinds) or KINDS)
    if not (description := _described(say)):
        return False
    say("")
    failed = []
    for at, kind in enumerate(chosen):
        later = _LEAST_SECONDS * len(chosen[at + 1 :])
        notes: list[str] = []
        try:
            verdict = _verdict(kind, max(end - later, time.monotonic() + _LEAST_SECONDS), notes)
        except _Failure as failure:
            verdict = f"FAILED  {failure}"
            failed.append(kind)
        say("\n    ".join([f"{kind:<12} {verdict}", *notes]))
    say("")
    if failed:
        say(f"Do not trust this device for: {', '.join(failed)}. Please put all these lines in a bug report.")
    else:
        say("Every kind that was tried agrees with the plain program on the CPU.")
    if description["device"].startswith("cpu"):
        say('JAX found no GPU, so none was checked. If you have one, run: pip install ".[cuda]"')
    return not failed
