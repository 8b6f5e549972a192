"""Paths' 95% intervals against the truth, and their track numbers."""

import math

import numpy as np
import pytest
from arrays import ARRAYS, SIZES, source
from helpers import SMALL, change, frames
from motion import observe
from scenes import CONFIG, frame
from truth import covered, pairs

from nfbpd_core import ChannelModel, SystemConfig, make_estimator, random_combiner
from nfbpd_core.methods.refined.path_units import distance_range

PANEL = SystemConfig(64, 4, 32, 8, 28e9, 1e9, array_shape=(8, 8), combiner_bits=3)
CONFIGS = {"line": SMALL, "panel": PANEL, "arc": change(SIZES, **ARRAYS["arc"])}


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("name", CONFIGS)
def test_intervals_cover_the_truth(name, track):
    config, hits = CONFIGS[name], []
    model = ChannelModel(3, (1, 7), motion_m=0.005, turnover=0.05 if track else 1)
    estimator = make_estimator("bpd-refined", config, track=track)
    for trial in frames(config, 400 if track else 150, model=model, snr_db=10):
        found = estimator.estimate(trial.observations).paths
        hits += [covered(config, *pair) for pair in pairs(config, found, trial.paths)]
    shares = np.mean(hits, axis=0)  # NaN for a line's elevation
    assert len(hits) > 400
    assert np.isnan(shares).sum() == (name == "line")
    assert 0.9 <= np.nanmin(shares) <= np.nanmax(shares) <= 0.99


def test_a_small_panel_doubts_the_distance_and_tracking_narrows_it():
    estimator, channel = (
        make_estimator("bpd-refined", PANEL, track=True),
        source(PANEL, 0.4, 0.2, 7),
    )
    trials = frames(PANEL, 60, trace=channel, snr_db=0)
    first, *_, last = (estimator.estimate(each.observations).paths[0] for each in trials)
    cold = make_estimator("bpd-refined", PANEL)
    ranges = [cold.estimate(each.observations).paths[0].distance_range_m for each in trials[:15]]
    assert np.median(ranges, axis=0)[0] < 4
    assert np.median(ranges, axis=0)[1] == math.inf
    assert last.angle_sd_rad < 0.6 * first.angle_sd_rad


@pytest.mark.parametrize("inverse", [0, 1, 2.5, 10])
def test_the_interval_of_a_distance_holds_at_any_range(inverse):
    estimates = (inverse + np.random.default_rng(0).normal(size=5000)).clip(0)
    nearest, furthest = np.transpose([distance_range(each, 1.0) for each in estimates])
    share = np.mean((1 / furthest <= inverse) & (inverse <= 1 / nearest))
    assert share == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("term", ["taper", "shadow"])
def test_an_envelope_widens_them(term):
    estimator = make_estimator("bpd-refined", CONFIG)
    found = [estimator.estimate(frame([term], 0, seed)[1]).paths[0] for seed in range(30)]
    angles, deviations = np.transpose([(each.angle_rad, each.angle_sd_rad) for each in found])
    assert np.mean(abs(angles - np.median(angles)) < 1.96 * deviations) >= 0.9
    assert np.median(deviations) < 5 * angles.std()


def walker(step_m, count=16):
    places = 6 * np.exp(0.3j) + step_m * np.exp(1j) * np.arange(count)
    return [source(SMALL, np.angle(each), 0, abs(each)) for each in places]


def numbers(channels, **keywords):
    """By frame: the track numbers on the left of boresight, beside a still source on the right."""
    estimator, rng = make_estimator("bpd-refined", SMALL, **keywords), np.random.default_rng(0)
    still, combiner = source(SMALL, -0.5, 0, 4), random_combiner(SMALL)
    found = [
        estimator.estimate(observe(SMALL, still + each, combiner, rng)).paths for each in channels
    ]
    assert all(len({p.track_id for p in each}) == len(each) for each in found) or not keywords
    return [[path.track_id for path in each if path.angle_rad > 0] for each in found]


@pytest.mark.parametrize("step_m", [0.01, 0.05, 0.15])  # the last two outrun the tracker
def test_a_walking_source_keeps_its_number(step_m):
    assert numbers(walker(step_m), track=True) in ([[0]] * 16, [[1]] * 16)


def test_a_source_keeps_it_while_hidden_and_another_gets_a_new_one():
    walk, other = walker(0.02), source(SMALL, 0.9, 0, 5)
    seen = numbers([*walk[:4], 0, 0, 0, *walk[7:9], other, other], track=True)
    assert seen == [seen[0]] * 4 + [[]] * 3 + [seen[0]] * 2 + [[2]] * 2


def test_without_tracking_there_is_no_number():
    assert numbers(walker(0.01, 2)) == [[-1]] * 2
