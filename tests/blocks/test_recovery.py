"""Flowgraphs and receivers go on, or end, after restarts, stalls and losses."""

import contextlib
import socket
import threading
import time

import numpy as np
import pytest
import zmq
from gnuradio import blocks, gr, nfbpd
from gnuradio.nfbpd.block import Block, vector
from gnuradio.nfbpd.tags import Items
from helpers import SMALL, SMALL_FLAGS, change, db, frames, gaussian
from peer import ANY_PORT, open_socket, receiver, slot_messages
from test_blocks import CHANNEL, SLOT, infos, run, slot_tag, source_of

from nfbpd_core import ChannelModel, LinkFaults, random_combiner
from nfbpd_core.stream.sockets import Endpoint, Listener, Sender
from nfbpd_core.stream.status import SKIPS

TCP_REPAIR = 19


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Counting(Block):
    def __init__(self, pause_s):
        super().__init__("Counting", [vector((48, 64))], None)
        self._items, self._pause_s, self.frames = Items(self, 0, (48, 64)), pause_s, []

    def _work(self, inputs, outputs):
        self.frames.append(self._items.peek(inputs[0]).id.frame)
        self.consume(0, 1)
        time.sleep(self._pause_s)
        return 0


def test_a_probe_works_after_each_restart():
    top, probe = gr.top_block(), nfbpd.nmse_probe(SMALL)
    emulator = nfbpd.channel_emulator(SMALL, rate_hz=100, snr_db=20)
    top.connect(emulator, nfbpd.channel_estimator(SMALL, lossless=True), probe)
    top.connect((emulator, 1), (probe, 1))
    for count in (40, 80, 120):
        run(top, lambda count=count: probe.frames >= count)
    assert probe.nmse_db() < -25


def test_lock_and_unlock_lose_no_lossless_slot():
    with contextlib.ExitStack() as stack:
        push = open_socket(stack, zmq.PUSH)
        push.sndhwm = 0
        push.bind(ANY_PORT)
        source = nfbpd.zmq_slot_source(SMALL, push.last_endpoint.decode(), lossless=True)
        estimator, top = nfbpd.channel_estimator(SMALL, lossless=True), gr.top_block()
        readers = [Counting(0), Counting(0.004)]
        top.connect(source, estimator, readers[0])
        top.connect(estimator, readers[1])
        top.start()
        stack.callback(lambda: (source.finish(), top.stop(), top.wait()))
        (trial,) = frames(SMALL, 1)
        for frame in range(300):
            for message in slot_messages(trial.observations, frame):
                push.send(message)
        for count in (5, 40, 80):
            wait_for(lambda count=count: estimator.counters()["estimates"] >= count)
            top.lock()
            top.unlock()
        wait_for(lambda: estimator.counters()["used"] == 300 * 8)
        wait_for(lambda: all(each.frames[-1] == 299 for each in readers))
    assert readers[0].frames == readers[1].frames == list(range(300))


def test_a_failure_does_not_silence_a_flowgraph_that_starts_later():
    failing, later, sink = gr.top_block(), gr.top_block(), blocks.vector_sink_c(CHANNEL)
    later.connect(
        nfbpd.channel_emulator(SMALL, frames=3), nfbpd.channel_estimator(SMALL, lossless=True), sink
    )
    broken, slots = nfbpd.channel_estimator(SMALL), np.ones((8, SLOT))
    failing.connect(
        source_of(slots, SLOT, [slot_tag(0, slot=99)]), broken, blocks.null_sink(8 * CHANNEL)
    )
    run(failing)
    run(later)
    assert broken.error
    assert len(sink.tags()) == 3


def test_a_frame_of_only_blind_slots_is_skipped():
    combiner, top, sink = random_combiner(SMALL), gr.top_block(), blocks.vector_sink_c(CHANNEL)
    combiner[:4] = 0
    (trial,) = frames(SMALL, 1, combiner)
    slots = np.concatenate([trial.observations[:4], trial.observations])
    estimator = nfbpd.channel_estimator(SMALL, combiner, lossless=True)
    top.connect(source_of(slots, SLOT, [slot_tag(4, frame=1)]), estimator, sink)
    run(top)
    assert [info["frame"] for info in infos(sink)] == [1]
    assert {key: n for key in SKIPS if (n := estimator.counters()[key])} == {"too_few": 4}


def test_slots_that_come_a_frame_late_are_counted():
    top, sink = gr.top_block(), blocks.vector_sink_c(CHANNEL)
    emulator = nfbpd.channel_emulator(SMALL, frames=30, users=2, faults=LinkFaults(straggle=0.1))
    estimator = nfbpd.channel_estimator(SMALL, lossless=True, min_share=0)
    top.connect(emulator, estimator, sink)
    run(top)
    counts = estimator.counters()
    assert (counts["received"], counts["estimates"]) == (480, 60)
    assert counts["late"] == 480 - counts["used"]
    assert 25 < counts["late"] < 75


def test_calibrated_antennas_through_beamformer_probe_and_data():
    config, top = change(SMALL, calibration=np.exp(2j * np.angle(gaussian(0, 64)))), gr.top_block()
    emulator = nfbpd.channel_emulator(config, frames=4, snr_db=30, model=ChannelModel(2))
    former, probe = nfbpd.beamformer(config), nfbpd.beam_probe(config)
    applier, sink = nfbpd.apply_weights(config), blocks.vector_sink_c(48)
    top.connect(emulator, nfbpd.channel_estimator(config, lossless=True), former, probe)
    top.connect((emulator, 1), (probe, 1))
    top.connect((emulator, 1), nfbpd.data_emulator(config), applier, sink)
    top.connect(former, (applier, 1))
    run(top)
    assert probe.gain_db() > -0.1
    assert len(sink.data()) == 4 * 48
    assert db(np.mean(np.abs(np.array(sink.data()) ** 4 + 1) ** 2)) < -20  # QPSK's corners


def test_weights_of_a_user_who_does_not_exist_are_missed_aloud(caplog):
    top, applier = gr.top_block(), nfbpd.apply_weights(SMALL, user=3)
    top.connect(source_of(np.ones((2, CHANNEL)), CHANNEL), applier, blocks.null_sink(8 * 48))
    top.connect(source_of(np.ones((2, CHANNEL)), CHANNEL), (applier, 1))
    run(top)
    assert applier.unweighted == 2
    assert caplog.text.count("none for user 3, and gives zeros; other users seen: 0") == 1


def test_the_nmse_probe_leaves_out_zeros():
    top, probe, truth = gr.top_block(), nfbpd.nmse_probe(SMALL), np.ones((2, 48, 64))
    truth[0] = truth[1, :5] = 0
    top.connect(source_of(np.full((2, CHANNEL), 1.1), CHANNEL), probe)
    top.connect(source_of(truth, CHANNEL), (probe, 1))
    run(top)
    assert (probe.frames, probe.not_judged) == (1, 1)
    assert probe.nmse_db() == pytest.approx(-20, abs=0.01)


def test_garbage_alone_lets_the_receiver_go_idle():
    with receiver("--idle-s", 0.3, *SMALL_FLAGS) as link:
        link.send([b"garbage"] * 3)
        assert link.receiver.wait() == 0
        assert link.receiver.counters()["malformed"] == 3


def test_frames_that_never_came_are_counted_and_not_waited_for():
    (trial,) = frames(SMALL, 1)
    with receiver("--frames", 10, *SMALL_FLAGS) as link:
        for frame in (0, 1, 5, 9):
            link.send(slot_messages(trial.observations, frame))
            link.receive()
        assert link.receiver.wait() == 0
        assert link.receiver.counters()["missing_frames"] == 6
        assert "6 never came" in link.receiver.log[-1]


def test_a_live_ipc_address_is_not_stolen_and_a_stale_one_is_reused(tmp_path):
    endpoint = Endpoint(f"ipc://{tmp_path}/a", bind=True)
    first = Sender(endpoint, 100, 1)
    with pytest.raises(ValueError, match="already in use"):
        Sender(endpoint, 100, 1)
    first.close()
    Sender(endpoint, 100, 1).close()


def test_localhost_binds():
    sender = Sender(Endpoint("tcp://localhost:*", bind=True), 100, 1)
    sender.close()
    assert sender.address.startswith("tcp://127.0.0.1:")


def test_unread_notices_of_the_connection_do_not_block_closing(tmp_path):
    listener = Listener(Endpoint(f"ipc://{tmp_path}/a", bind=False, lossless=True), 100, 1)
    listener._socket.reconnect_ivl = 1
    for name in range(20):  # each retries by the millisecond, where one would take minutes
        listener._socket.connect(f"ipc://{tmp_path}/{name}")
    time.sleep(1)
    closing = threading.Thread(target=listener.close, daemon=True)
    closing.start()
    closing.join(10)
    assert not closing.is_alive()


def test_a_connection_that_vanishes_without_a_goodbye_is_made_again():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(10)
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        listener = Listener(Endpoint(address, bind=False), 100, 1)
        with contextlib.closing(listener), server.accept()[0] as first:
            first.recv(64)
            try:
                first.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)  # closing is then silent
            except PermissionError:
                assert listener._socket.tcp_keepalive == 1
                return
            first.close()
            server.accept()[0].close()
