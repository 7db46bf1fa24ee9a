"""The sizes of the engine's arrays. docs/code.md shows how dispatches, blocks and chunks nest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax

from .interface import FrameSampler, Workload
from .packing import Packing
from .traffic import stage_bytes

POINTS = 32  # that one dispatch can play, at most
SMALLEST_BLOCK = 256  # frames; every sampler's group must divide it
LARGEST_CPU_CHUNK = SMALLEST_BLOCK  # so that a block in which few frames count costs little

_LARGEST_BLOCK = 2048
_CACHED_ENTRIES = 2**18  # that a CPU core works on at a time
_CHUNK_BYTES = 2**33  # that an accelerator moves between two waits for the host: some 5 to 40 ms
_FEWEST_CHUNK_ENTRIES = 2**24  # in a chunk's largest array, so that each operation fills a card
_MOST_CHUNK_FRAMES = 2**22
_MOST_KEPT_BYTES = 2**31  # of a dispatch's draws and scores, so that 32 bits can index them
_MOST_HOST_BYTES = 2**27  # that a dispatch sends to a device, or gets back
_BYTES_AN_ENTRY = 32  # of a frame's largest array, as a kernel holds several arrays of that size


def divided_up(total: int, parts: int) -> int:
    return -(-total // parts)


def power_of_two(at_most: float, low: int, high: int) -> int:
    """Return the greatest power of two up to `at_most`, kept between `low` and `high`."""
    return max(low, min(high, 1 << max(int(at_most), 1).bit_length() - 1))


def frames_within(workspace: int, largest_array: int) -> int:
    """Return the frames that one `vmap` may hold in a `workspace` of so many bytes."""
    return power_of_two(workspace / _BYTES_AN_ENTRY / largest_array, 1, 2**30)


def cpu_chunk(largest_array: int) -> int:
    """Return the frames that go through the rounds together on a CPU, so that they stay in its cache."""
    return power_of_two(_CACHED_ENTRIES / largest_array, 32, LARGEST_CPU_CHUNK)


@dataclass(frozen=True)
class Sizes:
    """The sizes that a workload's kernels are compiled for.

    Attributes:
        block: The frames in a block. Real sums are rounded block by block.
        blocks: The most blocks that one call of a kernel takes.
        workspace: The bytes in which an accelerator may work on a chunk of many blocks. A CPU has None.
        points: The most points that one call takes.
    """

    block: int
    blocks: int
    workspace: int | None = None
    points: int = POINTS

    @classmethod
    def narrow(cls, sampler: FrameSampler) -> Sizes:
        """Return the sizes for a CPU."""
        block = power_of_two(_CACHED_ENTRIES / sampler.size, SMALLEST_BLOCK, _LARGEST_BLOCK)
        return cls(block, blocks=power_of_two(2**23 / (sampler.size * block), 1, 16))

    def halved(self) -> Sizes:
        """Return the sizes that need half the memory."""
        return replace(
            self, blocks=max(1, self.blocks // 2), workspace=self.workspace and self.workspace // 2
        )

    def block_by_block(self) -> Sizes:
        """Return the same shapes with loops that play no padding, which a user's callback would see."""
        return replace(self, workspace=None)

    @property
    def is_wide(self) -> bool:
        """Whether many blocks play at once, as on an accelerator, and not one at a time."""
        return self.workspace is not None

    @property
    def frames(self) -> int:
        """The number of frames that one call of a kernel can hold."""
        return self.block * self.blocks

    def candidates(self, sampler: FrameSampler) -> int:
        """Return the frames that a dispatch may cover when it skips some of them."""
        return self.frames * (8 if sampler.skips_cheaply else 1)

    def wide_chunk(self, largest_array: int, moved_bytes: float) -> int:
        """Return the frames of an accelerator's chunk, from the entries and the bytes that one frame takes.

        They are enough to fill a card, but no more, since a short run pays for a whole chunk.
        """
        enough = max(_CHUNK_BYTES / moved_bytes, _FEWEST_CHUNK_ENTRIES / largest_array)
        room = min(frames_within(self.workspace or 0, largest_array), self.frames * self.points)
        return power_of_two(enough, 1, min(room, _MOST_CHUNK_FRAMES))

    def blocks_at_once(
        self, largest_array: int, moved_bytes: float = 1, points: int | None = None
    ) -> int | None:
        """Return the blocks of an accelerator's chunk, with a block counted once for each of its points.

        Args:
            largest_array: The entries that one frame holds.
            moved_bytes: The bytes that one frame reads and writes.
            points: The most points at which a block is played; by default all.

        Returns:
            None on a CPU, which takes one block at a time.
        """
        if not self.is_wide:
            return None
        most = self.blocks * (points or self.points)
        return power_of_two(self.wide_chunk(largest_array, moved_bytes) / self.block, 1, most)


def _host_bytes(workload: Workload, block: int) -> int:
    """Estimate the bytes that one block takes between the host and the device: its inputs and real sums."""
    inputs = sum(leaf.nbytes for leaf in jax.tree.leaves(workload.inputs(0, 0, 0, block)))
    scorers = workload.scorers
    float_features = sum(scorer.float_features for scorer in scorers)
    features = 1 + len(scorers) * len(workload.maxima) + float_features
    products = features * (features if scorers[0].reweigh else float_features)
    return inputs + 8 * POINTS * (16 * workload.sampler.size if workload.float_sums else products)


def frames_between_waits(workload: Workload) -> float:
    """Estimate the frames that an accelerator should play by all scorers before it waits for the host."""
    return _CHUNK_BYTES / sum(stage_bytes(scorer.tuning.operations) for scorer in workload.scorers)


def wide_sizes(workload: Workload, free_memory: int) -> Sizes:
    """Return the sizes for an accelerator, on which two dispatches run at once.

    Each has a quarter of the memory to work in, and at most a quarter for the draws and scores that it keeps.
    """
    workspace = power_of_two(free_memory / 4, 2**20, 2**34)
    narrow = Sizes.narrow(workload.sampler)
    # A dispatch is at least one block, which must then be soon over. No device has a say in its size.
    block = power_of_two(4 * frames_between_waits(workload) / POINTS, SMALLEST_BLOCK, 8 * narrow.block)

    storage = map(Packing(workload.maxima).storage, workload.scorers)
    kept_bytes = 4 * workload.sampler.size + POINTS * sum(
        dtype.itemsize * packed for dtype, packed in storage
    )
    preparations = [each.tuning.preparation for each in workload.scorers]
    kept_bytes += 4 * max(find().size if find else 0 for find in preparations)
    blocks = min(
        min(workspace, _MOST_KEPT_BYTES) / (block * kept_bytes),
        _MOST_HOST_BYTES / _host_bytes(workload, block),
    )
    return Sizes(block, power_of_two(blocks, 1, 2**13 if workload.is_pure else narrow.blocks), workspace)
