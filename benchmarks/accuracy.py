"""Mean NMSE of `bpd-refined` over simulated channels. Arguments are trace files to add."""

import sys
from pathlib import Path

import common
import numpy as np
from helpers import TABLE_2, TRACE, change, db, frames, gaussian

from nfbpd_core import (
    ChannelModel,
    Estimate,
    Impairments,
    SystemConfig,
    Trace,
    beamforming_weights,
    make_estimator,
    nmse,
)
from nfbpd_core.beamforming.weights import spectral_efficiency
from nfbpd_core.metrics import total_power
from nfbpd_core.model.bounds import cramer_rao_error, oracle_least_squares
from nfbpd_core.model.whitening import Whitener

TRIALS, SEED = 200, 2026


def row(name, config=TABLE_2, against=None, count=TRIALS, track=False, lost=0, **keywords):
    estimator, whitener = make_estimator("bpd-refined", config, track=track), Whitener(config, None)
    baseline = make_estimator("bpd" if against == "bpd" else "ls", config)
    yardsticks = {
        "bound": lambda t: (
            cramer_rao_error(whitener, t.channel, t.paths, t.noise_variance)
            / total_power(t.channel)
        ),
        "oracle-ls": lambda t: nmse(
            oracle_least_squares(whitener, t.observations, t.paths), t.channel
        ),
    }
    other = yardsticks.get(
        against, lambda t: nmse(baseline.estimate(t.observations).channel, t.channel)
    )
    rng, ours, theirs, predicted, poor = np.random.default_rng(SEED), [], [], [], []
    for trial in frames(config, count, seed=SEED, **keywords):
        estimate = estimator.estimate(trial.observations, rng.permutation(config.num_slots) >= lost)
        ours.append(nmse(estimate.channel, trial.channel, "impairments" in keywords))
        predicted.append(abs(db(ours[-1]) - estimate.predicted_nmse_db) <= common.HONEST_DB)
        poor.append(estimate.poor_fit)
        theirs += [other(trial)] if against else []
    versus = (
        f"{against} {db(np.mean(theirs)):.1f}, better in {np.mean(np.less(ours, theirs)):.0%}"
        if against
        else ""
    )
    print(
        f"{name:42}{db(np.mean(ours)):6.1f} {np.mean(predicted):9.0%} {np.mean(poor):8.0%}  ",
        versus,
    )


def false_alarms(count=1000):
    estimator, combiner = make_estimator("bpd-refined", TABLE_2), Whitener(TABLE_2, None).combiner
    roots = np.linalg.cholesky(combiner @ combiner.conj().transpose(0, 2, 1)).transpose(0, 2, 1)
    noises = (gaussian(seed, *TABLE_2.frame_shape) @ roots for seed in range(count))
    alarms = sum(bool(estimator.estimate(noise).paths) for noise in noises)
    print(f"noise alone: a path in {alarms} of {count} frames")


def zero_forcing(count=50):
    estimator, trials, rates = (
        make_estimator("bpd-refined", TABLE_2),
        frames(TABLE_2, 4 * count, users=4, seed=SEED),
        0,
    )
    for group in (trials[first : first + 4] for first in range(0, len(trials), 4)):
        channels, noise = np.stack([each.channel for each in group]), group[0].noise_variance
        known = (
            [estimator.estimate(each.observations) for each in group],
            list(map(Estimate, channels)),
        )
        both = [beamforming_weights("zero-forcing", TABLE_2, each) for each in known]
        rates += (
            np.array(
                [sum(spectral_efficiency(w[k], channels, k, noise) for k in range(4)) for w in both]
            )
            / count
        )
    print(f"four-user zero forcing: {rates[0] / rates[1]:.2%} of {rates[1]:.2f} bit/s/Hz")


if __name__ == "__main__":
    print(f"{'case':42}  NMSE  predicted poor fit")
    for snr_db in (5, -5, 15):
        row(f"flat gains, SNR {snr_db} dB", against="bound", snr_db=snr_db)
    row("P = 4", change(TABLE_2, num_slots=4), "bound")
    row("independent gains", against="oracle-ls", model=ChannelModel(gains="independent"))
    row("3 m", against="bpd", model=ChannelModel(distance_m=(3, 3)))
    row("far field, 1 to 2 km", against="bpd", model=ChannelModel(distance_m=(1e3, 2e3)))
    row("80 to 90 degrees", against="bpd", model=ChannelModel(angle_rad=np.radians([80, 90])))
    row("100 MHz band", change(TABLE_2, bandwidth_hz=100e6), "bpd")
    for antennas in (64, 100):
        row(
            f"28 GHz, 1 GHz band, N = {antennas}, P = 8",
            SystemConfig(antennas, 4, 256, 8, 28e9, 1e9),
            "bpd",
        )
    row("dense: 200 paths", against="ls", model=ChannelModel(200))
    row("dense: white", against="ls", trace=gaussian(SEED, 100, 256, 256), count=100)
    for track in (False, True):
        row(f"moving, {'tracked' if track else 'cold'}", track=track, model=common.MOVING)
    row("a new channel every frame, tracked", track=True)
    row("4 slots of 32 lost", lost=4)
    row("timing offset of 3.73 ns", impairments=Impairments(timing_offset_s=3.73e-9))
    for corrected in (False, True):
        config = change(TABLE_2, correct_slot_phase=corrected)
        row(
            f"phase walk of 10 degrees, {'corrected' if corrected else 'left'}",
            config,
            impairments=Impairments(10),
        )
    row("the same with 70 degrees a slot more", config, impairments=Impairments(10, 70))
    for path in map(Path, sys.argv[1:] or [TRACE]):
        row(
            path.name,
            against="bpd",
            count=100,
            trace=Trace(path, TABLE_2, axes="subcarrier,antenna"),
        )
    false_alarms()
    zero_forcing()
