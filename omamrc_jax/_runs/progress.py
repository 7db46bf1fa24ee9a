"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm

from .._xla import devices


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def progress_bar(shown: bool, description: str, total: int | None, **options: object) -> Any:
    """Return a bar that shows on stderr if that is a terminal, or in a notebook, where it stays."""
    if not (shown and devices.is_leader()):
        options |= {"disable": True}
    elif _in_notebook():
        options |= {"file": sys.stdout, "ncols": 90}
    else:
        options |= {"disable": None, "leave": False, "dynamic_ncols": True}
    return tqdm(desc=description, total=total, **options)
