"""The files in which 5G stacks keep resource grids or SRS estimates."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..util import checks
from .arrays import open_array, split_name

Item = tuple[np.ndarray, tuple[int, int] | None]  # with its radio frame's and slot's numbers

_ARRAY_FILES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_LOGGED = re.compile(r"\[ *(\d+)\.(\d+) *\] RX_SYMBOL: sector=(\d+) offset=(\d+) size=(\d+)")


def read_arrays(source: str, name: str | None, shape: tuple[int, ...]) -> Iterator[Item]:
    stored = open_array(source, name)
    if _long_axes(stored.shape[1:]) != _long_axes(shape) or not stored.is_complex:
        raise ValueError(
            f"{stored.label} is {checks.dimensions(stored.shape)}, but must be complex, and NR "
            f"slots x {checks.dimensions(shape)}"
        )
    rest = (slice(None),) * (len(stored.shape) - 1)
    return ((stored.read((at, *rest)).reshape(shape), None) for at in range(stored.shape[0]))


def read_raw(
    path: Path, size: int, decode: Callable[[bytes], np.ndarray], log: Path | None
) -> Iterator[Item]:
    """Items of `size` bytes. srsRAN's `log` says where each is, and of which slot."""
    try:
        length = path.stat().st_size
        if log is None and length % size:
            raise ValueError(
                f"{path} has {length} bytes, which is no multiple of an NR slot's {size}; check "
                "num_rf_chains, nr_resource_blocks or num_subcarriers, ports and symbols"
            )
        places = _logged(log, size) if log else ((at, None) for at in range(0, length, size))
        with path.open("rb") as file:
            for offset, number in places:
                if (
                    offset + size <= length
                ):  # a stack that was stopped may not have written its last
                    file.seek(offset)
                    yield decode(file.read(size)), number
    except OSError as error:
        raise ValueError(f"cannot read {error.filename}: {error.strerror}") from None


def is_array_file(source: str) -> bool:
    return Path(split_name(source)[0]).suffix.lower() in _ARRAY_FILES


def _logged(log: Path, size: int) -> Iterator[tuple[int, tuple[int, int] | None]]:
    """The log counts in complex values."""
    has_any = False
    with log.open(errors="replace") as lines:
        for found in filter(None, map(_LOGGED.search, lines)):
            frame, slot, sector, offset, values = map(int, found.groups())
            if 8 * values != size:
                raise ValueError(
                    f"{log} has grids of {values} values, but num_rf_chains and nr_resource_blocks "
                    f"make {size // 8}; srsRAN writes all chains with phy_rx_symbols_port = all"
                )
            if not sector:
                has_any = True
                yield 8 * offset, (frame, slot)
    if not has_any:
        raise ValueError(f"{log} has no RX_SYMBOL line; srsRAN writes them with phy_level = info")


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [each for each in shape if each > 1]
