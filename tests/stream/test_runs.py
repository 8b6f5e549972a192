"""Joining slots into runs as they are read from a real socket."""

import contextlib

import numpy as np
import peer
import pytest
import zmq
from helpers import SMALL, gaussian

from nfbpd_core.stream import runs
from nfbpd_core.stream.reader import Reader
from nfbpd_core.stream.sockets import Endpoint
from nfbpd_core.stream.wire import SLOT, Codec

FRAMES = gaussian(0, 3, *SMALL.frame_shape).astype(np.complex64)


def read(messages, slots):
    with contextlib.ExitStack() as stack:
        (socket := peer.open_socket(stack, zmq.PUSH)).bind(peer.ANY_PORT)
        endpoint = Endpoint(socket.last_endpoint.decode(), False, True)
        reader = Reader(endpoint, Codec(SMALL), SLOT, SMALL.num_slots, ())
        stack.callback(reader.stop, for_good=True)
        parts = reader.take(100, 0)
        for message in messages:
            socket.send(message)
        while sum(map(len, parts)) < slots:
            parts += reader.take(100, 0.05)
        return parts, reader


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
        names = [run.name(index) for run in own for index in range(len(run))]
        assert names == [(user, 4, slot, 7, 1000 + slot, 0) for slot in range(8)]
        assert np.array_equal(np.concatenate([run.values for run in own]), FRAMES[user])


def test_a_gap_a_repeat_or_a_wrong_header_ends_a_run():
    good, foreign = peer.slot_messages(FRAMES[0]), peer.slot_messages(FRAMES[0], magic=b"XXXX")
    parts, reader = read([*good[:2], *good[3:5], good[4], foreign[5], b"short", good[6]], 6)
    slots = [run.name(index).slot for run in parts for index in range(len(run))]
    assert slots == [0, 1, 3, 4, 4, 6]
    assert np.array_equal(np.concatenate([run.values for run in parts]), FRAMES[0][slots])
    assert reader.malformed == {"magic": 1, "length": 1}
