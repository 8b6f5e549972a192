"""Pairs of observations and channels on disk, for training; see docs/own-estimator.md."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..config import SystemConfig, user_config
from ..files.config_file import config_to_toml
from ..files.output import replacing
from ..files.path_table import PATH, path_values, write_rows
from ..model.combiner import remove_pilots, stacked
from .emulator import EmulatedFrame, Emulator

_HDF5 = (".h5", ".hdf5")
_PATH_ROW = np.dtype([("sample", "<i8"), *((name, "<f8") for name in PATH)])
_BESIDE = ("channels", "noise_variance", "user", "frame", "combiner")


def dataset_files(path: Path) -> dict[str, Path]:
    """By what each holds."""
    if path.suffix in _HDF5:
        return {"all": path}
    if path.suffix != ".npy":
        raise ValueError(f"{path} must end in .h5, .hdf5 or .npy")
    arrays = {name: path.with_suffix(f".{name}.npy") for name in _BESIDE}
    others = {"paths": path.with_suffix(".paths.csv"), "config": path.with_suffix(".config.toml")}
    return {"observations": path, **arrays, **others}


def _arrays(config: SystemConfig) -> dict[str, tuple[tuple[int, ...], str]]:
    """The shape and the type of one sample's part of each."""
    return {
        "observations": (config.frame_shape, "<c8"),
        "channels": (config.channel_shape, "<c8"),
        "noise_variance": ((), "<f8"),
        "user": ((), "<i8"),
        "frame": ((), "<i8"),
    }


def sample_bytes(config: SystemConfig) -> int:
    return sum(np.empty(*each).nbytes for each in _arrays(config).values())


def write_dataset(
    path: Path, emulator: Emulator, frames: Iterator[EmulatedFrame], count: int
) -> None:
    """So many of the emulator's `frames`, one at a time. The files appear once they are whole."""
    config, cycle = emulator.config, [each.weights for each in emulator.combiners.cycle]
    text = config_to_toml(dataclasses.replace(config, pilots="ones"))
    with contextlib.ExitStack() as stack:
        files = {
            key: stack.enter_context(replacing(each)) for key, each in dataset_files(path).items()
        }
        kind = _Hdf5 if path.suffix in _HDF5 else _Numpy
        writer = kind(stack, files, stacked(cycle), text)
        for name, (shape, dtype) in _arrays(config).items():
            writer.begin(name, (count, *shape), dtype)
        for index, frame in zip(range(count), frames, strict=False):
            observations = remove_pilots(user_config(config, frame.user), frame.observations)
            values = vars(frame) | {"observations": observations, "channels": frame.channel}
            for name, (_, dtype) in _arrays(config).items():
                writer.add(name, index, np.asarray(values[name], dtype))
            writer.add_paths([(index, *path_values(config, each)) for each in frame.paths])


class _Hdf5:
    def __init__(
        self, stack: contextlib.ExitStack, files: dict[str, Path], combiner: np.ndarray, config: str
    ) -> None:
        import h5py

        self._file = stack.enter_context(h5py.File(files["all"], "w"))
        self._file.attrs["config"] = config
        self._file.create_dataset("combiner", data=combiner, track_times=False)
        self.begin("paths", (0,), _PATH_ROW, maxshape=(None,))

    def begin(self, name: str, shape: tuple[int, ...], dtype: Any, **keywords: Any) -> None:
        self._file.create_dataset(name, shape, dtype, track_times=False, **keywords)

    def add(self, name: str, index: int, values: np.ndarray) -> None:
        self._file[name][index] = values

    def add_paths(self, rows: list[tuple[float, ...]]) -> None:
        if rows:
            table = self._file["paths"]
            table.resize((len(table) + len(rows),))
            table[-len(rows) :] = np.array(rows, _PATH_ROW)


class _Numpy:
    def __init__(
        self, stack: contextlib.ExitStack, files: dict[str, Path], combiner: np.ndarray, config: str
    ) -> None:
        files.pop("config").write_text(config)
        self._paths = stack.enter_context(files.pop("paths").open("w"))
        self._files = {name: stack.enter_context(each.open("wb")) for name, each in files.items()}
        print(*_PATH_ROW.names or (), sep=",", file=self._paths)
        np.save(self._files["combiner"], combiner)

    def begin(self, name: str, shape: tuple[int, ...], dtype: str) -> None:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(self._files[name], header)

    def add(self, name: str, index: int, values: np.ndarray) -> None:
        self._files[name].write(values.tobytes())

    def add_paths(self, rows: list[tuple[float, ...]]) -> None:
        write_rows(self._paths, rows)
