"""The baseline of real_time.py: the tracking estimator between two sockets, and nothing else.

Each core has a process and a share of the users, so no GIL or lock is shared. It trusts its input,
keeps no counters, and sends no JSON and no amplitudes.

    plain_receiver.py SLOTS ESTIMATES [--paths-only]
"""

import multiprocessing
import os
import struct
import sys

import common  # noqa: F401
import numpy as np
import zmq
from peer import HEADER, Header

from nfbpd_core import SystemConfig, make_estimator

CONFIG, MOST_USERS = SystemConfig(), 64
EVENTS, POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)  # arithmetic on the enums is slow


class User:
    def __init__(self, estimator):
        self._estimator, self._last = estimator, None
        self._open = np.empty(CONFIG.frame_shape, np.complex64)

    def take(self, header, values):
        """The frame that this message completes, if any."""
        if header.kind == 3:
            return values.reshape(CONFIG.frame_shape)
        self._open[header.slot].reshape(-1)[:] = values
        if header.slot + 1 < header.slots:
            return None
        whole, self._open = self._open, np.empty_like(self._open)
        return whole

    def estimate(self, number, observations):
        if self._last is not None:
            self._estimator.skip(number - self._last - 1)
        self._last = number
        return self._estimator.estimate(observations)


def serve(numbers, source, target, *flags):
    first, context = make_estimator("bpd-refined", CONFIG, track=True), zmq.Context()
    inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.PUB)
    inlet.rcvhwm = 0
    for kind, number in ((kind, number) for kind in (1, 3) for number in numbers):
        inlet.subscribe(b"NFBP" + struct.pack("<BBH", 1, kind, number))
    inlet.connect(source)
    outlet.connect(target)
    users, newest = {}, {}
    while True:
        while not newest or inlet.get(EVENTS) & POLLIN:
            message = inlet.recv(copy=False)
            header = Header._make(HEADER.unpack_from(message))
            user = users.get(header.user) or users.setdefault(header.user, User(first.clone()))
            whole = user.take(header, np.frombuffer(message, np.complex64, offset=HEADER.size))
            if whole is not None:
                newest[header.user] = header, whole
        header, observations = newest.pop(next(iter(newest)))
        estimate = users[header.user].estimate(header.frame, observations)
        places = [[each.angle_rad, each.distance_m, each.delay_s] for each in estimate.paths]
        body = np.array(places) if "--paths-only" in flags else estimate.channel
        outlet.send(HEADER.pack(*header._replace(kind=2)) + body.tobytes(), copy=False)


if __name__ == "__main__":
    cores = len(os.sched_getaffinity(0))
    for core in range(cores):
        share = range(core, MOST_USERS, cores)
        multiprocessing.Process(target=serve, args=(share, *sys.argv[1:])).start()
