"""A lab's radios: free timing, several oscillators, and slots with their own timing."""

import logging

import common
import numpy as np
import scipy.fft
from helpers import change, db
from panel import PANEL, Lab, Scene, beam_table

from nfbpd_core import make_estimator, random_combiner
from nfbpd_core.iq import make_front_end, make_waveform

SHARED = change(PANEL, num_subcarriers=256, guard_subcarriers=16, bandwidth_hz=30.72e6)
FREE = change(SHARED, timing="free", dwell_samples=640, settling_samples=64)
ONE_CHAIN = {"num_rf_chains": 1, "num_slots": 64}
TRIALS = 12


def show(name, levels_db, more=""):
    mean = db(np.mean(10 ** (np.asarray(levels_db) / 10)))
    print(f"{name:44}{mean:8.1f}{np.max(levels_db):8.1f}{more}", flush=True)


def free(name, config, combiner=None, same_ppm=False, **keywords):
    """Crystals are within 10 ppm, and the switch's start is not given."""
    levels, costs = [], []
    for seed in range(TRIALS):
        lab = Lab(config, seed, combiner)
        ppm = lab.rng.uniform(-10, 10, 1 if same_ppm else config.num_users)
        start = int(lab.rng.integers(lab.length))
        samples = lab.free(np.resize(ppm, config.num_users), start=start, **keywords)
        costs.append(common.seconds(lab.receive, samples[: 3 * lab.length]) / common.unit_s(3))
        levels += list(lab.errors_db(lab.receive(samples)).ravel())
    show(name, levels, f"{max(costs[1:]):8.0f}")


def shared(name, users, spread_hz):
    levels = []
    for seed in range(TRIALS):
        lab = Lab(change(SHARED, num_users=users), seed)
        offsets = lab.rng.uniform(-280e3, 280e3) + lab.rng.uniform(-0.5, 0.5, users) * spread_hz
        levels += list(lab.errors_db(lab.receive(lab.shared(offsets))).ravel())
    show(name, levels)


def own_timing(name, config, count=300):
    rng, combiner, levels = np.random.default_rng(0), random_combiner(config), []
    estimator = make_estimator("bpd-refined", change(config, correct_slot_timing=True))
    for scene in (Scene(rng) for _ in range(count)):
        timing = rng.uniform(-1, 1, (2, len(combiner))) * [[np.pi], [20]]
        levels.append(
            scene.error_db(estimator.estimate(scene.slots(rng, combiner, *timing)).channel)
        )
    show(name, levels)


def sample_path(name, config, frames=256):
    """The mean over whole cycles of the receiver's updates."""
    lab, front_end = Lab(config), make_front_end(config)
    users = config.num_users
    if config.timing == "free":
        frames_sent = np.split(lab.free([1.9, -1.1, 4, -7][:users], 2 * frames), 2 * frames)
        periods = (make_waveform(config).dwell - config.settling_samples) // 256 - (
            users > 1 and make_waveform(config).dwell % 256 > 0
        )
    else:
        samples = lab.shared([11e3, -17e3][:users], 2 * frames + 1)[: 2 * frames * lab.length]
        frames_sent, periods = np.split(samples, 2 * frames), (3 + 3 * users) / 16 + users
    windows = np.ones((round(config.num_slots * periods), config.num_rf_chains, 256), np.complex64)
    ours = bare = 0.0
    for index, each in enumerate(frames_sent):
        spent = common.seconds(list, front_end.add(each)), common.seconds(scipy.fft.fft, windows)
        ours, bare = (ours + spent[0], bare + spent[1]) if index >= frames else (0, 0)
    assert front_end.counters()["locks"] == 1
    print(f"{name:44}{ours / bare:8.1f}", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    common.print_machine()
    print("time over scipy's bare FFTs, once locked")
    sample_path("free", FREE)
    sample_path("free, one chain", change(FREE, **ONE_CHAIN))
    sample_path("free, two users", change(FREE, num_users=2, dwell_samples=1280))
    sample_path("free, four users", change(FREE, num_users=4, dwell_samples=1536))
    sample_path("shared, two oscillators", change(SHARED, num_users=2))
    print(f"{'NMSE in dB':44}{'mean':>8}{'worst':>8}{'lock, G':>8}")
    free("free", FREE)
    free("SNR 0 dB", FREE, snr_db=0)
    free(
        "50 us switch, 100 Hz linewidth",
        change(FREE, dwell_samples=2176, settling_samples=1536),
        linewidth_hz=100,
    )
    free("one chain, 100 Hz linewidth", change(FREE, **ONE_CHAIN), linewidth_hz=100)
    table = change(FREE, sector_deg=(55, 25), beam_table=beam_table(), **ONE_CHAIN)
    free("one chain, 64 beams", table)
    free("the same in the table's order", table, beam_table()[:, None])
    free("two users", change(FREE, num_users=2, dwell_samples=None))
    free("four users", change(FREE, num_users=4, dwell_samples=None))
    free("four users on one crystal", change(FREE, num_users=4, dwell_samples=None), same_ppm=True)
    shared("shared, within 10 ppm", 1, 0)
    shared("shared, two users within 1 ppm of each other", 2, 28e3)
    own_timing("a phase and a delay a slot", PANEL)
    own_timing("the same with one chain", change(PANEL, **ONE_CHAIN))
