"""Saving a policy, and checking that it fits a scenario."""

import json
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import PathLike, check_writable, replacing
from .._scenario.keys import HELP, NEWER_KEYS
from .._scenario.scenario import Scenario, as_data
from .._schedulers.policy import Policy
from .._schedulers.pretrained import FORMAT_VERSION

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
    *NEWER_KEYS,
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
        # Older releases can read it, unless each node has a trust of its own.
        "format_version": FORMAT_VERSION if isinstance(policy.foresight.trust, tuple) else 2,
        "horizon": policy.horizon,
        "trust": np.nan if policy.foresight.trust is None else policy.foresight.trust,
        "trained_on": json.dumps(policy.trained_on),
    }
    arrays: dict[str, Any] = header | policy.weights
    with replacing(path) as stream:
        np.savez(stream, allow_pickle=False, **arrays)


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
