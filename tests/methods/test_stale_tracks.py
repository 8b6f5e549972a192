"""Tracking is the default, so on any channel it must be as good as a cold start."""

import numpy as np
import pytest
from arrays import source
from helpers import frames, gaussian, mean_db

from nfbpd_core import SystemConfig, make_estimator

PANEL = SystemConfig(256, 4, 32, 32, 28e9, 8e9, array_shape=(16, 16))
ROW, COLUMN = np.divmod(np.arange(256), 16)


def horn(rng, step):
    """A beam that widens as its source moves off, among weak reflections."""
    taper = np.exp(-((ROW - 7.5) ** 2 + (COLUMN - 7.5) ** 2) / (2 * (2 + step) ** 2))
    beam = source(PANEL, 0.1, -0.2, 0.2 + 0.07 * step) * taper
    places = rng.uniform([-1, -0.6, 0.3], [1, 0.6, 1], (16, 3))
    reflections = sum(gaussian(rng) * source(PANEL, *each) for each in places)
    return beam / np.sqrt(np.mean(np.abs(beam) ** 2)) + 0.05 * reflections


def loss_db(config, trials, warm_up):
    cold, tracker = (make_estimator("bpd-refined", config, track=on) for on in (False, True))
    mean_db(tracker, trials[:warm_up])
    return mean_db(tracker, trials[warm_up:]) - mean_db(cold, trials[warm_up:])


def test_an_envelope_that_changes_from_frame_to_frame():
    losses = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        trace = np.array([horn(rng, step) for step in (2, 0)])
        losses.append(loss_db(PANEL, frames(PANEL, 2, trace=trace, snr_db=20, seed=seed), 1))
    assert np.median(losses) < 1


@pytest.mark.parametrize("seed", range(2))
def test_a_dense_channel_that_stands_still(seed):
    config = SystemConfig(48, 4, 128, 6, 3e9, 1.2e9, antenna_spacing_m=0.03)
    rng = np.random.default_rng(seed)
    room = sum(
        gaussian(rng) * source(config, np.arcsin(rng.uniform(-1, 1)), 0, rng.uniform(3, 60))
        for _ in range(600)
    )
    assert loss_db(config, frames(config, 9, trace=room, snr_db=20, seed=seed), 6) < 0.7
