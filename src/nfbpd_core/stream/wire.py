"""Version 1 of the wire format; docs/wire-format.md describes it."""

import json
import struct
from typing import NamedTuple

import numpy as np

from .. import limits
from ..config import SystemConfig
from ..estimate import from_json, to_json
from ..frames import FrameId, Result, SlotId

MAGIC, VERSION = b"NFBP", 1
SLOT, ESTIMATE = 1, 2
HEADER = struct.Struct("<4sBBHIIQQIIHHI")
_SAMPLE = np.dtype("<c8")


class Header(NamedTuple):
    magic: bytes
    version: int
    kind: int
    user: int
    stream: int
    combiner: int
    frame: int
    time_ns: int
    rows: int
    columns: int
    slot: int
    slots: int
    json_bytes: int


class WireError(ValueError):
    """A message that must be skipped. `reason` is one word to count it under."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def topic(kind: int, user: int) -> bytes:
    """The subscription that selects one user."""
    return struct.pack("<4sBBH", MAGIC, VERSION, kind, user)


class Codec:
    """Encodes and checks the messages of one system. A `checksum` of 0 is unchecked."""

    def __init__(self, config: SystemConfig, checksum: int = 0) -> None:
        self._config, self._checksum = config, checksum

    def message_bytes(self, kind: int) -> int:
        """The size of a message without JSON."""
        rows, columns = self._shape(kind)
        return HEADER.size + rows * columns * _SAMPLE.itemsize

    def encode_slot(self, name: SlotId, values: np.ndarray) -> bytes:
        return self._encode(SLOT, name, name.slot, self._config.num_slots, values, b"")

    def encode_estimate(self, result: Result) -> bytes:
        estimate = result.estimate
        text = json.dumps(to_json(estimate), separators=(",", ":")).encode()
        return self._encode(ESTIMATE, result.id, 0, estimate.slots_used, estimate.channel, text)

    def decode_slot(self, message: bytes) -> tuple[SlotId, np.ndarray]:
        header, values = self._decode(SLOT, message)
        if header.slots != self._config.num_slots:
            raise WireError(
                "size",
                f"frames have {header.slots} slots, but this receiver expects "
                f"{self._config.num_slots}; check num_slots on both ends",
            )
        if header.slot >= header.slots:
            raise WireError("index", f"slot {header.slot} is not within 0 to {header.slots - 1}")
        return SlotId(header.user, header.frame, header.slot, header.stream, header.time_ns), values

    def decode_estimate(self, message: bytes) -> Result:
        header, values = self._decode(ESTIMATE, message)
        text = message[len(message) - header.json_bytes :]
        try:
            estimate = from_json(json.loads(text.decode()) if text else {}, values, header.slots)
        except (ValueError, RecursionError) as error:
            raise WireError("json", f"cannot read an estimate's JSON: {error}") from None
        return Result(FrameId(header.user, header.frame, header.stream, header.time_ns), estimate)

    def _shape(self, kind: int) -> tuple[int, int]:
        return self._config.slot_shape if kind == SLOT else self._config.channel_shape

    def _encode(
        self,
        kind: int,
        name: SlotId | FrameId,
        slot: int,
        slots: int,
        values: np.ndarray,
        text: bytes,
    ) -> bytes:
        sender = name.user, name.stream, self._checksum, name.frame, name.time_ns
        header = HEADER.pack(
            MAGIC, VERSION, kind, *sender, *self._shape(kind), slot, slots, len(text)
        )
        return b"".join((header, np.ascontiguousarray(values, _SAMPLE).data, text))

    def _decode(self, kind: int, message: bytes) -> tuple[Header, np.ndarray]:
        if len(message) < HEADER.size:
            raise WireError(
                "length", f"message has {len(message)} bytes, but a header alone has {HEADER.size}"
            )
        header = Header._make(HEADER.unpack_from(message))
        if header.magic != MAGIC:
            raise WireError(
                "magic",
                f"message starts with {header.magic!r}, but this receiver expects {MAGIC!r}; "
                "is the sender a stock ZMQ block, or big-endian?",
            )
        if header.version != VERSION:
            raise WireError(
                "version",
                f"message has version {header.version}, but this receiver reads {VERSION}",
            )
        if header.kind != kind:
            raise WireError(
                "kind",
                f"message is of kind {header.kind}, but this receiver expects {kind} "
                "(1 is a slot, 2 an estimate); check the address",
            )
        shape = self._shape(kind)
        if (header.rows, header.columns) != shape:
            noun, key = ("slot", "num_rf_chains") if kind == SLOT else ("estimate", "num_antennas")
            raise WireError(
                "size",
                f"{noun} has {header.rows} x {header.columns} values, but this receiver expects "
                f"{shape[0]} x {shape[1]}; check num_subcarriers and {key} on both ends",
            )
        if header.json_bytes > limits.MAX_JSON_BYTES:
            raise WireError(
                "json", f"JSON has {header.json_bytes} bytes; the limit is {limits.MAX_JSON_BYTES}"
            )
        if len(message) != (expected := self.message_bytes(kind) + header.json_bytes):
            raise WireError(
                "length", f"message has {len(message)} bytes, but its header implies {expected}"
            )
        if header.combiner and self._checksum and header.combiner != self._checksum:
            raise WireError(
                "combiner",
                f"the sender's combiner has checksum {header.combiner:#010x} ({header.combiner}), "
                f"but this receiver's has {self._checksum:#010x} ({self._checksum}); give both "
                "ends the same combiner",
            )
        values = np.frombuffer(message, _SAMPLE, shape[0] * shape[1], HEADER.size)
        return header, values.reshape(shape)
