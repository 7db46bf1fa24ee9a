"""Detection of a fork.

JAX's threads do not survive one, and the child would wait for them for ever.
"""

import os
import sys

from ._errors import InputError

_orphaned = False


def _note_fork() -> None:
    global _orphaned
    # JAX has no public way to ask whether it has started without starting it.
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _orphaned = bool(has_started)


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def is_forked() -> bool:
    return _orphaned


def check_not_forked() -> None:
    if _orphaned:
        raise InputError(
            "multiprocessing: JAX cannot run in a process forked after it started; "
            'use multiprocessing.get_context("spawn"). One simulate already uses every core'
        )
