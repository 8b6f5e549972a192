"""Channels from frame to frame, and their frames, from the formula and not the emulator."""

import numpy as np
from arrays import source
from helpers import change, db, gaussian

from nfbpd_core import SystemConfig, aim_combiner, make_estimator, nmse, random_combiner
from nfbpd_core.config import ascending_rows, pilot_mask

WALK = SystemConfig(128, 4, 64, 16, 100e9, 100e6, combiner_bits=3)
URBAN = SystemConfig(64, 4, 48, 8, 7e9, 50e6, combiner_bits=3)


def unit(channel):
    return channel / np.sqrt(np.mean(np.abs(channel) ** 2))


def walking(config, count, seed=0, paths=4):
    """Sources that move by 1 cm a frame."""
    rng = np.random.default_rng([seed, 1])
    places = rng.uniform(5, 12, paths) * np.exp(
        1j * np.linspace(-1, 1, paths) * rng.uniform(0.6, 1)
    )
    steps, gains = 0.01 * np.exp(2j * np.pi * rng.random(paths)), rng.uniform(0.5, 1, paths)
    return [
        unit(np.tensordot(gains, [source(config, np.angle(x), 0, abs(x)) for x in at], 1))
        for at in places + np.arange(count)[:, None] * steps
    ]


def fading(config, count, seed=0, doppler=0.3, clusters=10):
    """Clusters of 12 rays; a ray turns by up to `doppler` radians a frame."""
    rng, shape = np.random.default_rng([seed, 2]), (clusters, 12)
    centres = rng.uniform([-1, -0.3, 40], [1, 0.3, 100], (clusters, 3))[:, None]
    places = (centres + rng.normal(0, [0.05, 0.03, 1], (*shape, 3))).reshape(-1, 3)
    rays = np.array([source(config, *each) for each in places])
    gains = (gaussian(rng, *shape) * np.exp(-np.arange(clusters) / 8)[:, None]).ravel()
    rates = doppler * np.cos(rng.uniform(0, np.pi, len(gains)))
    return [unit(np.tensordot(gains * np.exp(1j * rates * k), rays, 1)) for k in range(count)]


def jumping(config, channels, taps=0.0, gain_db=0.0):
    """Each frame has a new common timing and gain, of up to so much."""
    rng, band = (
        np.random.default_rng(3),
        np.argsort(ascending_rows(config)) / config.num_subcarriers,
    )
    return [
        each
        * 10 ** (rng.uniform(-gain_db, gain_db) / 20)
        * np.exp(-2j * np.pi * rng.uniform(0, taps) * band)[:, None]
        for each in channels
    ]


def observe(config, channel, combiner, rng, snr_db=10):
    noise = gaussian(rng, config.num_slots, *channel.shape) * 10 ** (-snr_db / 20)
    heard = channel + noise * np.sqrt(np.mean(np.abs(channel) ** 2))
    return heard @ combiner.transpose(0, 2, 1) * pilot_mask(config)[:, None]


def follow(config, channels, plan="fixed", estimator=None, snr_db=10, spoil=None, track=True):
    """Each frame's NMSE and predicted NMSE, in dB. A channel of None is a frame that is missing.

    `plan` is fixed, cycle, aimed or a combiner. `spoil(observations, rng)` changes a frame in
    place, and may return the slots that are present.
    """
    estimator = estimator or make_estimator("bpd-refined", config, track=track)
    rng, rows = np.random.default_rng(4), []
    band = pilot_mask(change(config, pilot_comb=1, dc_subcarriers=0))
    for index, channel in enumerate(channels):
        if channel is None:
            estimator.skip(1)
            continue
        combiner = plan
        if isinstance(plan, str):
            combiner = random_combiner(config, index if plan == "cycle" else 0)
            combiner = aim_combiner(config, [estimator]) if plan == "aimed" else combiner
        truth = channel * np.exp(2j * np.pi * rng.random())
        observations = observe(config, truth, combiner, rng, snr_db)
        present = spoil and spoil(observations, rng)
        estimate = estimator.estimate(observations, present, combiner)
        error = nmse(estimate.channel[band], truth[band], common_phase=config.correct_slot_phase)
        rows.append((db(error), estimate.predicted_nmse_db))
    return np.array(rows).T


def settled(levels_db):
    """The mean over the second half."""
    return db(np.mean(10 ** (levels_db[len(levels_db) // 2 :] / 10)))


def is_honest(true_db, predicted_db):
    return np.mean(np.abs(true_db - predicted_db) <= 4) >= 0.85


def add_spurs(observations, rng):
    observations[:, [9, 31]] += 30 * gaussian(rng, len(observations), 2, 4)


def lose_a_slot(observations, rng):
    return np.arange(len(observations)) != rng.integers(len(observations))


def turn_slots(observations, rng):
    observations *= np.exp(1j * rng.normal(0, 0.15, len(observations)).cumsum())[:, None, None]
