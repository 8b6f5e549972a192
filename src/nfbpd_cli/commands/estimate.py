"""`nfbpd estimate`."""

import contextlib
import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nfbpd_core import Estimate, Recording, SystemConfig, checks
from nfbpd_core.files.arrays import open_array, split_name
from nfbpd_core.files.config_file import KEYS
from nfbpd_core.files.output import check_export, export
from nfbpd_core.files.stored import StoredArray, framed, with_parts_joined
from nfbpd_core.frames import Frame, FrameId, Result, finite_slots
from nfbpd_core.stream.causes import likely_cause
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.pool import Trackers

from .. import options
from ..tables import path_table

log = logging.getLogger("nfbpd")


def configure(parser: options.Parser) -> None:
    text = "an array (P, M, N_RF) or (frames, P, M, N_RF), a SigMF recording, or a raw .cf32"
    parser.add_argument("observations", metavar="OBSERVATIONS", help=text)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="H.npy", help="or .mat")
    parser.add_argument("--name", help="which array, in a file that holds several")
    options.add_overwrite(parser)
    options.add_estimator(parser)
    options.add_system(parser)


def run(args: options.Args) -> int:
    recorded: Iterable[dict[str, Any]]
    stored = open_array(args.observations, args.name, usual_names=("y", "observations"))
    if stored.axes:
        path, name = split_name(args.observations)
        recording = Recording(path, name or args.name)
        recording.require("slots")
        config, combiner = options.system(args, **{k: getattr(recording.config, k) for k in KEYS})
        combiner = combiner if config.combiner_weights else recording.combiner
        frames, recorded = recording.frames(), recording.settings()
        leading: tuple[int, ...] = (len(recording.ids),)
    else:
        stored, config, combiner = _as_frames(args, stored)
        leading = stored.shape[: -3 if stored.shape[-3:] == config.frame_shape else -2]
        frames, recorded = _frames(stored, config, leading), [{}] * math.prod(leading)
    shape = (*leading, *config.channel_shape)
    check_export(args.output, shape, args.overwrite)
    last: list[tuple[Frame, Estimate]] = []

    def results() -> Iterator[Result]:
        trackers = None
        for frame, as_recorded in zip(frames, recorded, strict=True):
            settings = Settings(**(as_recorded | options.estimator(args)))
            if trackers is None or trackers.settings != settings:
                trackers = Trackers(settings.build(config, combiner).clone, settings)
            result = trackers.estimate(frame)
            last[:] = [(frame, result.estimate)]
            yield result

    export(args.output, shape, results())
    print(f"wrote {args.output}: {checks.dimensions(shape)} complex64")
    for frame, estimate in last:
        print(("" if leading in ((), (1,)) else "last frame: ") + _describe(estimate))
        if estimate.poor_fit:
            print(f"poor fit: {likely_cause(config, combiner, frame)}")
    return 0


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
            "num_subcarriers x num_rf_chains, with or without frames in front)"
        )
    if not stored.is_complex:
        log.warning("%s is real; are its imaginary parts elsewhere?", stored.label)
    return stored, config, combiner


def _frames(stored: StoredArray, config: SystemConfig, leading: tuple[int, ...]) -> Iterator[Frame]:
    rest = (slice(None),) * (len(stored.shape) - len(leading))
    for number, index in enumerate(np.ndindex(*leading)):
        values = stored.read((*index, *rest)).reshape(config.frame_shape)
        with np.errstate(over="ignore"):
            observations = np.array(values, np.complex64, order="C")
        present = finite_slots(config, observations)
        if not present.all():
            found = (
                f"frame {number} has NaN or infinity in {(~present).sum()} of {len(present)} slots"
            )
            if 2 * present.sum() < len(present):
                raise ValueError(f"{stored.label}: {found}")
            log.warning("%s; they count as lost", found)
        yield Frame(FrameId(frame=number), observations, present)


def _describe(estimate: Estimate) -> str:
    lines = [f"SNR {estimate.snr_db:.1f} dB, noise variance {estimate.noise_variance:.3g}"]
    if not math.isnan(estimate.predicted_nmse_db):
        lines[0] += f", predicted NMSE {estimate.predicted_nmse_db:.1f} dB"
    return "\n".join(lines + path_table(estimate))
