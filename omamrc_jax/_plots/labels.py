"""A user's own texts for a legend, in which matplotlib's mathematics is rendered."""

from collections.abc import Mapping, Sequence

from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser

from .. import _names as names
from .._errors import InputError
from .series import title
from .style import MathText


def _spellings(part: str) -> list[str]:
    """List the names of one part of a curve's label, such as "relays = 2" and "2"."""
    return [part, part.partition(" = ")[2], part.rpartition(" = ")[2], part.replace(" = ", "=")]


def _key_for(part: str, labels: Mapping[object, str]) -> object | None:
    def spells(key: object) -> bool:
        typed = f"{key:.12g}" if isinstance(key, float) else title(str(key)).removeprefix("parameters.")
        return typed in _spellings(part) or names.match(typed, [part]) is not None

    return part if part in labels else next(filter(spells, labels), None)


def relabelled(curves: Sequence[str], labels: Mapping[object, str] | None) -> list[str]:
    """Return the label of each curve, with the user's text in place of all of it, or of some of its parts."""
    if labels is None:
        return list(curves)
    if not isinstance(labels, Mapping) or not all(isinstance(text, str) for text in labels.values()):
        raise InputError(f"labels: expected a dict from names of curves to texts, got {names.brief(labels)}")
    used = set()
    found = []
    for curve in curves:
        is_whole = names.match(curve, [title(str(key)) for key in labels]) is not None
        parts = [curve] if is_whole else curve.split(", ")
        keys = [_key_for(part, labels) for part in parts]
        used.update(keys)
        texts = [
            part.replace("$", r"\$") if key is None else labels[key]
            for part, key in zip(parts, keys, strict=True)
        ]
        found.append(curve if keys == [None] * len(keys) else _checked(", ".join(texts)))
    if unused := [key for key in labels if key not in used]:
        raise InputError(
            f"labels: no curve is named {names.brief(unused[0])}; {names.nearest(str(unused[0]), curves)}"
        )
    return found


def _checked(text: str) -> MathText:
    try:
        if is_math_text(text):
            MathTextParser("path").parse(text)
    except ValueError as error:
        raise InputError(
            f"labels: {text} cannot be rendered: {str(error).strip().splitlines()[-1]}"
        ) from None
    return MathText(text)
