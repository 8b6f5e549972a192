"""Numeric arrays from .npy, .npz, MATLAB, HDF5 and SigMF files, read only as far as needed."""

import contextlib
import math
import os
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from .. import checks, limits
from .sigmf_files import is_sigmf, open_dataset

_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


@dataclass(frozen=True)
class StoredArray:
    """An array in a file. `read` takes a tuple of integers and slices, one per axis."""

    label: str
    shape: tuple[int, ...]
    dtype: str
    read: Callable[[tuple[Any, ...]], np.ndarray]
    flat: bool = False  # the file does not record a shape
    axes: str | None = None  # the axis order, if the file records it

    @classmethod
    def of(cls, label: str, array: Any, **known: Any) -> "StoredArray":
        def read(index: tuple[Any, ...]) -> np.ndarray:
            with reading(label):
                return _as_numbers(np.asarray(array[index]))

        return cls(label, tuple(array.shape), _type_name(array.dtype), read, **known)


@contextlib.contextmanager
def reading(label: Any) -> Iterator[None]:
    """Each library fails in its own way on a damaged file; users get one line for all of them."""
    try:
        yield
    except Exception as error:
        if isinstance(error, KeyError):
            error = ValueError(f"it lacks {error}")
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise ValueError(f"cannot read {label}: {' '.join(str(reason).split())}") from None


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    return next((pair for pair in _COMPLEX_FIELDS if set(dtype.names or ()) == set(pair)), None)


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or _complex_fields(dtype) is not None


def _type_name(dtype: np.dtype) -> str:
    return f"complex{8 * dtype.itemsize}" if dtype.names else dtype.name


def _as_numbers(values: np.ndarray) -> np.ndarray:
    if fields := _complex_fields(values.dtype):
        return values[fields[0]] + 1j * values[fields[1]]
    return values


def _choose(shapes: dict[str, tuple[int, ...]], name: str | None) -> str:
    listing = ", ".join(f"{key} ({checks.dimensions(shape)})" for key, shape in shapes.items())
    if name is not None:
        if name.lstrip("/") not in shapes:
            raise ValueError(f"it has no numeric array {name!r}; it holds {listing or 'none'}")
        return name.lstrip("/")
    # Scalars and vectors beside one matrix are its parameters and axes.
    matrices = [key for key, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    for choices in (list(shapes), matrices):
        if len(choices) == 1:
            return choices[0]
    if not shapes:
        raise ValueError("it holds no numeric array")
    raise ValueError(f"it holds several arrays: {listing}; choose one with --name")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    reader = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    return reader(file)


def _map_npy(file: IO[bytes], end: int) -> np.ndarray:
    """Map the .npy that starts at the file's position and ends by byte `end`."""
    shape, fortran, dtype = _npy_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded; save numbers")
    if not _is_numeric(dtype):
        raise ValueError(f"it holds {dtype}, not numbers")
    needed, held = math.prod(shape) * dtype.itemsize, end - file.tell()
    if needed == 0:
        raise ValueError(f"its array is empty ({checks.dimensions(shape)})")
    if held < needed:
        raise ValueError(
            f"it is truncated: {checks.dimensions(shape)} {dtype.name} needs {needed} bytes, "
            f"but {held} are there"
        )
    return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C")  # type: ignore[call-overload]


def _open_npy(path: Path, name: str | None) -> StoredArray:
    with path.open("rb") as file:
        return StoredArray.of(str(path), _map_npy(file, path.stat().st_size))


def _open_npz(path: Path, name: str | None) -> StoredArray:
    with zipfile.ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        shapes, pickled = {}, False
        for key, member in members.items():
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            pickled |= dtype.hasobject
            if _is_numeric(dtype):
                shapes[key] = shape
        if pickled and not shapes:
            raise ValueError("it holds pickled Python objects, which are never loaded")
        name = _choose(shapes, name)
        member, label = members[name], f"{path}:{name}"
        if member.compress_type == zipfile.ZIP_STORED:
            with path.open("rb") as file:
                file.seek(member.header_offset + 26)  # the lengths of the name and extra fields
                file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
                return StoredArray.of(label, _map_npy(file, file.tell() + member.file_size))
        with archive.open(member) as packed, tempfile.TemporaryFile() as unpacked:
            if member.file_size > shutil.disk_usage(tempfile.gettempdir()).free:
                raise ValueError(f"unpacking needs {member.file_size} bytes; set TMPDIR")
            shutil.copyfileobj(packed, unpacked)
            unpacked.seek(0)
            return StoredArray.of(label, _map_npy(unpacked, member.file_size))


def _open_matlab(path: Path, name: str | None) -> StoredArray:
    import scipy.io

    numeric = ("double", "single", "int", "uint")
    listed = scipy.io.whosmat(str(path), appendmat=False)
    name = _choose({key: shape for key, shape, kind in listed if kind.startswith(numeric)}, name)
    array = scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
    return StoredArray.of(f"{path}:{name}", array)


def _open_hdf5(path: Path, name: str | None, matlab: bool = False) -> StoredArray:
    import h5py

    file, shapes = h5py.File(path, "r"), {}

    def note(key: str, node: Any) -> None:
        usable = isinstance(node, h5py.Dataset) and node.shape and _is_numeric(node.dtype)
        if usable and key[0] != "#" and node.attrs.get("MATLAB_class") != b"char":
            shapes[key] = node.shape[::-1] if matlab else node.shape

    file.visititems(note)
    name = _choose(shapes, name)
    stored = StoredArray.of(f"{path}:{name}", file[name])
    if not matlab:
        return stored
    # MATLAB writes its column-major arrays with the axes reversed.
    return StoredArray(stored.label, shapes[name], stored.dtype, lambda i: stored.read(i[::-1]).T)


def _open_sigmf(path: Path, name: str | None) -> StoredArray:
    samples, metadata = open_dataset(path)
    info = metadata["global"]
    if shape := info.get("nfbpd:item_shape"):
        items = len(samples) // math.prod(shape)
        if not items:
            raise ValueError("it holds no whole frame")
        array = samples[: items * math.prod(shape)].reshape(items, *shape)
        return StoredArray.of(str(path), array, axes=info.get("nfbpd:axes"))
    channels = int(info.get("core:num_channels", 1))
    array = samples[: len(samples) // channels * channels].reshape(-1, channels)
    return StoredArray.of(str(path), array, flat=True)


def open_array(path: str | os.PathLike[str], name: str | None = None) -> StoredArray:
    """Open the array in a file, whose format is told by its first bytes. Nothing is unpickled."""
    path = Path(path).expanduser()
    with reading(path):
        if is_sigmf(path):
            return _open_sigmf(path, name)
        with path.open("rb") as file:
            start = file.read(520)
        if start.startswith(b"MATLAB 7.3"):
            return _open_hdf5(path, name, matlab=True)
        if start.startswith(b"\x89HDF") or start[512:].startswith(b"\x89HDF"):
            return _open_hdf5(path, name)
        for magic, opener in (
            (b"\x93NUMPY", _open_npy),
            (b"PK", _open_npz),
            (b"MATLAB", _open_matlab),
        ):
            if start.startswith(magic):
                return opener(path, name)
        if not start:
            raise ValueError("the file is empty")
        if start.startswith(b"\x80"):
            raise ValueError("it is a pickle, which is never loaded; write it with numpy.save")
        raise ValueError("it is not a .npy, .npz, MATLAB, HDF5 or SigMF file")


def load_array(path: str | os.PathLike[str], name: str | None = None) -> np.ndarray:
    """Read a small array, such as a combiner, whole."""
    stored = open_array(path, name)
    if math.prod(stored.shape) > limits.MAX_ARRAY_VALUES:
        raise ValueError(
            f"{stored.label} is {checks.dimensions(stored.shape)}, over the limit of "
            f"{limits.MAX_ARRAY_VALUES} values"
        )
    return np.array(stored.read((slice(None),) * len(stored.shape)))
