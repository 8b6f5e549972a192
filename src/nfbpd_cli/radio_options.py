"""Flags of the commands that work on IQ."""

import argparse
import dataclasses

from nfbpd_core import RadioFaults, SystemConfig
from nfbpd_core.beamforming.weights import DELAY_LINES
from nfbpd_core.files.sample_files import RAW_TYPES
from nfbpd_core.iq import make_waveform
from nfbpd_core.iq.nr.stacks import CONTENTS

from . import options
from .flags import Flags


def add_capture(flags: Flags) -> Flags:
    group = flags.add_argument_group("samples")
    text = "the input is IQ, (samples, N_RF): in one file, or in several with some chains each"
    group.add_argument("--iq", action="store_true", help=text)
    text = "each file or SigMF capture is one slot; their number tells, unless it is N_RF too"
    group.add_argument("--per-slot", action="store_true", help=text)
    text = "of raw files whose ending does not say"
    group.add_argument("--iq-format", choices=RAW_TYPES, default="", help=text)
    text = "of the chains in a raw file; planar is one after another (found, in a stream)"
    group.add_argument("--iq-layout", choices=("interleaved", "planar"), help=text)
    add_stack(group)
    text = "srsRAN's, which numbers the grids (they follow each other from slot 0)"
    group.add_argument("--nr-log", metavar="FILE", help=text)
    return group


def add_stack(group: Flags) -> None:
    text = "the input is a 5G stack's resource grids (srsRAN), or SRS estimates (OpenAirInterface)"
    group.add_argument("--nr", choices=CONTENTS, help=text)


def add_beams(group: Flags, bits: int = 0) -> None:
    options.add_shifter_bits(group, bits)
    text = "true time delays in each RF chain; 0 is none (%(default)s)"
    group.add_argument("--delay-lines", type=int, default=DELAY_LINES, metavar="D", help=text)


def add_radio(flags: Flags, flag: str) -> None:
    add = flags.add_argument_group("emulated radio", f"With {flag}.").add_argument
    add("--frequency-offset", type=float, metavar="X", help="in subcarriers (0.2)")
    add(
        "--clock-ppm",
        type=float,
        metavar="X",
        help="by how much the receiver is fast (15; with srs 1)",
    )
    add(
        "--settling",
        type=int,
        metavar="N",
        help="samples after each switch (settling_samples, or prefix / 8)",
    )
    add("--start", type=int, metavar="N", help="samples before the capture starts (1000)")
    add("--overflow", type=float, metavar="X", help="chance a frame that samples are lost (0)")
    text = "each user's, which moves its carrier (none; free timing 2 -1.5 3 ...; srs 0.1 -0.1 ...)"
    add("--crystal-ppm", type=float, nargs="+", metavar="X", help=text)
    add(
        "--linewidth-hz",
        type=options.quantity("linewidth_hz"),
        metavar="X",
        help="of each user's oscillator (0)",
    )
    add("--switch-late", type=int, metavar="N", help="samples by which the switch is late (0)")
    add("--switch-ppm", type=float, metavar="X", help="by how much its clock is slow (0)")
    add("--slot-jitter", type=float, metavar="X", help="any phase a slot, and so many samples (0)")


def given_faults(args: options.Args) -> dict[str, float]:
    names = (field.name for field in dataclasses.fields(RadioFaults))
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def refuse_faults(args: options.Args, flag: str) -> None:
    for name in given_faults(args):
        raise ValueError(f"--{name.replace('_', '-')} needs {flag}")


def faults(args: options.Args, config: SystemConfig) -> RadioFaults:
    if config.timing == "free":
        crystals = tuple(
            (2 + user / 2) * (-1) ** user + user % 2 for user in range(config.num_users)
        )
        usual = RadioFaults(0.2, 15, config.settling_samples, 1000, crystal_ppm=crystals)
    elif config.srs:  # handsets follow the base station's frequency to 0.1 ppm
        crystals = tuple(0.1 * (-1) ** (user.bit_count()) for user in range(config.num_users))
        start = min(1000, max(int(make_waveform(config).edges[0]), 0))
        usual = RadioFaults(0.2, 1, config.settling_samples, start, crystal_ppm=crystals)
    else:
        usual = RadioFaults(
            0.2, 15, config.settling_samples or make_waveform(config).prefix // 8, 1000
        )
    return dataclasses.replace(usual, **given_faults(args))  # type: ignore[arg-type]


def with_users(args: options.Args) -> options.Args:
    """Over IQ, --users is `num_users`."""
    return (
        args if args.users is None else argparse.Namespace(**vars(args) | {"num_users": args.users})
    )
