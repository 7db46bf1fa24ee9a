"""A JAX simulator of cooperative HARQ scheduling in multi-source multi-relay networks."""

import lazy_loader as _lazy_loader

from . import _source  # noqa: F401  (it notes the package's files before any other is loaded)
from ._forks import watch_forks as _watch_forks

__version__ = "0.8.0"

# Each name is loaded on first use, so that `omamrc --help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_watch_forks()
