"""`nfbpd inspect`."""

from collections import Counter
from pathlib import Path

import numpy as np

from nfbpd_core import Recording, SystemConfig, checks
from nfbpd_core.array import array_of
from nfbpd_core.files.arrays import StoredArray, open_array
from nfbpd_core.files.config_file import KEYS
from nfbpd_core.files.output import check_output
from nfbpd_core.files.traces import guess_sizes
from nfbpd_core.metrics import decibels, total_power
from nfbpd_core.sim.orientation import check_orientation
from nfbpd_core.stream.factory import Settings

from .. import options
from ..channel_plot import plot_channel
from ..tables import path_table


def configure(parser: options.Parser) -> None:
    parser.add_argument("trace", metavar="FILE", help="a channel trace or a recording")
    text = "the plot (FILE's name with -inspect.png, in this folder)"
    parser.add_argument("-o", "--plot", type=Path, metavar="FILE.png", help=text)
    options.add_overwrite(parser)
    options.add_trace_format(parser)
    options.add_system(parser, combiner=False)


def run(args: options.Args) -> int:
    if args.plot:
        check_output(args.plot, args.overwrite)
    stored = open_array(args.trace, args.name)
    print(f"{stored.label}: {checks.dimensions(stored.shape)} {stored.dtype}")
    config, channel = _recording(args) if stored.axes else _trace(args, stored)
    plot = args.plot or Path(f"{Path(args.trace).stem}-inspect.png")
    if plot.exists() and not args.overwrite:
        print(f"no plot: {plot} exists; pass --overwrite, or --plot with another name")
    else:
        plot_channel(plot, Path(args.trace).name, config, channel)
        print(f"wrote {plot}")
    return 0


def _print_system(config: SystemConfig) -> None:
    array = array_of(config)
    form = "in a line" if array.rank == 1 else "in a plane" if array.shallow else "in a volume"
    groups = f", in {array.num_groups} groups" if array.num_groups > 1 else ""
    print(
        f"{config.num_subcarriers} subcarriers over {config.bandwidth_hz / 1e9:g} GHz at "
        f"{config.carrier_hz / 1e9:g} GHz, {config.num_antennas} antennas {form} "
        f"{config.aperture_m:.3g} m long{groups}"
    )


def _recording(args: options.Args) -> tuple[SystemConfig, np.ndarray]:
    recording = Recording(args.trace)
    config = options.config(args, **{key: getattr(recording.config, key) for key in KEYS})
    users = Counter(name.user for name in recording.ids)
    by_user = ", ".join(f"{count} of user {user}" for user, count in sorted(users.items()))
    print(f"a recording of {recording.content}; frames: {by_user}")
    _print_system(config)
    if recording.content == "slots":
        _, observations, present = next(recording.frames())
        estimate = Settings().build(config, recording.combiner).estimate(observations, present)
    else:
        estimate = next(recording.results()).estimate
    print(f"first frame: {estimate.slots_used} slots, SNR {estimate.snr_db:.1f} dB")
    print(*path_table(estimate), sep="\n")
    return config, estimate.channel


def _trace(args: options.Args, stored: StoredArray) -> tuple[SystemConfig, np.ndarray]:
    sized = args.config or args.num_antennas or args.num_subcarriers
    sized = sized or args.array_shape or args.antenna_positions_m
    config = options.config(args, **({} if sized else guess_sizes(stored, args.axes)))
    if not (sized or args.axes) and config.num_antennas != config.num_subcarriers:
        print("no sizes were given, so subcarriers are assumed to come before antennas")
    trace = options.trace(args, config)
    channel = trace.channel()
    print(f"axes {','.join(trace.axes)}; frames: {trace.frames}, users: {trace.users}")
    _print_system(config)
    fit = check_orientation(trace, config)
    power_db = decibels(total_power(channel) / channel.size)
    print(f"first channel: mean power {power_db:.1f} dB; paths fit it to {fit.nmse_db:.1f} dB")
    print(*path_table(fit.estimate), sep="\n")
    if fit.hint:
        print(f"warning: {fit.hint}")
    return config, channel
