"""The scenario, which is everything that determines the numbers of a run."""

from __future__ import annotations

import inspect
import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

from pydantic import BaseModel

from .._errors import InputError, parsed, warn
from .._names import brief, is_protocol, resolve
from . import chains, rules
from .changes import changed, dotted, place_of
from .channels.samples import count_samples
from .fields import HeldArray
from .grid import Named, column_value, read_grid, unnamed, varied_names, without
from .keys import CASE, HELP, NEWER_KEYS, NEWER_NAMES, PER_LINK, Keys, fill, given_keys, parsed_keys
from .parameters import Inherited, check_are_taken, idle_parameters
from .parsing import MAX_POINTS
from .per_link import ENTRIES, Links, given_entries, is_link_table
from .spelling import standard_keys

PYTHON_ONLY = "python:"
HELD_ARRAY = f"{PYTHON_ONLY}<array>"

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass as _ModelType
else:
    _ModelType = type(BaseModel)


class _Brief(_ModelType):
    def __dir__(cls) -> list[str]:
        """Keep pydantic's thirty methods out of `help(Scenario)`."""
        return ["replace"]

    # Pydantic sets its own on first use, with every validator spelt out.
    __signature__ = property(
        lambda _: inspect.Signature([inspect.Parameter("keys", inspect.Parameter.VAR_KEYWORD)]),
        lambda *_: None,
    )


class Scenario(Keys, metaclass=_Brief):
    """The network, the sweep and the strategies: all that determines the numbers of a run.

    Args:
        **keys: Any of the attributes below. Values may be given as they would be typed in a file or a flag.

    Raises:
        InputError: If a key is unknown, a value is wrong, or two keys cannot be combined.

    Examples:
        >>> omamrc.Scenario(snr_db="0:5:10", frames=1e4, M=2)
        Scenario(sources=2, snr_db=(0.0, 5.0, 10.0), frames=10000)
    """

    def __init__(self, /, **keys: object) -> None:
        fill(self, _with_grid_read(rules.with_implied_fading(standard_keys(keys))))
        if self.vary:
            variants(self)
            return
        rules.check(self)
        if self.channels is not None and "frames" not in self.model_fields_set:
            self.__dict__["frames"] = count_samples(self)
        chains.check_count(self)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        defaults = {key: field.default for key, field in Keys.model_fields.items()}  # for earlier pickles
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    def replace(self, /, **changes: object) -> Scenario:
        """Make a changed copy. A key that is changed stops being varied.

        Each key is replaced as a whole. So `replace(parameters={"gain": 3})` drops the other parameters, and
        `replace(links={"relay_destination": 5})` sets the other links back to 0 dB.

        Args:
            **changes: The keys to change, and their values.

        Returns:
            The checked copy.

        Raises:
            InputError: As `Scenario` does.

        Examples:
            >>> omamrc.Scenario(relays=2).replace(seed=7)
            Scenario(relays=2, seed=7)
        """
        return Scenario(**_replaced(given_keys(self), changes))

    def model_copy(self, *, update: Mapping[str, object] | None = None, deep: bool = False) -> Scenario:
        """Do as `replace`, since pydantic's own method would skip every check."""
        return self.replace(**update or {})

    def copy(self, *, update: Mapping[str, object] | None = None, **_: object) -> Scenario:
        return self.model_copy(update=update)

    @classmethod
    def model_construct(cls, _fields_set: set[str] | None = None, **keys: object) -> Scenario:
        return cls(**keys)

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        for key, value in given_keys(self).items():
            is_list = key == "strategies" and all(name == strategy for name, strategy in value.items())
            yield key, list(value) if is_list else value

    def __hash__(self) -> int:
        return hash(json.dumps(as_data(self), sort_keys=True))


Scenario.__doc__ = f"{inspect.cleandoc(Scenario.__doc__ or '')}\n\nAttributes:\n" + "\n".join(
    f"    {key}: {text}" for key, text in HELP.items()
)


def _with_grid_read(keys: dict[str, Any]) -> dict[str, Any]:
    if keys.get("vary") is None:
        return keys
    grid = read_grid(keys["vary"])
    swept = {key: grid.pop(key) for key in ("snr_db", "strategies") if key in grid}  # these are lists anyway
    return keys | swept | {"vary": grid or None}


def _replaced(keys: Mapping[str, object], changes: Mapping[str, object]) -> dict[str, Any]:
    """Return `keys` with some replaced as wholes. One that is changed stops being varied."""
    keys = standard_keys(keys)
    changes = standard_keys(changes)
    if keys.get("vary") and "vary" not in changes:
        parameters = parsed_keys({"parameters": changes.get("parameters")}).parameters
        fixed = [*changes, *(f"parameters.{name}" for name in parameters or ())]
        keys["vary"] = without(read_grid(keys["vary"]), fixed)
    return keys | changes


def _with_entries_held(grid: dict[str, Any], entries: Mapping[str, object]) -> dict[str, Any]:
    """Return a grid in which the `entries` keep their values, though their keys vary as wholes.

    Each is varied over its one value, since a whole is set before its parts.
    """
    varied = set(map(place_of, varied_names(grid)))
    return grid | {
        name: (value,)
        for name, value in entries.items()
        if place_of(name)[:1] in varied and place_of(name) not in varied
    }


def overridden(of_file: Mapping[str, object], flags: Mapping[str, object]) -> Scenario:
    """Return the scenario of a file under some flags. The parts of a table that they do not name are kept."""
    of_file = rules.with_implied_fading(standard_keys(of_file))
    flags = standard_keys(flags)
    tables: dict[str, Any] = {key: flags[key] for key in PER_LINK if is_link_table(flags.get(key))}
    in_part = {key: table for key, table in tables.items() if len(table) < len(ENTRIES)}  # else it is a whole
    keys = _replaced(of_file, {key: value for key, value in flags.items() if key not in in_part}) | in_part
    for key in (key for key in (*tables, "parameters") if flags.get(key) and of_file.get(key) is not None):
        parsed_keys({key: flags[key]})  # for its errors
        parts = dict(dotted({key: flags[key]}))
        keys[key] = getattr(changed({key: of_file[key]}, parts), key)
        if key == "parameters":
            marked = {name: name if f"{key}.{name}" in parts else Inherited(name) for name in keys[key]}
            keys[key] = {marked[name]: value for name, value in keys[key].items()}
    if keys.get("vary") and in_part:
        entries = dict(dotted(in_part))
        grid = read_grid(keys["vary"])
        keys["vary"] = _with_entries_held(grid if "vary" in flags else without(grid, entries), entries)
    scenario = Scenario(**keys)
    if flags.get("vary") and of_file.get("vary") and not python_only({"vary": of_file["vary"]}):
        kept = {"snr_db", "strategies", *flags, *(scenario.vary or ())}
        if dropped := [name for name in read_grid(of_file["vary"]) if name not in kept]:
            warn(f"vary: takes the place of the file's whole grid, so {', '.join(dropped)} no longer varies")
    return scenario


def warn_of_lost_entries(scenario: Scenario) -> None:
    """Warn where a key has a table, and `vary` puts one number for all links in its place."""
    grid = scenario.vary or {}
    places = set(map(place_of, grid))
    for name, values in grid.items():
        key, *parts = place_of(name)
        table = None if parts else getattr(scenario, key, None)
        if not isinstance(table, Links) or all(is_link_table(unnamed(value)) for value in values):
            continue
        lost = [
            entry for entry, value in table if value != PER_LINK[key].left_out and (key, entry) not in places
        ]
        keeps_an_entry = any(len(place) > 1 and place[0] == key for place in places)
        if lost or not keeps_an_entry:
            warn(
                f"vary: each number of {name} is for all links, so the table of {key} is not used; to keep "
                f"an entry, vary it over its one value, as in {key}.{(lost or ENTRIES)[0]}"
            )


def _without_parameters(scenario: Scenario, idle: Collection[str]) -> Scenario:
    kept = {name: value for name, value in (scenario.parameters or {}).items() if name not in idle}
    return Scenario(**given_keys(scenario) | {"parameters": kept or None}) if idle else scenario


def without_idle_inheritance(scenario: Scenario) -> Scenario:
    """Leave out the parameters that flags kept from a file, and that none of the functions takes."""
    inherited = [name for name in scenario.parameters or () if isinstance(name, Inherited)]
    if inherited:
        untaken = idle_parameters([variant.scenario for variant in variants(scenario)])
        inherited = [name for name in inherited if name in untaken]
    if inherited:
        warn(f"parameters: none of your functions takes the file's {', '.join(inherited)}, so it is left out")
    return _without_parameters(scenario, inherited)


def under_strategy1(scenario: Scenario, purpose: str) -> Scenario:
    """Return the scenario's network with Strategy 1 alone, for a `purpose` that takes no other scheme."""
    if protocols := [name for name, given in scenario.strategies.items() if is_protocol(given)]:
        warn(
            f"strategies: {purpose} plays the paper's protocol, and not {', '.join(protocols)}; "
            "to learn inside a protocol, build your own loop on draw_frames"
        )
    return with_strategies(scenario, "strategy1")


def with_strategies(scenario: Scenario, strategies: object, compare_to: str | None = None) -> Scenario:
    """Return the scenario with other strategies, and with no parameter that only the old ones took."""
    network = scenario.replace(strategies=strategies, compare_to=compare_to)
    return _without_parameters(network, idle_parameters([network]))


def chosen_strategy(scenario: Scenario, strategy: str | None, purpose: str) -> str:
    """Return the name of the one strategy that a `purpose` takes, which is by default the first."""
    if strategy is not None:
        return parsed("strategy", resolve, strategy, scenario.strategies)
    first = next(iter(scenario.strategies))
    if len(scenario.strategies) > 1 and "strategies" in scenario.model_fields_set:
        warn(f"strategies: {purpose} takes one strategy, and uses the first, {first}")
    return first


def check_is_single(scenario: Scenario, purpose: str | None = None) -> None:
    """Refuse what is no scenario, and for a `purpose`, a grid or chains."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario: expected a Scenario, got {brief(scenario)}; load_scenario reads a file")
    if purpose and scenario.vary:
        raise InputError(f"vary: {purpose} takes one network, not a grid")
    if purpose and scenario.chain_length:
        raise InputError(f"chain_length: {purpose} plays independent frames; only simulate plays chains")
    if purpose:
        check_are_taken([scenario])


class Variant(NamedTuple):
    """One combination of the varied values: the columns that name it, and its single run."""

    columns: dict[str, float | str]
    scenario: Scenario


def variant_of(scenario: Scenario, values: dict[str, Any]) -> Variant:
    """Return the single run in which some of the names that `vary` takes have these `values`."""
    settings = {name: unnamed(value) for name, value in values.items()}
    settings |= settings.pop(CASE, {})
    keys = changed(given_keys(scenario) | {"vary": None}, settings)
    columns = {
        name: column_value(value if isinstance(value, Named) else getattr(keys, name, value))
        for name, value in values.items()
    }
    idle = {
        key: None
        for key, (owner, choice) in rules.COMPANIONS.items()
        if owner in settings and getattr(keys, owner) != choice
    }
    return Variant(columns, Scenario(**given_keys(keys) | idle))


def variants(scenario: Scenario) -> list[Variant]:
    """Return the single runs that a scenario stands for, with its last varied key changing fastest."""
    if not scenario.vary:
        return [Variant({}, scenario)]
    points = math.prod(map(len, scenario.vary.values())) * len(scenario.snr_db)
    if points > MAX_POINTS:
        raise InputError(
            f"vary: with snr_db, the grid has {points:,} points, and the limit is {MAX_POINTS:,}"
        )
    varied = varied_names(scenario.vary)
    if "channels" in varied and "frames" not in (*scenario.model_fields_set, *varied):
        raise InputError("vary: with several files of channels, also give frames")
    found: dict[tuple[float | str, ...], Variant] = {}
    for combination in product(*scenario.vary.values()):
        values = dict(zip(scenario.vary, combination, strict=True))
        try:
            variant = variant_of(scenario, values)
        except InputError as error:
            raise InputError(f"vary: at {describe(values)}: {error}") from None
        if found.setdefault(tuple(variant.columns.values()), variant) is not variant:
            advice = "; name functions with a dict of names and functions" * any(map(callable, combination))
            raise InputError(f"vary: two values are both named {describe(variant.columns)}{advice}")
    return list(found.values())


def has_newer_keys(scenario: Scenario) -> bool:
    """Say whether a file that holds this scenario is beyond the releases before 0.5."""
    grid = scenario.vary or {}
    is_named = any(isinstance(value, Named) for values in grid.values() for value in values)
    used = {*as_data(scenario), *(name.partition(".")[0] for name in grid)}
    return is_named or not used.isdisjoint(NEWER_NAMES)


def has_law_tables(scenario: Scenario) -> bool:
    """Say whether a key other than `links` has a table in any run, which releases before 0.8 cannot read."""
    runs = [scenario, *(variant.scenario for variant in variants(scenario))]
    return any(isinstance(getattr(run, key), Links) for run in runs for key in PER_LINK if key != "links")


def describe(values: Mapping[str, object]) -> str:
    shown = {name: column_value(value) for name, value in values.items()}
    return ", ".join(
        f"{name} = {f'{value:.12g}' if isinstance(value, float) else value}" for name, value in shown.items()
    )


def to_json(value: object) -> Any:
    """Return a value in JSON's types. A function or an array leaves only its name."""
    if isinstance(value, Named):
        return to_json(vars(value))
    if isinstance(value, dict | Links):
        return {key: to_json(item) for key, item in given_entries(value).items()}
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    if isinstance(value, HeldArray):
        return HELD_ARRAY
    if callable(value):
        return f"{PYTHON_ONLY}{getattr(value, '__name__', type(value).__name__)}"
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def with_texts_changed(data: Any, change: Callable[[str], Any], key: object = None) -> Any:
    """Apply `change` to each text in the keys of a file, but for those that name a row."""

    def of_item(item: Any) -> Any:
        if isinstance(item, Mapping) and item.keys() == {"name", "value"}:
            return {"name": item["name"], "value": with_texts_changed(item["value"], change)}
        return with_texts_changed(item, change)

    if isinstance(data, Mapping):
        is_of_names = key == "strategies"
        return {
            name: with_texts_changed(item, change, None if is_of_names else name)
            for name, item in data.items()
        }
    if key == "compare_to":
        return data
    if isinstance(data, list):
        return list(map(of_item, data))
    return change(data) if isinstance(data, str) else data


def python_only(data: Mapping[str, Any]) -> list[str]:
    """Name the keys of a file that stand for a Python function or array."""
    stripped = with_texts_changed(data, lambda text: text.removeprefix(PYTHON_ONLY))
    return [key for key in data if stripped[key] != data[key]]


def as_data(scenario: Scenario) -> dict[str, Any]:
    """Return every key, defaults included. `frames` is the number that runs."""
    data = to_json(dict(scenario))
    for key in ("shadowing_db", *NEWER_KEYS):  # as in the files of earlier releases, which lack them
        if data[key] == Keys.model_fields[key].default:
            del data[key]
    if scenario.vary and scenario.channels is not None and "frames" not in scenario.model_fields_set:
        data["frames"] = min(variant.scenario.frames for variant in variants(scenario))
    return data
