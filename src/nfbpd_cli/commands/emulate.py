"""`nfbpd emulate`."""

import dataclasses
import logging

from nfbpd_core import LinkFaults
from nfbpd_core.stream.sockets import SLOT_ADDRESS

from .. import flowgraph, options, signals
from ..flags import Flags

log = logging.getLogger("nfbpd")

_LIVE_RATE_HZ = 20.0


def configure(flags: Flags) -> None:
    add = flags.add_argument
    add(
        "--rate",
        type=float,
        metavar="HZ",
        help="frames a second a user; 0 runs free (20, or 0 if lossless)",
    )
    add("--frames", type=int, default=0, metavar="N", help="stop after this many a user (never)")
    add("--replay", metavar="RECORDING", help="play recorded slots once, with their own config")
    group = options.add_link(flags)
    add = group.add_argument
    add("--output", default=SLOT_ADDRESS, metavar="ADDR", help="bind here for slots (%(default)s)")
    add("--connect-output", action="store_true", help="connect instead")
    add("--wait-s", type=float, default=10, metavar="S", help="for a first subscriber (10)")
    add("--aim", default="", metavar="ADDR", help="connect here, and use a receiver's combiners")
    options.add_aim_lag(group)
    options.add_channel(flags)
    add = flags.add_argument_group("network faults", "Each is a chance per slot.").add_argument
    for field in dataclasses.fields(LinkFaults):
        add(f"--{field.name}", type=float, default=0.0, metavar="X")
    options.add_system(flags)


def run(args: options.Args) -> int:
    signals.exit_at_once()
    rate_hz = args.rate if args.rate is not None else 0 if args.lossless else _LIVE_RATE_HZ
    faults = LinkFaults(args.loss, args.duplicate, args.reorder, args.corrupt, args.straggle)
    if args.replay:
        others = args.trace, args.frames, args.combiner, args.config, args.aim
        if any(others) or faults != LinkFaults():
            raise ValueError(
                "--replay plays a recording as it is; leave out the other sources and faults"
            )
        gr, nfbpd = flowgraph.import_blocks()
        source = nfbpd.slot_player(args.replay, rate_hz=rate_hz)
        config, combiner = source.config, source.combiner
    else:
        config, combiner = options.system(args)
        channel = options.channel(args, config) | options.keys(args)
        channel |= {"aim": args.aim, "aim_lag": args.aim_lag}
        gr, nfbpd = flowgraph.import_blocks()
        source = nfbpd.channel_emulator(
            config, combiner, rate_hz=rate_hz, frames=args.frames, faults=faults, **channel
        )
    sink = nfbpd.zmq_slot_sink(
        config,
        args.output,
        combiner=combiner,
        bind=not args.connect_output,
        wait_s=args.wait_s,
        **options.link(args),
    )
    top = gr.top_block("nfbpd emulate")
    top.connect(source, sink)
    log.info("sending slots to %s", sink.address)
    result = flowgraph.run(top, [source, sink], source.finish)
    log.info("sent %d slots", sink.sent)
    if args.aim:
        log.info("took up %d combiners from %s", source.combiners_taken, args.aim)
    return result
