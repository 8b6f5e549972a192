"""An HDF5 file with room for its arrays, which plain writes then fill.

The HDF5 library can crash the process after a failed write, and loses interrupts. So it writes only
the headers, and never sees a write fail.
"""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..util.processes import uninterrupted

# Octave reads complex values only from fields named real and imag, h5py only from r and i, and
# Octave gives zeros for those. Its `load` fails at a record of three doubles, and prints the
# entry's name. This one sorts first.
_STOPS_OCTAVE = "Octave_needs_the_mat_format", np.dtype([(name, "<f8") for name in "abc"])


class _DeferredErrorFile(io.FileIO):
    """A failed write does not raise; its error is kept for the caller."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0


def lay_out(
    path: Path, arrays: Mapping[str, tuple[tuple[int, ...], np.dtype]], **attributes: str
) -> dict[str, int]:
    """From each array's shape and type, the offset of its bytes in the new file."""
    import h5py

    contiguous = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    contiguous.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with uninterrupted(), _DeferredErrorFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(attributes)
        file.create_dataset(_STOPS_OCTAVE[0], (1,), _STOPS_OCTAVE[1], track_times=False)
        offsets = {
            name: file.create_dataset(
                name, *form, dcpl=contiguous.copy(), track_times=False
            ).id.get_offset()
            or 0
            for name, form in arrays.items()
        }
    if raw.error:
        raise raw.error
    return offsets
