"""An array in a file, read only as far as needed, and views that give it another form."""

import contextlib
import dataclasses
import logging
import math
import mmap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..util import checks, limits

log = logging.getLogger("nfbpd")

Index = tuple[Any, ...]
_MOST_HELD = 2**25  # bytes of a mapped file
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


class Segment(NamedTuple):
    """Of a stream of samples, as its file lists them."""

    start: int
    clock: int | None = None  # the same sample's index on the radio's clock
    continues: bool = False  # the one before, with nothing lost or retuned

    def index_at(self, sample: int) -> int | None:
        return None if self.clock is None else self.clock + sample - self.start


class Reading(NamedTuple):
    """One way to read a table."""

    how: str
    values: np.ndarray

    def __str__(self) -> str:
        row = self.values[0]
        start = ", ".join(f"{each:g}" for each in row[:3]) + (", ..." if len(row) > 3 else "")
        return f"{self.how}, it is {checks.dimensions(self.values.shape)} and begins with {start}"


def ambiguous(label: str, readings: Sequence[Reading]) -> ValueError:
    return ValueError(
        f"{label} can be read in more than one way: {'; '.join(map(str, readings))}. Give it a "
        "header such as real,imag, write decimal points, and sort its rows; or save it as .npy"
    )


@dataclass(frozen=True)
class StoredArray:
    """`read` takes a tuple of integers and slices, one per axis."""

    label: str
    shape: tuple[int, ...]
    dtype: str
    read: Callable[[Index], np.ndarray]
    flat: bool = False  # (samples, channels): the file does not record a shape
    axes: str | None = None  # the axis order, if it is one of our recordings
    delays: "StoredArray | None" = None  # with these, it holds the coefficients of paths
    rate_hz: Any = None  # of samples, if the file says
    segments: tuple[Segment, ...] = ()
    date: str = ""  # of the first sample, if the file says
    is_raw: bool = False  # the file does not say how many channels it has
    readings: tuple[Reading, ...] = ()  # of a table in text; `read` gives the first
    beside: "Catalog" = dataclasses.field(default_factory=dict)  # the file's vectors

    @classmethod
    def of(cls, label: str, array: Any, **known: Any) -> "StoredArray":
        mapping, held = _mapping(array), 0

        def read(index: Index) -> np.ndarray:
            nonlocal held
            with reading(label):
                values = np.asarray(array[index])
            held += values.nbytes
            if mapping and held > _MOST_HELD:  # or all that was read would stay in this process
                mapping.madvise(mmap.MADV_DONTNEED)
                held = 0
            fields = _complex_fields(values.dtype)
            return values[fields[0]] + 1j * values[fields[1]] if fields else values

        dtype = array.dtype
        name = dtype.name
        if dtype.names:
            name = (
                f"complex{8 * dtype.itemsize}"
                if dtype[0].kind == "f"
                else f"complex {dtype[0].name}"
            )
        return cls(label, tuple(array.shape), name, read, **known)

    @classmethod
    def of_samples(cls, label: str, array: Any, **known: Any) -> "StoredArray":
        """From (samples, channels). Unsigned values lose their offset."""
        stored = cls.of(label, array, flat=True, **known)
        part = array.dtype[0] if array.dtype.names else array.dtype
        if part.kind != "u":
            return stored
        zero = 2.0 ** (8 * part.itemsize - 1) * (1 + 1j if stored.is_complex else 1)
        return dataclasses.replace(stored, read=lambda index: stored.read(index) - np.array([zero]))

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

    def whole(self) -> np.ndarray:
        if math.prod(self.shape) > limits.MAX_ARRAY_VALUES:
            raise ValueError(
                f"{self.label} is {checks.dimensions(self.shape)}, over the limit of "
                f"{limits.MAX_ARRAY_VALUES} values"
            )
        return np.array(self.read((slice(None),) * len(self.shape)))


Catalog = dict[str, StoredArray]  # what a file holds, by name


@contextlib.contextmanager
def reading(label: Any) -> Iterator[None]:
    """Each library fails in its own way on a damaged file; users get one line for all of them."""
    try:
        yield
    except Exception as error:
        if isinstance(error, KeyError):
            error = ValueError(f"it lacks {error}")
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise ValueError(f"cannot read {label}: {' '.join(str(reason).split())}") from None


def _mapping(array: Any) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    return next((pair for pair in _COMPLEX_FIELDS if set(dtype.names or ()) == set(pair)), None)


def complex_type(part: np.dtype) -> np.dtype:
    if part.kind == "f":
        return np.dtype(f"{part.byteorder}c{2 * part.itemsize}")
    return np.dtype([("real", part), ("imag", part)])


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or _complex_fields(dtype) is not None


def reversed_axes(stored: StoredArray) -> StoredArray:
    return dataclasses.replace(
        stored, shape=stored.shape[::-1], read=lambda index: stored.read(index[::-1]).T
    )


def squeezed(stored: StoredArray) -> StoredArray:
    def read(index: Index) -> np.ndarray:
        given = iter(index)
        return stored.read(tuple(next(given) if size != 1 else 0 for size in stored.shape))

    return dataclasses.replace(stored, shape=tuple(n for n in stored.shape if n != 1), read=read)


def stacked(label: str, members: Sequence[StoredArray]) -> StoredArray:
    """Arrays of one shape, along a new first axis."""

    def read(index: Index) -> np.ndarray:
        if isinstance(index[0], slice):
            return np.stack([each.read(index[1:]) for each in members[index[0]]])
        return members[index[0]].read(index[1:])

    kind = next((each for each in members if each.is_complex), members[0])
    return StoredArray(label, (len(members), *kind.shape), kind.dtype, read)


def from_parts(stored: StoredArray, axis: int) -> StoredArray:
    """Complex values from real ones, whose parts lie along an axis of 2."""

    def read(index: Index) -> np.ndarray:
        real, imag = (stored.read((*index[:axis], part, *index[axis:])) for part in (0, 1))
        return real + np.complex64(1j) * imag

    shape = stored.shape[:axis] + stored.shape[axis + 1 :]
    return dataclasses.replace(stored, shape=shape, dtype=f"complex {stored.dtype}", read=read)


def part_axes(stored: StoredArray) -> list[int]:
    """The axes that could hold real and imaginary parts, likeliest first."""
    count = len(stored.shape)
    order = dict.fromkeys([count - 1, *range(count)] if count > 1 else [])
    return [a for a in order if stored.shape[a] == 2 and not (stored.is_complex or stored.flat)]


def with_parts_joined(stored: StoredArray, fits: Callable[[tuple[int, ...]], Any]) -> StoredArray:
    """If it is real, and `fits` without one of its axes of 2, that axis holds the parts."""
    for axis in part_axes(stored):
        if fits((joined := from_parts(stored, axis)).shape):
            log.warning(
                "%s is real and %s; taking axis %d for the real and imaginary parts",
                *(stored.label, checks.dimensions(stored.shape), axis),
            )
            return joined
    return stored


def framed(stored: StoredArray, shape: tuple[int, ...]) -> StoredArray:
    """Cut a flat stream into items of this shape. Its channels, if several, are the last axis."""
    samples, channels = stored.shape
    step = math.prod(shape) // channels
    if channels not in (1, shape[-1]) or samples < step:
        raise ValueError(
            f"{stored.label} has {samples} samples on {channels} channels, which does not make "
            f"a frame of {checks.dimensions(shape)}"
        )
    frames, rest = divmod(samples, step)
    if rest:
        log.warning(
            "%s ends in a partial frame of %d samples, which is left out; if it was not cut off, "
            "its frames are not %s",
            *(stored.label, rest, checks.dimensions(shape)),
        )

    def read(index: Index) -> np.ndarray:
        rows = slice(index[0] * step, (index[0] + 1) * step)
        return stored.read((rows, slice(None))).reshape(shape)[index[1:]]

    return StoredArray(stored.label, (frames, *shape), stored.dtype, read)
