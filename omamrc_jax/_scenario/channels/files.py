"""The samples in a NumPy, MATLAB or Octave file. It refuses to guess among several arrays."""

import gzip
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._errors import InputError, first_line
from ..._files import expanded
from ..fields import HeldArray
from .octave_text import octave_arrays

_PREFERRED = "channels"
_USUAL = ("h", "H")


def _flattened(name: str, value: object) -> Iterator[tuple[str, Any]]:
    """Return each array inside MATLAB's structs and cells, under the name that MATLAB would use."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.names and value.dtype != object:
        yield name, value
        return
    for number, item in enumerate(value.ravel("F"), start=1):
        index = "" if value.size == 1 else f"({number})"
        for field in value.dtype.names or ():
            yield from _flattened(f"{name}{index}.{field}", item[field])
        if not value.dtype.names:
            yield from _flattened(f"{name}{{{number}}}", item)


class _Reversed:
    """A dataset of an HDF5 file, which has MATLAB's axes in reverse. It is read in chunks."""

    def __init__(self, path: Path, dataset: Any, kind: str) -> None:
        self._path = path
        self._name = dataset.name
        self.shape = dataset.shape[::-1]
        self._is_complex = dataset.dtype.names == ("real", "imag")
        self.dtype = np.dtype(complex if self._is_complex else dataset.dtype)
        if re.search("char|string|logical|bool", kind):
            self.dtype = np.dtype("U" if re.search("char|string", kind) else bool)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> np.ndarray:
        import h5py

        with h5py.File(self._path, "r") as file:
            chunk = file[self._name][..., frames].T
        return chunk["real"] + 1j * chunk["imag"] if self._is_complex else chunk


def _from_hdf5(path: Path) -> dict[str, Any]:
    try:
        import h5py
    except ModuleNotFoundError:
        raise InputError(
            f'channels: {path} is a version 7.3 MAT file, which needs h5py: pip install ".[hdf5]"'
        ) from None

    def elements(cell: Any) -> list[Any]:
        if isinstance(cell, h5py.Group):  # as Octave writes one
            return [cell["value"][name] for name in sorted(cell["value"]) if name != "dims"]
        return [cell.file[reference] for reference in np.ravel(cell[()])]

    def within(name: str, item: Any) -> Iterator[tuple[str, Any]]:
        is_octaves = (
            isinstance(item, h5py.Group) and set(item) == {"type", "value"} and item["type"].shape == ()
        )
        kind = str(item["type"][()] if is_octaves else item.attrs.get("MATLAB_class", ""))
        content = item["value"] if is_octaves else item
        if "cell" in kind or (isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype)):
            for number, element in enumerate(elements(item), start=1):
                yield from within(f"{name}{{{number}}}", element)
        elif isinstance(content, h5py.Dataset):
            yield name, _Reversed(path, content, kind)
        else:
            for field in (field for field in content if not field.startswith("#")):
                value = content[field]
                # In an array of structs, each field lists its values.
                is_listed = isinstance(value, h5py.Dataset) and h5py.check_ref_dtype(value.dtype)
                if kind == "b'struct'" if is_octaves else is_listed and "MATLAB_class" not in value.attrs:
                    for number, element in enumerate(elements(value), start=1):
                        yield from within(f"{name}({number}).{field}", element)
                else:
                    yield from within(f"{name}.{field}".lstrip("."), value)

    with h5py.File(path, "r") as file:
        return dict(within("", file))


def _from_npz(path: Path) -> dict[str, np.ndarray]:
    zipfile.ZipFile(path).close()  # or NumPy would speak of pickles
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive:
            try:
                arrays[name] = archive[name]
            except ValueError:  # a dict or another Python object, which only a pickle can hold
                arrays[name] = np.empty((), object)
    return arrays


def _from_matlab(stream: BinaryIO) -> dict[str, np.ndarray]:
    from scipy.io import loadmat  # slow to import

    def load(as_in_matlab: bool) -> dict[str, np.ndarray]:
        stream.seek(0)
        variables = loadmat(stream, mat_dtype=as_in_matlab).items()
        return dict(pair for name, value in variables if name[:2] != "__" for pair in _flattened(name, value))

    arrays = load(as_in_matlab=False)
    if any(array.dtype == np.uint8 for array in arrays.values()):
        # Only MATLAB's own types tell logical arrays from bytes, and SciPy drops imaginary parts in them.
        with warnings.catch_warnings(action="ignore"):
            arrays |= {name: array for name, array in load(as_in_matlab=True).items() if array.dtype == bool}
    return arrays


def _variables(path: Path) -> Mapping[str, Any]:
    """Return each array of a file by its name, whatever the format."""
    if path.suffix.lower() == ".npz":
        return _from_npz(path)
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        stream: BinaryIO = io.BytesIO(gzip.decompress(file.read())) if is_zipped else file
        head = stream.read(520)
        if b"\x89HDF" in (head[:4], head[512:516]):
            return _from_hdf5(path)
        if head.startswith(b"Octave-1-"):
            raise InputError(
                f"channels: {path} is in Octave's own -binary format, which cannot be read; "
                "save it again with save('h.mat', 'channels', '-v7')"
            )
        if head.startswith(b"# "):
            return octave_arrays((head + stream.read()).decode(errors="replace").replace("\r\n", "\n"))
        return _from_matlab(stream)


def _samples_among(source: str, variables: Mapping[str, Any], shapes: Collection[tuple[int, ...]]) -> Any:
    """Pick the array named `channels`, else the one that fits the network; of several, h or H."""
    arrays = [
        name for name, array in variables.items() if array.dtype.kind in "iufc" and math.prod(array.shape) > 1
    ]
    fitting = [name for name in arrays if variables[name].shape[1:] in shapes]
    usual = [name for name in arrays if name.rpartition(".")[2] in _USUAL]
    preferred = [name for name in variables if name.rpartition(".")[2] == _PREFERRED]
    stacks = [name for name in arrays if len(variables[name].shape) > 2]
    # Where none fits, the likeliest goes on, to be told what is wrong with its shape.
    names = (
        [name for name in fitting if name in preferred]
        or preferred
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
    """Give a function that opens the samples. A .npy file is mapped anew each time, to free what was read."""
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
