import dataclasses
import itertools
import subprocess
from pathlib import Path

import numpy as np
from peer import NFBPD

from nfbpd_core import ChannelModel, Emulator, SystemConfig, make_estimator, nmse

ROOT = Path(__file__).parents[2]
TRACE = ROOT / "examples" / "canyon_nlos_0.npy"
TABLE_2 = SystemConfig()
SMALL = SystemConfig(num_antennas=64, num_rf_chains=4, num_subcarriers=48, num_slots=8)
SMALL_FLAGS = ("--num-antennas", 64, "--num-subcarriers", 48, "--num-slots", 8)
MOVING = ChannelModel(motion_m=0.01, turnover=0.02)
change = dataclasses.replace


def db(ratio):
    return 10 * np.log10(np.maximum(ratio, 1e-30))


def frames(config, count, combiner=None, **keywords):
    return list(itertools.islice(Emulator(config, combiner, **keywords), count))


def distinct_frames(config, count, **keywords):
    """Those whose paths differ by 0.15 in sine, and by under 12 dB in power."""

    def is_distinct(frame):
        sines, powers = np.transpose([(np.sin(p.angle_rad), p.power) for p in frame.paths])
        return np.diff(np.sort(sines)).min() > 0.15 and powers.min() > powers.max() / 16

    return list(itertools.islice(filter(is_distinct, Emulator(config, **keywords)), count))


def mean_db(estimator, trials, **keywords):
    ratios = [
        nmse(estimator.estimate(t.observations).channel, t.channel, **keywords) for t in trials
    ]
    return db(np.mean(ratios))


def accuracy_db(config, count=20, method="bpd-refined", combiner=None, **keywords):
    estimator = make_estimator(method, config, combiner)
    trials = frames(config, count, combiner, **keywords)
    return mean_db(estimator, trials, common_phase=config.correct_slot_phase)


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def run(*command, **keywords):
    """Exit status, and both outputs."""
    done = subprocess.run(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=400,
        **keywords,
    )
    return done.returncode, done.stdout


def run_nfbpd(*arguments, **keywords):
    return run(*NFBPD, *arguments, **keywords)
