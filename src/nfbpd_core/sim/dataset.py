"""Pairs of observations and channels on disk, for training; see docs/own-estimator.md."""

import contextlib
import dataclasses
import io
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..config import SystemConfig, user_config
from ..files.arrays import open_array
from ..files.config_file import config_to_toml
from ..files.hdf5_layout import lay_out
from ..files.matlab_files import as_columns
from ..files.numpy_files import begin_npy
from ..files.path_table import PATH, path_values, write_rows
from ..files.stored import StoredArray
from ..frames import FrameId
from ..model.combiner import combiner_cycle, remove_pilots, stacked
from ..util import checks, limits
from .emulator import EmulatedFrame

_PATH_ROW = np.dtype([("sample", "<i8"), *((name, "<f8") for name in PATH)])
_BESIDE = ("channels", "noise_variance", "user", "frame", "combiner")

_Forms = dict[str, tuple[tuple[int, ...], np.dtype]]  # each array's shape and type
_Writers = dict[str, Callable[[np.ndarray], Any]]  # each takes an array's next values


def dataset_files(path: Path) -> dict[str, Path]:
    """By what each holds."""
    if path.suffix not in _FORMATS:
        raise ValueError(f"{path} must end in .h5, .hdf5, .npy or .mat")
    if path.suffix != ".npy":
        return {"all": path}
    arrays = {name: path.with_suffix(f".{name}.npy") for name in _BESIDE}
    others = {"paths": path.with_suffix(".paths.csv"), "config": path.with_suffix(".config.toml")}
    return {"observations": path, **arrays, **others}


def sample_names(path: Path, observations: StoredArray, count: int) -> list[FrameId] | None:
    """Each sample's user and frame, if these are a dataset's observations."""
    with contextlib.suppress(KeyError, ValueError):
        files = dataset_files(path)
        users, frames = (
            (open_array(files[name]) if name in files else observations.beside[name]).whole().flat
            for name in ("user", "frame")
        )
        return [
            FrameId(checks.whole("user", user, 0, 65535), checks.whole("frame", frame, 0))
            for user, frame, _ in zip(users, frames, range(count), strict=True)
        ]
    return None


def _forms(config: SystemConfig, count: int, paths: int) -> _Forms:
    """Of `count` samples with so many paths each."""
    return {
        "observations": ((count, *config.frame_shape), np.dtype("<c8")),
        "channels": ((count, *config.channel_shape), np.dtype("<c8")),
        "noise_variance": ((count,), np.dtype("<f8")),
        "user": ((count,), np.dtype("<i8")),
        "frame": ((count,), np.dtype("<i8")),
        "paths": ((count * paths,), _PATH_ROW),
    }


def sample_bytes(config: SystemConfig, paths: int) -> int:
    forms = _forms(config, 1, paths).values()
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in forms)


def write_dataset(
    path: Path,
    staged: Mapping[Path, Path],
    config: SystemConfig,
    frames: Iterator[EmulatedFrame],
    count: int,
) -> None:
    """Write so many `frames`, one at a time, to the `staged` names of the `dataset_files`."""
    files, first = dataset_files(path), next(frames)
    combiner = stacked(combiner_cycle(config)).astype("<c8")
    forms = _forms(config, count, len(first.paths)) | {"combiner": (combiner.shape, combiner.dtype)}
    names = {key: staged[each] for key, each in files.items()}
    with _FORMATS[path.suffix](names, forms, _config_text(config, files)) as writers:
        writers["combiner"](combiner)
        for index, frame in zip(range(count), itertools.chain([first], frames), strict=False):
            sample = {
                "observations": remove_pilots(user_config(config, frame.user), frame.observations),
                "channels": frame.channel,
                "noise_variance": frame.noise_variance,
                "user": frame.user,
                "frame": frame.frame,
                "paths": [(index, *path_values(config, each)) for each in frame.paths],
            }
            for name, values in sample.items():
                writers[name](np.ascontiguousarray(values, forms[name][1]))


def _config_text(config: SystemConfig, files: Mapping[str, Path]) -> str:
    """In a lone file, which may be renamed, an own combiner is written out if a config holds it."""
    config = dataclasses.replace(config, pilots="ones")
    if "combiner" in files:
        return config_to_toml(config, files["combiner"].name)
    text = config_to_toml(config)
    if len(text) > limits.MAX_CONFIG_BYTES:
        return config_to_toml(config, f"{files['all'].name}:combiner")
    return text


@contextlib.contextmanager
def _hdf5(files: dict[str, Path], forms: _Forms, config: str) -> Iterator[_Writers]:
    with contextlib.ExitStack() as stack:
        writers: _Writers = {}
        for name, offset in lay_out(files["all"], forms, config=config).items():
            file = stack.enter_context(files["all"].open("r+b"))
            file.seek(offset)
            writers[name] = file.write  # type: ignore[assignment]
        yield writers


@contextlib.contextmanager
def _numpy(files: dict[str, Path], forms: _Forms, config: str) -> Iterator[_Writers]:
    files["config"].write_text(config, "utf-8")
    with contextlib.ExitStack() as stack:
        table = stack.enter_context(files["paths"].open("w"))
        write_rows(table, [_PATH_ROW.names or ()])
        writers: _Writers = {"paths": lambda rows: write_rows(table, rows.tolist())}
        for name in forms.keys() - writers.keys():
            file, (shape, dtype) = stack.enter_context(files[name].open("wb")), forms[name]
            begin_npy(file, shape, dtype.str)
            writers[name] = file.write  # type: ignore[assignment]
        yield writers


@contextlib.contextmanager
def _matlab(files: dict[str, Path], forms: _Forms, config: str) -> Iterator[_Writers]:
    """The format has the first axis fastest, so all samples are gathered in memory."""
    import scipy.io

    held = {name: io.BytesIO() for name in forms}
    yield {name: each.write for name, each in held.items()}  # type: ignore[misc]
    arrays = {
        name: np.frombuffer(held[name].getbuffer(), dtype).reshape(shape)
        for name, (shape, dtype) in forms.items()
    }
    others = {"paths": as_columns(arrays["paths"]), "config": config}
    scipy.io.savemat(str(files["all"]), arrays | others, oned_as="column")


_FORMATS = {".h5": _hdf5, ".hdf5": _hdf5, ".npy": _numpy, ".mat": _matlab}
