"""`nfbpd estimate`."""

import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nfbpd_core import Estimate, Recording, SystemConfig, checks
from nfbpd_core.files.arrays import StoredArray, open_array
from nfbpd_core.files.config_file import KEYS
from nfbpd_core.files.output import check_export, export
from nfbpd_core.files.sigmf_files import is_sigmf
from nfbpd_core.frames import Frame, FrameId, Result, finite_slots
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.pool import Trackers

from .. import options
from ..tables import path_table

log = logging.getLogger("nfbpd")


def configure(parser: options.Parser) -> None:
    text = "an array (P, M, N_RF) or (frames, P, M, N_RF), or a SigMF recording of slots"
    parser.add_argument("observations", metavar="OBSERVATIONS", help=text)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="H.npy", help="or .mat")
    parser.add_argument("--name", help="which array, in a file that holds several")
    options.add_overwrite(parser)
    options.add_estimator(parser)
    options.add_system(parser)


def run(args: options.Args) -> int:
    recorded: Iterable[dict[str, Any]]
    if is_sigmf(Path(args.observations)):
        recording = Recording(args.observations)
        recording.require("slots")
        config, combiner = options.system(args, **{k: getattr(recording.config, k) for k in KEYS})
        combiner = combiner if args.combiner else recording.combiner
        frames, recorded = recording.frames(), recording.settings()
        leading: tuple[int, ...] = (len(recording.ids),)
    else:
        stored = open_array(args.observations, args.name)
        config, combiner = _system_of(args, stored)
        leading = stored.shape[:-3]
        frames, recorded = _frames(stored), [{}] * math.prod(leading)
    shape = (*leading, *config.channel_shape)
    check_export(args.output, shape, args.overwrite)
    last: list[Estimate] = []

    def results() -> Iterator[Result]:
        trackers = None
        for frame, as_recorded in zip(frames, recorded, strict=True):
            settings = Settings(**(as_recorded | options.estimator(args)))
            if trackers is None or trackers.settings != settings:
                trackers = Trackers(settings.build(config, combiner).clone, settings)
            result = trackers.estimate(frame)
            last[:] = [result.estimate]
            yield result

    export(args.output, shape, results())
    print(f"wrote {args.output}: {checks.dimensions(shape)} complex64")
    for estimate in last:
        print(("" if leading in ((), (1,)) else "last frame: ") + _describe(estimate))
    return 0


def _system_of(args: options.Args, stored: StoredArray) -> tuple[SystemConfig, np.ndarray]:
    order = "num_slots x num_subcarriers x num_rf_chains, with or without frames in front"
    found = f"{stored.label} is {checks.dimensions(stored.shape)}"
    if len(stored.shape) not in (3, 4):
        raise ValueError(f"{found}, but observations are {order}")
    # Only M comes from the file. Taking every size from it would accept any axis order.
    config, combiner = options.system(args, num_subcarriers=stored.shape[-2])
    if stored.shape[-3:] != config.frame_shape:
        expected = f"{config.num_slots} x {args.num_subcarriers or 'M'} x {config.num_rf_chains}"
        if config.num_subcarriers != stored.shape[-2]:
            expected = checks.dimensions(config.frame_shape)
        raise ValueError(f"{found}, but the config and combiner expect {expected} ({order})")
    return config, combiner


def _frames(stored: StoredArray) -> Iterator[Frame]:
    for number, index in enumerate(np.ndindex(*stored.shape[:-3])):
        with np.errstate(over="ignore"):
            observations = np.array(
                stored.read((*index, *[slice(None)] * 3)), np.complex64, order="C"
            )
        present = finite_slots(observations)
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
    if estimate.poor_fit:
        lines.append("poor fit: a few paths do not explain this; check the combiner and the config")
    return "\n".join(lines + path_table(estimate))
