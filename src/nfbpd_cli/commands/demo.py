"""`nfbpd demo`."""

import logging

from nfbpd_core.beamforming.weights import MODES
from nfbpd_core.methods import DEFAULT_METHOD
from nfbpd_core.metrics import quotient
from nfbpd_core.stream.sockets import ANY_PORT
from nfbpd_core.util import checks

from .. import flowgraph, link_demo, options, radio_options, signals
from ..flags import Flags

log = logging.getLogger("nfbpd")

_RATE_HZ = 30  # emulator and probes share the process; much faster, and latency is only queueing


def configure(flags: Flags) -> None:
    add = flags.add_argument
    add("--frames", type=int, metavar="N", help="for each user (150)")
    add("--rate", type=float, metavar="HZ", help="frames a second a user; 0 runs free (30 in all)")
    add("--beamformer", choices=MODES, help="(maximum-ratio for one user, else zero-forcing)")
    add("--aim", action="store_true", help="aim the pilots, with the combiners going over ZMQ")
    options.add_aim_lag(flags)
    link_demo.configure(flags)
    options.add_estimator(flags)
    options.add_channel(flags)
    options.add_system(flags)


def run(args: options.Args) -> int:
    signals.exit_at_once()
    options.check_aim(args)
    if args.link:
        return link_demo.run(args)
    if args.file or args.output:
        raise ValueError("--file and --output need --link")
    radio_options.refuse_faults(args, "--link")
    config, combiner = options.system(args)
    channel = options.channel(args, config)
    frames = checks.whole("--frames", 150 if args.frames is None else args.frames, 1)
    gr, nfbpd = flowgraph.import_blocks()

    users = channel["users"] or (channel["trace"].users if args.trace else 1)
    rate_hz = _RATE_HZ / users if args.rate is None else args.rate
    mode = args.beamformer or ("zero-forcing" if users > 1 else "maximum-ratio")
    link = {"combiner": combiner, "lossless": True}
    aimers = [nfbpd.zmq_combiner_sink(config, ANY_PORT)] if args.aim else []
    channel |= {"aim": aimers[0].address, "aim_lag": args.aim_lag} if aimers else {}
    emulator = nfbpd.channel_emulator(config, combiner, rate_hz=rate_hz, frames=frames, **channel)
    estimator = nfbpd.channel_estimator(
        config, combiner, lossless=True, frames=frames * users, **options.estimator(args)
    )
    estimator.prepare()
    sink = nfbpd.zmq_slot_sink(config, ANY_PORT, **link)
    source = nfbpd.zmq_slot_source(config, sink.address, **link)
    beamformer = nfbpd.beamformer(config, mode=mode, users=users, timeout_s=5)
    error, beam = nfbpd.nmse_probe(config), nfbpd.beam_probe(config)

    top = gr.top_block("nfbpd demo")
    top.connect(emulator, sink)
    top.connect(source, estimator, beamformer, beam)
    top.connect(estimator, error)
    for probe in (error, beam):
        top.connect((emulator, 1), (probe, 1))
    for aimer in aimers:
        top.msg_connect(estimator, "combiner", aimer, "combiner")
    method = args.method or DEFAULT_METHOD
    log.info("emulator -> %s -> %s -> %s beamformer", sink.address, method, mode)
    blocks = [emulator, sink, source, estimator, beamformer, error, beam, *aimers]

    def tick() -> None:
        if estimator.finished:  # an idle source cannot see that for itself
            source.finish()

    def finish() -> None:
        emulator.finish()
        source.finish()

    if flowgraph.run(top, blocks, finish, tick):
        return 1

    counts = estimator.counters()
    ours, perfect = beam.spectral_efficiency()
    each_s = quotient(counts["busy_s"], counts["estimates"])
    pace = f"sender paced at {rate_hz * users:g}" if rate_hz else "sender running free"
    origin = "trace" if args.trace else "simulated channel"
    print(
        f"frames               {error.frames} ({origin}, SNR {args.snr_db:g} dB)\n"
        f"NMSE                 {error.nmse_db():.1f} dB\n"
        f"beamforming gain     {beam.gain_db():.3f} dB against perfect knowledge\n"
        f"spectral efficiency  {ours:.2f} bit/s/Hz a user, of {perfect:.2f}\n"
        f"frames a second      {error.rate_hz():.1f} ({pace})\n"
        f"time per estimate    {1e3 * each_s:.1f} ms\n"
        f"latency              {1e3 * error.latency_s(50):.1f} ms median, "
        f"{1e3 * error.latency_s(99):.1f} ms p99, from last slot to estimate"
    )
    if args.aim:
        print(f"aimed pilots         {emulator.combiners_taken} combiners taken up")
    return 0
