"""Finding and mapping the two halves of a SigMF recording, loose or in an archive."""

import json
import re
import tarfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")
_DATATYPE = re.compile(r"([cr])([fiu])(8|16|32|64)(_le|_be)?")


class Dataset(NamedTuple):
    samples: np.ndarray  # memory-mapped; complex integers have the fields real and imag
    metadata: dict[str, Any]


def base_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix in SUFFIXES else path


def is_sigmf(path: Path) -> bool:
    return path.suffix in SUFFIXES or (not path.exists() and Path(f"{path}.sigmf-meta").exists())


def _dtype(name: Any) -> np.dtype:
    match = _DATATYPE.fullmatch(str(name))
    if not match:
        raise ValueError(f"its core:datatype {name!r} is not one that SigMF defines")
    order, size = ">" if match[4] == "_be" else "<", int(match[3]) // 8
    part = np.dtype(f"{order}{match[2]}{size}")
    if match[1] == "r":
        return part
    return np.dtype(f"{order}c{2 * size}" if part.kind == "f" else [("real", part), ("imag", part)])


def open_dataset(path: Path) -> Dataset:
    """Map the samples. A sample that was cut off is left out."""
    if path.suffix == ".sigmf" and path.exists():
        with tarfile.open(path, "r:") as archive:
            members = {Path(member.name).suffix: member for member in archive if member.isfile()}
            if not {".sigmf-meta", ".sigmf-data"} <= members.keys():
                raise ValueError("the archive holds no .sigmf-meta with its .sigmf-data")
            metadata = json.load(archive.extractfile(members[".sigmf-meta"]))  # type: ignore[arg-type]
        data, start, size = path, members[".sigmf-data"].offset_data, members[".sigmf-data"].size
    else:
        base = base_name(path)
        metadata = json.loads(Path(f"{base}.sigmf-meta").read_bytes())
        data, start = Path(f"{base}.sigmf-data"), 0
        if other_name := _global(metadata).get("core:dataset"):
            data = data.with_name(Path(other_name).name)
        size = data.stat().st_size
    info = _global(metadata)
    first, *later = [each.get("core:header_bytes", 0) for each in metadata.get("captures") or [{}]]
    if any(later):
        raise ValueError("it has headers between its captures, which are not supported")
    dtype = _dtype(info.get("core:datatype"))
    count = (size - first - info.get("core:trailing_bytes", 0)) // dtype.itemsize
    if count <= 0:
        return Dataset(np.zeros(0, dtype), metadata)
    return Dataset(np.memmap(data, dtype, "r", start + first, (count,)), metadata)


def _global(metadata: Any) -> dict[str, Any]:
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError('its metadata has no "global" object')
    return metadata["global"]
