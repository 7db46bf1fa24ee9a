"""Printing that never stops a command from writing its files."""

import errno
import os
import sys
from contextlib import suppress

import click

failures: list[OSError] = []  # of prints to stdout that someone was waiting for


def tolerate_any_character() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


def say(message: object, *, err: bool = False) -> None:
    try:
        click.echo(message, err=err)
    except OSError as error:
        if not err and error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' closed pipe
            failures.append(error)
        os.dup2(os.open(os.devnull, os.O_WRONLY), (sys.stderr if err else sys.stdout).fileno())


def is_watched() -> bool:
    return bool(sys.stderr) and sys.stderr.isatty()


def one_line(kind: str, message: object) -> None:
    start = "\r\x1b[K" if is_watched() else ""  # over any progress bar
    say(f"{start}{kind}: {' '.join(str(message).splitlines())}", err=True)
