"""Stopping a command at once, whatever it is computing.

The work runs in a thread while the main thread watches for signals. An exception raised straight
from a signal handler would wait for XLA to return, and could be swallowed by an import.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from math import inf
from typing import NoReturn, TypeVar

from .._files import discard_scratch_files

Value = TypeVar("Value")

_received: list[int] = []


class Stopped(BaseException):
    """Ctrl-C or SIGTERM, with the exit status that shells give them."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


def watch_signals() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _frame: _received.append(received))


def in_background(work: Callable[[], Value], seconds: float = inf) -> Value:
    """Return the result of `work`. A signal raises `Stopped`, and the end of the time `TimeoutError`."""
    future: Future[Value] = Future()
    deadline = time.monotonic() + seconds

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not (future.done() or _received or time.monotonic() > deadline):
        wait([future], timeout=0.05)
    if _received:
        raise Stopped(_received[0])
    return future.result(timeout=0)


def exit_now(status: int) -> NoReturn:
    """Leave without waiting for the threads that are still computing."""
    discard_scratch_files()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):
            stream.flush()
    os._exit(status)
