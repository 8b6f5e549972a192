"""Version 1 of the wire format; docs/wire-format.md describes it."""

import json
import math
import struct
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..config import SystemConfig, check_config
from ..estimate import Estimate, Path, from_json, json_text, with_more_error
from ..frames import FrameId, Result, SlotId
from ..metrics import decibels
from ..model.array import array_of
from ..model.combiner_set import CombinerSet, announced
from ..model.rays import Amplitudes, channel_from_amplitudes
from ..util import checks, limits

MAGIC, VERSION = b"NFBP", 1
SLOT, ESTIMATE, FRAME, PATHS, BEAMS, SAMPLES, SWITCH, COMBINER = range(1, 9)
KINDS = {SLOT: (SLOT, FRAME), ESTIMATE: (ESTIMATE, PATHS)}  # that a receiver of each takes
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


def read_header(message: bytes | memoryview, kinds: tuple[int, ...]) -> Header:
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
    if header.kind not in kinds:
        raise WireError(
            "kind",
            f"message is of kind {header.kind}, but this receiver expects "
            f"{' or '.join(map(str, kinds))} (1 is a slot, 2 an estimate, 3 a frame, 4 paths, "
            "5 beams, 6 samples, 7 switching times, 8 a combiner); check the address",
        )
    return header


class Codec:
    """Encodes and checks the messages of one system. With no `combiners`, none is checked."""

    def __init__(self, config: SystemConfig, combiners: CombinerSet | None = None) -> None:
        self.config, self._combiners = config, combiners

    def message_bytes(self, kind: int) -> int:
        """The size of a slot, a frame or an estimate without JSON."""
        count = math.prod(self._shape(kind)) * (self.config.num_slots if kind == FRAME else 1)
        return HEADER.size + count * _SAMPLE.itemsize

    def warm(self) -> None:
        """Compile the kernel that `paths_only` needs now, and not when estimates are waiting."""
        channel = np.ones(self.config.channel_shape, np.complex64)
        self._amplitudes.fit([Path(0.0, 1.0, 1.0)], channel)

    @cached_property
    def _amplitudes(self) -> Amplitudes:
        return Amplitudes(self.config)

    def encode_slot(self, name: SlotId, values: np.ndarray) -> bytes:
        values = values.reshape(self.config.slot_shape)
        checksum = name.combiner or self._own_checksum(name.frame)
        return self._encode(SLOT, name, checksum, name.slot, self.config.num_slots, values, b"")

    def encode_estimate(self, result: Result, paths_only: bool = False) -> bytes:
        estimate, kind = result.estimate, PATHS if paths_only else ESTIMATE
        values, extra = estimate.channel.reshape(self.config.channel_shape), {}
        if paths_only:
            if not all(map(_has_place, estimate.paths)):
                estimate = replace(estimate, paths=tuple(filter(_has_place, estimate.paths)))
            values, lost = self._amplitudes.fit(estimate.paths, values)
            extra["lost_db"] = decibels(max(lost, 1e-15))
        text = json_text(estimate, **extra)
        return self._encode(
            kind, result.id, self._own_checksum(0), 0, estimate.slots_used, values, text
        )

    def decode_slots(self, message: bytes | memoryview) -> tuple[SlotId, np.ndarray]:
        """The first slot's name, and the values of one slot or of all of a frame's."""
        header, values = self._decode(SLOT, message)
        if header.slot >= header.slots or (header.kind == FRAME and header.slot):
            last = 0 if header.kind == FRAME else header.slots - 1
            raise WireError("index", f"slot {header.slot} is not within 0 to {last}")
        name = header.user, header.frame, header.slot, header.stream, header.time_ns
        return SlotId(*name, self._known(header)), values

    def decode_estimate(self, message: bytes) -> Result:
        header, (values,) = self._decode(ESTIMATE, message)
        self._known(header)
        text = bytes(message[len(message) - header.json_bytes :])
        try:
            details = json.loads(text.decode()) if text else {}
            estimate = from_json(details, values, header.slots)
            if header.kind == PATHS:
                estimate = self._rebuilt(estimate, details.get("lost_db"))
        except (ValueError, RecursionError) as error:
            raise WireError("json", f"cannot read an estimate's JSON: {error}") from None
        return Result(FrameId(header.user, header.frame, header.stream, header.time_ns), estimate)

    def _rebuilt(self, sent: Estimate, lost_db: object) -> Estimate:
        """`sent` has amplitudes in place of a channel."""
        if len(sent.paths) != len(sent.channel) or not all(map(_has_place, sent.paths)):
            raise ValueError(f"it must give the places of {len(sent.channel)} paths")
        lost = 0 if lost_db is None else 10 ** (min(checks.number("lost_db", lost_db), 0) / 10)
        channel = channel_from_amplitudes(self.config, sent.paths, sent.channel)
        return with_more_error(sent, lost, channel=channel)

    def _own_checksum(self, frame: int) -> int:
        return self._combiners.of_frame(frame).checksum if self._combiners else 0

    def _known(self, header: Header) -> int:
        """The header's checksum, as a `SlotId` has it."""
        if not self._combiners:
            return header.combiner * bool(announced(self.config, header.combiner))
        if not (combiner := self._combiners.find(header.combiner, header.frame)):
            raise WireError("combiner", self._combiners.describe_unknown(header.combiner))
        return self._combiners.label(combiner)

    def _shape(self, kind: int) -> tuple[int, int]:
        return self.config.channel_shape if kind == ESTIMATE else self.config.slot_shape

    def _encode(
        self,
        kind: int,
        name: SlotId | FrameId,
        checksum: int,
        slot: int,
        slots: int,
        values: np.ndarray,
        text: bytes,
    ) -> bytes:
        sender = name.user, name.stream, checksum, name.frame, name.time_ns
        header = HEADER.pack(MAGIC, VERSION, kind, *sender, *values.shape, slot, slots, len(text))
        return b"".join((header, np.ascontiguousarray(values, _SAMPLE).data, text))

    def _decode(self, kind: int, message: bytes | memoryview) -> tuple[Header, np.ndarray]:
        header = read_header(message, KINDS[kind])
        shape, count = self._shape(kind), header.slots if header.kind == FRAME else 1
        if header.kind == PATHS:
            shape = header.rows, array_of(self.config).num_groups
            if header.rows > limits.MAX_PATHS or header.columns != shape[1]:
                raise WireError(
                    "size",
                    f"message has {header.rows} paths in {header.columns} groups, but this "
                    f"receiver expects at most {limits.MAX_PATHS} in {shape[1]}; "
                    "check antenna_groups on both ends",
                )
        if kind == SLOT and header.slots != self.config.num_slots:
            raise WireError(
                "size",
                f"frames have {header.slots} slots, but this receiver expects "
                f"{self.config.num_slots}; check num_slots on both ends",
            )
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
        size = count * shape[0] * shape[1]
        if len(message) != (expected := HEADER.size + size * _SAMPLE.itemsize + header.json_bytes):
            raise WireError(
                "length", f"message has {len(message)} bytes, but its header implies {expected}"
            )
        values = np.frombuffer(message, _SAMPLE, size, HEADER.size)
        return header, values.reshape(count, *shape)


def _has_place(path: Path) -> bool:
    is_infinite = math.isinf(path.elevation_rad) or math.isinf(path.delay_s)
    return math.isfinite(path.angle_rad) and path.distance_m > 0 and not is_infinite


def read_estimate(config: SystemConfig, message: bytes) -> Estimate:
    """The estimate in a message. From one of paths alone, the channel is rebuilt.

    That keeps each path's position, delay and amplitudes. It loses gains over the band, envelopes,
    the diffuse part, unlisted paths and learnt errors of the hardware. `predicted_nmse_db` counts
    that.
    """
    return Codec(check_config(config)).decode_estimate(message).estimate
