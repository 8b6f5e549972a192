"""What a live outlet knows of the estimates that its consumers lose."""

import contextlib

import numpy as np
import peer
import pytest
import zmq
from helpers import TABLE_2

from nfbpd_core import Estimate
from nfbpd_core.frames import FrameId, Result
from nfbpd_core.stream.outlets import EstimateOutlet
from nfbpd_core.stream.sockets import Endpoint
from nfbpd_core.stream.wire import Codec

ESTIMATE = Estimate(np.ones(TABLE_2.channel_shape, np.complex64))


@pytest.fixture
def outlet():
    yield (outlet := EstimateOutlet(Endpoint(peer.ANY_PORT, True), Codec(TABLE_2)))
    outlet.flush(5)


def subscribed(stack, outlet, count):
    """Sockets that each have had an estimate, and hold no other."""
    sockets = [peer.open_socket(stack, zmq.SUB) for _ in range(count)]
    for socket in sockets:
        socket.rcvhwm = 2
        socket.subscribe(b"")
        socket.connect(outlet.address)
    while not all(socket.poll(100) for socket in sockets):
        outlet.send(Result(FrameId(user=1), ESTIMATE))
    outlet.send(Result(FrameId(user=2), ESTIMATE))
    for socket in sockets:
        while peer.parse(socket.recv())[0].user != 2:
            pass
    return sockets


def test_all_that_a_stalled_consumer_loses_is_counted(outlet, caplog):
    with contextlib.ExitStack() as stack:
        (socket,) = subscribed(stack, outlet, 1)
        for frame in range(200):
            assert outlet.send(Result(FrameId(0, frame), ESTIMATE))
        assert outlet.undelivered > 50
        for _ in range(200 - outlet.undelivered):
            socket.recv()
        assert not socket.poll(200)
    assert caplog.text.count("does not keep up") == 1


def test_a_stalled_consumer_costs_another_nothing(outlet):
    with contextlib.ExitStack() as stack:
        _, reading = subscribed(stack, outlet, 2)
        for frame in range(200):
            outlet.send(Result(FrameId(0, frame), ESTIMATE))
            assert peer.parse(reading.recv())[0].frame == frame
    assert outlet.undelivered


def test_for_nobody_no_message_is_made(outlet):
    assert outlet.offer(pytest.fail)
    assert (outlet.sent, outlet.undelivered) == (1, 0)
