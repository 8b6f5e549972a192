"""A file in checked packets. There is no way back to the sender, so it goes round and round."""

import functools
import hashlib
import itertools
import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

MAX_FILE_BYTES = 2**28
_HEAD = struct.Struct("<III")  # the packet's number, the file's length, and the file's CRC-32
_PACKET_BYTES, _CHECK_BYTES = 256, 4
_OVERHEAD = _HEAD.size + _CHECK_BYTES


@functools.lru_cache(maxsize=64)
def scrambler(user: int, count: int) -> np.ndarray:
    return np.frombuffer(hashlib.shake_256(f"nfbpd data {user}".encode()).digest(count), np.uint8)


def packet_bytes(payload_bytes: int) -> int:
    """Packets share a frame's payload evenly."""
    return payload_bytes // math.ceil(payload_bytes / _PACKET_BYTES) if payload_bytes else 0


def name_bytes(payload_bytes: int) -> np.ndarray:
    """(packets, 8): where a payload has the file's length and CRC. Without packets, its start."""
    size = packet_bytes(payload_bytes)
    if size <= _OVERHEAD:
        return np.arange(min(payload_bytes, 8))[None]
    return np.add.outer(np.arange(payload_bytes // size) * size, np.arange(4, _HEAD.size))


def read_data(source: bytes | str | os.PathLike[str]) -> bytes:
    if isinstance(source, bytes):
        data, source = source, "the data"
    else:
        try:
            with Path(source).expanduser().open("rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
        except OSError as error:
            raise ValueError(f"cannot read {source}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{source} is over {MAX_FILE_BYTES} bytes, the most that can be sent")
    return data


class Carousel:
    """The payload of each frame, without end. `frames` of them hold the file once."""

    def __init__(self, data: bytes, payload_bytes: int) -> None:
        size = packet_bytes(payload_bytes)
        if size <= _OVERHEAD:
            raise ValueError(
                f"a frame carries {payload_bytes} bytes, but a packet needs over {_OVERHEAD}; "
                "raise data_symbols"
            )
        self._data, self._name = data, (len(data), zlib.crc32(data))
        self._room, self._per_frame = size - _OVERHEAD, payload_bytes // size
        self._count = max(math.ceil(len(data) / self._room), 1)
        self.frames = math.ceil(self._count / self._per_frame)

    def __iter__(self) -> Iterator[bytes]:
        # Each round is shuffled, so that no packet is always on the same faded subcarriers.
        rng = np.random.default_rng(0)
        numbers = (
            each for _ in itertools.count() for each in rng.permutation(self._count).tolist()
        )
        while True:
            yield b"".join(map(self._packet, itertools.islice(numbers, self._per_frame)))

    def _packet(self, number: int) -> bytes:
        part = self._data[number * self._room : (number + 1) * self._room]
        body = _HEAD.pack(number, *self._name) + part.ljust(self._room, b"\0")
        return body + zlib.crc32(body).to_bytes(_CHECK_BYTES, "little")


class Reassembly:
    """Gathers one user's packets. `file` is None until one is whole."""

    def __init__(self) -> None:
        self.file: bytes | None = None
        self.good = self.bad = self.good_bytes = 0
        self._name, self._parts = (0, 0), dict[int, bytes]()

    def add(self, payload: bytes) -> None:
        size = packet_bytes(len(payload))
        for start in range(0, len(payload) - size + 1, size) if size > _OVERHEAD else ():
            packet = payload[start : start + size]
            body, check = packet[:-_CHECK_BYTES], packet[-_CHECK_BYTES:]
            if zlib.crc32(body) == int.from_bytes(check, "little"):
                self._keep(*_HEAD.unpack_from(body), part=body[_HEAD.size :])
            else:
                self.bad += 1

    def _keep(self, number: int, length: int, check: int, *, part: bytes) -> None:
        self.good, self.good_bytes = self.good + 1, self.good_bytes + len(part)
        count = max(math.ceil(length / len(part)), 1)
        if self.file is not None or number >= count or length > MAX_FILE_BYTES:
            return
        if (length, check) != self._name:
            self._name, self._parts = (length, check), {}
        self._parts[number] = part
        if len(self._parts) == count:
            whole, self._parts = b"".join(self._parts[n] for n in range(count))[:length], {}
            self.file = whole if zlib.crc32(whole) == check else None
