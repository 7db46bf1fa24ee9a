"""All that the engine knows: where frames come from, and how one of them is scored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._statistics.windows import ChainShape
from .._xla.keys import KEYED_BY_SHAPES


class Score(NamedTuple):
    """What the engine tallies of one frame.

    Attributes:
        flag: Whether the frame went wrong. A shortcut sets it when it is unsure of the score.
        int_features: Whole numbers, each from 0 to its entry of `Workload.maxima`.
        float_features: Real numbers.
        memory: What the scorer carries to the next frame of its chain. It is not tallied.
    """

    flag: Bool[Array, ""]
    int_features: Sequence[Int[Array, ""]]
    float_features: Sequence[Float[Array, ""]] = ()
    memory: UInt32[Array, " words"] | None = None


# It takes a scorer's parameters, the setting of a point, and the draws of one frame. A scorer that has a
# memory or a preparation also gets the memory, which may be None, and then what was prepared.
FrameFunction: TypeAlias = Callable[..., Score]


class Preparation(NamedTuple):
    """The part of a frame's work that is the same at all points, and that the tuned programs do once.

    Attributes:
        compute: Maps a scorer's parameters and the draws of one frame to arrays, which `Tuning.play` gets.
        size: The entries in those arrays.
        largest_array: The entries in the largest array that it makes on the way.
        largest_left: The same for the work that is left for `Tuning.play`.
    """

    compute: Callable[[PyTree, PyTree], PyTree]
    size: int
    largest_array: int
    largest_left: int


PROBED_STEPS = 64
Memories: TypeAlias = UInt32[np.ndarray, "points words chains"]


class Fault(NamedTuple):
    """Something that is wrong with a memory.

    Attributes:
        text: The end of a message about it.
        is_fatal: Whether it ends the run.
        spoils: Whether the numbers cannot be trusted where it is found. Any other may have been meant.
    """

    text: str
    is_fatal: bool = False
    spoils: bool = False


Faults: TypeAlias = dict[Fault, Bool[np.ndarray, " points"]]  # each with the points that have it


class Memory(NamedTuple):
    """A scorer's memory.

    Attributes:
        first: Makes it from the first frame of a chain.
        words: Its size.
        inspect: Finds the faults in the memories after some steps, given the first ones and those before.
        probe: Finds what rounding loses in the same. It gets the memories before and after, the number of
            steps between them, and a function that plays `PROBED_STEPS` more.
    """

    first: Callable[[PyTree, PyTree, PyTree], UInt32[Array, " words"]]
    words: int
    inspect: Callable[[Memories, Memories, Memories], Faults]
    probe: Callable[[Memories, Memories, int, Callable[[Memories], Memories]], Faults]


class Shortcut(NamedTuple):
    """A cheaper way to a score, which flags the frames that it is unsure of.

    Attributes:
        play: The function that scores a frame.
        operations: A rough count of the arithmetic in one frame.
        largest_array: The entries in the largest array that it makes for one frame.
        applies: Says which frames it may take, from the whole numbers of their unsure scores so far.
            None takes them all.
    """

    play: FrameFunction
    operations: int
    largest_array: int
    applies: Callable[[Int[Array, "whole frames"]], Bool[Array, " frames"]] | None = None


class Tuning(NamedTuple):
    """A scorer's faster forms and their costs. Nothing in it may change a score.

    Attributes:
        play: Computes the score in the form that suits the tuned programs.
        operations: A rough count of the arithmetic in a frame that uses all its rounds.
        largest_array: The entries in the largest array that it makes for one frame.
        shortcuts: Cheaper functions. Each is tried where the one before was unsure, and `play` comes last.
        preparation: Finds what `play` needs besides the draws. Only a tuned program asks.
    """

    play: FrameFunction
    operations: int
    largest_array: int
    shortcuts: Sequence[Shortcut] = ()
    preparation: Callable[[], Preparation] | None = None

    @property
    def stages(self) -> tuple[Shortcut, ...]:
        """The shortcuts in order, and then `play`."""
        return (*self.shortcuts, Shortcut(self.play, self.operations, self.largest_array))


@dataclass(frozen=True, eq=False)
class Scorer:
    """What a frame's score is under one scheme.

    Attributes:
        define: The function that defines the score, which the plain program plays.
        tuning: How the other programs get the same score sooner.
        centred: For each real number in a score, whether it is summed from a typical value or from 0.
        parameters: Arrays that its functions take, and that may change with no new compilation.
        memory: What it carries from one frame of a chain to the next.
        reweigh: For importance sampling, gives other draws and their log weight, from a setting and draws.
        is_builtin: Whether it holds no user's code. A user's may meet NaN, and is checked before a run.
        is_pure: Whether it never calls the host. One that does gets the plain program.
    """

    define: FrameFunction
    tuning: Tuning
    centred: tuple[bool, ...] = ()
    parameters: PyTree = field(default=(), metadata=KEYED_BY_SHAPES)
    memory: Memory | None = None
    reweigh: Callable[[PyTree, PyTree], tuple[PyTree, Float[Array, ""]]] | None = None
    is_builtin: bool = True
    is_pure: bool = True

    @property
    def float_features(self) -> int:
        """The number of floats in a score."""
        return len(self.centred)

    @property
    def further_words(self) -> int:
        """The words that follow the integers of a score: its floats, and then its memory."""
        return self.float_features + (self.memory.words if self.memory else 0)


class FrameSampler(Protocol):
    """A source of the random numbers of frames, with the frames on the last axis of each array.

    It must be a dataclass, since its fields are the key of its kernel.
    """

    def __hash__(self) -> int: ...

    @property
    def canonical(self) -> FrameSampler:
        """The plainest sampler whose draws have the same shapes."""

    @property
    def size(self) -> int:
        """A rough count of the entries in one frame's draws."""

    @property
    def can_skip(self) -> bool:
        """Whether it can draw any subset of the frames."""

    @property
    def skips_cheaply(self) -> bool:
        """Whether the frames that it leaves out cost nothing."""

    def draw(self, inputs: PyTree, first: Int[Array, ""] | int, frames: int) -> PyTree:
        """Draw so many `frames`, from number `first` of those that `inputs` stand for."""

    def subset_sampler(
        self, inputs: PyTree, frames: int, take: Callable[..., Array]
    ) -> Callable[[Array], PyTree]:
        """Return a function that draws any of the first `frames`, from their indices."""

    def deciding_gains(self, inputs: PyTree, frames: int) -> Float[Array, "gains frames"]:
        """Draw only the gains that decide whether a frame can be skipped."""


class StepSampler(Protocol):
    """A source of the frames of many chains, one step at a time. It must be a dataclass too."""

    def carry_shape(self, chains: int) -> tuple[int, ...]:
        """Return the shape of the floats that carry over from one step to the next, and start as zeros."""

    def step(self, inputs: PyTree, step: Int[Array, ""], last: Array) -> tuple[PyTree, Array]:
        """Draw this `step` of those that `inputs` stand for, and return the draws and what carries over."""


class Chains(NamedTuple):
    """The chains that a workload's frames come in. Step 0 makes the first memories, and the warm-up follows.

    Attributes:
        shape: The counted steps of a chain, and those before them.
        sampler: Where their frames come from.
        inputs: Gives that sampler's inputs from a stream, a range of chains, a range of steps, and the
            number of steps that the arrays must have room for.
        keeps_history: Whether each part of the chains gets a tally of its own.
        is_endless: Whether the chains past the last counted one are as good as the others.
    """

    shape: ChainShape
    sampler: StepSampler
    inputs: Callable[[int, range, range, int], PyTree]
    keeps_history: bool
    is_endless: bool


class Workload(NamedTuple):
    """Several scorers that play the same draws.

    Attributes:
        sampler: Where the frames come from.
        inputs: Gives the sampler's inputs from a stream, the index of the first frame, the count of
            frames, and the count that the arrays must have room for.
        scorers: One for each scheme.
        names: The name of each scheme, for messages.
        maxima: The greatest value of each whole number in a score.
        check: Raises an error if a dispatch went wrong. It gets the count of frames that each scorer
            flagged, the dispatch's `Tally.extrema`, and which scorers played at which points.
        is_pure: Whether nothing in it calls the host, so that its kernels may be kept on disk.
        draws_by_user_code: Whether the sampler calls a user's function.
        float_sums: Gives other sums over a block's frames in place of the products of its features,
            from those features, a setting and the draws.
        chains: The chains that the frames come in; None if they are independent.
    """

    sampler: FrameSampler
    inputs: Callable[[int, int, int, int], PyTree]
    scorers: Sequence[Scorer]
    names: Sequence[str]
    maxima: tuple[int, ...]
    check: Callable[
        [Int[np.ndarray, " scorers"], np.ndarray | None, Bool[np.ndarray, "scorers points"]], None
    ]
    is_pure: bool = True
    draws_by_user_code: bool = False
    float_sums: Callable[[Float[Array, "features frames"], PyTree, PyTree], Array] | None = None
    chains: Chains | None = None


class Job(NamedTuple):
    """The size of the work, for which the kernels are shaped. It changes no count.

    Attributes:
        points: The points that will play together.
        frames: The frames that count at each.
        total: The frames that the whole run plays, summed over all its points. They decide which kernels are
            worth compiling.
    """

    points: int
    frames: int
    total: float


class Points(NamedTuple):
    """The points of a sweep, at which the scorers play.

    Attributes:
        settings: For each scorer, NumPy arrays with a first axis of points.
        playing: Which scorers play at which points.
        skip_above: A frame whose deciding gains all reach these has a score of zeros for every scorer,
            so it need not be played. None plays every frame.
    """

    settings: Sequence[PyTree]
    playing: Bool[np.ndarray, "scorers points"]
    skip_above: Float[np.ndarray, "points gains"] | None = None
