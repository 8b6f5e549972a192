import contextlib
import json
import threading
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import peer
import pytest
import zmq
from arrays import ARRAYS, SIZES
from helpers import SMALL, SMALL_FLAGS, TABLE_2, TRACE, change, frames

from nfbpd_core import ChannelModel, Recording
from nfbpd_core.files.config_file import config_to_toml

CHANNEL = frames(SMALL, 1)[0].channel


def hil(nfbpd, *flags):
    status, output = nfbpd("hil", "--report", "R.json", *flags)
    assert Path("R.json").exists(), output
    failures = ElementTree.parse("R.xml").findall(".//testcase[failure]")
    assert Path("R.png").read_bytes().startswith(b"\x89PNG")
    return status, json.loads(Path("R.json").read_text()), [case.get("name") for case in failures]


@pytest.mark.parametrize("flags", [(), ("--lossless", "--rate", 20)])
def test_our_receiver_passes(nfbpd, tmp_path, flags):
    status, report, failures = hil(
        nfbpd, "--trace", TRACE, "--max-nmse-db", -25, "--frames", 5, *flags
    )
    assert (status, failures, report["frames_received"]) == (0, [], 5)
    assert -40 < report["nmse_db"] < -25
    assert nfbpd("hil", "--report", tmp_path / "R.json")[0] == 2


def test_users_and_frames_are_matched_to_their_truth(nfbpd, tmp_path):
    np.save(tmp_path / "t.npy", np.reshape([f.channel for f in frames(SMALL, 24)], (8, 3, 48, 64)))
    status, report, _ = hil(nfbpd, "--trace", "t.npy", *SMALL_FLAGS, "--snr-db", 20)
    assert (status, report["frames_received"]) == (0, 60)
    assert max(report["nmse_db_by_user"].values()) < -30


def test_a_failure_comes_with_the_hint(nfbpd, tmp_path):
    np.save(tmp_path / "<$a_&$>.npy", np.load(TRACE).T)
    status, report, failures = hil(
        nfbpd, "--trace", "<$a_&$>.npy", "--max-nmse-db", -25, "--frames", 2
    )
    assert (status, failures) == (1, ["nmse"])
    assert "--axes antenna,subcarrier" in report["hint"]


@contextlib.contextmanager
def device(folder, answer):
    """Starts late, and answers each frame with `answer(count)` times the true channel."""
    stop = threading.Event()

    def serve():
        while not (folder / "in").exists() and not stop.wait(0.05):
            pass
        time.sleep(1)
        with contextlib.ExitStack() as stack:
            slots, estimates = peer.open_socket(stack, zmq.SUB), peer.open_socket(stack, zmq.PUB)
            slots.subscribe(b"")
            slots.connect(f"ipc://{folder}/in")
            estimates.bind(f"ipc://{folder}/out")
            while not stop.is_set():
                if slots.poll(50) and (header := peer.parse(slots.recv())[0]).slot == 7:
                    factor = answer(header.frame)
                    if factor is not None:
                        header = header._replace(kind=2, columns=64, slot=0)
                        estimates.send(peer.HEADER.pack(*header) + (CHANNEL * factor).tobytes())

    np.save(folder / "t.npy", CHANNEL)
    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield (
            *SMALL_FLAGS,
            "--trace",
            "t.npy",
            "--device-input",
            f"ipc://{folder}/in",
            "--device-output",
            f"ipc://{folder}/out",
        )
    finally:
        stop.set()
        thread.join()


def test_a_slow_start_loses_no_frames(nfbpd, tmp_path):
    with device(tmp_path, lambda frame: 1.1) as flags:
        status, report, _ = hil(nfbpd, *flags, "--rate", 100)
    assert (status, report["loss"]) == (0, 0)
    assert report["nmse_db"] == pytest.approx(-20, abs=0.01)


def test_loss_and_latency_are_judged(nfbpd, tmp_path):
    with device(
        tmp_path, lambda frame: None if frame % 4 == 3 else time.sleep(0.02) or 1.1
    ) as flags:
        status, report, failures = hil(
            nfbpd, *flags, "--rate", 20, "--max-latency-ms", 10, "--timeout-s", 3
        )
    assert (status, failures, report["loss"]) == (1, ["loss", "latency"], 0.25)


def test_nan_estimates_fail_without_any_limit(nfbpd, tmp_path):
    with device(tmp_path, lambda frame: np.nan) as flags:
        status, report, failures = hil(nfbpd, *flags)
    assert (status, failures, report["nmse_db"]) == (1, ["nmse"], None)


def test_a_silent_device_fails_after_the_timeout(nfbpd, tmp_path):
    with device(tmp_path, lambda frame: None) as flags:
        status, report, failures = hil(nfbpd, *flags, "--timeout-s", 2)
    assert (status, failures[0], report["loss"]) == (1, "response", 1)


def test_a_trace_on_a_dual_polarised_panel(nfbpd, tmp_path):
    """The array reaches the receiver through its config, and elevations come back on the wire."""
    config = change(SIZES, **ARRAYS["two polarisations"])
    (tmp_path / "c.toml").write_text(config_to_toml(config))
    trials = frames(config, 3, model=ChannelModel(3))
    np.save(tmp_path / "t.npy", [trial.channel for trial in trials])
    flags = "--config", "c.toml", "--trace", "t.npy", "--snr-db", 15, "--frames", 3
    assert hil(nfbpd, *flags, "--max-nmse-db", -30)[0] == 0

    recorded = "--record-estimates", tmp_path / "e", "--frames", 1
    with peer.receiver("--config", tmp_path / "c.toml", *recorded) as link:
        link.send(peer.slot_messages(trials[0].observations))
        sent = link.receive()[2]["paths"][0]["elevation_rad"]
        assert link.receiver.wait() == 0
    assert min(abs(sent - path.elevation_rad) for path in trials[0].paths) < 0.02
    recording = Recording(tmp_path / "e")
    assert recording.config == config
    assert next(recording.results()).estimate.paths[0].elevation_rad == sent


def test_a_trace_without_beam_split_gets_the_key_as_its_hint(nfbpd, tmp_path):
    config, far = (
        change(TABLE_2, beam_split=False, num_subcarriers=64),
        ChannelModel(distance_m=(1e6, 2e6)),
    )
    np.save(tmp_path / "t.npy", frames(config, 1, model=far)[0].channel)
    flags = "--trace", "t.npy", "--max-nmse-db", -30, "--frames", 1, "--num-subcarriers", 64
    assert "beam_split = false" in hil(nfbpd, *flags)[1]["hint"]
    assert hil(nfbpd, *flags, "--no-beam-split", "--overwrite")[0] == 0


def test_zeros_in_a_trace_are_left_out_and_counted(nfbpd, tmp_path):
    channel = frames(SMALL, 1)[0].channel
    channel[:4] = channel[-4:] = 0
    np.save(tmp_path / "h.npy", np.stack([0 * channel, 0 * channel, 0 * channel, channel]))
    np.save(tmp_path / "zeros.npy", 0 * channel)
    flags = "--guard-subcarriers", 4, "--snr-db", 20, "--max-nmse-db", -25, *SMALL_FLAGS
    status, text = nfbpd("hil", "--trace", "h.npy", "--report", "r.json", *flags)
    assert status == 0, text
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["frames_not_judged"], report["subcarriers_not_judged"]) == (15, 8)
    assert report["nmse_db"] == pytest.approx(report["frames"][3]["nmse_db"], abs=3)
    assert nfbpd("hil", "--trace", "zeros.npy", *flags)[0] == 1
