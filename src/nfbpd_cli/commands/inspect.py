"""`nfbpd inspect`."""

import contextlib
import logging
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from nfbpd_core import Recording, SystemConfig, Trace
from nfbpd_core.config import KEYS
from nfbpd_core.files.arrays import open_array, split_name
from nfbpd_core.files.axes import guess_sizes
from nfbpd_core.files.output import check_outputs, writing
from nfbpd_core.files.path_lists import guess_antennas
from nfbpd_core.files.stored import StoredArray, part_axes
from nfbpd_core.metrics import decibels, total_power
from nfbpd_core.model.array import array_of
from nfbpd_core.sim.orientation import check_orientation, ray_fit_db
from nfbpd_core.stream.factory import Settings
from nfbpd_core.util import checks

from .. import options
from ..channel_plot import plot_channel
from ..flags import Flags
from ..tables import path_table

_CLEARLY_DB = 3.0


def configure(flags: Flags) -> None:
    flags.add_argument("trace", metavar="FILE", help="a channel trace or a recording")
    text = "the plot (FILE's name with -inspect.png, in this folder)"
    flags.add_argument("-o", "--plot", type=Path, metavar="FILE.png", help=text)
    options.add_overwrite(flags)
    options.add_trace_format(flags)
    options.add_system(flags, combiner=False)


def run(args: options.Args) -> int:
    if args.plot:
        check_outputs([args.plot], args.overwrite)
    stored = open_array(args.trace, args.name)
    print(f"{stored.label}: {checks.dimensions(stored.shape)} {stored.dtype}")
    config, channel = _recording(args) if stored.axes else _trace(args, stored)
    plot = args.plot or Path(f"{Path(args.trace).stem}-inspect.png")
    if plot.exists() and not args.overwrite:
        print(f"no plot: {plot} exists; pass --overwrite, or --plot with another name")
    else:
        with writing([plot], args.overwrite) as staged:
            plot_channel(staged[plot], Path(args.trace).name, config, channel)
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
    path, name = split_name(args.trace)
    recording = Recording(path, name or args.name)
    config = options.config(args, **{key: getattr(recording.config, key) for key in KEYS})
    users = Counter(name.user for name in recording.ids)
    by_user = ", ".join(f"{count} of user {user}" for user, count in sorted(users.items()))
    print(f"a recording of {recording.content}; frames: {by_user}")
    _print_system(config)
    if recording.content == "slots":
        frame, estimator = next(recording.frames()), Settings().build(config, recording.combiner)
        estimator = estimator.for_user(frame.id.user)
        estimate = estimator.estimate(frame.observations, frame.present, frame.combiner)
    else:
        estimate = next(recording.results()).estimate
    print(f"first frame: {estimate.slots_used} slots, SNR {estimate.snr_db:.1f} dB")
    print(*path_table(estimate), sep="\n")
    return config, estimate.channel


def _guesses(args: options.Args, stored: StoredArray) -> list[dict[str, Any]]:
    if stored.delays:
        return [{"num_antennas": guess_antennas(stored)}]
    return guess_sizes(stored, args.axes)


def _opens(args: options.Args, stored: StoredArray, config: SystemConfig) -> Trace | None:
    """Quietly: what there is to say is said of the reading that is chosen."""
    logging.disable(logging.WARNING)
    try:
        return options.trace(args, config, stored)
    except ValueError:
        return None
    finally:
        logging.disable(logging.NOTSET)


def _system_of(args: options.Args, stored: StoredArray) -> SystemConfig:
    """Sizes that are not given come from the file, in the order that rays fit best."""
    given = options.config(args)
    if _opens(args, stored, given):
        return given
    if not (stored.is_complex or part_axes(stored) or stored.delays or stored.flat):
        raise ValueError(
            f"{stored.label} is real, so it may be positions or powers, not a channel; to read it "
            "anyway, give its --num-subcarriers and --num-antennas"
        )
    readings = {}
    for guess in _guesses(args, stored):
        with contextlib.suppress(ValueError):
            if trace := _opens(args, stored, config := options.config(args, **guess)):
                readings[config] = trace
    if len(readings) < 2:
        return next(iter(readings), given)
    fits = {config: ray_fit_db(trace, config) for config, trace in readings.items()}
    first, second = fits
    chosen, other = (second, first) if fits[second] < fits[first] - _CLEARLY_DB else (first, second)
    clear = fits[chosen] < fits[other] - _CLEARLY_DB
    print(
        f"no sizes were given; rays fit it to {fits[chosen]:.1f} dB as read, and to "
        f"{fits[other]:.1f} dB transposed" + ("" if clear else ", so give --axes or the sizes")
    )
    return chosen


def _trace(args: options.Args, stored: StoredArray) -> tuple[SystemConfig, np.ndarray]:
    config = _system_of(args, stored)
    trace = options.trace(args, config, stored)
    print(f"axes {','.join(trace.axes)}; frames: {trace.frames}, users: {trace.users}")
    index = trace.first_with_power()
    if index is None:
        raise ValueError(f"every channel of {stored.label} is all zeros")
    if any(index):
        print(f"channels before frame {index[0]}, user {index[1]} are all zeros, and are skipped")
    channel = trace.channel(*index)
    _print_system(config)
    fit = check_orientation(trace, config)
    power_db = decibels(total_power(channel) / channel.size)
    print(f"first channel: mean power {power_db:.1f} dB; paths fit it to {fit.nmse_db:.1f} dB")
    print(*path_table(fit.estimate), sep="\n")
    if fit.hint:
        print(f"warning: {fit.hint}")
    return config, channel
