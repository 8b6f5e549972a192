import numpy as np
import pytest
from helpers import SMALL, TABLE_2, db, frames, gaussian

from nfbpd_core import ChannelModel, Estimate, beamforming_weights, hybrid_beams, make_estimator
from nfbpd_core.beamforming.weights import MODES, relative_gain, spectral_efficiency

CHANNELS = gaussian(0, 3, *SMALL.channel_shape) * 1e-6
ESTIMATES = [Estimate(channel, noise_variance=2e-11) for channel in CHANNELS]


@pytest.mark.parametrize(
    ("mode", "loading"), [("maximum-ratio", 1e3), ("zero-forcing", 0), ("mmse", 2e-11)]
)
def test_weights_follow_the_textbook(mode, loading):
    weights = beamforming_weights(mode, SMALL, ESTIMATES)
    for m in (0, 47):
        h = CHANNELS[:, m].T
        plain = h @ np.linalg.inv(h.conj().T @ h + loading * np.eye(3))
        assert np.allclose(weights[:, m].T, plain / np.linalg.norm(plain, axis=0), atol=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_twins_and_empty_channels_give_finite_weights(mode):
    group = [ESTIMATES[0], ESTIMATES[0], Estimate(np.zeros(SMALL.channel_shape, np.complex64))]
    weights = beamforming_weights(mode, SMALL, group)
    assert np.isfinite(weights).all()
    assert np.linalg.norm(weights[0], axis=1) == pytest.approx(1, abs=1e-5)


def test_delays_remove_the_beam_split_that_phases_alone_suffer():
    (frame,) = frames(TABLE_2, 1, model=ChannelModel(1, angle_rad=(0.8, 0.8)))
    estimate = make_estimator("bpd-refined", TABLE_2).estimate(frame.observations)
    phases, delays = (
        beamforming_weights(m, TABLE_2, [estimate])[0] for m in ("phase-only", "delay-phase")
    )
    assert np.allclose(np.abs([phases, delays]), 1 / 16)
    assert np.allclose(phases, phases[0])
    split = db(relative_gain(phases, frame.channel))
    assert split[128] > -0.1
    assert max(split[0], split[-1]) < -20
    assert db(relative_gain(delays, frame.channel)).min() > -0.35


def test_four_user_zero_forcing_keeps_98_percent_of_the_sum_rate():
    estimator, trials, rates = (
        make_estimator("bpd-refined", TABLE_2),
        frames(TABLE_2, 20, users=4),
        0,
    )
    for group in (trials[first : first + 4] for first in range(0, 20, 4)):
        channels = np.stack([each.channel for each in group])
        known = (
            [estimator.estimate(each.observations) for each in group],
            list(map(Estimate, channels)),
        )
        both = [beamforming_weights("zero-forcing", TABLE_2, each) for each in known]
        rates += np.array(
            [sum(spectral_efficiency(w[k], channels, k, 10**-0.5) for k in range(4)) for w in both]
        )
    assert 0.98 < rates[0] / rates[1] < 1.001
    assert 7 < rates[1] / 20 < np.log2(1 + 2 * 256 * 10**0.5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_beams_do_not_depend_on_the_unit(scale):
    usual, scaled = ([Estimate(np.complex64(each * x)) for each in CHANNELS] for x in (1, scale))
    weights = [beamforming_weights("zero-forcing", SMALL, each) for each in (usual, scaled)]
    assert np.allclose(*weights, atol=1e-4)
    analog = [hybrid_beams(SMALL, each, bits=8).analog(SMALL) for each in (usual, scaled)]
    assert np.abs(np.sum(analog[0] * analog[1].conj(), axis=2)).min() > 0.99
