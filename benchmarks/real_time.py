"""The live receiver beside plain_receiver.py, with a frame of each user in every period of 1.1 G.

The sender and the consumer are in this process, on the same cores as the receiver. The receivers
take turns in each round, so that drift in the host's speed cancels in the ratios.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import common
import literal
import numpy as np
import peer
import zmq
from streaming import CONFIG, Replay, play

from nfbpd_core import random_combiner
from nfbpd_core.util import limits

PERIOD_G, ROUNDS, PERIODS = 1.1, 7, 200


@contextlib.contextmanager
def command(*flags):
    with peer.receiver("--status-s", 0, *flags, lossless=False) as link:
        yield link, link.receiver.process


def far_ends(stack):
    slots, estimates = (peer.open_socket(stack, kind) for kind in (zmq.XPUB, zmq.SUB))
    slots.sndhwm, estimates.rcvhwm = 4000, 8
    slots.bind(peer.ANY_PORT)
    estimates.subscribe(b"")
    return slots, estimates


@contextlib.contextmanager
def plain(*flags):
    with contextlib.ExitStack() as stack:
        slots, estimates = far_ends(stack)
        estimates.bind(peer.ANY_PORT)
        addresses = (each.last_endpoint.decode() for each in (slots, estimates))
        words = sys.executable, Path(__file__).with_name("plain_receiver.py"), *addresses, *flags
        process = stack.enter_context(subprocess.Popen(words, start_new_session=True))
        stack.callback(os.killpg, process.pid, signal.SIGKILL)
        for _ in range(2 * limits.MAX_USERS):  # its subscriptions
            slots.recv()
        yield peer.Link(None, slots, estimates), process


@contextlib.contextmanager
def flowgraph():
    """examples/receiver.grc, as Companion compiles it."""
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        source = common.ROOT / "examples/receiver.grc"
        subprocess.run(
            [sys.executable, shutil.which("grcc"), "-o", folder, source],
            env=os.environ | {"GRC_BLOCKS_PATH": str(common.ROOT / "grc")},
            check=True,
            capture_output=True,
        )
        slots, estimates = far_ends(stack)
        with zmq.Context.instance().socket(zmq.PUB) as finder:
            finder.bind(peer.ANY_PORT)
            free = finder.last_endpoint.decode()
        flags = "--slots", slots.last_endpoint.decode(), "--estimates", free
        script = Path(folder, "receiver.py")
        words = sys.executable, script, *flags
        process = stack.enter_context(subprocess.Popen(words, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        slots.recv()
        peer.join(estimates, free)
        yield peer.Link(None, slots, estimates), process


class Load:
    """Frame numbers go on from one call to the next."""

    def __init__(self, link, replay, period_s):
        self._link, self._replay, self._period_s, self._next = link, replay, period_s, 0
        self.run(0.1, 20)
        self.run(0.25, 80)

    def run(self, load, periods=PERIODS):
        """The share dropped, latencies in periods, estimates in a period, and their users."""
        period_s = self._period_s
        frames = range(self._next, self._next + int(periods * load))
        self._next = frames.stop
        latencies, rate, users, _ = play(self._link, self._replay, frames, load / period_s)
        lost = 1 - len(latencies) / (self._replay.users * len(frames))
        return lost, latencies / period_s, rate * period_s, users


def spread(values):
    least, median, most = np.percentile(values, [0, 50, 100])
    return f"{median:.2f} ({least:.2f} to {most:.2f})"


def compare(name, replay, ways, *flags, load=1):
    period_s, rows = PERIOD_G * common.unit_s(30), []
    with contextlib.ExitStack() as stack:
        links, processes = zip(*(stack.enter_context(each(*flags)) for each in ways), strict=True)
        loads = [Load(link, replay, period_s) for link in links]
        for _ in range(ROUNDS):
            runs = [each.run(load) for each in loads]
            rows.append([(rate, np.percentile(waits, 99)) for _, waits, rate, _ in runs])
        print(name)
        for way, own, process in zip(ways, np.swapaxes(rows, 0, 1), processes, strict=True):
            cells = [f"{each:.1f}" for each in np.median(own, axis=0)]
            if way is not plain:
                cells += map(spread, (own / np.array(rows)[:, 0]).T)
                cells += [f"{common.peak_mib(process.pid):.0f} MiB"]
            print(f"  {way.__name__:10}", *cells, sep=" | ", flush=True)


def beside_rich(replay):
    """Users 0 and 1 are sparse."""
    with command() as (link, _):
        load, rows = Load(link, replay, PERIOD_G * common.unit_s(30)), []
        for _ in range(ROUNDS):
            _, latencies, _, users = load.run(1)
            counts, p99 = np.bincount(users.astype(int)), np.percentile(latencies[users < 2], 99)
            rows.append([100 - 50 * counts[:2].sum() / PERIODS, p99, PERIODS / counts[2:].mean()])
    print("  two of 84 rays beside two sparse", *map(spread, np.transpose(rows)), sep=" | ")


def after_a_stall(replay):
    """Stale estimates of each user, after the receiver has stood still for 45 periods."""
    period_s, stale = PERIOD_G * common.unit_s(30), []

    def freeze():
        process.send_signal(signal.SIGSTOP)
        time.sleep(45 * period_s)
        process.send_signal(signal.SIGCONT)

    with command() as (link, process):
        load = Load(link, replay, period_s)
        for _ in range(ROUNDS):
            threading.Timer(45 * period_s, freeze).start()
            latencies = load.run(1)[1]
            stale.append(np.argmax(latencies[np.argmax(latencies > 20) :] < 3) / replay.users)
    print("stale estimates a user after a stall:", spread(stale))


def literal_cost(replay):
    algorithm = literal.Algorithm1(CONFIG, random_combiner(CONFIG), "default")
    frames = list(map(replay.observations, range(3)))
    cost = common.cost_in_g(lambda y: algorithm.run(y, 12), frames)
    print(f"the literal Algorithm 1 takes {cost / PERIOD_G:.0f} periods of one core for a frame")


if __name__ == "__main__":
    common.print_machine()
    literal_cost(four := Replay(4))
    print("estimates a period | p99 latency, periods | both over plain's: median (range) | memory")
    compare("4 users, slots in, channels out", four, (plain, command, flowgraph))
    compare("the same at three times the load", four, (plain, command), load=3)
    compare("8 users, slots in, channels out", Replay(8), (plain, command, flowgraph))
    for count in (8, 12, 16):
        name = f"{count} users, frames in, paths out"
        compare(name, Replay(count, whole=True), (plain, command), "--paths-only")
    print("sparse users' dropped, % | their p99, periods | periods for a rich user's estimate")
    beside_rich(Replay(4, rich=2))
    after_a_stall(four)
