"""A user's own channel samples, checked and read in chunks."""

import hashlib
import math
from bisect import bisect_right
from functools import partial
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from ..._errors import InputError, warn
from ..._statistics.independence import BatchMeans
from ..chains import FEWEST_CHAINS, chain_shape, shape_with_length
from ..keys import Keys
from ..links import self_links
from .files import opener

_CHUNK = 2**22  # numbers read at a time
_FOR_A_MEDIAN = 2001
_CHAIN_IN_CORRELATIONS = 30  # so that neighbouring chains are nearly independent


def _shapes(keys: Keys) -> dict[tuple[int, ...], tuple[int, ...]]:
    """Return each shape that a frame's samples may have, and the whole one.

    MATLAB drops last axes of length 1.
    """
    links = (keys.sources + keys.relays, keys.relays + 1)
    wholes = ((keys.max_rounds + 1, *links), links)
    return {whole[:end]: whole for whole in wholes for end in range(4) if math.prod(whole[end:]) == 1}


class Samples:
    """Power gains, from complex gains h or real |h|². Rates are planned on the last ones."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        shapes = _shapes(keys)
        self._open = opener(keys.channels, shapes)
        self._unused = self_links(keys.sources + keys.relays, keys.sources)
        array = self._open()
        links = self._unused.shape
        if array.dtype.kind not in "iufc":
            raise InputError(
                f"channels: expected complex gains or real power gains, got {array.dtype} values"
            )
        per_round = (keys.max_rounds + 1, *links)
        if array.shape[1:] not in shapes or not math.prod(array.shape[:1] or [0]):
            is_last = array.shape[:-1] in (links, per_round)
            advice = (
                "; the frames seem to be on the last axis: use np.moveaxis(h, -1, 0), or permute in MATLAB"
            )
            raise InputError(
                f"channels: expected the shape (frames, M+L, L+1) = (frames, {links[0]}, {links[1]}), or "
                f"(frames, {', '.join(map(str, per_round))}) with a sample for phase 1 and each round; "
                f"got {array.shape}{advice * is_last}"
            )
        self.times = per_round[0] if len(shapes[array.shape[1:]]) == 3 else 1
        self.total = len(array)
        self.reported = self.total - (keys.planning_frames or 0)
        if self.reported < 1:
            raise InputError(f"planning_frames: must leave some of the {self.total:,} channels to report")
        self._chains = chain_shape(keys)
        self.frames = self._chains.frames_in(self.reported) if self._chains else self.reported  # to report
        for key, count in (("chain_length", self.reported), ("planning_frames", keys.planning_frames)):
            if self._chains and count and count < FEWEST_CHAINS * self._chains.span:
                raise InputError(
                    f"{key}: {count:,} samples of channels make {count // self._chains.span} chains, and an "
                    f"interval needs {FEWEST_CHAINS}; lower chain_length and warm_up to at most "
                    f"{count // FEWEST_CHAINS:,} together"
                )

    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first half of the samples as they were given, and the second."""
        array = self._open()
        return array[: self.total // 2], array[self.total // 2 :]

    def read(self, first: int, count: int) -> Float[np.ndarray, "frames times M+L L+1"]:
        return self._gains(slice(first, first + count))

    def take(self, indices: Int[np.ndarray, " frames"]) -> Float[np.ndarray, "frames times M+L L+1"]:
        """Read the frames at these `indices`. One beyond the end gives the last."""
        return self._gains(np.minimum(indices, self.total - 1))

    def _gains(self, frames: slice | np.ndarray) -> Float[np.ndarray, "frames times M+L L+1"]:
        """Read the gains of some frames. A masked entry becomes NaN, whatever lies under the mask."""
        chunk = self._open()[frames].reshape(-1, self.times, *self._unused.shape)
        values = np.ma.getdata(chunk)
        with np.errstate(all="ignore"):
            gains = np.abs(values.astype(complex)) ** 2 if np.iscomplexobj(values) else values
            gains = np.where(np.ma.getmask(chunk), np.nan, gains) if np.ma.is_masked(chunk) else gains
            return np.where(self._unused, 0, gains).astype(np.float32)

    def surveyed(self) -> Self:
        """Check every gain, and find their `fingerprint` and each link's mean `power`."""
        digest = hashlib.sha256()
        step = max(1, _CHUNK // (self.times * self._unused.size))
        medians = np.median(self._gains(slice(0, None, self.total // _FOR_A_MEDIAN | 1))[:, 0], axis=0)
        self.power = np.zeros(self._unused.shape)
        series = BatchMeans(self.total, medians.size)
        for first in range(0, self.total, step):
            gains = self.read(first, step)
            faulty = ~((gains >= 0) & (gains < np.inf)).all(axis=(1, 2, 3))
            if faulty.any():
                raise InputError(
                    f"channels: frame {first + faulty.argmax()} has a negative, infinite, NaN or masked "
                    "gain; give complex gains h, or power gains as ratios and not in dB, and drop frames "
                    "with gaps"
                )
            digest.update(gains.astype("<f4").tobytes())
            self.power += gains.sum(axis=(0, 1), dtype=float) / (self.total * self.times)
            series.add((gains[:, 0] > medians).reshape(len(gains), -1))
        self.fingerprint = digest.hexdigest()
        self._warn_of_dependence(series.inflation())
        return self

    def _warn_of_dependence(self, inflation: float) -> None:
        """Warn unless the chains are long enough for a trace whose mean has so many times the variance."""
        enough = round(_CHAIN_IN_CORRELATIONS * inflation)
        if inflation < 1 and not self._chains:
            warn("channels: the samples are not independent but repeat, so the intervals do not hold")
        elif inflation > 1 and self._chains and self._chains.length < enough // 4:
            warn(
                f"chain_length: the channels stay correlated for about {inflation:,.0f} frames, so the "
                f"intervals may be too narrow; {self._cure(enough)}"
            )
        elif inflation > 1 and not self._chains:
            warn(
                f"channels: the samples are not independent, so the intervals may be {inflation**0.5:.1f} "
                f"times too narrow, or more. For a trace that is correlated in time, {self._cure(enough)}; "
                "of several placements, give one sample each or run each alone"
            )

    def _cure(self, enough: int) -> str:
        """Advise the longest chains up to `enough` that the samples allow, unless those would not help."""
        keys = self._keys
        shape = partial(shape_with_length, keys)
        longest_span = min(self.reported, keys.planning_frames or self.reported) // FEWEST_CHAINS
        lengths = range(1, round(enough, 1 - len(str(enough))) + 1)
        length = bisect_right(lengths, longest_span, key=lambda each: shape(each).span)
        if length < enough // 4:
            return "give more samples, as these are too few for chains that outlast their correlation"
        most = shape(length).frames_in(self.reported)
        fits = "frames" not in keys.model_fields_set or FEWEST_CHAINS * length <= keys.frames <= most
        return f"give chain_length = {length}" + f" and frames = {most}" * (not fits)


def count_samples(keys: Keys) -> int:
    return Samples(keys).frames
