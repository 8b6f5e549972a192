"""The time of a frame on one thread, for channels that are more than rays, beside a baseline.

Arguments add traces, as for any_array.py. With `:cold` at its end, a trace's frames are unrelated.
"""

import sys
from pathlib import Path

import common
import literal
import numpy as np
from arrays import source
from helpers import TABLE_2, db, frames, gaussian

from nfbpd_core import Trace, load_config, make_estimator, nmse, random_combiner

SEED, FRAMES, DRAWS = 2026, 200, 2


class Lmmse:
    """In plain numpy. It is told the noise, the antennas' covariance and each tap's power."""

    def __init__(self, config, channels, noise):
        self._rows = random_combiner(config).reshape(-1, config.num_antennas).astype(np.complex64)
        taps = np.fft.ifft(channels, axis=1, norm="ortho").astype(np.complex64)
        stacked = taps.reshape(-1, config.num_antennas)
        self._covariance = stacked.T @ stacked.conj() / np.float32(len(stacked))
        self._powers = np.mean(np.abs(taps) ** 2, axis=(0, 2)) / np.mean(np.abs(taps) ** 2)
        slots = np.arange(len(self._rows)) // config.num_rf_chains
        self._noise = np.float32(noise) * self._rows @ self._rows.conj().T
        self._noise *= slots == slots[:, None]

    def estimate(self, observations):
        cross = self._covariance @ self._rows.conj().T
        sensed, by_tap = self._rows @ cross, np.fft.ifft(observations, axis=1, norm="ortho")
        by_tap = by_tap.transpose(1, 0, 2).reshape(len(self._powers), -1, 1).astype(np.complex64)
        solved = np.linalg.solve(self._powers[:, None, None] * sensed + self._noise, by_tap)
        return np.fft.fft(self._powers[:, None] * solved[..., 0] @ cross.T, axis=0, norm="ortho")


def timed(estimate, pairs):
    """For (channel, observations): each one's NMSE, and its time in G."""
    rows = []
    for index, (channel, observations) in enumerate(pairs):
        if index % 5 == 0:
            unit = common.unit_s()
        found = []
        took = common.seconds(lambda y=observations, f=found: f.append(estimate(y)))
        rows.append((nmse(found[0], channel), took / unit))
    return np.transpose(rows)


def row(name, config, pairs, baseline, track=True):
    """A tracked run is judged by its second half."""
    estimator = make_estimator("bpd-refined", config, track=track)
    estimator.clone().estimate(pairs[0][1])
    errors, costs = timed(lambda y: estimator.estimate(y).channel, pairs)[
        :, len(pairs) // 2 * track :
    ]
    title, estimate = baseline
    plain_errors, plain_costs = timed(estimate, pairs[-3:])
    print(
        f"{name:24}{db(errors.mean()):7.1f}{np.median(costs):9.2f}{costs.mean():8.2f}"
        f"   {title:12}{db(plain_errors.mean()):7.1f}{plain_costs.mean():8.2f}",
        flush=True,
    )


def shadowed():
    """Six moving paths at SNR 5 dB, of which the strongest reaches only 60% of the antennas."""
    rng, combiner, pairs = np.random.default_rng(SEED), random_combiner(TABLE_2), []
    angles, distances = rng.uniform(-1.2, 1.2, 6), rng.uniform(10, 30, 6)
    gains = np.array([2, *gaussian(rng, 5)])[:, None, None] * np.ones(TABLE_2.num_antennas)
    gains[0, :, int(0.6 * TABLE_2.num_antennas) :] = 0
    for step in range(FRAMES // 2):
        places = zip(angles + 3e-4 * step, distances + 0.007 * step, strict=True)
        channel = (gains * [source(TABLE_2, angle, 0, far) for angle, far in places]).sum(axis=0)
        channel /= np.sqrt(np.mean(np.abs(channel) ** 2))
        noisy = channel + gaussian(rng, len(combiner), *channel.shape) * 10 ** (-5 / 20)
        pairs.append((channel, (noisy @ combiner.transpose(0, 2, 1)).astype(np.complex64)))
    return pairs


def traced(argument):
    is_cold = argument.endswith(":cold")
    name, _, snr_db = argument.removesuffix(":cold").rpartition(":")
    config = load_config(name)
    trace = Trace(Path(name).with_suffix(".npy"), config, axes="frame,subcarrier,antenna")
    count = trace.frames * (DRAWS if is_cold else 1)
    trials = frames(config, count, trace=trace, snr_db=float(snr_db), seed=SEED)
    channels = np.array([each.channel for each in trials])
    baseline = "LMMSE", Lmmse(config, channels, trials[0].noise_variance).estimate
    pairs = [(each.channel, each.observations) for each in trials]
    row(Path(name).stem + ", cold" * is_cold, config, pairs, baseline, not is_cold)


if __name__ == "__main__":
    common.print_machine()
    print(f"{'case':24}   NMSE G, median    mean   baseline       NMSE       G")
    plain = literal.Algorithm1(TABLE_2, random_combiner(TABLE_2), "default")
    algorithm_1 = "Algorithm 1", lambda y: plain.run(y, 12)[0]
    moving = frames(TABLE_2, FRAMES, model=common.MOVING, seed=SEED)
    row("six rays", TABLE_2, [(each.channel, each.observations) for each in moving], algorithm_1)
    row("six rays, one shadowed", TABLE_2, shadowed(), algorithm_1)
    for each in sys.argv[1:]:
        traced(each)
