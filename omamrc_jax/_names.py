"""Names as people type them, and the ones that they meant.

Faults raise `ValueError`.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any

MODULATIONS = ("gaussian", "bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam")
MODULATION_ALIASES = {"4qam": "qpsk", "4psk": "qpsk", "2psk": "bpsk"}
PYTHON_FILE = r"(.+\.py)(?::(.*))?"

_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | {"\u221e": "inf"})
_LIKELY = 0.8


def tidy(text: str) -> str:
    """Undo what a PDF or a word processor does to minus signs, digits and spaces."""
    # Superscripts stay, so that 10⁶ is refused and not read as 106.
    plain = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return "".join(plain).translate(_DASHES).replace("\u200b", "").strip()


def brief(value: object) -> str:
    """Show a value for a message, on one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:44]}..{text[-14:]}"


@lru_cache(maxsize=1024)  # a grid or a design makes thousands of scenarios
def _squeezed(text: str) -> str:
    squeezed = re.sub(r"[\s_-]", "", tidy(text).casefold())
    return re.sub(r"^(qam|psk)(\d+)$", r"\2\1", squeezed)


def nearest(text: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name. Another number makes another name, not a typo."""
    by_spelling = {_squeezed(option): option for option in known}
    typed = _squeezed(text)
    digits = re.findall(r"\d+", typed)
    alike = [option for option in by_spelling if not digits or re.findall(r"\d+", option) in (digits, [])]
    close = difflib.get_close_matches(typed, alike, n=1, cutoff=_LIKELY)
    started = [option for option in alike if len(typed) >= 3 and option.startswith(typed)]
    likely = started if len(started) == 1 else close
    return (
        f"did you mean {by_spelling[likely[0]]}?"
        if likely
        else f"choose from {', '.join(by_spelling.values())}"
    )


def match(text: str, known: Iterable[str], aliases: Mapping[str, str] | None = None) -> str | None:
    """Return the known name that `text` spells, whatever its case, spaces, hyphens and underscores."""
    spellings = {option: option for option in known} | dict(aliases or {})
    if text in spellings:
        return spellings[text]
    return next((meant for option, meant in spellings.items() if _squeezed(option) == _squeezed(text)), None)


def resolve(value: object, known: Iterable[str], aliases: Mapping[str, str] | None = None) -> str:
    if not isinstance(value, str):
        raise ValueError(f"expected a name, got {brief(value)}; choose from {', '.join(known)}")
    found = match(value, known, aliases)
    if found is None:
        raise ValueError(f"unknown name {brief(value)}; {nearest(value, known)}")
    return found


def function_name(function: object) -> str:
    if isinstance(function, partial) and not hasattr(function, "__name__"):
        return getattr(function.func, "__name__", type(function).__name__)
    return getattr(function, "__name__", type(function).__name__)


def memory_of(function: object) -> Any:
    """Return any `memory` that `@protocol` gave a function, which is looked for as in `is_protocol`."""
    for each in (function, getattr(function, "__call__", None)):  # noqa: B004
        if (memory := getattr(each, "protocol_memory", None)) is not None:
            return memory
    return memory_of(function.func) if isinstance(function, partial) else None


def is_protocol(function: object) -> bool:
    """Say whether `@protocol` marked a function, the one that it is a partial of, or its `__call__`."""
    marked = (function, getattr(function, "__call__", None))  # noqa: B004
    return any(getattr(each, "is_protocol", False) is True for each in marked) or (
        isinstance(function, partial) and is_protocol(function.func)
    )
