"""Joining slots into runs as they are read from a real socket."""

import contextlib

import numpy as np
import peer
import pytest
import zmq
from helpers import SMALL, gaussian

from nfbpd_core.stream import runs
from nfbpd_core.stream.inputs import SlotReader
from nfbpd_core.stream.sockets import Endpoint
from nfbpd_core.stream.wire import Codec

FRAMES = gaussian(0, 3, *SMALL.frame_shape).astype(np.complex64)


def read(messages, slots):
    with contextlib.ExitStack() as stack:
        (socket := peer.open_socket(stack, zmq.PUSH)).bind(peer.ANY_PORT)
        endpoint = Endpoint(socket.last_endpoint.decode(), False, True)
        reader = SlotReader(endpoint, Codec(SMALL))
        stack.callback(reader.stop)
        stack.callback(reader.finish)
        parts = reader.read(wait=False)
        for message in messages:
            socket.send(message)
        while sum(len(run.values) for run in parts) < slots:
            parts += reader.read(wait=True)
        return parts, reader


def slots_of(runs):
    return [slot for run in runs for slot in range(run.first.slot, run.last.slot + 1)]


@pytest.mark.parametrize("is_native", [True, False])
def test_interleaved_users_keep_their_names_times_and_values(monkeypatch, is_native):
    monkeypatch.setattr(runs, "_AGE_NS", 10**10)
    if not is_native:
        monkeypatch.setattr(runs, "_address", lambda *_: 0)
    own = [peer.slot_messages(FRAMES[user], 4, user=user) for user in range(3)]
    parts, _ = read([message for slot in zip(*own, strict=True) for message in slot], 24)
    assert len(parts) == (3 if is_native else 24)
    for user in range(3):
        own = [run for run in parts if run.first.user == user]
        assert slots_of(own) == list(range(8))
        for name in [each for run in own for each in (run.first, run.last)]:
            assert name == (user, 4, name.slot, 7, 1000 + name.slot, 0)
        assert np.array_equal(np.concatenate([run.values for run in own]), FRAMES[user])


def test_a_gap_a_repeat_or_a_wrong_header_ends_a_run():
    good, foreign = peer.slot_messages(FRAMES[0]), peer.slot_messages(FRAMES[0], magic=b"XXXX")
    parts, reader = read([*good[:2], *good[3:5], good[4], foreign[5], b"short", good[6]], 6)
    assert (slots := slots_of(parts)) == [0, 1, 3, 4, 4, 6]
    assert np.array_equal(np.concatenate([run.values for run in parts]), FRAMES[0][slots])
    assert reader.counters()["malformed_by_reason"] == {"magic": 1, "length": 1}


def test_a_sender_may_change_between_slots_and_whole_frames():
    slots = [peer.slot_messages(FRAMES[frame], frame) for frame in (0, 2)]
    parts, _ = read([*slots[0], peer.frame_message(FRAMES[1], 1), *slots[1]], 24)
    assert slots_of(parts) == list(range(8)) * 3
    assert np.array_equal(np.concatenate([run.values for run in parts]), np.concatenate(FRAMES))
