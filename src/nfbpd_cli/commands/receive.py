"""`nfbpd receive`."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.beamforming.hybrid import Hybrid
from nfbpd_core.files.recording import Recorder
from nfbpd_core.files.sigmf_files import base_name
from nfbpd_core.iq import make_front_end
from nfbpd_core.iq.commands import SwitchSchedule
from nfbpd_core.iq.nr.stacks import StackReceiver
from nfbpd_core.model.combiner_set import CombinerSet
from nfbpd_core.stream.admission import BACKLOG, Admission
from nfbpd_core.stream.aimer import Aimer
from nfbpd_core.stream.collector import MIN_SHARE, TIMEOUT_S
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.inputs import SampleReader, SlotReader, StackReader
from nfbpd_core.stream.outlets import BeamOutlet, CombinerOutlet, EstimateOutlet, SwitchOutlet
from nfbpd_core.stream.receiver import Ends, Receiver
from nfbpd_core.stream.samples import SampleInput
from nfbpd_core.stream.sockets import ESTIMATE_ADDRESS, SLOT_ADDRESS, WAIT_S
from nfbpd_core.stream.status import Status, account
from nfbpd_core.stream.trackers import Trackers
from nfbpd_core.stream.wire import Codec
from nfbpd_core.util import checks

from .. import options, radio_options, signals
from ..flags import Flags

log = logging.getLogger("nfbpd")

_LAST_WAIT_S = 3.0  # for more frames, once `--frames` of them have gone by and some were lost

Source = SlotReader | StackReader | SampleInput


def configure(flags: Flags) -> None:
    sockets = options.add_link(flags)
    add = sockets.add_argument
    add(
        "--input", default=SLOT_ADDRESS, metavar="ADDR", help="connect here for slots (%(default)s)"
    )
    add(
        "--output",
        default=ESTIMATE_ADDRESS,
        metavar="ADDR",
        help="bind here for estimates (%(default)s)",
    )
    add("--bind-input", action="store_true", help="bind the input instead")
    add("--connect-output", action="store_true", help="connect the output instead")
    add("--paths-only", action="store_true", help="send the paths, and not the whole channel")
    add("--iq", action="store_true", help="the input is IQ samples, and not slots")
    radio_options.add_stack(sockets)
    add(
        "--switch", metavar="ADDR", help="with --iq, bind here and send the array's switching times"
    )
    add("--aim", metavar="ADDR", help="aim the pilots: bind here, and send each next combiner")
    add("--subscribe", type=int, nargs="+", default=[], metavar="USER", help="only these users")
    group = flags.add_argument_group("beams for hybrid hardware")
    group.add_argument(
        "--beams", metavar="ADDR", help="bind here, and send them for --num-users users"
    )
    radio_options.add_beams(group)
    add = options.add_estimator(flags).add_argument
    add("--workers", type=int, default=0, metavar="W", help="users at once (one per core)")
    add(
        "--backlog",
        type=int,
        default=BACKLOG,
        metavar="F",
        help="a user's waiting frames (%(default)s)",
    )
    add(
        "--min-share",
        type=float,
        default=MIN_SHARE,
        metavar="X",
        help="of slots, to estimate a frame (%(default)s)",
    )
    add(
        "--timeout-s",
        type=options.quantity("timeout_s"),
        default=TIMEOUT_S,
        metavar="S",
        help="for a frame's missing slots (%(default)s)",
    )
    group = flags.add_argument_group("running")
    add = group.add_argument
    add(
        "--frames",
        type=int,
        default=0,
        metavar="N",
        help="stop after this many estimates or frames",
    )
    add(
        "--idle-s",
        type=float,
        default=0,
        metavar="S",
        help="stop once good slots have ceased for this long",
    )
    add(
        "--status-s", type=float, default=1, metavar="S", help="between status lines; 0 is none (1)"
    )
    add("--json", action="store_true", help="also print the counters as JSON lines")
    add("--record-slots", default="", metavar="NAME", help="as SigMF")
    add("--record-estimates", default="", metavar="NAME", help="as SigMF")
    options.add_overwrite(group)
    options.add_system(flags)


def run(args: options.Args) -> int:
    signals.exit_at_once()
    config, combiner = options.system(args)
    options.check_aim(args)
    status = Status(checks.number("--status-s", args.status_s, 0), args.json)
    combiners, settings = CombinerSet(config, combiner), Settings(**options.estimator(args))
    limits = args.lossless, args.workers, args.backlog, args.frames, config.self_calibrate
    receiver = Receiver(config, combiners, Admission(*limits), args.min_share, args.timeout_s)
    slots, estimates = _recorders(args, config, combiner)
    source = _input(args, receiver, combiners)
    output = options.endpoint(args, args.output, not args.connect_output, args.lossless)
    outlet = EstimateOutlet(output, Codec(config, combiners), args.paths_only)
    beams = aimer = None
    if args.beams:  # always live: an array wants the newest, and must not hold the estimates back
        hybrid = Hybrid(config, combiner, args.shifter_bits, args.delay_lines)
        beams = BeamOutlet(options.endpoint(args, args.beams), config, hybrid)
        log.info("beams to %s", beams.address)
    if args.aim:
        aims = CombinerOutlet(options.endpoint(args, args.aim), config)
        aimer = Aimer(config, combiners.first, aims.publish)
        log.info("combiners to %s", aims.address)
    receiver.use(Trackers(settings.build(config, combiner).clone, settings))

    def counters() -> dict[str, Any]:
        return account(source.counters(), receiver.counters(), outlet.undelivered)

    with contextlib.ExitStack() as stack:
        listeners = []
        if beams:
            beams.start()
            stack.callback(beams.flush, signals.DRAIN_S)
            stack.callback(beams.stop)
            listeners.append(beams.add)
        signalled = signals.note()
        if estimates:
            estimates.open()
            stack.callback(estimates.close)
            listeners.append(estimates.write_result)
        stack.callback(source.stop)
        stack.callback(receiver.stop)
        receiver.start(Ends(source, outlet.send, listeners, slots, aimer))
        coming = "samples" if args.iq else args.nr or "slots"
        log.info("ready: %s from %s, estimates to %s", coming, source.address, outlet.address)
        _supervise(receiver, source, signalled, lambda: status.update(counters()))
    if error := receiver.error:
        log.error("the receiver failed: %s", error, exc_info=_unexpected(error))
    while not (outlet.flush(signals.DRAIN_S) or signalled or error):
        pass
    status.update(counters(), final=True)
    return int(error is not None)


def _unexpected(error: Exception) -> Exception | None:
    return None if isinstance(error, ValueError | OSError) else error


def _supervise(
    receiver: Receiver, source: Source, signalled: list[int], report: Callable[[], None]
) -> None:
    """Until the receiver is done or has failed, or has had its time after a signal."""
    received, quiet_since, deadline = 0, time.monotonic(), math.inf
    while receiver.is_busy and not (receiver.is_finished or receiver.error):
        time.sleep(WAIT_S)
        report()
        heard, now = source.counters(), time.monotonic()
        if heard["received"] != received or receiver.admission.pending:
            received, quiet_since = heard["received"], now
        are_all_sent = receiver.admission.limit <= heard["frames"] + heard["missing_frames"]
        if signalled:
            deadline = min(deadline, now + signals.DRAIN_S)
        if signalled or (are_all_sent and now > quiet_since + _LAST_WAIT_S):
            source.finish()
        if now > deadline:
            break
    source.finish()


def _recorders(
    args: options.Args, config: SystemConfig, combiner: np.ndarray
) -> list[Recorder | None]:
    """Of the slots, and of the estimates."""
    names = {"slots": args.record_slots, "estimates": args.record_estimates}
    if all(names.values()) and len({base_name(Path(n)).resolve() for n in names.values()}) < 2:
        raise ValueError("--record-slots and --record-estimates need different names")
    return [
        Recorder(name, content, config, combiner, args.overwrite) if name else None
        for content, name in names.items()
    ]


def _input(args: options.Args, receiver: Receiver, combiners: CombinerSet) -> Source:
    config, combiner = receiver.config, combiners.first.weights
    endpoint = options.endpoint(args, args.input, args.bind_input, args.lossless)
    if args.switch and not args.iq:
        raise ValueError("--switch needs --iq")
    if args.nr:
        if args.iq or args.subscribe or args.aim:
            raise ValueError("--nr goes with none of --iq, --subscribe and --aim")
        return StackReader(endpoint, StackReceiver(config, args.nr, combiner), args.idle_s)
    if not args.iq:
        return SlotReader(endpoint, Codec(config, combiners), args.subscribe, args.idle_s)
    if args.subscribe:
        raise ValueError("samples hold all users; leave out --subscribe")
    reader, switch = SampleReader(endpoint, config, args.idle_s), None
    if args.switch:
        schedule, is_fixed = (
            SwitchSchedule(config, combiner, queue_depth=0),
            len(combiners.cycle) == 1,
        )
        switch = SwitchOutlet(options.endpoint(args, args.switch), config, schedule, is_fixed)
        log.info("switching times to %s", switch.address)
    return SampleInput(reader, make_front_end(config, combiner), receiver, switch)
