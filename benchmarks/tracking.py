"""What memory and aimed pilots gain. Arguments are sequences of channels, as for any_array.py."""

import sys
from functools import partial
from pathlib import Path

import common
import numpy as np
from helpers import TABLE_2, change, db, frames

from nfbpd_core import Emulator, Trace, aim_combiner, load_config, make_estimator, nmse

FRAMES, SCENES, SEED, LAG = 40, 8, 2026, 2
PLANS = "cold", "fixed", "cycle", "aimed"


def follow(config, plan, seed, **keywords):
    """For the second half of the frames: NMSE, predicted NMSE, and G."""
    config, rng = (
        change(config, combiner_cycle=8 if plan == "cycle" else 1),
        np.random.default_rng(0),
    )
    emulator = Emulator(config, seed=seed, **keywords)
    first = make_estimator("bpd-refined", config, track=plan != "cold")
    estimators, rows = [first.clone() for _ in range(emulator.users)], []
    for _ in range(FRAMES):
        for estimator in estimators:
            frame, phase, found = next(emulator), np.exp(2j * np.pi * rng.random()), []
            heard = frame.observations * np.complex64(phase), None, frame.combiner
            took = common.seconds(lambda e=estimator, h=heard, f=found: f.append(e.estimate(*h)))
            error = nmse(found[0].channel, frame.channel * phase)
            rows.append((error, found[0].predicted_nmse_db, took / common.unit_s()))
        if plan == "aimed":
            emulator.obey(aim_combiner(config, estimators), LAG)
    return rows[len(rows) // 2 :]


def row(name, config, scenes, **keywords):
    cells, honest = [], []
    for plan in PLANS:
        runs = [follow(config, plan, SEED + each, **keywords) for each in range(scenes)]
        errors, predicted, costs = np.concatenate(runs).T
        cells.append(f"{db(errors.mean()):7.1f} ({np.median(costs):5.2f} G)")
        honest += [np.mean(np.abs(db(errors) - predicted) <= common.HONEST_DB)] * (plan != "cold")
    print(f"{name:22}{''.join(cells)}{min(honest):10.0%}", flush=True)


def combiner_costs():
    """In G, beyond a tracked frame under the estimator's first combiner."""
    config, costs = change(TABLE_2, combiner_bits=3), []
    for cycle in (1, 4, 100):
        trials = frames(change(config, combiner_cycle=cycle), 100, model=common.MOVING)
        estimator = make_estimator("bpd-refined", config, track=True)
        run = partial(lambda each, t: each.estimate(t.observations, None, t.combiner), estimator)
        costs.append(np.median([common.seconds(run, each) / common.unit_s() for each in trials]))
    print(
        f"a known combiner costs {costs[1] - costs[0]:.2f} G, a new one {costs[2] - costs[0]:.2f}"
    )


if __name__ == "__main__":
    common.print_machine()
    combiner_costs()
    print(f"{'case':22}{''.join(f'{plan:>17}' for plan in PLANS)}  predicted")
    for users in (1, 2, 4):
        config = change(TABLE_2, combiner_bits=3)
        row(f"{users} users", config, SCENES // users, model=common.MOVING, users=users)
    row("1-bit shifters", TABLE_2, SCENES, model=common.MOVING)
    for argument in sys.argv[1:]:
        name, _, snr_db = argument.rpartition(":")
        config = load_config(name)
        trace = Trace(Path(name).with_suffix(".npy"), config, axes="frame,subcarrier,antenna")
        row(Path(name).stem, config, 1, trace=trace, snr_db=float(snr_db))
