"""`--strategies mine.py:name`: the one place where a file of the user's is run as code."""

import re
import sys
import traceback
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from .. import _names as names
from .._errors import InputError, first_line
from .._files import expanded


@cache
def _module(file: str) -> Any:
    path = expanded(file).resolve()
    spec = spec_from_file_location(f"omamrc_user_{path.stem}", path)
    if not (path.is_file() and spec and spec.loader):
        raise InputError(f"strategies: {file}: no such file")
    module = sys.modules[spec.name] = module_from_spec(spec)
    sys.path.append(str(path.parent))  # so that it finds its neighbours
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        lines = [
            each.lineno for each in traceback.extract_tb(error.__traceback__) if Path(each.filename) == path
        ]
        place = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"strategies: {place}: {type(error).__name__}: {first_line(error)}") from error
    return module


def _loaded(item: str) -> Any:
    if not (found := re.fullmatch(names.PYTHON_FILE, item.strip())):
        return names.tidy(item)
    file, name = found.groups("")
    module = _module(file)
    functions = [
        each for each, value in vars(module).items() if callable(value) and not isinstance(value, type)
    ]
    if name not in functions:
        advice = names.nearest(name, functions) if functions else "it defines none"
        raise InputError(f"strategies: {item.strip()} names no function; write {file}:NAME, and {advice}")
    return name, getattr(module, name)


def names_code(strategies: str | None) -> bool:
    return any(re.fullmatch(names.PYTHON_FILE, item.strip()) for item in (strategies or "").split(","))


def with_functions(strategies: str) -> list[Any]:
    return [_loaded(item) for item in strategies.split(",") if item.strip()]
