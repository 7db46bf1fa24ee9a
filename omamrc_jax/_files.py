"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import errno
import os
import re
import secrets
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO, TypeAlias

from ._errors import InputError, warn

PathLike: TypeAlias = str | os.PathLike[str]

FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_RETRY_SECONDS = (0.1, 0.2, 0.4, 0.8)

_scratch_files: set[Path] = set()
_diverted: dict[str, Path] = {}  # where each locked file's content went instead


def _discard(scratch: Path) -> None:
    with suppress(OSError):
        scratch.unlink()
    _scratch_files.discard(scratch)


def discard_scratch_files() -> None:
    """Delete the unfinished files of a process that is about to exit in the middle of a write."""
    for scratch in list(_scratch_files):
        _discard(scratch)


def expanded(path: PathLike) -> Path:
    """Read `~` as the home folder. A name such as `~tmp.csv`, where no such user exists, stays as it is."""
    return Path(os.path.expanduser(path))


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()


def read_bytes(path: PathLike) -> bytes:
    try:
        return expanded(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {_cause(error)}") from None


class _Guessed(str):
    """Text that was not Unicode, and that was read as Western European."""


def check_names(text: str, path: PathLike, names: object) -> None:
    """Warn if any of the `names` taken from `text` depends on a code page that was only guessed."""
    if isinstance(text, _Guessed) and (doubtful := re.search(r"\w*[^\0-\x7f]+\w*", str(names))):
        warn(f"{path}: is not UTF-8, so {doubtful[0]!r} is a guess (Windows-1252); save the file as UTF-8")


def read_text(path: PathLike) -> str:
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
        kind = str
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        kind = _Guessed
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return kind(text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"))


@contextmanager
def _beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """Return the real target and a scratch name next to it, which is gone afterwards."""
    target = Path(os.path.realpath(expanded(path)))
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    _scratch_files.add(scratch)
    try:
        yield target, scratch
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_cause(error)}") from None
    finally:
        _discard(scratch)


@contextmanager
def replacing(path: PathLike, *, or_beside: bool = True) -> Iterator[BinaryIO]:
    """Return a stream whose content takes the place of `path` only once it is safely on disk.

    If another program holds `path`, as Excel does on Windows, the content goes beside it, with a warning.
    """
    with _beside(path) as (target, scratch):
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            scratch.chmod(target.stat().st_mode)
        _diverted.pop(os.fspath(path), None)
        for pause in (*_RETRY_SECONDS, 0):
            try:
                os.replace(scratch, target)
                return
            except OSError as error:
                if not (
                    isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)
                ) or not (pause or or_beside):
                    raise
            time.sleep(pause)
        spare = next(
            name for number in count(1) if not (name := target.with_stem(f"{target.stem}.{number}")).exists()
        )
        os.replace(scratch, spare)
        _diverted[os.fspath(path)] = spare
        warn(f"{path}: is locked, perhaps open in another program, so {spare} was written in its place")


def written_as(path: PathLike) -> PathLike:
    return _diverted.get(os.fspath(path), path)


def check_writable(path: PathLike, suffixes: Collection[str] = ()) -> None:
    """Fail now, before any work, if `path` has the wrong ending or could not be written."""
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    with _beside(path) as (target, scratch):
        if not target.parent.is_dir():
            raise InputError(f"{path}: cannot be written: the folder {Path(path).parent} does not exist")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(f"{path}: cannot be written: it is a folder, a device or read-only")
        scratch.write_bytes(b"\0")


def make_folder(path: Path) -> None:
    try:
        expanded(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder: {_cause(error)}") from None


def check_version(path: PathLike, found: object, newest: int) -> None:
    if isinstance(found, bool | str):
        raise InputError(f"{path}: format_version: expected a whole number without quotes, got {found!r}")
    if found not in range(1, newest + 1):
        raise InputError(
            f"{path}: has format version {found!r}, and this release reads up to {newest}; upgrade omamrc_jax"
        )
