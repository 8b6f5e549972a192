"""A front end and a consumer in plain pyzmq, which know only docs/wire-format.md."""

import contextlib
import json
import queue
import re
import signal
import struct
import subprocess
import sys
import threading
import time
from collections import namedtuple

import numpy as np
import zmq

HEADER = struct.Struct("<4sBBHIIQQIIHHI")
FIELDS = "magic version kind user stream combiner frame time_ns rows columns slot slots json_bytes"
Header = namedtuple("Header", FIELDS)
FATES = (
    "used malformed duplicate late not_finite too_few over_user_limit dropped pending "
    "unknown_combiner"
)
ANY_PORT = "tcp://127.0.0.1:*"
NFBPD = [sys.executable, "-m", "nfbpd_cli"]


def slot_messages(observations, frame=0, **fields):
    slots, rows, columns = observations.shape
    first = Header(b"NFBP", 1, 1, 0, 7, 0, frame, 0, rows, columns, 0, slots, 0)
    return [
        HEADER.pack(*first._replace(**{"slot": slot, "time_ns": 1000 + slot} | fields))
        + values.astype("<c8").tobytes()
        for slot, values in enumerate(observations)
    ]


def frame_message(observations, frame=0, **fields):
    """All of a frame's slots at once."""
    first = slot_messages(
        observations[:1], frame, **{"kind": 3, "slots": len(observations)} | fields
    )
    return first[0][:48] + observations.astype("<c8").tobytes()


def parse(message):
    header = Header(*HEADER.unpack_from(message))
    count = header.rows * header.columns
    assert len(message) == 48 + 8 * count + header.json_bytes
    values = np.frombuffer(message, "<c8", count, 48).reshape(header.rows, header.columns)
    return header, values, json.loads(bytes(message[48 + 8 * count :]) or "{}")


class Command:
    """An `nfbpd` process whose log can be waited for."""

    def __init__(self, *arguments, **keywords):
        self.process = subprocess.Popen(
            [*NFBPD, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **keywords,
        )
        self.log, self.lines, self._news = [], [], queue.Queue()
        self._readers = [
            threading.Thread(target=self._read_log, daemon=True),
            threading.Thread(target=self.lines.extend, args=[self.process.stdout], daemon=True),
        ]
        for reader in self._readers:
            reader.start()

    def _read_log(self):
        for line in self.process.stderr:
            self.log.append(line)
            self._news.put(line)
        self._news.put(None)

    def expect(self, pattern, timeout_s=120):
        while line := self._news.get(timeout=timeout_s):
            if found := re.search(pattern, line):
                return found
        raise AssertionError(f"no {pattern!r} in: {''.join(self.log)}")

    def wait(self, timeout_s=60):
        status = self.process.wait(timeout_s)
        for reader in self._readers:
            reader.join()
        return status

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait()

    def counters(self):
        return json.loads(self.lines[-1])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.wait()
        self.process.stdout.close()
        self.process.stderr.close()


class Link:
    """Both far ends of one `nfbpd receive`."""

    def __init__(self, receiver, slots, estimates):
        self.receiver, self.slots, self.estimates = receiver, slots, estimates

    def send(self, messages):
        for message in messages:
            self.slots.send(message)

    def receive(self):
        return parse(self.estimates.recv())


def open_socket(stack, kind):
    socket = stack.enter_context(zmq.Context.instance().socket(kind))
    socket.linger, socket.sndtimeo, socket.rcvtimeo = 0, 60_000, 60_000
    return socket


def join(socket, address):
    """Connect, and wait until the other end has had time to see a subscription."""
    with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
        socket.connect(address)
        assert monitor.poll(60_000)
        socket.disable_monitor()
    time.sleep(0.2)


@contextlib.contextmanager
def receiver(*flags, lossless=True, **keywords):
    with contextlib.ExitStack() as stack:
        slots = open_socket(stack, zmq.PUSH if lossless else zmq.XPUB)
        slots.sndhwm = 4000
        slots.bind(ANY_PORT)
        addresses = "--input", slots.last_endpoint.decode(), "--output", ANY_PORT
        mode = ["--lossless"] * lossless
        command = Command("receive", "--json", *addresses, *mode, *flags, **keywords)
        stack.enter_context(command)
        estimates = open_socket(stack, zmq.PULL if lossless else zmq.SUB)
        estimates.rcvhwm = 8
        if not lossless:
            estimates.subscribe(b"")
        join(estimates, command.expect(r"estimates to (\S+)")[1])
        if not lossless:
            slots.recv()  # the receiver's subscription
        yield Link(command, slots, estimates)
