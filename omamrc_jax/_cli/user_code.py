"""The loader of `mine.py:name` in a flag, the one place where a user's file is run as code."""

import re
import sys
import traceback
import zlib
from collections.abc import Callable, Sequence
from functools import wraps
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, ClassVar

from .. import _names as names
from .._errors import InputError, first_line
from .._files import expanded
from .._schedulers.catalogue import BUILT_IN


class _FromSource(SourceFileLoader):
    """A loader that ignores bytecode, which may be that of a file that `cp -p` has replaced."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _Folder:
    """A folder of a user's files.

    One is open at a time, so each has its own `params` and the like.
    """

    _open: ClassVar["_Folder | None"] = None

    def __init__(self, path: Path) -> None:
        self._entries = [str(path)]  # of `sys.path`, with any that its files add
        self._others: list[str] = []  # the entries that are not its own
        self._modules: dict[str, ModuleType] = {}  # those found through its entries, while it is closed
        self._names: set[str] = set()
        self._files: dict[Path, ModuleType] = {}

    def open(self) -> None:
        """Make this folder's neighbours the ones that `import` finds."""
        if _Folder._open is self:
            return
        if _Folder._open:
            _Folder._open._close()
        _Folder._open = self
        self._others = list(sys.path)
        sys.path[:0] = self._entries
        sys.modules.update(self._modules)
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)

    def _own_entries(self) -> list[str]:
        return [entry for entry in sys.path if entry in self._entries or entry not in self._others]

    def _close(self) -> None:
        self._entries = self._own_entries()
        self._modules = {name: sys.modules.pop(name) for name in self._names if name in sys.modules}
        sys.path[:] = self._others
        sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        """Find a neighbour, or a module inside one, as Python's `sys.meta_path` asks."""
        package = name.rpartition(".")[0]
        if name in sys.stdlib_module_names:  # a neighbour named `random` must not break our own imports
            return PathFinder.find_spec(name, self._others)
        if package and package not in self._names:
            return None
        spec = PathFinder.find_spec(name, path or self._own_entries())
        if spec is None or (spec.origin is None and not package and PathFinder.find_spec(name, self._others)):
            return None  # a plain folder does not hide an installed package
        self._names.add(name)
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _FromSource(name, spec.loader.path)
        return spec

    def module(self, path: Path, typed: str) -> ModuleType:
        """Run the file once, and give its names."""
        if path in self._files:
            return self._files[path]
        name = f"omamrc_user_{path.stem}_{zlib.crc32(bytes(path)):x}"
        loader = _FromSource(name, str(path))
        spec = spec_from_file_location(name, path, loader=loader)
        if not (path.is_file() and spec):
            raise InputError(f"strategies: {typed}: no such file")
        module = sys.modules[name] = self._files[path] = module_from_spec(spec)
        self.open()
        try:
            loader.exec_module(module)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if Path(frame.filename) == path]
            place = f"{typed}, line {lines[-1]}" if lines else typed
            raise InputError(f"strategies: {place}: {type(error).__name__}: {first_line(error)}") from error
        return module

    def inside(self, function: Callable[..., object]) -> Callable[..., Any]:
        """Return `function` with this folder open at each call, for the imports in its body."""

        @wraps(function)
        def call(*arguments: object, **keywords: object) -> Any:
            self.open()
            return function(*arguments, **keywords)

        vars(call).update(is_protocol=names.is_protocol(function), protocol_memory=names.memory_of(function))
        return call


def _function(module: ModuleType, file: str, name: str, typed: str) -> Callable[..., Any]:
    functions = [
        each for each, value in vars(module).items() if callable(value) and not isinstance(value, type)
    ]
    if name not in functions:
        advice = names.nearest(name, functions) if functions else "it defines none"
        raise InputError(f"strategies: {typed} names no function; write {file}:NAME, and {advice}")
    return getattr(module, name)


def names_code(strategies: str | None) -> bool:
    """Say whether the flag `--strategies` names a Python file."""
    return any(re.fullmatch(names.PYTHON_FILE, item.strip()) for item in (strategies or "").split(","))


def function_or_name(argument: str, item: str | None) -> Callable[..., Any] | str | None:
    """Return the function that `file.py:name` stands for, and any other item as it is."""
    if not names_code(item):
        return item
    try:
        [(_, function)] = with_functions(item or "")
    except ValueError as error:
        raise InputError(f"{argument}: {str(error).removeprefix('strategies: ')}") from None
    return function


def with_functions(strategies: str) -> list[Any]:
    """Return the items of `--strategies`, with a name and a function in place of each `file.py:name`."""
    items = [item.strip() for item in strategies.split(",") if item.strip()]
    parts = {item: found.groups("") for item in items if (found := re.fullmatch(names.PYTHON_FILE, item))}
    paths = {item: expanded(file).resolve() for item, (file, _) in parts.items()}
    folders = {path.parent: _Folder(path.parent) for path in paths.values()}
    labels = [parts[item][1] if item in parts else names.match(item, BUILT_IN) for item in items]

    def loaded(item: str) -> str | tuple[str, Callable[..., Any]]:
        if item not in parts:
            return names.tidy(item)
        file, name = parts[item]
        folder = folders[paths[item].parent]
        function = _function(folder.module(paths[item], file), file, name, item)
        is_ours = getattr(function, "__module__", "").startswith("omamrc_jax._schedulers")
        # Where two share a name, each is known by its file too.
        label = name if labels.count(name) == 1 else item
        return label, function if len(folders) == 1 or is_ours else folder.inside(function)

    return list(map(loaded, items))
