"""Paths that are more than rays. Each case is run with envelopes and without."""

import numpy as np
import pytest
from arrays import panel, source
from chance import in_most_scenes
from helpers import TABLE_2, accuracy_db, change, db, frames, gaussian, mean_db

from nfbpd_core import ChannelModel, SystemConfig, make_estimator, nmse
from nfbpd_core.methods import ray_fitter
from nfbpd_core.methods.refined import fitting

PANEL = SystemConfig(256, 4, 64, 16, 28e9, 2e9, array_shape=(16, 16))
ROW, COLUMN = np.divmod(np.arange(256), 16)


def both(config, channel, snr_db, seed=0):
    """The estimate with envelopes, its NMSE, and that of rays alone."""
    (trial,) = frames(config, 1, trace=channel, snr_db=snr_db, seed=seed)
    shaped = make_estimator("bpd-refined", config).estimate(trial.observations)
    rays = ray_fitter(config, None, 256).estimate(trial.observations)
    return shaped, db(nmse(shaped.channel, trial.channel)), db(nmse(rays.channel, trial.channel))


def test_a_shadow_with_a_slanted_edge():
    channel = source(PANEL, 0.4, 0.1, 9) * (ROW + 0.4 * COLUMN < 12) + 0.3 * source(
        PANEL, -0.5, 0, 14
    )
    estimate, level, rays = both(PANEL, channel, 10)
    assert level < min(-32, rays - 10)
    assert len(estimate.paths) == 2
    assert estimate.paths[0].angle_rad == pytest.approx(0.4, abs=0.005)


def test_a_path_that_is_hidden_from_several_runs_of_antennas():
    shadowed = source(TABLE_2, -0.7, 0, 12) * (np.arange(256) % 64 < 40)
    _, level, rays = both(TABLE_2, source(TABLE_2, 0.3, 0, 20) + 0.3 * shadowed, 5)
    assert level < min(-29, rays - 4)


@pytest.mark.parametrize("seed", range(3))
def test_a_beam_that_is_a_few_antennas_wide(seed):
    """Its narrow windows would rule it out, but that cross-validation shows them to be right."""
    beam = np.exp(-((ROW - 8.2) ** 2 + (COLUMN - 6.5) ** 2) / 3)
    assert (
        both(change(PANEL, combiner_seed=seed), source(PANEL, 0.1, -0.2, 0.4) * beam, 20)[1] < -25
    )


def test_a_beam_that_narrows_with_frequency():
    widths = np.linspace(3.4, 2.6, 64)[:, None]
    beam = np.exp(-((ROW - 8.2) ** 2 + (COLUMN - 6.5) ** 2) / (2 * widths**2))
    estimate, level, rays = both(PANEL, source(PANEL, 0.1, -0.2, 0.4) * beam, 20)
    assert level < min(-28, rays - 4)
    assert estimate.paths[0].power > 0.9 * sum(path.power for path in estimate.paths)


@pytest.mark.parametrize(
    "options", [{}, {"guard_subcarriers": 2, "dc_subcarriers": 1, "fft_order": True}]
)
def test_a_transducer_that_passes_part_of_the_band(options):
    config = SystemConfig(32, 4, 64, 4, 28e9, 14e9, antenna_positions_m=4 * panel(1, 32))
    x, y = np.linspace(-1, 1, 64)[:, None], np.linspace(-1, 1, 32)
    channel = source(config, 0.2, 0, 1.3 * config.aperture_m) * np.exp(
        -4 * x**2 - 2 * (y + 0.3) ** 2
    )
    draws = [both(change(config, **options), channel, 20, seed)[1:] for seed in range(5)]
    level, rays = np.median(draws, axis=0)  # in one draw of ten, rays come first and stay
    assert level < min(-26, rays - 4)


def test_close_rays_stay_rays():
    channel = source(TABLE_2, 0.3, 0, 15) + 0.7j * source(TABLE_2, 0.3 + 0.004, 0, 15.01)
    estimate, level, _ = both(TABLE_2, channel, 5)
    assert sorted(p.angle_rad for p in estimate.paths) == pytest.approx([0.3, 0.304], abs=3e-4)
    assert level < -38


@pytest.mark.parametrize("seed", range(6))
def test_a_beam_that_few_rows_see_is_not_taken_for_noise(seed):
    config = SystemConfig(35, 4, 31, 4, 33e9, 13e9, antenna_spacing_m=0.0038, combiner_seed=seed)
    y, widths = np.linspace(-1, 1, 35), np.linspace(0.2, 0.15, 31)[:, None]
    channel = source(config, 0, 0, 30) * np.exp(-(y**2) / (2 * widths**2) - 10j * y**2)
    assert both(config, channel, 20)[1] < -23


def test_rays_from_one_direction_do_not_pass_for_a_gain():
    assert accuracy_db(TABLE_2, 12, model=ChannelModel(angle_rad=np.radians([87, 90]))) < -32


@pytest.mark.parametrize("seed", range(8))
def test_a_near_source_that_one_end_of_the_array_sees(seed):
    """Far positions fit its few antennas about as well, and the search may find those first."""
    positions = 4.5 * panel(1, 32)
    config = SystemConfig(
        32, 4, 64, 4, 28e9, 15e9, antenna_positions_m=positions, combiner_seed=seed
    )
    x, n = np.linspace(-1, 1, 64)[:, None], np.arange(32)
    envelope = np.exp(-(x**2)) * (0.1 + 1 / (1 + ((n - 27) / 5) ** 4))
    channel = source(config, 0.25, 0, 1.25 * config.aperture_m) * envelope
    assert both(config, channel, 20)[1] < -22


@pytest.mark.parametrize("seed", range(6))
def test_a_tilted_path_is_not_left_as_two_rays(seed):
    x = np.linspace(-0.5, 0.5, 256)[:, None]
    tilted = source(TABLE_2, -0.9, 0, 12) * (1 + 1.2 * x + 2j * x**2)
    estimate, level, _ = both(
        TABLE_2, tilted + 0.6 * source(TABLE_2, -0.885, 0, 13 + seed), 5, seed
    )
    assert len(estimate.paths) == 2
    assert level < -36


def test_a_weak_path_at_a_shadowed_ones_delay_does_not_block_its_envelope():
    shadowed = source(TABLE_2, 0.3, 0, 12) * (np.arange(256) < 150)
    estimate, level, _ = both(TABLE_2, shadowed + 0.1 * source(TABLE_2, -0.6, 0, 12.005), 15)
    assert len(estimate.paths) == 2
    assert level < -44


def test_a_tracked_weak_path_survives_the_trial_of_a_new_shadow():
    strong, weak = source(TABLE_2, 0.3, 0, 12), 0.2 * source(TABLE_2, -0.6, 0, 12.005)
    tracker, tracks = make_estimator("bpd-refined", TABLE_2, track=True), []
    for edge in (256, 252):
        (trial,) = frames(TABLE_2, 1, trace=strong * (np.arange(256) < edge) + weak, snr_db=15)
        estimate, paths = tracker.estimate(trial.observations), tracker.fitter.paths
        tracks.append(paths.state.track_ids[paths.strongest(9)[1:]].tolist())
    assert tracks[0] == tracks[1]
    assert db(nmse(estimate.channel, trial.channel)) < -44
    assert paths.budget.spent < 25


def test_the_misfit_of_a_beam_is_not_taken_for_doppler_over_four_slots():
    y, dopplers = np.linspace(-1, 1, 35), []
    channel = np.ones((31, 1)) * np.exp(-(y**2) / 0.2) * np.sin(5 * y)
    for seed in range(100):
        config = SystemConfig(
            35, 4, 31, 4, 33e9, 13e9, antenna_spacing_m=0.0038, combiner_seed=seed
        )
        (trial,) = frames(config, 1, trace=channel, snr_db=20)
        dopplers += [
            each.turn_rad for each in ray_fitter(config, None, 3).estimate(trial.observations).paths
        ]
    assert np.count_nonzero(dopplers) <= 3  # 9 without the t-test's margin


def test_near_rays_at_one_delay_are_not_absorbed_before_they_are_found():
    config = change(TABLE_2, array_shape=(16, 16))
    model = ChannelModel(distance_m=(0.5 * config.aperture_m, 3 * config.aperture_m))
    trials, estimator = (
        frames(config, 77, model=model, seed=2026),
        make_estimator("bpd-refined", config),
    )
    assert mean_db(estimator, [trials[11], trials[76]]) < -31


@in_most_scenes
def test_a_rough_beam_on_a_large_panel_gets_bounded_work(monkeypatch, seed):
    config, rng = (
        SystemConfig(1024, 4, 16, 64, 30e9, 8e9, array_shape=(32, 32)),
        np.random.default_rng(seed),
    )
    (y, z), x = np.indices((32, 32)).reshape(2, -1) - 15.5, np.linspace(-0.5, 0.5, 16)[:, None]
    ripple = sum(
        gaussian(rng, 1)
        * np.cos(rng.uniform(0, 9) * x + rng.uniform(0, 6))
        * np.exp(-((y - a) ** 2 + (z - b) ** 2) / 2.5)
        for a, b in rng.normal(0, 6, (300, 2))
    )
    channel = source(config, 0.1, 0.05, 0.4) * np.exp(-(y**2 + z**2) / 120) * (1 + 0.4 * ripple)
    (trial,) = frames(config, 1, trace=channel, snr_db=30)

    def run(**keywords):
        estimator = make_estimator("bpd-refined", config, **keywords)
        estimate = estimator.estimate(trial.observations)
        return db(nmse(estimate.channel, trial.channel)), estimator.work, len(estimate.paths)

    (level, work, _), (best, more_work, _) = run(), run(max_work=100)
    assert level < min(best + 3, -12)  # scenes range from -14 to -20 dB
    assert work < 0.9 * more_work
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "_LEAST_GAIN", 0)
        assert work < run()[1]
