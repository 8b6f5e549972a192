"""`nfbpd receive` and `nfbpd emulate` as processes, against plain pyzmq."""

import contextlib
import signal
import subprocess
import time
import zlib

import numpy as np
import peer
import pytest
import zmq
import zmq.auth
from helpers import (
    MOVING,
    ROOT,
    SMALL,
    SMALL_FLAGS,
    TABLE_2,
    TRACE,
    change,
    db,
    frames,
    gaussian,
    run,
)
from peer import ANY_PORT, Command, slot_messages

from nfbpd_core import Recording, nmse


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


def final_counters(command):
    counts = command.counters()
    assert counts["final"]
    assert counts["received"] == sum(counts[fate] for fate in peer.FATES.split())
    return counts


def emulate(stack, *flags, address=ANY_PORT):
    command = stack.enter_context(Command("emulate", "--output", address, *flags))
    return command, command.expect(r"sending slots to (\S+)")[1]


def receive(stack, address, *flags):
    command = Command("receive", "--json", "--input", address, "--output", ANY_PORT, *flags)
    return stack.enter_context(command), command.expect(r"estimates to (\S+)")[1]


@pytest.mark.parametrize("lossless", [False, True])
def test_a_front_end_that_knows_only_the_bytes(tmp_path, lossless):
    np.save(tmp_path / "A.npy", combiner := gaussian(0, *TABLE_2.combiner_shape))
    checksum = zlib.crc32(combiner.astype("<c8").tobytes())
    with peer.receiver("--combiner", tmp_path / "A.npy", "--frames", 3, lossless=lossless) as link:
        for number, trial in enumerate(frames(TABLE_2, 3, combiner), 2**40):
            link.send(slot_messages(trial.observations, number, user=9, combiner=checksum))
            header, channel, details = link.receive()
            assert header[:-1] == (b"NFBP", 1, 2, 9, 7, checksum, number, 1031, 256, 256, 0, 32)
            assert db(nmse(channel, trial.channel)) < -28
            assert details["paths"][0]["angle_rad"] == pytest.approx(
                trial.paths[0].angle_rad, abs=0.01
            )
        assert link.receiver.wait() == 0
        assert final_counters(link.receiver)["used"] == 96


@pytest.mark.parametrize(("method", "low", "high"), [("bpd", -17, -11), ("bpd-refined", -40, -25)])
def test_a_ray_traced_channel_through_both_commands(stack, method, low, high):
    sender, address = emulate(stack, "--trace", TRACE, "--frames", 4, "--lossless")
    receiver, address = receive(stack, address, "--lossless", "--method", method, "--idle-s", 0.5)
    (estimates := peer.open_socket(stack, zmq.PULL)).connect(address)
    ratios = [nmse(peer.parse(estimates.recv())[1], np.load(TRACE)) for _ in range(4)]
    assert low < db(np.mean(ratios)) < high
    assert sender.wait() == receiver.wait() == 0


def test_bad_messages_are_counted_explained_once_and_skipped():
    first, second, third = (each.observations for each in frames(SMALL, 3, model=MOVING, snr_db=20))
    second[2, 0, 0], second[3, 5, 1] = np.nan, np.inf
    with peer.receiver(*SMALL_FLAGS) as link:
        link.send([b"", b"x" * 100, slot_messages(first)[0][:-1]])
        for fields in ({"version": 3}, {"combiner": 77}, {"rows": 512}):
            link.send(slot_messages(first, **fields))
        link.send(slot_messages(first)[6:])  # joining too late for this frame
        link.send(slot_messages(second, 1) + slot_messages(first)[:1])
        link.send(slot_messages(third, 2)[::-1] + slot_messages(third, 2)[:2])
        link.send(slot_messages(first, 0, stream=8)[:5])  # a restart, and then silence
        got = [link.receive() for _ in range(3)]
        assert [(h.stream, h.frame, h.slots) for h, _, _ in got] == [
            (7, 1, 6),
            (7, 2, 8),
            (8, 0, 5),
        ]
        assert all(details["predicted_nmse_db"] < -25 for _, _, details in got)
        assert link.receiver.stop() == 0
        counts, log = final_counters(link.receiver), "".join(link.receiver.log)
    assert counts["malformed_by_reason"] == {
        "length": 2,
        "magic": 1,
        "version": 8,
        "combiner": 8,
        "size": 8,
    }
    assert [counts[key] for key in ("too_few", "not_finite", "late", "duplicate")] == [2, 2, 1, 2]
    assert log.count("has version 3") == log.count("512 x 4 values") == log.count("0x0000004d") == 1


def test_a_message_over_the_limit_is_cut_off_and_the_receiver_returns():
    with peer.receiver(*SMALL_FLAGS) as link:
        link.slots.send(bytes(2**26 + 1))
        link.receiver.expect("cut off")
        link.send(slot_messages(frames(SMALL, 1)[0].observations))
        assert link.receive()[0].slots == 8


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_stop_both_ends_even_when_they_are_blocked(stack, number):
    sender, address = emulate(stack, *SMALL_FLAGS, "--lossless")
    receiver, _ = receive(stack, address, *SMALL_FLAGS, "--lossless", "--status-s", 0.2)
    receiver.expect("pending")
    assert receiver.stop(number) == sender.stop(number) == 0
    assert final_counters(receiver)["dropped"] == 0


def test_silence_is_explained(stack):
    inputs = SMALL_FLAGS, (*SMALL_FLAGS, "--iq")
    for link in [stack.enter_context(peer.receiver(*flags)) for flags in inputs]:
        assert link.receiver.expect("nothing has arrived.*PUSH")


def test_a_flooded_receiver_says_who_is_held_back_and_its_recording_replays(tmp_path, nfbpd):
    trials = [frames(SMALL, 8, model=change(MOVING, rays=rays), snr_db=20) for rays in (1, 30)]
    flags = "--record-slots", tmp_path / "slots", "--record-estimates", tmp_path / "estimates"
    with peer.receiver(*SMALL_FLAGS, *flags, lossless=False) as link:
        frame = rich_estimates = 0
        while rich_estimates < 12:  # each estimate brings on the next frames
            for _ in range(2):
                known = [each[abs(frame % 14 - 7)].observations for each in trials]
                link.send(peer.frame_message(y, frame, user=user) for user, y in enumerate(known))
                frame += 1
            rich_estimates += link.receive()[0].user
        assert link.receiver.stop() == 0
    counts = final_counters(link.receiver)
    gaps = {each["user"]: each["frames_per_estimate"] for each in counts["held_back"]}
    assert gaps[1] > gaps.get(0, 1)
    assert nfbpd("estimate", tmp_path / "slots.sigmf-meta", "-o", "H.npy")[0] == 0
    assert np.array_equal(np.load("H.npy"), Recording(tmp_path / "estimates").items)


def test_a_stalled_consumers_loss_is_reported():
    (trial,) = frames(TABLE_2, 1)
    with peer.receiver("--method", "ls", "--status-s", 0.1, lossless=False) as link:
        frame = 0
        while "lost to a stalled consumer" not in "".join(link.receiver.log):
            link.send([peer.frame_message(trial.observations, frame := frame + 1)])
            time.sleep(0.005)
        assert link.receiver.stop() == 0
    counts = final_counters(link.receiver)
    assert 0 < counts["undelivered"] < counts["estimates"]


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_lossless_delivers_a_finite_run_to_a_slow_consumer(stack, tmp_path, transport):
    wanted = ANY_PORT if transport == "tcp" else f"ipc://{tmp_path}/s"
    sender, address = emulate(stack, *SMALL_FLAGS, "--lossless", "--frames", 40, address=wanted)
    slots = peer.open_socket(stack, zmq.PULL)
    slots.rcvhwm, slots.rcvtimeo = 2, 10_000
    slots.connect(address)
    for index in range(320):
        header = peer.parse(slots.recv())[0]
        assert (header.frame, header.slot) == divmod(index, 8)
        time.sleep(2.5 if index == 250 else 0.001)
    assert sender.wait() == 0


def test_lossless_loses_nothing_of_interleaved_users_to_a_stalled_consumer():
    trials = frames(TABLE_2, 6, users=6, model=MOVING)
    with peer.receiver("--frames", 120, "--timeout-s", 0.3, "--method", "ls") as link:
        for frame in range(20):
            by_user = [slot_messages(t.observations, frame, user=t.user, time_ns=0) for t in trials]
            link.send(message for slot in zip(*by_user, strict=True) for message in slot)
        headers = [time.sleep(1.5 * (index % 40 == 0)) or link.receive()[0] for index in range(120)]
        assert link.receiver.wait() == 0
    assert sorted((h.frame, h.user) for h in headers) == list(np.ndindex(20, 6))
    assert {(h.slots, h.time_ns) for h in headers} == {(32, 0)}


def test_either_end_may_restart(stack, tmp_path):
    address, streams = f"ipc://{tmp_path}/s", []
    sender, _ = emulate(stack, *SMALL_FLAGS, address=address)
    for restart_sender in (True, False):
        receiver, output = receive(stack, address, *SMALL_FLAGS)
        (estimates := peer.open_socket(stack, zmq.SUB)).connect(output)
        estimates.subscribe(b"")
        streams.append(peer.parse(estimates.recv())[0].stream)
        if restart_sender:
            sender.stop(signal.SIGKILL)
            emulate(stack, *SMALL_FLAGS, address=address)
            while (stream := peer.parse(estimates.recv())[0].stream) == streams[0]:
                pass
            streams.append(stream)
        receiver.stop(signal.SIGKILL)
    assert streams[0] != streams[1] == streams[2]


def test_two_receivers_share_four_users_by_subscription(stack):
    _, address = emulate(stack, *SMALL_FLAGS, "--users", 4)
    for users in ({0, 2}, {1, 3}):
        receiver, output = receive(stack, address, *SMALL_FLAGS, "--subscribe", *users)
        (estimates := peer.open_socket(stack, zmq.SUB)).connect(output)
        estimates.subscribe(b"")
        assert {peer.parse(estimates.recv())[0].user for _ in range(12)} == users
    assert receiver.stop() == 0
    assert final_counters(receiver)["malformed"] == 0


def test_a_peer_without_the_key_gets_nothing(nfbpd, stack, tmp_path):
    for name in ("lab", "stranger"):
        assert nfbpd("keygen", tmp_path / name)[0] == 0
    assert nfbpd("keygen", tmp_path / "lab")[0] == 2
    assert (tmp_path / "lab.key_secret").stat().st_mode & 0o077 == 0
    flags = *SMALL_FLAGS, "--curve-key", tmp_path / "lab.key_secret"
    _, slots = emulate(stack, *flags)
    _, estimates = receive(stack, slots, *flags)

    def subscriber(address, key):
        socket = peer.open_socket(stack, zmq.SUB)
        if key:
            pair = zmq.auth.load_certificate(tmp_path / f"{key}.key_secret")
            socket.curve_publickey, socket.curve_secretkey = pair
            socket.curve_serverkey = zmq.auth.load_certificate(tmp_path / "lab.key")[0]
        socket.subscribe(b"")
        socket.connect(address)
        return socket

    outsiders = [
        subscriber(address, key) for address in (slots, estimates) for key in (None, "stranger")
    ]
    insider = subscriber(estimates, "lab")
    assert all(peer.parse(insider.recv())[0].kind == 2 for _ in range(20))
    assert not any(socket.poll(0) for socket in outsiders)


def test_the_c_front_end(stack, tmp_path):
    program, address = tmp_path / "front_end", f"ipc://{tmp_path}/s"
    assert run(
        "cc",
        "-O2",
        "-Wall",
        "-Werror",
        ROOT / "examples/front_end.c",
        "-o",
        program,
        "-lzmq",
        "-lm",
    ) == (0, "")
    front_end = stack.enter_context(subprocess.Popen([program, tmp_path / "A.npy", address]))
    stack.callback(front_end.kill)
    while not (tmp_path / "s").exists():
        assert front_end.poll() is None
        time.sleep(0.05)
    flags = "--combiner", tmp_path / "A.npy", "--record-estimates", tmp_path / "out"
    receiver, _ = receive(stack, address, *flags, "--frames", 10, "--backlog", 10)
    assert front_end.wait(60) == receiver.wait() == 0
    paths = [result.estimate.paths[0] for result in Recording(tmp_path / "out").results()]
    assert np.allclose(
        [(np.degrees(p.angle_rad), p.distance_m) for p in paths], [(20, 12)] * 10, atol=0.01
    )
