"""Reading slots from a ZMQ socket and joining them into runs, all without the GIL.

It checks only that a header goes on from the one before. The caller checks each run's first.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.bundle import Bundle
from ..runtime.foreign import call_c
from ..runtime.jit import brief_kernel, helper, kernel

NOTHING = -1  # in place of a message's size
# A header is six words. The first ends with the user, and the last begins with the slot.
_TIME, _SLOT, _WORDS = 3, 5, 6
_NO_WAIT = 1


@dataclass(frozen=True, eq=False)
class Runs(Bundle):
    """Each row stands for a run, whose buffer holds a header and the values of its slots."""

    receive: int  # the address of zmq_recv
    clock: int  # that of clock_gettime
    clock_id: int
    copy: int  # that of memmove
    slot_bytes: int  # of a slot's values
    now: np.ndarray  # (2,), scratch
    message: np.ndarray  # words, enough for any
    headers: np.ndarray  # (rows, words)
    buffers: np.ndarray  # (rows,): their addresses
    slots: int  # of a whole frame
    last_ns: np.ndarray  # (rows,): the time in the last header
    counts: np.ndarray  # (rows,): slots; 0 if the row is free
    opened: np.ndarray  # (rows,): when, in nanoseconds; 0 once the run is closed
    closed: np.ndarray  # (rows + 1,): how many are, and then their rows in that order


@helper
def _now(runs: Runs) -> int:
    call_c(runs.clock, (runs.clock_id, runs.now.ctypes.data))
    return runs.now[0] * 1_000_000_000 + runs.now[1]


@helper
def _has_room(runs: Runs) -> bool:
    free = 0
    for count in runs.counts:
        free += count == 0
    return free > 0


@helper
def _close(runs: Runs, row: int) -> None:
    runs.closed[0] += 1
    runs.closed[runs.closed[0]], runs.opened[row] = row, 0


@brief_kernel
def close_older(runs: Runs, age_ns: int) -> None:
    """Close the runs that are at least so old, oldest first."""
    latest = _now(runs) - age_ns
    while True:
        oldest = -1
        for row in range(len(runs.opened)):
            is_older = oldest < 0 or runs.opened[row] < runs.opened[oldest]
            oldest = row if 0 < runs.opened[row] <= latest and is_older else oldest
        if oldest < 0:
            return
        _close(runs, oldest)


@helper
def _row_for(runs: Runs, now: int) -> int:
    """The run that the message goes on with, or else a new one. It closes the user's last."""
    message, free = runs.message, -1
    for row in range(len(runs.counts) - 1, -1, -1):
        header = runs.headers[row]
        free = free if runs.counts[row] else row
        if runs.opened[row] and header[0] >> 48 == message[0] >> 48:
            goes_on = header[_SLOT] + runs.counts[row] == message[_SLOT]
            for word in range(_SLOT):
                goes_on &= word == _TIME or header[word] == message[word]
            if goes_on:
                return row
            _close(runs, row)
    runs.opened[free] = now
    for word in range(_WORDS):
        runs.headers[free, word] = message[word]
    call_c(runs.copy, (runs.buffers[free], message.ctypes.data, 8 * _WORDS))
    return free


@kernel
def gather(runs: Runs, socket: int, wait_ns: int, age_ns: int) -> int:
    """Wait for a run to close, and take in what else has come while there are rows for it.

    A message that is not of a plain slot's size ends this, and all runs. It stays in
    `runs.message`, and its size is returned. A wait lasts as long as the socket's timeout.
    """
    slots, message, now = runs.slots, runs.message, _now(runs)
    until, size_of_slot = now + wait_ns, 8 * _WORDS + runs.slot_bytes
    while _has_room(runs):
        flags = _NO_WAIT * (runs.closed[0] > 0 or now >= until)
        size = call_c(runs.receive, (socket, message.ctypes.data, message.nbytes, flags))
        if size < 0:
            break
        if size != size_of_slot:
            close_older(runs, 0)
            return size
        now = _now(runs)
        row = _row_for(runs, now)
        count = runs.counts[row]
        target = runs.buffers[row] + 8 * _WORDS + count * runs.slot_bytes
        call_c(runs.copy, (target, message[_WORDS:].ctypes.data, runs.slot_bytes))
        runs.last_ns[row], runs.counts[row] = message[_TIME], count + 1
        if (message[_SLOT] & 0xFFFF) + 1 >= slots:
            _close(runs, row)
    close_older(runs, age_ns if runs.closed[0] or _has_room(runs) else 0)
    return NOTHING
