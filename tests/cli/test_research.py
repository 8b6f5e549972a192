"""Your own estimator in the commands; sweeps on traces; and paths in exports."""

import csv
import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from arrays import source
from helpers import ROOT, SMALL, SMALL_FLAGS, change, db, frames, gaussian, run_nfbpd
from motion import URBAN, fading

from nfbpd_core import (
    ChannelModel,
    Impairments,
    SystemConfig,
    load_config,
    make_estimator,
    nmse,
    random_combiner,
)
from nfbpd_core.config import pilot_mask
from nfbpd_core.files.recording import Recorder
from nfbpd_core.frames import Frame, FrameId, Result
from nfbpd_core.model.whitening import Whitener
from nfbpd_core.sweep import run_sweep
from nfbpd_core.sweep.lmmse import Covariance, Lmmse, learn

RADIO = ROOT / "examples/radio.toml"
MINE = """\
import numpy as np
from ridge import Ridge


class Fails(Ridge):
    def estimate(self, observations):
        return np.linalg.inv(np.zeros((2, 2)))
"""
FAILURE = "mine:Fails raised LinAlgError at {}/mine.py:7, in estimate: Singular matrix\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With a user's modules, which no other test is to find."""
    shutil.copy(ROOT / "examples/own_estimator.py", tmp_path / "ridge.py")
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield tmp_path
    for name in ("mine", "ridge"):
        sys.modules.pop(name, None)


def rows(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_hil_and_so_receive_take_it(folder):
    flags = "--config", RADIO, "--snr-db", 20, "--max-nmse-db", -4
    status, output = run_nfbpd("hil", "--method", "mine:Ridge", *flags, cwd=folder)
    assert (status, "NMSE -5." in output) == (0, True), output


def test_its_exception_ends_a_flowgraph_in_one_line(folder):
    status, output = run_nfbpd("demo", "--method", "mine:Fails", *SMALL_FLAGS, cwd=folder)
    assert (status, "Traceback" in output) == (1, False)
    assert output.endswith(FAILURE.format(folder))


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("mine:Fails", FAILURE),
        ("mine:Rige", "has no attribute 'Rige'"),
        ("yours:Ridge", "No module named 'yours'; it must be installed"),
        ("mine.py:Ridge", "package.module:Name"),
        ("mine:np.pi", "neither a class nor a function"),
    ],
)
def test_errors_name_the_cause(nfbpd, folder, method, cause):
    np.save("y.npy", frames(SMALL, 1)[0].observations)
    status, output = nfbpd("estimate", "y.npy", "-o", "H.npy", *SMALL_FLAGS, "--method", method)
    assert (status, cause.format(folder) in output) == (2, True), output
    assert not list(folder.glob("*H.*"))


def test_only_the_flag_names_code(nfbpd, folder):
    recorder, (trial,) = Recorder("r", "slots", SMALL, random_combiner(SMALL)), frames(SMALL, 1)
    recorder.open()
    frame = Frame(FrameId(), trial.observations, np.ones(8, bool))
    recorder.write_frame(frame, settings={"method": "mine:Ridge"})
    recorder.close()
    Path("c.toml").write_text('method = "mine:Ridge"')
    assert nfbpd("estimate", "r.sigmf-meta", "-o", "H.npy", "--config", "c.toml")[0] == 2
    status, output = nfbpd("estimate", "r.sigmf-meta", "-o", "H.npy")
    assert (status, "only if --method names it" in output, "mine" in sys.modules) == (
        0,
        True,
        False,
    )
    assert nfbpd("estimate", "r.sigmf-meta", "-o", "own.npy", "--method", "mine:Ridge")[0] == 0
    ours, own = (db(nmse(np.load(each)[0], trial.channel)) for each in ("H.npy", "own.npy"))
    assert ours < -15 < own < 0


def test_one_command_compares_it_on_a_trace_with_faults(nfbpd, folder):
    """The channel is rich: one frame's envelopes describe a few clusters as well as memory does."""
    np.save("h.npy", fading(change(URBAN, array_shape=(8, 8)), 24, doppler=0.05, clusters=25))
    flags = *SMALL_FLAGS, "--array-shape", "8,8", "--carrier-hz", 7e9, "--bandwidth-hz", 50e6
    flags += "--trace", "h.npy", "--spurs", 2, "--points", 10, "--trials", 3, "--warm-up", 12
    status, output = nfbpd("sweep", "snr", "--method", "mine:Ridge", *flags, "--workers", 1)
    assert status == 0, output
    level = {row["method"]: float(row["nmse_db"]) for row in rows("results/snr-default.csv")}
    assert list(level) == ["bpd-refined", "ls", "lmmse", "tracked", "aimed", "mine:Ridge"]
    assert level["tracked"] + 0.3 < level["bpd-refined"] < -9 < 5 < level["mine:Ridge"]


def sweep(experiment="snr", **keywords):
    keywords = {"config": SMALL, "points": [10], "trials": 10, "progress": False} | keywords
    with ThreadPoolExecutor(1) as executor:
        return [row.nmse_db for row in run_sweep(experiment, executor=executor, **keywords)]


def test_lmmse_is_the_textbook_filter():
    config = SystemConfig(8, 2, 6, 3, pilot_comb=2, fft_order=True, combiner_bits=2)
    by_band, by_antenna = (x @ x.conj().T / len(x) for x in (gaussian(1, 6, 6), gaussian(2, 8, 8)))
    (trial,), combiner = frames(config, 1), random_combiner(config)
    pilots = np.flatnonzero(pilot_mask(config))
    sensing, prior = (
        np.kron(np.eye(6)[pilots], combiner.reshape(6, 8)),
        np.kron(by_band, by_antenna),
    )
    noise = np.kron(np.eye(3), scipy.linalg.block_diag(*(a @ a.conj().T for a in combiner))) / 4
    heard = np.hstack(trial.observations)[pilots].ravel()
    expected = (
        prior
        @ sensing.conj().T
        @ np.linalg.solve(sensing @ prior @ sensing.conj().T + noise, heard)
    )
    baseline = Lmmse(Whitener(config, None), Covariance(by_band, by_antenna), 4, 0)
    np.testing.assert_allclose(baseline.estimate(trial.observations).ravel(), expected, atol=1e-4)


def test_lmmse_follows_the_emulators_timing_offset():
    """Its training channels have none."""
    model, late = ChannelModel(distance_m=(2, 2.2)), Impairments(timing_offset_s=1e-9)
    covariance = learn(each.channel for each in frames(SMALL, 60, model=model, seed=1))
    on_time, delayed = (
        db(
            np.mean(
                [
                    nmse(
                        Lmmse(
                            Whitener(SMALL, None), covariance, 1, faults.timing_offset_s
                        ).estimate(t.observations),
                        t.channel,
                    )
                    for t in frames(SMALL, 10, model=model, snr_db=0, impairments=faults)
                ]
            )
        )
        for faults in (Impairments(), late)
    )
    assert delayed == pytest.approx(on_time, abs=0.3)


def test_lmmse_never_learns_from_the_channels_that_it_is_judged_on():
    left, right = ([source(SMALL, angle, 0, 9)] * 4 for angle in (0.6, -0.5))
    alike, unlike = (
        sweep(methods=["lmmse"], trace=np.array(left + each)) for each in (left, right)
    )
    assert alike[0] < -15 < -3 < unlike[0]
    assert sweep(methods=["lmmse"], trace=left[0], training=np.array(left))[0] < -15
    with pytest.raises(ValueError, match="training trace"):
        sweep(methods=["lmmse"], trace=left[0])


def test_a_sweep_takes_a_cycle_an_snr_and_the_arrays_own_combiner():
    cycle = {
        "config": change(SMALL, combiner_cycle=3),
        "methods": ["bpd-refined", "oracle-ls", "bound"],
    }
    ours, oracle, bound = sweep(**cycle)
    assert bound - 1 < ours < oracle < -10
    low, high = (sweep("pilots", points=[8], methods=["ls"], snr_db=each)[0] for each in (-10, 20))
    assert low > high + 5
    few = random_combiner(SMALL)[[0] * 8]
    assert sweep(config=change(SMALL, combiner_weights=few), methods=["ls"])[0] > -0.5


def test_a_sweep_judges_an_srs_on_its_band_and_up_to_a_delay():
    config = load_config(ROOT / "examples/srs.toml")
    assert sweep(config=config, methods=["bpd-refined"], trials=1, model=ChannelModel(2))[0] < -25


@pytest.mark.parametrize(
    ("experiment", "keywords", "cause"),
    [
        ("distance", {}, "own distance"),
        ("snr", {"methods": ["bound"]}, "true paths"),
        ("snr", {"warm_up": 5}, "has 3 frames"),
    ],
)
def test_what_a_trace_cannot_give_is_refused(experiment, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        sweep(experiment, trace=gaussian(0, 3, 48, 64), **keywords)


@pytest.mark.parametrize("shape", [None, (8, 8)])
def test_exports_say_where_the_user_is(nfbpd, shape):
    config, up = change(SMALL, array_shape=shape), 0.3 * bool(shape)
    place = 0.2 * np.array([np.cos(0.5) * np.cos(up), np.sin(0.5) * np.cos(up), np.sin(up)])
    trials = frames(config, 3, trace=source(config, 0.5, up, 0.2), snr_db=40)
    recorder = Recorder("r", "estimates", config, random_combiner(config))
    recorder.open()
    estimator = make_estimator("bpd-refined", config, track=True)
    for number, trial in enumerate(trials):
        name = FrameId(2, number, 0, 1_800_000_000_250_000_000)
        recorder.write_result(Result(name, estimate := estimator.estimate(trial.observations)))
    recorder.close()
    assert json.loads(Path("r.sigmf-meta").read_text(), parse_constant=pytest.fail)
    for name in "H.npy", "H.mat", "alone.csv":
        assert nfbpd("export", "r.sigmf-meta", "-o", name)[0] == 0

    table, matlab = rows("alone.csv"), scipy.io.loadmat("H.mat", simplify_cells=True)["paths"]
    assert table == rows("H.paths.csv")
    for key, column in matlab.items():
        np.testing.assert_array_equal(column, [float(row[key]) for row in table])
    last, (path,) = {key: column[-1] for key, column in matlab.items()}, estimate.paths
    assert [last[key] for key in ("x_m", "y_m", "z_m")] == pytest.approx(place, abs=0.004)
    assert [last[key] for key in ("time_s", "user", "frame", "track_id")] == [1.8e9 + 0.25, 2, 2, 0]
    assert (last["distance_low_m"], last["distance_high_m"]) == path.distance_range_m
    assert (last["angle_sd_rad"], last["delay_sd_s"]) == (path.angle_sd_rad, path.delay_sd_s)
    assert (last["poor_fit"], last["predicted_nmse_db"]) == (0, estimate.predicted_nmse_db)


def test_printed_rows_stay_numbers_and_the_intervals_follow(nfbpd):
    np.save("y.npy", frames(SMALL, 1, trace=source(SMALL, 0.5, 0, 2), snr_db=20)[0].observations)
    *_, row, intervals = nfbpd("estimate", "y.npy", "-o", "H.npy", *SMALL_FLAGS)[1].splitlines()
    _, distance_m, _, _ = (float(word.rstrip("%")) for word in row.split())
    nearest_m, furthest_m = map(float, intervals.partition(": ")[2][:-2].split(" to "))
    assert 1.8 < nearest_m <= distance_m <= furthest_m < 2.2
