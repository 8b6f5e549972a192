"""Estimates as one array in .npy or .mat, with each frame's verdict and its paths."""

import contextlib
import math
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..config import SystemConfig
from ..frames import Result
from ..util import checks
from . import path_table
from .matlab_files import MATLAB_5_BYTES, as_columns
from .numpy_files import begin_npy

_VERDICTS: dict[str, type] = {
    "user": np.uint16,
    "frame": np.uint64,
    "poor_fit": np.uint8,
    "predicted_nmse_db": float,
    "snr_db": float,
    "noise_variance": float,
    "slots_used": np.uint32,
}
_TABLES = {"verdicts": _VERDICTS, "paths": path_table.COLUMNS}


def _tables(path: Path) -> dict[str, Path]:
    """A .npy holds one array, so the rest goes to tables beside it."""
    return {name: path.with_suffix(f".{name}.csv") for name in _TABLES if path.suffix == ".npy"}


def exported_files(path: Path) -> list[Path]:
    if path.suffix not in (".npy", ".mat", ".csv"):
        raise ValueError(f"{path} must end in .npy or .mat, or in .csv for the paths alone")
    return [path, *_tables(path).values()]


def is_left_over(path: Path) -> bool:
    """Whether the array is gone, and its tables are as we wrote them."""
    tables = _tables(path).values()
    if path.exists() or not tables or not all(map(Path.is_file, tables)):
        return False
    stamp, other = (each.stat().st_mtime_ns for each in tables)
    return stamp == other and stamp % 10**9 == 0


def describe_export(path: Path, shape: tuple[int, ...]) -> str:
    if path.suffix == ".csv":
        return f"wrote {path}: the paths of {math.prod(shape[:-2])} estimates"
    beside = "".join(f"; {name} in {table}" for name, table in _tables(path).items())
    return f"wrote {path}: {checks.dimensions(shape)} complex64{beside}"


def _verdict(result: Result) -> list[Any]:
    known = result.id._asdict() | vars(result.estimate)
    return [kind(known[name]) for name, kind in _VERDICTS.items()]


def export(
    path: Path,
    staged: Mapping[Path, Path],
    config: SystemConfig,
    shape: tuple[int, ...],
    results: Iterable[Result],
) -> None:
    """Write the `exported_files` under their `staged` names. `shape` is (M, N) or (..., M, N)."""
    if path.suffix == ".mat" and 8 * math.prod(shape) >= MATLAB_5_BYTES:
        raise ValueError(f"{path} would pass the 2 GiB limit of a MATLAB v5 array; write .npy")
    with contextlib.ExitStack() as stack:

        def opened(target: Path, mode: str) -> Any:
            return stack.enter_context(staged[target].open(mode))

        def table(target: Path, name: str) -> TextIO:
            print(*_TABLES[name], sep=",", file=(file := opened(target, "w")))
            return file

        if path.suffix == ".csv":
            rows = (row for each in results for row in path_table.path_rows(config, each))
            path_table.write_rows(table(path, "paths"), rows)
            return
        file = opened(path, "wb")
        if path.suffix == ".mat":
            _write_matlab(file, config, shape, list(results))
            return
        begin_npy(file, shape)
        verdicts, paths = (table(target, name) for name, target in _tables(path).items())
        for result in results:
            file.write(result.estimate.channel.astype("<c8").tobytes())
            rounded = (f"{x:.6g}" if type(x) is float else x for x in _verdict(result))
            path_table.write_rows(verdicts, [rounded])
            path_table.write_rows(paths, path_table.path_rows(config, result))
    # Both get the same whole second as their time of change, which any edit undoes.
    second = int(time.time())
    for target in filter(Path.is_file, map(staged.__getitem__, _tables(path).values())):
        os.utime(target, (second, second))


def _write_matlab(
    file: Any, config: SystemConfig, shape: tuple[int, ...], results: list[Result]
) -> None:
    import scipy.io

    def records(kinds: dict[str, type], rows: Iterable[list[Any]]) -> np.ndarray:
        return np.array(list(map(tuple, rows)), list(kinds.items()))

    channels = np.array([each.estimate.channel for each in results], np.complex64).reshape(shape)
    rows = (row for each in results for row in path_table.path_rows(config, each))
    verdicts = records(_VERDICTS, map(_verdict, results))
    others = {name: verdicts[name] for name in _VERDICTS}
    paths = as_columns(records(path_table.COLUMNS, rows))
    scipy.io.savemat(file, {"H": channels, **others, "paths": paths})
