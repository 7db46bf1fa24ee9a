"""A user's own channel samples, from an array or a file, checked and read in pieces."""

import hashlib
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import InputError, first_line
from .._files import expanded
from .._model.network import self_links
from .fields import HeldArray
from .keys import Keys

_PIECE = 2**22  # numbers read at a time
_USUAL_NAMES = ("channels", "h", "H")


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"channels: {path} is a version 7.3 MAT file; save it with -v7") from None
    except Exception as error:  # each reader has faults of its own
        cause = error.strerror.lower() if isinstance(error, OSError) and error.strerror else first_line(error)
        raise InputError(f"channels: {path} cannot be read: {cause}") from None


def _only_array(path: str, variables: Any) -> Any:
    names = [name for name in variables if not name.startswith("__")]
    if len(names) != 1:
        names = (
            [name for name in _USUAL_NAMES if name in names][:1]
            or [n for n in names if variables[n].ndim > 2]
            or names
        )
    if len(names) != 1:
        raise InputError(
            f"channels: {path} holds {', '.join(names) or 'nothing'}; name the samples channels or h"
        )
    return variables[names[0]]


def _opener(source: str | HeldArray) -> Callable[[], Any]:
    """A .npy file is mapped anew for each piece, so that what has been read leaves memory."""
    if isinstance(source, HeldArray):
        array = np.asarray(source.array)
        return lambda: array
    if source.startswith("python:"):
        raise InputError("channels: a result file does not hold the array; pass it again")
    path = expanded(source)
    with _reading(source):
        if path.suffix.lower() == ".npy":
            np.lib.format.open_memmap(path, "r")
            return lambda: np.lib.format.open_memmap(path, "r")
        if path.suffix.lower() == ".mat":
            from scipy.io import loadmat  # slow to import

            with path.open("rb") as stream:
                array = _only_array(source, loadmat(stream))
        elif path.suffix.lower() == ".npz":
            zipfile.ZipFile(path).close()  # or NumPy would speak of pickles
            with np.load(path, allow_pickle=False) as archive:
                array = _only_array(source, archive)
        else:
            raise InputError(f"channels: {source}: the name must end in .npy, .npz or .mat")
    return lambda: array


class Samples:
    """Power gains, from complex gains h or real |h|². Rates are planned on the last ones."""

    def __init__(self, keys: Keys) -> None:
        self._open, self._unused = (
            _opener(keys.channels),
            self_links(keys.sources + keys.relays, keys.sources),
        )
        array, links = self._open(), self._unused.shape
        if array.dtype.kind not in "iufc":
            raise InputError(
                f"channels: expected complex gains or real power gains, got {array.dtype} values"
            )
        per_round = (keys.max_rounds + 1, *links)
        # MATLAB drops the last axes of length 1.
        shapes = {
            shape[:end]: shape
            for shape in (per_round, links)
            for end in range(1, 4)
            if math.prod(shape[end:]) == 1
        }
        if array.shape[1:] not in shapes or not len(array):
            is_last = array.shape[:-1] in (links, per_round)
            advice = (
                "; the frames seem to be on the last axis: use np.moveaxis(h, -1, 0), or permute in MATLAB"
            )
            raise InputError(
                f"channels: expected the shape (frames, M+L, L+1) = (frames, {links[0]}, {links[1]}), or "
                f"(frames, {', '.join(map(str, per_round))}) with a sample for phase 1 and each round; "
                f"got {array.shape}{advice * is_last}"
            )
        self.slots = per_round[0] if len(shapes[array.shape[1:]]) == 3 else 1
        self.total = len(array)
        self.reported = self.total - (keys.planning_frames or 0)
        if self.reported < 1:
            raise InputError(f"planning_frames: must leave some of the {self.total:,} channels to report")

    def read(self, first: int, count: int) -> Float[np.ndarray, "frames slots M+L L+1"]:
        piece = np.asarray(self._open()[first : first + count]).reshape(-1, self.slots, *self._unused.shape)
        with np.errstate(all="ignore"):
            gains = np.abs(piece.astype(complex)) ** 2 if np.iscomplexobj(piece) else piece
            return np.where(self._unused, 0, gains).astype(np.float32)

    def fingerprint(self) -> str:
        """A hash of the power gains, each of which is checked on the way."""
        digest, step = hashlib.sha256(), max(1, _PIECE // (self.slots * self._unused.size))
        for first in range(0, self.total, step):
            gains = self.read(first, step)
            faulty = ~((gains >= 0) & (gains < np.inf)).all(axis=(1, 2, 3))
            if faulty.any():
                raise InputError(
                    f"channels: frame {first + faulty.argmax()} has a negative, infinite or NaN gain; "
                    "give complex gains h, or power gains as ratios and not in dB"
                )
            digest.update(gains.astype("<f4").tobytes())
        return digest.hexdigest()


def count_samples(keys: Keys) -> int:
    return Samples(keys).reported
