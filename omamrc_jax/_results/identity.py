"""Whether two records are of the same experiment, so that their counts may be added."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .._errors import warn
from .._scenario.scenario import PYTHON_ONLY, as_data
from .._schedulers.catalogue import BUILT_IN
from .record import PROTOCOL, STRATEGY, Record

CONTENT = "the content of "
_TRACING = ("omamrc_jax", "jax")  # a function's fingerprint depends on these versions
BY_ANSWERS = "answers-"  # starts the fingerprint of a function that calls the host


def _identity(record: Record) -> dict[str, Any]:
    keys = as_data(record.scenario)
    # A file may move; its fingerprint says whether it is the same.
    keys["strategies"] = [
        f"{name}={strategy}" if strategy in BUILT_IN and strategy != name else name
        for name, strategy in keys["strategies"].items()
    ]
    keys["channels"] = keys["channels"] and "given"
    keys["vary"] = keys["vary"] and [
        f"{name}={_brief(values, 10**9)}" for name, values in keys["vary"].items()
    ]
    keys["rates"] *= record.scenario.sources if len(keys["rates"]) == 1 else 1
    return keys | {f"{CONTENT}{name}": digest for name, digest in record.fingerprints.items()}


def _brief(value: object, most: int = 60) -> str:
    text = (
        ",".join(_brief(item, most) for item in value)
        if isinstance(value, list)
        else str(value).removesuffix(".0")
    )
    return text if len(text) <= most else f"{text[:40]}..{text[-18:]}"


def differences(there: Record, here: Record, ignored: Collection[str]) -> dict[str, str]:
    """Return each key that differs, with the words that say how."""
    then = _identity(there)
    now = _identity(here)
    ignored = [*ignored, *(f"{CONTENT}{name}" for name in incomparable(there, here))]
    return {
        key: f"{key} is {_brief(then.get(key))} there and {_brief(now.get(key))} here"
        for key in then | now
        if then.get(key) != now.get(key) and key not in ignored
    }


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
        if there.fingerprints.get(name, fingerprint) != fingerprint and _is_function(here, name)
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
