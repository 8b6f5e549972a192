"""Free timing and the array's switch, in flowgraphs and in the commands that stream."""

import contextlib
import json
import re
import time

import numpy as np
import peer
import pmt
import pytest
import zmq
from chance import in_most_scenes
from gnuradio import blocks, channels, gr, nfbpd
from helpers import change, db
from mock_usrp import MockUsrp
from panel import FREE, PANEL, Lab, beam_table
from test_blocks import infos, run

from nfbpd_core import RadioFaults, nmse, random_combiner
from nfbpd_core.files.config_file import config_to_toml
from nfbpd_core.metrics import aligned
from nfbpd_core.model.combiner_set import CombinerSet
from nfbpd_core.stream.link_wire import encode_samples

SLOW = change(FREE, bandwidth_hz=1.92e6, dwell_samples=7680)


def test_two_free_users_through_the_stock_channel_model():
    """Each of four antennas has its own chain, so no switch is needed."""
    sizes = {"num_antennas": 4, "array_shape": None, "num_slots": 4, "num_users": 2}
    config = change(
        FREE, **sizes, combiner_layout="digital", dwell_samples=600, guard_subcarriers=20
    )
    taps = np.zeros((2, 4, 5), complex)
    taps[..., 0], taps[..., 4] = np.exp(1j * np.outer([1, -2], range(4))), 0.4
    top, receiver, sums = (
        gr.top_block(),
        nfbpd.iq_receiver(config),
        [blocks.add_cc() for _ in range(4)],
    )
    for user, (offset, ppm) in enumerate([(1.7, 9), (-0.6, -4)]):
        sender = nfbpd.iq_transmitter(config, user=user, frames=9)
        for chain, total in enumerate(sums):
            model = channels.channel_model(
                0.02, offset / 128, 1 + 1e-6 * ppm, taps[user, chain], chain + 1
            )
            top.connect(sender, model, blocks.skiphead(8, 77 * user), (total, user))
    for chain, total in enumerate(sums):
        top.connect(total, (receiver, chain))
    estimates = blocks.vector_sink_c(128 * 4)
    top.connect(receiver, nfbpd.channel_estimator(config, lossless=True), estimates)
    top.msg_connect(receiver, "iq", states := blocks.message_debug(), "store")
    run(top)
    last = {info["user"]: info["iq"] for info in infos(estimates)}
    offsets = [last[user]["frequency_offset_hz"] * 128 / config.bandwidth_hz for user in (0, 1)]
    assert (offsets, last[0]["locked"]) == (pytest.approx([1.7, -0.6], abs=0.02), 1)
    assert {"user", "locked", "locks"} <= pmt.to_python(states.get_message(0)).keys()
    found = np.reshape(estimates.data(), (-1, 128, 4))[:, 20:-20]
    truths = np.fft.fftshift(np.fft.fft(taps, 128), axes=2).transpose(0, 2, 1)[:, 20:-20]
    for channel, info in zip(found, infos(estimates), strict=True):
        truth = truths[info["user"]]
        assert db(nmse(aligned(channel, truth, np.arange(88)), truth)) < -30
    assert len(found) >= 14


@pytest.mark.parametrize("has_table", [False, True])
def test_the_drivers_commands_suit_a_b210(has_table):
    table = {"num_rf_chains": 1, "num_slots": 8, "beam_table": beam_table()} if has_table else {}
    config = change(SLOW, switch_start_sample=1000, **table)
    top, usrp = gr.top_block(), MockUsrp(1.92e6, 12.25, 200, ahead=5000)
    usrp.reader = driver = nfbpd.switch_driver(config, mask=0xFC)
    usrp.set_blkd_input_timer_value(1)
    top.connect(usrp, driver)
    top.msg_connect(driver, "command", usrp, "command")
    run(top)
    assert not usrp.faults
    samples, values = np.array(usrp.writes).T
    slots, rest = np.divmod(samples - 1000, 7680)
    assert (len(slots) > 24, set(np.diff(slots)), set(rest)) == (True, {1}, {0})
    beams = np.abs(random_combiner(config)[:, 0] @ beam_table().conj().T).argmax(axis=1)
    assert list(values >> 2) == list(beams[slots % 8] if has_table else slots % 16)
    assert not has_table or sorted(beams) == list(range(0, 64, 8))
    assert driver.counters()["late"] + driver.counters()["skipped"] == 0


def test_the_mock_refuses_a_deeper_queue():
    top, usrp = gr.top_block(), MockUsrp(1.92e6, 1, 20, ahead=100)
    usrp.reader = driver = nfbpd.switch_driver(SLOW, queue_depth=3)
    usrp.set_blkd_input_timer_value(1)
    top.connect(usrp, driver)
    top.msg_connect(driver, "command", usrp, "command")
    run(top)
    assert "the queue is full" in usrp.faults[0]


@pytest.mark.parametrize(
    ("config", "keywords", "words"),
    [(FREE, {}, "must last 61440"), (SLOW, {"mask": 0x7}, "need 4 pins")],
)
def test_the_driver_says_what_would_do(config, keywords, words):
    with pytest.raises(ValueError, match=words):
        nfbpd.switch_driver(config, **keywords)


def test_a_rate_that_is_not_the_configs_is_refused():
    top, receiver = gr.top_block(), nfbpd.iq_receiver(PANEL)
    tag = gr.tag_utils.python_to_tag((0, pmt.intern("rx_rate"), pmt.from_double(16e6)))
    for chain in range(4):
        top.connect(blocks.vector_source_c([0] * 999, False, 1, [tag]), (receiver, chain))
    top.connect(receiver, blocks.null_sink(8 * 128 * 4))
    run(top)
    assert "16000000 Hz, but bandwidth_hz is 15360000" in str(receiver.error)


@pytest.mark.parametrize("late", [90, 1500])
def test_an_array_that_follows_the_driver_comes_into_step(late):
    top, receiver = gr.top_block(), nfbpd.iq_receiver(PANEL)
    driver = nfbpd.switch_driver(PANEL, address=peer.ANY_PORT, queue_depth=0, first_sample=late)
    faults = RadioFaults(0.2, 15, switch_late=late)
    radio = nfbpd.emulated_radio(PANEL, snr_db=15, faults=faults, switch=driver.address)
    top.connect(sender := nfbpd.iq_transmitter(PANEL), radio, driver)
    for chain in range(4):
        top.connect((radio, chain), (receiver, chain))
    top.connect(receiver, blocks.null_sink(8 * 128 * 4))
    top.msg_connect(receiver, "timing", driver, "timing")
    top.start()
    deadline = time.monotonic() + 60
    while receiver.counters()["frames"] < 50 and time.monotonic() < deadline:
        time.sleep(0.02)
    counts = receiver.counters()
    sender.finish()
    top.stop()
    top.wait()
    assert (counts["frames"] >= 50, counts["out_of_step_frames"] > 0) == (True, True)
    assert abs(counts["switch_late_samples"]) < 12


@in_most_scenes
def test_receive_publishes_where_the_switch_should_be(tmp_path, seed):
    (tmp_path / "c.toml").write_text(config_to_toml(PANEL))
    lab, flags = (
        Lab(PANEL, seed),
        ("--iq", "--switch", peer.ANY_PORT, "--config", tmp_path / "c.toml"),
    )
    samples = np.resize(lab.shared([0], 2, late=100)[: lab.length], (4 * lab.length, 4))
    with peer.receiver(*flags) as link, contextlib.ExitStack() as stack:
        (socket := peer.open_socket(stack, zmq.SUB)).subscribe(b"")
        peer.join(socket, re.search(r"switching times to (\S+)", "".join(link.receiver.log))[1])
        told = {"late_samples": 0}
        for first in range(555, 400 * len(samples), len(samples)):
            link.send(list(encode_samples(1, first, samples)))
            if socket.poll(50) and (told := json.loads(socket.recv()[48:]))["late_samples"]:
                break
    assert told["late_samples"] == pytest.approx(98, abs=8)
    assert told["first_sample"] % lab.length == pytest.approx(2, abs=1)
    assert told["edges"][:3] == [0, 7 * 160, 8 * 160]


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        (
            {"num_users": 4, "dwell_samples": None},
            ("--linewidth-hz", 50, "--switch-late", 1234),
        ),
        (
            {"correct_slot_timing": True, "switch_start_sample": 9000, "swap_iq": True},
            ("--slot-jitter", 6),
        ),
        (
            {"timing": "shared", "dwell_samples": None, "settling_samples": 0, "num_users": 2},
            ("--crystal-ppm", 8.2, 7.7),
        ),
    ],
    ids=["four free users", "jitter and swapped", "two oscillators"],
)
@in_most_scenes
def test_hil_plays_a_labs_conditions(nfbpd, tmp_path, keys, flags, seed):
    (tmp_path / "c.toml").write_text(config_to_toml(change(FREE, **keys)))
    common = "--config", tmp_path / "c.toml", "--frames", 5, "--snr-db", 15, "--paths", 3
    status, output = nfbpd("hil", "--iq", *common, *flags, "--seed", seed, "--max-nmse-db", -33)
    assert status == 0, output


def test_receive_counts_frames_that_never_came_and_names_clipping(tmp_path):
    (tmp_path / "c.toml").write_text(config_to_toml(PANEL))
    lab = Lab(PANEL)
    samples = lab.shared([0], 13)[lab.length - 555 :]
    parts = samples.view(np.float32)
    parts[:] = parts.clip(*np.quantile(parts, [0.01, 0.99]))
    with peer.receiver(
        "--iq", "--config", tmp_path / "c.toml", "--lossless", "--frames", 24
    ) as link:
        for first in (0, 112 * lab.length):
            link.send(list(encode_samples(1, first, samples)))
        link.receiver.expect("clip at full scale")
        link.receiver.expect("100 never came")


def test_the_driver_sets_a_cycles_beams_and_says_when():
    table = {"num_rf_chains": 1, "num_slots": 8, "beam_table": beam_table(), "combiner_cycle": 2}
    config, told = change(SLOW, switch_start_sample=1000, **table), blocks.message_debug()
    top, usrp = gr.top_block(), MockUsrp(1.92e6, 12.25, 200, ahead=5000)
    usrp.reader = driver = nfbpd.switch_driver(config, mask=0xFC)
    usrp.set_blkd_input_timer_value(1)
    top.connect(usrp, driver)
    top.msg_connect(driver, "command", usrp, "command")
    top.msg_connect(driver, "applied", told, "store")
    run(top)
    writes, receiver, cycle = dict(usrp.writes), nfbpd.iq_receiver(config), CombinerSet(config)
    assert told.num_messages() >= 3
    for index in range(told.num_messages() - 1):
        receiver.note_combiner(message := told.get_message(index))
        first = pmt.to_python(message)["first_sample"]
        weights = receiver._receiver.log.at(first).weights
        assert np.array_equal(weights, cycle.of_frame(index + 1).weights)
        beams = np.abs(weights[:, 0] @ beam_table().conj().T).argmax(axis=1)
        assert [writes[first + 7680 * slot] >> 2 for slot in range(8)] == beams.tolist()
