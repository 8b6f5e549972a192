"""Uncalibrated RF chains, under a combiner that has weak directions."""

import numpy as np
import pytest
from helpers import ROOT, SMALL, TABLE_2, change, db, frames

from nfbpd_core import ChannelModel, Impairments, load_config, make_estimator, nmse
from nfbpd_core.estimate import POOR_FIT_DB
from nfbpd_core.methods.refined.diffuse.oamp import Diffuse

CONFIGS = {
    "as many rows as antennas": load_config(ROOT / "examples" / "radio.toml"),
    "eight chains": change(SMALL, num_rf_chains=8),
    "spare rows": change(SMALL, num_slots=32),
}


def outcomes(config, degrees):
    """True and predicted NMSE in dB, for each of eight radios."""
    estimator, faults = make_estimator("bpd-refined", config), Impairments(chain_phase_deg=degrees)
    found = []
    for seed in range(8):
        (trial,) = frames(config, 1, seed=seed, snr_db=20, impairments=faults)
        estimate = estimator.estimate(trial.observations)
        error = nmse(estimate.channel, trial.channel, common_phase=True)
        found.append((db(error), estimate.predicted_nmse_db))
    return np.transpose(found)


@pytest.mark.parametrize("name", CONFIGS)
def test_small_errors_are_not_amplified_and_are_predicted(name):
    true, predicted = outcomes(CONFIGS[name], 20)
    assert np.median(true) < -14  # errors of up to 20 degrees are -14 dB
    assert np.quantile(true - predicted, 0.75) < 4


@pytest.mark.parametrize("name", CONFIGS)
def test_any_phase_is_a_poor_fit(name):
    true, predicted = outcomes(CONFIGS[name], 180)
    assert true.max() < 3
    assert (predicted[true > -10] > POOR_FIT_DB).all()
    assert np.median(true - predicted) < 5


def test_what_many_rays_leave_of_a_dense_channel_is_no_distortion(monkeypatch):
    found, look = [], Diffuse.distortion
    monkeypatch.setattr(Diffuse, "distortion", lambda *a: found.append(look(*a)) or found[-1])
    estimator = make_estimator("bpd-refined", TABLE_2)
    for trial in frames(TABLE_2, 4, model=ChannelModel(4, rays=100), snr_db=20):
        estimator.estimate(trial.observations)
    assert len(found) >= 4
    assert not np.any(found)
