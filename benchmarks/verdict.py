"""How often the predicted NMSE and `poor_fit` mislead, on random systems with random faults."""

import logging

import common
import numpy as np
from helpers import db, frames

from nfbpd_core import ChannelModel, Impairments, SystemConfig, make_estimator
from nfbpd_core.metrics import judged_nmse

SYSTEMS, FRAMES, SEED = 400, 4, 2026
FAULTS = {
    "spurs": (1, 3),
    "bursts": (1, 2),
    "interferer_db": (0, 15),
    "doppler_deg": (1, 4),
    "phase_walk_deg": (5, 25),
    "noisy_chain_db": (5, 15),
    "antenna_error_deg": (10, 40),
    "chain_phase_deg": (10, 180),
    "passband_ripple_db": (1, 3),
    "adc_bits": (3, 5),
}


def system(rng):
    antennas, subcarriers = (int(each) for each in 2 ** rng.integers([4, 5], 8))
    layout = str(rng.choice(["full", "subarrays", "digital", "dft"], p=[0.45, 0.25, 0.15, 0.15]))
    chains, rows = int(2 ** rng.integers(4)), max(antennas >> rng.integers(3), 16)
    if layout == "digital":
        chains, rows = antennas, antennas << rng.integers(3)
    carrier_hz = 10 ** rng.uniform(9.5, 11)
    return SystemConfig(
        *(
            antennas,
            chains,
            subcarriers,
            int(rows // chains),
            carrier_hz,
            carrier_hz * 10 ** rng.uniform(-3, -1),
        ),
        combiner_layout=layout,
        combiner_bits=int(rng.integers(1, 4)),
        pilots="qpsk",
        guard_subcarriers=int(rng.integers(subcarriers // 12 + 1)),
        array_shape=(4, antennas // 4) if rng.random() < 0.3 else None,
        self_calibrate=bool(rng.random() < 0.25),
    )


def judged(index):
    """For each frame: faults, true and predicted NMSE, the flag, and the NMSE of `ls`."""
    rng = np.random.default_rng([SEED, index])
    config, names = system(rng), rng.choice(list(FAULTS), rng.integers(3), replace=False)
    faults = Impairments(
        **{name: int(rng.integers(*FAULTS[name], endpoint=True)) for name in names}
    )
    nearest_m = config.num_antennas * config.spacing_m * rng.uniform(3, 20)
    model = ChannelModel(
        int(rng.integers(1, 7)),
        (nearest_m, 3 * nearest_m),
        rays=int(rng.choice([1, 1, 10])),
        motion_m=config.wavelength_m / 10,
        turnover=0.1,
    )
    ours, plain = (
        make_estimator("bpd-refined", config, track=bool(index % 2)),
        make_estimator("ls", config),
    )
    for trial in frames(
        config, FRAMES, snr_db=rng.uniform(0, 30), model=model, impairments=faults, seed=index
    ):
        found = [each.estimate(trial.observations) for each in (ours, plain)]
        rotated = (
            e.channel * np.exp(1j * np.angle(np.vdot(e.channel, trial.channel))) for e in found
        )
        true, least_squares = db([judged_nmse(each, trial.channel, config) for each in rotated])
        yield len(names), true, found[0].predicted_nmse_db, found[0].poor_fit, least_squares


if __name__ == "__main__":
    common.print_machine()
    logging.disable(logging.WARNING)
    table = np.array([row for index in range(SYSTEMS) for row in judged(index)], float)
    print("faults  frames  wrong, unflagged  good, flagged  too hopeful  worse than ls")
    for name in (0, 1, 2, "any"):
        _, true, predicted, flags, least_squares = table[
            (table[:, 0] == name) if name != "any" else ...
        ].T
        shares = (
            np.mean((true > -10) & (flags == 0)),
            flags[true < -20].mean(),
            np.mean(true.clip(max=0) > predicted + 6),
            np.mean(true > least_squares + 1),
        )
        print(f"{name:>6}{len(true):8}", *(f"{each:15.1%}" for each in shares))
