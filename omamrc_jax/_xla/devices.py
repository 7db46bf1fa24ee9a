"""The cores, devices and processes that share a run."""

import os
import pickle
import re
import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree, Shaped
from loky import cpu_count

Device: TypeAlias = Any  # JAX does not export the type of a device in a form that a checker can use
Item = TypeVar("Item")
Value = TypeVar("Value")


_NOMINAL_MEMORY = 2**31  # of a device that does not say
# Peak GB/s, from the makers' data sheets. Where a name covers several cards, it has the fastest.
_BANDWIDTHS = {
    "T4": 320,
    "L4": 300,
    "P100": 732,
    "V100": 900,
    "A10": 600,
    "A10G": 600,
    "L40": 864,
    "L40S": 864,
    "3090": 936,
    "4090": 1008,
    "5090": 1792,
    "A100": 2039,
    "H100": 3350,
    "H200": 4800,
}
_ATTAINED = 0.75  # of the peak, as a rule of thumb
_CONTEXTS = (
    "default_device",
    "default_matmul_precision",
    "enable_x64",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


def local() -> list[Device]:
    """Return this process's devices, or the one that `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def platform() -> str:
    return local()[0].platform


def threads() -> int:
    """Count the threads that keep the devices busy.

    On a CPU they share one device, which works however JAX was started. There is one for each core
    that the affinity and any container's quota allow, or for each device that the user asked for.
    """
    if platform() != "cpu":
        return 2  # one adds up while the other's kernels run
    asked = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    return jax.local_device_count("cpu") if asked else cpu_count()


def description() -> str:
    count = len(local())
    kind = local()[0].device_kind
    if platform() == "cpu":
        count = threads()
        kind = processor().get("model name", "core")
    return f"{platform()} ({count} x {kind})"


@cache
def processor() -> dict[str, str]:
    """Return the CPU's model and instructions, or the host's name where the system does not list them."""
    with suppress(OSError):
        listed = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if found := dict(
            re.findall(r"^(model name|model|flags|Features|CPU part)\s*: (.*)", listed, re.MULTILINE)
        ):
            return found
    return {"host": socket.gethostname()}


def free_memory() -> int:
    """Return the free bytes on the fullest device of any process."""
    stats = [device.memory_stats() or {} for device in local()]
    free = min(each.get("bytes_limit", _NOMINAL_MEMORY) - each.get("bytes_in_use", 0) for each in stats)
    return int(gather(np.array([free], np.int64)).min())


def bytes_a_second(kind: str) -> float:
    """Estimate the bytes that a kind of card moves in a second. An unknown one counts as a T4."""
    known = [_BANDWIDTHS[word] for word in re.findall(r"\w+", kind) if word in _BANDWIDTHS]
    return _ATTAINED * 1e9 * max(known, default=_BANDWIDTHS["T4"])


def bandwidth() -> float:
    """Estimate the bytes a second of the slowest device of any process."""
    return float(gather(np.array([bytes_a_second(device.device_kind) for device in local()])).min())


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


@contextmanager
def own_settings() -> Iterator[None]:
    """Set aside the caller's settings of JAX that a run cannot share.

    A run divides its frames among the devices itself, so it takes no mesh. And a seed must draw the same
    numbers whatever JAX_THREEFRY_PARTITIONABLE says.
    """
    with nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None), usual_draws():
        yield


@contextmanager
def usual_draws() -> Iterator[None]:
    """Draw from a key as JAX does by default."""
    is_usual = jax.config.values.get("jax_threefry_partitionable", True)
    with nullcontext() if is_usual else jax.threefry_partitionable(True):
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep all digits in matrix products, unless the caller has chosen. A recent GPU keeps only three."""
    with jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest"):
        yield


def in_order(work: Callable[[Item], Value], items: Iterable[Item], threads: int) -> Iterator[Value]:
    """Do as `map` on several threads, never far ahead of the reader, and in the reader's JAX context."""
    settings = jax.config.values
    pool = ThreadPoolExecutor(threads)
    waiting: deque[Future[Value]] = deque()

    def in_context(item: Item) -> Value:
        with ExitStack() as stack:
            for name in _CONTEXTS:
                stack.enter_context(getattr(jax, name)(settings[f"jax_{name}"]))
            stack.enter_context(usual_draws())
            stack.enter_context(jax.disable_jit(False))  # or an executable would refuse to run
            return work(item)

    try:
        for item in items:
            waiting.append(pool.submit(in_context, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_chunks(
    play: Callable[[Int[np.ndarray, " size"]], PyTree], count: int, size: int, axis: int, workers: int = 1
) -> PyTree:
    """Call `play` with the indices of `count` frames, `size` at a time, and join its results along `axis`.

    The last chunk is filled up with repeats, so that every call has one shape and compiles nothing. So many
    `workers` make the calls side by side.
    """
    first, *others = np.resize(np.arange(count), (max(1, -(-count // size)), size))
    results = [play(first)]  # alone, since it compiles
    results += in_order(play, others, workers) if workers > 1 else map(play, others)
    kept = (..., slice(count)) if axis == -1 else slice(count)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis)[kept], *results)


def is_leader() -> bool:
    """Say whether this process is the one that prints and writes files."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def gather(local: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "processes *shape"]:
    """Return every process's array, sent as bytes so that JAX does not narrow 64-bit numbers."""
    if jax.process_count() == 1:
        return local[None]
    if not local.size:
        return np.stack([local] * jax.process_count())
    from jax.experimental import multihost_utils  # slow to import

    shared = multihost_utils.process_allgather(np.ascontiguousarray(local).ravel().view(np.uint8))
    return np.ascontiguousarray(shared).view(local.dtype).reshape(-1, *local.shape)


def gather_objects(local: Value) -> list[Value]:
    """Return every process's object."""
    if jax.process_count() == 1:
        return [local]
    data = np.frombuffer(pickle.dumps(local), np.uint8)
    lengths = gather(np.array([len(data)], np.int64))
    return [pickle.loads(each.tobytes()) for each in gather(np.pad(data, (0, lengths.max() - len(data))))]


def from_leader(text: str) -> str:
    """Return the leader's `text`, on every process."""
    return gather_objects(text)[0]


def first_block(array: jax.Array) -> np.ndarray:
    """Return `array[0]` on the host, and fetch no more than that from an accelerator."""
    shard = array.addressable_data(0)
    return np.asarray(shard)[0] if platform() == "cpu" else np.asarray(shard[0])
