"""The IQ blocks, beside GNU Radio's own, and the commands that close the loop."""

import contextlib
import json
import re
import threading
import time

import numpy as np
import peer
import pmt
import pytest
import zmq
from bench_radio import LINK, LINK_FLAGS, Bench
from gnuradio import blocks, channels, digital, fft, gr, nfbpd
from helpers import SMALL, SMALL_FLAGS, change, db, frames, run_nfbpd
from test_blocks import infos, run

from nfbpd_core import Estimate, nmse, read_beams
from nfbpd_core.iq.waveform import Waveform
from nfbpd_core.metrics import aligned


def test_a_stock_transmitter_through_the_stock_channel_model():
    """Each of four antennas has its own chain, so no switch is needed."""
    sizes = {"num_antennas": 4, "num_slots": 4, "data_symbols": 21, "guard_subcarriers": 10}
    config = change(LINK, **sizes, combiner_layout="digital", modulation="16qam")
    wave, taps = Waveform(config), np.zeros((4, 7), complex)
    taps[:, 0], taps[:, 6] = np.exp(1j * np.arange(4)), 0.4 * np.exp(-2j * np.arange(4))
    payload = np.random.default_rng(0).bytes(wave.payload_bytes)
    top, receiver = gr.top_block(), nfbpd.iq_receiver(config)
    prefixer = digital.ofdm_cyclic_prefixer(64, 80, 0, "")
    top.connect(
        blocks.vector_source_c(np.tile(wave.grid(0, payload).ravel() / 8, 8), False, 64),
        fft.fft_vcc(64, False, [], True),
        prefixer,
    )
    for chain, own in enumerate(taps):
        model = channels.channel_model(0.02, 0.3 / 64, 1 + 20e-6, own, chain + 1)
        top.connect(prefixer, model, blocks.skiphead(8, 700), (receiver, chain))
    estimates, data = blocks.vector_sink_c(64 * 4), blocks.vector_sink_b()
    equaliser = nfbpd.data_equaliser(config)
    top.connect(receiver, nfbpd.channel_estimator(config, lossless=True), estimates)
    top.connect((receiver, 1), equaliser, blocks.null_sink(8))
    top.connect((equaliser, 1), data)
    run(top)
    count = receiver.counters()["frames"]
    assert count >= 6
    assert bytes(data.data()) == payload * count
    assert max(info["evm_db"] for info in infos(data)) < -25
    truth = np.fft.fftshift(np.fft.fft(taps, 64), axes=1).T[10:-10]
    for each in np.reshape(estimates.data(), (count, 64, 4))[:, 10:-10]:
        assert db(nmse(aligned(each, truth, np.arange(44)), truth)) < -30


def test_the_block_follows_uhds_rx_time():
    length, top, receiver = Waveform(LINK).num_samples, gr.top_block(), nfbpd.iq_receiver(LINK)
    capture, gap = Bench(LINK).frames(9), (2 * length + 600, 5 * length + 600)
    times = [(0, 0.0), (gap[0], gap[1] / LINK.bandwidth_hz)]
    values = [(at, pmt.make_tuple(pmt.from_uint64(0), pmt.from_double(s))) for at, s in times]
    tags = [gr.tag_utils.python_to_tag((at, pmt.intern("rx_time"), v)) for at, v in values]
    for chain, own in enumerate(np.delete(capture, slice(*gap), axis=0).T):
        top.connect(blocks.vector_source_c(own, False, 1, tags), (receiver, chain))
    top.connect(receiver, slots := blocks.vector_sink_c(64 * 4))
    run(top)
    assert [info["frame"] for info in infos(slots)] == [0, 1, 6, 7, 8]


@pytest.mark.parametrize("has_another_reader", [False, True])
def test_frames_are_skipped_only_for_a_live_estimator_that_is_behind(has_another_reader):
    top, receiver, gate = gr.top_block(), nfbpd.iq_receiver(LINK), threading.Event()
    length = Waveform(LINK).num_samples

    class Stalled(nfbpd.channel_estimator):
        def estimator_factory(self):
            return lambda: self

        def estimate(self, observations, present):
            gate.wait(60)
            return Estimate(np.zeros(LINK.channel_shape, np.complex64))

    for chain, own in enumerate(Bench(LINK).frames(3, snr_db=20)[length : 2 * length].T):
        source = blocks.vector_source_c(own, True)
        top.connect(source, blocks.head(8, 500 * length), (receiver, chain))
    top.connect(receiver, Stalled(LINK), blocks.null_sink(8 * 64 * 64))
    if has_another_reader:
        top.connect(receiver, nfbpd.channel_estimator(LINK, method="ls", lossless=True))
    top.start()
    while receiver.counters()["samples"] < 500 * length and not receiver.error:
        time.sleep(0.01)
    gate.set()
    top.wait()
    counts = receiver.counters()
    assert (counts["locks"], counts["broken_frames"], counts["missed_frames"]) == (1, 0, 0)
    assert counts["frames"] + counts["skipped_frames"] >= 499
    assert counts["skipped_frames"] == 0 if has_another_reader else counts["skipped_frames"] > 300


def test_a_lossless_estimator_gets_every_frame_after_a_gap():
    receiver, length = nfbpd.iq_receiver(LINK), Waveform(LINK).num_samples
    top, estimator = gr.top_block(), nfbpd.channel_estimator(LINK, method="ls", lossless=True)
    times = []
    for at, lost in ((0, 0), (20, 3)):
        seconds = pmt.from_double((at + lost) * length / LINK.bandwidth_hz)
        tag = at * length, pmt.intern("rx_time"), pmt.make_tuple(pmt.from_uint64(0), seconds)
        times.append(gr.tag_utils.python_to_tag((*tag, pmt.PMT_F)))
    for chain, own in enumerate(Bench(LINK).frames(3, snr_db=20)[length : 2 * length].T):
        top.connect(blocks.vector_source_c(np.tile(own, 200), tags=times), (receiver, chain))
    top.connect(receiver, estimator, blocks.null_sink(8 * 64 * 64))
    top.run()
    assert (receiver.counters()["gaps"], receiver.counters()["skipped_frames"]) == (1, 0)
    assert estimator.counters()["estimates"] >= 198


def test_receive_sends_beams():
    flags = "--num-users", 2, "--beams", peer.ANY_PORT, "--shifter-bits", 4, "--delay-lines", 8
    with peer.receiver(*SMALL_FLAGS, *flags) as link, contextlib.ExitStack() as stack:
        (socket := peer.open_socket(stack, zmq.SUB)).subscribe(b"")
        peer.join(socket, re.search(r"beams to (\S+)", "".join(link.receiver.log))[1])
        trials = frames(SMALL, 2, users=2)
        for each in trials:
            link.send(peer.slot_messages(each.observations, 5, user=each.user))
        message = socket.recv()
    beams = read_beams(SMALL, message)
    assert (peer.parse(message)[0].frame, beams.users, beams.bits) == (5, (0, 1), 4)
    assert beams.delays_s.shape == (4, 8)
    through = np.einsum("kmn,jmn->kjm", beams.weights(SMALL).conj(), [t.channel for t in trials])
    powers = np.mean(abs(through) ** 2, axis=2)
    assert powers.diagonal().min() > 100 * powers[[0, 1], [1, 0]].max()


def test_four_users_send_a_file_round_the_loop(tmp_path):
    (tmp_path / "sent").write_bytes(data := np.random.default_rng(0).bytes(40_001))
    flags = *LINK_FLAGS, "--modulation", "16qam", "--snr-db", 20
    files = "--file", tmp_path / "sent", "-o", tmp_path / "back"
    status, output = run_nfbpd("demo", "--link", *flags, *files, "--overflow", 0.05)
    assert status == 0, output
    assert (tmp_path / "back").read_bytes() == data
    levels = [float(each) for each in re.findall(r"EVM (\S+) dB", output)]
    assert (len(levels), np.median(levels) < -18, "Mbit/s" in output) == (4, True, True), output


def test_hil_plays_samples(nfbpd, tmp_path):
    flags = "--users", 2, "--frames", 4, "--max-nmse-db", -20, "--report", tmp_path / "r.json"
    status, output = nfbpd("hil", "--iq", *LINK_FLAGS, *flags)
    assert status == 0, output
    assert json.loads((tmp_path / "r.json").read_text())["frames_received"] == 8
