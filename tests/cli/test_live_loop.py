"""Combiners that change, through the commands. The array here is plain pyzmq and numpy."""

import contextlib
import csv
import json
import re
import zlib

import numpy as np
import peer
import pytest
import zmq
from chance import in_most_scenes
from helpers import change, db, run_nfbpd
from motion import WALK, observe, settled, walking

from nfbpd_core import Recording, nmse, random_combiner, read_combiner
from nfbpd_core.files.config_file import config_to_toml

CYCLE = change(WALK, combiner_cycle=3)


def flags_for(config, folder):
    (folder / "c.toml").write_text(config_to_toml(config))
    return "--config", folder / "c.toml"


def checksum(combiner):
    return zlib.crc32(combiner.astype("<c8").tobytes())


def play(link, frame, channel, combiner, named=None):
    observations = observe(WALK, channel, combiner, np.random.default_rng(frame))
    link.send(
        peer.slot_messages(
            observations, frame, combiner=checksum(combiner) if named is None else named
        )
    )


def subscribe(stack, link):
    socket = peer.open_socket(stack, zmq.SUB)
    socket.subscribe(b"")
    socket.connect(re.search(r"combiners to (\S+)", "".join(link.receiver.log))[1])
    return socket


def test_an_array_that_obeys_late_or_not_at_all_and_its_replay(nfbpd, tmp_path):
    flags = *flags_for(WALK, tmp_path), "--aim", peer.ANY_PORT, "--record-slots", tmp_path / "r"
    channels, estimates, used = walking(WALK, 30), [], []
    with peer.receiver(*flags) as link, contextlib.ExitStack() as stack:
        socket = subscribe(stack, link)
        told = [read_combiner(WALK, socket.recv())] * 2  # it speaks before it has heard a frame
        assert np.array_equal(told[0], random_combiner(WALK))
        for frame, channel in enumerate(channels):
            play(link, frame, channel, told[-2])
            used.append(told[-2])
            estimates.append(link.receive()[1])
            while (message := peer.parse(socket.recv()))[0].frame <= frame:
                pass
            header, rows, details = message
            assert (header.kind, header.combiner, details) == (8, checksum(rows), {"bits": 3})
            told.append(told[-1] if frame % 4 == 3 else rows.reshape(WALK.combiner_shape))
        link.receiver.stop()
    assert settled(db([nmse(*pair) for pair in zip(estimates, channels, strict=True)])) < -44

    kept = [frame.combiner for frame in Recording(tmp_path / "r").frames()]
    assert kept[0] is None
    assert np.array_equal(kept[2:], used[2:])
    assert nfbpd("estimate", tmp_path / "r.sigmf-meta", "-o", tmp_path / "h.npy")[0] == 0
    assert np.array_equal(np.load(tmp_path / "h.npy"), estimates)

    # Another receiver has never heard of these combiners.
    ends = "--lossless", "--output", peer.ANY_PORT
    with peer.Command("emulate", "--replay", tmp_path / "r.sigmf-meta", *ends) as player:
        address = player.expect(r"slots to (\S+)")[1]
        flags = "--input", address, *ends, *flags_for(WALK, tmp_path)
        with peer.Command("receive", *flags) as receiver, contextlib.ExitStack() as stack:
            socket = peer.open_socket(stack, zmq.PULL)
            socket.connect(receiver.expect(r"estimates to (\S+)")[1])
            assert np.array_equal([peer.parse(socket.recv())[1] for _ in channels], estimates)


def test_a_cycle_by_checksum_or_by_frame_and_an_unknown_combiner(tmp_path):
    channels = walking(WALK, 6)
    with peer.receiver(*flags_for(CYCLE, tmp_path)) as link:
        play(link, 0, channels[0], random_combiner(CYCLE, 2))
        play(link, 1, channels[1], random_combiner(CYCLE, 1), named=0)
        play(link, 2, channels[2], random_combiner(change(WALK, combiner_seed=5)))
        play(link, 3, channels[3], random_combiner(CYCLE, 0))
        for frame in (0, 1, 3):
            header, channel, _ = link.receive()
            assert (header.frame, db(nmse(channel, channels[frame])) < -28) == (frame, True)
        link.receiver.expect("none of its 2 others fits; give both ends the same combiner")
        link.receiver.stop()
    assert link.receiver.counters()["malformed_by_reason"] == {"combiner": WALK.num_slots}


def test_emulate_and_schedule_follow_a_receiver(tmp_path):
    system, slots = flags_for(WALK, tmp_path), f"ipc://{tmp_path}/slots"
    flags = "--input", slots, "--output", peer.ANY_PORT, "--aim", peer.ANY_PORT, "--json"
    with peer.Command("receive", *system, *flags, "--frames", 30) as receiver:
        aim = "--aim", receiver.expect(r"combiners to (\S+)")[1]
        following = "schedule", *system, *aim, "--count", 5, "-o", tmp_path / "s.csv"
        with peer.Command(*following) as schedule:
            schedule.expect("waiting for combiners")
            status, output = run_nfbpd("emulate", *system, *aim, "--output", slots, "--frames", 40)
            assert (status, schedule.wait(), receiver.wait()) == (0, 0, 0)
    assert int(re.search(r"took up (\d+) combiners", output)[1]) > 10
    assert receiver.counters()["malformed"] == 0
    rows = list(csv.reader((tmp_path / "s.csv").read_text().splitlines()))
    assert (rows[0][-2:], len(rows)) == (["version", "checksum"], 65)
    assert int(rows[1][-1]) != checksum(random_combiner(WALK))


def test_a_cycle_in_the_schedule_the_combiner_file_and_stored_observations(nfbpd, tmp_path):
    system, versions = flags_for(CYCLE, tmp_path), [random_combiner(CYCLE, k) for k in range(3)]
    assert nfbpd("schedule", *system, "-o", tmp_path / "s.csv")[0] == 0
    table = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1).reshape(3, 16, 4, -1)
    assert np.allclose(np.exp(2j * np.pi * table[..., 5:-2] / 8) / 128**0.5, versions, atol=1e-6)
    assert table[:, 0, 0, -1].tolist() == list(map(checksum, versions))

    assert nfbpd("combiner", *system, "-o", tmp_path / "a.npy")[0] == 0
    channels, rng = walking(WALK, 4), np.random.default_rng(0)
    np.save(
        tmp_path / "y.npy", [observe(WALK, h, versions[k % 3], rng) for k, h in enumerate(channels)]
    )
    files = tmp_path / "y.npy", "--combiner", tmp_path / "a.npy", "-o", tmp_path / "h.npy"
    assert nfbpd("estimate", *files, *flags_for(WALK, tmp_path))[0] == 0
    assert db(nmse(np.load(tmp_path / "h.npy"), np.array(channels))) < -28


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--iq", "--guard-subcarriers", 4),
        ("--iq", "--timing", "free", "--users", 2, "--settling-samples", 16),
    ],
    ids=["slots", "shared timing", "free timing"],
)
@in_most_scenes
def test_hil_gains_by_aiming(nfbpd, tmp_path, flags, seed):
    config = change(WALK, num_subcarriers=128, carrier_hz=28e9, bandwidth_hz=400e6)
    system, levels = flags_for(config, tmp_path), []
    for other in (("--combiner-cycle", 4), ("--aim",)):
        report = "--report", tmp_path / "R.json", "--overwrite", "--warm-up", 10, "--turnover", 0
        status, output = nfbpd(
            "hil", *system, *flags, *other, *report, "--snr-db", 10, "--frames", 8, "--seed", seed
        )
        assert status == 0, output
        judged = json.loads((tmp_path / "R.json").read_text())["frames"]
        levels.append(np.median([each["nmse_db"] for each in judged]))
    assert levels[0] < -32
    assert levels[1] < levels[0] - 2.5


def test_the_demo_aims(tmp_path):
    status, output = run_nfbpd("demo", *flags_for(WALK, tmp_path), "--aim", "--frames", 40)
    assert (status, int(re.search(r"(\d+) combiners taken up", output)[1]) > 10) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("demo", "--aim", "--method", "bpd"), "--aim needs --method bpd-refined"),
        (("receive", "--aim", peer.ANY_PORT, "--no-track"), "with tracking"),
        (("hil", "--aim", "ipc://none"), "and none for our own receiver"),
    ],
)
def test_aiming_without_what_it_needs(nfbpd, arguments, words):
    status, output = nfbpd(*arguments)
    assert (status, words in output) == (2, True)
