"""The Monitor: what it knows, and its window on a virtual screen."""

import contextlib
import math
import os
import sys

import numpy as np
import peer
import pytest
import zmq
from helpers import ROOT, SMALL, SMALL_FLAGS, TABLE_2, change, db, frames, gaussian, run, run_nfbpd
from test_companion import compiled
from test_dragged import dragged, grcc, save

from nfbpd_core import METHODS, ChannelModel, Estimate, Path, load_config
from nfbpd_core.frames import FrameId, Result
from nfbpd_core.model.spectrum import ANGLES_DEG, DelayAngle
from nfbpd_core.stream.monitor_state import MonitorState

ONES = np.ones(SMALL.channel_shape, np.complex64)


def test_every_frame_is_counted_and_few_are_kept():
    state = MonitorState(SMALL)
    for frame in [*range(50), *range(57, 100)]:
        estimate = Estimate(ONES, snr_db=frame, poor_fit=frame < 3)
        state.add_estimate(
            Result(FrameId(2, frame, 1, 10**9), estimate), frame / 100, 1_004_000_000
        )
    state.add_estimate(Result(FrameId(2, 900, 2), Estimate(ONES)), 1.0)  # a restart loses nothing
    (user,) = state.summaries(1.0)
    assert user[:6] == pytest.approx((2, 94, 93, 0.004, 7, 3))
    assert 8 <= len(user.history) <= 11
    assert state.summaries(9.0)[0].estimates_per_s == 0


def test_a_user_who_gets_few_frames_shows():
    state = MonitorState(SMALL)
    for frame in range(60):
        for user in (0, 1)[: 1 + (frame % 6 == 0)]:
            state.add_estimate(Result(FrameId(user, frame), Estimate(ONES)), frame / 100)
    assert [each.frames_per_estimate for each in state.summaries(1.0)] == [1, 6]


@pytest.mark.parametrize("truth_is_ahead", [3, -3])
def test_the_truth_is_matched_by_frame(truth_is_ahead):
    state = MonitorState(SMALL)
    for step in range(10, 60):
        frame = step + truth_is_ahead
        state.add_truth(Result(FrameId(0, frame), Estimate(ONES * frame)), step / 50)
        state.add_estimate(Result(FrameId(0, step), Estimate(ONES * step * 1.1)), step / 50)
    levels = [p.nmse_db for p in state.summaries(2)[0].history if not math.isnan(p.nmse_db)]
    assert len(levels) >= 8
    assert levels == pytest.approx([-20] * len(levels), abs=0.01)


def test_evm_is_measured_unless_it_is_given():
    state, symbols = MonitorState(SMALL), (1 + 1j) / 2**0.5 + 0.1 * gaussian(0, 5000)
    state.add_symbols(0, symbols)
    state.add_symbols(1, symbols, -3.0)
    assert [each.evm_db for each in state.summaries(0)] == pytest.approx([-20, -3], abs=0.5)


@pytest.mark.parametrize("changes", [{}, {"array_shape": (8, 32)}, {"fft_order": True}], ids=str)
def test_a_path_shows_at_its_delay_and_angle(changes):
    config = change(TABLE_2, **changes)
    model = ChannelModel(1, angle_rad=(0.7, 0.8), elevation_rad=(0, 0))
    (trial,) = frames(config, 1, model=model)
    levels = DelayAngle(config).levels_db(trial.channel)
    tap, column = np.unravel_index(levels.argmax(), levels.shape)
    assert ANGLES_DEG[column] == pytest.approx(math.degrees(trial.paths[0].angle_rad), abs=1.5)
    assert tap == pytest.approx(trial.paths[0].delay_s * config.bandwidth_hz % 256, abs=1)
    assert db(np.sum(10 ** (levels[:, column] / 10))) < 5  # a few taps, and not the array's nine


def drive(folder, name):
    environment = os.environ | {"XDG_CONFIG_HOME": str(folder), "PYTHONPATH": str(folder)}
    screen = "xvfb-run", "-a", "-s", "-screen 0 1366x768x24"
    status, output = run(
        *screen, sys.executable, ROOT / "tests/support/windows.py", name, env=environment
    )
    assert (status, "Traceback" in output or "RuntimeWarning" in output) == (0, False), output


def test_the_dashboard(tmp_path):
    compiled("dashboard", tmp_path)
    drive(tmp_path, "dashboard")


def test_dragged_blocks_run_with_nothing_typed_and_symbols_need_no_truth(tmp_path):
    kinds = "system_config", "channel_emulator", "channel_estimator", "monitor"
    blocks = [dragged(f"nfbpd_{kind}") for kind in kinds]
    blocks.append(dragged("blocks_vector_source_x", vector="[0.7 + 0.7j] * 100", repeat="False"))
    path = save(
        tmp_path / "dragged.grc", blocks, [(1, 0, 2, 0), (2, 0, 3, 0), (4, 0, 3, 2)], "qt_gui"
    )
    status, output = grcc(path)
    assert status == 0, output
    drive(tmp_path, "dragged")


def shows_a_channel(path):
    """Only that picture has this dark violet."""
    from matplotlib.image import imread

    return (abs(imread(path)[..., :3] * 255 - [68, 1, 84]).max(axis=2) < 4).mean() > 0.02


NO_SCREEN = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}


@pytest.mark.parametrize("content", ["slots", "estimates"])
def test_the_command_plays_a_recording(tmp_path, content):
    words = ROOT / f"tests/stored/{content}.sigmf-meta", "--snapshot", tmp_path / "m.png"
    status, output = run_nfbpd("monitor", *words, env=NO_SCREEN)
    assert status == 0, output
    assert shows_a_channel(tmp_path / "m.png")


def test_the_command_subscribes_and_explains_another_size(tmp_path):
    with contextlib.ExitStack() as stack:
        (socket := peer.open_socket(stack, zmq.XPUB)).bind(peer.ANY_PORT)
        flags = *SMALL_FLAGS, "--seconds", 300, "--snapshot", tmp_path / "m.png"
        command = peer.Command("monitor", socket.last_endpoint.decode(), *flags, env=NO_SCREEN)
        stack.enter_context(command)
        socket.recv()
        channel = frames(SMALL, 1)[0].channel
        for values in channel, channel[:, :5]:
            socket.send(peer.slot_messages(values[None], kind=2)[0])
        command.expect("num_antennas on both ends")
        assert command.stop() == 0
    assert shows_a_channel(tmp_path / "m.png")


@pytest.mark.parametrize("first_ns", [40, 2540])  # the second window passes the end of the span
def test_the_delay_axis_follows_the_paths(first_ns):
    config, delays_s = (
        load_config(ROOT / "examples/radio.toml"),
        np.array([0, 50e-9]) + first_ns * 1e-9,
    )
    channel = (np.exp(-2j * np.pi * np.outer(config.frequencies_hz, delays_s)) @ [1, 0.3])[:, None]
    spectrum = DelayAngle(config)
    window = spectrum.window(delays_s % 2560e-9)
    levels = spectrum.levels_db(channel.repeat(64, axis=1), window)[:, 90]
    assert 5 < len(window) < 25
    peak_ns = 10 * (window.start + len(window) * levels.argmax() / len(levels))
    assert peak_ns % 2560 == pytest.approx(first_ns, abs=2)
    assert spectrum.window(delays_s + 9e-9, window) == window
    assert spectrum.window(delays_s + 300e-9, window) != window
    assert spectrum.window([math.nan], window) == range(256)


def test_a_trail_ends_with_its_track_and_with_its_sender():
    state = MonitorState(SMALL)

    def trails(frame, tracks, stream=0):
        paths = tuple(Path(0.0, 5.0, 1.0, track_id=each) for each in tracks)
        state.add_estimate(Result(FrameId(0, frame, stream), Estimate(ONES, paths)), frame)
        return {key: len(each) for key, each in state.summaries(frame)[0].trails.items()}

    assert [trails(frame, [4, 9, -1]) for frame in (0, 1)][-1] == {4: 2, 9: 2}
    assert [trails(frame, [4]) for frame in (2, 3)][-1] == {4: 4}
    assert trails(4, [4], stream=1) == {4: 1}


def test_the_dashboard_offers_only_methods_that_run():
    from gnuradio import nfbpd

    assert "options: config.methods" in (ROOT / "examples/dashboard.grc").read_text()
    assert nfbpd.system_config().methods == list(METHODS)
    assert nfbpd.system_config(str(ROOT / "examples/radio.toml")).methods == ["bpd-refined", "ls"]
