"""Whether two records are of the same experiment, so that their counts may be added."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

from .._errors import warn
from .._scenario.grid import column_value, varied_names
from .._scenario.keys import PER_LINK
from .._scenario.scenario import PYTHON_ONLY, Scenario, as_data, describe, variants
from .._schedulers.catalogue import BUILT_IN
from .record import PROTOCOL, STRATEGY, Record

_TRACING = ("omamrc_jax", "jax")  # a function's fingerprint depends on these versions
BY_ANSWERS = "answers-"  # starts the fingerprint of a function that calls the host
_ABSENT = "-"  # the fingerprint in a single run that lacks the part


def listed(fingerprints: Sequence[str | None]) -> str:
    """Join a part's fingerprints in each single run of a grid. One stands for all, if they agree."""
    digests = [each or _ABSENT for each in fingerprints]
    return digests[0] if len(set(digests)) == 1 else ",".join(digests)


def narrowed(fingerprints: Mapping[str, str], is_kept: Sequence[bool]) -> dict[str, str]:
    """Return the fingerprints of some of the single runs."""
    found = {}
    for name, text in fingerprints.items():
        digests = text.split(",")
        found[name] = listed(list(compress(digests, is_kept))) if len(digests) == len(is_kept) else text
    return {name: text for name, text in found.items() if text != _ABSENT}


def _agree(first: str | None, second: str | None) -> bool:
    """Compare two lists of fingerprints. Releases before 0.6 listed each distinct one only once."""
    lists = [(each or "").split(",") for each in (first, second)]
    if len(lists[0]) != len(lists[1]):
        lists = [[each for each in dict.fromkeys(digests) if each != _ABSENT] for digests in lists]
    return lists[0] == lists[1]


def _identity(scenario: Scenario) -> dict[str, Any]:
    keys = as_data(scenario)
    # A file may move; its fingerprint says whether it is the same.
    keys["strategies"] = [
        f"{name}={strategy}" if strategy in BUILT_IN and strategy != name else name
        for name, strategy in keys["strategies"].items()
    ]
    keys["channels"] = keys["channels"] and "given"
    keys["vary"] = scenario.vary and [
        f"{name}={_brief(list(map(column_value, values)), 10**9)}" for name, values in scenario.vary.items()
    ]
    keys["rates"] *= scenario.sources if len(keys["rates"]) == 1 else 1
    for key in PER_LINK:  # entry by entry, so that a message can name the one that differs
        if isinstance(keys.get(key), dict):
            keys |= {f"{key}.{entry}": value for entry, value in keys[key].items()} | {key: "a table"}
    return keys


def _brief(value: object, most: int = 60) -> str:
    text = (
        ",".join(_brief(item, most) for item in value)
        if isinstance(value, list)
        else str(value).removesuffix(".0")
    )
    return text if len(text) <= most else f"{text[:40]}..{text[-18:]}"


def _other_keys(there: Scenario, here: Scenario, ignored: Collection[str]) -> list[str]:
    then = _identity(there)
    now = _identity(here)
    changed = [key for key in then | now if then.get(key) != now.get(key) and key not in ignored]
    # Where one has a table and the other a number, the entries add nothing to the message.
    named = [key for key in changed if "." not in key or key.partition(".")[0] not in changed]
    return [_difference(key, then.get(key), now.get(key)) for key in named]


def _difference(subject: str, then: object, now: object) -> str:
    return f"{subject} is {_brief(then)} there and {_brief(now)} here"


def differences(there: Record, here: Record, ignored: Collection[str]) -> list[str]:
    """Say how each key differs, but for the `ignored` ones, and then each function, policy or file."""
    found = _other_keys(there.scenario, here.scenario, ignored)
    if here.scenario.vary and not found and there.scenario != here.scenario:  # a name may hide a value
        ignored = set(ignored) - varied_names(here.scenario.vary)
        for then, now in zip(variants(there.scenario), variants(here.scenario), strict=True):
            if changes := _other_keys(then.scenario, now.scenario, ignored):
                found = [f"at {describe(now.columns)}, {change}" for change in changes]
                break
    unknown = incomparable(there, here)
    for name in there.fingerprints | here.fingerprints:
        digests = there.fingerprints.get(name), here.fingerprints.get(name)
        if name not in unknown and not _agree(*digests):
            found.append(_difference(f"the content of {name}", *digests))
    return found


def incomparable(there: Record, here: Record) -> list[str]:
    """Name the functions whose fingerprints differ, but were taken by other versions, and so cannot agree."""
    versions = [
        [record.versions.get(name, "").split(", ")[-1] for name in _TRACING] for record in (there, here)
    ]
    if versions[0] == versions[1]:
        return []
    return [
        name
        for name, fingerprint in here.fingerprints.items()
        if not _agree(there.fingerprints.get(name, fingerprint), fingerprint) and _is_function(here, name)
    ]


def _is_function(record: Record, name: str) -> bool:
    """Say whether a fingerprint is of a traced function, and not of a policy's weights or of samples."""
    if name in ("fading", "modulation") or name.startswith(PROTOCOL):
        return True
    given = as_data(record.scenario)["strategies"].get(name.removeprefix(STRATEGY), "")
    return given.startswith(PYTHON_ONLY) and given != f"{PYTHON_ONLY}Policy"


def warn_of_incomparable(subject: str, names: Collection[str]) -> None:
    if names:
        warn(
            f"{subject} is from another version of omamrc_jax or JAX, so the function in "
            f"{', '.join(names)} cannot be compared; it is taken to be the same"
        )


def warn_of_callbacks(subject: str, record: Record) -> None:
    if hidden := [name for name, fingerprint in record.fingerprints.items() if BY_ANSWERS in fingerprint]:
        warn(
            f"{subject}: {', '.join(hidden)} calls the host, where its code cannot be compared; "
            "it gave the same answers on some trial inputs, and is taken to be the same"
        )


def joint_versions(all_versions: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Join lists of versions. All are kept, since only the same ones repeat the counts exactly."""
    seen: dict[str, dict[str, None]] = {}
    for versions in all_versions:
        for name, listed in versions.items():
            seen.setdefault(name, {}).update(dict.fromkeys(listed.split(", ")))
    return {name: ", ".join(listed) for name, listed in seen.items()}
