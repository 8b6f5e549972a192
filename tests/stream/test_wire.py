import contextlib
import json
import math

import numpy as np
import peer
import pytest
from helpers import gaussian
from hypothesis import given
from hypothesis import strategies as st

from nfbpd_core import Estimate, Path, SystemConfig
from nfbpd_core.frames import FrameId, Result, SlotId
from nfbpd_core.model.combiner_set import CombinerSet
from nfbpd_core.stream.wire import SLOT, Codec, WireError, topic

CONFIG = SystemConfig(4, 2, 3, 5)
COMBINERS = CombinerSet(CONFIG)
CODEC, CHECKSUM = Codec(CONFIG, COMBINERS), COMBINERS.first.checksum
FRAME = gaussian(0, 5, 3, 2).astype(np.complex64)
PATHS = (Path(0.5, math.inf, 2.0, 1e-9), Path(-0.1, 12.0, 1.0, 3e-9))
RESULT = Result(
    FrameId(1, 2, 3, 4), Estimate(np.ones((3, 4), np.complex64), PATHS, 0.5, 3.0, -30.0, True, 4)
)


def bits(count):
    return st.integers(0, 2**count - 1)


@given(st.builds(SlotId, bits(16), bits(64), st.integers(0, 4), bits(32), bits(64), st.just(0)))
def test_slots_are_the_documented_bytes(name):
    message = CODEC.encode_slot(name, FRAME[name.slot])
    assert (
        message == peer.slot_messages(FRAME, **name._asdict() | {"combiner": CHECKSUM})[name.slot]
    )
    assert message.startswith(topic(SLOT, name.user))
    decoded, (values,) = CODEC.decode_slots(message)
    assert decoded == name
    assert np.array_equal(values, FRAME[name.slot])


def test_estimates_carry_strict_json():
    message = CODEC.encode_estimate(RESULT)
    header, _, details = peer.parse(message)
    assert header[:-1] == (b"NFBP", 1, 2, 1, 3, CHECKSUM, 2, 4, 3, 4, 0, 4)
    assert details["paths"][0] == {
        "angle_rad": 0.5,
        "elevation_rad": None,
        "distance_m": None,
        "power": 2,
        "delay_s": 1e-9,
        "turn_rad": 0,
    }
    name, estimate = CODEC.decode_estimate(message)
    assert (name, estimate.paths, estimate.poor_fit, estimate.slots_used) == (
        RESULT.id,
        PATHS,
        True,
        4,
    )


@pytest.mark.parametrize(
    ("fields", "reason", "both_values"),
    [
        ({"magic": b"PBFN"}, "magic", "PBFN.*NFBP"),
        ({"version": 2}, "version", "2.*1"),
        ({"kind": 2}, "kind", "2.*1"),
        ({"rows": 2**32 - 1}, "size", "4294967295 x 2.*3 x 2"),
        ({"slots": 6}, "size", "6.*5"),
        ({"slot": 5}, "index", "5.*4"),
        ({"combiner": 0x1234}, "combiner", f"0x00001234.*{CHECKSUM:#010x}"),
        ({"json_bytes": 3}, "length", "96.*99"),
        ({"json_bytes": 2**31}, "json", "limit"),
    ],
)
def test_malformed_slots_are_explained(fields, reason, both_values):
    with pytest.raises(WireError, match=both_values) as caught:
        CODEC.decode_slots(peer.slot_messages(FRAME, **fields)[0])
    assert caught.value.reason == reason


@given(
    st.recursive(
        st.none() | st.floats() | st.integers() | st.text(),
        lambda inner: (
            st.lists(inner) | st.dictionaries(st.sampled_from(["paths", "power", "snr_db"]), inner)
        ),
        max_leaves=6,
    )
)
def test_any_json_is_read_or_refused(value):
    text = json.dumps(value).encode()
    header = peer.HEADER.pack(b"NFBP", 1, 2, 0, 0, 0, 0, 0, 3, 4, 0, 5, len(text))
    with contextlib.suppress(WireError):
        assert CODEC.decode_estimate(header + bytes(96) + text).estimate.slots_used == 5


def test_fuzzed_messages_are_read_or_refused():
    rng, outcomes = np.random.default_rng(0), set()
    cases = (
        (CODEC.decode_slots, peer.slot_messages(FRAME)[2]),
        (CODEC.decode_estimate, CODEC.encode_estimate(RESULT)),
    )
    for trial in range(20_000):
        decode, valid = cases[trial % 2]
        message = bytearray(valid)
        for place in rng.integers(len(message), size=rng.integers(4)):
            message[place] = rng.integers(256)
        if rng.random() < 0.2:
            message[rng.integers(len(message)) :] = rng.bytes(rng.integers(9))
        try:
            decode(bytes(message))
            outcomes.add("read")
        except WireError as error:
            outcomes.add(error.reason)
    assert outcomes == {
        "read",
        "magic",
        "version",
        "kind",
        "size",
        "index",
        "combiner",
        "length",
        "json",
    }
