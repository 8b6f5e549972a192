"""`nfbpd schedule`."""

import csv
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.beamforming.hybrid import shifter_codes
from nfbpd_core.files.output import check_outputs, writing
from nfbpd_core.iq import make_waveform
from nfbpd_core.iq.nr.waveform import NrWaveform
from nfbpd_core.model.combiner import table_indices
from nfbpd_core.model.combiner_set import Combiner, CombinerSet
from nfbpd_core.stream.combiner_listener import CombinerListener
from nfbpd_core.stream.curve import make_curve
from nfbpd_core.stream.sockets import Endpoint
from nfbpd_core.util import checks

from .. import options, signals
from ..flags import Flags

log = logging.getLogger("nfbpd")


def configure(flags: Flags) -> None:
    flags.add_argument("-o", "--output", type=Path, required=True, metavar="SCHEDULE.csv")
    options.add_shifter_bits(flags)
    options.add_overwrite(flags)
    group = flags.add_argument_group("aimed pilots")
    text = "connect here, and replace the file at each new combiner of a receiver"
    group.add_argument("--aim", metavar="ADDR", help=text)
    group.add_argument("--count", type=int, default=0, metavar="N", help="stop after so many")
    options.add_keys(group)
    options.add_system(flags)


def run(args: options.Args) -> int:
    check_outputs([args.output], args.overwrite)
    config, combiner = options.system(args)
    wave, bits = make_waveform(config), args.shifter_bits or config.combiner_bits
    if args.aim:
        return _follow(args, config, bits)
    if args.count:
        raise ValueError("--count needs --aim")
    cycle = CombinerSet(config, combiner).cycle
    _write(args.output, config, bits, cycle, is_named=len(cycle) > 1)
    kind = "beam indices" if config.beam_table else f"{bits}-bit codes"
    versions = f" in each of {len(cycle)} versions" * (len(cycle) > 1)
    timing = f"They end at sample {wave.edges[-1]} of each frame of {wave.num_samples}"
    if config.srs:
        timing = f"From radio frame 0 on, the times repeat every {wave.schedule_samples} samples"
    print(f"wrote {args.output}: {kind} for {config.num_slots} slots{versions}. {timing}")
    return 0


def _follow(args: options.Args, config: SystemConfig, bits: int) -> int:
    wanted, count = checks.whole("--count", args.count, 0), 0
    endpoint = Endpoint(args.aim, False, False, make_curve(args.curve_key, args.curve_peer))
    listener, signalled = CombinerListener(config, endpoint), signals.note()
    log.info("waiting for combiners from %s", args.aim)
    try:
        while not (signalled or 0 < wanted <= count):
            if combiner := listener.newest(wait=True):
                _write(args.output, config, bits, [combiner], is_named=True)
                count += 1
    finally:
        listener.close()
    print(f"wrote {args.output} {count} times")
    return 0


def _spans(config: SystemConfig) -> list[list[int]]:
    """The first sample and the end of each setting, until they repeat."""
    wave = make_waveform(config)
    if isinstance(wave, NrWaveform):
        ends = wave.pattern.body(np.arange(len(wave.edges))) + config.num_subcarriers
        return np.column_stack([wave.edges, ends]).tolist()
    return np.column_stack([wave.edges[:-1], wave.edges[1:]]).tolist()


def _write(
    path: Path, config: SystemConfig, bits: int, cycle: Sequence[Combiner], is_named: bool
) -> None:
    spans, antennas = _spans(config), range(config.num_antennas)
    columns = ["beam"] if config.beam_table else [f"antenna_{index}" for index in antennas]
    columns += ["version", "checksum"] * is_named
    with writing([path], overwrite=True) as staged, staged[path].open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["slot", "first_sample", "samples", "start_s", "rf_chain", *columns])
        for version, (weights, checksum, _) in enumerate(cycle):
            if config.beam_table:
                codes = table_indices(config, weights)[..., None]
            else:
                codes = shifter_codes(weights, bits)
            for index, chain in np.ndindex(len(spans), config.num_rf_chains):
                slot, (first, end) = index % config.num_slots, spans[index]
                timing = slot, first, end - first, first / config.bandwidth_hz, chain
                names = [version, checksum] * is_named
                table.writerow([*timing, *codes[slot, chain].tolist(), *names])
