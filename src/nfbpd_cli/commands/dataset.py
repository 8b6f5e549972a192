"""`nfbpd dataset`."""

import itertools
import math
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from nfbpd_core import ChannelModel, Emulator
from nfbpd_core.files.matlab_files import MATLAB_5_BYTES
from nfbpd_core.files.output import writing
from nfbpd_core.sim.dataset import dataset_files, sample_bytes, write_dataset
from nfbpd_core.sim.emulator import EmulatedFrame
from nfbpd_core.util import checks

from .. import options
from ..flags import Flags

_MAX_PIECES = 10_000  # their numbers have four digits


def configure(flags: Flags) -> None:
    add = flags.add_argument
    add("-o", "--output", type=Path, required=True, metavar="SET.h5", help="or .npy, .mat")
    add("--frames", type=int, default=1000, metavar="N", help="for each user (%(default)s)")
    text = "split it into files SET-0000.h5 and so on, of this many frames each, rounded up "
    text += "to whole cycles of combiners (one file)"
    add("--piece-frames", type=int, metavar="N", help=text)
    text = "draw each sample's SNR uniformly from --snr-db up to this"
    add("--max-snr-db", type=float, metavar="S", help=text)
    options.add_overwrite(flags)
    options.add_channel(flags, motion="0", turnover="1")
    options.add_system(flags)


def run(args: options.Args) -> int:
    config, combiner = options.system(args)
    emulator = Emulator(config, combiner, **options.channel(args, config, usual=ChannelModel()))
    total = emulator.users * checks.whole("--frames", args.frames, 1)
    size = total
    if args.piece_frames is not None:
        cycle = len(emulator.combiners.cycle)
        cycles = math.ceil(checks.whole("--piece-frames", args.piece_frames, 1) / cycle)
        size = emulator.users * cycle * cycles
    if args.max_snr_db is not None:
        checks.number("--max-snr-db", args.max_snr_db, args.snr_db, 300)
    each_bytes = sample_bytes(config, 0 if args.trace else args.paths * args.rays)
    _check_size(args.output, total, size, each_bytes)
    counts = [min(size, total - first) for first in range(0, total, size)]
    pieces, outdated = [args.output], list[Path]()
    if args.piece_frames is not None:
        pieces, outdated = _pieces(args.output, len(counts))
    files = [file for piece in pieces for file in dataset_files(piece).values()]

    with (
        writing(files + outdated, args.overwrite) as staged,
        tqdm(desc="dataset", total=total, unit="sample") as bar,
    ):
        frames = _frames(emulator, args, bar)
        for piece, count in zip(pieces, counts, strict=True):
            write_dataset(piece, staged, config, frames, count)
    more = f" and {len(files) - 1} more files" * (len(files) > 1)
    origin = "from the trace" if args.trace else "simulated"
    print(f"wrote {files[0]}{more}: {total} samples, {origin}, {total * each_bytes / 1e6:.1f} MB")
    return 0


def _check_size(path: Path, total: int, size: int, each_bytes: int) -> None:
    """Of `total` samples in pieces of `size`."""
    if total > size * _MAX_PIECES:
        raise ValueError(f"a dataset has at most {_MAX_PIECES} pieces; raise --piece-frames")
    if path.suffix == ".mat" and min(size, total) * each_bytes >= MATLAB_5_BYTES:
        raise ValueError("a .mat holds 2 GiB at most; split the dataset with --piece-frames")
    needed = total * each_bytes
    if path.parent.is_dir() and needed > (free := shutil.disk_usage(path.parent).free):
        raise ValueError(
            f"the dataset needs {needed / 1e9:.3g} GB, but {free / 1e9:.3g} GB are free"
        )


def _pieces(path: Path, count: int) -> tuple[list[Path], list[Path]]:
    """The names of so many, and the files of a longer set's later pieces."""
    names = [path.with_stem(f"{path.stem}-{number:04}") for number in range(_MAX_PIECES)]
    later = list(itertools.takewhile(Path.exists, names[count:]))
    if stray := next(filter(Path.exists, names[count + len(later) :]), None):
        raise ValueError(f"{stray} would pass for a piece; move it, or choose another name")
    return names[:count], [file for piece in later for file in dataset_files(piece).values()]


def _frames(emulator: Emulator, args: options.Args, bar: tqdm) -> Iterator[EmulatedFrame]:
    rng = np.random.default_rng([args.seed, 2])
    while True:
        if args.max_snr_db is not None:
            emulator.snr_db = rng.uniform(args.snr_db, args.max_snr_db)
        bar.update()
        yield next(emulator)
