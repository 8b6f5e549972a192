"""Joining slots into runs while they are read, so that Python handles frames and not slots."""

import ctypes
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import zmq.backend

from ..frames import Run
from ..kernels.io.gathering import NOTHING, Runs, close_older, gather
from ..util import limits
from .sockets import WAIT_S, Listener
from .wire import FRAME, HEADER, SLOT, Codec

_AGE_NS = 20_000_000  # after which slots wait no longer for the rest of their frame
_ROOM = 2**24  # bytes, for runs that are being joined


class Joined(NamedTuple):
    """A message, then the values of those that went on from it, and the time of the last."""

    data: memoryview
    slots: int = 1
    last_ns: int = 0

    def decode(self, codec: Codec) -> Run:
        if self.slots == 1:
            name, values = codec.decode_slots(self.data)
            return Run(name, name.time_ns, np.require(values, np.complex64, ["C", "A", "W"]))
        name, one = codec.decode_slots(self.data[: codec.message_bytes(SLOT)])
        values = np.frombuffer(self.data, one.dtype, offset=HEADER.size)
        return Run(name, self.last_ns, values.reshape(-1, *one.shape[1:]))


def _address(library: str | None, name: str) -> int:
    """Of a C function in a library, or in one that it links to; 0 if it is not to be found."""
    try:
        return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


class Gatherer:
    """Reads a socket through libzmq itself. Python would hand the GIL over at every slot."""

    def __init__(self, codec: Codec, max_bytes: int) -> None:
        self._slot_bytes, self._frame_bytes = map(codec.message_bytes, (SLOT, FRAME))
        library = sys.modules[zmq.backend.Socket.__module__].__file__
        receive, clock = _address(library, "zmq_recv"), _address(None, "clock_gettime")
        self._is_native, self._is_slots = bool(receive and clock), True  # as the last message was
        count = min(max(_ROOM // self._frame_bytes, 2), limits.MAX_USERS + 1)
        self._runs = Runs(
            receive=receive,
            clock=clock,
            clock_id=time.CLOCK_MONOTONIC,
            copy=_address(None, "memmove"),
            slot_bytes=self._slot_bytes - HEADER.size,
            now=np.zeros(2, np.int64),
            message=np.empty(max_bytes // 8 + 1, np.int64),
            headers=np.zeros((count, HEADER.size // 8), np.int64),
            buffers=np.zeros(count, np.int64),
            slots=codec.config.num_slots,
            last_ns=np.zeros(count, np.uint64),
            counts=np.zeros(count, np.int64),
            opened=np.zeros(count, np.int64),
            closed=np.zeros(count + 1, np.int64),
        )
        self._buffers = [self._new_buffer(row) for row in range(count)]
        if self._is_native:
            self._runs.counts[:] = 1  # with no free row it reads nothing, and only compiles
            gather(self._runs, 0, 0, 0)
            self.flush()
            self._runs.counts[:] = 0

    def receive(self, listener: Listener, wait: bool) -> list[Joined]:
        """What is due. A live link is read well ahead, so that stale frames can be dropped."""
        due, most = list[Joined](), len(self._runs.counts)
        while len(due) < (1 if listener.endpoint.lossless else most):
            waits = wait and not due
            if self._is_slots and self._is_native:
                size = gather(self._runs, listener.handle, int(WAIT_S * 1e9) * waits, _AGE_NS)
                due += self._closed()
                message = (
                    None if size == NOTHING else _copy(self._runs.message.data.cast("B")[:size])
                )
            else:  # whole frames need no joining, and so no copy
                message = listener.receive_in_place(waits)
            if message is None:
                break
            self._is_slots = len(message) == self._slot_bytes
            due.append(Joined(message))
        return due

    def flush(self) -> list[Joined]:
        if self._is_native:
            close_older(self._runs, 0)
        return list(self._closed())

    def _closed(self) -> Iterator[Joined]:
        runs = self._runs
        count, runs.closed[0] = runs.closed[0], 0
        for row in runs.closed[1 : 1 + count].tolist():
            slots, runs.counts[row] = int(runs.counts[row]), 0
            data = self._buffers[row]
            if slots == runs.slots:  # the frame keeps the buffer
                self._buffers[row] = self._new_buffer(row)
            else:
                data = _copy(data[: HEADER.size + slots * runs.slot_bytes])
            yield Joined(data, slots, int(runs.last_ns[row]))

    def _new_buffer(self, row: int) -> memoryview:
        buffer = np.empty(self._frame_bytes, np.uint8)
        self._runs.buffers[row] = buffer.__array_interface__["data"][0]
        return buffer.data


def _copy(data: memoryview) -> memoryview:
    return memoryview(bytearray(data))
