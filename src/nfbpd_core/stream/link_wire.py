"""The messages of the link: combiners, beams and switching times for an array, and its samples."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..beamforming.hybrid import OFF, Beams
from ..config import SystemConfig, check_config
from ..frames import FrameId
from ..model.combiner import check_combiner, table_indices
from ..model.combiner_set import Combiner
from ..util import checks, limits
from .wire import (
    BEAMS,
    COMBINER,
    HEADER,
    MAGIC,
    SAMPLES,
    SWITCH,
    VERSION,
    Header,
    WireError,
    read_header,
)

SAMPLES_BYTES = 2**18  # in one message that we send


def _encode(
    kind: int, name: FrameId, values: np.ndarray, slots: int, text: bytes = b"", combiner: int = 0
) -> bytes:
    sender = 0, name.stream, combiner, name.frame, name.time_ns
    header = HEADER.pack(MAGIC, VERSION, kind, *sender, *values.shape, 0, slots, len(text))
    return b"".join((header, np.ascontiguousarray(values, "<c8").ravel().data, text))


def _decode(config: SystemConfig, kind: int, message: bytes) -> tuple[Header, np.ndarray]:
    header = read_header(message, (kind,))
    expected = config.num_slots * config.num_rf_chains, config.num_antennas, config.num_slots
    if kind == COMBINER and (header.rows, header.columns, header.slots) != expected:
        raise WireError(
            "size",
            f"the combiner has {header.rows} rows of {header.columns} antennas in {header.slots} "
            f"slots, but the config expects {checks.dimensions(config.combiner_shape)}; check "
            "num_slots, num_rf_chains and num_antennas on both ends",
        )
    if kind != COMBINER and header.columns != config.num_rf_chains:
        raise WireError(
            "size",
            f"message is for {header.columns} RF chains, but this receiver expects "
            f"{config.num_rf_chains}; check num_rf_chains on both ends",
        )
    if header.json_bytes > limits.MAX_JSON_BYTES:
        raise WireError(
            "json", f"JSON has {header.json_bytes} bytes; the limit is {limits.MAX_JSON_BYTES}"
        )
    count = header.rows * header.columns
    if len(message) != (size := HEADER.size + 8 * count + header.json_bytes):
        raise WireError(
            "length", f"message has {len(message)} bytes, but its header implies {size}"
        )
    return header, np.frombuffer(message, "<c8", count, HEADER.size).reshape(-1, header.columns)


def encode_samples(
    stream: int, first: int, samples: np.ndarray, combiner: int = 0
) -> Iterator[bytes]:
    step = max(SAMPLES_BYTES // (8 * samples.shape[1]), 1)
    for start in range(0, len(samples), step):
        name = FrameId(0, first + start, stream)
        yield _encode(SAMPLES, name, samples[start : start + step], 0, combiner=combiner)


def decode_samples(config: SystemConfig, message: bytes) -> tuple[int, np.ndarray, int]:
    """The index of the first, the samples (any, N_RF), and their combiner's checksum or 0."""
    header, samples = _decode(config, SAMPLES, message)
    return header.frame, samples, header.combiner


def combiner_bytes(config: SystemConfig) -> int:
    """Roughly."""
    return HEADER.size + 8 * math.prod(config.combiner_shape)


def encode_combiner(config: SystemConfig, name: FrameId, combiner: Combiner) -> bytes:
    details: dict[str, Any] = {"bits": config.combiner_bits}
    if config.beam_table:
        details["beams"] = table_indices(config, combiner.weights).tolist()
    text, rows = json.dumps(details).encode(), combiner.weights.reshape(-1, config.num_antennas)
    return _encode(COMBINER, name, rows, config.num_slots, text, combiner.checksum)


def decode_combiner(config: SystemConfig, message: bytes) -> Combiner:
    header, rows = _decode(config, COMBINER, message)
    try:
        combiner = Combiner.of(check_combiner(config, rows.reshape(config.combiner_shape)), True)
    except ValueError as error:
        raise WireError("combiner", str(error)) from None
    if header.combiner not in (0, combiner.checksum):
        raise WireError(
            "combiner",
            f"a combiner's weights have checksum {combiner.checksum:#010x}, but its header says "
            f"{header.combiner:#010x}",
        )
    return combiner


def read_combiner(config: SystemConfig, message: bytes) -> np.ndarray:
    """The combiner (P, N_RF, N) in a message from `nfbpd receive --aim` or its block."""
    return decode_combiner(check_config(config), message).weights


def beams_bytes(config: SystemConfig) -> int:
    """Roughly."""
    return (
        8 * config.num_rf_chains * (config.num_users * config.num_subcarriers + config.num_antennas)
    )


def encode_beams(name: FrameId, beams: Beams) -> bytes:
    details = {"users": beams.users, "bits": beams.bits}
    details |= {key: getattr(beams, key).tolist() for key in ("codes", "lines", "delays_s")}
    details |= {} if beams.indices is None else {"indices": beams.indices.tolist()}
    text = json.dumps(details, separators=(",", ":")).encode()
    if len(text) > limits.MAX_JSON_BYTES:
        raise ValueError(
            f"the beams take {len(text)} bytes of JSON; the limit is {limits.MAX_JSON_BYTES}"
        )
    return _encode(BEAMS, name, np.concatenate(beams.digital), len(beams.users), text)


def read_beams(config: SystemConfig, message: bytes) -> Beams:
    """The `Beams` in a message from `nfbpd receive --beams` or the ZMQ Beam Sink block."""
    header, values = _decode(check_config(config), BEAMS, message)
    shape = config.num_rf_chains, config.num_antennas
    try:
        details = json.loads(bytes(message[len(message) - header.json_bytes :]))
        bits = checks.whole("bits", details["bits"], 1, 16)
        users = tuple(checks.whole("user", each, 0, 2**16 - 1) for each in details["users"])
        codes, lines, delays_s = (
            checks.numeric_array(key, details[key]) for key in ("codes", "lines", "delays_s")
        )
        indices = details.get("indices")
        if indices is not None:
            last = config.beam_table.shape[0] - 1 if config.beam_table else 2**31
            indices = np.array(
                [checks.whole("a beam's index", each, OFF, last) for each in indices]
            )
            indices = indices.reshape(config.num_rf_chains)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise WireError("json", f"cannot read the beams' JSON: {error}") from None
    if (
        codes.shape != shape
        or lines.shape != shape
        or len(values) != len(users) * config.num_subcarriers
    ):
        raise WireError(
            "size",
            f"beams have {checks.dimensions(codes.shape)} codes and {len(values)} rows for "
            f"{len(users)} users, but this receiver expects {checks.dimensions(shape)} and "
            f"{config.num_subcarriers} a user; check num_antennas and num_subcarriers on both ends",
        )
    if not (
        codes.dtype.kind == lines.dtype.kind == "i"
        and delays_s.shape[:-1] == shape[:1]
        and OFF <= codes.min() <= codes.max() < 2**bits
        and 0 <= lines.min() <= lines.max() < delays_s.shape[1]
    ):
        raise WireError(
            "json", "the beams' codes or lines are not whole numbers within their range"
        )
    return Beams(
        bits, codes, lines, delays_s, values.reshape(len(users), *config.slot_shape), users, indices
    )


def encode_switch(config: SystemConfig, stream: int, first: int, details: dict[str, Any]) -> bytes:
    """For the frame that begins at the index `first`."""
    name = FrameId(0, first, stream, round(first * 1e9 / config.bandwidth_hz))
    text = json.dumps(details, separators=(",", ":")).encode()
    return _encode(SWITCH, name, np.zeros((0, config.num_rf_chains)), config.num_slots, text)


def decode_switch(config: SystemConfig, message: bytes) -> int:
    """The index at which a frame begins."""
    return _decode(config, SWITCH, message)[0].frame
