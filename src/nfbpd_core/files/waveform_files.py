"""Writing one stream of samples."""

import json
import tarfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..config import SystemConfig
from ..util import checks
from .numpy_files import begin_npy
from .output import scratch_folder, writing
from .sample_files import RAW_SUFFIXES
from .sigmf_files import SUFFIXES, base_name

_WRITTEN = [ending for ending, kind in RAW_SUFFIXES.items() if kind in ("cf32", "sc16")]


def write_samples(
    path: Path, overwrite: bool, config: SystemConfig, count: int, pieces: Iterable[np.ndarray]
) -> None:
    """Write one stream of `count` samples in the format that the name's ending says."""
    checks.choice("ending", path.suffix, (".npy", *_WRITTEN, *SUFFIXES))
    is_pair = path.suffix in SUFFIXES[:2]
    with writing(_sigmf_pair(path) if is_pair else [path], overwrite) as staged:
        if is_pair:
            _write_sigmf(list(staged.values()), config, count, pieces)
        elif path.suffix in SUFFIXES:
            with scratch_folder(path.parent) as folder, tarfile.open(staged[path], "w") as archive:
                _write_sigmf(pair := _sigmf_pair(folder / path.name), config, count, pieces)
                for each in pair:
                    archive.add(each, f"{path.stem}/{each.name}")
        else:
            _write_plain(staged[path], path.suffix, count, pieces)


def _write_plain(path: Path, ending: str, count: int, pieces: Iterable[np.ndarray]) -> None:
    with path.open("wb") as file:
        if ending == ".npy":
            begin_npy(file, (count,))
        for piece in pieces:
            values = piece.astype("<c8")
            if RAW_SUFFIXES.get(ending) == "sc16":
                if (peak := np.abs(parts := values.view("<f4")).max()) > 1:
                    raise ValueError(
                        f"the samples reach {peak:.2f}, but 16 bits end at 1; lower --amplitude"
                    )
                values = np.rint(parts * 32767).astype("<i2")
            file.write(values.tobytes())


def _sigmf_pair(path: Path) -> list[Path]:
    return [Path(f"{base_name(path)}{ending}") for ending in SUFFIXES[:2]]


def _write_sigmf(
    pair: list[Path], config: SystemConfig, count: int, pieces: Iterable[np.ndarray]
) -> None:
    info = {
        "core:datatype": "cf32_le",
        "core:sample_rate": config.bandwidth_hz,
        "core:version": "1.0.0",
    }
    tuned_hz = float(np.sort(config.frequencies_hz)[config.num_subcarriers // 2])
    captures = [{"core:sample_start": 0, "core:frequency": tuned_hz}]
    text = json.dumps({"global": info, "captures": captures, "annotations": []}, indent=1)
    pair[0].write_text(text)
    _write_plain(pair[1], ".cf32", count, pieces)
