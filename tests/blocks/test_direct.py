"""Neighbours of this module skip the buffers and tags between them, and nothing else changes."""

import contextlib

import numpy as np
import peer
import pytest
import zmq
from gnuradio import blocks, gr, nfbpd
from gnuradio.nfbpd import tags
from helpers import MOVING, SMALL, frames
from test_blocks import CHANNEL, SLOT, infos, run

from nfbpd_core import make_estimator

TRIALS = frames(SMALL, 60, model=MOVING, snr_db=20)


class Chain:
    """A ZMQ Slot Source, the estimator and a ZMQ Estimate Sink, with plain sockets at both ends."""

    def __init__(self, stack):
        (push := peer.open_socket(stack, zmq.PUSH)).bind(peer.ANY_PORT)
        self.source = nfbpd.zmq_slot_source(SMALL, push.last_endpoint.decode(), lossless=True)
        self.estimator = nfbpd.channel_estimator(SMALL, lossless=True)
        self.sink = nfbpd.zmq_estimate_sink(SMALL, peer.ANY_PORT, lossless=True)
        (pull := peer.open_socket(stack, zmq.PULL)).connect(self.sink.address)
        self.top, self.link = gr.top_block(), peer.Link(None, push, pull)
        self.top.connect(self.source, self.estimator, self.sink)
        stack.callback(lambda: (self.source.finish(), self.top.stop(), self.top.wait()))

    def send(self, numbers):
        for number in numbers:
            self.link.send(peer.slot_messages(TRIALS[number].observations, number))

    def check(self, got):
        estimator = make_estimator("bpd-refined", SMALL, track=True)
        for number, (header, channel, _) in enumerate(got):
            assert (header.frame, header.time_ns) == (number, 1007)
            assert np.array_equal(channel, estimator.estimate(TRIALS[number].observations).channel)


@pytest.mark.parametrize("taps_estimates", [False, True])
@pytest.mark.parametrize("taps_slots", [False, True])
def test_items_pass_through_a_buffer_only_if_another_block_reads_it(taps_slots, taps_estimates):
    slots, estimates = blocks.vector_sink_c(SLOT), blocks.vector_sink_c(CHANNEL)
    with contextlib.ExitStack() as stack:
        chain = Chain(stack)
        if taps_slots:
            chain.top.connect(chain.source, slots)
        if taps_estimates:
            chain.top.connect(chain.estimator, estimates)
        chain.top.start()
        chain.send(range(6))
        chain.check([chain.link.receive() for _ in range(6)])
        assert chain.source.nitems_written(0) == 48 * taps_slots
        assert chain.estimator.nitems_written(0) == 6 * taps_estimates
        chain.source.finish()
        chain.top.wait()
    assert len(slots.data()) == 48 * SLOT * taps_slots
    assert [info["frame"] for info in infos(estimates)] == list(range(6 * taps_estimates))
    assert (chain.sink.sent, chain.estimator.counters(chain.source)["used"]) == (6, 48)


def test_rewiring_between_the_two_ways_loses_nothing():
    with contextlib.ExitStack() as stack:
        chain, got = Chain(stack), []
        others = [
            (chain.source, blocks.null_sink(8 * SLOT)),
            (chain.estimator, blocks.null_sink(8 * CHANNEL)),
        ]
        chain.top.start()
        chain.send(range(10))
        for step, rewire in enumerate([chain.top.connect] * 2 + [chain.top.disconnect] * 2, 1):
            chain.send(range(10 * step, 10 * step + 10))
            got += [chain.link.receive() for _ in range(10)]
            chain.top.lock()
            rewire(*others[step % 2])
            chain.top.unlock()
        chain.check(got + [chain.link.receive() for _ in range(10)])


def test_no_tag_is_built_for_a_block_that_does_not_read_it(monkeypatch):
    monkeypatch.setattr(tags, "frame_info", lambda _: 1 / 0)
    top, probe = gr.top_block(), nfbpd.nmse_probe(SMALL)
    emulator = nfbpd.channel_emulator(SMALL, frames=5, users=2, snr_db=20)
    top.connect(emulator, nfbpd.channel_estimator(SMALL, lossless=True), probe)
    top.connect((emulator, 1), (probe, 1))
    run(top)
    assert probe.frames == 10
    assert probe.nmse_db() < -25
