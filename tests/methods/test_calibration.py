"""`self_calibrate`, stored calibrations, and `nfbpd calibrate`."""

import json
import threading

import numpy as np
import peer
import pytest
from chance import in_most_scenes
from helpers import (
    MOVING,
    ROOT,
    SMALL,
    SMALL_FLAGS,
    TABLE_2,
    change,
    db,
    frames,
    gaussian,
)

from nfbpd_core import (
    ChannelModel,
    Emulator,
    Impairments,
    Recording,
    beamforming_weights,
    load_config,
    make_estimator,
    nmse,
)
from nfbpd_core.beamforming.weights import relative_gain
from nfbpd_core.config import at_antennas
from nfbpd_core.files.config_file import config_to_toml
from nfbpd_core.methods.calibration.kalman import KalmanFilter

LEARNING = change(TABLE_2, self_calibrate=True)
CHAINS = {"chain_phase_deg": 180, "chain_skew_s": 3e-11}
ALL = {"antenna_error_deg": 45, "passband_ripple_db": 1, **CHAINS}
STILL = ChannelModel(turnover=0)
STORED = {
    "calibration": np.exp(1j * np.angle(gaussian(0, 64))),
    "passband": np.exp(0.2 * gaussian(1, 48)),
    "chain_gains": np.exp(gaussian(2, 4)),
    "chain_skews_s": [0, 3e-11, -2e-11, 5e-11],
}


def play(config, trials, estimator=None):
    """Each frame's NMSE, and the estimates."""
    first = estimator or make_estimator("bpd-refined", config, track=True)
    by_user = {user: first.clone() for user in {trial.user for trial in trials}}
    found = [by_user[trial.user].estimate(trial.observations) for trial in trials]
    return np.array([nmse(e.channel, t.channel) for e, t in zip(found, trials, strict=True)]), found


def settled_db(config, count=48, model=None, users=1, seed=0, **faults):
    trials = frames(
        config, count, model=model, users=users, seed=seed, impairments=Impairments(**faults)
    )
    errors, found = play(config, trials)
    predicted = db(np.mean([10 ** (each.predicted_nmse_db / 10) for each in found[-8:]]))
    assert predicted == pytest.approx(db(errors[-8:].mean()), abs=4)
    return db(errors[-8:].mean()), found[-1], trials[-1]


@pytest.mark.parametrize(
    ("faults", "target"),
    [
        ({"antenna_error_deg": 3}, -34),
        ({"antenna_error_deg": 360}, -32),
        ({"passband_ripple_db": 1}, -34),
        (CHAINS, -35),
        (ALL, -32),
        ({**ALL, "spurs": 3, "interferer_db": 10, "doppler_deg": 5, "dead_antennas": 3}, -30),
    ],
    ids=str,
)
@in_most_scenes
def test_errors_are_learnt_in_forty_frames(faults, target, seed):
    level, estimate, trial = settled_db(LEARNING, seed=seed, **faults)
    assert level < target
    assert len(estimate.paths) == 6
    ours, true = (np.sort(np.sin([p.angle_rad for p in each.paths])) for each in (estimate, trial))
    assert ours == pytest.approx(true, abs=0.003)


@pytest.mark.parametrize("faults", [ALL, {"antenna_error_deg": 360}], ids=["all", "any phase"])
def test_a_panel(faults):
    assert settled_db(change(LEARNING, array_shape=(16, 16)), **faults)[0] < -30


def test_one_path_is_enough_to_begin_with_antennas_of_any_phase():
    model = ChannelModel(1, angle_rad=(0.7, 0.7), turnover=0)
    faults, levels = Impairments(antenna_error_deg=360), []
    for seed in range(3):
        trials = frames(LEARNING, 16, model=model, impairments=faults, seed=seed)
        errors, found = play(LEARNING, trials)
        # The path's gain is random, and the noise is fixed.
        levels.append(db(errors[-1] * np.mean(np.abs(trials[-1].channel) ** 2)))
        assert found[-1].paths[0].angle_rad == pytest.approx(0.7, abs=0.05)
    assert np.median(levels) < -25


@pytest.mark.parametrize(
    ("faults", "target"), [({"antenna_error_deg": 20}, -17), (CHAINS, 3)], ids=str
)
def test_without_it_errors_are_pointed_out_and_not_chased(faults, target):
    estimator = make_estimator("bpd-refined", TABLE_2)
    predicted = []
    for trial in frames(TABLE_2, 3, impairments=Impairments(**faults)):
        estimate = estimator.estimate(trial.observations)
        predicted.append(estimate.predicted_nmse_db)
        error = nmse(estimate.channel, trial.channel)
        assert min(db(error), 0) == pytest.approx(predicted[-1], abs=5)  # it predicts no more
        assert estimate.not_yet_known == ("gains",)
        assert estimator.fitter.paths.budget.spent < 3
    assert np.median(predicted) < target


def test_a_path_not_yet_found_is_not_taken_for_an_error_of_the_hardware():
    estimator = make_estimator("bpd-refined", TABLE_2)
    for trial in frames(TABLE_2, 200, model=ChannelModel(distance_m=(3, 3)), seed=2026):
        assert not estimator.estimate(trial.observations).not_yet_known


def test_chains_whose_errors_cancel():
    trials = frames(LEARNING, 12)
    for trial in trials:
        trial.observations[:] *= 1j ** np.arange(4)
    assert db(play(LEARNING, trials)[0][-4:].mean()) < -33


def test_chains_with_antennas_of_their_own():
    config = change(LEARNING, combiner_layout="subarrays")
    radios = (frames(config, 40, seed=seed, impairments=Impairments(**CHAINS)) for seed in range(3))
    assert np.median([db(play(config, trials)[0][-8:].mean()) for trials in radios]) < -22


@pytest.mark.parametrize(
    "model",
    [None, MOVING, ChannelModel(4, rays=10, turnover=0), ChannelModel(1, rays=10, turnover=0)],
)
@in_most_scenes
def test_perfect_hardware_loses_nothing(model, seed):
    trials = frames(TABLE_2, 8 if model and model.rays > 1 else 30, model=model, seed=seed)
    plain, learning = (db(play(config, trials)[0]) for config in (TABLE_2, LEARNING))
    assert np.mean(learning - plain) < 0.5


def test_users_share_what_is_learnt():
    level, estimate, _ = settled_db(LEARNING, 52, MOVING, users=4, **ALL)
    assert level < -32
    assert "antennas apart from the channel" not in estimate.not_yet_known


@in_most_scenes
def test_one_motionless_user_gets_a_good_estimate_and_a_warning(seed):
    level, found, _ = settled_db(LEARNING, model=STILL, seed=seed, **ALL)
    assert level < -30
    assert "antennas apart from the channel" in found.not_yet_known


def test_a_narrow_band_leaves_the_angle_unknown():
    level, estimate, _ = settled_db(change(LEARNING, bandwidth_hz=1e8), antenna_error_deg=15)
    assert level < -30
    assert "absolute angle" in estimate.not_yet_known


def test_drift_and_a_jump_are_followed():
    rng, phases, trials = np.random.default_rng(0), np.zeros(256), []
    emulator = Emulator(LEARNING, model=MOVING)
    for index in range(330):
        phases += np.radians(0.25) * rng.normal(size=256)
        trial = next(emulator)
        (trial,) = frames(LEARNING, 1, trace=trial.channel * np.exp(1j * phases), seed=index)
        trial.observations[..., 2] *= 1j if index >= 290 else 1
        trials.append(trial)
    errors = play(LEARNING, trials)[0]
    assert db(errors[240:290].mean()) < -28 < db(np.var(phases)) - 4
    assert db(errors[-5:].mean()) < -28


def test_a_belief_tells_noise_from_change():
    kalman, truth = KalmanFilter(np.ones(256)), np.ones(256)
    changes = [kalman.update(truth + 0.1 * gaussian(seed, 256), 1e-4) for seed in range(20)]
    assert not any(changes)
    assert (kalman.best == 1).all()
    truth = truth + 0.3 * gaussian(99, 256)
    assert any(kalman.update(truth + 0.1 * gaussian(seed, 256), 1e-4) for seed in range(20, 23))
    assert nmse(kalman.best, truth) < 0.02


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_garbage_and_silence_teach_nothing_lasting():
    config = change(SMALL, self_calibrate=True)
    trials = frames(config, 40, snr_db=15, impairments=Impairments(antenna_error_deg=15))
    estimator = make_estimator("bpd-refined", config, track=True)
    play(config, trials[:20], estimator)
    shape = config.frame_shape
    for garbage in (
        np.zeros(shape),
        gaussian(0, *shape),
        np.full(shape, 3e38),
        np.full(shape, 1e-44),
    ):
        estimator.estimate(garbage)
    with pytest.raises(ValueError, match="NaN"):
        estimator.estimate(np.full(shape, np.nan))
    errors, found = play(config, trials[20:], estimator)
    assert found[0].poor_fit or db(errors[0]) < -20
    assert db(errors[-8:].mean()) < -27


def test_threads_do_not_change_the_result():
    config = change(SMALL, self_calibrate=True)
    trials = frames(config, 80, users=2, snr_db=15, model=MOVING, impairments=Impairments(**ALL))
    expected, found = play(config, trials)[1], {}
    first = make_estimator("bpd-refined", config, track=True)
    estimators = first.clone(), first.clone()

    def work(index):
        found[index] = estimators[index % 2].estimate(trials[index].observations).channel

    threads = []
    for index in range(len(trials)):
        if index >= 2:
            threads[index - 2].join()
        estimators[index % 2].reserve()
        threads.append(threading.Thread(target=work, args=[index]))
        threads[-1].start()
    for thread in threads:
        thread.join()
    assert all(np.array_equal(found[index], each.channel) for index, each in enumerate(expected))


def test_a_recording_of_several_users_replays_exactly(tmp_path, nfbpd):
    trials = frames(SMALL, 90, users=3, snr_db=15, model=MOVING, impairments=Impairments(**ALL))
    flags = "--self-calibrate", "--workers", 3, "--record-slots", tmp_path / "slots", "--frames", 90
    with peer.receiver(*SMALL_FLAGS, *flags) as link:
        for trial in trials:
            link.send(peer.slot_messages(trial.observations, trial.frame, user=trial.user))
        sent = [link.receive() for _ in trials]
        assert link.receiver.wait() == 0
    by_name = {(header.frame, header.user): rest for header, *rest in sent}
    assert sorted(by_name) == [(t.frame, t.user) for t in trials]
    assert "gains" in by_name[0, 0][1]["not_yet_known"]
    assert db(nmse(by_name[29, 2][0], trials[-1].channel)) < -25
    assert Recording(tmp_path / "slots").config.self_calibrate
    assert nfbpd("estimate", tmp_path / "slots.sigmf-meta", "-o", "H.npy")[0] == 0
    assert np.array_equal(np.load("H.npy"), [values for _, values, _ in sent])


def test_other_methods_say_that_they_cannot(caplog):
    make_estimator("ls", change(SMALL, self_calibrate=True))
    assert "nfbpd calibrate" in caplog.text


@pytest.mark.parametrize("method", ["bpd-refined", "ls"])
@pytest.mark.parametrize("fft_order", [False, True])
def test_stored_gains_are_undone(method, fft_order):
    config = change(SMALL, **STORED, fft_order=fft_order, num_slots=32)
    plain = change(SMALL, fft_order=fft_order, num_slots=32)
    (trial,), (ideal,) = (frames(each, 1, snr_db=np.inf) for each in (config, plain))
    through = at_antennas(config, ideal.channel) @ Emulator(plain).combiner.transpose(0, 2, 1)
    offsets = plain.frequencies_hz - plain.carrier_hz
    through *= STORED["chain_gains"] * np.exp(
        -2j * np.pi * np.outer(offsets, STORED["chain_skews_s"])
    )
    assert db(nmse(trial.observations, through)) < -100
    (trial,) = frames(config, 1, snr_db=30)
    estimate = make_estimator(method, config).estimate(trial.observations)
    assert db(nmse(estimate.channel, trial.channel)) < -25
    (weights,) = beamforming_weights("maximum-ratio", config, [estimate])
    assert db(relative_gain(weights, at_antennas(config, trial.channel)).mean()) > -0.05
    assert method == "ls" or estimate.noise_variance == pytest.approx(1e-3, rel=0.1)


def test_stored_gains_survive_a_config_file(tmp_path):
    config = change(SMALL, **STORED, self_calibrate=True)
    (tmp_path / "c.toml").write_text(config_to_toml(config))
    assert load_config(tmp_path / "c.toml") == config


@pytest.mark.parametrize(
    "keys",
    [
        {"passband": np.ones(47)},
        {"passband": np.arange(48)},
        {"chain_gains": [1, 1, 0, 1]},
        {"chain_skews_s": [0, 1, 2, 3]},
        {"chain_skews_s": [0, 1e-12j, 0, 0]},
        {"self_calibrate": "yes"},
    ],
)
def test_bad_gains_are_named(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        change(SMALL, **keys)


def test_calibrate_writes_a_file_that_the_config_loads(nfbpd, tmp_path):
    faults = Impairments(**ALL, dead_antennas=2)
    emulator = Emulator(SMALL, snr_db=20, impairments=faults)
    np.save("y.npy", [next(emulator).observations for _ in range(30)])
    status, output = nfbpd("calibrate", "y.npy", "-o", "cal.json", *SMALL_FLAGS)
    dead = np.flatnonzero(emulator.array.errors.antennas == 0)
    assert status == 0, output
    assert f"dead antennas: {dead[0]} {dead[1]}\n" in output
    assert (tmp_path / "cal.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "c.toml").write_text(config_to_toml(SMALL) + 'calibration = "cal.json"\n')
    config, trial = load_config(tmp_path / "c.toml"), next(emulator)
    estimate = make_estimator("bpd-refined", config).estimate(trial.observations)
    assert db(nmse(at_antennas(config, estimate.channel), trial.channel)) < -30
    assert "exists" in nfbpd("calibrate", "y.npy", "-o", "cal.json", *SMALL_FLAGS)[1]


def test_a_source_at_a_known_place_fixes_the_angle(nfbpd):
    config, slope = change(SMALL, bandwidth_hz=1e7, num_slots=32), np.exp(0.3j * np.arange(64))
    flags, errors = (*SMALL_FLAGS, "--bandwidth-hz", "10MHz", "--num-slots", 32), []

    def observe(degrees, count):
        model = ChannelModel(1, (5, 5), np.radians([degrees] * 2))
        channel = frames(config, 1, model=model)[0].channel * slope * np.exp(0.3 * gaussian(0, 64))
        return [each.observations for each in frames(config, count, trace=channel, snr_db=20)]

    np.save("y.npy", observe(20, 10))
    for source in ((), ("--source-angle-deg", 20, "--source-distance-m", "5m")):
        status, output = nfbpd("calibrate", "y.npy", "-o", "c.json", "--overwrite", *flags, *source)
        assert (status, "absolute angle" in output) == (0, not source)
        with open("c.json") as file:
            gains = json.load(file)["calibration"]
        known = change(config, calibration=np.array(gains["real"]) + 1j * np.array(gains["imag"]))
        path = make_estimator("bpd-refined", known).estimate(observe(-35, 1)[0]).paths[0]
        errors.append(abs(np.degrees(path.angle_rad) + 35))
    assert errors[0] > 3 > 0.1 > errors[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_calibration_of_format_1_opens(tmp_path, encoding):
    (tmp_path / "c.toml").write_text(
        config_to_toml(change(SMALL, num_antennas=4, num_subcarriers=2, num_rf_chains=2))
    )
    stored = tmp_path / "lab.cal"
    stored.write_text((ROOT / "tests" / "stored" / "calibration.json").read_text(), encoding)
    config = load_config(tmp_path / "c.toml", calibration=stored, chain_gains=[1, 2])
    assert (config.calibration, config.passband) == ((1, 1j, -0.5, 0), (1, 0.5j))
    assert (config.chain_gains, config.chain_skews_s) == ((1, 2), (0, 2e-11))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"nfbpd:calibration": 2}', "format 2; upgrade"),
        ('{"nfbpd:calibration": 1}', "has no 'calibration'"),
        ('{"nfbpd:calibration": 1, "calibration": "x"}', "array of numbers"),
        ('{"gains": [1', "cannot read the calibration"),
    ],
)
def test_a_bad_calibration_file_is_explained(nfbpd, tmp_path, text, cause):
    (tmp_path / "cal.json").write_text(text)
    status, output = nfbpd("combiner", "-o", "A.npy", "--calibration", "cal.json")
    assert (status, cause in output) == (2, True), output


def test_noise_cannot_be_calibrated_from(nfbpd, tmp_path):
    np.save("y.npy", gaussian(0, 3, *SMALL.frame_shape))
    status, output = nfbpd("calibrate", "y.npy", "-o", "cal.json", *SMALL_FLAGS)
    assert (status, "no path is found" in output) == (2, True)
    assert not (tmp_path / "cal.json").exists()


def test_hil_tests_a_receiver_against_the_switches(nfbpd):
    flags = (
        "hil",
        *SMALL_FLAGS,
        "--snr-db",
        15,
        "--frames",
        5,
        "--max-nmse-db",
        -25,
        "--turnover",
        1,
    )
    faults = "--antenna-error-deg", 20, "--chain-skew-s", "20ps", "--spurs", 2
    assert nfbpd(*flags, *faults)[0] == 1
    status, output = nfbpd(*flags, *faults, "--self-calibrate")
    assert (status, "PASS: 5 of 5" in output) == (0, True), output


def test_a_frame_does_not_depend_on_what_others_left_in_the_shared_caches():
    trials = frames(SMALL, 6, snr_db=15, model=MOVING)
    gains, results = np.exp(0.01j * np.arange(SMALL.num_antennas)), []
    for is_disturbed in (False, True):
        estimator = make_estimator("bpd-refined", SMALL, track=True)
        whitener = estimator._whitener
        own, other = whitener.hardware(gains), whitener.hardware(gains.conj())
        for trial in trials:
            if is_disturbed:
                whitener.apply(trial.observations, None, whitener.new_buffer(), other)
            frame = whitener.apply(trial.observations, None, estimator._whitened, own)
            channel = estimator._estimate(frame).channel
        results.append(channel)
    assert np.array_equal(*results)
