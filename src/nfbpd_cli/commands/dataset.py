"""`nfbpd dataset`."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from nfbpd_core import ChannelModel, Emulator
from nfbpd_core.files.output import check_output
from nfbpd_core.sim.dataset import dataset_files, sample_bytes, write_dataset
from nfbpd_core.sim.emulator import EmulatedFrame
from nfbpd_core.util import checks

from .. import options


def configure(parser: options.Parser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="SET.h5", help="or .npy")
    add("--frames", type=int, default=1000, metavar="N", help="for each user (%(default)s)")
    text = "split it into files SET-0000.h5 and so on, of this many frames each (one file)"
    add("--piece-frames", type=int, metavar="N", help=text)
    text = "draw each sample's SNR uniformly from --snr-db up to this"
    add("--max-snr-db", type=float, metavar="S", help=text)
    options.add_overwrite(parser)
    options.add_channel(parser, motion="0", turnover="1")
    options.add_system(parser)


def run(args: options.Args) -> int:
    config, combiner = options.system(args)
    emulator = Emulator(config, combiner, **options.channel(args, config, usual=ChannelModel()))
    total = emulator.users * checks.whole("--frames", args.frames, 1)
    pieces = {args.output: total}
    if args.piece_frames is not None:
        size = emulator.users * checks.whole("--piece-frames", args.piece_frames, 1)
        pieces = {
            args.output.with_stem(f"{args.output.stem}-{number:04}"): min(size, total - first)
            for number, first in enumerate(range(0, total, size))
        }
    if args.max_snr_db is not None:
        checks.number("--max-snr-db", args.max_snr_db, args.snr_db, 300)
    files = [file for piece in pieces for file in dataset_files(piece).values()]
    for file in files:
        check_output(file, args.overwrite)
    needed, free = total * sample_bytes(config), shutil.disk_usage(args.output.parent).free
    if needed > free:
        raise ValueError(
            f"the dataset needs {needed / 1e9:.3g} GB, but {free / 1e9:.3g} GB are free"
        )

    with tqdm(desc="dataset", total=total, unit="sample") as bar:
        frames = _frames(emulator, args, bar)
        for piece, count in pieces.items():
            write_dataset(piece, emulator, frames, count)
    more = f" and {len(files) - 1} more files" * (len(files) > 1)
    origin = "from the trace" if args.trace else "simulated"
    print(f"wrote {files[0]}{more}: {total} samples, {origin}, {needed / 1e6:.1f} MB")
    return 0


def _frames(emulator: Emulator, args: options.Args, bar: tqdm) -> Iterator[EmulatedFrame]:
    rng = np.random.default_rng([args.seed, 2])
    while True:
        if args.max_snr_db is not None:
            emulator.snr_db = rng.uniform(args.snr_db, args.max_snr_db)
        bar.update()
        yield next(emulator)
