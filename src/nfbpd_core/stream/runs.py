"""Runs: slots of one frame that came in order. The receiver handles runs, and not single slots."""

import ctypes
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import zmq.backend

from ..frames import SlotId
from ..kernels.io.gathering import NOTHING, Runs, close_older, gather
from ..util import limits
from .sockets import Listener
from .wire import FRAME, HEADER, SLOT, Codec

_AGE_NS = 20_000_000  # after which slots wait no longer for the rest of their frame
_ROOM = 2**24  # bytes, for runs that are being joined


@dataclass(eq=False)
class Run:
    first: SlotId
    values: np.ndarray  # (slots, M, N_RF)
    times_ns: list[int]

    def __len__(self) -> int:
        return len(self.times_ns)

    def __getitem__(self, part: slice) -> "Run":
        return Run(self.name(part.start or 0), self.values[part], self.times_ns[part])

    def name(self, index: int) -> SlotId:
        user, frame, slot, stream, _, combiner = self.first
        return SlotId(user, frame, slot + index, stream, self.times_ns[index], combiner)


class Joined(NamedTuple):
    """A message, then the values of those that went on from it, with the times of all."""

    data: bytes
    times_ns: list[int]

    def decode(self, codec: Codec) -> Run:
        if len(self.times_ns) < 2:
            name, values = codec.decode_slots(self.data)
            return Run(name, values, [name.time_ns] * len(values))
        name, one = codec.decode_slots(memoryview(self.data)[: codec.message_bytes(SLOT)])
        values = np.frombuffer(self.data, one.dtype, offset=HEADER.size)
        return Run(name, values.reshape(-1, *one.shape[1:]), self.times_ns)


def _address(library: str | None, name: str) -> int:
    """Of a C function in a library, or in one that it links to; 0 if it is not to be found."""
    try:
        return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


class Gatherer:
    """Reads a socket through libzmq itself. Python would hand the GIL over at every slot."""

    def __init__(self, codec: Codec, num_slots: int, max_bytes: int) -> None:
        library = sys.modules[zmq.backend.Socket.__module__].__file__
        receive, clock = _address(library, "zmq_recv"), _address(None, "clock_gettime")
        size, self._is_native = codec.message_bytes(FRAME), bool(receive and clock)
        self._slot_words = (size - HEADER.size) // num_slots // 8
        count = min(max(_ROOM // size, 2), limits.MAX_USERS + 1)
        self._runs = Runs(
            receive,
            clock,
            time.CLOCK_MONOTONIC,
            np.zeros(2, np.int64),
            np.empty(max_bytes // 8 + 1, np.int64),
            np.empty((count, size // 8), np.int64),
            np.zeros((count, num_slots), np.uint64),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.zeros(count + 1, np.int64),
        )
        if self._is_native:
            self._runs.counts[:] = 1  # with no free row it reads nothing, and only compiles
            gather(self._runs, 0, 0, 0)
            self.flush()
            self._runs.counts[:] = 0

    def receive(self, listener: Listener, wait_s: float) -> list[Joined]:
        """What is due. With no `wait_s`, that is nothing only if the socket is empty."""
        if not self._is_native:
            message = listener.receive(wait_s > 0)
            return [] if message is None else [Joined(message, [])]
        due = list[Joined]()
        # A live link is read well ahead, so that frames that are stale by now can be dropped.
        for _ in range(1 if listener.endpoint.lossless else len(self._runs.counts)):
            size = gather(self._runs, listener.handle, 0 if due else int(wait_s * 1e9), _AGE_NS)
            due += self._closed()
            if size == NOTHING:
                break
            due.append(Joined(self._runs.message.data.cast("B")[:size].tobytes(), []))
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
            data = runs.rows[row, : HEADER.size // 8 + slots * self._slot_words].tobytes()
            yield Joined(data, runs.times[row, :slots].tolist())
