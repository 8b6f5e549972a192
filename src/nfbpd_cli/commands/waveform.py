"""`nfbpd waveform`."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nfbpd_core.files.waveform_files import write_samples
from nfbpd_core.iq import make_waveform
from nfbpd_core.iq.link.transmitter import transmit
from nfbpd_core.util import checks

from .. import options
from ..flags import Flags


def configure(flags: Flags) -> None:
    add = flags.add_argument
    text = "or .cf32, .sc16, .sigmf-meta, .sigmf"
    add("-o", "--output", type=Path, required=True, metavar="TX.npy", help=text)
    add("--user", type=int, default=0, help="from 0 to num_users - 1 (0)")
    add("--data", metavar="FILE", help="to send in the data symbols (a test pattern)")
    text = "or free timing's periods, or an SRS's radio frames (all that differ)"
    add("--frames", type=int, metavar="N", help=text)
    add("--amplitude", type=float, default=1, metavar="X", help="rms; 0.2 suits a radio (1)")
    options.add_overwrite(flags)
    options.add_system(flags)


def run(args: options.Args) -> int:
    config = options.config(args)
    wave, peak = make_waveform(config), 0.0
    sent = transmit(wave, args.user, args.data, args.amplitude)
    count = checks.whole("--frames", sent.round if args.frames is None else args.frames, 1)

    def frames() -> Iterator[np.ndarray]:
        nonlocal peak
        for frame in itertools.islice(sent.frames, count):
            peak = max(peak, float(np.abs(frame).max()))
            yield frame

    length = len(wave.samples(args.user))
    write_samples(args.output, args.overwrite, config, count * length, frames())
    print(
        f"wrote {args.output}: {count} x {length} samples at {config.bandwidth_hz:g} Hz, "
        f"peak {peak:.2f}\n{wave.describe()}"
    )
    return 0
