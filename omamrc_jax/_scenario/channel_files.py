"""Finding the samples in a NumPy, MATLAB or Octave file, and refusing to guess among several."""

import math
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, first_line
from .._files import expanded
from .fields import HeldArray

_PREFERRED = "channels"
_USUAL = ("h", "H")


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each array inside MATLAB's structs and cells, under the name that MATLAB would use."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.names and value.dtype != object:
        yield name, value
        return
    for number, item in enumerate(value.ravel("F"), start=1):
        index = "" if value.size == 1 else f"({number})"
        for field in value.dtype.names or ():
            yield from _flattened(f"{name}{index}.{field}", item[field])
        yield from () if value.dtype.names else _flattened(f"{name}{{{number}}}", item)


class _Reversed:
    """A dataset of a version 7.3 file, which has MATLAB's axes in reverse. It is read in pieces."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self._path, self._name, self.shape = path, dataset.name, dataset.shape[::-1]
        self._is_complex = dataset.dtype.names == ("real", "imag")
        is_text = dataset.attrs.get("MATLAB_class") in (b"char", "char")
        self.dtype = np.dtype(complex if self._is_complex else "U" if is_text else dataset.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> np.ndarray:
        import h5py

        with h5py.File(self._path, "r") as file:
            piece = file[self._name][..., frames].T
        return piece["real"] + 1j * piece["imag"] if self._is_complex else piece


def _from_hdf5(path: Path) -> dict[str, Any]:
    try:
        import h5py
    except ModuleNotFoundError:
        raise InputError(
            f'channels: {path} is a version 7.3 MAT file, which needs h5py: pip install ".[hdf5]"'
        ) from None

    def within(name: str, item: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(item, h5py.Group):
            for field in (field for field in item if not field.startswith("#")):
                yield from within(f"{name}.{field}".lstrip("."), item[field])
        elif h5py.check_ref_dtype(item.dtype):
            for number, reference in enumerate(np.ravel(item[()]), start=1):
                yield from within(f"{name}{{{number}}}", item.file[reference])
        else:
            yield name, _Reversed(path, item)

    with h5py.File(path, "r") as file:
        return dict(within("", file))


def _from_octave_text(text: str) -> dict[str, Any]:
    """The matrices of Octave's default format. Those in a struct or a cell keep only their own names."""
    found: dict[str, Any] = {}
    for name, kind, rest in re.findall(
        r"^# name: (.*)\n# type: (.*)\n((?:(?!# name: ).*\n?)*)", text, re.MULTILINE
    ):
        if re.fullmatch(r"(global )?(float )?(complex )?(matrix|scalar)", kind):
            header, body = (
                dict(re.findall(r"^# (\w+): (\d+)", rest, re.MULTILINE)),
                re.sub(r"#.*|[(),]", " ", rest),
            )
            numbers, axes = np.array(body.replace("NA", "nan").split(), float), int(header.get("ndims", 0))
            shape = (
                numbers[:axes].astype(int)
                if axes
                else [int(header.get(key, 1)) for key in ("rows", "columns")]
            )
            values = (
                numbers[axes:]
                .view(complex if "complex" in kind else float)
                .reshape(shape, order="F" if axes else "C")
            )
            found[f"{name}{{{len(found) + 1}}}" if name in found else name] = values
    return found


def _variables(path: Path) -> Mapping[str, Any]:
    if path.suffix.lower() == ".npz":
        zipfile.ZipFile(path).close()  # or NumPy would speak of pickles
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    with path.open("rb") as stream:
        head = stream.read(520)
        if b"\x89HDF" in (head[:4], head[512:516]):
            return _from_hdf5(path)
        if head.startswith(b"# "):
            return _from_octave_text(path.read_text(errors="replace"))
        from scipy.io import loadmat  # slow to import

        stream.seek(0)
        return dict(
            pair
            for name, value in loadmat(stream).items()
            if name[:2] != "__"
            for pair in _flattened(name, value)
        )


def _samples_among(source: str, variables: Mapping[str, Any], shapes: Collection[tuple[int, ...]]) -> Any:
    """The one named `channels`, else the one that fits the network; of several, the one named h or H."""
    arrays = [
        name for name, array in variables.items() if array.dtype.kind in "iufc" and math.prod(array.shape) > 1
    ]
    fitting = [name for name in arrays if variables[name].shape[1:] in shapes]
    usual = [name for name in arrays if name.rpartition(".")[2] in _USUAL]
    preferred = [name for name in variables if name.rpartition(".")[2] == _PREFERRED]
    stacks = [name for name in arrays if len(variables[name].shape) > 2]
    # Where none fits, the likeliest goes on, to be told what is wrong with its shape.
    names = (
        preferred
        or [name for name in fitting if name in usual]
        or fitting
        or usual
        or stacks
        or arrays
        or list(variables)
    )
    if len(names) != 1:
        listed = [f"{name} {tuple(variables[name].shape)}" for name in list(variables)[:8]]
        more = f" and {len(variables) - 8} more" * (len(variables) > 8)
        raise InputError(
            f"channels: {source} holds {', '.join(listed) or 'no array'}{more}; save the samples as one "
            "array named channels, with the frames on its first axis, as in: "
            "channels = H; save('h.mat', 'channels', '-v7')"
        )
    return variables[names[0]]


def opener(source: str | HeldArray, shapes: Collection[tuple[int, ...]]) -> Callable[[], Any]:
    """Gives the samples. A .npy file is mapped anew for each piece, so what was read leaves memory."""
    if isinstance(source, HeldArray):
        array = source.array if np.ma.isMaskedArray(source.array) else np.asarray(source.array)
        return lambda: array
    if source.startswith("python:"):
        raise InputError("channels: a result file does not hold the array; pass it again")
    path = expanded(source)
    if path.suffix.lower() not in (".npy", ".npz", ".mat"):
        raise InputError(f"channels: {source}: the name must end in .npy, .npz or .mat")
    try:
        if path.suffix.lower() == ".npy":
            np.lib.format.open_memmap(path, "r")
            return lambda: np.lib.format.open_memmap(path, "r")
        array = _samples_among(source, _variables(path), shapes)
    except InputError:
        raise
    except Exception as error:  # each reader has faults of its own
        cause = error.strerror.lower() if isinstance(error, OSError) and error.strerror else first_line(error)
        raise InputError(f"channels: {source} cannot be read: {cause}") from None
    return lambda: array
