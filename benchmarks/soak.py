"""Long runs of `nfbpd receive` over loopback: slots, and then IQ samples.

Both have a cycle of combiners and `self_calibrate`. The link is lossless and the faults are made
here, so the counters can be checked. The argument is the number of frames of slots (100,000); IQ
gets a fifth as many. The exit status is the verdict.
"""

import collections
import contextlib
import sys
import threading
import time
import zlib
from functools import partial

import common
import numpy as np
import peer
import psutil
import zmq
from bench_radio import LINK, LINK_FLAGS, Bench, mean
from helpers import change, frames

from nfbpd_core import Impairments, LinkFaults, SystemConfig
from nfbpd_core.model.combiner import combiner_cycle

CYCLE, USERS, RESTART_EVERY, OVERFLOW_EVERY = 4, 4, 5000, 500
CONFIG = SystemConfig(32, 4, 16, 8, combiner_cycle=CYCLE)
FLAGS = "--num-antennas", 32, "--num-subcarriers", 16, "--num-slots", 8
BOTH_FLAGS = "--combiner-cycle", CYCLE, "--self-calibrate", "--timeout-s", 5
FAULTS = LinkFaults(loss=0.1, duplicate=0.03, reorder=0.1, corrupt=0.01)


def checksum(combiner):
    return zlib.crc32(combiner.astype("<c8").tobytes())


def send_slots(address, total, sent):
    """With loss, garbage and restarts, from antennas whose phases err."""
    rng, hardware = np.random.default_rng(0), Impairments(antenna_error_deg=15)
    trials = frames(CONFIG, 1000, users=USERS, model=common.MOVING, impairments=hardware)
    for stream, first in enumerate(range(0, total, RESTART_EVERY)):
        with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
            socket.connect(address)
            for index in range(min(RESTART_EVERY, total - first)):
                trial, (frame, user) = trials[(first + index) % len(trials)], divmod(index, USERS)
                slots, values = FAULTS.apply(trial.observations, rng)
                names = user, stream, checksum(trial.combiner), frame
                header = peer.Header(b"NFBP", 1, 1, *names, 0, 16, 4, 0, 8, 0)
                for slot, each in zip(slots, values, strict=True):
                    socket.send(peer.HEADER.pack(*header._replace(slot=slot)) + each.tobytes())
                garbage = rng.random() < 0.05
                if garbage:
                    socket.send(rng.bytes(rng.integers(1000)))
                usable = np.isfinite(values[np.unique(slots, return_index=True)[1]]).all(
                    axis=(1, 2)
                )
                sent.update(received=len(slots) + garbage, malformed=int(garbage), frames=1)
                sent.update(estimates=int(usable.sum() >= 4))
        while sent["delivered"] < sent["estimates"] - USERS:  # keep the two streams in order
            time.sleep(0.05)


def send_samples(bench, address, total, sent):
    """A frame in each message. Now and then an overflow takes the end of one."""
    rng, captures = np.random.default_rng(0), []
    for combiner in combiner_cycle(change(LINK, combiner_cycle=CYCLE)):
        bench.combiner = combiner
        captures.append((checksum(combiner), np.split(bench.frames(52, snr_db=10), 52)[1:-1]))
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(address)
        for frame in range(total):
            name, heard = captures[frame % CYCLE]
            samples = heard[frame // CYCLE % len(heard)]
            first = frame * len(samples)
            if frame % OVERFLOW_EVERY == OVERFLOW_EVERY - 1:
                samples = samples[: rng.integers(1, len(samples))]
                sent.update(overflows=1)
            header = peer.Header(b"NFBP", 1, 6, 0, 0, name, first, 0, *samples.shape, 0, 0, 0)
            socket.send(peer.HEADER.pack(*header) + samples.tobytes())
            sent.update(frames=1)


def soak(flags, send, total):
    """What was sent, the receiver's counters, the last estimates, and the checks of any run."""
    sent, memory, began = collections.Counter(), [], time.monotonic()
    last = collections.deque(maxlen=100)
    with contextlib.ExitStack() as stack:
        addresses = "--input", peer.ANY_PORT, "--bind-input", "--output", peer.ANY_PORT
        receiver = stack.enter_context(
            peer.Command("receive", "--json", "--lossless", *addresses, *flags, *BOTH_FLAGS)
        )
        source, estimates = receiver.expect(r"from (\S+), estimates to (\S+)").groups()
        (socket := peer.open_socket(stack, zmq.PULL)).connect(estimates)
        sender = threading.Thread(target=send, args=(source, total, sent), daemon=True)
        sender.start()
        while (has_one := socket.poll(10_000)) or sender.is_alive():
            assert receiver.process.poll() is None, "".join(receiver.log)
            if has_one:
                last.append(peer.parse(socket.recv())[1])
                assert np.isfinite(last[-1]).all()
                sent["delivered"] += 1
                if sent["delivered"] % (total // 10) == total // 11:
                    memory.append(psutil.Process(receiver.process.pid).memory_info().rss / 2**20)
        status = receiver.stop()
        counts = receiver.counters()
    fates = {fate: counts[fate] for fate in peer.FATES.split()}
    print(
        f"{sent['frames']} frames in {time.monotonic() - began:.0f} s,",
        f"{counts['estimates']} estimates",
    )
    print(f"{counts['received']} slots: {fates}")
    print("resident MiB at each tenth:", " ".join(f"{each:.1f}" for each in memory))
    checks = {
        "clean exit": status == 0,
        "counters add up": sum(fates.values()) == counts["received"],
        "memory is flat": memory[-1] < 1.02 * memory[1],
    }
    return sent, counts, last, checks


def of_slots(total):
    sent, counts, _, checks = soak(FLAGS, send_slots, total)
    names = "received", "malformed", "estimates"
    return checks | {"counters match the sender's": all(counts[k] == sent[k] for k in names)}


def of_samples(total):
    bench = Bench(LINK)
    sent, counts, last, checks = soak(("--iq", *LINK_FLAGS), partial(send_samples, bench), total)
    level, lost = mean(bench.levels_db(last)), sent["frames"] - counts["estimates"]
    print(f"{sent['overflows']} overflows cost {lost} frames; the last 100 gave {level:.1f} dB")
    return checks | {
        "an overflow costs three frames at most": lost <= 3 * (sent["overflows"] + 1),
        "the last estimates are good": level < -25,
    }


def main(total):
    failed = False
    for run, count in ((of_slots, total), (of_samples, total // 5)):
        for name, passed in run(count).items():
            print("ok  " if passed else "FAIL", name, flush=True)
            failed |= not passed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 100_000))
