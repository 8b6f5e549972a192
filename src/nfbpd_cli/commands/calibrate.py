"""`nfbpd calibrate`."""

import argparse
import itertools
import math
import pathlib
import re

import numpy as np

from nfbpd_core import Path, SystemConfig
from nfbpd_core.estimate import ANGLE
from nfbpd_core.files.calibration_file import Calibration, write_calibration
from nfbpd_core.files.output import writing
from nfbpd_core.methods.calibration.offline import MAX_ERROR_DEG, Outcome, Position, calibrate
from nfbpd_core.model.array import array_of
from nfbpd_core.util import checks

from .. import observations, options, radio_options
from ..calibration_plot import plot_calibration
from ..flags import Flags

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)m?")
_MOST_CHAINS = 16  # that are printed


def configure(flags: Flags) -> None:
    add = flags.add_argument
    text = "slots from `nfbpd receive --record-slots`, or an array (frames, P, M, N_RF)"
    add("observations", nargs="*", metavar="RECORDING", help=f"{text}; one for each position")
    text = "give it to the config as `calibration`"
    add("-o", "--output", type=pathlib.Path, required=True, metavar="FILE.json", help=text)
    add("--plot", type=pathlib.Path, metavar="FILE.png", help="(beside the output)")
    add(
        "--frames",
        type=int,
        default=400,
        metavar="N",
        help="the most to read of each capture (400)",
    )
    text = f"fail if the antennas' phases are known less well, rms ({MAX_ERROR_DEG:g})"
    add("--max-error-deg", type=float, default=MAX_ERROR_DEG, metavar="X", help=text)
    add("--name", help="which array, in a file that holds several")
    options.add_overwrite(flags)
    text = "If the strongest path comes from a known place, that fixes angles and distances."
    add = flags.add_argument_group("source", text).add_argument
    add("--source-angle-deg", type=float, metavar="X", help="its azimuth")
    add("--source-elevation-deg", type=float, metavar="X", help="unless the array is a line (0)")
    add("--source-distance-m", type=options.quantity("distance_m"), metavar="X", help="(far away)")
    text = "a capture's files, and if known its azimuth, elevation and metres; repeat it"
    add("--position", nargs="+", action="append", default=[], metavar="FILE|X", help=text)
    radio_options.add_capture(flags)
    options.add_system(flags)


def run(args: options.Args) -> int:
    plot = args.plot or args.output.with_suffix(".png")
    with writing([args.output, plot], args.overwrite) as staged:
        _calibrate(args, staged[args.output], staged[plot])
    print(f"wrote {args.output} and {plot}")
    return 0


def _calibrate(args: options.Args, output: pathlib.Path, plot: pathlib.Path) -> None:
    limit = checks.whole("--frames", args.frames, 1)
    given = _given_positions(args)
    opened = [
        observations.open_observations(argparse.Namespace(**vars(args) | {"observations": files}))
        for files, _ in given
    ]
    config, combiner = opened[0][:2]
    for (files, _), other in zip(given, opened, strict=True):
        if other.config != config or not np.array_equal(other.combiner, combiner):
            raise ValueError(f"{files[0]} has another config or combiner than {given[0][0][0]}")
    positions = [
        Position(
            itertools.islice((f for f in each.frames() if f.slots_used), limit),
            _source(config, *place),
        )
        for each, (_, place) in zip(opened, given, strict=True)
    ]
    most = checks.positive("--max-error-deg", args.max_error_deg)
    outcome = calibrate(config, combiner, positions, most)
    print("\n".join(_describe(config, outcome)))
    notes = {"dead_antennas": outcome.dead_antennas, "not_yet_known": outcome.not_yet_known}
    write_calibration(output, Calibration(*outcome[:4]), **notes)
    others = f" and {len(given) - 1} more" * (len(given) > 1)
    plot_calibration(plot, f"Calibration from {given[0][0][0]}{others}", config, outcome)


def _given_positions(args: options.Args) -> list[tuple[list[str], list[float]]]:
    """Each capture's files, and as much of its azimuth, elevation and distance as is known."""
    place, files = [], args.observations
    if args.source_angle_deg is not None:
        distance = math.inf if args.source_distance_m is None else args.source_distance_m
        place = [args.source_angle_deg, args.source_elevation_deg or 0, distance]
    elif args.source_elevation_deg is not None or args.source_distance_m is not None:
        raise ValueError("a source needs --source-angle-deg")
    is_one = len(files) == 1 or bool(
        files and args.iq and observations.sample_files(args, files).are_one_capture()
    )
    given = [(files, place)] if is_one else [([each], place) for each in files]
    if place and len(given) != 1:
        raise ValueError("--source-angle-deg is for one recording; give others with --position")
    for words in args.position:
        count = next((i for i, word in enumerate(words) if _NUMBER.fullmatch(word)), len(words))
        if not 0 < count >= len(words) - 3 or not all(map(_NUMBER.fullmatch, words[count:])):
            raise ValueError(
                f"--position is {' '.join(words)!r}, but must be files and then up to three "
                "numbers: azimuth and elevation in degrees, and distance in metres"
            )
        given.append((words[:count], [float(word.removesuffix("m")) for word in words[count:]]))
    if not given:
        raise ValueError("give a recording, or --position")
    return given


def _source(
    config: SystemConfig, angle: float | None = None, up: float = 0, distance: float = math.nan
) -> Path | None:
    if angle is None:
        return None
    if up and array_of(config).rank == 1:
        raise ValueError("a line sees no elevation; give the source's angle from its broadside")
    angle = checks.number("the source's azimuth", angle, -180, 180)
    up = checks.number("the source's elevation", up, -90, 90)
    if math.isfinite(distance):
        checks.number("the source's distance", distance, config.aperture_m / 2)
    return Path(math.radians(angle), distance, 1.0, elevation_rad=math.radians(up))


def _describe(config: SystemConfig, outcome: Outcome) -> list[str]:
    def spread(gains: np.ndarray) -> str:
        sizes = 20 * np.log10(np.abs(gains).clip(1e-9))
        return f"{np.std(sizes):.2f} dB and {np.std(np.angle(gains, deg=True)):.1f} degrees rms"

    dead, plural = outcome.dead_antennas, "s" * (outcome.directions > 1)
    lines = [
        f"from {outcome.frames} frames and {outcome.directions} direction{plural}; the antennas' "
        f"phases are known to {outcome.error_deg:.1f} degrees",
        f"antennas: {spread(np.delete(outcome.antennas, dead))}",
        f"dead antennas: {' '.join(map(str, dead)) or 'none'}",
        f"passband: {spread(outcome.passband)}",
    ]
    chains = zip(outcome.chain_gains[:_MOST_CHAINS], outcome.chain_skews_s, strict=False)
    lines += [
        f"RF chain {index}: {20 * np.log10(abs(gain)):+.2f} dB, "
        f"{np.angle(gain, deg=True):+.1f} degrees, {1e12 * skew:+.1f} ps"
        + f", or {skew * config.bandwidth_hz:+.1f} samples"
        * bool(abs(skew * config.bandwidth_hz) > 0.5)
        for index, (gain, skew) in enumerate(chains)
    ]
    if outcome.not_yet_known:
        names = " / ".join(outcome.not_yet_known)
        lines.append(f"not yet known: {names}; move the source about, or give its place")
    if ANGLE in outcome.not_yet_known:
        lines.append(
            "the phases hold up to a slope across the array, which moves all bearings alike"
        )
    return lines
