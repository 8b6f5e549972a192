"""A long run of `nfbpd receive` over loopback, with loss, garbage and sender restarts.

The link is lossless and the faults are made here, so the counters can be checked exactly.
The argument is the number of frames (100,000). The exit status is the verdict.
"""

import collections
import contextlib
import sys
import threading
import time

import common
import numpy as np
import peer
import psutil
import zmq
from helpers import frames

from nfbpd_core import LinkFaults, SystemConfig

CONFIG, USERS, RESTART_EVERY = SystemConfig(32, 4, 16, 8), 4, 5000
FLAGS = "--num-antennas", 32, "--num-subcarriers", 16, "--num-slots", 8, "--timeout-s", 5
FAULTS = LinkFaults(loss=0.1, duplicate=0.03, reorder=0.1, corrupt=0.01)


def send(address, total, sent):
    rng, trials = np.random.default_rng(0), frames(CONFIG, 1000, users=USERS, model=common.MOVING)
    for stream, first in enumerate(range(0, total, RESTART_EVERY)):
        with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
            socket.connect(address)
            for index in range(min(RESTART_EVERY, total - first)):
                trial, (frame, user) = trials[(first + index) % len(trials)], divmod(index, USERS)
                slots, values = FAULTS.apply(trial.observations, rng)
                header = peer.Header(b"NFBP", 1, 1, user, stream, 0, frame, 0, 16, 4, 0, 8, 0)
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


def main(total):
    sent, memory, began = collections.Counter(), [], time.monotonic()
    with contextlib.ExitStack() as stack:
        addresses = "--input", peer.ANY_PORT, "--bind-input", "--output", peer.ANY_PORT
        receiver = stack.enter_context(
            peer.Command("receive", "--json", "--lossless", *addresses, *FLAGS)
        )
        slots, estimates = receiver.expect(r"slots from (\S+), estimates to (\S+)").groups()
        (socket := peer.open_socket(stack, zmq.PULL)).connect(estimates)
        sender = threading.Thread(target=send, args=(slots, total, sent), daemon=True)
        sender.start()
        while sender.is_alive() or sent["delivered"] < sent["estimates"]:
            if socket.poll(100):
                assert np.isfinite(peer.parse(socket.recv())[1]).all()
                sent["delivered"] += 1
                if sent["delivered"] % (total // 10) == total // 11:
                    memory.append(psutil.Process(receiver.process.pid).memory_info().rss / 2**20)
            assert receiver.process.poll() is None, "".join(receiver.log)
        status = receiver.stop()
        counts = receiver.counters()
    fates = {fate: counts[fate] for fate in peer.FATES.split()}
    print(
        f"{sent['frames']} frames in {time.monotonic() - began:.0f} s,",
        f"{counts['estimates']} estimates",
    )
    print(f"{counts['received']} messages: {fates}")
    print("resident MiB at each tenth:", " ".join(f"{each:.1f}" for each in memory))
    checks = {
        "clean exit": status == 0,
        "counters add up": sum(fates.values()) == counts["received"],
        "counters match the sender's": all(
            counts[k] == sent[k] for k in ("received", "malformed", "estimates")
        ),
        "memory is flat": memory[-1] < 1.02 * memory[1],
    }
    for name, passed in checks.items():
        print("ok  " if passed else "FAIL", name)
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 100_000))
