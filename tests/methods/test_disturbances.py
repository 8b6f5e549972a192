"""Spurs, bursts, noisy chains, other transmitters and Doppler: all with no setting."""

import json

import numpy as np
import pytest
from arrays import source
from chance import in_most_scenes
from helpers import MOVING, SMALL, SMALL_FLAGS, TABLE_2, change, db, frames, gaussian, mean_db
from peer import receiver, slot_messages

from nfbpd_core import ChannelModel, Emulator, Impairments, SystemConfig, make_estimator, nmse
from nfbpd_core.estimate import conditions, from_json, to_json

PANEL = change(TABLE_2, array_shape=(16, 16))
SYSTEMS = {
    "line": TABLE_2,
    "panel": PANEL,
    "two polarisations": change(TABLE_2, antenna_groups=[0, 1] * 128),
    "gaps": change(TABLE_2, guard_subcarriers=6, fft_order=True, dead_rf_chains=[1], pilots="qpsk"),
}


def estimates(config, count=4, model=None, track=False, present=None, snr_db=5, seed=0, **faults):
    trials = frames(
        config, count, model=model, snr_db=snr_db, seed=seed, impairments=Impairments(**faults)
    )
    estimator = make_estimator("bpd-refined", config, track=track)
    found = [estimator.estimate(trial.observations, present) for trial in trials]
    pairs = zip(found, trials, strict=True)
    errors = db([nmse(e.channel, t.channel, config.correct_slot_phase) for e, t in pairs])
    assert np.median([e.predicted_nmse_db for e in found] - errors) == pytest.approx(1, abs=4)
    return found, trials, np.mean(errors)


def disturbance(config, **faults):
    """The power that the faults add to the first frame, (P, M, N_RF)."""
    both = (frames(config, 1, impairments=each)[0] for each in (None, Impairments(**faults)))
    return np.abs(np.subtract(*(each.observations for each in both))) ** 2


@pytest.mark.parametrize("name", SYSTEMS)
def test_spurs_and_a_carrier_leak_are_left_out_and_named(name):
    config, faults = SYSTEMS[name], {"spurs": 3, "carrier_leak_db": 30}
    found, trials, level = estimates(config, **faults)
    assert level < -34
    spurs = np.flatnonzero(disturbance(config, **faults).any(axis=(0, 2)))
    assert len(spurs) == 4
    assert found[0].noisy_subcarriers == tuple(spurs)
    assert found[0].noise_variance == pytest.approx(trials[0].noise_variance, rel=0.04)


@pytest.mark.parametrize("name", SYSTEMS)
def test_bursts_are_left_out_and_named(name):
    found, _, level = estimates(SYSTEMS[name], bursts=2)
    assert level < -33.5
    assert found[0].noisy_slots == tuple(
        np.flatnonzero(disturbance(SYSTEMS[name], bursts=2).any(axis=(1, 2)))
    )


@pytest.mark.parametrize("level_db", [-2, 10])
def test_a_noisy_chain_counts_for_less(level_db):
    found, _, level = estimates(TABLE_2, noisy_chain_db=level_db)
    assert level < -34
    assert {each.noisy_chains for each in found} == {(3,)}


def test_a_spur_under_the_signal_is_found_once_the_paths_are_off():
    found, _, level = estimates(TABLE_2, snr_db=35, spurs=4, spur_db=-5)
    assert level < -64
    assert len(found[0].noisy_subcarriers) == 4


@pytest.mark.parametrize("level_db", [0, 10, 40])
@pytest.mark.parametrize("name", SYSTEMS)
@in_most_scenes
def test_another_transmitter_is_cancelled_and_placed(name, level_db, seed):
    config = SYSTEMS[name]
    found, trials, level = estimates(config, seed=seed, interferer_db=level_db)
    assert level < (-30 if config.dead_rf_chains else -32)  # the null leaves two chains, not three
    true = Emulator(
        config, seed=seed, impairments=Impairments(interferer_db=level_db)
    ).array.interferer
    assert np.median([len(each.interferers) for each in found]) == 1
    (other,) = next(each.interferers for each in found if len(each.interferers) == 1)
    assert np.sin(other.angle_rad) == pytest.approx(np.sin(true.angle_rad), abs=0.005)
    assert db(other.power) == pytest.approx(level_db, abs=0.5)
    noise = np.median([each.noise_variance for each in found])
    assert noise == pytest.approx(trials[0].noise_variance, rel=0.05)


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("aside", [0, 0.001, 0.003])
@in_most_scenes
def test_a_path_from_the_interferers_own_direction_is_kept(aside, track, seed):
    faults = Impairments(interferer_db=10)
    other = Emulator(TABLE_2, impairments=faults, seed=seed).array.interferer
    channel = frames(TABLE_2, 1, seed=seed)[0].channel + 0.5 * source(
        TABLE_2, other.angle_rad + aside, 0, 17
    )
    trials = frames(TABLE_2, 3, trace=channel, impairments=faults, seed=seed)
    assert mean_db(make_estimator("bpd-refined", TABLE_2, track=track), trials) < -24


@in_most_scenes
def test_two_transmitters(seed):
    estimator, levels = make_estimator("bpd-refined", TABLE_2), []
    combiner = Emulator(TABLE_2).combiner.transpose(0, 2, 1)
    for trial in frames(TABLE_2, 4, seed=seed, trace=source(TABLE_2, 0.1, 0, 12)):
        for index, angle in enumerate((-0.6, 0.8)):
            symbols = 3 * gaussian([seed, trial.frame, index], 32, 256, 1)
            trial.observations[:] += symbols * (source(TABLE_2, angle, 0, 20) @ combiner)
        estimate = estimator.estimate(trial.observations)
        assert {round(each.angle_rad, 1) for each in estimate.interferers} == {-0.6, 0.8}
        levels.append(db(nmse(estimate.channel, trial.channel)))
    assert min(levels) < -30  # in almost half of the frames, a ray remains where a transmitter is


def test_a_tracker_forgets_a_transmitter_that_stops():
    estimator, counts = make_estimator("bpd-refined", TABLE_2, track=True), []
    for level_db in (None, 10, 10, None):
        trial = frames(TABLE_2, 1, impairments=Impairments(interferer_db=level_db))[0]
        counts.append(len(estimator.estimate(trial.observations).interferers))
    assert counts == [0, 1, 1, 0]


def test_all_at_once_with_lost_slots_and_drift():
    config, faults = change(TABLE_2, correct_slot_phase=True), {"spurs": 3, "bursts": 2}
    faults |= {"interferer_db": 10, "phase_walk_deg": 10}
    assert estimates(config, 6, MOVING, True, np.arange(32) % 9 > 0, **faults)[2] < -31


@pytest.mark.parametrize(
    ("config", "model"),
    [
        (TABLE_2, None),
        (TABLE_2, ChannelModel(1, gains="independent")),
        (change(TABLE_2, bandwidth_hz=1e8), ChannelModel(2, gains="independent")),
        (
            change(TABLE_2, combiner_layout="dft", num_slots=64),
            ChannelModel(2, gains="independent"),
        ),
        (TABLE_2, ChannelModel(2, rays=20, angle_spread_rad=0.002)),
    ],
)
def test_a_channel_is_not_taken_for_a_disturbance(config, model):
    estimator = make_estimator("bpd-refined", config)
    found = [estimator.estimate(trial.observations) for trial in frames(config, 6, model=model)]
    assert sum(bool(conditions(each)) for each in found) <= bool(model)
    assert model or not any(path.turn_rad for each in found for path in each.paths)


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("config", [TABLE_2, PANEL], ids=["line", "panel"])
def test_each_paths_turn_is_fitted_and_reported(config, track):
    found, trials, level = estimates(config, 5, MOVING, track, doppler_deg=5)
    assert level < -34
    ours, true = ([np.degrees(p.turn_rad) for p in each[-1].paths[:3]] for each in (found, trials))
    assert ours == pytest.approx(true, abs=0.2)
    assert np.abs(true).max() > 0.5


def test_many_fast_turns_on_a_panel():
    trials = frames(PANEL, 21, seed=2026, impairments=Impairments(doppler_deg=5))
    assert mean_db(make_estimator("bpd-refined", PANEL), [trials[i] for i in (10, 11, 20)]) < -33


def test_no_ray_stays_in_an_interferers_null():
    trials = frames(PANEL, 10, seed=2026, impairments=Impairments(interferer_db=10))
    assert mean_db(make_estimator("bpd-refined", PANEL), [trials[7], trials[9]]) < -30


def test_the_emulators_doppler_has_its_truth_at_the_middle():
    config, model = change(SMALL, num_slots=9), ChannelModel(1)
    still, turning = (
        frames(config, 1, model=model, snr_db=np.inf, impairments=Impairments(doppler_deg=each))[0]
        for each in (0, 5)
    )
    turns = np.exp(1j * turning.paths[0].turn_rad * np.arange(-4, 5))[:, None, None]
    assert np.allclose(turning.observations, still.observations * turns, atol=1e-5)
    assert np.array_equal(turning.channel, still.channel)


@pytest.mark.parametrize(("bits", "error_db"), [(1, -2.4), (2, -8.7), (4, -19.3)])
def test_coarse_converters_add_the_noise_that_theory_gives(bits, error_db):
    config = change(TABLE_2, pilots="qpsk")
    ideal, coarse = (
        frames(config, 1, snr_db=-20, impairments=Impairments(adc_bits=each))[0]
        for each in (0, bits)
    )
    assert db(nmse(coarse.observations, ideal.observations)) == pytest.approx(error_db, abs=0.3)


@pytest.mark.parametrize("fft_order", [False, True])
def test_iq_imbalance_mirrors_a_tone_about_the_carrier(fft_order):
    config = change(SMALL, fft_order=fft_order)
    offsets = np.rint((config.frequencies_hz - config.carrier_hz) / config.bandwidth_hz * 48)
    tone = (offsets == 5)[:, None] * gaussian(0, 64)
    seen = frames(config, 1, trace=tone, snr_db=np.inf, impairments=Impairments(iq_image_db=-20))[0]
    image, own = (seen.observations[:, offsets == each] for each in (-5, 5))
    assert np.allclose(image, own.conj() / 10, atol=1e-6)


@pytest.mark.parametrize(
    "faults",
    [
        {"spurs": 49},
        {"bursts": -1},
        {"adc_bits": 1.5},
        {"interferer_db": np.nan},
        {"iq_image_db": 3},
    ],
)
def test_bad_switches_are_named(faults):
    with pytest.raises(ValueError, match=next(iter(faults))):
        Emulator(SMALL, impairments=Impairments(**faults))


def test_a_trace_has_no_paths_to_turn():
    with pytest.raises(ValueError, match="doppler_deg"):
        Emulator(SMALL, trace=gaussian(0, 48, 64), impairments=Impairments(doppler_deg=1))


def test_the_papers_methods_are_left_as_they_are():
    trials = frames(SystemConfig(), 1, impairments=Impairments(spurs=3))
    assert mean_db(make_estimator("bpd", SystemConfig()), trials) > -5


def test_conditions_pass_through_json_and_tags():
    from gnuradio.nfbpd.tags import Item, _parse, frame_info

    from nfbpd_core.frames import FrameId

    faults = {"spurs": 2, "bursts": 1, "noisy_chain_db": 5, "interferer_db": 10, "doppler_deg": 4}
    trial = frames(TABLE_2, 1, impairments=Impairments(**faults))[0]
    estimate = make_estimator("bpd-refined", TABLE_2).estimate(trial.observations)
    estimate = change(estimate, not_yet_known=("gains",))
    assert len(conditions(estimate)) == 5
    by_wire = from_json(json.loads(json.dumps(to_json(estimate))), estimate.channel, 32)
    by_tag = _parse(frame_info(Item(FrameId(), estimate)), estimate.channel).estimate
    assert to_json(by_wire) == to_json(by_tag) == to_json(estimate)


def test_the_status_line_says_what_was_left_out():
    (trial,) = frames(TABLE_2, 1, impairments=Impairments(spurs=6, bursts=1, interferer_db=10))
    with receiver() as link:
        link.send(slot_messages(trial.observations))
        (slot,) = link.receive()[2]["noisy_slots"]
        assert link.receiver.stop() == 0
    assert (
        f"6 noisy subcarriers, noisy slot {slot}, cancelled an interferer at "
        in link.receiver.log[-1]
    )
    assert link.receiver.counters()["conditions"]["noisy_slots"] == [slot]


def test_the_estimate_command_prints_turns_and_conditions(nfbpd):
    faults = Impairments(doppler_deg=12, carrier_leak_db=30)
    np.save("y.npy", frames(SMALL, 1, snr_db=20, impairments=faults)[0].observations)
    status, output = nfbpd("estimate", "y.npy", "-o", "H.npy", *SMALL_FLAGS)
    assert status == 0
    assert "noisy subcarrier 24" in output
    assert "Doppler (deg/slot)" in output
