"""This package simulates cooperative HARQ scheduling in multi-source multi-relay networks, with JAX."""

import re
from importlib import import_module
from pkgutil import get_data

from . import _source  # noqa: F401  (it notes the package's files before any other is loaded)
from ._forks import watch_forks as _watch_forks

__version__ = "0.5.0"

# Each name is loaded on first use, so that `omamrc --help` does not wait for JAX.
_STUB = (get_data(__name__, "__init__.pyi") or b"").decode()
_MODULES = {name: module for module, name in re.findall(r"^from (\S+) import (\w+)", _STUB, re.MULTILINE)}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__


_watch_forks()
