"""Flags that several commands share, and the objects that they describe."""

import argparse
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nfbpd_core import METHODS, ChannelModel, Impairments, Recording, SystemConfig, Trace
from nfbpd_core.config import KEYS
from nfbpd_core.files.axes import ANTENNA_ORDERS
from nfbpd_core.files.config_file import build_config, parse_quantity
from nfbpd_core.files.stored import StoredArray
from nfbpd_core.methods import DEFAULT_METHOD
from nfbpd_core.model.combiner import check_combiner
from nfbpd_core.model.grid import GRIDS
from nfbpd_core.sim.emulator import LAG_FRAMES
from nfbpd_core.sim.radio import link_model
from nfbpd_core.sim.scene import GAIN_MODELS, MOVING
from nfbpd_core.stream.curve import make_curve
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.sockets import Endpoint
from nfbpd_core.util import checks

from .flags import Flags

Args = argparse.Namespace

_IMPAIRMENT_HELP = {
    "phase_walk_deg": "random phase step a slot",
    "phase_step_deg": "steady phase step a slot",
    "timing_offset_s": "such as 3.7ns",
    "doppler_deg": "the largest Doppler phase of a path in a slot",
    "spurs": "how many subcarriers have one",
    "spur_db": "their level (30)",
    "carrier_leak_db": "a steady offset on the carrier's subcarrier",
    "bursts": "how many slots of each frame have one",
    "burst_db": "their level (20)",
    "noisy_chain_db": "more noise on the last RF chain",
    "interferer_db": "another transmitter's data, from one position",
    "antenna_error_deg": "of each antenna's phase, rms; 360 is any phase",
    "dead_antennas": "how many",
    "passband_ripple_db": "its peak; the edges fall by three times that",
    "chain_phase_deg": "the most that an RF chain is off; its gain is then within 20%%",
    "chain_skew_s": "the most that an RF chain is early or late, such as 30ps",
    "adc_bits": "of each converter",
    "iq_image_db": "the mirror image that IQ imbalance makes, such as -30",
}


def quantity(name: str) -> Callable[[str], float]:
    """An argparse type for a number that may have the unit that `name` ends in."""

    def parse(text: str) -> float:
        try:
            return parse_quantity(name, text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def add_system(flags: Flags, combiner: bool = True) -> None:
    group = flags.add_argument_group("system", "Flags override the keys of --config.")
    group.add_argument("--config", metavar="FILE.toml", help="the array, the band and the pilots")
    if combiner:
        text = (
            "(P, N_RF, N) or several, which give those sizes; FILE:NAME chooses in a file (seeded)"
        )
        group.add_argument("--combiner", metavar="A.npy", help=text)
    for name, key in KEYS.items():
        is_switch, is_file = key.form == "switch", key.form == "array" and not key.choices
        kind: Any = {"metavar": "FILE" if is_file else "X"}
        kind = {"action": argparse.BooleanOptionalAction} if is_switch else kind
        text = f"{key.description} ({key.shown_default})"
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **kind)


def config(args: Args, **fallbacks: Any) -> SystemConfig:
    flags = {key: getattr(args, key) for key in KEYS if getattr(args, key) is not None}
    if getattr(args, "combiner", None):
        flags["combiner"] = args.combiner
    return build_config(args.config, flags, fallbacks)


def system(args: Args, **fallbacks: Any) -> tuple[SystemConfig, np.ndarray]:
    """The config and the combiner. Sizes that nothing else sets come from the combiner."""
    chosen = config(args, **fallbacks)
    return chosen, check_combiner(chosen, None)


def recorded(args: Args, recording: Recording) -> tuple[SystemConfig, np.ndarray]:
    """A recording's config and combiner, unless flags say otherwise."""
    chosen, combiner = system(args, **{key: getattr(recording.config, key) for key in KEYS})
    return chosen, combiner if chosen.combiner_weights else recording.combiner


def _method(text: str) -> str:
    try:
        return Settings(text).method
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_estimator(flags: Flags) -> Flags:
    group = flags.add_argument_group("estimator")
    text = f"{', '.join(METHODS)}, or your own as package.module:Name ({DEFAULT_METHOD})"
    group.add_argument("--method", type=_method, metavar="M", help=text)
    group.add_argument("--grid", choices=GRIDS, help="for the on-grid methods (default)")
    text = "(12 on a grid; else up to 256, of which the strongest 32 are listed)"
    group.add_argument("--max-paths", type=int, metavar="L", help=text)
    text = "per antenna, if you know it (estimated)"
    group.add_argument("--noise-variance", type=float, metavar="V", help=text)
    text = "the most to spend on a frame, from 1; a unit is about 10 ms (no limit)"
    group.add_argument("--max-work", type=float, metavar="W", help=text)
    group.add_argument("--threads", type=int, metavar="T", help="cores for one estimate (1)")
    text = "start from each user's last frame (on)"
    group.add_argument("--track", action=argparse.BooleanOptionalAction, help=text)
    return group


def estimator(args: Args) -> dict[str, Any]:
    """The estimator's settings that were given."""
    names = (field.name for field in dataclasses.fields(Settings))
    return {key: getattr(args, key) for key in names if getattr(args, key) is not None}


def add_trace_format(group: Flags) -> None:
    text = "their order, as in subcarrier,row,column; or sionna, quadriga, deepmimo"
    group.add_argument("--axes", help=text)
    group.add_argument("--name", help="which array, in a file that holds several")
    group.add_argument("--conjugate", action="store_true", help="conjugate the trace")
    group.add_argument(
        "--trace-fft-order", action="store_true", help="the trace lists the carrier first"
    )
    text = "how the trace numbers a panel (as its tool does, or else by rows)"
    group.add_argument("--antenna-order", choices=ANTENNA_ORDERS, help=text)


def trace(args: Args, chosen: SystemConfig, source: StoredArray | str | None = None) -> Trace:
    format_flags = {
        "conjugate": args.conjugate,
        "fft_order": args.trace_fft_order,
        "antenna_order": args.antenna_order,
    }
    return Trace(source or args.trace, chosen, axes=args.axes, name=args.name, **format_flags)


def _add_clusters(group: Flags) -> None:
    add = group.add_argument
    add("--paths", type=int, default=6, metavar="L", help="in the model, or clusters of rays (6)")
    add("--rays", type=int, default=1, metavar="R", help="in each cluster (1)")
    add("--angle-spread-deg", type=float, default=2, metavar="X", help="of a cluster (2)")
    seconds = quantity("delay_spread_s")
    add("--delay-spread-s", type=seconds, default=1e-9, metavar="X", help="of a cluster (1ns)")


def _clusters(args: Args) -> dict[str, Any]:
    """Keyword arguments for a `ChannelModel`."""
    degrees = checks.number("--angle-spread-deg", args.angle_spread_deg, 0, 180)
    return {
        "num_paths": args.paths,
        "rays": args.rays,
        "angle_spread_rad": math.radians(degrees),
        "delay_spread_s": args.delay_spread_s,
    }


def add_channel(
    flags: Flags, motion: str = "0.01; over IQ, 0.0001", turnover: str = "0.02; over IQ, 0"
) -> None:
    """`motion` and `turnover` say what the command takes if those are not given."""
    group = flags.add_argument_group("channel")
    add = group.add_argument
    add("--snr-db", type=float, default=5.0, metavar="S", help="per antenna (5)")
    add("--users", type=int, metavar="K", help="(num_users, or as many as the trace has)")
    add("--seed", type=int, default=0, help="of channels and noise (0)")
    add("--trace", metavar="FILE", help="play this, not the paper's model")
    add_trace_format(group)
    _add_clusters(group)
    metres = quantity("distance_m")
    add(
        "--distance-m",
        type=metres,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="(10 30; over IQ, what fits the cyclic prefix)",
    )
    add(
        "--angle-deg",
        type=float,
        nargs=2,
        default=(-90, 90),
        metavar=("MIN", "MAX"),
        help="(-90 90)",
    )
    add(
        "--elevation-deg",
        type=float,
        nargs=2,
        default=(-45, 45),
        metavar=("MIN", "MAX"),
        help="unless the array is a line (-45 45)",
    )
    add("--spreading", action="store_true", help="waves fall as 1 / distance along the array")
    add("--gains", choices=GAIN_MODELS, default="flat", help="across subcarriers (flat)")
    add(
        "--motion-m",
        type=metres,
        metavar="X",
        help=f"of a scatterer in a frame ({motion})",
    )
    add(
        "--turnover",
        type=float,
        metavar="X",
        help=f"chance a frame that a path is replaced ({turnover})",
    )
    text = "The receiver is not told of these. Levels are over the user's signal."
    add = flags.add_argument_group("emulated hardware", text).add_argument
    for field in dataclasses.fields(Impairments):
        kind = int if field.type is int else quantity(field.name)
        flag, text = f"--{field.name.replace('_', '-')}", _IMPAIRMENT_HELP[field.name]
        add(flag, type=kind, default=field.default, metavar="X", help=text)


def channel(
    args: Args, chosen: SystemConfig, over_iq: bool = False, usual: ChannelModel = MOVING
) -> dict[str, Any]:
    """Keyword arguments for an emulator."""
    usual = link_model(chosen) if over_iq else usual
    given = args.axes, args.name, args.conjugate, args.trace_fft_order, args.antenna_order
    if any(given) and not args.trace:
        raise ValueError(
            "--axes, --name, --conjugate, --trace-fft-order and --antenna-order need --trace"
        )
    return {
        "snr_db": args.snr_db,
        "users": chosen.num_users if over_iq else _several(chosen, args.users),
        "seed": args.seed,
        "trace": trace(args, chosen) if args.trace else None,
        "model": ChannelModel(
            distance_m=tuple(args.distance_m or usual.distance_m),
            angle_rad=_radians("--angle-deg", args.angle_deg),
            gains=args.gains,
            motion_m=usual.motion_m if args.motion_m is None else args.motion_m,
            turnover=usual.turnover if args.turnover is None else args.turnover,
            elevation_rad=_radians("--elevation-deg", args.elevation_deg),
            spreading=args.spreading,
            **_clusters(args),
        ),
        "impairments": Impairments(**{key: getattr(args, key) for key in _IMPAIRMENT_HELP}),
    }


def _several(chosen: SystemConfig, users: int | None) -> int | None:
    return chosen.num_users if users is None and chosen.num_users > 1 else users


def _radians(flag: str, degrees: list[float]) -> tuple[float, float]:
    low, high = (math.radians(checks.number(flag, each, -90, 90)) for each in degrees)
    return low, high


def add_link(flags: Flags) -> Flags:
    group = flags.add_argument_group("sockets")
    text = "PUSH/PULL with backpressure, not PUB/SUB; give it on both ends"
    group.add_argument("--lossless", action="store_true", help=text)
    add_keys(group)
    return group


def add_keys(group: Flags) -> None:
    text = "encrypt and authenticate with this .key_secret, from `nfbpd keygen`"
    group.add_argument("--curve-key", default="", metavar="FILE", help=text)
    text = "a .key to trust; may repeat (holders of our own key pair)"
    group.add_argument("--curve-peer", action="append", default=[], metavar="FILE", help=text)


def link(args: Args) -> dict[str, Any]:
    return {"lossless": args.lossless, **keys(args)}


def endpoint(args: Args, address: str, bind: bool = True, lossless: bool = False) -> Endpoint:
    return Endpoint(address, bind, lossless, make_curve(args.curve_key, args.curve_peer))


def keys(args: Args) -> dict[str, Any]:
    return {"curve_key": args.curve_key, "curve_peers": args.curve_peer}


def add_aim_lag(group: Flags) -> None:
    text = "frames that pass between a combiner's arrival and its use (%(default)s)"
    group.add_argument("--aim-lag", type=int, default=LAG_FRAMES, metavar="F", help=text)


def check_aim(args: Args) -> None:
    if args.aim and (args.track is False or args.method not in (None, DEFAULT_METHOD)):
        raise ValueError(f"--aim needs --method {DEFAULT_METHOD}, with tracking")


def add_shifter_bits(flags: Flags, default: int = 0) -> None:
    text = f"of the array's phase shifters ({default or 'combiner_bits'})"
    flags.add_argument("--shifter-bits", type=int, default=default, metavar="B", help=text)


def add_export(flags: Flags) -> None:
    text = "or .mat; or .csv for the paths alone"
    flags.add_argument("-o", "--output", type=Path, required=True, metavar="H.npy", help=text)
    add_overwrite(flags)


def add_overwrite(flags: Flags) -> None:
    flags.add_argument("--overwrite", action="store_true", help="replace files that exist")
