"""`nfbpd demo --link`: a file through the whole loop, from the users' samples to beams and back."""

import hashlib
import logging
import math
import time
from pathlib import Path
from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.files.output import check_outputs, writing
from nfbpd_core.iq.link.equaliser import describe
from nfbpd_core.iq.link.packets import read_data
from nfbpd_core.iq.link.transmitter import transmit
from nfbpd_core.iq.waveform import Waveform
from nfbpd_core.stream.sockets import ANY_PORT
from nfbpd_core.util import checks

from . import flowgraph, options, radio_options
from .flags import Flags

log = logging.getLogger("nfbpd")

_USUAL = {"num_users": 4, "data_symbols": 48, "guard_subcarriers": 4}
_MADE_UP_BYTES = 2**18
_SPARE_FRAMES, _ROUNDS = 100, 8  # of the file, before giving up


def configure(flags: Flags) -> None:
    text = "Four users each send a part of a file, with --data-symbols 48 --guard-subcarriers 4."
    group = flags.add_argument_group("the IQ link", text)
    group.add_argument("--link", action="store_true", help="run it through an emulated radio")
    group.add_argument("--file", metavar="FILE", help="to send (256 KiB of random bytes)")
    group.add_argument("-o", "--output", type=Path, metavar="FILE", help="write what came back")
    options.add_overwrite(group)
    radio_options.add_beams(group, bits=3)
    radio_options.add_radio(flags, "--link")


def run(args: options.Args) -> int:
    if args.rate is not None or args.beamformer:
        raise ValueError("--link runs free, with hybrid beams; leave out --rate and --beamformer")
    if args.output:
        check_outputs([args.output], args.overwrite)
    if (given := options.config(args)).timing == "free" or given.srs:
        needs = "our own frame, and not srs" if given.srs else 'timing = "shared"'
        raise ValueError(f"--link sends data, which needs {needs}; try `nfbpd hil --iq`")
    config, combiner = options.system(radio_options.with_users(args), **_USUAL)
    data = read_data(args.file) if args.file else hashlib.shake_256().digest(_MADE_UP_BYTES)
    size = math.ceil(len(data) / config.num_users)
    parts = [data[user * size : (user + 1) * size] for user in range(config.num_users)]
    most = _SPARE_FRAMES + _ROUNDS * transmit(Waveform(config), 0, parts[0]).round
    frames = checks.whole("--frames", most if args.frames is None else args.frames, 1)
    channel = options.channel(args, config, over_iq=True)
    del channel["users"]
    gr, nfbpd = flowgraph.import_blocks()

    senders = [
        nfbpd.iq_transmitter(config, user=user, data=part, frames=frames)
        for user, part in enumerate(parts)
    ]
    hardware = {"bits": args.shifter_bits, "delay_lines": args.delay_lines}
    beams = nfbpd.zmq_beam_sink(config, ANY_PORT, combiner=combiner, timeout_s=5, **hardware)
    faults = radio_options.faults(args, config)
    aimers = [nfbpd.zmq_combiner_sink(config, ANY_PORT)] if args.aim else []
    channel |= {"aim": aimers[0].address, "aim_lag": args.aim_lag} if aimers else {}
    radio = nfbpd.emulated_radio(config, combiner, faults=faults, beams=beams.address, **channel)
    receiver, equaliser = nfbpd.iq_receiver(config), nfbpd.data_equaliser(config)
    estimator = nfbpd.channel_estimator(config, combiner, lossless=True, **options.estimator(args))
    estimator.prepare()

    top = gr.top_block("nfbpd demo --link")
    for user, sender in enumerate(senders):
        top.connect(sender, (radio, user))
    for chain in range(config.num_rf_chains):
        top.connect((radio, chain), (receiver, chain))
    top.connect(receiver, estimator, beams)
    top.connect((receiver, 1), equaliser)
    for aimer in aimers:
        top.msg_connect(estimator, "combiner", aimer, "combiner")
    log.info("users -> emulated radio -> estimator -> %s -> the radio's array", beams.address)

    def finish() -> None:
        for sender in senders:
            sender.finish()

    began, last = time.monotonic(), list[dict[str, Any]]()

    def tick() -> None:
        if None not in equaliser.files() and not last:
            last.extend(equaliser.counters())
            finish()

    blocks = [*senders, radio, receiver, estimator, beams, equaliser, *aimers]
    if flowgraph.run(top, blocks, finish, tick):
        return 1
    tick()
    _report(
        config, args, last or equaliser.counters(), receiver.counters(), time.monotonic() - began
    )
    if args.aim:
        print(f"aimed pilots         {radio.combiners_taken} combiners taken up")
    if None in equaliser.files() or b"".join(equaliser.files()) != data:
        print("file                 not whole; try a lower --modulation or a higher --snr-db")
        return 1
    print(f"file                 {len(data)} bytes came back whole")
    if args.output:
        with writing([args.output], args.overwrite) as staged:
            staged[args.output].write_bytes(b"".join(equaliser.files()))
    return 0


def _report(
    config: SystemConfig,
    args: options.Args,
    users: list[dict[str, Any]],
    found: dict[str, Any],
    seconds: float,
) -> None:
    origin = "trace" if args.trace else "simulated channel"
    offset = found["frequency_offset_hz"] / config.bandwidth_hz * config.num_subcarriers
    print(
        f"frames               {users[0]['frames']} of {config.modulation} "
        f"({origin}, emulated radio, SNR {args.snr_db:g} dB)\n"
        f"offsets found        {offset:.3f} subcarriers, {found['clock_offset_ppm']:.1f} ppm"
    )
    for user, counts in enumerate(users):
        print(f"user {user:<16}{describe(counts)}")
    rate = sum(counts["throughput_bps"] for counts in users)
    here = rate * found["samples"] / config.bandwidth_hz / seconds
    print(
        f"throughput           {rate / 1e6:.0f} Mbit/s on the air; "
        f"{here / 1e6:.1f} Mbit/s as emulated here"
    )
