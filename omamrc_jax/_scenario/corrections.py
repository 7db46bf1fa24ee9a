"""Values and lines in the habits of MATLAB or YAML, rewritten for a message to suggest."""

import re
import tomllib
from collections.abc import Sequence

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_WORDS = {"inf": "inf", "-inf": "-inf", ".inf": "inf", "-.inf": "-inf", "true": "true", "false": "false"}
_TOKEN = r"""'[^']*'|"[^"]*"|[^\s,]+"""


def _number(text: str) -> str | None:
    """Write .5, 1/2, 10^6 or 2*10^6 as a plain number."""
    power = re.fullmatch(rf"(?:({_NUMBER})\s*[*x×]\s*)?({_NUMBER})\s*(?:\^|\*\*)\s*\(?({_NUMBER})\)?", text)
    ratio = re.fullmatch(rf"({_NUMBER})(?:\s*/\s*({_NUMBER}))?", text)
    try:
        if power and float(power[2]) == 10 and float(power[3]).is_integer():
            return f"{float(power[1] or 1):g}e{int(float(power[3]))}"
        if power:
            return f"{float(power[1] or 1) * float(power[2]) ** float(power[3]):.12g}"
        return f"{float(ratio[1]) / float(ratio[2] or 1):.12g}" if ratio else _WORDS.get(text.lower())
    except ArithmeticError:
        return None


def _range(text: str) -> str | None:
    parts = [_number(part.strip()) for part in text.split(":")]
    return ":".join(filter(None, parts)) if all(parts) else None


def as_flag(text: str) -> str | None:
    """Write numbers that are in any of those habits as a flag takes them."""
    whole = _range(text)
    parts = [whole] if whole else [_range(part) for part in re.split(r"[\s,;]+", text.strip("[]{}(); "))]
    return ",".join(filter(None, parts)) if all(parts) and len(text) < 200 else None


def _as_toml(text: str) -> str:
    text = text.strip()
    if text[:1] in "[{(" and text.removesuffix("'")[-1:] in "]})" and "=" not in text and text:
        inner = text.removesuffix("'")[1:-1].strip()
        rows = re.findall(r"\[[^\[\]]*\]", inner) or [
            f"[{row.strip()}]" for row in inner.split(";") if row.strip()
        ]
        is_table = "[" in inner or (len(rows) > 1 and any(re.search(r"\S[\s,]+\S", row) for row in rows))
        entries = rows if is_table else re.findall(_TOKEN, inner.replace(";", " "))
        return f"[{', '.join(map(_as_toml, entries))}]"
    numbers = as_flag(text)
    if numbers and "," in numbers and ":" not in numbers and not re.fullmatch(r"-?\d+,\d+", text):
        return f"[{numbers.replace(',', ', ')}]"
    number = _number(text) or _number(text.replace(",", "."))
    return number or '"{}"'.format(numbers or text.strip("\"'"))


def as_toml_line(lines: Sequence[str]) -> str | None:
    """Return the first of `lines` as valid TOML, if its meaning is plain."""
    line, _, comment = re.sub(r"\s*(%|//|#)\s*", "\0", lines[0].strip(), count=1).partition("\0")
    comment = f"# {comment}" if comment else ""
    entry = re.fullmatch(r"([\w.\- ]+?)\s*[=:]\s*(.*?)[\s;,]*", line)
    if not entry:
        return comment if comment and not line else None
    key = entry[1].replace(" ", "_")
    value = entry[2]
    if not value:  # a YAML block
        block = re.match(r"(?:\s*- .*\n?)*", "\n".join(lines[1:]))
        entries = re.findall(r"- (.*)", block[0] if block else "")
        meant = f"{key} = [{', '.join(map(_as_toml, entries))}]" if entries else f"[{key}]"
        meant = meant if entries or "=" not in line else "="
    else:
        meant = f"{key} = {_as_toml(value)}"
    try:
        tomllib.loads(meant)
    except tomllib.TOMLDecodeError:
        return None
    return f"{meant}  {comment}".strip()
