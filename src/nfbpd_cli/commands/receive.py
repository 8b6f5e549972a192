"""`nfbpd receive`."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.files.sigmf_files import base_name
from nfbpd_core.stream.collector import MIN_SHARE, TIMEOUT_S
from nfbpd_core.stream.pool import BACKLOG
from nfbpd_core.stream.sockets import ESTIMATE_ADDRESS, SLOT_ADDRESS
from nfbpd_core.stream.status import Status, account
from nfbpd_core.util import checks

from .. import flowgraph, options, radio_options

log = logging.getLogger("nfbpd")

_LAST_WAIT_S = 3.0  # for more frames, once `--frames` of them have gone by and some were lost


def configure(parser: options.Parser) -> None:
    sockets = options.add_link(parser)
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
    group = parser.add_argument_group("beams for hybrid hardware")
    group.add_argument(
        "--beams", metavar="ADDR", help="bind here, and send them for --num-users users"
    )
    radio_options.add_beams(group)
    add = options.add_estimator(parser).add_argument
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
    group = parser.add_argument_group("running")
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
    options.add_system(parser)


def run(args: options.Args) -> int:
    flowgraph.exit_at_once_on_signals()
    config, combiner = options.system(args)
    options.check_aim(args)
    status = Status(checks.number("--status-s", args.status_s, 0), args.json)
    recordings = [
        base_name(Path(n)).resolve() for n in (args.record_slots, args.record_estimates) if n
    ]
    if len(set(recordings)) < len(recordings):
        raise ValueError("--record-slots and --record-estimates need different names")
    gr, nfbpd = flowgraph.import_blocks()

    link = options.link(args) | {"combiner": combiner}
    estimator = nfbpd.channel_estimator(
        config,
        combiner,
        **options.estimator(args),
        **{
            key: getattr(args, key)
            for key in (
                "lossless",
                "workers",
                "backlog",
                "min_share",
                "timeout_s",
                "frames",
                "overwrite",
            )
        },
        record=args.record_slots,
    )
    sinks = []
    if args.record_estimates:
        keywords = {"combiner": combiner, "overwrite": args.overwrite}
        sinks.append(nfbpd.estimate_recorder(config, args.record_estimates, **keywords))
    chain, counters = _input(nfbpd, args, config, combiner)
    source = chain[0]
    if args.beams:  # always live: an array wants the newest, and must not hold the estimates back
        hardware = {"bits": args.shifter_bits, "delay_lines": args.delay_lines, "lossless": False}
        sinks.append(nfbpd.zmq_beam_sink(config, args.beams, **link | hardware))
        log.info("beams to %s", sinks[-1].address)
    link |= {"bind": not args.connect_output, "paths_only": args.paths_only}
    sinks.append(nfbpd.zmq_estimate_sink(config, args.output, **link))
    estimator.prepare()
    top = gr.top_block("nfbpd receive")
    for port in range(config.num_rf_chains * args.iq):
        top.connect((source, port), (chain[1], port))
    top.connect(chain[-1], estimator)
    drivers, keys = [], options.keys(args)
    if args.switch:
        drivers.append(
            nfbpd.switch_driver(config, combiner, address=args.switch, queue_depth=0, **keys)
        )
        top.connect(source, drivers[0])
        top.msg_connect(chain[1], "timing", drivers[0], "timing")
        log.info("switching times to %s", drivers[0].address)
    if args.aim:
        drivers.append(nfbpd.zmq_combiner_sink(config, args.aim, **keys))
        top.msg_connect(estimator, "combiner", drivers[-1], "combiner")
        log.info("combiners to %s", drivers[-1].address)
    for sink in sinks:
        top.connect(estimator, sink)
    coming = "samples" if args.iq else args.nr or "slots"
    log.info("ready: %s from %s, estimates to %s", coming, source.address, sinks[-1].address)

    received, quiet_since = 0, time.monotonic()

    def tick() -> None:
        nonlocal received, quiet_since
        heard = counters()
        counts = account(heard, estimator.counters())
        status.update(counts)
        if counts["received"] != received or counts["pending"]:
            received, quiet_since = counts["received"], time.monotonic()
        all_sent = 0 < args.frames <= heard["frames"] + heard["missing_frames"]
        # An idle source cannot see either end for itself.
        if estimator.finished or (all_sent and time.monotonic() > quiet_since + _LAST_WAIT_S):
            source.finish()

    result = flowgraph.run(top, [*chain, estimator, *sinks, *drivers], source.finish, tick)
    status.update(account(counters(), estimator.counters()), final=True)
    return result


def _input(
    nfbpd: Any, args: options.Args, config: SystemConfig, combiner: Any
) -> tuple[list[Any], Callable[[], dict[str, Any]]]:
    """The blocks from the socket to the slots, and what gives a slot source's counters."""
    link = options.link(args) | {"bind": args.bind_input, "idle_s": args.idle_s}
    if args.switch and not args.iq:
        raise ValueError("--switch needs --iq")
    if args.nr:
        if args.iq or args.subscribe or args.aim:
            raise ValueError("--nr goes with none of --iq, --subscribe and --aim")
        source = nfbpd.zmq_nr_source(config, args.input, content=args.nr, combiner=combiner, **link)
        return [source], source.counters
    if not args.iq:
        source = nfbpd.zmq_slot_source(
            config, args.input, users=args.subscribe, combiner=combiner, **link
        )
        return [source], source.counters
    if args.subscribe:
        raise ValueError("samples hold all users; leave out --subscribe")
    source, receiver = (
        nfbpd.zmq_iq_source(config, args.input, **link),
        nfbpd.iq_receiver(config, combiner),
    )

    def counters() -> dict[str, Any]:
        malformed, found = source.counters()["malformed_by_reason"], receiver.counters()
        frames = found["frames"] * config.num_users
        lost = found["broken_frames"] + found["out_of_step_frames"] + found["missed_frames"]
        skipped = found["skipped_frames"] * config.num_users
        return {
            "received": (frames + skipped) * config.num_slots + sum(malformed.values()),
            "dropped": skipped * config.num_slots,
            "dropped_frames": skipped,
            "malformed_by_reason": malformed,
            "passed": frames * config.num_slots,
            "frames": frames + skipped,
            "missing_frames": lost * config.num_users,
            "iq": {key: found[key] for key in ("locked", "users", "switch_late_samples")},
        }

    return [source, receiver], counters
