"""Writing files so that nothing is overwritten unasked, and nothing is left half-written."""

import contextlib
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..frames import Result

_MATLAB_5_BYTES = 2**31


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse now, before any work is spent, a file that cannot or may not be written."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file")
    if path.is_file() and path.stat().st_size and not overwrite:
        raise ValueError(f"{path} exists; choose another name, or pass --overwrite")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: no permission")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which takes the place of `path` if all goes well."""
    if path.exists() and not path.is_file():  # a device or a pipe must stay what it is
        yield path
        return
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def check_export(path: Path, shape: tuple[int, ...], overwrite: bool) -> None:
    if path.suffix not in (".npy", ".mat"):
        raise ValueError(f"{path} must end in .npy or .mat")
    if path.suffix == ".mat" and 8 * math.prod(shape) >= _MATLAB_5_BYTES:
        raise ValueError(f"{path} would pass the 2 GiB limit of a MATLAB v5 array; write .npy")
    check_output(path, overwrite)


def export(path: Path, shape: tuple[int, ...], results: Iterable[Result]) -> None:
    """Write channels as one complex64 array of this shape: (M, N) or (frames, M, N)."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix == ".npy":
            header = {"descr": "<c8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for result in results:
                file.write(result.estimate.channel.astype("<c8").tobytes())
            return
        import scipy.io

        every = list(results)
        variables = {
            "H": np.array([each.estimate.channel for each in every], np.complex64).reshape(shape),
            "user": np.array([each.id.user for each in every], np.uint16),
            "frame": np.array([each.id.frame for each in every], np.uint64),
            "noise_variance": np.array([each.estimate.noise_variance for each in every]),
        }
        scipy.io.savemat(file, variables)
