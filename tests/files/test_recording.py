import contextlib
import resource
import shutil
import signal

import numpy as np
import peer
import pytest
import scipy.io
import sigmf
import zmq
from helpers import MOVING, ROOT, SMALL, SMALL_FLAGS, change, db, frames, run

from nfbpd_core import Recording, SystemConfig, Trace, load_config, nmse, random_combiner
from nfbpd_core.files.recording import Recorder
from nfbpd_core.frames import Frame, FrameId
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.trackers import Trackers

TRIALS = frames(SMALL, 12, users=2, model=MOVING)
RICH = change(MOVING, rays=10)
STORED = ROOT / "tests" / "stored"


def play(link):
    for index, trial in enumerate(TRIALS):
        messages = peer.slot_messages(trial.observations, trial.frame, user=trial.user)
        link.send(messages[index % 3 :])


def channels(path):
    return {result.id[:2]: result.estimate.channel for result in Recording(path).results()}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    flags = "--record-slots", folder / "slots", "--record-estimates", folder / "estimates"
    with peer.receiver(*SMALL_FLAGS, *flags, "--frames", 12, "--max-paths", 5) as link:
        play(link)
        sent = {(h.user, h.frame): values for h, values, _ in (link.receive() for _ in TRIALS)}
        assert link.receiver.wait() == 0
    return folder, sent


def test_recordings_are_valid_sigmf_and_hold_the_system(recorded):
    folder, sent = recorded
    assert len(list(folder.iterdir())) == 4
    for name in ("slots", "estimates"):
        file = sigmf.sigmffile.fromfile(str(folder / f"{name}.sigmf-meta"))
        file.validate()
        recording = Recording(folder / name)
        assert np.array_equal(file.read_samples(), recording.items.ravel(), equal_nan=True)
        assert recording.config == SMALL
        assert np.array_equal(recording.combiner, random_combiner(SMALL))
    np.testing.assert_equal(channels(folder / "estimates"), sent)
    assert Trace(folder / "estimates", SMALL).frames == 12


def test_offline_replay_gives_the_same_estimates(recorded, nfbpd):
    folder, sent = recorded
    assert nfbpd("estimate", folder / "slots.sigmf-meta", "-o", "H.npy")[0] == 0
    assert np.array_equal(
        np.load("H.npy"), [sent[name[:2]] for name in Recording(folder / "slots").ids]
    )


def test_work_that_a_live_receiver_had_to_limit_is_replayed_exactly(nfbpd):
    settings, sent = Settings(), []
    trackers = Trackers(settings.build(SMALL, None).clone, settings)
    (recorder := Recorder("slots", "slots", SMALL, random_combiner(SMALL))).open()
    for trial, allowance in zip(frames(SMALL, 3, model=RICH), [None, 1.5, 2.25], strict=True):
        frame = Frame(FrameId(0, trial.frame), trial.observations, np.ones(8, bool))
        frame = frame._replace(allowance=allowance)
        recorder.write_frame(frame, settings=vars(settings))
        sent.append(trackers.estimate(frame).estimate.channel)
    recorder.close()
    assert nfbpd("estimate", "slots.sigmf-meta", "-o", "H.npy")[0] == 0
    assert np.array_equal(np.load("H.npy"), sent)
    assert nfbpd("estimate", "slots.sigmf-meta", "--max-work", 99, "-o", "free.npy")[0] == 0
    assert not np.array_equal(np.load("free.npy")[1], sent[1])


def test_streaming_replay_gives_the_same_estimates(recorded):
    folder, sent = recorded
    with contextlib.ExitStack() as stack:
        player = stack.enter_context(
            peer.Command(
                "emulate", "--replay", folder / "slots", "--lossless", "--output", peer.ANY_PORT
            )
        )
        address = player.expect(r"slots to (\S+)")[1]
        receiver = stack.enter_context(
            peer.Command(
                "receive",
                *SMALL_FLAGS,
                "--max-paths",
                5,
                "--lossless",
                "--input",
                address,
                "--output",
                peer.ANY_PORT,
            )
        )
        (estimates := peer.open_socket(stack, zmq.PULL)).connect(
            receiver.expect(r"estimates to (\S+)")[1]
        )
        again = {(h.user, h.frame): v for h, v, _ in (peer.parse(estimates.recv()) for _ in TRIALS)}
    np.testing.assert_equal(again, sent)


def test_export(recorded, nfbpd):
    folder, sent = recorded
    for name in ("H.npy", "H.mat"):
        assert nfbpd("export", folder / "estimates", "-o", name, "--user", 1)[0] == 0
    expected, matlab = [sent[1, frame] for frame in range(6)], scipy.io.loadmat("H.mat")
    assert np.array_equal(np.load("H.npy"), expected)
    assert np.array_equal(matlab["H"], expected)
    assert matlab["frame"].tolist() == [list(range(6))]
    status, output = nfbpd("export", folder / "slots", "-o", "other.npy")
    assert status == 2
    assert "holds slots" in output


def test_inspect_reads_recordings(recorded, nfbpd):
    for name in ("slots", "estimates"):
        status, output = nfbpd("inspect", recorded[0] / f"{name}.sigmf-meta")
        assert status == 0
        assert f"a recording of {name}; frames: 6 of user 0, 6 of user 1" in output


def test_nothing_is_overwritten_unasked(recorded):
    data = recorded[0] / "slots.sigmf-data"
    before = data.read_bytes()
    status, output = run(
        *peer.NFBPD,
        "receive",
        "--output",
        peer.ANY_PORT,
        "--input",
        f"ipc://{data}.none",
        "--record-slots",
        data,
    )
    assert (status, data.read_bytes()) == (2, before)
    assert "--overwrite" in output


def test_a_killed_recording_opens_up_to_its_last_whole_frame(tmp_path):
    with peer.receiver(*SMALL_FLAGS, "--record-slots", tmp_path / "r") as link:
        play(link)
        names = [link.receive()[0] for _ in TRIALS]
        link.receiver.stop(signal.SIGKILL)
    for name in ("r.sigmf-data", "r.nfbpd-journal"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-13])
    assert [name[:2] for name in Recording(tmp_path / "r").ids] == [
        (h.user, h.frame) for h in names[:11]
    ]


def test_a_full_disk_ends_the_receiver_with_a_message_and_keeps_the_frames(tmp_path, recorded):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (90_000, 90_000))

    with peer.receiver(
        *SMALL_FLAGS, "--record-estimates", tmp_path / "r", preexec_fn=limit
    ) as link:
        play(link)
        assert link.receiver.wait() == 1
        log = "".join(link.receiver.log)
    assert "3 frames are safe" in log
    assert "Traceback" not in log
    assert len(channels(tmp_path / "r")) == 3


def test_a_stored_recording_of_aimed_pilots_still_replays(nfbpd):
    assert sum(each.combiner is not None for each in Recording(STORED / "aimed").frames()) == 2
    status, output = nfbpd("estimate", STORED / "aimed", "-o", "H.npy")[:2]
    assert (status, "all fit well" in output) == (0, True)


def test_files_of_format_1_still_open(nfbpd):
    """The files in tests/stored were written by a release. They never change."""
    config = SystemConfig(16, 2, 12, 6, 28e9, 1e9, pilots="qpsk", fft_order=True, dc_subcarriers=1)
    assert load_config(STORED / "system.toml") == Recording(STORED / "slots").config == config
    assert nfbpd("estimate", STORED / "slots", "-o", "H.npy")[0] == 0
    stored = channels(STORED / "estimates")
    assert list(stored) == [(0, 0), (0, 1)]
    assert db(nmse(np.load("H.npy"), np.array(list(stored.values())))) < -25
    shutil.copy(STORED / "slots.sigmf-data", "later.sigmf-data")
    with open("later.sigmf-meta", "w") as file:
        file.write((STORED / "slots.sigmf-meta").read_text().replace('format": 1', 'format": 2'))
    with pytest.raises(ValueError, match="upgrade"):
        Recording("later")
