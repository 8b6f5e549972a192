"""Four users in every frame period of 1.1 G, overload, a stall, and one core against two.

The sender and the consumer are in this process, on the same cores as the receiver.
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

PERIOD_G, ROUNDS, PERIODS = 1.1, 5, 300


@contextlib.contextmanager
def command(*flags):
    with peer.receiver("--status-s", 0, *flags, lossless=False) as link:
        yield link, link.receiver.process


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
        slots, estimates = (peer.open_socket(stack, kind) for kind in (zmq.XPUB, zmq.SUB))
        slots.sndhwm, estimates.rcvhwm = 4000, 8
        slots.bind(peer.ANY_PORT)
        estimates.subscribe(b"")
        with zmq.Context.instance().socket(zmq.PUB) as finder:
            finder.bind(peer.ANY_PORT)
            free = finder.last_endpoint.decode()
        flags = "--slots", slots.last_endpoint.decode(), "--estimates", free
        script = Path(folder, "receiver.py")
        process = stack.enter_context(subprocess.Popen([sys.executable, script, *flags]))
        stack.callback(process.kill)
        slots.recv()
        peer.join(estimates, free)
        yield peer.Link(None, slots, estimates), process


class Load:
    """Frame numbers go on from one call to the next."""

    def __init__(self, link, replay):
        self._link, self._replay, self._next = link, replay, 0
        self.run(1, 20)
        self.run(0.5, 80)

    def run(self, load, periods=PERIODS):
        """The share dropped, latencies in periods, estimates in a period, and their users."""
        period_s = PERIOD_G * common.unit_s(20)
        frames = range(self._next, self._next + int(periods * load))
        self._next = frames.stop
        latencies, rate, users, _ = play(self._link, self._replay, frames, load / period_s)
        lost = 1 - len(latencies) / (self._replay.users * len(frames))
        return lost, latencies / period_s, rate * period_s, users


def stolen_share(function, *args):
    """The share of the cores' time that the host kept from this virtual machine, and a result."""

    def ticks():
        return np.array(Path("/proc/stat").read_text().split()[1:9], float)

    before, result = ticks(), function(*args)
    spent = ticks() - before
    return spent[-1] / spent.sum(), result


def print_rounds(name, rows, process):
    cells = (f"{b:.2f} ({a:.2f} to {c:.2f})" for a, b, c in np.percentile(rows, [0, 50, 100], 0).T)
    print(f"{name:28}", *cells, f"{common.peak_mib(process.pid):.0f} MiB", sep=" | ", flush=True)


def steady(name, receiver, replay):
    with receiver as (link, process):
        load, rows = Load(link, replay), []
        for _ in range(ROUNDS):
            stolen, (lost, latencies, *_) = stolen_share(load.run, 1)
            rows.append([100 * lost, *np.percentile(latencies, [50, 99]), 100 * stolen])
        print_rounds(name, rows, process)


def beside_rich(replay):
    """Users 0 and 1 are sparse."""
    with command() as (link, process):
        load, rows = Load(link, replay), []
        for _ in range(ROUNDS):
            lost, latencies, _, users = load.run(1)
            counts, is_sparse = np.bincount(users.astype(int), minlength=4), users < 2
            frames = len(users) / (1 - lost) / 4
            p99 = np.percentile(latencies[is_sparse], 99)
            rows.append([100 - 50 * counts[:2].sum() / frames, p99, frames / counts[2:].min()])
        print_rounds("two sparse, two of 84 rays", rows, process)


def stall(load, process):
    """Frames of each user, after the receiver has stood still, until it is fresh again."""

    pause_s = 45 * PERIOD_G * common.unit_s(5)

    def freeze():
        process.send_signal(signal.SIGSTOP)
        time.sleep(pause_s)
        process.send_signal(signal.SIGCONT)

    threading.Timer(pause_s, freeze).start()
    latencies = load.run(1, 180)[1]
    after = latencies[np.argmax(latencies > 20) :]
    return np.argmax(after < 3) / 4


def overload(name, replay, cores):
    with command() as (link, process):
        for thread in Path(f"/proc/{process.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), cores)
        load, levels = Load(link, replay), (0.75, 1, 1.25, 1.5, 3)
        rates = np.median([[load.run(each, 120)[2] for each in levels] for _ in range(3)], axis=0)
        cells = (f"x {level}: {rate:.2f}" for level, rate in zip(levels, rates, strict=True))
        print(f"{name:28}", *cells, f"{rates[-1] / rates.max():.0%} of the peak", sep=" | ")
        if len(cores) > 1:
            stale = np.median([stall(load, process) for _ in range(3)])
            memory = common.peak_mib(process.pid)
            print(f"  after a stall, {stale:.1f} stale estimates a user; {memory:.0f} MiB")


def baseline(replay):
    plain = literal.Algorithm1(CONFIG, random_combiner(CONFIG), "default")
    cost = common.cost_in_g(lambda y: plain.run(y, 12), list(map(replay.observations, range(3))))
    print(f"the literal Algorithm 1 takes {cost / PERIOD_G:.0f} periods of one core for a frame")


if __name__ == "__main__":
    common.print_machine()
    slots, whole, cores = Replay(4), Replay(4, whole=True), sorted(os.sched_getaffinity(0))[:2]
    baseline(slots)
    print("median (range) of the rounds | dropped, % | p50, periods | p99 | stolen by the host, %")
    steady("nfbpd receive", command(), slots)
    steady("receiver.grc", flowgraph(), slots)
    steady("whole frames, --paths-only", command("--paths-only"), whole)
    steady("the same, eight users", command("--paths-only"), Replay(8, whole=True))
    steady("the same, twelve users", command("--paths-only"), Replay(12, whole=True))
    print("sparse users' dropped, % | their p99, periods | periods for a rich user's estimate")
    beside_rich(Replay(4, rich=2))
    print("estimates in a period, at so many times the load")
    overload("two cores", slots, cores)
    overload("receiver on one core", slots, cores[:1])
    overload("two cores, whole frames", whole, cores)
