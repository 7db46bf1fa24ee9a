"""All that the engine knows: where frames come from, and a function from one of them to its score."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int


class Score(NamedTuple):
    """What is tallied of one frame."""

    flag: Bool[Array, ""]  # that the frame went wrong; from a shortcut, that it is unsure of the score
    whole: Sequence[Int[Array, ""]]  # each from 0 to its entry of `Job.maxima`
    real: Sequence[Float[Array, ""]] = ()


FrameFunction: TypeAlias = Callable[[Any, Any, Any], Score]  # of parameters, a setting and a frame's draws


class Shortcut(NamedTuple):
    """A cheaper way to a game's score, which flags the frames that it is unsure of."""

    play: FrameFunction
    numbers: int
    # Which frames it may take, given the whole numbers of their unsure scores so far.
    applies: Callable[[Int[Array, "whole frames"]], Bool[Array, " frames"] | bool] = lambda _: True


@dataclass(frozen=True, eq=False)
class Game:
    """One way to play a frame. `identity` says, in its `repr`, all that the functions depend on."""

    identity: Any
    play: FrameFunction = field(repr=False)  # the definition
    operations: int  # in a frame, roughly
    numbers: int  # in a frame's largest array
    centred: tuple[bool, ...] = ()  # for each real number in a score, whether its origin is a typical value
    parameters: Any = field(default=(), repr=False)  # arrays, which may change with no new compilation
    shortcuts: Sequence[Shortcut] = field(default=(), repr=False)  # each tried where the last was unsure
    # From a setting and draws, the draws to play in their place, and the log of the frame's weight.
    reweigh: Callable[[Any, Any], tuple[Any, Float[Array, ""]]] | None = field(default=None, repr=False)
    is_ours: bool = True  # a user's may meet NaN, and is held to the plain program before a run
    is_pure: bool = True  # one that calls the host gets the plain program

    @property
    def reals(self) -> int:
        return len(self.centred)


class Source(Protocol):
    """Draws frames from some inputs, on the last axis of each array. Its `repr` says all that it does."""

    def __hash__(self) -> int: ...
    @property
    def outline(self) -> Source: ...
    @property
    def numbers(self) -> int: ...
    @property
    def can_pick(self) -> bool: ...
    @property
    def picks_cheaply(self) -> bool: ...
    def draw(self, inputs: Any, first: Any, frames: int) -> Any: ...
    def picker(self, inputs: Any, frames: int, take: Callable[..., Array]) -> Callable[[Array], Any]: ...
    def levels(self, inputs: Any, frames: int) -> Float[Array, "levels frames"]: ...


class Job(NamedTuple):
    """Games on the same draws."""

    source: Source
    # The source's inputs, given a stream, the first frame's number, a count, and the room in the arrays.
    inputs: Callable[[int, int, int, int], Any]
    games: Sequence[Game]
    names: Sequence[str]
    maxima: tuple[int, ...]
    # Called with the frames that each game flagged in a launch, the launch's `Tally.peaks`, and who played.
    check: Callable[[Int[np.ndarray, " games"], Any, Bool[np.ndarray, "games points"]], None]
    is_lasting: bool = True  # whether its kernels may be kept on disk
    draws_by_user_code: bool = False
    # In place of the products of the scores: sums over frames, given the features, a setting and the draws.
    real_sums: Callable[[Float[Array, "features frames"], Any, Any], Array] | None = None


class Points(NamedTuple):
    """The settings at which the games are played."""

    settings: Sequence[Any]  # for each game, NumPy arrays with a first axis of points
    playing: Bool[np.ndarray, "games points"]
    # A frame whose levels all reach these has a score of zeros in every game, so it need not be played.
    enough: Float[np.ndarray, "points levels"] | None = None
