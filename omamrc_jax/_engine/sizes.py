"""This module sizes the engine's arrays. docs/code.md shows how launches, blocks and chunks nest."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .interface import FrameDrawer

POINTS = 32  # that one launch can play
SMALLEST_BLOCK = 256  # frames; every drawer's group must divide it
LARGEST_CPU_CHUNK = SMALLEST_BLOCK  # so that a block in which few frames count costs little

_LARGEST_BLOCK = 2048
_CACHED_ENTRIES = 2**18  # that a CPU core works on at a time
_BYTES_AN_ENTRY = 32  # of a frame's largest array, as a kernel holds several arrays of that size


def power_of_two(at_most: float, low: int, high: int) -> int:
    """Give the greatest power of two up to `at_most`, kept between `low` and `high`."""
    return max(low, min(high, 1 << max(int(at_most), 1).bit_length() - 1))


def frames_within(memory: int, largest_array: int) -> int:
    """Give the frames that one `vmap` may hold in so many bytes of `memory`."""
    return power_of_two(memory / _BYTES_AN_ENTRY / largest_array, 1, 2**30)


def cpu_chunk(largest_array: int) -> int:
    """Give the frames that go through the rounds together on a CPU, so that they stay in its cache."""
    return power_of_two(_CACHED_ENTRIES / largest_array, 32, LARGEST_CPU_CHUNK)


@dataclass(frozen=True)
class Sizes:
    """These are the sizes that a workload's kernels are compiled for.

    Attributes:
        block: The frames in a block. Real sums are rounded block by block.
        blocks: The most blocks that one call of a kernel takes.
        memory: The bytes in which a chunk of many blocks may work. None plays one block at a time.
    """

    block: int
    blocks: int
    memory: int | None = None

    @classmethod
    def narrow(cls, drawer: FrameDrawer) -> Sizes:
        """Give the sizes for a CPU."""
        block = power_of_two(_CACHED_ENTRIES / drawer.size, SMALLEST_BLOCK, _LARGEST_BLOCK)
        return cls(block, blocks=power_of_two(2**23 / (drawer.size * block), 1, 16))

    def wide(self, free_memory: int, bytes_a_frame: int, most_frames: int) -> Sizes:
        """Give the sizes for an accelerator, on which two launches run at once.

        Each has a quarter of the memory to work in, and a quarter for the draws and scores that it keeps.
        """
        memory = power_of_two(free_memory / 4, 2**20, 2**34)
        frames = min(memory / bytes_a_frame, most_frames)
        return Sizes(self.block, power_of_two(frames / self.block, 1, 2**13), memory)

    def halved(self) -> Sizes:
        """Give the sizes that need half the memory."""
        return replace(self, blocks=max(1, self.blocks // 2), memory=self.memory and self.memory // 2)

    @property
    def frames(self) -> int:
        """This is the count of frames that one call of a kernel can hold."""
        return self.block * self.blocks

    def candidates(self, drawer: FrameDrawer) -> int:
        """Give the frames that a launch may cover when it skips some of them."""
        return self.frames * (8 if drawer.skips_cheaply else 1)

    def blocks_at_once(self, largest_array: int, points: int = POINTS) -> int | None:
        """Give the blocks of an accelerator's chunk, with a block counted once for each of its points.

        They are enough to fill a card, but no more, since a short run pays for a whole chunk.
        """
        if self.memory is None:
            return None
        frames = min(frames_within(self.memory, largest_array), 2**22)
        return power_of_two(frames / self.block, 1, self.blocks * points)
