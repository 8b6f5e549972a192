"""SRS through the commands: samples, and what srsRAN and OpenAirInterface write."""

import contextlib
import csv
import json
import re
import struct

import nr
import numpy as np
import peer
import pytest
import zmq
from helpers import ROOT, db

from nfbpd_core import Recording, load_config
from nfbpd_core.files.config_file import config_to_toml

SYSTEM = "--config", "system.toml"


def write(config, path="system.toml"):
    with open(path, "w") as file:
        file.write(config_to_toml(config))
    return config


def worst_db(config, channels, estimates):
    estimates = np.reshape(estimates, (-1, *channels.shape))
    return db(
        max(
            nr.misfit(config, k, each[k], channels[k])
            for each in estimates
            for k in range(len(channels))
        )
    )


def test_estimate_takes_a_capture_through_a_cycle_of_combiners(nfbpd):
    config = write(nr.system({"ports": 2}, {"comb_offset": 1, "c_srs": 1}, combiner_cycle=2))
    made = nr.capture(config, 3, offsets=[0.1, 0.12])
    np.save("rx.npy", made.samples[9000:])
    status, text = nfbpd("estimate", "rx.npy", "--iq", *SYSTEM, "-o", "H.npy")
    assert status == 0, text
    assert "found 2 frames" in text
    assert "radio frame 0 begins at sample 370" in text
    assert worst_db(config, made.channels, np.load("H.npy")) < -34


def test_calibrate_learns_the_chains_and_refuses_hops(nfbpd):
    config, gains = write(nr.system({"symbols": 4})), np.exp(1j * np.array([0, 1.0, -2.0, 0.5]))
    files = [f"at{seed}.npy" for seed in range(5)]
    for seed, name in enumerate(files):
        np.save(name, nr.capture(config, 3, 25, seed=seed, sizes=[1]).samples * gains.astype("c8"))
    status, text = nfbpd("calibrate", *files, "--iq", *SYSTEM, "-o", "cal.json")
    assert status == 0, text
    found = np.array(load_config("system.toml", calibration="cal.json").chain_gains)
    np.testing.assert_allclose(found / found[0], gains, atol=0.03)
    np.save("hops.npy", nr.capture(write(nr.system({"b_srs": 1, "b_hop": 0}))).samples)
    assert (
        "without frequency hopping"
        in nfbpd("calibrate", "hops.npy", "--iq", *SYSTEM, "-o", "b.json")[1]
    )


def test_waveform_and_schedule_have_the_same_symbols(nfbpd):
    write(nr.system({"symbols": 2, "period_slots": 40, "period_offset": 3}, num_slots=4))
    assert nfbpd("waveform", *SYSTEM, "-o", "tx.npy")[0] == 0
    assert nfbpd("waveform", *SYSTEM, "--frames", 4, "-o", "long.npy")[0] == 0
    assert nfbpd("schedule", *SYSTEM, "-o", "times.csv")[0] == 0
    assert np.load("tx.npy").size == 2 * 76800
    is_scheduled = np.zeros(4 * 76800, bool)
    with open("times.csv") as file:
        rows = [each for each in csv.DictReader(file) if each["rf_chain"] == "0"]
    for row in rows:
        is_scheduled[int(row["first_sample"]) :][: int(row["samples"])] = True
    assert [each["slot"] for each in rows] == list("0123")
    np.testing.assert_array_equal(np.load("long.npy").ravel() != 0, is_scheduled)
    assert "only pilots" in nfbpd("waveform", *SYSTEM, "--data", "times.csv", "-o", "b.npy")[1]


def srsran_files(grids, first):
    """Only uplink slots are written, and a PRACH's values lie between them."""
    with open("grids.bin", "wb") as file, open("gnb.log", "w") as log:
        for slot in range(1, len(grids), 2):
            name = "{}.{}".format(*divmod((first + slot) % 20480, 20))
            for kind, values in (("PRACH", np.ones(139, "c8")), ("SYMBOL", grids[slot])):
                place = f"sector=0 offset={file.tell() // 8} size={values.size}"
                log.write(
                    f"2026-01-01T00:00:00.000000 [PHY     ] [I] [{name:>8}] RX_{kind}: {place}\n"
                )
                file.write(values.tobytes())


def test_srsran_s_grids_are_numbered_by_its_log(nfbpd):
    config = write(nr.system({"ports": 2, "symbols": 2, "period_slots": 2, "period_offset": 1}))
    made = nr.capture(config, 4)
    srsran_files(made.grids, 20470)
    flags = "estimate", "grids.bin", "--nr", "grids", *SYSTEM, "-o", "H.npy"
    assert "no multiple of an NR slot's" in nfbpd(*flags)[1]
    assert "phy_rx_symbols_port" in nfbpd(*flags, "--nr-log", "gnb.log", "--num-rf-chains", 2)[1]
    assert "no RX_SYMBOL line" in nfbpd(*flags, "--nr-log", "system.toml")[1]
    status, text = nfbpd(*flags, "--nr-log", "gnb.log")
    assert status == 0, text
    assert np.load("H.npy").shape == (4, 2, 256, 32)
    assert worst_db(config, made.channels, np.load("H.npy")) < -37


def test_grids_in_an_array_follow_each_other(nfbpd):
    config = write(nr.system({"hopping": "group", "b_srs": 1, "b_hop": 0}))
    made = nr.capture(config)
    np.save("grids.npy", made.grids)
    flags = "estimate", "grids.npy", "--nr", "grids", *SYSTEM, "-o", "H.npy"
    assert "no such SRS" in nfbpd(*flags, "--srs", "c_srs=4 sequence_id=77")[1]
    assert "NR slots x 2 x 14 x 240" in nfbpd(*flags, "--num-rf-chains", 2)[1]
    assert nfbpd(*flags)[0] == 0
    assert worst_db(config, made.channels, np.load("H.npy")) < -34


def oai_estimates(config, grids):
    """Least squares, smoothed over three pilots, in the FFT's order and in 16 bits."""
    sent = nr.grid(config, config.srs[0], 0)[0, 13]
    teeth = np.flatnonzero(sent)
    padded = np.pad(grids[:, :, 13, teeth] * sent[teeth].conj(), [(0, 0), (0, 0), (1, 1)], "edge")
    bins = np.zeros((*grids.shape[:2], config.num_subcarriers), complex)
    bins[..., teeth - len(sent) // 2] = (
        padded[..., :-2] + 2 * padded[..., 1:-1] + padded[..., 2:]
    ) / 4
    return np.rint(2000 * bins.view(float)).astype("<i2")


def test_openairinterface_s_estimates_of_one_chain_are_enough(nfbpd):
    config = write(nr.system(num_rf_chains=1, num_slots=48, combiner_bits=3))
    made = nr.capture(config, 3)
    oai_estimates(config, made.grids)[7:].tofile("chest.raw")
    status, text = nfbpd("estimate", "chest.raw", "--nr", "estimates", *SYSTEM, "-o", "H.npy")
    assert status == 0, text
    assert re.search(r"median SNR 1[456]\..*all fit well", text), text
    assert worst_db(config, made.channels, np.load("H.npy")) < -35


def test_receive_takes_numbered_grids_and_its_recording_replays(nfbpd, tmp_path):
    config = write(nr.system({}, {"comb_offset": 1, "c_srs": 2}, switch_start_sample=0))
    made, estimates = nr.capture(config, 3), {}
    flags = "--nr", "grids", "--lossless", "--bind-input", "--input", peer.ANY_PORT, "--json"
    with contextlib.ExitStack() as stack:
        receiver = stack.enter_context(
            peer.Command(
                "receive", *flags, "--output", peer.ANY_PORT, *SYSTEM, "--record-slots", "kept"
            )
        )
        source, sink = receiver.expect(r"grids from (\S+), estimates to (\S+)").groups()
        (sender := peer.open_socket(stack, zmq.PUSH)).connect(source)
        (taker := peer.open_socket(stack, zmq.PULL)).connect(sink)
        sender.send(b"short")
        sender.send(struct.pack("<HH", 0, 20) + made.grids[0].tobytes())
        for slot in set(range(24)) - {15}:
            sender.send(struct.pack("<HH", *divmod(slot, 20)) + made.grids[slot].tobytes())
        sender.send(made.grids[24:].tobytes())
        for _ in range(6):
            header, channel, _ = peer.parse(taker.recv())
            estimates[header.frame, header.user] = channel
        assert receiver.stop() == 0
        assert receiver.counters()["malformed"] == 2
    live = np.array([estimates[frame, user] for frame in range(3) for user in range(2)])
    assert worst_db(config, made.channels, live) < -35
    assert Recording(tmp_path / "kept.sigmf-meta").config.srs == config.srs
    assert nfbpd("estimate", "kept.sigmf-meta", "-o", "H.npy")[0] == 0
    assert sorted(each.tobytes() for each in np.load("H.npy")) == sorted(
        each.tobytes() for each in live
    )


@pytest.mark.parametrize("flags", [[], ["--switch-start-sample", 45000, "--aim", "--warm-up", 4]])
def test_hil_judges_emulated_handsets(nfbpd, flags, tmp_path):
    system = "--config", ROOT / "examples/srs.toml", "--paths", 3, "--snr-db", 10
    limits = "--frames", 5, "--max-nmse-db", -33, "--report", tmp_path / "report.json"
    status, text = nfbpd("hil", "--iq", *system, *limits, *flags)
    assert status == 0, text
    assert json.loads((tmp_path / "report.json").read_text())["frames_received"] == 15
