"""Whether the package's files are provably the code that this process has loaded.

The package imports this module before any other, so the first look at the files comes before they load.
"""

import hashlib
import sys
from contextlib import suppress
from functools import cache
from importlib.machinery import SourceFileLoader
from importlib.util import cache_from_source
from pathlib import Path

_PACKAGE = Path(__file__).parent


def _stamps() -> dict[Path, tuple[int, int, int]]:
    """Return the size and times of each module's file. Any write changes them, even one that is undone."""
    stamps = {}
    for path in sorted(_PACKAGE.rglob("*.py")):
        if path.stem.isidentifier():  # an editor's lock file is no module
            with suppress(OSError):
                status = path.stat()
                stamps[path] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return stamps


# A reload of this module must not forget what the other modules were loaded from.
_AT_IMPORT: dict[Path, tuple[int, int, int]] = globals().get("_AT_IMPORT") or _stamps()


@cache
def _has_stale_bytecode(path: Path) -> bool:
    """Say whether Python would run other code than the file's, as it may after `cp -p`."""
    bytecode = Path(cache_from_source(str(path)))
    if not bytecode.exists() or bytecode.stat().st_mtime_ns >= path.stat().st_ctime_ns:
        return False
    loader = SourceFileLoader(path.stem, str(path))
    return loader.get_code(path.stem) != loader.source_to_code(path.read_bytes(), str(path))


@cache
def _digest() -> str:
    digest = hashlib.sha256()
    for path in _AT_IMPORT:
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def loaded_source_digest() -> str | None:
    """Return a digest of the package's source, or None unless that source is surely what was loaded."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(f"{__package__}.")]
    loaded = {Path(file) for module in modules if (file := getattr(module, "__file__", None))}
    try:
        digest = _digest()
        is_sure = _stamps() == _AT_IMPORT and loaded <= _AT_IMPORT.keys()
        return digest if is_sure and not any(map(_has_stale_bytecode, loaded)) else None
    except (OSError, SyntaxError):
        return None
