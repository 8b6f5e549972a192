"""`nfbpd calibrate` at a lab's bandwidth, where delays do not tell the paths apart."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from chance import in_most_scenes
from helpers import ROOT, change, run
from panel import COLUMN, FREE, PANEL, ROW, Lab, Scene

from nfbpd_core import Emulator, Impairments, load_config, random_combiner
from nfbpd_core.files.config_file import config_to_toml

PLACES = [(-30, 10), (0, -10), (35, 0), (15, 22)]


def antennas(degrees, seed=0):
    rng = np.random.default_rng(seed)
    return (1 + 0.1 * rng.normal(size=64)) * np.exp(1j * np.radians(degrees) * rng.normal(size=64))


def scene_at(place, gains, seed, spread=0.2):
    scene = Scene(np.random.default_rng(seed), np.radians(place))
    scene.vectors, scene.delays = scene.vectors * gains, scene.delays * spread
    return scene


def save_slots(gains, places, spread=0.2, skews=0):
    """A file for each place, whose chains have phases of their own."""
    for seed, place in enumerate(places):
        scene, rng = scene_at(place, gains, seed, spread), np.random.default_rng(seed)
        cycles = rng.random(4) - np.outer(np.arange(128) / 128, np.resize(skews, 4))
        frames = [scene.slots(rng, random_combiner(PANEL)) for _ in range(3)]
        np.save(f"{seed}.npy", frames * np.exp(2j * np.pi * cycles))
    return [f"{seed}.npy" for seed in range(len(places))]


def calibrated(nfbpd, *words, config=PANEL):
    Path("c.toml").write_text(config_to_toml(config))
    return nfbpd("calibrate", *words, "-o", "c.json", "--config", "c.toml")


def error_deg(truth, up_to_a_slope=True):
    found = json.loads(Path("c.json").read_text())["calibration"]
    ratios = (np.array(found["real"]) + 1j * np.array(found["imag"])) / truth
    if up_to_a_slope:
        peak = np.abs(np.fft.fft2(ratios.reshape(8, 8), (1024, 1024))).argmax()
        ratios *= np.exp(-2j * np.pi * (peak // 1024 * ROW + peak % 1024 * COLUMN) / 1024)
    return np.std(np.angle(ratios * ratios.sum().conj(), deg=True))


@pytest.mark.parametrize("degrees", [25, 360])
def test_four_positions_give_the_antennas_up_to_a_slope(nfbpd, degrees):
    status, output = calibrated(nfbpd, *save_slots(gains := antennas(degrees), PLACES))
    assert (status, "up to a slope" in output) == (0, True), output
    assert error_deg(gains) < 1.5


def test_known_places_fix_the_slope_and_a_wrong_one_is_named(nfbpd):
    names = save_slots(gains := antennas(25) * np.exp(0.2j * COLUMN), PLACES)
    words = [
        each
        for name, place in zip(names[:3], PLACES, strict=False)
        for each in ("--position", name, *place)
    ]
    status, output = calibrated(nfbpd, names[3], *words[:-2], -35, 0)
    assert (status, "capture 4 is" in output) == (2, True), output
    status, output = calibrated(nfbpd, names[3], *words)
    assert (status, "slope" in output) == (0, False), output
    assert error_deg(gains, up_to_a_slope=False) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_one_position_is_right_or_refused(nfbpd, seed):
    status, output = calibrated(
        nfbpd, *save_slots(gains := antennas(25, seed), PLACES[seed:][:1], 0.002)
    )
    assert "only 1 of the 3" in output if status else error_deg(gains) < 3
    assert Path("c.json").exists() != bool(status)


def test_chains_that_are_whole_samples_apart(nfbpd):
    status, output = calibrated(nfbpd, *save_slots(antennas(10), PLACES[:3], skews=[0, -3, 8, 8.4]))
    assert (status, "+8.4 samples" in output) == (0, True), output
    skews = np.array(json.loads(Path("c.json").read_text())["chain_skews_s"]) * PANEL.bandwidth_hz
    assert skews == pytest.approx([0, -3, 8, 8.4], abs=0.01)


@in_most_scenes
def test_free_users_whose_phase_walks(nfbpd, seed):
    gains, config, words = antennas(25, seed), change(FREE, num_rf_chains=2, num_slots=32), []
    for index, place in enumerate(PLACES):
        lab = Lab(config, [seed, index])
        lab.scenes = [scene_at(place, gains, [seed, index])]
        samples = lab.free([2], 3, start=999 * index, linewidth_hz=500) * np.exp(
            7j * lab.rng.random(2)
        )
        samples.astype(np.complex64).tofile(f"{index}.cf32")
        words.append(f"{index}.cf32")
    status, output = calibrated(nfbpd, *words, "--iq", "--overwrite", config=config)
    assert status == 0, output
    assert error_deg(gains) < 2


@in_most_scenes
def test_the_walk_throughs_stand_in_radio(nfbpd, seed):
    flags = "--config", ROOT / "examples/kit.toml"
    assert nfbpd("waveform", *flags, "-o", "tx.cf32", "--overwrite")[0] == 0
    script = ROOT / "examples/stand_in_radio.py"
    assert run(sys.executable, script, flags[1], "tx.cf32", f"{seed}.cf32", -20, 10)[0] == 0
    emulator = Emulator(load_config(flags[1]), impairments=Impairments(antenna_error_deg=20))
    np.save("g.npy", emulator.array.errors.antennas)
    status, output = nfbpd(
        "estimate",
        f"{seed}.cf32",
        "--iq",
        *flags,
        "--calibration",
        "g.npy",
        "-o",
        "h.npy",
        "--overwrite",
    )
    verdicts = np.genfromtxt("h.verdicts.csv", delimiter=",", names=True)
    assert np.median(verdicts["predicted_nmse_db"]) < -22  # phase noise can spoil single frames
    azimuth, elevation = map(float, output.partition("share")[2].split("\n")[1].split()[:2])
    assert (status, azimuth, elevation) == (0, pytest.approx(-20, abs=2), pytest.approx(10, abs=2))
