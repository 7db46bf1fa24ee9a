"""Hypothesis strategies for the laws. A key's values follow from its type, so a new key is covered."""

import re
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from hypothesis import reject
from hypothesis import strategies as st

import omamrc_jax as omamrc
from omamrc_jax._scenario import fields
from omamrc_jax._scenario.changes import PARTS
from omamrc_jax._scenario.keys import HELP, PER_LINK, Keys, declarations
from omamrc_jax._scenario.per_link import ENTRIES
from omamrc_jax._scenario.rules import COMPANIONS

BASE = {
    "sources": 2,
    "relays": 1,
    "max_rounds": 1,
    "strategies": {"a": "strategy2", "b": "strategy2"},
    "snr_db": [-2, 3, 8],
    "frames": 640,
}
COUNTS = {"sources": 2, "relays": 1, "nodes": 3, "coordinates": 2}
# The others are lists or tables of values already. `parameters` is varied by its dotted names.
VARIABLE = [key for key in HELP if key not in ("snr_db", "strategies", "vary", "parameters")]

_NUMBERS = (0.125, 0.25, 0.5, 1.0, 2.0, 3.0)
_FILES = tempfile.TemporaryDirectory()

# Names that look like numbers, gaps, formulas, files, columns or each other.
_TRICKY = (
    *("NA", "nan", "none", "true", "inf", "1", "1.1", "1.10", "10%", "(4)", "1e3", "2,5", "Total"),
    *(
        "=1+1",
        "a=b",
        "'a",
        "'-x",
        "a;=2",
        " a ",
        "a b",
        "a\u00a0b",
        "a，b",
        "e\u0300",
        'a"b',
        "a\\b",
        "a\nb",
        "$x_1$",
        "λ",
    ),
    *("a.npz", "python:f", "strategy1", "upper-bound", "case", "throughput", "omamrc-averaged-result"),
)
NAMES = st.sampled_from(_TRICKY) | st.text(st.characters(exclude_categories=["Cs"]), max_size=4)
COLUMN_NAMES = st.sampled_from(
    [
        "NA",
        "nan",
        "Lost",
        "lost",
        "end",
        "schema",
        "row_schema",
        "parameters_rate",
        "rate",
        "warm_up",
        "case_",
    ]
)
ARGUMENT_NAMES = st.sampled_from(
    ["rate", "rate_low", "rate_high", "Rate_Low", "λ", "μ", "NA", "seed", "self", "function", "x" * 70]
)


@contextmanager
def folder():
    """A folder for one example, since `tmp_path` would be shared by all."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@cache
def channel_file(seed):
    path = Path(_FILES.name) / f"h{seed}.npy"
    np.save(path, np.random.default_rng(seed).exponential(size=(2000, 3, 2)))
    return str(path)


def shaped(numbers, units):
    for unit in reversed(units):
        numbers = st.lists(numbers, min_size=COUNTS[unit], max_size=COUNTS[unit])
    return numbers


def links(key="links"):
    """Tables of this key, which leave out any entries that they may."""
    numbers = _within(PER_LINK[key].bounds)
    parts = {part: numbers | shaped(numbers, PARTS[f"{key}.{part}"]) for part in ENTRIES}
    if PER_LINK[key].left_out is None:
        return st.fixed_dictionaries(parts)
    return st.fixed_dictionaries({}, optional=parts).filter(bool)


def _within(bounds):
    return st.sampled_from([number for number in _NUMBERS if bounds.low <= number <= bounds.high])


def values(key):
    """Values that are valid for this key on the network of `BASE`, and that are cheap to run."""
    if reader := PER_LINK.get(key):
        return links(key) | _within(reader.bounds) if reader.takes_one_number else links(key)
    declared = list(declarations(Keys.__annotations__[key]))
    bounds = next(
        (each for each in declared if isinstance(each, fields.Bounds)), fields.Bounds(-np.inf, np.inf)
    )
    low, high, numbers = bounds.low, bounds.high, _within(bounds)
    if choices := [each for each in declared if isinstance(each, fields.Choices)]:
        return st.sampled_from(choices[0].known)
    if fields.Channels in declared:
        return st.integers(0, 2).map(channel_file)
    if bool in declared:
        return st.booleans()
    if int in declared:
        return st.integers(low, low + 2) if high < 100 else st.integers(20, 40)
    if "coordinates" in PARTS.get(key, ()):
        return shaped(st.integers(-9, 9).map(float), PARTS[key])
    if float in declared:
        return numbers | shaped(numbers, PARTS[key]) if key in PARTS else numbers
    assert key == "compare_to", f"say here how to draw a value of the type of {key}"
    return st.sampled_from(list(BASE["strategies"]))


def completed(draw, keys):
    """These keys, and those that their errors ask for."""
    keys = dict(keys)
    while True:
        try:
            omamrc.Scenario(**keys)
            return keys
        except omamrc.InputError as error:
            taken = {*keys, *(name.partition(".")[0] for name in keys.get("vary", ()))}
            named = re.findall(r"(\w+)(?: = ([a-z-]+))?", str(error))
        key, choice = next((pair for pair in named if pair[0] in {*VARIABLE} - taken), (None, None))
        if key is None:
            reject()
        keys[key] = choice or draw(values(key))


@st.composite
def scenario_keys(draw, key):
    """The keys of a single run that sets `key`."""
    return completed(draw, BASE | {key: draw(values(key))})


@st.composite
def grid_keys(draw, *varied):
    """The keys of a grid with two values of each of these keys."""
    vary = {key: draw(st.lists(values(key), min_size=2, max_size=2, unique_by=repr)) for key in varied}
    return completed(draw, BASE | {"vary": vary})


def single_run(keys, settings):
    """The scenario of one combination of a grid, as the manual defines it."""
    keys = keys | settings | {"vary": None}
    idle = [key for key, (owner, choice) in COMPANIONS.items() if owner in settings and keys[owner] != choice]
    return omamrc.Scenario(**keys | dict.fromkeys(idle))
