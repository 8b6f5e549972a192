"""Frames from a 5G stack's file of resource grids or SRS estimates."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.files.stack_files import is_array_file, read_arrays, read_raw
from nfbpd_core.frames import Frame
from nfbpd_core.iq.nr.stacks import StackReceiver

from . import options
from .captures import Frames, of_users, through_cycle


def read_frames(args: options.Args, config: SystemConfig, combiner: np.ndarray) -> Frames:
    """The file is read once now, to count them, and again for each use."""
    if args.iq or len(args.observations) > 1:
        raise ValueError("--nr takes one file, and no --iq")
    source, log = args.observations[0], Path(args.nr_log) if args.nr_log else None
    if log and is_array_file(source):
        raise ValueError("--nr-log is for srsRAN's own file, and not for an array")

    def frames(receiver: StackReceiver | None = None) -> Iterator[Frame]:
        receiver = receiver or StackReceiver(config, args.nr, combiner)
        if is_array_file(source):
            items = read_arrays(source, args.name, receiver.item_shape)
        else:
            items = read_raw(Path(source), receiver.item_bytes, receiver.decode, log)
        for item in items:
            for heard in receiver.add(*item):
                yield from of_users(config, heard.id, heard.slots)

    first = StackReceiver(config, args.nr, combiner)
    if not (count := sum(not frame.id.user for frame in frames(first))):
        raise ValueError(f"no frame in {source}: {first.why_no_frame()}")
    counts = first.counters()
    lost = counts["broken_frames"] + counts["missed_frames"]
    print(f"found {count} frames" + f", and {lost} that were not there" * bool(lost))
    return through_cycle(Frames(config, frames, count), combiner)
