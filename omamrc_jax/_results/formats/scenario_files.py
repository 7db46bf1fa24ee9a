"""Scenarios in TOML files, and in the results that record them."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from ..._errors import InputError, warn
from ..._files import PathLike, check_names, check_version, check_writable, expanded, read_text, replacing
from ..._scenario.corrections import as_toml_line
from ..._scenario.keys import NEWER_KEYS, given_keys
from ..._scenario.scenario import (
    Scenario,
    check_is_single,
    has_law_tables,
    has_newer_keys,
    overridden,
    python_only,
    to_json,
    with_texts_changed,
)
from ..._scenario.spelling import standard_keys
from .result_json import parse_document, parse_json

FORMAT_VERSION = 3

_DATA_FILES = (".npz", ".npy", ".mat")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u201c": '"', "\u201d": '"'})


def _parse_toml(text: str, path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = text.translate(_TYPOGRAPHY)  # perhaps pasted from a PDF
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.rstrip("\n").split("\n")[int(place[1]) - 1 if place else -1 :] or [""]
        if lines[0].strip() == "---":  # YAML's first line
            lines = [line for line in lines[1:] if line.strip()] or lines
        typed = lines[0].strip()
        meant = as_toml_line(lines)
        advice = f"; write: {meant}" if meant and meant != typed else ""
        if '"' in advice and not re.search("[\"']", typed):
            advice = f"; text and ranges need quotes{advice}"
        raise InputError(f"{path}: not valid TOML: {error}: {typed[:60]!r}{advice}") from None


def _with_files(keys: Mapping[str, Any], locate: Callable[[str], str]) -> Any:
    """Return `keys` with the name of each policy or file of channels in them changed by `locate`."""
    return with_texts_changed(keys, lambda text: locate(text) if text.lower().endswith(_DATA_FILES) else text)


def _with_nones_spelt(value: object) -> Any:
    """Write each None as text, since TOML has no such value."""
    if isinstance(value, Mapping):
        return {name: _with_nones_spelt(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_nones_spelt, value))
    return "none" if value is None else value


def _check_given_again(path: PathLike, keys: Mapping[str, Any], overrides: Mapping[str, object]) -> None:
    for key in (key for key in python_only(keys) if key not in overrides):
        raise InputError(f"{key}: {path} was made with a Python function or array, so give this key again")


def load_scenario(path: PathLike, /, **overrides: object) -> Scenario:
    """Read a scenario.

    Args:
        path: A TOML scenario, or a JSON result, whose scenario is then taken.
        **overrides: Keys that override those of the file, as flags do. The file's `parameters` and tables
            of links keep the parts that these do not name.

    Returns:
        The checked scenario.

    Raises:
        InputError: If the file cannot be read, or a key or a value is wrong.

    Examples:
        >>> omamrc.save_scenario(omamrc.Scenario(relays=2), "mine.toml")
        >>> omamrc.load_scenario("mine.toml", seed=7)
        Scenario(relays=2, seed=7)
    """
    text = read_text(path)
    overrides = standard_keys(overrides)
    if Path(path).suffix.lower() == ".json":
        document = parse_document(parse_json(text, path), path)
        keys = document.given_keys
        _check_given_again(path, keys, overrides)
        if document.merged_seeds:
            warn(f"{path} pools {len(document.merged_seeds)} seeds; a single run draws other channels")
    else:
        keys = _parse_toml(text, path)
        check_version(path, keys.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
        check_names(text, path, keys)
        _check_given_again(path, keys, overrides)
        if all(value == {} for value in keys.values()):
            warn(f"{path}: sets no key, so the defaults are used")

    def locate(name: str) -> str:
        """Look for a file next to the scenario file, and else in the working folder."""
        neighbour = expanded(path).parent / name
        return os.fspath(neighbour) if neighbour.is_file() else name

    return overridden(_with_files(keys, locate), overrides)


def save_scenario(scenario: Scenario, path: PathLike) -> None:
    """Write the keys that a scenario sets, for `load_scenario` and `omamrc run` to read.

    Args:
        scenario: The scenario.
        path: A `.toml` file.

    Raises:
        InputError: If the file cannot be written, or a key holds a Python function or array.

    Examples:
        >>> omamrc.save_scenario(omamrc.Scenario(relays=2), "mine.toml")
    """
    check_is_single(scenario)
    check_writable(path, (".toml",))
    for key in python_only(to_json(given_keys(scenario))):
        raise InputError(f"{key}: a scenario file cannot hold a Python function or array")
    write_scenario(scenario, path)


def _oldest_version(scenario: Scenario, written: Mapping[str, object]) -> int:
    """Return the first version of the format that can hold a scenario, so that older releases read it too."""
    if has_law_tables(scenario):
        return 3
    return 2 if has_newer_keys(scenario) or not written.keys().isdisjoint(NEWER_KEYS) else 1


def write_scenario(scenario: Scenario, path: PathLike) -> None:
    """Write a scenario. A function leaves only its name, so its key must be given again with the file."""
    keys = {key: value for key, value in to_json(given_keys(scenario)).items() if value is not None}
    if all(name == strategy for name, strategy in keys.get("strategies", {"": None}).items()):
        keys["strategies"] = list(keys["strategies"])
    keys = _with_nones_spelt(keys)
    keys = _with_files(keys, lambda name: os.path.abspath(expanded(name)))
    with replacing(path) as stream:
        tomli_w.dump({"format_version": _oldest_version(scenario, keys)} | keys, stream)
