"""Memory-mapped arrays from .npy and .npz files. Nothing is unpickled."""

import functools
import math
import os
import shutil
import struct
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..util import checks
from .stored import Catalog, StoredArray, is_numeric

_PICKLED = "it holds pickled Python objects, which are never loaded; save numbers"


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    reader = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    return reader(file)


def _map(file: IO[bytes], end: int) -> np.ndarray:
    """Map the .npy that starts at the file's position and ends by byte `end`."""
    shape, fortran, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError(_PICKLED)
    if not is_numeric(dtype):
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


def unpacked(packed: IO[bytes], size: int) -> IO[bytes]:
    """A temporary file with these bytes, at its start. A map of it outlives its closing."""
    if size > shutil.disk_usage(tempfile.gettempdir()).free:
        raise ValueError(f"unpacking needs {size} bytes; set TMPDIR")
    file = tempfile.TemporaryFile()  # noqa: SIM115
    shutil.copyfileobj(packed, file)
    file.seek(0)
    return file


def read_npy(path: Path) -> Catalog:
    with path.open("rb") as file:
        return {"": StoredArray.of(str(path), _map(file, path.stat().st_size))}


class _Member:
    """An array of a .npz, mapped or unpacked when it is first read."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        self._path, self._member = path, member
        with archive.open(member) as file:
            self.shape, _, self.dtype = _header(file)

    @functools.cached_property
    def _array(self) -> np.ndarray:
        member = self._member
        if member.compress_type == zipfile.ZIP_STORED:
            with self._path.open("rb") as file:
                file.seek(member.header_offset + 26)  # the lengths of the name and extra fields
                file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
                return _map(file, file.tell() + member.file_size)
        with (
            zipfile.ZipFile(self._path) as archive,
            archive.open(member) as packed,
            unpacked(packed, member.file_size) as copy,
        ):
            return _map(copy, member.file_size)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index]


def read_npz(path: Path) -> Catalog:
    with zipfile.ZipFile(path) as archive:
        members = {
            each.filename[:-4]: _Member(path, archive, each)
            for each in archive.infolist()
            if each.filename.endswith(".npy")
        }
    usable = {name: each for name, each in members.items() if is_numeric(each.dtype)}
    if not usable and any(each.dtype.hasobject for each in members.values()):
        raise ValueError(_PICKLED)
    return {name: StoredArray.of(f"{path}:{name}", each) for name, each in usable.items()}


def begin_npy(file: IO[bytes], shape: tuple[int, ...], dtype: str = "<c8") -> None:
    """Write the header of a .npy. The caller appends the values, in C order."""
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
