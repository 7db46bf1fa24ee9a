"""Policy files, which hold NumPy arrays and a JSON description, and never a pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, first_line
from .._files import PathLike, check_version, check_writable, read_bytes, replacing
from .._scenario.keys import HELP
from .._scenario.scenario import Scenario, as_data
from .._schedulers.costs import LONGEST_HORIZON
from .._schedulers.policy import WEIGHT_SHAPES, Foresight, Policy

FORMAT_VERSION = 2  # version 1 has no `trust`

_DATA = Path(__file__).parents[1] / "_data"
_SIZE = ("sources", "relays", "max_rounds")
# Every other key changes the frames that a policy meets.
_HARMLESS = {
    *(
        "snr_db",
        "strategies",
        "frames",
        "seed",
        "vary",
        "details",
        "precision",
        "sampling",
        "compare_to",
        "channels",
    ),
    *("adaptation", "max_outage", "min_rate", "rate_search", "planning_frames"),
}


def save_policy(policy: Policy, path: PathLike) -> None:
    """Write a trained policy, whose file's name then goes wherever a strategy's does.

    Args:
        policy: What `train` returned.
        path: A `.npz` file.

    Raises:
        InputError: If `policy` is none, or the file cannot be written.

    Examples:
        >>> omamrc.save_policy(omamrc.train(omamrc.Scenario(max_rounds=1)), "policy.npz")
        >>> list(omamrc.Scenario(strategies="strategy1,policy.npz").strategies)
        ['strategy1', 'policy']
    """
    if not isinstance(policy, Policy):
        raise InputError(f"policy: expected what train returns, got {type(policy).__name__}")
    check_writable(path, (".npz",))
    header = {
        "format_version": FORMAT_VERSION,
        "horizon": policy.horizon,
        "trust": np.nan if policy.foresight.trust is None else policy.foresight.trust,
        "trained_on": json.dumps(policy.trained_on),
    }
    arrays: dict[str, Any] = header | policy.weights
    with replacing(path) as stream:
        np.savez(stream, allow_pickle=False, **arrays)


def load_policy(path: PathLike) -> Policy:
    content = read_bytes(path)
    try:
        if not zipfile.is_zipfile(io.BytesIO(content)):
            raise ValueError("it is not a whole .npz archive")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            check_version(path, archive["format_version"].item(), FORMAT_VERSION)
            weights = {name: archive[name].astype(np.float32) for name in WEIGHT_SHAPES}
            horizon = int(archive["horizon"].item())
            trained_on = json.loads(archive["trained_on"].item())
            trust = float(archive["trust"].item()) if "trust" in archive else np.nan
        for name, shape in WEIGHT_SHAPES.items():
            if weights[name].shape != shape or not np.all(np.isfinite(weights[name])):
                raise ValueError(f"{name} is not a finite array of shape {shape}")
        if not 1 <= horizon <= LONGEST_HORIZON or trust < 0 or trust > 1 or not isinstance(trained_on, dict):
            raise ValueError("its description is damaged")
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: is not a policy made by omamrc train: {first_line(error)}") from None
    return Policy(weights, Foresight(horizon, None if np.isnan(trust) else trust), trained_on)


def shipped_policy(fingerprints: Collection[str] = ()) -> Policy:
    """Return `learned`, with the weights of an earlier release if one of the `fingerprints` names them."""
    earlier = map(load_policy, _DATA.glob("learned_v*.npz")) if fingerprints else ()
    return next((each for each in earlier if each.fingerprint in fingerprints), None) or load_policy(
        _DATA / "learned.npz"
    )


def check_fit(policy: Policy, scenario: Scenario) -> str | None:
    """Say how a policy's training differs from the scenario, or give None if it does not."""
    if "sources" not in policy.trained_on:  # it was trained on all sorts of networks
        return None
    now = as_data(scenario)
    then = as_data(Scenario()) | policy.trained_on
    if misfits := [f"{key} = {then[key]}, not {now[key]}" for key in _SIZE if then[key] != now[key]]:
        return f"was trained for {' and '.join(misfits)}; learned, or one trained here, may do better"

    def meaning(keys: dict[str, Any], key: str) -> Any:
        return set(keys[key]) if key == "rates" and len(set(keys[key])) == 1 else keys.get(key)

    changed = [key for key in HELP if key not in _HARMLESS and meaning(then, key) != meaning(now, key)]
    return (
        f"was trained with other {', '.join(changed)}; one trained for these may do better"
        if changed
        else None
    )
