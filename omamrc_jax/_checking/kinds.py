"""The kinds of work that are checked. Naming them loads no JAX."""

from math import inf
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """One kind of work.

    Attributes:
        keys: Those of its scenario. `cases.py` has the protocols that they name.
        as_long_as: The size of the run whose kernels it gets, in frames summed over the points.
    """

    keys: dict[str, Any]
    as_long_as: float = 1e7  # which repays tuning, but no fusion on a GPU


TRAINING = "training"
KINDS = {
    "short-job": Kind({"strategies": "strategy1,strategy3,reference1", "snr_db": "-15:1:15"}),
    "long-job": Kind({"strategies": "strategy1", "snr_db": "-15:1:15"}, as_long_as=inf),
    "upper-bound": Kind({"strategies": "upper-bound", "snr_db": "-6:3:6"}),
    "learned": Kind({"strategies": "learned", "snr_db": "-6:3:6"}),
    "protocol": Kind({"strategies": "interfered", "snr_db": "-6:3:9", "fading": "rician", "rician_k": 2}),
    "chains": Kind(
        {"strategies": "ageing", "snr_db": 0, "chain_length": 64, "warm_up": 64, "frames": 1024 * 64}
        | {"frame_correlation": 0.8}
    ),
    "importance": Kind(
        {"strategies": "strategy2", "snr_db": "10:10:30", "sampling": "importance"}
        | {"sources": 2, "relays": 1, "rician_k": {"relay_destination": 1}, "frames": 2**16}
    ),
    TRAINING: Kind({"strategies": "strategy1", "snr_db": 0}),
}
