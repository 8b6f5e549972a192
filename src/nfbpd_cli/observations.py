"""Stored observations, for the commands that read them: a recording, an array, or samples."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfbpd_core import Recording, SystemConfig
from nfbpd_core.files.arrays import open_array, split_name
from nfbpd_core.files.captures import Source
from nfbpd_core.files.stored import StoredArray, framed, with_parts_joined
from nfbpd_core.frames import Frame, FrameId, usable_slots
from nfbpd_core.iq.stored import SampleFiles, StoredFrames, stack_frames
from nfbpd_core.model.combiner_set import CombinerSet
from nfbpd_core.sim.dataset import sample_names
from nfbpd_core.util import checks

from . import options

log = logging.getLogger("nfbpd")


class Observations(NamedTuple):
    config: SystemConfig
    combiner: np.ndarray
    frames: Callable[[], Iterator[Frame]]
    settings: list[dict[str, Any]]  # the estimator's at each frame, as far as they were recorded
    leading: tuple[int, ...]  # the axes in front of a frame's


def open_observations(args: options.Args, decoder: Any = None) -> Observations:
    """With --iq, `decoder` is called with the config, and returns what takes each frame's data."""
    if args.nr_log and args.nr != "grids":
        raise ValueError("--nr-log needs --nr grids")
    if args.iq or args.nr:
        files = sample_files(args, args.observations)
        combiner = files.combiner
        if args.nr:
            config, frames, count, summary = _from_stack(args, files.config, combiner)
        else:
            config, frames, count, summary = files.frames(decoder and decoder(files.config))
        print(summary)
        leading = (count, config.num_users)[: 1 + (config.num_users > 1)]
        return Observations(config, combiner, frames, [{}] * math.prod(leading), leading)
    if len(args.observations) > 1 or args.iq_format or args.iq_layout or args.per_slot:
        raise ValueError(
            "several files, --iq-format, --iq-layout and --per-slot are for samples; give --iq"
        )
    stored = open_array(args.observations[0], args.name, usual_names=("y", "observations"))
    if stored.axes:
        path, name = split_name(args.observations[0])
        recording = Recording(path, name or args.name)
        recording.require("slots")
        config, combiner = options.recorded(args, recording)
        return Observations(
            config, combiner, recording.frames, recording.settings(), (len(recording.ids),)
        )
    opened = split_name(args.observations[0])[0], stored
    stored, config, combiner = _as_frames(args, stored)
    leading = stored.shape[: -3 if stored.shape[-3:] == config.frame_shape else -2]
    count = math.prod(leading)
    names = sample_names(*opened, count)
    return Observations(
        config, combiner, lambda: _frames(stored, config, leading, names), [{}] * count, leading
    )


def sample_files(args: options.Args, names: list[str]) -> SampleFiles:
    source = Source(args.name, args.iq_format, args.iq_layout)
    return SampleFiles(names, *options.system(args), source, args.per_slot)


def _from_stack(args: options.Args, config: SystemConfig, combiner: np.ndarray) -> StoredFrames:
    if args.iq or len(args.observations) > 1:
        raise ValueError("--nr takes one file, and no --iq")
    stack_log = Path(args.nr_log) if args.nr_log else None
    return stack_frames(args.observations[0], args.name, stack_log, args.nr, config, combiner)


def _first_system(args: options.Args, stored: StoredArray) -> tuple[SystemConfig, np.ndarray]:
    """For P and N_RF. Pilots and guards may be valid only with the M that is in the file."""
    for count in sorted(set(stored.shape), reverse=True):
        with contextlib.suppress(ValueError):
            return options.system(args, num_subcarriers=count)
    return options.system(args)


def _as_frames(
    args: options.Args, stored: StoredArray
) -> tuple[StoredArray, SystemConfig, np.ndarray]:
    """With one RF chain, the last axis may be missing."""
    if stored.flat:
        config, combiner = options.system(args)
        return framed(stored, config.frame_shape), config, combiner
    config, combiner = _first_system(args, stored)
    slots, _, chains = config.frame_shape

    def subcarriers(shape: tuple[int, ...]) -> int | None:
        if len(shape) in (3, 4) and (shape[-3], shape[-1]) == (slots, chains):
            return shape[-2]
        return shape[-1] if chains == 1 and len(shape) in (2, 3) and shape[-2] == slots else None

    stored = with_parts_joined(stored, subcarriers)
    # Only M comes from the file. Taking every size from it would accept any axis order.
    if count := subcarriers(stored.shape):
        config, combiner = options.system(args, num_subcarriers=count)
    if count != config.num_subcarriers:
        expected = config.num_subcarriers if count else args.num_subcarriers or "M"
        raise ValueError(
            f"{stored.label} is {checks.dimensions(stored.shape)}, but the config and combiner "
            f"expect {slots} x {expected} x {chains} (observations are num_slots x "
            "num_subcarriers x num_rf_chains, with or without frames in front; "
            "for samples, give --iq)"
        )
    if not stored.is_complex:
        log.warning("%s is real; are its imaginary parts elsewhere?", stored.label)
    return stored, config, combiner


def _frames(
    stored: StoredArray, config: SystemConfig, leading: tuple[int, ...], names: list[FrameId] | None
) -> Iterator[Frame]:
    combiners = CombinerSet(config)
    rest = (slice(None),) * (len(stored.shape) - len(leading))
    for number, index in enumerate(np.ndindex(*leading)):
        values = stored.read((*index, *rest)).reshape(config.frame_shape)
        with np.errstate(over="ignore"):
            observations = np.array(values, np.complex64, order="C")
        name = names[number] if names else FrameId(frame=number)
        frame = Frame(name, observations, usable_slots(config, observations))
        if not frame.is_enough:
            frame.present[:] = False
        elif lost := len(frame.present) - frame.slots_used:
            text = "frame %d has NaN or infinity in %d of %d slots; they count as lost"
            log.warning(text, number, lost, len(frame.present))
        yield frame._replace(combiner=combiners.unless_first(combiners.of_frame(name.frame)))
