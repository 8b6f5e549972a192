"""Rate, latency and memory of `nfbpd receive`, beside the bare estimator.

This process replays prepared slots over loopback TCP and takes the estimates, so it shares the
cores with the receiver.
"""

import itertools
import struct
import threading
import time
from typing import NamedTuple

import common
import numpy as np
import peer

from nfbpd_core import Emulator, SystemConfig, make_estimator

CONFIG = SystemConfig()
LOOP = 200  # frames a user; they play forwards, then backwards, so that the paths never jump


class Replay:
    def __init__(self, users, whole=False, rich=0):
        """The last `rich` users have 84 rays."""
        models = [common.MOVING] * (users - rich) + [common.RICH] * rich
        emulators = [Emulator(CONFIG, model=each, seed=seed) for seed, each in enumerate(models)]
        encode = (lambda frame: [peer.frame_message(frame)]) if whole else peer.slot_messages
        self._frames, self._messages = [], []  # of the first user, and of all
        for _, (user, emulator) in itertools.product(range(LOOP), enumerate(emulators)):
            observations = next(emulator).observations
            self._frames += [observations] * (user == 0)
            self._messages.append(list(map(bytearray, encode(observations))))
        self.users = users

    def _index(self, frame, user):
        return min(frame % (2 * LOOP), 2 * LOOP - 1 - frame % (2 * LOOP)) * self.users + user

    def observations(self, frame):
        return self._frames[self._index(frame, 0) // self.users]

    def send(self, link, frame):
        for user in range(self.users):
            for message in self._messages[self._index(frame, user)]:
                struct.pack_into("<HIIQQ", message, 6, user, 7, 0, frame, time.monotonic_ns())
                link.slots.send(message)


class Played(NamedTuple):
    """The arrays have an entry for each estimate that came."""

    latencies: np.ndarray  # in seconds
    rate: float  # of estimates, in a second
    users: np.ndarray
    arrivals: np.ndarray  # in seconds


def play(link, replay, frames, rate_hz):
    def send():
        began = time.monotonic()
        for count, frame in enumerate(frames):
            time.sleep(max(began + count / rate_hz - time.monotonic(), 0) if rate_hz else 0)
            replay.send(link, frame)

    sender, rows = threading.Thread(target=send), []
    sender.start()
    while len(rows) < len(frames) * replay.users:
        sending = sender.is_alive()
        if not link.estimates.poll(500):
            if sending:
                continue
            break
        message = link.estimates.recv(copy=False)
        user, _, _, frame, sent = struct.unpack_from("<HIIQQ", message, 6)
        rows += [(user, sent / 1e9, time.monotonic())] * (frame in frames)
    sender.join()
    users, sent, arrivals = np.transpose(rows)
    return Played(arrivals - sent, (len(rows) - 1) / max(np.ptp(arrivals), 1e-9), users, arrivals)


def one_user(method, count):
    replay, bare = Replay(1), make_estimator(method, CONFIG, track=True)
    bare.estimate(replay.observations(0))

    def bare_times(frames, pause_s=0):
        return [
            time.sleep(pause_s) or common.seconds(bare.estimate, replay.observations(frame))
            for frame in frames
        ]

    with peer.receiver("--method", method, "--status-s", 0) as link:
        play(link, replay, range(1), 0)
        shares, rates = [], []
        for first in range(1, 1 + 5 * count, count):  # in turns, so that drift in speed cancels
            frames = range(first, first + count)
            rates.append(play(link, replay, frames, 0)[1])
            shares.append(rates[-1] * np.mean(bare_times(frames)))
        memory = common.peak_mib(link.receiver.process.pid)
    print(
        f"{method}: {np.median(rates):.0f} frames/s, {np.median(shares):.0%} of the bare "
        f"estimator's rate; peak memory {memory:.0f} MiB"
    )
    with peer.receiver("--method", method, "--status-s", 0, lossless=False) as link:
        play(link, replay, range(1), 0)
        bare.estimate(replay.observations(0))
        for rate_hz, frames in ((10, range(1, 41)), (1, range(41, 52))):
            latencies = play(link, replay, frames, rate_hz)[0]
            added = np.median(latencies - bare_times(frames, 1 / rate_hz)) / common.unit_s(10)
            print(
                f"  at {rate_hz} frames/s: median latency {1e3 * np.median(latencies):.1f} ms, "
                f"{added:.2f} G more than the bare estimator"
            )


if __name__ == "__main__":
    common.print_machine()
    one_user("bpd-refined", 120)
    one_user("bpd", 20)
