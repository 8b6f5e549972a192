"""The SRS front end on simulated captures: accuracy, and speed on a 100 MHz carrier."""

import itertools
import logging

import common
import nr
import numpy as np
import scipy.fft
from helpers import db

from nfbpd_core import make_estimator
from nfbpd_core.iq import make_front_end

CAPTURES, FRAMES, START = 6, 3, 54321
SIZES = {"num_antennas": 64, "num_slots": 20}
NARROW = SIZES | {"num_subcarriers": 1024, "nr_resource_blocks": 51}
WIDE = SIZES | {"num_subcarriers": 4096, "nr_resource_blocks": 273, "switch_start_sample": 0}
CASES = {
    "one port": ([{}], {}),
    "SNR 0 dB": ([{}], {"snr_db": 0}),
    "0.3 subcarriers off": ([{}], {"offsets": [0.3]}),
    "timing advance steps": ([{}], {"delays": lambda _, slot: 8 * (slot // 13 % 2)}),
    "four ports": ([{"ports": 4}], {}),
    "two handsets on one comb": ([{}, {"cyclic_shift": 4}], {"offsets": [0.05, -0.05]}),
    "two handsets in turn": ([{}, {"first_symbol": 12, "sequence_id": 1}], {}),
    "4 resource blocks": ([{"c_srs": 0}], {}),
    "4 hops": ([{"b_srs": 2, "b_hop": 0}], {}),
    "12 hops": ([{"b_srs": 3, "b_hop": 0}], {}),
    "12 paths": ([{}], {"sizes": [12**-0.5] * 12, "most_taps": 40}),
    "the same in 4 hops": ([{"b_srs": 2, "b_hop": 0}], {"sizes": [12**-0.5] * 12, "most_taps": 40}),
}


def accuracy(name, resources, keywords):
    config = nr.system(*({"c_srs": 13} | each for each in resources), **NARROW)
    first, rows = make_estimator("bpd-refined", config, track=True), []
    for seed in range(CAPTURES):
        made = nr.capture(config, FRAMES, seed=seed, **{"most_taps": 12} | keywords)
        frames = list(make_front_end(config).receive([made.samples[START:]]))
        for user, truth in enumerate(made.channels):
            estimator = first.for_user(user)
            for estimate in (estimator.estimate(each.slots[user]) for each in frames):
                error = nr.misfit(config, user, estimate.channel, truth)
                rows.append((error, abs(db(error) - estimate.predicted_nmse_db) < common.HONEST_DB))
    errors, honest = np.transpose(rows)
    found = len(rows) / (CAPTURES * (FRAMES - 1) * config.num_users)
    print(
        f"{name:28}{db(errors.mean()):7.1f}{db(errors.max()):7.1f}{honest.mean():10.0%}{found:7.0%}"
    )


def speed(name, resource):
    """The capture of two frames goes round, in pieces as a flowgraph gives them."""
    config = nr.system({"c_srs": 63} | resource, **WIDE)
    samples, front_end = nr.capture(config, most_taps=48).samples, make_front_end(config)
    pieces = [list(np.ascontiguousarray(each.T)) for each in np.array_split(samples, 16)]
    frames = []

    def one_round():
        frames[:] = itertools.chain(*map(front_end.add, pieces))

    locking = common.seconds(one_round) / common.unit_s()
    bare = np.ones((2 * config.num_slots * config.num_rf_chains, config.num_subcarriers), "c8")
    times = [[common.seconds(one_round), common.seconds(scipy.fft.fft, bare)] for _ in range(100)]
    ours, ffts = np.mean(times, axis=0)
    estimator = make_estimator("bpd-refined", config, track=True)
    slots = [each.slots[0] for each in frames] * 10
    cold = common.cost_in_g(lambda y: estimator.clone().estimate(y), slots[:4])
    estimator.estimate(slots[1])
    tracked = common.cost_in_g(estimator.estimate, slots)
    print(f"{name:28}{ours / ffts:10.1f}{locking:10.0f}{cold:8.1f}{tracked:9.2f}", flush=True)


if __name__ == "__main__":
    common.print_machine()
    logging.disable(logging.WARNING)
    print(f"{'273 resource blocks':28} over FFTs   lock, G    cold  tracked")
    speed("one port", {})
    speed("comb 4", {"comb": 4})
    speed("two ports", {"ports": 2})
    print(f"{'51 resource blocks':28}   NMSE  worst predicted  found")
    for title, case in CASES.items():
        accuracy(title, *case)
