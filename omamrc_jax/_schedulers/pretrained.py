"""Trained policies, from files that hold NumPy arrays and a JSON description, and never a pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Collection
from functools import cache
from pathlib import Path

import numpy as np

from .._errors import InputError, first_line
from .._files import PathLike, check_version, read_bytes
from .._model.knowledge import Knowledge, Node
from .costs import LONGEST_HORIZON
from .policy import WEIGHT_SHAPES, Foresight, Policy

FORMAT_VERSION = 3  # version 1 has no `trust`, and in version 2 it is one number

_DATA = Path(__file__).parents[1] / "_data"


def load_policy(path: PathLike) -> Policy:
    """Read a trained policy, which is a strategy that a protocol can call.

    Args:
        path: A `.npz` file from `omamrc train` or `save_policy`.

    Returns:
        A function from what is known before a round to the node that transmits.

    Raises:
        InputError: If the file cannot be read, or holds no policy.

    Examples:
        >>> omamrc.save_policy(omamrc.train(omamrc.Scenario(max_rounds=1)), "policy.npz")
        >>> int(omamrc.load_policy("policy.npz")(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    content = read_bytes(path)
    try:
        if not zipfile.is_zipfile(io.BytesIO(content)):
            raise ValueError("it is not a whole .npz archive")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            check_version(path, archive["format_version"].item(), FORMAT_VERSION)
            weights = {name: archive[name].astype(np.float32) for name in WEIGHT_SHAPES}
            horizon = int(archive["horizon"].item())
            trained_on = json.loads(archive["trained_on"].item())
            trust = archive["trust"].astype(float).squeeze() if "trust" in archive else np.array(np.nan)
        for name, shape in WEIGHT_SHAPES.items():
            if weights[name].shape != shape or not np.all(np.isfinite(weights[name])):
                raise ValueError(f"{name} is not a finite array of shape {shape}")
        is_share = trust.size and trust.ndim <= 1 and ((trust >= 0) & (trust <= 1)).all()
        is_absent = not trust.ndim and np.isnan(trust)
        if not (1 <= horizon <= LONGEST_HORIZON and (is_share or is_absent) and isinstance(trained_on, dict)):
            raise ValueError("its description is damaged")
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: is not a policy made by omamrc train: {first_line(error)}") from None
    stated = tuple(trust.tolist()) if trust.ndim else trust.item()
    return Policy(weights, Foresight(horizon, None if is_absent else stated), trained_on)


def shipped_policy(fingerprints: Collection[str] = ()) -> Policy:
    """Return `learned`, with the weights of an earlier release if one of the `fingerprints` names them."""
    earlier = map(load_policy, _DATA.glob("learned_v*.npz")) if fingerprints else ()
    return next((each for each in earlier if each.fingerprint in fingerprints), None) or load_policy(
        _DATA / "learned.npz"
    )


_latest_policy = cache(shipped_policy)


def learned(known: Knowledge) -> Node:
    """Choose as our pre-trained scheduler does, which is the strategy `learned`.

    Args:
        known: What the destination knows before the round.

    Returns:
        The number of the node that transmits.

    Raises:
        InputError: If `harq` is not `joint`.

    Examples:
        >>> int(omamrc.learned(omamrc.start([[2, 0.25], [0, 2]]).known))  # the relay
        1
    """
    return _latest_policy()(known)
