"""The file that `nfbpd calibrate` writes; docs/hardware.md describes format 1."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..util import checks, limits

FORMAT = 1
_MARK = "nfbpd:calibration"
_NOT_CONTENT = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"  # blanks, and what encodings add


class Calibration(NamedTuple):
    """The config's keys of the same names."""

    calibration: np.ndarray
    passband: np.ndarray
    chain_gains: np.ndarray
    chain_skews_s: np.ndarray


def write_calibration(path: Path, calibration: Calibration, **notes: Any) -> None:
    """`notes` are for people, and are not read back."""
    entries = {_MARK: FORMAT, **notes}
    for key, values in calibration._asdict().items():
        parts = {"real": values.real.tolist(), "imag": values.imag.tolist()}
        entries[key] = parts if np.iscomplexobj(values) else parts["real"]
    lines = (f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def is_calibration(path: Path) -> bool:
    """Whether the file is a JSON object, which no file of one array is."""
    try:
        with path.open("rb") as file:
            start = file.read(256).translate(None, _NOT_CONTENT)
        return path.suffix.lower() == ".json" or start.startswith(b'{"')
    except OSError:
        return False


def read_calibration(path: Path) -> Calibration:
    def array(key: str) -> np.ndarray:
        value = entries[key]
        if not isinstance(value, dict):
            return checks.numeric_array(key, value)
        real, imag = (checks.numeric_array(key, value[part]) for part in ("real", "imag"))
        if real.shape != imag.shape:
            raise ValueError(f"{key} has real and imag of different lengths")
        return real + 1j * imag

    try:
        if path.stat().st_size > limits.MAX_CONFIG_BYTES:
            raise ValueError(f"it is over {limits.MAX_CONFIG_BYTES} bytes")
        entries = json.loads(path.read_bytes())
        if entries[_MARK] != FORMAT:
            raise ValueError(f"it has format {entries[_MARK]!r}; upgrade gr-nfbpd")
        return Calibration(*map(array, Calibration._fields))
    except KeyError as error:
        raise ValueError(f"{path} is not a calibration file: it has no {error}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"cannot read the calibration {path}: {error}") from None
