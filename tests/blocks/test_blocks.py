"""The blocks, in real flowgraphs. A missing GNU Radio is a failure."""

import gc
import threading
import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, nfbpd
from helpers import MOVING, SMALL, change, db, frames, gaussian
from own_estimator import Ridge
from peer import ANY_PORT, FATES

from nfbpd_core import ChannelModel, LinkFaults, Recording, SystemConfig, make_estimator, nmse
from nfbpd_core.stream.status import SKIPS

SLOT, CHANNEL = 48 * 4, 48 * 64


def run(top, until=None):
    top.start()
    waiter, deadline = threading.Thread(target=top.wait, daemon=True), time.monotonic() + 120
    waiter.start()
    while waiter.is_alive() and not (until and until()) and time.monotonic() < deadline:
        waiter.join(0.01)
    top.stop()
    waiter.join(30)
    assert time.monotonic() < deadline, "the flowgraph hung"
    assert not waiter.is_alive()


def source_of(array, length, tags=()):
    return blocks.vector_source_c(np.ravel(array), False, length, tags)


def infos(sink):
    return [pmt.to_python(tag.value) for tag in sink.tags()]


def slot_tag(offset, **fields):
    return gr.tag_utils.python_to_tag((offset, pmt.intern("slot_info"), pmt.to_pmt(fields)))


@pytest.mark.parametrize("config", [SMALL, SystemConfig(8, 1, 1, 6)], ids=["small", "length 1"])
def test_a_stock_file_source_feeds_the_estimator(tmp_path, config):
    trials, (slots, count, chains) = frames(config, 5), config.frame_shape
    np.array([each.observations for each in trials]).tofile(tmp_path / "slots")
    top, sink, messages = (
        gr.top_block(),
        blocks.vector_sink_c(count * config.num_antennas),
        blocks.message_debug(),
    )
    estimator = nfbpd.channel_estimator(config, track=False, lossless=True)
    top.connect(blocks.file_source(8 * count * chains, str(tmp_path / "slots")), estimator, sink)
    top.msg_connect(estimator, "info", messages, "store")
    run(top)
    expected = [
        make_estimator("bpd-refined", config).estimate(each.observations) for each in trials
    ]
    assert np.array_equal(sink.data(), np.ravel([each.channel for each in expected]))
    assert [(tag.offset, str(tag.key)) for tag in sink.tags()] == [
        (i, "frame_info") for i in range(5)
    ]
    assert [(info["frame"], info["slots_used"]) for info in infos(sink)] == [
        (i, slots) for i in range(5)
    ]
    first = pmt.to_python(messages.get_message(0))
    assert list(first["paths"]["angle_rad"]) == [path.angle_rad for path in expected[0].paths]
    np.testing.assert_equal(first["noise_variance"], expected[0].noise_variance)


def test_untagged_items_count_on_and_a_last_partial_frame_comes_out():
    slots = np.concatenate([each.observations for each in frames(SMALL, 4)])[3:-2]
    tags = [slot_tag(0, user=5, frame=70, slot=3), slot_tag(13, user=2, frame=9, slot=0)]
    top, sink = gr.top_block(), blocks.vector_sink_c(CHANNEL)
    top.connect(
        source_of(slots, SLOT, tags),
        nfbpd.channel_estimator(SMALL, timeout_s=0.1, lossless=True),
        sink,
    )
    run(top)
    got = sorted((info["user"], info["frame"], info["slots_used"]) for info in infos(sink))
    assert got == [(2, 9, 8), (2, 10, 6), (5, 70, 5), (5, 71, 8)]


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_four_users_through_both_links_and_zero_forcing(tmp_path, transport):
    def link(kind, name):
        address = ANY_PORT if transport == "tcp" else f"ipc://{tmp_path}/{name}"
        sink = getattr(nfbpd, f"zmq_{kind}_sink")(SMALL, address, lossless=True)
        return sink, getattr(nfbpd, f"zmq_{kind}_source")(SMALL, sink.address, lossless=True)

    top = gr.top_block()
    emulator = nfbpd.channel_emulator(SMALL, users=4, frames=40, model=MOVING, snr_db=15)
    (slots_out, slots_in), (estimates_out, estimates_in) = link("slot", "s"), link("estimate", "e")
    error, beam, weights = (
        nfbpd.nmse_probe(SMALL),
        nfbpd.beam_probe(SMALL),
        blocks.vector_sink_c(CHANNEL),
    )
    beamformer = nfbpd.beamformer(SMALL, mode="zero-forcing", users=4, timeout_s=30)
    top.connect(emulator, slots_out)
    top.connect(slots_in, nfbpd.channel_estimator(SMALL, lossless=True), estimates_out)
    top.connect(estimates_in, beamformer, beam)
    top.connect(estimates_in, error)
    top.connect(beamformer, weights)
    top.connect((emulator, 1), (error, 1))
    top.connect((emulator, 1), (beam, 1))
    run(top, lambda: error.frames == beam.frames == len(weights.tags()) == 160)
    assert error.nmse_db() < -28
    ours, perfect = beam.spectral_efficiency()
    assert 0.98 * perfect < ours < perfect
    assert all(list(info["users"]) == [0, 1, 2, 3] for info in infos(weights))
    assert all(len(info["paths"]["power"]) for info in infos(weights))


def test_a_missing_user_does_not_stall_the_beamformer():
    top, sink = gr.top_block(), blocks.vector_sink_c(CHANNEL)
    emulator = nfbpd.channel_emulator(SMALL, users=3, frames=20)
    top.connect(emulator, blocks.null_sink(8 * SLOT))
    top.connect((emulator, 1), nfbpd.beamformer(SMALL, mode="mmse", users=4), sink)
    run(top)
    assert [(info["frame"], info["user"]) for info in infos(sink)] == list(np.ndindex(20, 3))


def test_a_bad_network_costs_slots_and_nothing_else():
    faults = LinkFaults(loss=0.15, duplicate=0.2, reorder=0.3, corrupt=0.05)
    top, probe = gr.top_block(), nfbpd.nmse_probe(SMALL)
    emulator = nfbpd.channel_emulator(
        SMALL, users=2, frames=60, faults=faults, model=MOVING, snr_db=15
    )
    estimator = nfbpd.channel_estimator(SMALL, lossless=True)
    top.connect(emulator, estimator, probe)
    top.connect((emulator, 1), (probe, 1))
    run(top)
    counts = estimator.counters()
    assert counts["received"] == counts["used"] + sum(counts[each] for each in SKIPS)
    assert min(counts["partial_estimates"], counts["duplicate"], counts["not_finite"]) > 10
    assert probe.frames == counts["estimates"] > 110
    assert probe.nmse_db() < -27


def test_weights_recover_two_users_data():
    top, sink = gr.top_block(), blocks.vector_sink_c(48)
    emulator = nfbpd.channel_emulator(SMALL, users=2, frames=30, snr_db=20)
    apply = nfbpd.apply_weights(SMALL, user=1)
    beamformer = nfbpd.beamformer(SMALL, mode="zero-forcing", users=2, timeout_s=30)
    estimator = nfbpd.channel_estimator(SMALL, lossless=True)
    estimator.prepare()
    top.connect(emulator, estimator, beamformer, (apply, 1))
    top.connect((emulator, 1), nfbpd.data_emulator(SMALL, users=2), apply, sink)
    run(top)
    symbols = np.array(sink.data())
    assert len(symbols) == 30 * 48
    assert db(nmse(symbols, (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / 2**0.5)) < -25


def test_precoding_untagged_symbols_uses_the_newest_weights():
    weights, symbols = gaussian(0, 48, 64), gaussian(1, 200, 48)
    top, sink = gr.top_block(), blocks.vector_sink_c(CHANNEL)
    apply = nfbpd.apply_weights(SMALL, direction="precode")
    top.connect(source_of(symbols, 48), apply, sink)
    top.connect(source_of(weights, CHANNEL), (apply, 1))
    run(top)
    assert np.allclose(sink.data(), np.ravel(weights.conj() * symbols[:, :, None]), atol=1e-5)


def test_snr_and_method_change_while_running():
    top, sink = gr.top_block(), blocks.vector_sink_c(CHANNEL)
    emulator = nfbpd.channel_emulator(SMALL, rate_hz=100, snr_db=0)
    estimator = nfbpd.channel_estimator(SMALL)
    top.connect(emulator, estimator, sink)
    steps = [
        (lambda info: len(info["paths"]["power"]), lambda: emulator.set_snr_db(30)),
        (lambda info: info["noise_variance"] < 0.002, lambda: estimator.set_method("ls")),
        (lambda info: not len(info["paths"]["power"]), lambda: None),
    ]

    def done():
        if sink.tags() and steps[0][0](infos(sink)[-1]):
            steps.pop(0)[1]()
        return not steps

    run(top, done)
    assert infos(sink)[0]["noise_variance"] == pytest.approx(1, rel=0.2)


def test_live_mode_stays_fresh_behind_a_stalled_consumer():
    class Stalled(gr.sync_block):
        def __init__(self):
            super().__init__("stalled", [(np.complex64, CHANNEL)], None)
            self.frames = []

        def work(self, inputs, outputs):
            deadline = time.monotonic() + 60
            while source.counters()["received"] < 300 * 8 and time.monotonic() < deadline:
                time.sleep(0.01)
            tags = self.get_tags_in_window(0, 0, len(inputs[0]))
            self.frames += [pmt.to_python(tag.value)["frame"] for tag in tags]
            return len(inputs[0])

    top, stalled, sink = gr.top_block(), Stalled(), nfbpd.zmq_slot_sink(SMALL, ANY_PORT)
    source, estimator = nfbpd.zmq_slot_source(SMALL, sink.address), nfbpd.channel_estimator(SMALL)
    top.connect(nfbpd.channel_emulator(SMALL, frames=300, rate_hz=300, model=MOVING), sink)
    top.connect(source, estimator, stalled)
    run(top, lambda: stalled.frames[-1:] == [299])
    assert stalled.frames == sorted(stalled.frames)
    dropped = source.counters()["dropped_frames"] + estimator.counters()["dropped_frames"]
    assert 250 < dropped == 300 - len(stalled.frames)
    assert estimator.counters()["partial_estimates"] == 0


@pytest.mark.parametrize("where", ["start", "work"])
def test_a_failure_ends_the_whole_flowgraph(where, caplog):
    class Broken(nfbpd.channel_estimator):
        def estimator_factory(self):
            return 1 / 0 if where == "start" else lambda: self

        def estimate(self, observations, present):
            return 1 / 0

    top, broken, sink = gr.top_block(), Broken(SMALL), nfbpd.zmq_slot_sink(SMALL, ANY_PORT)
    top.connect(nfbpd.channel_emulator(SMALL, rate_hz=50), sink)
    top.connect(nfbpd.zmq_slot_source(SMALL, sink.address), broken, blocks.null_sink(8 * CHANNEL))
    run(top)
    assert isinstance(broken.error, ZeroDivisionError)
    assert "Channel Estimator failed" in caplog.text


def test_a_flowgraph_restarts_and_outlives_its_python_names():
    top, probe, sink = (
        gr.top_block(),
        blocks.vector_sink_c(CHANNEL),
        nfbpd.zmq_slot_sink(SMALL, ANY_PORT),
    )
    top.connect(nfbpd.channel_emulator(SMALL, rate_hz=100, model=ChannelModel(2)), sink)
    top.connect(nfbpd.zmq_slot_source(SMALL, sink.address), nfbpd.channel_estimator(SMALL), probe)
    del sink
    gc.collect()
    for count in (5, 30):
        run(top, lambda count=count: len(probe.tags()) >= count)
    assert len(probe.tags()) >= 30


@pytest.mark.parametrize(
    ("block", "keywords", "message"),
    [
        ("channel_estimator", {"method": "omp"}, "method"),
        ("channel_estimator", {"min_share": 2}, "min_share"),
        ("channel_estimator", {"combiner": np.ones((3, 3))}, "combiner"),
        ("channel_estimator", {"config": 256}, "SystemConfig"),
        ("channel_emulator", {"rate_hz": -1}, "rate_hz"),
        ("channel_emulator", {"trace": "none.npy"}, "No such file"),
        (
            "channel_emulator",
            {"config": change(SMALL, num_antennas=8), "trace": np.ones((48, 64))},
            "48 x 64",
        ),
        ("zmq_slot_source", {"address": "localhost:5555"}, "tcp://"),
        ("zmq_slot_source", {"users": [1], "lossless": True}, "cannot select users"),
        ("zmq_estimate_sink", {"curve_key": "none.key"}, "CURVE key"),
        ("beamformer", {"mode": "zero forcing"}, "did you mean"),
        ("apply_weights", {"direction": "up"}, "direction"),
    ],
)
def test_bad_parameters_are_refused_at_construction(block, keywords, message):
    with pytest.raises(ValueError, match=message):
        getattr(nfbpd, block)(**{"config": SMALL} | keywords)


def test_blocks_that_never_ran_can_be_collected(tmp_path):
    address = nfbpd.zmq_slot_source(SMALL, ANY_PORT, bind=True).address
    gc.collect()
    assert nfbpd.zmq_slot_sink(SMALL, address).address == address


def test_an_address_in_use_or_on_a_file_is_refused(tmp_path):
    first = nfbpd.zmq_slot_sink(SMALL, ANY_PORT)
    with pytest.raises(ValueError, match="in use"):
        nfbpd.zmq_slot_sink(SMALL, first.address)
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(ValueError, match="exists"):
        nfbpd.zmq_slot_sink(SMALL, f"ipc://{tmp_path}/notes")
    assert (tmp_path / "notes").read_text() == "kept"


def test_a_tag_without_elevations_keeps_its_paths():
    config = change(SMALL, array_shape=(4, 16))
    path = {"angle_rad": [0.4], "distance_m": [9.0], "power": [1.0], "delay_s": [1e-9]}
    info = pmt.to_pmt({"paths": {key: np.array(value) for key, value in path.items()}})
    tag = gr.tag_utils.python_to_tag((0, pmt.intern("frame_info"), info))
    top, sink = gr.top_block(), blocks.vector_sink_c(CHANNEL)
    source = source_of(gaussian(0, 48, 64), CHANNEL, [tag])
    top.connect(source, nfbpd.beamformer(config, mode="phase-only"), sink)
    run(top)
    (paths,) = (each["paths"] for each in infos(sink))
    assert list(paths["angle_rad"]) == [0.4]
    assert np.isnan(paths["elevation_rad"]).all()
    assert np.isfinite(sink.data()).all()


@pytest.mark.parametrize("lost", [0, 2])
def test_the_info_port_alone(lost):
    """With slots lost, only a timeout ends the last frame."""
    slots = np.concatenate([each.observations for each in frames(SMALL, 9)])
    top, messages = gr.top_block(), blocks.message_debug()
    estimator = nfbpd.channel_estimator(SMALL, lossless=True, timeout_s=0.2)
    top.connect(source_of(slots[: len(slots) - lost], SLOT), estimator)
    top.msg_connect(estimator, "info", messages, "store")
    run(top)
    found = [pmt.to_python(messages.get_message(i)) for i in range(messages.num_messages())]
    assert [info["frame"] for info in found] == list(range(9))
    assert found[-1]["slots_used"] == 8 - lost
    assert np.median([info["predicted_nmse_db"] for info in found]) < -20


def test_counters_have_the_commands_names_and_the_older_ones():
    emulator = nfbpd.channel_emulator(
        SMALL, frames=6, faults=LinkFaults(corrupt=0.2, duplicate=0.2)
    )
    sink = nfbpd.zmq_slot_sink(SMALL, ANY_PORT, lossless=True)
    source = nfbpd.zmq_slot_source(SMALL, sink.address, lossless=True, idle_s=0.5)
    top, estimator = gr.top_block(), nfbpd.channel_estimator(SMALL, lossless=True)
    top.connect(emulator, sink)
    top.connect(source, estimator, blocks.null_sink(8 * CHANNEL))
    run(top)
    counts = estimator.counters(source)
    assert sum(counts[fate] for fate in FATES.split()) == counts["received"] > 48
    assert counts["partial_estimates"] > 0
    assert {"malformed", "malformed_by_reason", "pending"} < set(source.counters())


def test_tracks_and_errors_pass_through_tags_the_wire_and_a_recording(tmp_path):
    config = change(SMALL, array_shape=(8, 8))
    slots = [each.observations for each in frames(config, 3, model=MOVING, snr_db=20)]
    estimator = make_estimator("bpd-refined", config, track=True)
    expected = [estimator.estimate(each).paths for each in slots]
    sink = nfbpd.zmq_estimate_sink(config, ANY_PORT, lossless=True)
    source, tagged = (
        nfbpd.zmq_estimate_source(config, sink.address, lossless=True),
        blocks.vector_sink_c(CHANNEL),
    )
    stock = blocks.copy(8 * CHANNEL)  # behind it, only the tag itself is left to read
    top, recorder = gr.top_block(), nfbpd.estimate_recorder(config, str(tmp_path / "r"))
    top.connect(source_of(slots, SLOT), nfbpd.channel_estimator(config, lossless=True), stock, sink)
    top.connect(source, tagged)
    top.connect(source, recorder)
    run(top, lambda: recorder.nitems_read(0) == len(tagged.tags()) == 3)
    recorded = [each.estimate.paths for each in Recording(tmp_path / "r.sigmf-meta").results()]
    assert recorded == expected
    table = infos(tagged)[-1]["paths"]
    assert list(table["track_id"]) == [path.track_id for path in expected[-1]]
    assert tuple(table["distance_range_m"][0]) == expected[-1][0].distance_range_m
    assert 0 < table["elevation_sd_rad"][0] < 0.01


def test_a_class_from_a_sweep_runs_in_an_overridden_factory():
    class Mine(nfbpd.channel_estimator):
        def estimator_factory(self):
            return lambda: Ridge(self.config, self.combiner)

    (trial,), top, sink = frames(SMALL, 1), gr.top_block(), blocks.vector_sink_c(CHANNEL)
    top.connect(source_of(trial.observations, SLOT), block := Mine(SMALL, lossless=True), sink)
    run(top)
    expected = Ridge(SMALL, block.combiner).estimate(trial.observations)
    np.testing.assert_allclose(sink.data(), expected.ravel(), atol=1e-5)
