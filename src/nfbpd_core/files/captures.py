"""Reading a capture of samples, a piece at a time."""

import dataclasses
import itertools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config import SystemConfig
from ..frames import Gap
from ..util import checks
from .arrays import open_array
from .sample_files import RAW_TYPES, read_samples
from .segments import runs, side_by_side
from .stored import Index, Segment, StoredArray, reading, reversed_axes, squeezed, with_parts_joined

log = logging.getLogger("nfbpd")

_PIECE = 2**18  # values
_UNNAMED = (".dat", ".bin", ".raw", ".iq")


class Source(NamedTuple):
    """What files do not say of themselves.

    Attributes:
        name: of the array, in a file that holds several.
        raw_type: of files that hold only samples, if their ending does not say.
        layout: "planar" if a raw file has all of one chain before the next; None if not known.
    """

    name: str | None = None
    raw_type: str = ""
    layout: str | None = None


class Capture:
    """The RF chains' samples, from one file or from several that have some chains each.

    Attributes:
        may_be_planar: a raw file has several chains.
    """

    def __init__(self, files: Sequence[str], config: SystemConfig, source: Source) -> None:
        self.label, chains = ", ".join(files), config.num_rf_chains
        streams = [_columns(_open(each, source)) for each in files]
        share = 1 if chains % len(files) else chains // len(files)
        self.may_be_planar = share > 1 and any(each.is_raw for each in streams)
        streams = [
            _scaled(
                _in_chains(
                    each, share if each.is_raw or len(files) == 1 else 1, source.layout == "planar"
                )
            )
            for each in streams
        ]
        self._stored = side_by_side(self.label, streams)
        self.length, found = self._stored.shape
        if found != chains:
            raise ValueError(
                f"{self.label}: there are {found} channels, but num_rf_chains is {chains}"
            )
        rate_hz = self._stored.rate_hz
        if isinstance(rate_hz, int | float) and not math.isclose(
            rate_hz, config.bandwidth_hz, rel_tol=1e-4
        ):
            log.warning(
                "%s has a sample rate of %.9g Hz, but bandwidth_hz is %.9g; they must be the same",
                *(self.label, rate_hz, config.bandwidth_hz),
            )

    @property
    def parts(self) -> list[tuple[int, int]]:
        """The first sample and the end of each segment, or else of the whole."""
        starts = [min(each.start, self.length) for each in self._stored.segments] or [0]
        return list(itertools.pairwise([*starts, self.length]))

    def __iter__(self) -> Iterator[np.ndarray | Gap]:
        step, after = max(_PIECE // self._stored.shape[1], 1), None
        for start, end, clock in runs(self._stored):
            if start:
                yield Gap(0 if clock is None or after is None else clock - after)
            yield from (self.read(at, min(at + step, end)) for at in range(start, end, step))
            after = None if clock is None else clock + end - start

    def read(self, start: int, end: int) -> np.ndarray:
        """(any, N_RF). Integers are scaled so that their full range is 1."""
        return self._stored.read((slice(start, min(end, self.length)), slice(None)))


def files_a_capture(file: str, config: SystemConfig, source: Source) -> int:
    """How many files like this one hold all RF chains; 0 if it is raw, and so may hold any."""
    stored = _open(file, source)
    return 0 if stored.is_raw else max(config.num_rf_chains // _columns(stored).shape[1], 1)


def _scaled(stored: StoredArray) -> StoredArray:
    found = re.fullmatch(r"complex u?int(8|16|32)", stored.dtype)
    bits = int(found[1]) if found else 0

    def read(index: Index) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.read(index).astype(np.complex64, copy=False)
        return values * np.float32(2.0 ** (1 - bits)) if bits else values

    return dataclasses.replace(stored, read=read)


def _open(file: str, source: Source) -> StoredArray:
    path = Path(file).expanduser()
    if source.raw_type or path.suffix.lower() in _UNNAMED:
        with reading(path):
            catalog = read_samples(path, source.raw_type)
        if catalog is None:
            raise ValueError(
                f"{path} does not say what its samples are; give --iq-format {', '.join(RAW_TYPES)}"
            )
        return catalog[""]
    stored = open_array(file, source.name, usual_names=("iq", "samples", "rx"))
    stored = stored if stored.flat else with_parts_joined(squeezed(stored), lambda s: len(s) <= 2)
    if stored.axes or len(stored.shape) not in (1, 2) or not stored.is_complex:
        raise ValueError(
            f"{stored.label} is {checks.dimensions(stored.shape)} {stored.dtype}, but IQ is "
            "complex, and samples x num_rf_chains; leave out --iq for slots"
        )
    return stored


def _columns(stored: StoredArray) -> StoredArray:
    """(samples, channels)."""
    if len(stored.shape) == 1:
        return dataclasses.replace(
            stored, shape=(*stored.shape, 1), read=lambda i: stored.read(i[:1])[:, None]
        )
    is_wide = stored.shape[0] < stored.shape[1] and not stored.flat
    return reversed_axes(stored) if is_wide else stored


def _in_chains(stored: StoredArray, chains: int, is_planar: bool) -> StoredArray:
    """A single stream holds so many chains."""
    if stored.shape[1] > 1 or not stored.flat or chains < 2:
        return stored
    length = stored.shape[0] // chains

    def read(index: Index) -> np.ndarray:
        first, end, _ = index[0].indices(length)
        if not is_planar:
            return stored.read((slice(first * chains, end * chains), slice(None))).reshape(
                -1, chains
            )
        rows = (slice(first + chain * length, end + chain * length) for chain in range(chains))
        return np.hstack([stored.read((each, slice(None))) for each in rows])

    segments = tuple(
        Segment(start // chains, clock and clock // chains, continues)
        for start, clock, continues in stored.segments
    )
    return dataclasses.replace(stored, shape=(length, chains), read=read, segments=segments)
