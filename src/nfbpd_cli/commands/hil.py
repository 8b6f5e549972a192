"""`nfbpd hil`."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any

from nfbpd_core import Emulator
from nfbpd_core.files.output import writing
from nfbpd_core.model.combiner import stacked
from nfbpd_core.sim.orientation import check_orientation
from nfbpd_core.stream import wire
from nfbpd_core.stream.combiner_listener import CombinerListener
from nfbpd_core.stream.curve import make_curve
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.sockets import ANY_PORT, Endpoint, Listener, Sender
from nfbpd_core.util import checks

from .. import options, radio_options
from ..flags import Flags
from ..hil import report
from ..hil.bench import Bench, Run
from ..hil.device import own_receiver
from ..hil.feeds import SampleFeed, SlotFeed

_MIN_FRAMES, _LEARNING, _AIMING = 20, 40, 10
_OWN = "own"


def configure(flags: Flags) -> None:
    add = flags.add_argument
    add(
        "--frames",
        type=int,
        metavar="N",
        help=f"a user (the whole trace, and at least {_MIN_FRAMES})",
    )
    text = f"frames a user that are not judged (0; with --aim {_AIMING}; with self_calibrate "
    text += f"{_LEARNING} in all)"
    add("--warm-up", type=int, metavar="N", help=text)
    add(
        "--rate",
        type=float,
        default=0,
        metavar="HZ",
        help="frames a second a user (0: each waits for the last one's estimate)",
    )
    add(
        "--timeout-s",
        type=options.quantity("timeout_s"),
        default=10,
        metavar="S",
        help="of silence, which is a failure (10)",
    )
    add = flags.add_argument_group("limits").add_argument
    add("--max-nmse-db", type=float, metavar="X", help="of the mean (none)")
    add("--max-loss", type=float, default=0, metavar="X", help="as a share of the frames (0)")
    add("--max-latency-ms", type=float, metavar="X", help="at the 99th percentile (none)")
    group = flags.add_argument_group("reports")
    group.add_argument("--report", type=Path, metavar="R.json")
    group.add_argument("--junit", type=Path, metavar="R.xml", help="(beside --report)")
    group.add_argument("--plot", type=Path, metavar="R.png", help="(beside --report)")
    options.add_overwrite(group)
    sockets = options.add_link(flags)
    add = sockets.add_argument
    add("--iq", action="store_true", help="send IQ samples from an emulated radio, and not slots")
    add("--device-input", metavar="ADDR", help="we bind here and send slots (our own receiver)")
    add("--device-output", metavar="ADDR", help="we connect here for its estimates")
    add(
        "--device-binds", action="store_true", help="the device binds its input too, and we connect"
    )
    text = "use the device's combiners, from this address or from our own receiver"
    add("--aim", nargs="?", const=_OWN, metavar="ADDR", help=text)
    options.add_aim_lag(sockets)
    options.add_estimator(flags)
    options.add_channel(flags)
    radio_options.add_radio(flags, "--iq")
    options.add_system(flags)


def run(args: options.Args) -> int:
    if bool(args.device_input) != bool(args.device_output) or (
        args.device_binds and not args.device_input
    ):
        raise ValueError("a device needs both --device-input and --device-output")
    if args.device_input and options.estimator(args):
        raise ValueError("the estimator's flags set our own receiver, not a device")
    if args.aim and bool(args.device_input) == (args.aim == _OWN):
        raise ValueError(
            "--aim takes the address of a device's combiners, and none for our own receiver"
        )
    Settings(**options.estimator(args))
    options.check_aim(args)
    given = {"--max-nmse-db": args.max_nmse_db, "--max-latency-ms": args.max_latency_ms}
    nmse_db, latency_ms = (v if v is None else checks.number(k, v) for k, v in given.items())
    limits = report.Limits(nmse_db, checks.number("--max-loss", args.max_loss, 0, 1), latency_ms)
    writers = [
        (path or (args.report and args.report.with_suffix(suffix)), write)
        for path, suffix, write in (
            (args.report, ".json", report.write_json),
            (args.junit, ".xml", report.write_junit),
            (args.plot, ".png", report.write_plot),
        )
    ]
    with writing((path for path, _ in writers if path), args.overwrite) as staged:
        result = _judged(args, limits)
        for path, write in writers:
            if path:
                write(staged[path], result)
    for check in result["checks"]:
        print(f"{'ok  ' if check['passed'] else 'FAIL'} {check['message']}")
    if result["hint"]:
        print(f"hint: {result['hint']}")
    verdict = "PASS" if result["passed"] else "FAIL"
    print(f"{verdict}: {result['frames_received']} of {result['frames_expected']} frames")
    return 0 if result["passed"] else 1


def _judged(args: options.Args, limits: report.Limits) -> dict[str, Any]:
    if not args.iq:
        radio_options.refuse_faults(args, "--iq")
    config, combiner = options.system(radio_options.with_users(args) if args.iq else args)
    emulator = Emulator(config, combiner, **options.channel(args, config, args.iq))
    result = report.judge(
        _play(args, emulator), limits, args.trace or "simulated channel", args.snr_db
    )
    if emulator.trace and not result["passed"] and emulator.trace.first_with_power():
        result["hint"] = check_orientation(emulator.trace, config).hint
    return result


def _play(args: options.Args, emulator: Emulator) -> Run:
    config, whole = emulator.config, emulator.trace.frames if emulator.trace else 0
    frames = checks.whole(
        "--frames", max(whole, _MIN_FRAMES) if args.frames is None else args.frames, 1
    )
    usual = math.ceil(_LEARNING / emulator.users) * config.self_calibrate
    usual = max(usual, _AIMING * bool(args.aim))
    warm_up = checks.whole("--warm-up", usual if args.warm_up is None else args.warm_up, 0)
    rate_hz = checks.number("--rate", args.rate, 0)
    timeout_s = checks.positive("--timeout-s", args.timeout_s)
    codec = wire.Codec(config, emulator.combiners)
    link = args.lossless, make_curve(args.curve_key, args.curve_peer)
    feed = SlotFeed(emulator, codec)
    if args.iq:
        feed = SampleFeed(emulator, codec, radio_options.faults(args, config), args.seed)
    with contextlib.ExitStack() as stack:
        slots = Endpoint(args.device_input or ANY_PORT, not args.device_binds, *link)
        sender = Sender(slots, *feed.queue)
        stack.callback(sender.close)
        addresses = {"estimates": args.device_output, "combiners": args.aim}
        if not args.device_output:
            flags = _receiver_flags(args)
            own = stacked([each.weights for each in emulator.combiners.cycle])
            addresses = stack.enter_context(own_receiver(config, own, sender.address, flags))
        if args.aim:
            aims = CombinerListener(config, Endpoint(addresses["combiners"], False, False, link[1]))
            stack.callback(aims.close)
            feed.obey(aims, checks.whole("--aim-lag", args.aim_lag, 0, 100))
        estimates = Endpoint(addresses["estimates"], False, *link)
        listener = Listener(estimates, codec.message_bytes(wire.ESTIMATE), 64)
        stack.callback(listener.close)
        played = Bench(emulator, feed, codec, sender, listener, timeout_s).run(
            warm_up + frames, rate_hz
        )
    if args.aim:
        print(f"took up {feed.combiners_taken} of the device's combiners")
    judged = [each for each in played.outcomes if each.frame >= warm_up]
    return dataclasses.replace(played, outcomes=judged)


def _receiver_flags(args: options.Args) -> list[str]:
    settings = options.estimator(args)
    flags = ["--track" if settings.pop("track", True) else "--no-track"]
    flags += [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    flags += [
        f"--curve-key={args.curve_key}",
        *(f"--curve-peer={peer}" for peer in args.curve_peer),
    ]
    return (
        flags
        + ["--lossless"] * args.lossless
        + ["--iq"] * args.iq
        + ["--aim", ANY_PORT] * bool(args.aim)
    )
