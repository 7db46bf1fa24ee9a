"""The cores, devices and processes that share a run."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Shaped
from loky import cpu_count

Item = TypeVar("Item")
Value = TypeVar("Value")


def platform() -> str:
    return jax.default_backend()


def workers() -> list[Any]:
    """A device for each thread that launches kernels.

    On a CPU the threads share one device, which works however JAX was started. There is one for
    each core that the affinity and any container's quota allow, or for each device the user asked for.
    """
    devices = jax.local_devices()
    if platform() != "cpu":
        return devices * 2  # one thread adds up while the other's launch runs
    asked = jax.config.values["jax_num_cpu_devices"] > 0 or re.search(
        "device_count", os.environ.get("XLA_FLAGS", "")
    )
    return devices[:1] * (len(devices) if asked else cpu_count())


def in_order(work: Callable[[Item], Value], items: Iterable[Item], threads: int) -> Iterator[Value]:
    """`map` on several threads, never far ahead of its reader."""
    pool = ThreadPoolExecutor(threads)
    waiting: deque[Future[Value]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def is_leader() -> bool:
    """Whether this process is the one that prints and writes files."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def gather(local: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "processes *shape"]:
    """Every process's array, sent as bytes so that JAX does not narrow 64-bit numbers."""
    if jax.process_count() == 1:
        return local[None]
    from jax.experimental import multihost_utils  # slow to import

    shared = multihost_utils.process_allgather(np.ascontiguousarray(local).ravel().view(np.uint8))
    return np.ascontiguousarray(shared).view(local.dtype).reshape(-1, *local.shape)


def from_leader(text: str) -> str:
    """The leader's `text`, on every process."""
    data = np.frombuffer(text.encode() or b"\0", np.uint8)
    lengths = gather(np.array([len(data)], np.int64))
    padded = np.pad(data, (0, lengths.max() - len(data)))
    return gather(padded)[0].tobytes().rstrip(b"\0").decode()
