"""Stopping a command at once, whatever it is computing."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NoReturn, TypeVar

Value = TypeVar("Value")


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM, with the exit status that shells give them."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


def raise_on_signals() -> None:
    def stop(number: int, _frame: object) -> None:
        # A launcher may pass the same signal on again, which must not cut the saving short.
        signal.signal(number, signal.SIG_IGN)
        raise Stopped(number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)


def in_background(work: Callable[[], Value]) -> Value:
    """Python handles signals in the main thread only, and not while that is inside XLA."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def exit_now(status: int) -> NoReturn:
    """Leave without waiting for the threads that are still computing."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
