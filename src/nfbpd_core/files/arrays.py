"""Opening a file of any format, and choosing the array in it that is meant."""

import dataclasses
import logging
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from ..util import checks
from .matlab_files import read_hdf5, read_matlab
from .numpy_files import read_npy, read_npz
from .path_lists import with_delays, with_snapshots
from .sample_files import read_samples
from .sigmf_files import is_sigmf, read_sigmf
from .stored import Catalog, StoredArray, ambiguous, from_parts, reading, stacked
from .text_tables import TEXT_SUFFIXES, read_text

log = logging.getLogger("nfbpd")

# A word for the real part, and the one that takes its place in the imaginary part's name.
_PARTS = {"real": "imag", "re": "im", "r": "i", "i": "q"}
_OCTAVE = (b"# Created by Octave", b"Octave-1-", b"# name: ")
_TOUCHSTONE = (
    "it is a Touchstone file, which is not read; gather each antenna's S21 in an array "
    "(subcarriers, antennas), for example with scikit-rf, and save that with numpy.save"
)
_DIGITAL_RF_FILES = ("drf_properties.h5", "*/drf_properties.h5", "rf@*.h5", "*/rf@*.h5")
_DIGITAL_RF = (
    "it is a Digital RF folder, which is not read; take its samples with "
    "digital_rf.DigitalRFReader.read_vector, and save them with numpy.save"
)


def _catalog(path: Path) -> Catalog:
    """The format is told by the first bytes, and failing that by the name."""
    if is_sigmf(path):
        return read_sigmf(path)
    if path.is_dir() and any(any(path.glob(each)) for each in _DIGITAL_RF_FILES):
        raise ValueError(_DIGITAL_RF)
    with path.open("rb") as file:
        start = file.read(520)
    if not start:
        raise ValueError("the file is empty")
    if samples := read_samples(path):
        return samples
    if re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()):
        raise ValueError(_TOUCHSTONE)
    if start.startswith(b"\x89HDF") or start[512:].startswith(b"\x89HDF"):
        return read_hdf5(path, matlab=start.startswith(b"MATLAB 7.3"))
    for magic, reader in ((b"\x93NUMPY", read_npy), (b"PK", read_npz), (b"MATLAB", read_matlab)):
        if start.startswith(magic):
            return reader(path)
    if start.startswith(_OCTAVE) or (start.startswith(b"\x1f\x8b") and path.suffix == ".mat"):
        raise ValueError("it is in a format of Octave's own; write it with `save -v7`")
    if start.startswith(b"\x80"):
        raise ValueError("it is a pickle, which is never loaded; write it with numpy.save")
    if path.suffix == ".mat" and b"\0" in start[:4]:  # version 4 has no header
        return read_matlab(path)
    if path.suffix.lower() in TEXT_SUFFIXES or b"\0" not in start:
        return read_text(path)
    raise ValueError("it is not a .npy, .npz, MATLAB, HDF5, SigMF, WAV, .cf32 or text file")


def _with_pairs(catalog: Catalog, path: Path) -> tuple[Catalog, dict[str, str]]:
    """Join variables such as H_real and H_imag. Also return the whole that each part went into."""
    lower = {name.lower(): name for name, each in catalog.items() if not each.is_complex}
    joined = dict(catalog)
    wholes: dict[str, str] = {}
    for name, real in catalog.items():
        for word, other in _PARTS.items():
            # One letter counts only at the end, and not in a word: Hr and H_r, but not snr.
            pattern = word if len(word) > 1 else rf"(?:(?<![a-z]{{2}})){word}$"
            for found in re.finditer(pattern, name.lower()):
                before, after = name[: found.start()], name[found.end() :]
                partners = (f"{before}{each}{after}".lower() for each in (other, "imaginary"))
                partner = next((lower[each] for each in partners if each in lower), None)
                if name.lower() not in lower or not partner or catalog[partner].shape != real.shape:
                    continue
                whole = f"{before.rstrip('_/.')}{after}".strip("_/.")
                whole = whole if whole and whole not in catalog else f"{name}+{partner}"
                parts = stacked(f"{path}:{whole}", [real, catalog[partner]])
                joined[whole] = dataclasses.replace(from_parts(parts, 0), flat=real.flat)
                wholes |= {name: whole, partner: whole}
    return {name: each for name, each in joined.items() if name not in wholes}, wholes


def _choose(catalog: Catalog, clues: Sequence[Callable[[str, StoredArray], bool]]) -> list[str]:
    """Each clue narrows the choice, unless nothing would be left."""
    names = list(catalog)
    for clue in clues:
        names = [name for name in names if clue(name, catalog[name])] or names
    return names


def split_name(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """FILE, or FILE:NAME."""
    path = Path(source).expanduser()
    file, mark, name = str(path).rpartition(":")
    if mark and not path.exists() and Path(file).is_file():
        return Path(file), name
    return path, None


def open_array(
    source: str | os.PathLike[str], name: str | None = None, *, usual_names: Sequence[str] = ()
) -> StoredArray:
    """Open one array of FILE or FILE:NAME. Nothing is unpickled.

    Without a name it is the one with a usual name, or else the only complex matrix, or the only
    matrix.
    """
    stored = _open(source, name, usual_names, has_flag=True)
    if len(stored.readings) > 1:
        raise ambiguous(stored.label, stored.readings)
    return stored


def open_setting(source: str | os.PathLike[str], usual_names: Sequence[str]) -> StoredArray:
    """A small array, such as a combiner. The caller chooses among a table's `readings`."""
    return _open(source, None, usual_names, has_flag=False)


def _open(
    source: str | os.PathLike[str], name: str | None, usual_names: Sequence[str], has_flag: bool
) -> StoredArray:
    """`has_flag` says whether --name would reach this file."""
    path, inline = split_name(source)
    name = inline or name
    with reading(path):
        catalog, wholes = _with_pairs(_catalog(path), path)
        catalog = with_snapshots(catalog, path)
        if not catalog:
            raise ValueError("it holds no numeric array")
        listing = ", ".join(f"{k} ({checks.dimensions(v.shape)})" for k, v in catalog.items())
        listing = listing if len(listing) < 600 else f"{listing[:600]} and more"
        lists = with_delays(catalog)
        vectors = {k: each for k, each in catalog.items() if sum(n > 1 for n in each.shape) < 2}
        if name is not None and "" not in catalog:
            key = name.lstrip("/") if name.lstrip("/") in catalog else name.replace(".", "/")
            if key in wholes:
                log.warning("%s:%s is one part of %s, which is read whole", path, key, wholes[key])
            key = wholes.get(key, key)
            if key not in catalog:
                raise ValueError(f"it has no numeric array {name!r}; it holds {listing}")
            return dataclasses.replace((catalog | lists)[key], beside=vectors)
        names = _choose(
            lists,
            [
                lambda key, _: key.lower().rpartition("/")[2] in usual_names,
                lambda _, each: sum(size > 1 for size in each.shape) > 1 or each.flat,
                # A combiner or a list of positions may well be real, so this is no clue to them.
                lambda _, each: each.is_complex and has_flag,
            ],
        )
        if len(names) > 1:
            how = "choose one with --name" if has_flag else f"choose one as {path}:NAME"
            raise ValueError(f"it holds several arrays: {listing}; {how}")
        return dataclasses.replace(lists[names[0]], beside=vectors)
